"""The image workloads as maps and projections, written without jaxsip, and answers to them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from experiments.workloads import Workload

_TOLERANCE = 1e-7
_PERIOD = 500
_MAX_STEPS = 200_000


class Constraint(NamedTuple):
    """forward(x) lies in a set, and `removed` is what a projection onto that set takes away."""

    forward: Callable[[Any], Any]
    backward: Callable[[Any], Any]
    removed: Callable[[Any], Any]


def constraints_of(
    data: dict[str, Any], library: Any, threshold: Callable[..., Any]
) -> list[Constraint]:
    """Scales the maps so that their joint norm is at most one.

    Args:
        data: Those of one instance.
        library: NumPy, or JAX's counterpart.
        threshold: Takes sizes and a total, and returns what must be taken from each to reach it.
    """
    scale = 8**-0.5

    def differences(x: Any) -> Any:
        down, across = library.diff(x, axis=0), library.diff(x, axis=1)
        return scale * library.stack([down, across.T])

    def sums(y: Any) -> Any:
        down, across = (library.diff(own, axis=0, prepend=0.0, append=0.0) for own in y)
        return -scale * (down + across.T)

    def beyond_variation(y: Any) -> Any:
        most = library.maximum(threshold(library.abs(y).ravel(), scale * data["variation"]), 0)
        return library.clip(y, -most, most)

    def beyond_noise(y: Any) -> Any:
        offset = y - data["data"]
        return offset * library.maximum(1 - data["noise"] / library.linalg.norm(offset), 0)

    found = [Constraint(differences, sums, beyond_variation)]
    if (blur := data.get("blur")) is not None:
        # The blur passes only what the differences hardly see, so their norms do not add.
        found.append(
            Constraint(lambda x: blur @ x @ blur.T, lambda y: blur.T @ y @ blur, beyond_noise)
        )
    return found


def nearest_points(workload: Workload, count: int) -> np.ndarray:
    starts = enumerate(workload.x0[:count])
    return np.stack([_nearest(x0, workload.shared | workload.instance(k)) for k, x0 in starts])


def _nearest(x0: np.ndarray, data: dict[str, Any]) -> np.ndarray:
    """Accelerated ascent on the dual, restarted now and then, until x stands still."""
    sets, length = constraints_of(data, np, _threshold), 0.9
    duals = ahead = [0 * own.forward(x0) for own in sets]
    before = x0
    for step in range(_MAX_STEPS):
        x = np.clip(x0 - sum(own.backward(y) for own, y in zip(sets, ahead, strict=True)), 0, 1)
        new = [
            length * s.removed(s.forward(x) + y / length) for s, y in zip(sets, ahead, strict=True)
        ]
        age = step % _PERIOD
        ahead, duals = (
            [y + age / (age + 3) * (y - old) for y, old in zip(new, duals, strict=True)],
            new,
        )
        if step and not age:
            if np.abs(x - before).max() < _TOLERANCE:
                return x
            before = x
    raise RuntimeError("The reference did not converge on an image.")


def _threshold(sizes: np.ndarray, total: float) -> float:
    while (sizes <= (level := (sizes.sum() - total) / len(sizes))).any():
        sizes = sizes[sizes > level]
    return level
