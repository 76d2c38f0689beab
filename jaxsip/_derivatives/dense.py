"""Solves the system directly, where all its terms are scalar constraints or smooth sets.

Such a term holds x by some rows R, and otherwise only bends the way that x may go. So N c splits
into multipliers m of those rows and a product with a matrix W, which joins the Hessian:

    (H + W) a + R' m = s,    R a = the rows' share of t.

Bounds that bind are taken out. The other rows are orthogonalised, which drops the redundant ones
and never squares their angles, and the Hessian has a Cholesky factor.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._derivatives.refinement import Improve, Round
from jaxsip._derivatives.slopes import Slopes
from jaxsip._derivatives.system import Estimate, Sides, System
from jaxsip._linalg.arithmetic import divide, dot, norm
from jaxsip._linalg.cholesky import factor_and_inverse
from jaxsip._linalg.hull import Hull, by_gram_schmidt
from jaxsip._linalg.sparse import dense
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.level_term import LevelTerm
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.set_term import SetTerm
from jaxsip._problem.terms import Term, for_each

# Each instance holds its own rows, which may have this many entries in all.
_MAX_ROW_ENTRIES = 20_000
# A Hessian is factorised up to this many variables. Beyond that, iterations are cheaper.
_MAX_SIZE = 200
# The Hessians of all the outputs of a user's functions may have this many entries.
_MAX_CURVATURE_ENTRIES = 100_000


def suits(terms: ByKind[Term], size: int) -> bool:
    """Says whether all the terms are of the kinds that this takes, and are small enough."""
    rows = sum(term.pieces if _is_smooth_set(term) else term.size for term in terms)
    rows -= 0 if terms.box is None else size
    outputs = sum(term.size for term in terms if not term.linear)
    bends = outputs > 0 or any(_is_smooth_set(own) and not own.geometry.spherical for own in terms)
    small = 0 < rows * size <= _MAX_ROW_ENTRIES and outputs * size**2 <= _MAX_CURVATURE_ENTRIES
    known = all(_is_smooth_set(term) or _is_held_by_rows(term) for term in terms)
    return known and small and not (bends and size > _MAX_SIZE)


def _is_smooth_set(term: Term) -> bool:
    return isinstance(term, SetTerm) and term.bending is not None and not term.soft


def _is_held_by_rows(term: Term) -> bool:
    """Says whether N is a projector, as it is for a clip and for the faces of a 1-norm ball."""
    if isinstance(term, SetTerm):
        return term.entrywise or (term.l1_bounds is not None and not term.soft)
    return isinstance(term, RowTerm | BoundTerm | LevelTerm)


# Takes two right sides, and returns the two parts of a solution.
Solve = Callable[[Array, Array], tuple[Array, Array]]


def improver(system: System) -> Improve:
    solve = solver(system)

    def improve(last: Round, sides: Sides) -> tuple[Estimate, bool]:
        x, multipliers, fixed = last.estimate
        short = sides.primal - system.forward(x)
        change, more = solve(
            sides.dual - system.hessian(x) - system.adjoint(multipliers),
            short - system.parts(short - system.steps * multipliers)[1],
        )
        return Estimate(x + change, multipliers + more, fixed), True

    return improve


class _Model(NamedTuple):
    """One term.

    Attributes:
        rows: R. Those of constraints that do not bind are zero.
        gather: Takes a vector of the term's values to one number for each row.
        spread: The transpose of that.
        bending: W for each piece, as its diagonal or in full, or None if it is zero.
    """

    rows: Array
    gather: Callable[[Array], Array]
    spread: Callable[[Array], Array]
    bending: Array | None = None

    @classmethod
    def of(cls, x: Array, term: Term, dual: Array, step: Array, slopes: Slopes) -> "_Model":
        def held(values: Array) -> Array:
            return slopes.parts(values)[0]

        if isinstance(term, BoundTerm):
            return cls(x[None][:0], lambda values: values[:0], lambda _: jnp.zeros_like(x))
        if isinstance(term, RowTerm):
            return cls(held(jnp.ones_like(dual))[:, None] * dense(term.matrix), held, held)
        if not (isinstance(term, SetTerm) and _is_smooth_set(term)):
            columns = jax.vmap(slopes.forward)(jnp.eye(x.size, dtype=x.dtype))
            return cls(jax.vmap(held, out_axes=1)(columns), held, held)
        points = term.by_piece(term.apply(x) + step * dual)
        normals, matrices = for_each(term.pieces, lambda fn, own: fn(own), term.bending, points)
        # On the boundary itself, only N can say whether the set was taken to bind.
        binds = dot(normals, term.by_piece(held(normals.ravel()))) > 0.5
        normals = jnp.where(binds[:, None], normals, 0)
        return cls(
            rows=normals,
            gather=lambda values: dot(normals, term.by_piece(values)),
            spread=lambda multipliers: (multipliers[:, None] * normals).ravel(),
            bending=matrices / jnp.expand_dims(term.by_piece(step), range(2, matrices.ndim)),
        )

    def bent(self, values: Array) -> Array:
        """Multiplies a vector of the term's values by W."""
        if self.bending is None:
            return jnp.zeros_like(values)
        return jax.vmap(_times)(self.bending, values.reshape(len(self.bending), -1)).ravel()

    def at_rest(self, side: Array, step: Array) -> Array:
        """Returns the part of N c that N t makes beside the rows, if a is zero."""
        if self.bending is None:
            return jnp.zeros_like(side)
        return (self.spread(self.gather(side)) - side) / step - self.bent(side)


