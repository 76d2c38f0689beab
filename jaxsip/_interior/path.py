"""The loop of the interior-point method: the central path, and trials that finish exactly.

The path only approaches the answer. So once it shows which constraints are active, a *trial* takes
the pairs to the boundary of the cones and runs Newton's method on the optimality conditions,
s = project(s - z). That meets active bounds exactly, zeroes the multipliers of slack ones, and
gives every digit wherever the answer is not degenerate. If the iterates grow instead, a trial does
the same for the program without its constant terms, whose solutions are the certificates.

A trial that fails leaves the path as it was. The path's own points are offered once they are good
enough, which is what settles a degenerate program.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._cones.base import Pair
from jaxsip._interior import nonlinear
from jaxsip._interior.errors import Errors, errors_at
from jaxsip._interior.program import Goal, Point, Program, residuals_at
from jaxsip._interior.state import TRIAL_POINTS, Shown, State, Trial, Verdict
from jaxsip._interior.step import Linearisation, Step, no_step, step_from
from jaxsip._linalg.arithmetic import epsilon
from jaxsip._tracing.lanes import like, while_in_lanes

# Each trial after the first waits for the error to fall by this factor.
_NEXT_TRIAL = 1e-2
# A point of the path is shown only after this many trials have failed.
_LEAST_TRIALS = 2
# A trial is exact once its error is eps to this power, which is little more than rounding.
_EXACT_POWER = 0.85
# With a looser tolerance, it is exact enough at this share of that.
_EXACT_SHARE = 1e-2
# A point that is not exact is shown within this many times the tolerance, since the judge has
# scales of its own.
_NEAR = 30
# A step of a trial is slow unless it divides the error by this.
_TRIAL_GAIN = 4
# The last trial may exceed `TRIAL_POINTS` by any steps that leave at most this share of the error.
_LAST_TRIAL_RATE = 0.95
# The path is given up after this many steps that do not halve its error.
_PATIENCE = 20
# An objective that is not quadratic gets this many. Far from the answer its models hold only for
# short steps, which lower the objective long before they lower the error.
_NONLINEAR_PATIENCE = 100
# A trial is made regardless after every so many steps that do not halve the error, since rounding
# may keep one from ever being due.
_IDLE_STEPS = 5
# A trial starts from the end of a whole step, where tau counts as at least this much.
_LEAST_TAU = 0.5


def follow(program: Program, rtol: Array, state: State) -> State:
    """Runs until every lane has a verdict, or no steps left."""
    return while_in_lanes(_is_running, _iterate, (program, rtol), state)


def _is_running(state: State) -> Array:
    return state.is_running


def _iterate(data: tuple[Program, Array], state: State) -> State:
    """Measures each lane's current point, and steps from it unless that ends the lane's run."""
    program, rtol = data
    trying, on_path = state.is_trying, (state.point, state.point.pairs)
    point, pairs = lax.cond(
        jnp.any(state.is_running & trying),
        lambda: _chosen(trying, _on_boundary(program, state.trial), on_path),
        lambda: on_path,
    )
    goal = jnp.where(trying, state.trial.goal, Goal.OPTIMUM.value)
    if program.nonlinear is not None:
        # A certificate is a direction, at which the objective means nothing.
        x = jnp.where(state.seeks_certificate[None], state.point.x, point.x)
        program = nonlinear.modelled(program, x)
    residuals = residuals_at(program, point, goal)
    errors = errors_at(state, point, residuals)
    is_spent = state.is_running & trying & ~_is_last_trial_gaining(state, errors)
    patience = _PATIENCE if program.nonlinear is None else _NONLINEAR_PATIENCE
    state = _assessed(state, rtol, patience, goal, Shown(point.x, residuals.duals, errors.optimum))

    at = Linearisation(
        point=point,
        pairs=pairs,
        residuals=residuals,
        kappa=state.kappa,
        degree=state.degree,
        last_length=state.length,
        balance=jnp.where(trying, state.trial.balance, errors.x_size / errors.dual_size),
        tolerances=errors.tolerances,
        follows=state.is_running & ~trying,
        polishes=state.is_running & (state.trial.left > 1),
    )
    if program.curvatures is not None:
        # A ray is flat only to rounding. The full regularisation keeps a step from removing it.
        own = jnp.where(goal[None] == Goal.RAY.value, 0, program.curvatures)
        program = dataclasses.replace(program, curvatures=own)
    left = state.trial.left - (state.is_running & is_spent)
    state = state._replace(trial=state.trial._replace(left=left))
    moves = jnp.any(at.follows | at.polishes)
    step = lax.cond(moves, functools.partial(step_from, program), no_step, at)
    if program.nonlinear is not None:
        step = nonlinear.shortened(program, at, step)
    return _moved(state, at, errors, step)


def _is_last_trial_gaining(state: State, errors: Errors) -> Array:
    """Says whether a trial should go on, since rounding keeps the path from preparing another.

    The path's own point would then be shown. Its cost is right, but it leaves entries with little
    curvature unsettled, and with them the active set on which a derivative depends.
    """
    is_last = (state.due < epsilon(state.due)) & ~state.seeks_certificate
    gains = (errors.optimum < _LAST_TRIAL_RATE * state.trial.error) & (state.trial.error < jnp.inf)
    return is_last & gains & (state.trial.left > 1)


def _on_boundary(program: Program, trial: Trial) -> tuple[Point, tuple[Pair, ...]]:
    """Returns the trial's point, and the pairs just inside at which its cones are scaled."""

    def unbalanced(pair: Pair) -> Pair:
        return Pair(pair.slacks, pair.multipliers / like(trial.balance, pair.multipliers))

    both = [
        cone.split_and_inside(own)
        for cone, own in zip(program.cones, trial.differences, strict=True)
    ]
    exact, inside = (tuple(map(unbalanced, pairs)) for pairs in zip(*both, strict=True))
    return Point(trial.x, exact), inside


