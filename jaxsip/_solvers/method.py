"""Chooses the slow and sure stages that end both default solvers."""

from jaxsip._problem.task import Task
from jaxsip._stages.active_set import RefinedActiveSet
from jaxsip._stages.loop import Stage
from jaxsip._stages.newton import Newton
from jaxsip._stages.outer import Outer

# The active-set method holds a slot of n numbers for each constraint that can be active, and
# reads them all at every step. This is n = 2,000 with a box.
_MAX_SLOT_ENTRIES = 4_000_000
# At a kink of a `Sublevel` function, up to n + 1 cuts may be needed at once.
_SPARE_CUTS = 4
_MAX_KINK_WINDOW = 128


def fits_active_set(task: Task) -> bool:
    size = task.start.size
    slots = min(size, sum(term.size for term in task.terms))
    return not task.curved and slots * size <= _MAX_SLOT_ENTRIES


def fallback_stages(task: Task) -> list[Stage]:
    if task.linear.hull is None and task.linear.rows is None and not task.curved:
        # A clip cannot fail.
        return []
    if fits_active_set(task):
        return [RefinedActiveSet()]
    stages: list[Stage] = [Newton()]
    # Newton's method sees one gradient at a time, so only a bundle of cuts can settle on a kink.
    if task.nearest and not all(term.linear for term in task.terms):
        bundle = Outer(min(task.start.size + _SPARE_CUTS, _MAX_KINK_WINDOW), "all", heavy=True)
        if bundle.entries(task) <= _MAX_SLOT_ENTRIES:
            stages.append(bundle)
    return stages
