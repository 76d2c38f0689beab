"""Counts the times that a device would wait for its host: at each `while` test and each `cond`.

A `scan` has a known length, so it needs no wait. Nor does a `cond` whose test is a constant.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

from jaxsip._tracing.memory import IN_LANES
from jaxsip._tracing.platforms import FOR_EACH_PLATFORM
from jaxsip._tracing.program import operations, perform

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
_CALLS[FOR_EACH_PLATFORM] = "jaxpr"


def with_waits(fn, *args):
    """Returns fn(*args) and the count."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    run = jax.jit(lambda *leaves: _run(closed, jnp.int32(0), leaves))
    count, results = run(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), int(count)


def _run(closed, count, args):
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(atoms):
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    true = set()
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        known = [np.all(a.val) if isinstance(a, Literal) else a in true for a in eqn.invars]
        if name in ("or", "convert_element_type") and any(known):
            true.update(eqn.outvars)
        count, results = _operation(eqn, count, read(eqn.invars))
        count -= int(name == "cond" and known[0])
        values.update(zip(eqn.outvars, results, strict=True))
    return count, read(jaxpr.outvars)


def _operation(eqn, count, operands):
    name, params = eqn.primitive.name, eqn.params
    if name == IN_LANES:
        return _run(params["loop"].traced([var.aval for var in eqn.invars]), count, operands)
    inner = [e for jaxpr in jaxprs_in_params(params) for e in operations(jaxpr)]
    if not {e.primitive.name for e in [eqn, *inner]} & {"while", "cond", IN_LANES}:
        return count, perform(eqn, *operands)
    if name in _CALLS:
        return _run(params[_CALLS[name]], count, operands)
    if name == "cond":
        branches = [lambda *a, b=b: _run(b, count + 1, a) for b in params["branches"]]
        return lax.switch(operands[0], branches, *operands[1:])
    return {"while": _while, "scan": _scan}[name](eqn, count, operands)


def _while(eqn, count, operands):
    params = eqn.params
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def running(state):
        return _run(params["cond_jaxpr"], 0, [*operands[:tested], *state])[1][0]

    def turn(carry):
        count, state = carry
        count, new = _run(params["body_jaxpr"], count + 1, [*operands[tested:fixed], *state])
        # A batched test masks the state.
        flags = running(state)
        masks = (lax.broadcast_in_dim(flags, jnp.shape(a), range(flags.ndim)) for a in state)
        return count, list(map(jnp.where, masks, new, state))

    return lax.while_loop(lambda c: jnp.any(running(c[1])), turn, (count + 1, operands[fixed:]))


def _scan(eqn, count, operands):
    body = eqn.params["jaxpr"]

    def unsliced(outer, inner):
        return sum(var.aval.shape == aval.shape for var, aval in zip(outer, inner, strict=True))

    whole, carried = unsliced(eqn.invars, body.in_avals), unsliced(eqn.outvars, body.out_avals)

    def turn(carry, row):
        count, results = _run(body, carry[0], [*operands[: whole - carried], *carry[1], *row])
        return (count, results[:carried]), results[carried:]

    start = count, operands[whole - carried : whole]
    (count, state), rows = lax.scan(
        turn, start, operands[whole:], eqn.params["length"], eqn.params["reverse"]
    )
    return count, [*state, *rows]