def solver(system: System) -> Solve:
    """Returns the function that takes s and N t to a and N c."""
    x, terms, steps = system.x, system.terms, system.split(system.steps)
    each = zip(terms, system.duals, steps, system.slopes, strict=True)
    models = [_Model.of(x, *own) for own in each]
    rows = jnp.concatenate(system.masked(model.rows for model in models))
    hessian, binding = _hessian(system, models), system.binding_bounds()
    if binding is None:
        on_free = _constrained(hessian, rows, system.context.data_precision)
    else:
        free_rows = jnp.where(binding[None], 0, rows)
        on_free = _constrained(_without(hessian, binding), free_rows, system.context.data_precision)

    def solve(dual_side: Array, primal_side: Array) -> tuple[Array, Array]:
        sides = system.split(primal_side)
        targets = list(map(lambda model, side: model.gather(side), models, sides))
        resting = list(map(_Model.at_rest, models, sides, steps))
        dual_side -= system.adjoint(system.join(resting))
        if binding is None or sides.box is None:
            moved, multipliers = on_free(dual_side, system.join(targets))
        else:
            moved = jnp.where(binding, sides.box, 0)
            change, multipliers = on_free(
                jnp.where(binding, 0, dual_side - _times(hessian, moved)),
                system.join(targets) - rows @ moved,
            )
            moved += change
        of_terms = jnp.split(multipliers, np.cumsum([len(own) for own in targets])[:-1])
        values = system.split(system.forward(moved))
        duals = terms.like(
            rest + model.spread(own) + model.bent(value)
            for model, rest, own, value in zip(models, resting, of_terms, values, strict=True)
        )
        if binding is not None:
            left = dual_side - _times(hessian, moved) - multipliers @ rows
            duals = dataclasses.replace(duals, box=jnp.where(binding, left, 0))
        return moved, system.join(duals)

    return solve


def _hessian(system: System, models: list[_Model]) -> Array:
    """Returns H + W, or only its diagonal if there is nothing else."""
    x, identity = system.x, jnp.eye(system.x.size, dtype=system.x.dtype)
    is_identity = all(term.linear for term in system.terms)
    parts = [jnp.ones_like(x) if is_identity else jax.vmap(system.hessian)(identity)]
    parts += [jnp.sum(model.bending, axis=0) for model in models if model.bending is not None]
    if any(own.ndim > 1 for own in parts):
        parts = [own if own.ndim > 1 else identity * own[None] for own in parts]
    return sum(parts[1:], parts[0])


def _times(matrix: Array, vector: Array) -> Array:
    """Here and below, a matrix with one axis is a diagonal."""
    return matrix @ vector if matrix.ndim > 1 else matrix * vector


def _without(matrix: Array, entries: Array) -> Array:
    """Parts some entries from all the others."""
    if matrix.ndim == 1:
        return matrix
    return jnp.where(
        entries[:, None] | entries[None], jnp.eye(len(matrix), dtype=matrix.dtype), matrix
    )


def _constrained(hessian: Array, rows: Array, data_precision: float) -> Solve:
    """Returns the function that takes s and t to the a and m with H a + R' m = s and R a = t.

    Redundant rows are dropped first, since whitening would magnify what rounding leaves of them.
    """
    root = factor_and_inverse(hessian)[1] if hessian.ndim > 1 else lax.rsqrt(hessian)

    def orthogonalise(rows: Array, _: None) -> tuple[Array, tuple[Hull, Array]]:
        found = by_gram_schmidt(rows, data_precision)
        whitened = jax.vmap(_times, (None, 0))(root, found.basis)
        whitened = jnp.pad(whitened, [(0, len(rows) - len(whitened)), (0, 0)])
        gains = divide(1, norm(whitened))
        return gains[:, None] * whitened, (found, gains)

    # The rows and then their whitened basis are orthogonalised by a loop, which is compiled once.
    (bases, transforms), (gains, _) = lax.scan(orthogonalise, rows, length=2)[1]
    frame, to_plain = Hull(bases[1], transforms[1, :, : bases.shape[1]]), transforms[0]
    gains = gains[: len(to_plain)]

    def solve(dual_side: Array, targets: Array) -> tuple[Array, Array]:
        given, onto = _times(root, dual_side), frame.solve(gains * (to_plain @ targets))
        multipliers = (gains * frame.multipliers(given - onto)) @ to_plain
        return _times(root.T, frame.along(given) + onto), multipliers

    return solve
