"""Makes a PyTorch function of a JAX one."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array
from torch.utils import _pytree

from jaxsip._solution import Certificate, History, Solution
from jaxsip.torch._operation import Operation, Places

# Arguments of these kinds may change from call to call without a new compilation.
_TRACED = torch.Tensor, jax.Array, np.ndarray, np.floating, float


def wrap(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a PyTorch function for a pure JAX function of arrays and pytrees.

    Tensors go in and come out, with their dtype and device, and results keep their structure. The
    function supports `backward`, double backward, forward mode and `torch.func`. Within
    `torch.compile` it runs between two graphs.

    `fn` is compiled once for each set of shapes. Arguments that are not tensors, NumPy arrays or
    floats are constants of that compilation. With a float64 tensor among the arguments, it runs
    with JAX's 64-bit types, whatever the global setting.

    Examples:
        >>> project = wrap(lambda x: jaxsip.nearest_point(x, jaxsip.Simplex()))
        >>> x = torch.tensor([1.0, 0.5, -1.0], requires_grad=True)
        >>> project(x).x[0].backward()
        >>> x.grad[:2]
        tensor([ 0.5000, -0.5000])
    """
    if not callable(fn):
        raise TypeError(f"wrap: fn must be a JAX function, not {fn!r}.")
    calls: dict[Any, _Call] = {}

    @torch.compiler.disable
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        leaves, tree = jax.tree.flatten((args, kwargs))
        arrays = [_unshared(leaf) for leaf in leaves if isinstance(leaf, _TRACED)]
        x64 = jax.enable_x64.value or any(
            isinstance(own, torch.Tensor) and own.dtype in (torch.float64, torch.complex128)
            for own in arrays
        )
        key = tree, tuple(map(_signature, leaves)), x64
        if key not in calls:
            calls[key] = _Call(fn, tree, leaves, x64)
        outputs = _apply(calls[key].operation, arrays)
        return calls[key].results.unflatten(outputs)

    return wrapped


def _unshared(array: Any) -> Any:
    """PyTorch notices an edit of a tensor that a backward pass needs, but not one of NumPy's."""
    return array.copy() if isinstance(array, np.ndarray) else array


def _signature(leaf: Any) -> Any:
    if not isinstance(leaf, _TRACED):
        return type(leaf), leaf
    return getattr(leaf, "shape", ()), getattr(leaf, "dtype", float)


class _Call:
    """`fn` for one structure of arguments. The tree of its `results` is known once it has run."""

    results: Any

    def __init__(self, fn: Callable[..., Any], tree: Any, leaves: list[Any], x64: bool) -> None:
        fixed = [None if isinstance(leaf, _TRACED) else leaf for leaf in leaves]

        def flat(*arrays: Array) -> list[Array]:
            rest = iter(arrays)
            args, kwargs = tree.unflatten(next(rest) if own is None else own for own in fixed)
            outputs, self.results = jax.tree.flatten(fn(*args, **kwargs))
            return list(map(jnp.asarray, outputs))

        self.operation = Operation(flat, x64, records=True)


def _apply(operation: Operation, arrays: Sequence[Any]) -> Sequence[torch.Tensor]:
    moving = _places(getattr(own, "requires_grad", False) for own in arrays)
    if operation.records and moving and torch.is_grad_enabled():
        operation = operation.recording(moving)
    return operation.answers(_Function.apply(operation, *arrays))


def _places(flags: Iterable[Any]) -> Places:
    return tuple(place for place, flag in enumerate(flags) if flag)


class _Function(torch.autograd.Function):
    """Runs an `Operation`. Each of its rules applies another one, so rules can be stacked."""

    @staticmethod
    def forward(operation: Operation, *arrays: Any) -> tuple[torch.Tensor, ...]:
        # Outside this context JAX would round a float64 tensor to float32 without a word.
        with jax.enable_x64(operation.x64):
            outputs = operation.jitted(*map(_to_jax, arrays))
        # JAX takes its buffers to be immutable, and one of them may be an input's.
        return tuple(torch.from_dlpack(own).clone() for own in outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, ...]) -> None:
        ctx.operation, *arrays = inputs
        record = output[len(ctx.operation.answers(output)) :]
        ctx.others = [None if isinstance(own, torch.Tensor) else own for own in arrays]
        ctx.is_inexact = [own.is_floating_point() or own.is_complex() for own in output]
        tensors = [own for own in arrays if isinstance(own, torch.Tensor)]
        ctx.save_for_backward(*tensors, *record)
        ctx.save_for_forward(*tensors)
        ctx.mark_non_differentiable(*record)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        (inputs, record), moving = _saved(ctx), _places(ctx.needs_input_grad[1:])
        answers = ctx.operation.answers(cotangents)
        used = _places(own is not None and ctx.is_inexact[k] for k, own in enumerate(answers))
        found: dict[int, torch.Tensor] = {}
        if used:
            operation = ctx.operation.pullback(moving, used, len(inputs))
            gradients = _apply(operation, [*inputs, *(cotangents[k] for k in used), *record])
            found = dict(zip(moving, gradients, strict=True))
        return None, *map(found.get, range(len(inputs)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        (inputs, _record), moving = _saved(ctx), _places(own is not None for own in tangents)
        operation = ctx.operation.pushforward(moving)
        found = iter(_apply(operation, [*inputs, *(tangents[k] for k in moving)]))
        return tuple(next(found, None) if flag else None for flag in ctx.is_inexact)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], operation: Operation, *arrays: Any) -> Any:
        outputs = tuple(_apply(operation.mapped(axes[1:], info.batch_size), arrays))
        return outputs, (0,) * len(outputs)


def _saved(ctx: Any) -> tuple[list[Any], list[torch.Tensor]]:
    """Returns the inputs, and what was recorded."""
    rest = iter(ctx.saved_tensors)
    return [next(rest) if own is None else own for own in ctx.others], list(rest)


def _to_jax(array: Any) -> Any:
    if not isinstance(array, torch.Tensor):
        return array
    return jnp.from_dlpack(array.detach().resolve_conj().resolve_neg().contiguous())


def _register(record: Any) -> None:
    """Lets a function under `torch.func` return this record. PyTorch takes None for a leaf."""
    names = [field.name for field in dataclasses.fields(record)]

    def flatten(instance: Any) -> tuple[list[Any], list[str]]:
        present = [name for name in names if getattr(instance, name) is not None]
        return [getattr(instance, name) for name in present], present

    def unflatten(values: Iterable[Any], present: list[str]) -> Any:
        return record(**dict.fromkeys(names) | dict(zip(present, values, strict=True)))

    _pytree.register_pytree_node(record, flatten, unflatten)


for _record in Certificate, History, Solution:
    _register(_record)
