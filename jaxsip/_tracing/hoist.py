"""Splits a program into the work that a batch shares and the work of each instance."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxsip._tracing.instances import TYPICAL
from jaxsip._tracing.program import perform
from jaxsip._tracing.rare import RARE_FLAG
from jaxsip._tracing.whole import WHOLE


class _Depends(enum.IntEnum):
    NOTHING = 0
    SHARED = 1
    INSTANCE = 2


class _Operation(NamedTuple):
    eqn: JaxprEqn
    inputs: list[int]
    outputs: list[int]


def _is_rare_flag(eqn: JaxprEqn) -> bool:
    return eqn.params["name"] == RARE_FLAG and len(eqn.invars) == len(eqn.outvars) == 1


class Hoisted:
    """A jaxpr without effects in two halves, with the bodies of its jitted calls opened up.

    XLA does not move a factorisation out of a loop over chunks, so we do it here.
    Values are numbered slots.
    """

    def __init__(
        self, jaxpr: Jaxpr, shared: int, skips_rare: bool = False, sampled: bool = False
    ) -> None:
        """Splits the program.

        Args:
            jaxpr: The program of one instance.
            shared: How many of its constants and inputs, from the first, the batch shares.
            skips_rare: Leaves out rare branches, and adds an output that says if one was needed.
            sampled: Shares what is `typical`, which is learnt from a sample of instances.
        """
        self._sampled = sampled
        self._typical: list[int] = []
        self._skips_rare = skips_rare
        self._rare_flags: list[int] = []
        self._assumed_false: set[int] = set()
        self._stopped: set[int] = set()
        self._depends: list[_Depends] = []
        self._constants: dict[int, Any] = {}
        self._kinds: dict[int, Any] = {}
        self._operations: list[_Operation] = []
        self._shared_inputs = [self._slot(_Depends.SHARED) for _ in range(shared)]
        own = [*jaxpr.constvars, *jaxpr.invars][shared:]
        self._own_inputs = [self._slot(_Depends.INSTANCE) for _ in own]
        self._outputs = self._open(jaxpr, self._shared_inputs + self._own_inputs) + self._rare_flags
        self._second = self._needed(self._outputs, without=_Depends.SHARED)
        used = {slot for operation in self._second for slot in operation.inputs}
        self._handed_over = self._among(sorted(used.union(self._outputs)), _Depends.SHARED)
        self._first = self._needed(self._handed_over, without=_Depends.INSTANCE)

    @property
    def needs_sample(self) -> bool:
        return bool(self._typical)

    def typical(self, shared: Sequence[Any], sample: Sequence[Any]) -> list[Any]:
        """Returns what most instances of a sample have in common, for `prepare`."""
        known = dict(zip(self._shared_inputs, shared, strict=True))

        def of_one(own: Sequence[Any]) -> list[Any]:
            given = known | dict(zip(self._own_inputs, own, strict=True))
            return self._evaluate(self._needed(self._typical, without=None), given, self._typical)

        return jax.vmap(of_one, out_axes=None)(sample) if self._typical else []

    def prepare(self, shared: Sequence[Any], typical: Sequence[Any] = ()) -> list[Any]:
        """Does the work that depends on the shared inputs alone."""
        known = dict(zip(self._shared_inputs + self._typical, [*shared, *typical], strict=True))
        first = [op for op in self._first if op.outputs[0] not in self._typical]
        return self._evaluate(first, known, self._handed_over)

    def finish(self, prepared: Sequence[Any], own: Sequence[Any]) -> list[Any]:
        """Does the rest for one instance."""
        known = dict(zip(self._handed_over + self._own_inputs, [*prepared, *own], strict=True))
        results = self._evaluate(self._second, known, self._outputs)
        if not self._skips_rare:
            return results
        count = len(results) - len(self._rare_flags)
        return [*results[:count], jnp.any(jnp.array(results[count:], bool))]

    @property
    def varies(self) -> list[bool]:
        """For each output, whether it depends on the instance."""
        return [self._depends[slot] == _Depends.INSTANCE for slot in self._outputs]

    @property
    def own(self) -> list[JaxprEqn]:
        """The operations on one instance."""
        return [op.eqn for op in self._second if self._depends[op.outputs[0]] == _Depends.INSTANCE]

    @property
    def prepared(self) -> list[Any]:
        """The types of what `prepare` computes for `finish`."""
        made = (zip(op.outputs, op.eqn.outvars, strict=True) for op in self._first)
        return [var.aval for pairs in made for slot, var in pairs if slot in self._handed_over]

    @property
    def handed_over(self) -> list[Any]:
        """The types of all that `prepare` returns, which may include some of its inputs."""
        return [self._kinds[slot] for slot in self._handed_over]

    def common(self, prepared: Sequence[Any]) -> list[Any]:
        """Returns the outputs that do not vary, and None for the others."""
        slots = [s for s, varies in zip(self._outputs, self.varies, strict=True) if not varies]
        known = dict(zip(self._handed_over, prepared, strict=True))
        values = iter(self._evaluate(self._needed(slots, without=_Depends.SHARED), known, slots))
        return [None if varies else next(values) for varies in self.varies]

    def _is_sampled(self, slot: int) -> bool:
        return self._sampled and self._depends[slot] == _Depends.INSTANCE

    def _slot(self, depends: _Depends) -> int:
        self._depends.append(depends)
        return len(self._depends) - 1

    def _constant(self, value: Any) -> int:
        slot = self._slot(_Depends.NOTHING)
        self._constants[slot] = value
        return slot

    def _among(self, slots: Sequence[int], depends: _Depends) -> list[int]:
        return [slot for slot in slots if self._depends[slot] == depends]

    def _false(self, dtype: Any) -> int:
        slot = self._constant(np.zeros((), dtype))
        self._assumed_false.add(slot)
        return slot

    def _open_closed(self, body: Any, inputs: list[int]) -> list[int]:
        return self._open(body.jaxpr, [*map(self._constant, body.consts), *inputs])

    def _open(self, jaxpr: Jaxpr, inputs: list[int]) -> list[int]:
        slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atoms: Sequence[Any]) -> list[int]:
            return [self._constant(a.val) if isinstance(a, Literal) else slots[a] for a in atoms]

        for eqn in jaxpr.eqns:
            operands = read(eqn.invars)
            name = eqn.primitive.name
            assumed = bool(operands) and operands[0] in self._assumed_false
            if self._skips_rare and name == "jit" and _is_rare_flag(eqn):
                self._rare_flags.append(operands[0])
                results = [self._false(np.bool_)]
            elif assumed and name == "convert_element_type":
                results = [self._false(eqn.params["new_dtype"])]
            elif assumed and name == "cond":
                results = self._open_closed(eqn.params["branches"][0], operands[1:])
            elif name == "stop_gradient" and operands[0] in self._stopped:
                # A second copy of a shared matrix would hide equal products from XLA.
                results = operands
            elif name == "jit" and eqn.params["name"] == TYPICAL and self._is_sampled(operands[0]):
                results = [self._slot(_Depends.SHARED)]
                self._operations.append(_Operation(eqn, operands, results))
                self._typical += results
            elif name in ("jit", WHOLE):
                results = self._open_closed(eqn.params["jaxpr"], operands)
            else:
                depends = max((self._depends[slot] for slot in operands), default=_Depends.NOTHING)
                results = [self._slot(depends) for _ in eqn.outvars]
                self._operations.append(_Operation(eqn, operands, results))
                if name == "stop_gradient":
                    self._stopped.update(results)
            slots.update(zip(eqn.outvars, results, strict=True))
        self._kinds.update((slot, var.aval) for var, slot in slots.items())
        return read(jaxpr.outvars)

    def _needed(self, wanted: Sequence[int], without: _Depends | None) -> list[_Operation]:
        """Lists what `wanted` needs. Constants go in both halves, for XLA to fold."""
        live, needed = set(wanted), []
        for operation in reversed(self._operations):
            if any(s in live and self._depends[s] != without for s in operation.outputs):
                needed.append(operation)
                live.update(operation.inputs)
        return needed[::-1]

    def _evaluate(
        self, operations: list[_Operation], known: dict[int, Any], wanted: list[int]
    ) -> list[Any]:
        values = self._constants | known
        for eqn, inputs, outputs in operations:
            results = perform(eqn, *(values[slot] for slot in inputs))
            values.update(zip(outputs, results, strict=True))
        return [values[slot] for slot in wanted]
