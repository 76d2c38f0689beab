"""Algorithm 3.1: keep the cuts, and project x0 onto them.

For a cost, each step minimises that over the cuts, with a proximal term around the last point. This
is a proximal bundle method.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._judge import certificate
from jaxsip._judge.candidate import Candidate
from jaxsip._judge.certificate import Proof
from jaxsip._linalg.arithmetic import divide, epsilon, largest, norm
from jaxsip._problem.linear_terms import RowTerm, merge_rows
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import NOISE_ROUNDINGS, Cuts, Term
from jaxsip._qp import active_set
from jaxsip._qp.active_set import Ending
from jaxsip._qp.constraints import Rows, clip
from jaxsip._qp.pool import Pool
from jaxsip._qp.whitened import Whitened, scaled
from jaxsip._solution import Status
from jaxsip._stages.stage import Offer, Offers, Progress, Report, Stage
from jaxsip._stages.status import first_of
from jaxsip._tracing.instances import select
from jaxsip._tracing.records import record, static

# The QP gets this many iterations for each of its rows, and seldom needs two.
_QP_ITERATIONS_PER_ROW = 4
# The weight of a cost's proximal term. It is light, since the cuts alone should stop the step.
_DAMPING = 1e-2


class _Store(NamedTuple):
    """One term's cuts, normal . x <= offset, as (slots, pieces, ...). Slot 0 is the aggregate."""

    normals: Array
    offsets: Array
    # The dual vector y whose A' y is the normal.
    directions: Array
    # When each was made, or last active.
    stamps: Array


class _State(NamedTuple):
    x: Array
    stores: tuple[_Store | None, ...]
    # For each term, its share of the latest QP's multipliers, or of its Farkas certificate.
    weights: tuple[Array, ...]
    solved: Array
    steps: Array
    still: Array
    # See `Objective.possible_ray`.
    ray: Array | None
    # B with B H B' = I for the regularised Hessian H, or None if that is the identity.
    basis: Array | None


