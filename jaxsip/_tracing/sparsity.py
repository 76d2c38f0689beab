"""Finds at trace time which entries of its argument each result of a function reads.

It runs the function's program on what is known of each array: some of its values, with NaN for the
others, and the entries of the argument on which each of those depends. An operation that has no
rule here is taken to read everything, so the pattern may be too full but never too empty.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.interpreters import partial_eval

from jaxsip._tracing.meshes import at_once
from jaxsip._tracing.rules import SEALED

# No pattern of more entries is formed. Listing them takes about a second.
MAX_ENTRIES = 12_000_000


class TooDense(Exception):
    """The pattern would have too many entries."""


class Entries(NamedTuple):
    """What is known of an array.

    Attributes:
        shape: Its shape.
        values: Its values as floats, with NaN where they are unknown. None if all are.
        reads: A SciPy matrix with a row for each entry and a column for each entry of the argument.
            None if it reads none.
    """

    shape: tuple[int, ...]
    values: np.ndarray | None = None
    reads: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def filled(self) -> np.ndarray:
        return np.full(self.shape, np.nan) if self.values is None else self.values

    @property
    def is_known(self) -> bool:
        return self.values is not None and not np.isnan(self.values).any()

    def labels(self, first: int = 0) -> np.ndarray:
        return np.arange(first, first + self.size, dtype=np.int32).reshape(self.shape)


def follow(fn: Callable[..., Any], argument: Any, data: Any, hints: Sequence[Any]) -> Any:
    """Returns the `Entries` of each array in fn(argument, data).

    Args:
        fn: The function.
        argument: The shape and the dtype of a vector.
        data: A pytree.
        hints: For each of its leaves, `Entries.values`.

    Raises:
        TooDense: If a pattern has more than `MAX_ENTRIES`.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(argument, data)
    jaxpr, _ = partial_eval.dce_jaxpr(
        closed.jaxpr, [True] * len(closed.out_avals), instantiate=True
    )
    places = np.arange(argument.size)
    inputs = [Entries(argument.shape, reads=_matrix(places, places, (argument.size,) * 2))]
    inputs += map(Entries, map(np.shape, jax.tree.leaves(data)), hints)
    with at_once(), np.errstate(all="ignore"):
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(jaxpr, closed.consts, inputs))


