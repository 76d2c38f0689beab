"""Says what a solve's status means in its own case, and what to do next."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsip._solution import Solution, Status


class Findings(NamedTuple):
    """What `explain` has found out about a solve whose input is valid.

    Attributes:
        solution: As it was given.
        empty: The places of the sets that are empty by themselves.
        to_relax: Those of the other sets that must give way.
        is_certain: Whether the search for the least violation converged.
        has_cost: Whether the solve was `minimize`.
        in_float64: For a cost that failed in float32, its status in float64.
    """

    solution: Solution
    empty: list[int]
    to_relax: list[int]
    is_certain: bool
    has_cost: bool
    in_float64: Status | None


def advice(found: Findings) -> str:
    status = Status(int(found.solution.status))
    if found.empty:
        return (
            f"No point lies in {_names(found.empty)}, whatever the other sets are. Look for a "
            "lower limit above the upper one, a negative radius or total, or a zero row."
        )
    if found.to_relax and (found.is_certain or status == Status.INFEASIBLE):
        return (
            "The sets do not meet, and no tolerance or precision will change that. They do meet "
            f"once you relax {_names(found.to_relax)} by the amounts in the last column, which "
            "Explanation.relaxation has in full. Other sets could give way instead, at no less in "
            "total. To leave that to the solve, wrap the sets that may give way in Soft, with a "
            "large penalty: under a small one they give way more than they must."
        )
    if status == Status.CONVERGED:
        return "The solve converged."
    if status == Status.UNBOUNDED or (
        status == Status.DIVERGED and found.has_cost and found.is_certain
    ):
        return (
            f"The sets meet, but the cost falls without end, mostly as {_escape(found.solution)}. "
            "Add a bound that stops this, or a term that charges for it."
        )
    if status == Status.DIVERGED or not found.is_certain:
        return (
            "The sets come close to each other, but they may meet only very far away or not at "
            "all. Add a Box or a Ball around the points that make sense, and the solve will either "
            "find one or prove that there is none."
        )
    if status == Status.INFEASIBLE:
        return "The sets miss each other by little more than the tolerance. Widen one a little."
    return "The sets meet. " + _to_finish(found, status)


def _to_finish(found: Findings, status: Status) -> str:
    solution = found.solution
    if status == Status.MAX_STEPS:
        return "The step limit came first. Raise max_steps, or use the default solver."
    if found.in_float64 == Status.CONVERGED or (found.in_float64 is None and is_single(solution)):
        verdict = "In float64 it converges" if found.in_float64 is not None else "Try float64"
        return (
            f"The problem needs more digits than float32 has. {verdict}: call "
            "jax.config.update('jax_enable_x64', True), and give x0 in float64."
        )
    if found.in_float64 in (Status.UNBOUNDED, Status.DIVERGED):
        return "In float64 the cost turns out to fall without end. Add the bound that is missing."
    return (
        "The problem is ill-conditioned, or the sets only touch, or the solver is not the default. "
        "Give each set an interior, and write two opposite inequalities as one equality. If a "
        f"violation of {float(solution.violation):.1e} and a residual of "
        f"{float(solution.residual):.1e} are small enough for you, pass a looser rtol."
    )


def is_single(solution: Solution) -> bool:
    return any(np.finfo(leaf.dtype).bits < 64 for leaf in jax.tree.leaves(solution.x))


def largest_entry(tree: Any) -> tuple[str, Any]:
    """Returns the path to the largest entry in magnitude, such as `['u'][2, 0]`, and its value."""
    leaves = [
        (path, np.asarray(leaf)) for path, leaf in jax.tree.leaves_with_path(tree) if np.size(leaf)
    ]
    path, leaf = max(leaves, key=lambda pair: np.abs(pair[1]).max())
    index = np.unravel_index(np.argmax(np.abs(leaf)), leaf.shape)
    return jax.tree_util.keystr(path) + f"[{', '.join(map(str, index))}]" * bool(index), leaf[index]


def _escape(solution: Solution) -> str:
    place, rate = largest_entry(solution.certificate.direction)
    return f"x{place} {'decreases' if rate.real < 0 else 'increases'}"


def _names(places: list[int]) -> str:
    *others, last = (f"sets[{place}]" for place in places)
    return f"{', '.join(others)} and {last}" if others else last
