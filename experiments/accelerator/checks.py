"""Compares the statuses, answers and gradients of a route with its reference."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsip
from experiments.accelerator.routes import ROUTES, Route
from experiments.benchmark.cases import ACCURACY
from jaxsip import Status

# Instances with an answer. One with NaN in its start follows, and then an empty one if possible.
_SOLVABLE = 32
_GRADIENT_ACCURACY = {"float64": 1e-4, "float32": 2e-2}
# The reference is exact to 1e-11, so differences over this step are good to about 1e-5.
_STEP = 1e-6
# These statuses claim something about the problem. Any other is an honest failure.
_CLAIMS = Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED


def instances(route: Route, precision: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the starts, the levels and the status that each instance should have."""
    statuses = [Status.CONVERGED] * _SOLVABLE + [Status.INVALID_INPUT]
    statuses += [] if route.empty is None else [Status.INFEASIBLE]
    rng = np.random.default_rng(0)
    starts = rng.standard_normal((len(statuses), *route.shape))
    levels = rng.uniform(1.0, 1.1, len(statuses))
    starts[_SOLVABLE].flat[0] = np.nan
    levels[_SOLVABLE + 1 :] = route.empty
    return starts.astype(precision), levels.astype(precision), np.array(statuses)


def program(route: Route) -> Callable[..., Any]:
    """Returns the function of a batch that gives the answers, the statuses and the gradients."""

    def loss(x0: Any, level: Any) -> tuple[Any, Any]:
        found = route.solve(x0, level)
        return jnp.sum(_weights(route).astype(x0.dtype) * found.x), (found.x, found.status)

    def instance(x0: Any, level: Any) -> tuple[Any, ...]:
        if route.answer is None:
            return *loss(x0, level)[1], None
        gradients, (x, status) = jax.grad(loss, (0, 1), has_aux=True)(x0, level)
        return x, status, gradients

    return jaxsip.batch(instance)


def run(name: str, precision: str) -> dict[str, Any]:
    """Runs a route on the default device, and returns the verdict."""
    route, started = ROUTES[name], time.perf_counter()
    starts, levels, _ = instances(route, precision)
    # Outside `jit` the fallback is a second program. One route pays that wait, to check it too.
    solve = program(route) if route.answer is None else jax.jit(program(route))
    with jax.enable_x64(precision == "float64"):
        found = jax.device_get(solve(starts, levels))
    return verdict(route, precision, *found) | {"seconds": time.perf_counter() - started}


def verdict(route: Route, precision: str, x: Any, status: Any, gradients: Any) -> dict[str, Any]:
    """The outcome is `wrong` for a false claim, and `unsolved` if there are only honest failures.

    An answer's error is relative to the norms of x0 and x, and a gradient's to its own norm.
    """
    starts, levels, expected = instances(route, precision)
    errors, slope_errors = [0.0], [0.0]
    for k in np.flatnonzero((status == Status.CONVERGED) & (expected == Status.CONVERGED)):
        x0, level = starts[k].astype(float), float(levels[k])
        errors.append(_error(route, x0, level, x[k].astype(float)))
        if gradients is not None:
            slope_errors.append(_slope_error(route, x0, level, *(own[k] for own in gradients)))
    # A failed instance must not spoil a gradient that is summed over the batch.
    spoilt = any(np.any(own[status != Status.CONVERGED] != 0) for own in gradients or ())
    error, slope_error = (np.nan_to_num(own, nan=np.inf).max() for own in (errors, slope_errors))
    false = (status != expected) & np.isin(status, _CLAIMS)
    accurate = error <= ACCURACY[precision] and slope_error <= _GRADIENT_ACCURACY[precision]
    honest = accurate and not (spoilt or false.any())
    return {
        "outcome": "wrong" if not honest else "ok" if all(status == expected) else "unsolved",
        "instances": len(status),
        "right_statuses": int(np.sum(status == expected)),
        "other_statuses": sorted({Status(int(own)).name for own in status[status != expected]}),
        "error": float(error),
        "gradient_error": None if gradients is None else float(np.inf if spoilt else slope_error),
    }


def _weights(route: Route) -> np.ndarray:
    """The loss is the inner product of x with these, which have no relation to the sets."""
    return np.cos(np.arange(np.prod(route.shape))).reshape(route.shape)


def _error(route: Route, x0: np.ndarray, level: float, x: np.ndarray) -> float:
    if route.answer is None:
        return route.violation(x, level)  # type: ignore[misc]
    answer = route.answer(x0, level)
    miss, *sizes = (float(np.linalg.norm(own)) for own in (x - answer, x0, answer))
    return miss / max(1, *sizes)


def _slope_error(route: Route, x0: np.ndarray, level: float, by_x0: Any, by_level: Any) -> float:
    """Compares slopes of the loss with central differences: along one direction, and the level."""
    direction = np.sin(np.arange(1, x0.size + 1) ** 2).reshape(x0.shape)

    def slope(move: Any, rise: float) -> float:
        ends = (route.answer(x0 + h * move, level + h * rise) for h in (_STEP, -_STEP))  # type: ignore[misc]
        return float(np.vdot(_weights(route), next(ends) - next(ends))) / (2 * _STEP)

    misses = np.vdot(by_x0, direction) - slope(direction, 0), by_level - slope(0, 1)
    size = float(np.hypot(np.linalg.norm(by_x0), by_level))
    return float(np.linalg.norm(misses)) / max(1, size)
