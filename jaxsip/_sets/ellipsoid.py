"""The ellipsoid."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._cones.second_order import SecondOrder
from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm, root
from jaxsip._linalg.graded import graded_spectrum, units
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.conic import ConicForm, Slacks
from jaxsip._sets.parts import Bending, Flaws, Part, Projected, Tangents, not_finite
from jaxsip._sets.reading import BATCH_HINT, as_array, as_tree, check_matrix, data_precision
from jaxsip._sets.space import Space
from jaxsip._sets.spectral import Spectrum
from jaxsip._tracing.loops import in_blocks
from jaxsip._tracing.products import exact_products

# Newton's method on the secular equation rises monotonically and needs about six steps.
_MAX_SECULAR_STEPS = 100
# It converges quadratically, so after a step of eps to this power only rounding is left.
_LAST_STEP_POWER = 0.6
# An eigenvalue this many roundings below zero, at its own scale, makes Q indefinite.
_INDEFINITE_ROUNDINGS = 1000


class Ellipsoid(ConvexSet):
    """(x - center)' Q (x - center) <= 1.

    Q is (x.size, x.size), positive semidefinite and possibly singular. Only its symmetric part
    matters. An indefinite Q gives the status `INVALID_INPUT`.
    """

    _dynamic = ("center", "Q")

    def __init__(self, center: Any, Q: Any) -> None:
        self.center = as_tree(center, "Ellipsoid: center")
        check_matrix(Q, "Ellipsoid: Q")
        self.Q = as_array(Q, "Ellipsoid: Q")

    def _parts(self, space: Space) -> list[Part]:
        if self.Q.shape != (space.size, space.size):
            raise ValueError(
                f"Ellipsoid: Q has shape {self.Q.shape}; expected {(space.size, space.size)}, "
                f"since x has shape {space}. {BATCH_HINT}"
            )
        center = space.spread(self.center, "Ellipsoid: center")
        form = space.cast(self.Q)
        form = (form + form.T) / 2
        known = lax.stop_gradient(form)
        values, vectors = graded_spectrum(known)
        # Rounding each entry of Q moves an eigenvalue by a share of the entries that it rests on.
        support = (units(known) @ jnp.abs(vectors)) ** 2
        rounding = max(_INDEFINITE_ROUNDINGS * epsilon(form), 2 * data_precision(self.Q))
        indefinite = jnp.any(values < -rounding * support)
        values = jnp.where(_are_null(known, vectors), 0, jnp.maximum(values, 0))
        shape = _Shape(center, form, Spectrum(values, vectors))
        part = Projected(
            Partial(_project, shape),
            space.size,
            tangents=Partial(_tangents, shape),
            bending=Partial(_bending, shape),
            conic=ConicForm(SecondOrder(), Partial(_slacks, shape), Partial(_multipliers, shape)),
        )
        return [part, Flaws(invalid=indefinite | not_finite(center, form))]


def _are_null(form: Array, vectors: Array) -> Array:
    """Says along which eigenvectors Q is only rounding, which would close a cylinder far out.

    Rayleigh quotients tell, since their error is far smaller than that of the eigenvalues.
    """
    quotients = jnp.sum(vectors * (form @ vectors), axis=0)
    return quotients <= len(form) ** 0.5 * epsilon(form) * (jnp.diagonal(form) @ vectors**2)


class _Shape(NamedTuple):
    center: Array
    form: Array
    axes: Spectrum


def _tangents(shape: _Shape, x: Array) -> Tangents:
    """Linearises the gauge sqrt((x - center)' Q (x - center)), which is flat along rays."""
    offset = x - shape.center
    gradient = offset @ shape.form
    gauge = root(dot(offset, gradient))
    inverse_length = divide(1, norm(gradient))
    excess = jnp.where(inverse_length == 0, -1, (gauge - 1) * gauge * inverse_length)
    curvature = jnp.mean(shape.axes.values) * inverse_length
    return Tangents((gradient * inverse_length)[None], excess[None], curvature[None])


def _bending(shape: _Shape, x: Array) -> Bending:
    values, vectors = shape.axes
    coordinates = (x - shape.center) @ vectors
    multiplier = _secular_root(values, coordinates)
    gradient = vectors @ (values / (1 + multiplier * values) * coordinates)
    return Bending(divide(gradient, norm(gradient)), multiplier * shape.form)


def _slacks(shape: _Shape, x: Array, _: Array) -> Slacks:
    values, vectors = shape.axes
    return Slacks(jnp.append(1, jnp.sqrt(values) * ((x - shape.center) @ vectors))[None])


def _multipliers(shape: _Shape, dual: Array) -> Slacks:
    values, vectors = shape.axes
    tail = divide(-dual @ vectors, jnp.sqrt(values))
    return Slacks(jnp.append(norm(tail), tail)[None])


def _project(shape: _Shape, x: Array) -> Array:
    """Returns center + p, where (I + t Q) p = x - center and t >= 0 makes p' Q p <= 1.

    The eigenvectors of Q have no derivative at repeated eigenvalues. So they only find t and
    solve linear systems, and the derivatives come from the two equations above.
    """
    values, vectors = shape.axes
    offset = x - shape.center

    def shrink(multiplier: Array) -> Array:
        def solve(_: Any, right: Array) -> Array:
            return vectors @ (right @ vectors / (1 + lax.stop_gradient(multiplier) * values))

        return lax.custom_linear_solve(
            lambda p: p + multiplier * (p @ shape.form), offset, solve, symmetric=True
        )

    def boundary(multiplier: Array) -> Array:
        with exact_products():
            point = shrink(multiplier)
            # Inside, the equation is t = 0.
            return jnp.where(found > 0, dot(point, point @ shape.form) - 1, multiplier)

    found = _secular_root(values, lax.stop_gradient(offset) @ vectors)
    multiplier = lax.custom_root(boundary, found, lambda _, t: t, _solve_scalar)
    return jnp.where(found == 0, x, shape.center + shrink(multiplier))


def _solve_scalar(linear: Any, right: Array) -> Array:
    return right / linear(jnp.ones_like(right))


class _Search(NamedTuple):
    multiplier: Array
    moving: Array
    steps: Array


def _secular_root(values: Array, coordinates: Array) -> Array:
    """Solves 1 / gauge(t) = 1, a concave and nearly linear equation, by Newton's method."""
    scaled = jnp.sqrt(values) * coordinates

    def advance(state: _Search) -> _Search:
        multiplier, moving, count = state
        factor = 1 / (1 + multiplier * values)
        # Squares of mixed units would overflow.
        peak = jnp.max(jnp.abs(scaled * factor))
        squares = divide(scaled * factor, peak) ** 2
        gauge, shares = peak * root(jnp.sum(squares)), divide(squares, jnp.sum(squares))
        step = jnp.where(moving, jnp.maximum(divide(gauge - 1, dot(shares, values * factor)), 0), 0)
        moving = step > epsilon(values) ** _LAST_STEP_POWER * (multiplier + step)
        return _Search(multiplier + step, moving & (count < _MAX_SECULAR_STEPS), count + 1)

    # From inside, the first step is zero and ends the search.
    start = _Search(jnp.zeros((), values.dtype), jnp.array(True), jnp.int32(0))
    return in_blocks(lambda state: state.moving, advance, start).multiplier