def _run(jaxpr: Jaxpr, constants: Sequence[Any], inputs: Sequence[Entries]) -> list[Entries]:
    found = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(_constant, constants), *inputs], strict=True)
    )

    def read(atom: Any) -> Entries:
        return _constant(atom.val) if isinstance(atom, Literal) else found[atom]

    for eqn in jaxpr.eqns:
        found.update(zip(eqn.outvars, _apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _constant(value: Any) -> Entries:
    if isinstance(value, jax.core.Tracer):
        return Entries(value.shape)
    value = np.asarray(value)
    return Entries(value.shape, np.where(value.imag == 0, value.real, np.nan).astype(float))


def _apply(eqn: JaxprEqn, operands: list[Entries]) -> list[Entries]:
    name, params = eqn.primitive.name, eqn.params
    shapes = [var.aval.shape for var in eqn.outvars]  # type: ignore[attr-defined]
    if name in _CALLS:
        body = params[_CALLS[name]]
        return _run(getattr(body, "jaxpr", body), getattr(body, "consts", ()), operands)
    if name == "iota":
        return [Entries(shapes[0], np.indices(shapes[0])[params["dimension"]].astype(float))]
    if name in ("optimization_barrier", "stop_gradient", "copy", "pvary"):
        return operands
    if all(own.values is None and own.reads is None for own in operands):
        return list(map(Entries, shapes))

    if name == "cond":
        branches = (_run(body.jaxpr, body.consts, operands[1:]) for body in params["branches"])
        return [_selected(Entries(()), *cases) for cases in zip(*branches, strict=True)]
    if name in _SPARSE_PRODUCTS and (plain := _sparse_product(eqn, operands)) is not None:
        body = jax.make_jaxpr(plain)(eqn.invars[0].aval, eqn.invars[-1].aval)
        return _run(body.jaxpr, body.consts, [operands[0], operands[-1]])
    if name.endswith(("_todense", "_transpose")) and name.startswith(("bcoo", "bcsr")):
        plain = functools.partial(eqn.primitive.impl, **params)
        body = jax.make_jaxpr(plain)(*(var.aval for var in eqn.invars))
        if all(own.primitive is not eqn.primitive for own in body.eqns):
            return _run(body.jaxpr, body.consts, operands)
    if name == "select_n":
        return [_selected(*operands)]
    if name in _ENTRYWISE:
        return [_entrywise(eqn, operands)]
    if name in _MOVES or (
        name in _INDEXED and all(own.is_known for own in operands[_INDEXED[name]])
    ):
        return _moved(eqn, operands)
    if name == "scatter-add" and operands[1].is_known:
        return [_scattered(eqn, *operands)]
    if name == "reduce_sum":
        (summed,), kept = operands, Entries(shapes[0])
        places = np.broadcast_to(np.expand_dims(kept.labels(), params["axes"]), summed.shape)
        return [_sums(shapes[0], [(places, summed.labels(), summed)])]
    if name == "dot_general" and all(own.size <= MAX_ENTRIES for own in operands):
        return [_product(operands[0], operands[1], params["dimension_numbers"], shapes[0])]
    return [_reading_all(shape, operands) for shape in shapes]


def _sparse_product(eqn: JaxprEqn, operands: list[Entries]) -> Callable[..., Any] | None:
    """Restates the product with a plain sparse matrix as a gather and a scatter of its values."""
    (data, *indices, _), shape = operands, eqn.params["lhs_spinfo"].shape
    (own_axes, axes), (batch, _) = eqn.params["dimension_numbers"]
    is_plain = len(shape) == 2 and len(data.shape) == len(axes) == 1 and not batch
    if not (is_plain and all(own.is_known for own in indices)):
        return None
    places, *starts = (own.filled.astype(int) for own in indices)
    if starts:
        places = np.c_[np.searchsorted(starts[0], np.arange(len(places)), "right") - 1, places]
    # Places beyond the shape are padding.
    kept = np.flatnonzero(np.all(places < shape, axis=1))
    read, written = places[kept, own_axes[0]], places[kept, 1 - own_axes[0]]

    def plain(values: Any, other: Any) -> Any:
        factors = jnp.moveaxis(other, axes[0], 0)[read]
        products = lax.broadcast_in_dim(values[kept], factors.shape, [0]) * factors
        blank = jnp.zeros((shape[1 - own_axes[0]], *products.shape[1:]), products.dtype)
        return blank.at[written].add(products)

    return plain


_SPARSE_PRODUCTS = "bcoo_dot_general", "bcsr_dot_general"
# The operations that run a program once, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr", "remat2": "jaxpr", SEALED: "jaxpr",
}  # fmt: skip

_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide,
    "neg": np.negative, "abs": np.abs, "sign": np.sign, "max": np.maximum, "min": np.minimum,
    "rem": np.fmod, "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal,
    "gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite, "real": np.real,
    "imag": np.imag, "conj": np.conj, "convert_element_type": np.positive,
    "complex": lambda real, imaginary: np.where(imaginary == 0, real, np.nan),
    "and": lambda left, right: np.bitwise_and(np.int64(left), np.int64(right)),
    "or": lambda left, right: np.bitwise_or(np.int64(left), np.int64(right)),
}  # fmt: skip

# The operations that only move entries, in NumPy's terms. JAX would compile each before running it.
_MOVES: dict[str, Callable[..., Any]] = {
    "reshape": lambda a, new_sizes, dimensions, **_: np.reshape(
        a.transpose(dimensions or range(a.ndim)), new_sizes
    ),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "slice": lambda a, start_indices, limit_indices, strides: a[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))
    ],
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, [k for k in range(len(shape)) if k not in broadcast_dimensions]), shape
    ),
}  # fmt: skip

