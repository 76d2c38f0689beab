"""Looks through the sets that hold other sets."""

from jaxsip._sets.base import ConvexSet
from jaxsip._sets.soft import Soft


def chain(given: ConvexSet) -> list[ConvexSet]:
    """Returns a set and those within it, from the outside in."""
    return [given, *(chain(vars(given)["set"]) if "set" in given._dynamic else ())]


def is_soft(given: ConvexSet) -> bool:
    return any(isinstance(own, Soft) for own in chain(given))


def without_penalty(given: ConvexSet) -> ConvexSet:
    if isinstance(given, Soft):
        return without_penalty(given.set)
    return given._replace(set=without_penalty(vars(given)["set"])) if is_soft(given) else given


def kind_of(given: ConvexSet) -> str:
    """Returns a name such as `At(Each(Ball))`."""
    names = [type(own).__name__ for own in chain(given)]
    return "(".join(names) + ")" * (len(names) - 1)
