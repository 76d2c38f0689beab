"""What is compared with what, and the ratios that jaxsip aims for."""

from typing import NamedTuple

FIND, NEAREST, GRADIENT = JOBS = ("find_point", "nearest_point", "gradient")
ACCURACY = {"float64": 1e-6, "float32": 1e-3}
# Answers are compared with the reference on this many leading instances.
SAMPLE = 64

LIBRARY, FLOOR = "jaxsip", "floor"


class Case(NamedTuple):
    """A row of the table. The ratios are the fastest accurate peer's time over jaxsip's."""

    job: str
    workload: str
    peers: tuple[str, ...]
    required: float
    goal: float


CASES = (
    Case(FIND, "lens", ("alternating", "douglas-rachford"), 10, 30),
    Case(FIND, "lens-thin", ("alternating", "douglas-rachford"), 50, 1000),
    Case(NEAREST, "lens", ("moreau", "dykstra", "admm"), 10, 30),
    Case(NEAREST, "dc3", ("pinet", "daqp", "moreau", "qpax"), 5, 10),
    Case(NEAREST, "dc3-large", ("pinet",), 3, 10),
    Case(NEAREST, "safety", ("daqp", "moreau", "qpax"), 2, 5),
    Case(NEAREST, "portfolio", ("dykstra", "moreau"), 5, 20),
    Case(NEAREST, "correlation", ("dykstra",), 2, 5),
    Case(NEAREST, "dc3-box", ("daqp", "pinet", "moreau"), 1.5, 5),
    Case(NEAREST, "mpc", ("daqp", "pinet", "moreau"), 1.5, 5),
    Case(NEAREST, "mpc-long", ("daqp", "piqp"), 1, 5),
    Case(NEAREST, "safety-20", ("daqp",), 1, 3),
    Case(NEAREST, "safety-30", ("daqp",), 0.7, 3),
    Case(NEAREST, "grid-118", ("daqp", "piqp"), 1, 5),
    Case(NEAREST, "grid-300", ("daqp", "piqp"), 1, 5),
    Case(NEAREST, "grid-1354", ("piqp",), 0.25, 1),
    Case(GRADIENT, "dc3", ("pinet", "qpax", "moreau"), 3, 10),
    Case(GRADIENT, "safety", ("pinet", "qpax", "moreau"), 3, 10),
)


class Peer(NamedTuple):
    """Where a peer's adapter is in `peers`, and the package it needs: as imported, as installed."""

    module: str
    function: str = "contestant"
    package: str | None = None
    distribution: str | None = None


PEERS = {
    "alternating": Peer("baselines", "alternating"),
    "douglas-rachford": Peer("baselines", "douglas_rachford"),
    "dykstra": Peer("baselines", "dykstra"),
    "admm": Peer("baselines", "admm"),
    "daqp": Peer("with_daqp", package="daqp", distribution="daqp"),
    "moreau": Peer("with_moreau", package="moreau", distribution="moreau"),
    "piqp": Peer("with_piqp", package="piqp", distribution="piqp"),
    "pinet": Peer("with_pinet", package="pinet", distribution="pinet-hcnn"),
    "qpax": Peer("with_qpax", package="qpax", distribution="qpax"),
}
