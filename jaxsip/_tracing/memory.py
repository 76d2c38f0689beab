"""Estimates the memory that a program needs."""

import math
from collections.abc import Iterable
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

# The name of the primitive in `lanes.py`.
IN_LANES = "jaxsip_in_lanes"


def bytes_of(kinds: Iterable[Any]) -> int:
    return sum(math.prod(kind.shape) * kind.dtype.itemsize for kind in kinds)


def largest_state(eqn: JaxprEqn) -> int:
    """Returns the most bytes that an operation or a loop within it returns."""
    bodies = () if eqn.primitive.name == IN_LANES else _bodies(eqn)
    inner = (own for body in bodies for own in body.eqns)
    nested = (own for own in inner if own.primitive.name in ("while", "cond", "jit"))
    return max([bytes_of(var.aval for var in eqn.outvars), *map(largest_state, nested)])


def workspace(jaxpr: Jaxpr) -> int:
    """Returns the most bytes that are live at once, beside the inputs, if nothing is fused."""
    live, peak = {var for var in jaxpr.outvars if isinstance(var, Var)}, 0
    given = {*jaxpr.constvars, *jaxpr.invars}
    held = bytes_of(var.aval for var in live - given)
    for eqn in reversed(jaxpr.eqns):
        read = {var for var in eqn.invars if isinstance(var, Var)} - live - given
        held += bytes_of(var.aval for var in read)
        results = bytes_of(var.aval for var in eqn.outvars if var in live)
        held -= results
        # The workspace of a call or a loop has room for its results.
        peak = max(peak, held + max([results, *map(workspace, _bodies(eqn))]))
        live |= read
    return peak


def _bodies(eqn: JaxprEqn) -> Iterable[Jaxpr]:
    """What has a batching rule of its own limits its own workspace, so it is not looked into.

    The exception is a loop in lanes, which is traced here for the lanes that it has.
    """
    if eqn.primitive.name == IN_LANES:
        body = eqn.params["loop"].traced([var.aval for var in eqn.invars]).jaxpr
        return [body]
    return () if eqn.primitive.name == "custom_vmap_call" else jaxprs_in_params(eqn.params)
