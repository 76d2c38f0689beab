"""`explain` and the `Explanation` that it returns."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsip import _costs
from jaxsip._explain import flaws, relaxation
from jaxsip._explain.advice import Findings, advice, is_single, largest_entry
from jaxsip._explain.nesting import chain, is_soft, kind_of, without_penalty
from jaxsip._problem.gathering import listed
from jaxsip._problem.tolerances import Precision
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.functions import WithFunction
from jaxsip._sets.space import Space
from jaxsip._solution import Solution, Status
from jaxsip._solve import Sets, minimize
from jaxsip._tracing.instances import has_tracer

# A miss within this many of float64's tolerances is left by the search, and is not a real gap.
_TOLERANCES = 30
# Sets that were given in float32 may also miss each other by this many of its roundings.
_DATA_ROUNDINGS = 1
# The advice is wrapped to this many characters.
_WIDTH = 88


@dataclasses.dataclass(frozen=True)
class Explanation:
    """What `explain` found. Print it for a row on each set, and for advice.

    Attributes:
        violations: For each set, the distance from `solution.x` to it. That is infinite for an
            empty set, and NaN for an invalid one.
        relaxation: For each set, how far it is missed at a point of least total violation, in the
            units of `Soft`: one number for each row, bound or value, or one distance. It is all
            zero if the sets meet, and always for a set that is `Soft` already.
    """

    violations: np.ndarray
    relaxation: tuple[Any, ...]
    _report: str

    def __str__(self) -> str:
        return self._report

    __repr__ = __str__


def explain(
    solution: Solution, sets: Sets, cost: _costs.Cost | Sequence[_costs.Cost] | None = None
) -> Explanation:
    """Looks into one solve, to say why it ended as it did and what to change.

    It runs further solves in float64, each of which may take some seconds to compile. So call it
    outside `jit`, on an instance that has failed.

    Args:
        solution: That of one instance. Take it from a batch with
            `jax.tree.map(lambda field: field[index], solution)`.
        sets: Those of that solve.
        cost: That of `minimize`.

    Examples:
        >>> sets = [jaxsip.Box(0.0, 1.0), jaxsip.Halfspaces([[-0.5, 0.0], [0.0, 1.0]], [-2.0, 5.0])]
        >>> found = jaxsip.explain(jaxsip.nearest_point([0.0, 0.0], sets), sets)
        >>> print(found.relaxation[1].round(3))
        [1.5 0. ]
    """
    _require_one_instance(solution)
    sets, costs = listed(sets), None if cost is None else _costs.listed(cost)
    with jax.enable_x64(True):
        x = jax.tree.map(lambda own: jnp.asarray(own, np.result_type(own.dtype, float)), solution.x)
        return _explained(solution, x, sets, costs)


def _require_one_instance(solution: Any) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"explain: solution must be a Solution, not {type(solution).__name__}.")
    if has_tracer(solution):
        raise TypeError("explain needs concrete values. Return the Solution, and call it outside.")
    if np.ndim(solution.status):
        raise ValueError(
            "explain looks into one solve. Take one instance of the batch, with "
            "jax.tree.map(lambda field: field[index], solution), and that instance's sets."
        )


def _explained(solution: Solution, x: Any, sets: list[ConvexSet], costs: Any) -> Explanation:
    status, examined = Status(int(solution.status)), [flaws.examined(own, x) for own in sets]
    hard = list(map(without_penalty, sets))
    misses = [relaxation.misses(own, x) for own in hard]
    if status == Status.INVALID_INPUT:
        culprits = _culprits(solution, x, sets, examined, costs or ())
        violations = [
            np.nan
            if f"sets[{place}]" in culprits
            else _distance(hard[place], x, own, misses[place])
            for place, own in enumerate(examined)
        ]
        text = " ".join(f"In {name}: {flaw}." for name, flaw in culprits.items())
        return _assembled(
            solution, sets, violations, [_filled(own, np.nan) for own in misses], text
        )

    amounts = [
        _filled(miss, np.inf if own.is_empty else 0)
        for miss, own in zip(misses, examined, strict=True)
    ]
    enforced = [k for k, own in enumerate(sets) if not (is_soft(own) or examined[k].is_empty)]
    is_certain = True
    if status not in (Status.CONVERGED, Status.UNBOUNDED) and enforced:
        point, is_certain = relaxation.compromise([sets[k] for k in enforced], x)
        for place in enforced:
            amounts[place] = relaxation.misses(sets[place], point, _negligible_share(solution))
    to_relax = [place for place in enforced if _total(amounts[place]) > 0]
    retries = (
        status == Status.STALLED and costs is not None and is_single(solution) and not to_relax
    )
    found = Findings(
        solution=solution,
        empty=[place for place, own in enumerate(examined) if own.is_empty],
        to_relax=to_relax,
        is_certain=is_certain,
        has_cost=solution.cost is not None,
        in_float64=Status(int(minimize(costs, x, sets).status)) if retries else None,
    )
    violations = list(map(_distance, hard, [x] * len(hard), examined, misses))
    return _assembled(solution, sets, violations, amounts, advice(found))


def _culprits(
    solution: Solution, x: Any, sets: list[ConvexSet], examined: list[Any], costs: tuple[Any, ...]
) -> dict[str, str]:
    """Blames the data first, then the user's functions, and last what a solution does not keep."""
    of_sets = [f"sets[{place}]" for place in range(len(sets))]
    of_costs = ["the cost"] if len(costs) == 1 else [f"cost[{k}]" for k in range(len(costs))]
    found = dict(zip(of_sets, (own.flaw for own in examined), strict=True))
    found |= {name: flaws.flaw_of_cost(own, x) for name, own in zip(of_costs, costs, strict=True)}
    if not any(found.values()):
        found = {
            name: flaws.flaw_of_function(own, x) for name, own in zip(of_sets, sets, strict=True)
        }
        found["the cost"] = flaws.flaw_of_smooth(costs, x)
    if any(found.values()):
        return {name: flaw for name, flaw in found.items() if flaw}

    suspects = [
        name
        for name, own in zip(of_sets, sets, strict=True)
        if isinstance(chain(own)[-1], WithFunction)
    ]
    suspects += ["the cost"] * any(isinstance(own, WithFunction) for own in costs)
    if solution.steps > 0 and suspects:
        return {" or ".join(suspects): "its function gave NaN on the way, or is not convex"}
    others = (
        "the cost, which explain was not given, or smoothing"
        if solution.cost is not None and not costs
        else ("smoothing" if costs else "metric or smoothing")
    )
    return {
        "x0": "it holds NaN or infinity, or its squared norm overflows. The sets are valid, so if "
        f"x0 is too, check {others}"
    }