@record
class Outer(Stage):
    window: int = static()
    selection: str = static()

    offers = Offers.AT_EVERY_STEP
    proves = True

    @property
    def name(self) -> str:
        return "Algorithm 3.1"

    def init(self, problem: Problem, progress: Progress) -> _State:
        x = problem.start

        def empty(term: Term) -> _Store:
            shape = (self.window + 2, term.pieces)
            widths = (x.size,), (), (term.size // term.pieces,)
            fields = (jnp.zeros(shape + width, x.dtype) for width in widths)
            return _Store(*fields, jnp.zeros(shape, jnp.int32))  # type: ignore[call-arg]

        stores = tuple(None if isinstance(term, RowTerm) else empty(term) for term in problem.terms)
        weights = tuple(
            jnp.zeros(term.size if store is None else store.offsets.shape, x.dtype)
            for term, store in zip(problem.terms, stores, strict=True)
        )
        return _State(
            x=x,
            stores=stores,
            weights=weights,
            solved=jnp.array(False),
            steps=jnp.int32(0),
            still=jnp.int32(0),
            ray=problem.objective.possible_ray(x, is_long=False),
            basis=problem.objective.regularised(x, x, _DAMPING).inverse_root(x),
        )

    def step(self, problem: Problem, state: _State, steps_left: Array) -> tuple[_State, Report]:
        stores = self._cut(problem, state)
        rows = _rows(problem, stores)
        values = rows.matrix @ problem.start
        excess = jnp.abs(values - clip(rows.lower, rows.upper, values))
        scale = jnp.maximum(problem.residual_scale(state.x), largest([excess], state.x))
        threshold = jnp.where(steps_left > 0, epsilon(scale) * scale, jnp.inf)
        limit = _QP_ITERATIONS_PER_ROW * len(values) + 1
        noise = NOISE_ROUNDINGS * max(epsilon(scale), problem.tolerances.data_precision / 2) * scale
        project = functools.partial(
            active_set.project_onto_rows, margin=threshold, tolerance=noise, steps=limit
        )
        found = (
            project(rows, problem.start)
            if state.basis is None
            else _cheapest(problem, state, rows, project)
        )

        solved = found.ending == Ending.SOLVED.value
        flat = jnp.where(solved, found.multipliers, found.farkas)
        parts = jnp.split(flat, np.cumsum([weights.size for weights in state.weights])[:-1])
        weights = tuple(p.reshape(old.shape) for p, old in zip(parts, state.weights, strict=True))
        x = jnp.where(solved, found.point, state.x)
        moved = norm(x - state.x)
        still = jnp.where(moved <= threshold, state.still + 1, 0)
        after = state._replace(
            x=x,
            stores=stores,
            weights=weights,
            solved=solved,
            steps=state.steps + 1,
            still=still,
            ray=problem.objective.possible_ray(x - state.x, is_long=moved > problem.scale),
        )
        state = select(steps_left > 0, after, state)
        status = first_of(
            (
                ~solved & certificate.proves_empty(problem, _weighted(problem, state)),
                Status.INFEASIBLE,
            ),
            (~solved | (still > problem.set_count), Status.STALLED),
        )
        return state, Report(x, status)

    def offer(self, problem: Problem, state: _State, progress: Progress) -> Offer:
        cuts = _weighted(problem, state)
        return Offer(Candidate(cuts.x, cuts.duals, cuts=cuts), eligible=state.solved, ray=state.ray)

    def proof(self, problem: Problem, state: _State, progress: Progress) -> Proof:
        return _weighted(problem, state)

    def _cut(self, problem: Problem, state: _State) -> tuple[_Store | None, ...]:
        fresh = [
            None if store is None else _accurate_cuts(problem, term, state.x)
            for term, store in zip(problem.terms, state.stores, strict=True)
        ]
        depths = [found[0].excess for found in fresh if found is not None]
        stores = []
        for term, store, weights, found in zip(
            problem.terms, state.stores, state.weights, fresh, strict=True
        ):
            if store is not None and found is not None:
                cuts, directions = found
                chosen = cuts.excess > 0
                if self.selection == "cyclic":
                    chosen &= np.array(term.owners, np.int32) == state.steps % problem.set_count
                elif self.selection == "farthest":
                    chosen &= cuts.excess == jnp.max(jnp.concatenate(depths))
                store = _aggregated(store, weights, state.steps)
                store = _inserted(
                    store,
                    cuts.normals,
                    cuts.normals @ state.x - cuts.excess,
                    directions,
                    chosen,
                    state.steps,
                )
            stores.append(store)
        return tuple(stores)


def _cheapest(problem: Problem, state: _State, rows: Rows, project: Any) -> active_set.Result:
    """Projects in the variables of the basis, and returns the result in the problem's."""
    pool = Pool.of([rows], None)
    frame = Whitened.of(pool, state.basis)
    lower, upper, _ = scaled(pool.limits.minus(pool.values(state.x)), frame.gains, frame.gains)
    found = project(
        Rows(frame.matrices[0], lower, upper), frame.of_gradient(problem.negative_gradient(state.x))
    )
    weights = {name: frame.gains * getattr(found, name) for name in ("multipliers", "farkas")}
    return found._replace(point=state.x + frame.to_step(found.point), **weights)


def _accurate_cuts(problem: Problem, term: Term, x: Array) -> tuple[Cuts, Array]:
    """Returns a term's cuts at x, and the dual vectors behind them.

    A normal computed from close by is mostly rounding, and these cuts are kept for long. So the
    projection is repeated from farther out along it, which changes nothing in exact arithmetic.
    Going far at once would move the cut along a curved boundary, by more than its depth.
    """
    if not term.linear:
        return term.cuts(x), jnp.ones((term.pieces, 1), x.dtype)
    size = jnp.maximum(problem.residual_scale(x), problem.scale)
    far = term.apply(x)
    support = term.project(far)
    for distance in (epsilon(x) ** 0.5 * size, size):
        far = support + term.scaled(divide(distance, term.lengths(far - support)), far - support)
        support = term.project(far)
    cuts = term.cuts_from(x, far - support, support)
    directions = term.by_piece(far - support) * divide(1, norm(cuts.normals), 1)[:, None]
    return cuts.unit().only(~(term.lengths(far - support) < size / 100)), directions


def _aggregated(store: _Store, weights: Array, now: Array) -> _Store:
    normals = jnp.einsum("sp,spn->pn", weights, store.normals)
    length = norm(normals)
    # Cuts that cancel, such as the two sides of a plane, leave a normal that is all rounding.
    share = jnp.where(
        length > epsilon(length) ** 0.25 * jnp.sum(weights, axis=0), divide(1, length), 0
    )
    return _Store(
        normals=store.normals.at[0].set(share[:, None] * normals),
        offsets=store.offsets.at[0].set(share * jnp.sum(weights * store.offsets, axis=0)),
        directions=store.directions.at[0].set(
            jnp.einsum("sp,spd->pd", weights * share[None], store.directions)
        ),
        stamps=jnp.where(weights > 0, 2 * now + 1, store.stamps),
    )


def _inserted(
    store: _Store, normals: Array, offsets: Array, directions: Array, chosen: Array, now: Array
) -> _Store:
    oldest = 1 + jnp.argmin(store.stamps[1:], axis=0)
    here = (jnp.arange(len(store.stamps))[:, None] == oldest[None]) & chosen[None]
    return _Store(
        normals=jnp.where(here[..., None], normals[None], store.normals),
        offsets=jnp.where(here, offsets[None], store.offsets),
        directions=jnp.where(here[..., None], directions[None], store.directions),
        stamps=jnp.where(here, 2 * now + 2, store.stamps),
    )


def _rows(problem: Problem, stores: tuple[_Store | None, ...]) -> Rows:
    rows = []
    for term, store in zip(problem.terms, stores, strict=True):
        if store is not None:
            term = RowTerm.of_halfspaces(
                store.normals.reshape(-1, problem.start.size), store.offsets.ravel()
            )
        rows.append(term)
    return merge_rows(rows).as_rows()  # type: ignore[arg-type]


def _weighted(problem: Problem, state: _State) -> Proof:
    cuts, duals = [], []
    for term, store, weights in zip(problem.terms, state.stores, state.weights, strict=True):
        if store is None:
            duals.append(weights)
            cuts.append(term.cuts_from(state.x, weights, term.active_limits(weights)))
        else:
            duals.append(jnp.einsum("sp,spd->pd", weights, store.directions).ravel())
            excess = jnp.sum(weights * (store.normals @ state.x - store.offsets), axis=0)
            cuts.append(Cuts(jnp.einsum("sp,spn->pn", weights, store.normals), excess))
    weight = jnp.sum(jnp.stack([jnp.sum(jnp.abs(w)) for w in state.weights]))
    return Proof(x=state.x, cuts=cuts, duals=problem.terms.like(duals), weight=weight)