# The other operations that move entries, and which of their operands are indices.
_INDEXED = {
    "pad": slice(0), "tile": slice(0), "gather": slice(1, 2), "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None),
}  # fmt: skip


def _entrywise(eqn: JaxprEqn, operands: list[Entries]) -> Entries:
    name, kind = eqn.primitive.name, eqn.outvars[0].aval
    shape, dtype = kind.shape, kind.dtype  # type: ignore[attr-defined]
    given = np.broadcast_arrays(*(own.filled for own in operands))
    values = np.asarray(_ENTRYWISE[name](*given), float)
    unknown = np.isnan(values) | np.any(np.isnan(given), axis=0)
    values = np.where(unknown, np.nan, values.astype(dtype).real.astype(float))
    for factor in given if name in ("mul", "and") else given[:1] if name == "div" else ():
        values = np.where(factor == 0, 0, values)
    return _where_unknown(shape, values, [(own, np.True_) for own in operands])


def _selected(which: Entries, *cases: Entries) -> Entries:
    shape, choice, values = cases[0].shape, which.filled, cases[0].filled
    for index, case in enumerate(cases[1:], 1):
        agreed = np.where(np.isnan(choice) & (values != case.filled), np.nan, values)
        values = np.where(choice == index, case.filled, agreed)
    possible = [(case, np.isnan(choice) | (choice == index)) for index, case in enumerate(cases)]
    return _where_unknown(shape, values, possible)


def _where_unknown(
    shape: tuple[int, ...], values: np.ndarray, sources: list[tuple[Entries, Any]]
) -> Entries:
    """Each entry whose value is unknown reads what the same entry of each flagged source reads."""
    parts = []
    for source, flags in sources:
        if source.reads is not None:
            places = np.flatnonzero(np.isnan(values) & flags)
            parts.append((places, np.broadcast_to(source.labels(), shape).ravel()[places], source))
    return Entries(shape, _if_any(values), _reads(math.prod(shape), parts))


def _moved(eqn: JaxprEqn, operands: list[Entries]) -> list[Entries]:
    """Runs the operation on labels of the entries. An entry that comes from nowhere gets zero."""
    name, params, labelled, first = eqn.primitive.name, dict(eqn.params), [], 1
    indices = range(len(operands))[_INDEXED.get(name, slice(0))]
    for place, own in enumerate(operands):
        labelled.append(own.filled.astype(np.int32) if place in indices else own.labels(first))
        first += own.size
    if "fill_value" in params:
        params["fill_value"] = 0
    results = _MOVES.get(name, eqn.primitive.bind)(*labelled, **params)
    values = np.concatenate([[np.nan], *(own.filled.ravel() for own in operands)])
    firsts = np.cumsum([1, *(own.size for own in operands)])

    def looked_up(labels: np.ndarray) -> Entries:
        parts, flat = [], labels.ravel()
        for own, start in zip(operands, firsts, strict=False):
            places = np.flatnonzero((flat >= start) & (flat < start + own.size))
            parts.append((places, flat[places] - start, own))
        return Entries(labels.shape, _if_any(values[labels]), _reads(labels.size, parts))

    return [
        looked_up(np.asarray(own))
        for own in (results if eqn.primitive.multiple_results else [results])
    ]


def _scattered(eqn: JaxprEqn, base: Entries, indices: Entries, updates: Entries) -> Entries:
    """The transpose, a gather, tells where each update goes."""
    if base.size > MAX_ENTRIES:
        raise TooDense

    def scatter(values: Any) -> Any:
        blank, places = np.zeros(base.shape, np.float32), indices.filled.astype(np.int32)
        return lax.scatter_add(
            blank, places, values, eqn.params["dimension_numbers"], mode=eqn.params["mode"]
        )

    gather = jax.linear_transpose(scatter, jax.ShapeDtypeStruct(updates.shape, np.float32))
    places = np.asarray(gather(base.labels(1).astype(np.float32))[0]).astype(int) - 1
    landed = places[places >= 0], updates.labels()[places >= 0], updates
    return _sums(base.shape, [(base.labels(), base.labels(), base), landed])


