"""Traces the user's functions. It does so at every call, since anything they read may change."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxsip._tracing.instances import has_tracer
from jaxsip._tracing.lapack import with_guards
from jaxsip._tracing.program import Program, without_constants

# For each loop, its bodies in the order of their operands, and what counts a body's constants.
_LOOPS = {
    "scan": {"jaxpr": "num_consts"},
    "while": {"cond_jaxpr": "cond_nconsts", "body_jaxpr": "body_nconsts"},
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A callable pytree whose leaves are the values that a function captured."""

    captured: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        jaxpr = with_guards(self.program.jaxpr)
        results = jax.core.eval_jaxpr(jaxpr, (), *self.captured, *jax.tree.leaves(args))
        return self.program.output_tree.unflatten(results)


def stage(fn: Callable[..., Any], *examples: Any, compiled_at_once: bool = False) -> Staged:
    """Traces a function for arguments shaped like `examples`.

    Args:
        fn: The function.
        *examples: Pytrees of arrays or of `jax.ShapeDtypeStruct`.
        compiled_at_once: Promises that the result will be run on concrete arguments. Unless it
            captures a tracer, nothing can then differentiate it.
    """
    closed, outputs = jax.make_jaxpr(fn, return_shape=True)(*examples)
    jaxpr, lifted = _without_literals(closed.jaxpr)
    jaxpr = without_constants(jaxpr, lifted)
    values = [np.asarray(literal.val, literal.aval.dtype) for literal in lifted.values()]
    differentiable = not compiled_at_once or has_tracer(closed.consts)
    captured = [*closed.consts, *values]
    return Staged(captured, Program(jaxpr, len(captured), outputs, differentiable))


def _without_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, dict[Var, Any]]:
    """Puts variables in place of the scalars that JAX writes into operations.

    A new value, such as the radius of a ball, then gives the same program.
    """
    lifted: dict[Var, Any] = {}

    def lift(atom: Any) -> Any:
        if not _is_parameter(atom):
            return atom
        variable = Var(atom.aval)
        lifted[variable] = atom
        return variable

    eqns = []
    for eqn in map(_opened, jaxpr.eqns):
        operands = eqn.invars
        if not _is_simple_power(eqn):
            operands = [lift(atom) for atom in operands]
        eqns.append(eqn.replace(invars=operands))
    return jaxpr.replace(eqns=eqns), lifted


def _is_parameter(atom: Any) -> bool:
    # A captured NaN would mark a set as invalid, where a function may use one on purpose.
    floating = isinstance(atom, Literal) and atom.aval.dtype in (np.float32, np.float64)  # type: ignore[attr-defined]
    return floating and not np.any(np.isnan(atom.val))


def _is_simple_power(eqn: JaxprEqn) -> bool:
    """Says whether XLA can replace a power by products and roots, if it sees the exponent."""
    exponent = eqn.invars[-1] if eqn.primitive.name == "pow" else None
    return isinstance(exponent, Literal) and bool(np.all(np.isin(exponent.val, (0.5, 2, 3))))


def _opened(eqn: JaxprEqn) -> JaxprEqn:
    """Makes the scalars within a loop or a conditional its operands."""
    name, params, operands = eqn.primitive.name, dict(eqn.params), list(eqn.invars)
    if eqn.effects:
        return eqn
    if name in _LOOPS and all(count in params for count in _LOOPS[name].values()):
        start = 0
        for body, count in _LOOPS[name].items():
            (params[body],), literals = _with_inputs([params[body]])
            operands[start:start] = literals
            params[count] += len(literals)
            start += params[count]
    elif name == "scan" and (slot := _slot_of_scan(params)) is not None:
        (params["jaxpr"],), operands[:0] = _with_inputs([params["jaxpr"]])
        layout, (constants, *rest) = type(params["ft_in"]), params["ft_in"].unpack()
        added = [slot] * (len(operands) - len(eqn.invars))
        params["ft_in"] = layout(layout(*added, constants), *rest)
    elif name == "cond":
        params["branches"], operands[1:1] = _with_inputs(params["branches"])
    else:
        return eqn
    return eqn.replace(params=params, invars=operands)


def _slot_of_scan(params: dict[str, Any]) -> Any:
    """From JAX 0.12 a tree lays out a scan's operands. Returns a leaf of it, if there is one."""
    parts = getattr(params.get("ft_in"), "elts", ())
    leaves = (leaf for part in parts for leaf in getattr(part, "elts", ()) if len(leaf) == 1)
    return next(leaves, None)


def _with_inputs(bodies: Any) -> tuple[tuple[ClosedJaxpr, ...], list[Any]]:
    """Makes the scalars of all the bodies the first inputs of each."""
    opened = [_without_literals(body.jaxpr) for body in bodies]
    lifted = {variable: atom for _, found in opened for variable, atom in found.items()}
    if not lifted:
        return tuple(bodies), []
    results = []
    for body, (jaxpr, own) in zip(bodies, opened, strict=True):
        inputs = [variable if variable in own else Var(variable.aval) for variable in lifted]
        names = jaxpr.debug_info.with_unknown_names()
        jaxpr = jaxpr.replace(invars=[*inputs, *jaxpr.invars], debug_info=names)
        results.append(ClosedJaxpr(jaxpr, body.consts))
    return tuple(results), list(lifted.values())
