"""What is compared with what, and the ratios that jaxsip aims for."""

import importlib
from typing import Any, NamedTuple

# `scan` is `nearest_point` on one instance at a time, in a jitted loop.
JOBS = "find_point", "nearest_point", "gradient", "scan", "minimize"
FIND, NEAREST, GRADIENT, SCAN, MINIMIZE = JOBS
ACCURACY = {"float64": 1e-6, "float32": 1e-3}
# Answers are compared with the reference on this many leading instances.
SAMPLE = 64

LIBRARY, FLOOR = "jaxsip", "floor"
# These are neither rows nor direct projections, so one pass over them has no plain meaning.
WITHOUT_FLOOR = ("landing", "rebalance", "quartic", "denoise", "deblur")


class Case(NamedTuple):
    """A row of the table. The ratios are the fastest accurate peer's time over jaxsip's."""

    job: str
    workload: str
    peers: tuple[str, ...]
    required: float
    goal: float
    # Overrides that of the run.
    precision: str | None = None
    # Whether the ratios are of processor time, rather than of wall time.
    on_equal_cores: bool = False


_CONIC_PEERS = "clarabel", "moreau"
CASES = (
    Case(FIND, "lens", ("alternating", "douglas-rachford"), 2.6, 8),
    Case(FIND, "lens-thin", ("alternating", "douglas-rachford"), 3.3, 8),
    Case(NEAREST, "lens", ("moreau", "dykstra", "admm"), 49, 108),
    Case(NEAREST, "lens-projection", ("admm", "moreau"), 15, 50),
    Case(NEAREST, "lens-function", ("admm", "moreau"), 10, 50),
    Case(NEAREST, "quartic", _CONIC_PEERS, 1, 4, on_equal_cores=True),
    Case(NEAREST, "corners", ("dykstra", "admm", "clarabel"), 1, 4, on_equal_cores=True),
    Case(NEAREST, "dc3", ("pinet", "daqp", "moreau", "qpax"), 2.5, 8),
    Case(NEAREST, "dc3-large", ("pinet",), 3.1, 6.8),
    Case(NEAREST, "safety", ("daqp", "moreau", "qpax"), 4, 10),
    Case(NEAREST, "portfolio", ("dykstra", "moreau"), 6.5, 14.4),
    Case(NEAREST, "correlation", ("dykstra",), 2.9, 6.4),
    Case(NEAREST, "dc3-box", ("daqp", "piqp", "pinet", "moreau"), 3, 8),
    Case(NEAREST, "mpc", ("daqp", "piqp", "pinet", "moreau"), 2.5, 8),
    Case(NEAREST, "mpc-long", ("daqp", "piqp"), 3, 8),
    Case(NEAREST, "mpc-weighted", ("daqp",), 2.5, 8),
    Case(NEAREST, "safety-soft", ("elastiqp", "qpax-elastic"), 1, 3),
    Case(NEAREST, "safety-20", ("daqp",), 2, 5),
    Case(NEAREST, "safety-30", ("daqp",), 1.3, 4),
    Case(NEAREST, "grid-118", ("daqp", "piqp"), 1, 5),
    Case(NEAREST, "grid-300", ("daqp", "piqp"), 1.5, 5),
    Case(NEAREST, "grid-1354", ("piqp",), 0.25, 1),
    Case(NEAREST, "landing", ("clarabel", "moreau"), 1, 10),
    Case(NEAREST, "rebalance", ("clarabel", "moreau"), 5, 20),
    Case(NEAREST, "denoise", ("chambolle-pock",), 1, 3, "float32"),
    Case(NEAREST, "deblur", ("chambolle-pock",), 1, 3, "float32"),
    Case(GRADIENT, "dc3", ("pinet", "qpax", "moreau"), 9.5, 21),
    Case(GRADIENT, "safety", ("pinet", "qpax", "moreau"), 3.4, 7.6),
    Case(SCAN, "safety", ("daqp",), 2, 5),
    Case(MINIMIZE, "arm", ("daqp",), 3, 15),
    Case(MINIMIZE, "humanoid", ("daqp", "piqp"), 1, 4),
    Case(MINIMIZE, "quadruped", ("daqp", "piqp"), 1, 4),
    Case(MINIMIZE, "svm", ("daqp", "piqp"), 1, 4),
    Case(MINIMIZE, "cvar", ("piqp", "daqp", "clarabel"), 2, 10),
    Case(MINIMIZE, "dispatch", ("piqp", "daqp", "clarabel"), 2, 10),
    *(
        Case(MINIMIZE, name + form, _CONIC_PEERS, 1, 4, on_equal_cores=True)
        for form in ("", "-layer")
        for name in ("fuel", "risk-limit", "control", "trend", "robust-fit", "shortest-path")
    ),
    *(
        Case(MINIMIZE, name + form, _CONIC_PEERS, 0.5, 3, on_equal_cores=True)
        for form in ("", "-layer")
        for name in ("logistic", "top-k", "max-cut")
    ),
    Case(MINIMIZE, "logistic-smooth", _CONIC_PEERS, 2, 10, on_equal_cores=True),
    Case(MINIMIZE, "top-k-smooth", _CONIC_PEERS, 2, 10, on_equal_cores=True),
    Case(MINIMIZE, "max-cut-60", ("scs",), 0.1, 1, on_equal_cores=True),
    Case(MINIMIZE, "max-cut-100", ("scs",), 0.1, 1, on_equal_cores=True),
)
# Every point of `experiments.sweep`.
SWEEP = Case(NEAREST, "polyhedron", ("daqp",), 1.2, 4)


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
    "dykstra-rows": Peer("baselines", "dykstra_on_rows"),
    "admm": Peer("baselines", "admm"),
    "daqp": Peer("with_daqp", package="daqp", distribution="daqp"),
    "moreau": Peer("with_moreau", package="moreau", distribution="moreau"),
    "piqp": Peer("with_piqp", package="piqp", distribution="piqp"),
    "pinet": Peer("with_pinet", package="pinet", distribution="pinet-hcnn"),
    "qpax": Peer("with_qpax", package="qpax", distribution="qpax"),
    "clarabel": Peer("with_clarabel", package="clarabel", distribution="clarabel"),
    "scs": Peer("with_scs", package="scs", distribution="scs"),
    "elastiqp": Peer("elastic", "elastiqp", "elastiqp", "elastiqp"),
    "qpax-elastic": Peer("elastic", "qpax", "qpax", "qpax"),
    "chambolle-pock": Peer("chambolle_pock"),
}


def contestant_of(name: str, problem: Any) -> Any:
    module = importlib.import_module(f"experiments.benchmark.peers.{PEERS[name].module}")
    function = "for_programs" if problem.task.job == MINIMIZE else PEERS[name].function
    function = "for_models" if problem.is_model else function
    return getattr(module, function)(problem)