def _product(left: Entries, right: Entries, axes: Any, shape: tuple[int, ...]) -> Entries:
    def arranged(side: Any, array: Any) -> Any:
        """Gives an array the three axes (batch, free, summed)."""
        own, summed, batch = side
        free = [k for k in range(len(own.shape)) if k not in (*summed, *batch)]
        sizes = [math.prod(own.shape[k] for k in group) for group in (batch, free, summed)]
        return array.transpose([*batch, *free, *summed]).reshape(sizes)

    sides: list[Any] = list(zip((left, right), *axes, strict=True))
    nonzero = [arranged(side, side[0].filled != 0) for side in sides]
    reached = nonzero[0].astype(np.float32) @ nonzero[1].astype(np.float32).mT > 0
    places, parts = np.arange(reached.size).reshape(reached.shape), []
    for side, other, outputs in zip(sides, nonzero[::-1], (places.mT, places), strict=True):
        if side[0].reads is not None and other.all():
            # Every row of a full matrix reads the same entries, so they are gathered only once.
            labels = arranged(side, side[0].labels())
            lines = Entries(labels.shape[:2]).labels()
            gathered = _sums(
                lines.shape, [(np.broadcast_to(lines[..., None], labels.shape), labels, side[0])]
            )
            parts.append((outputs, np.broadcast_to(lines[:, None], outputs.shape), gathered))
        elif side[0].reads is not None:
            labels, (batch, free, summed) = arranged(side, side[0].labels()), np.nonzero(other)
            if len(batch) * labels.shape[1] > MAX_ENTRIES:
                raise TooDense
            parts.append((outputs[batch, free], labels[batch, :, summed], side[0]))
    return Entries(
        shape, _if_any(np.where(reached, np.nan, 0).reshape(shape)), _reads(reached.size, parts)
    )


# Places in a result, the places in a source that are added to them, and that source.
_Part = tuple[np.ndarray, np.ndarray, Entries]


def _sums(shape: tuple[int, ...], parts: list[_Part]) -> Entries:
    values = np.zeros(math.prod(shape))
    for places, origins, source in parts:
        values[places[source.filled.ravel()[origins] != 0]] = np.nan
    return Entries(shape, _if_any(values.reshape(shape)), _reads(values.size, parts))


def _reading_all(shape: tuple[int, ...], operands: list[Entries]) -> Entries:
    reading = [own for own in operands if own.reads is not None]
    single = _reads(1, [(np.zeros(own.size, int), own.labels(), own) for own in reading])
    places = np.arange(math.prod(shape) if reading else 0)
    return Entries(
        shape, None, _reads(len(places), [(places, 0 * places, Entries((), None, single))])
    )


def _reads(size: int, parts: list[_Part]) -> Any:
    total = None
    for places, origins, source in parts:
        if source.reads is not None:
            counts = np.bincount(places.ravel(), np.diff(source.reads.indptr)[origins.ravel()])
            if np.minimum(counts, source.reads.shape[1]).sum() > MAX_ENTRIES:
                raise TooDense
            own = _matrix(places, origins, (size, source.size)) @ source.reads
            total = own if total is None else total + own
    return total


def _matrix(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> Any:
    # SciPy comes with JAX, but takes a while to import.
    import scipy.sparse

    return scipy.sparse.csr_array(
        (np.ones(rows.size, bool), (rows.ravel(), columns.ravel())), shape
    )


def _if_any(values: np.ndarray) -> np.ndarray | None:
    return None if values.size and np.isnan(values).all() else np.asarray(values)
