"""One step of Mehrotra's predictor-corrector on the homogeneous embedding.

The embedding multiplies the constant terms by a variable tau, and has a slack kappa for the duality
gap. If the program has no answer, tau tends to zero and the iterates to a certificate of that. We
divide by tau after every step, so here it is always one and such iterates grow instead.

A direction is written as d + dtau * (the point itself). With r the residuals, g the gap plus kappa,
and d(a, w) the ordinary Newton step that removes the share a of r and w times the products,

    d = d(1 - centring, 1) + dtau * d(1, 2),
    slope(d) - g * dtau = the products of the predicted changes,

where slope(d) is the dual residual times dx, less the primal residuals times dz. Every right side
is then as small as the step, so the error of a solve shrinks as the iterates converge.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._cones.base import Pair, Scaling
from jaxsip._interior.dense_system import DenseSystem
from jaxsip._interior.program import Point, Program, Residuals
from jaxsip._interior.sparse_system import SparseSystem
from jaxsip._interior.system import System
from jaxsip._linalg.arithmetic import epsilon
from jaxsip._linalg.lanewise import most, total
from jaxsip._tracing.instances import select
from jaxsip._tracing.lanes import like

# A step that is nearly whole goes this share of the way to the boundary of the cones.
_TO_BOUNDARY = 0.99
# For shorter steps the share falls to this. The point is then badly centred, and a step to
# the very edge would leave it worse.
_LEAST_TO_BOUNDARY = 0.7
# A predictor counts as at most this many times as long as the last step was. After a short step the
# point needs centring, however far the predictor could go.
_LENGTH_GROWTH = 2
# A predictor that is shorter than this says little of the second-order terms, which are then
# reduced in proportion. In full they could keep every later step short.
_TRUSTED_LENGTH = 0.2
# The solves of a step, in order.
_COLUMN, _PREDICTOR, _CORRECTOR = np.arange(3, dtype=np.int32)


class Step(NamedTuple):
    """The direction d, the changes in tau and kappa, and the share of them that stays inside."""

    direction: Point
    tau: Array
    kappa: Array
    length: Array


class Linearisation(NamedTuple):
    """Where a step starts.

    Attributes:
        point: The iterate.
        pairs: Those at which the cones are scaled.
        residuals: Of the point.
        kappa: See above.
        degree: The number of products, that of tau and kappa included.
        last_length: That of the step before.
        balance: The size of x over that of the multipliers.
        tolerances: For the dual and the primal equations of the linear system.
        follows: The lanes that follow the central path.
        polishes: Those that take a plain Newton step for the residuals, which keeps tau.
    """

    point: Point
    pairs: tuple[Pair, ...]
    residuals: Residuals
    kappa: Array
    degree: Array
    last_length: Array
    balance: Array
    tolerances: tuple[Array, Array]
    follows: Array
    polishes: Array


class _Corrector(NamedTuple):
    """What the predictor passes on. It is all zero in a step that is no corrector.

    Attributes:
        centring: The share of the gap that the step leaves.
        of_cones: Each block's `correction`.
        of_kappa: That for the product of tau and kappa.
        second_order: The sum of the products of the predicted changes.
    """

    centring: Array
    of_cones: tuple[Array, ...]
    of_kappa: Array
    second_order: Array


class _Turn(NamedTuple):
    """What the solves have found so far.

    Attributes:
        column: d(1, 2).
        pivot: g less the slope of the column.
        refines: The lanes whose column needed refinement. The others are spared the test.
        corrector: See `_Corrector`.
        step: The latest.
    """

    column: Point
    pivot: Array
    refines: Array
    corrector: _Corrector
    step: Step


def factorised(program: Program, pairs: tuple[Pair, ...], balance: Array) -> System:
    """Returns the system at these pairs. `balance` is the size of x over that of the duals."""
    scalings = [cone.scaling(pair) for cone, pair in zip(program.cones, pairs, strict=True)]
    return (SparseSystem if program.dense is None else DenseSystem)(program, scalings, balance)


def no_step(at: Linearisation) -> Step:
    zero = jnp.zeros_like(at.kappa)
    return Step(direction=jax.tree.map(jnp.zeros_like, at.point), tau=zero, kappa=zero, length=zero)


def step_from(program: Program, at: Linearisation) -> Step:
    zero, blank = jnp.zeros_like(at.kappa), no_step(at).direction
    of_cones = tuple(pair.slacks for pair in blank.pairs)
    first = _Turn(
        column=blank,
        pivot=zero + 1,
        refines=at.follows,
        corrector=_Corrector(centring=zero, of_cones=of_cones, of_kappa=zero, second_order=zero),
        step=no_step(at),
    )
    # The three solves are one loop, so that they are compiled once. Polishing needs only the last.
    turn = functools.partial(_turn, factorised(program, at.pairs, at.balance), at)
    start = jnp.where(jnp.any(at.follows), _COLUMN, _CORRECTOR)
    return lax.fori_loop(start, _CORRECTOR + 1, turn, first).step


def _turn(system: System, at: Linearisation, turn: Array, last: _Turn) -> _Turn:
    corrector = last.corrector
    weight = jnp.where(at.follows, jnp.where(turn == _COLUMN, 2, 1), 0).astype(at.kappa.dtype)
    refines = last.refines | at.polishes & (turn == _CORRECTOR)
    found, refined = _direction(system, at, weight, corrector, refines)
    changes = zip(at.residuals.primal, found.pairs, strict=True)
    slope = total(
        [at.residuals.dual * found.x, *(-own * pair.multipliers for own, pair in changes)]
    )

    # Only what is costly stands under a condition, since XLA copies all that passes through one.
    first = turn == _COLUMN
    column = select(first, found, last.column)
    pivot = jnp.where(first, jnp.maximum(at.residuals.gap + at.kappa - slope, at.kappa), last.pivot)
    tau = jnp.where(at.follows, (slope - corrector.second_order) / pivot, 0)

    def with_column(own: Array, column: Array) -> Array:
        return jnp.where(like(at.follows, own), own + like(tau, own) * column, own)

    step = Step(
        direction=jax.tree.map(with_column, found, column),
        tau=tau,
        kappa=-corrector.of_kappa - (1 + 2 * tau) * at.kappa,
        length=jnp.ones_like(tau),
    )

    def measured() -> tuple[Array, _Corrector]:
        whole = _whole(at, step)
        whole = whole._replace(length=_length(system, at, whole))
        corrected = functools.partial(_corrector, system, at, whole)
        return whole.length, lax.cond(turn == _PREDICTOR, corrected, none)

    def none() -> _Corrector:
        return jax.tree.map(jnp.zeros_like, corrector)

    length, following = lax.cond(
        ~first & jnp.any(at.follows), measured, lambda: (step.length, none())
    )
    return _Turn(
        column=column,
        pivot=pivot,
        refines=jnp.where(first, refined, last.refines),
        corrector=following,
        step=step._replace(length=length),
    )


def _corrector(system: System, at: Linearisation, predicted: Step) -> _Corrector:
    length = jnp.minimum(predicted.length, _LENGTH_GROWTH * at.last_length)
    centring, pairs = (1 - length) ** 3, predicted.direction.pairs
    product = centring * (at.residuals.gap + at.kappa) / at.degree
    of_tau = predicted.tau * predicted.kappa
    trust = jnp.clip(length / _TRUSTED_LENGTH, epsilon(product), 1)

    def correction(scaling: Scaling, pair: Pair) -> Array:
        return like(trust, pair.slacks) * scaling.correction(
            like(product / trust, pair.slacks), pair
        )

    found = _Corrector(
        centring=centring,
        of_cones=tuple(map(correction, system.scalings, pairs)),
        of_kappa=trust * of_tau - product,
        second_order=trust * (of_tau + total(jnp.multiply(*pair) for pair in pairs)),
    )
    return jax.tree.map(lambda own: jnp.where(like(at.follows, own), own, 0), found)


def _direction(
    system: System, at: Linearisation, weight: Array, corrector: _Corrector, refines: Array
) -> tuple[Point, Array]:
    """Returns d(1 - centring, weight), and the lanes in which it needed refinement."""
    share = 1 - corrector.centring
    each = zip(system.scalings, at.residuals.primal, corrector.of_cones, strict=True)
    sides, recoveries = zip(
        *(
            scaling.right_side(like(share, own) * own, like(weight, own), correction)
            for scaling, own, correction in each
        ),
        strict=True,
    )
    right = system.joined(-share[None] * at.residuals.dual, sides)
    solution, refined = system.solve(right, at.tolerances, refines)
    x, duals, links = system.apart(solution)
    found = zip(recoveries, duals, links, strict=True)
    return Point(x, tuple(recovery(dual, link) for recovery, dual, link in found)), refined


def _whole(at: Linearisation, step: Step) -> Step:
    """Adds the multiple of the point that the direction leaves out."""
    direction = jax.tree.map(
        lambda own, start: own + like(step.tau, own) * start, step.direction, at.point
    )
    return step._replace(direction=direction, kappa=step.kappa + step.tau * at.kappa)


def _length(system: System, at: Linearisation, whole: Step) -> Array:
    each = zip(system.scalings, whole.direction.pairs, strict=True)
    rates = [scaling.decrease(change) for scaling, change in each]
    fastest = most([*rates, -whole.tau[None], (-whole.kappa / at.kappa)[None]])
    share = _LEAST_TO_BOUNDARY + (_TO_BOUNDARY - _LEAST_TO_BOUNDARY) / jnp.maximum(fastest, 1)
    return share / jnp.maximum(fastest, share)
