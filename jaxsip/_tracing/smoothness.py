"""Tells from its operations that a function has no kink. What is not known to be smooth is not."""

import enum
from collections.abc import Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

_KEEP_SIGN = frozenset([
    "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum", "reduce_sum",
    "reshape", "rev", "slice", "split", "squeeze", "stack", "transpose", "unstack",
])  # fmt: skip
_SMOOTH = _KEEP_SIGN | frozenset([
    "add", "add_any", "cosh", "div", "dot_general", "dynamic_slice", "expm1", "gather",
    "integer_pow", "log", "log1p", "logistic", "mul", "neg", "pad", "square", "sub", "tanh",
])  # fmt: skip


class _Kind(enum.IntEnum):
    CONSTANT = 0
    # Held constant by `stop_gradient`, as the largest entry is in `logsumexp`.
    SHIFT = 1
    POSITIVE = 2
    SMOOTH = 3
    ROUGH = 4


def is_smooth(jaxpr: Jaxpr, place: int) -> bool:
    """Says whether the results are smooth in the input at this place, wherever they are finite."""
    kinds = [_Kind.SMOOTH if k == place else _Kind.CONSTANT for k in range(len(jaxpr.invars))]
    return not {_Kind.ROUGH, _Kind.SHIFT} & set(_results(jaxpr, kinds))


def _results(jaxpr: Jaxpr, inputs: Sequence[_Kind]) -> list[_Kind]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[_Kind]:
        return [
            _Kind.CONSTANT if isinstance(a, Literal) else known.get(a, _Kind.CONSTANT)
            for a in atoms
        ]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("jit", "custom_jvp_call"):
            results = _results(next(jaxprs_in_params(eqn.params)), read(eqn.invars))
        else:
            results = [_result(eqn, set(read(eqn.invars)))] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _result(eqn: JaxprEqn, operands: set[_Kind]) -> _Kind:
    name, roughest = eqn.primitive.name, max(operands, default=_Kind.CONSTANT)
    if roughest == _Kind.CONSTANT:
        return roughest
    if name == "stop_gradient" or roughest == _Kind.SHIFT:
        return _Kind.SHIFT
    rounds = name == "convert_element_type" and eqn.params["new_dtype"].kind != "f"
    if (
        roughest == _Kind.ROUGH
        or rounds
        or (_Kind.SHIFT in operands and name not in ("add", "sub"))
    ):
        return _Kind.ROUGH
    if name == "exp" or (operands == {_Kind.POSITIVE} and name in _KEEP_SIGN | {"abs", "sqrt"}):
        return _Kind.POSITIVE
    return _Kind.SMOOTH if name in _SMOOTH else _Kind.ROUGH