def _negligible_share(solution: Solution) -> float:
    share = _TOLERANCES * Precision.of(np.float64).rtol
    if is_single(solution) and solution.status != Status.INFEASIBLE:
        return max(share, _DATA_ROUNDINGS * float(np.finfo(np.float32).eps))
    return share


def _distance(given: ConvexSet, x: Any, examined: flaws.Examined, misses: Any) -> float:
    if examined.is_empty or _total(misses) == 0:
        return np.inf if examined.is_empty else 0.0
    space = Space.of(x)
    return float(jnp.linalg.norm(space.flatten(given.project(x)) - space.flatten(x)))


def _filled(tree: Any, value: float) -> Any:
    return jax.tree.map(lambda leaf: np.full(leaf.shape, value, float), tree)


def _total(tree: Any) -> float:
    return float(sum(map(np.sum, jax.tree.leaves(tree))))


def _assembled(
    solution: Solution,
    sets: list[ConvexSet],
    violations: list[float],
    amounts: list[Any],
    text: str,
) -> Explanation:
    amounts = jax.tree.map(np.asarray, amounts)
    rows: list[tuple[str, ...]] = [("Set", "Kind", "Distance from x", "Must give way by")]
    for place, (given, violation, amount) in enumerate(zip(sets, violations, amounts, strict=True)):
        rows.append((f"sets[{place}]", kind_of(given), f"{violation:.3g}", _summary(amount)))
    if solution.status == Status.INVALID_INPUT:
        rows = [row[:-1] for row in rows]
    widths = np.max([list(map(len, row)) for row in rows], axis=0)
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    report = "\n".join([str(solution), "", *table, "", textwrap.fill(text, _WIDTH)])
    return Explanation(np.array(violations, float), tuple(amounts), report)


def _summary(amount: Any) -> str:
    """Shows a set's largest amount, and where that is."""
    if not 0 < (total := _total(amount)) < np.inf:
        return f"{total:g}"
    (place, value), count = (
        largest_entry(amount),
        sum(map(np.count_nonzero, jax.tree.leaves(amount))),
    )
    return (
        f"{value:.3g}" + f" at {place}" * bool(place) + f", and {count - 1} more" * int(count > 1)
    )
