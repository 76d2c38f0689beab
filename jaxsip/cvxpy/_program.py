"""States a conic form as a cost and sets, solves that, and returns CVXPY's x and z."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.experimental.sparse import BCOO

import jaxsip
from jaxsip._linalg.arithmetic import added, divide, largest, take
from jaxsip._solve import minimize_or_refute
from jaxsip.cvxpy import _affine as affine
from jaxsip.cvxpy._affine import Affine, AffineMatrix
from jaxsip.cvxpy._conic_form import Cones, ConicForm
from jaxsip.cvxpy._presolve import Side, find_bounds, find_fit

_CONES = {
    "second_order": jaxsip.SecondOrderCone,
    "semidefinite": jaxsip.PSDCone,
    "exponential": jaxsip.ExponentialCone,
}


class _Piece(NamedTuple):
    """A cost or a set, which is make(*data) once the data are evaluated.

    Attributes:
        make: See above.
        data: Affine vectors and matrices.
        to_rows: For a set, the matrix that takes its flat multipliers to z.
    """

    make: Callable[..., Any]
    data: tuple[Affine | AffineMatrix, ...]
    to_rows: Affine | None = None


class Result(NamedTuple):
    """A solve, in the variables and rows of the conic form.

    Attributes:
        solution: That of the cost and the sets.
        x: The answer.
        cost: The objective there.
        z: The duals.
        farkas: For `INFEASIBLE`, duals with A' z = 0 and b . z < 0, the largest of which is one.
        conflict: The rows that take part in that.
        direction: For `UNBOUNDED`, the ray.
    """

    solution: jaxsip.Solution
    x: Array
    cost: Array
    z: Array
    farkas: Array
    conflict: Array
    direction: Array


class Program:
    """What is found once for a conic form. Solving it runs no more of CVXPY."""

    def __init__(self, form: ConicForm) -> None:
        self._form, self._fit = form, find_fit(form)
        self._kept = np.setdiff1d(np.arange(form.A.shape[1]), self._fit.variables)
        self._A = form.A.with_columns(self._kept)
        self._costs, self._sets = self._cost_pieces(), self._set_pieces()
        pieces = self._costs + self._sets
        self._data = [form.d, *(own for piece in pieces for own in piece.data)]
        self._constants = list(map(_if_constant, self._data))
        self._evaluate, self._recover = jax.jit(self._varying), jax.jit(self._recovered)

    @property
    def size(self) -> int:
        """The number of variables that are solved for."""
        return len(self._kept)

    def solve(self, parameters: Sequence[Array], x0: Array, **options: Any) -> Result:
        """Takes the flat parameters, and the options of `minimize`."""
        varying = self._evaluate(parameters)
        each = map(_with_values, self._data, self._constants, varying)
        offset, *data = each
        rest = iter(data)
        costs, sets = (
            [piece.make(*(next(rest) for _ in piece.data)) for piece in pieces]
            for pieces in (self._costs, self._sets)
        )
        solution = minimize_or_refute(costs, x0, sets, **options)
        return self._recover(solution, offset, varying)

    def _varying(self, parameters: Sequence[Array]) -> list[Array | None]:
        return [
            affine.evaluate(_values(own), parameters) if known is None else None
            for own, known in zip(self._data, self._constants, strict=True)
        ]

    def _cost_pieces(self) -> list[_Piece]:
        form, fit, kept = self._form, self._fit, self._kept
        factors = fit.roots / fit.coefficients
        # The residual of this fit is minus the roots times the variables that it replaces.
        rows = self._A.with_rows(fit.rows, factors), affine.scaled(-factors, form.b[fit.rows])
        pieces = [_Piece(jaxsip.LeastSquares, rows)] if len(fit.rows) else []
        P, q = form.P.with_rows(kept).with_columns(kept), form.q[kept]
        if not len(P.rows):
            return [*pieces, _Piece(jaxsip.Linear, (q,))]
        is_diagonal = np.array_equal(P.rows, P.columns)
        Q = P._replace(columns=0 * P.columns).column(0) if is_diagonal else P
        return [*pieces, _Piece(jaxsip.Quadratic, (Q, q))]

    def _set_pieces(self) -> list[_Piece]:
        """The sets that list their rows come first, and then the bounds."""
        form = self._form
        lower, upper = find_bounds(form, form.lower, 1), find_bounds(form, form.upper, -1)
        equalities = np.setdiff1d(form.zero, self._fit.rows)
        others = np.setdiff1d(form.nonnegative, np.append(lower.rows, upper.rows))
        pieces = [
            self._rows(make, rows)
            for make, rows in [(jaxsip.Affine, equalities), (jaxsip.Halfspaces, others)]
            if len(rows)
        ]
        self._listed = len(pieces)
        pieces += [
            self._bounds(make, side)
            for make, side in [(_at_least, lower), (_at_most, upper)]
            if not side.is_absent
        ]
        return pieces + list(map(self._cones, form.cones))

    def _rows(self, make: Any, rows: np.ndarray) -> _Piece:
        to_rows = affine.selection(rows, np.arange(len(rows)), (self._A.shape[0], len(rows)))
        return _Piece(make, (self._A.with_rows(rows, -1.0), self._form.b[rows]), to_rows)

    def _bounds(self, make: Any, side: Side) -> _Piece:
        places = np.searchsorted(self._kept, side.variables)
        to_rows = affine.selection(side.rows, places, self._A.shape, -1 / side.coefficients)
        return _Piece(make, (side.limits[self._kept],), to_rows)

    def _cones(self, cones: Cones) -> _Piece:
        rows, factors = cones.rows, np.ones_like(cones.rows, float)
        if cones.kind == "semidefinite":
            smaller, larger = np.sort(np.indices([int(np.sqrt(2 * rows.shape[1]))] * 2), axis=0)
            rows = rows[:, larger * (larger + 1) // 2 + smaller]
            factors = np.broadcast_to(np.where(larger == smaller, 1, np.sqrt(0.5)), rows.shape)
        if cones.exponents is None:
            each = jaxsip.Each(_CONES[cones.kind]())
        else:
            each = jaxsip.Each(jaxsip.PowerCone(cones.exponents), stacked=True)
        product = jaxsip.At(operator.methodcaller("reshape", rows.shape), each)
        rows, factors, shape = rows.ravel(), factors.ravel(), (self._A.shape[0], rows.size)
        return _Piece(
            make=functools.partial(_behind_map, product),
            data=(self._A.with_rows(rows, factors), affine.scaled(factors, self._form.b[rows])),
            to_rows=affine.selection(rows, np.arange(len(rows)), shape, -factors),
        )

    def _recovered(self, solution: jaxsip.Solution, offset: Any, varying: list[Any]) -> Result:
        fit, dtype, (count, size) = self._fit, solution.x.dtype, self._form.A.shape
        values = [
            own if known is None else affine.constant_term(_values(given)).astype(dtype)
            for given, known, own in zip(self._data, self._constants, varying, strict=True)
        ]
        squared = solution.x[:0]
        if len(fit.rows):
            rows: Any = self._data[1]
            products = values[1] * take(solution.x, rows.columns.astype(np.int32))
            squared = added(jnp.asarray(-values[2]), rows.rows.astype(np.int32), products)
            squared = jnp.where(jnp.isfinite(squared), squared, 0) / -fit.roots.astype(dtype)
        order = np.argsort(np.append(self._kept, fit.variables)).astype(np.int32)
        of_fit = affine.selection(
            fit.rows,
            np.arange(len(squared)),
            (count, len(squared)),
            fit.roots**2 / fit.coefficients,
        )

        assert solution.multipliers is not None and solution.cost is not None
        z, converged = self._on_rows(solution.multipliers, dtype), solution.converged
        farkas, conflict = self._farkas(solution, lax.stop_gradient(z))
        offset = jnp.asarray(offset[0], dtype)
        return Result(
            solution=dataclasses.replace(solution, multipliers=None),
            x=take(jnp.append(solution.x, _if_converged(converged, squared)), order),
            cost=solution.cost + _if_converged(converged, offset),
            z=jnp.where(converged, z + affine.times(of_fit, squared), 0),
            farkas=farkas,
            conflict=conflict,
            # The objective has no curvature along a ray, so the fit's variables do not change.
            direction=take(jnp.pad(solution.certificate.direction, (0, size - self.size)), order),
        )

    def _on_rows(self, multipliers: Sequence[Any], dtype: Any) -> Array:
        each = zip(self._sets, multipliers, strict=True)
        parts = (affine.times(piece.to_rows, own.ravel()) for piece, own in each)
        return sum(parts, jnp.zeros(self._A.shape[0], dtype))

    def _farkas(self, solution: jaxsip.Solution, z: Array) -> tuple[Array, Array]:
        """A certificate lists multipliers for rows and bounds, but has only a normal for a cone.

        So where a cone takes part, the duals at which the method ended are used.
        """
        proof, polyhedral = solution.certificate, len(self._sets) - len(self._form.cones)
        widths = [piece.to_rows.shape[1] for piece in self._sets]  # type: ignore[union-attr]
        listed = jnp.split(proof.multipliers, np.cumsum(widths[: self._listed]))[:-1]
        blank = [jnp.zeros(width, z.dtype) for width in widths[polyhedral:]]
        farkas = self._on_rows(
            [*listed, *proof.normals[self._listed : polyhedral], *blank], z.dtype
        )
        farkas = jnp.where(jnp.any(proof.conflict[polyhedral:]), z, farkas)
        farkas = divide(farkas, largest([jnp.abs(farkas)], z))
        return farkas, jnp.abs(farkas) > jnp.finfo(z.dtype).eps ** 0.75


def _at_least(lower: Any) -> jaxsip.ConvexSet:
    return jaxsip.Box(lower, np.inf)


def _at_most(upper: Any) -> jaxsip.ConvexSet:
    return jaxsip.Box(-np.inf, upper)


def _behind_map(inner: jaxsip.ConvexSet, matrix: Any, offset: Any) -> jaxsip.ConvexSet:
    return jaxsip.Preimage(matrix, inner, offset)


def _if_converged(converged: Array, value: Array) -> Array:
    """A failed instance has a derivative of zero."""
    return jnp.where(converged, value, lax.stop_gradient(value))


def _values(data: Affine | AffineMatrix) -> Affine:
    return data.values if isinstance(data, AffineMatrix) else data


def _if_constant(data: Affine | AffineMatrix) -> Any:
    """Returns data that no parameter touches as NumPy's or SciPy's, which a batch shares."""
    if not np.all(affine.is_constant(_values(data))):
        return None
    values = affine.constant_term(_values(data))
    if isinstance(data, AffineMatrix):
        return scipy.sparse.coo_array((values, (data.rows, data.columns)), data.shape)
    return values


def _with_values(data: Affine | AffineMatrix, known: Any, values: Any) -> Any:
    if known is not None or not isinstance(data, AffineMatrix):
        return values if known is None else known
    return BCOO((values, np.c_[data.rows, data.columns].astype(np.int32)), shape=data.shape)