def _assessed(state: State, rtol: Array, patience: int, goal: Array, found: Shown) -> State:
    """Gives a lane its verdict, keeps its best point, and ends a trial that has overflowed."""
    trial, error, eps = state.trial, found.error, epsilon(found.x)
    running, trying, certifies = state.is_running, state.is_trying, state.seeks_certificate

    exact = error <= jnp.maximum(eps**_EXACT_POWER, jnp.where(certifies, 0, _EXACT_SHARE * rtol))
    near = error <= _NEAR * jnp.where(certifies, eps**_EXACT_POWER, jnp.maximum(rtol, eps))
    slow = ~(error < trial.error / _TRIAL_GAIN) | (trial.left == 1)
    # A point on the path meets no bound exactly, so it gives way to any trial that is due.
    awaits_trial = (state.trials < _LEAST_TRIALS) | ~exact & (error < state.due)
    # The errors are normwise, so only a Newton step makes the small entries right too.
    has_stepped = certifies | (trial.error < jnp.inf)
    good = jnp.where(trying, has_stepped & (exact | slow & near), near & ~awaits_trial)
    # A lane resumes at the point that the judge has refused, and must not show that again.
    shows = good & ~state.has_shown

    stalled = ~trying & (state.waited > patience)
    verdict = jnp.where(stalled, Verdict.STALLED.value, Verdict.NOTHING.value)
    fails = trying & ~(error < jnp.inf)
    return state._replace(
        trial=trial._replace(
            left=jnp.where(running & fails, 1, trial.left),
            error=jnp.where(running & trying & ~shows, error, trial.error),
        ),
        shown=_chosen(
            running & (shows | ~certifies & (error < state.shown.error)), found, state.shown
        ),
        has_shown=jnp.where(running, shows, state.has_shown),
        verdict=jnp.where(running, jnp.where(shows, goal, verdict), state.verdict),
    )


def _moved(state: State, at: Linearisation, errors: Errors, step: Step) -> State:
    """Takes the step, and starts a trial from the end of its direction if one is due."""
    share = step.length / (1 + step.length * step.tau)
    sound = jnp.isfinite(step.tau + step.kappa) & (share > 0)
    moves = at.follows & sound

    error = jnp.minimum(errors.optimum, errors.certificate)
    halved = error < state.least_error / 2
    waited = jnp.where(sound, jnp.where(halved, 0, state.waited + 1), _NONLINEAR_PATIENCE + 1)
    idle = (waited % _IDLE_STEPS == 0) & (waited > 0) & (error < state.due**0.5) | ~sound
    looks_like_certificate = errors.certificate < errors.optimum
    certifies = at.follows & (
        (errors.certificate < state.certificate_due) | idle & looks_like_certificate
    )
    optimises = at.follows & ~certifies & (idle | (errors.optimum < state.due))
    starts = certifies | optimises

    whole = jnp.where(at.follows, 1 / jnp.maximum(1 + step.tau, _LEAST_TAU), 1)
    end = _chosen(certifies | at.follows & ~sound, at.point, _along(at.point, whole, step))
    kind = jnp.where(at.residuals.depth > at.residuals.descent, Goal.FARKAS.value, Goal.RAY.value)
    goal = jnp.where(starts, jnp.where(certifies, kind, Goal.OPTIMUM.value), state.trial.goal)
    # A certificate is scaled to size one.
    size = jnp.where(goal == Goal.RAY.value, errors.x_size, errors.dual_size)
    unit, balance = jnp.where(certifies, 1 / size, 1), jnp.where(certifies, 1, at.balance)
    trial = Trial(
        x=jnp.where(goal == Goal.FARKAS.value, 0, unit)[None] * end.x,
        differences=tuple(like(unit, s) * (s - like(balance, z) * z) for s, z in end.pairs),
        balance=balance,
        goal=goal,
        left=jnp.where(starts, TRIAL_POINTS, state.trial.left),
        error=jnp.where(starts, jnp.inf, state.trial.error),
    )
    return state._replace(
        point=_chosen(moves, _along(at.point, share, step), state.point),
        kappa=jnp.where(moves, state.kappa + share * step.kappa, state.kappa),
        length=jnp.where(moves, step.length, state.length),
        trial=_chosen(starts | at.polishes, trial, state.trial),
        trials=state.trials + optimises,
        due=jnp.where(optimises, _NEXT_TRIAL * jnp.minimum(errors.optimum, state.due), state.due),
        certificate_due=jnp.where(
            certifies, _NEXT_TRIAL * errors.certificate, state.certificate_due
        ),
        least_error=jnp.where(at.follows & halved, error, state.least_error),
        waited=jnp.where(at.follows, waited, state.waited),
        steps_left=state.steps_left - (at.follows | at.polishes),
    )


def _along(point: Point, share: Array, step: Step) -> Point:
    return jax.tree.map(lambda own, change: own + like(share, own) * change, point, step.direction)


def _chosen(flags: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(like(flags, a), a, b), one, other)
