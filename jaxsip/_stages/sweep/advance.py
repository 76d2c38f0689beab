"""Finds the sweep's step: that of the QP on its cuts, which in a wedge may be lengthened."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._linalg.arithmetic import epsilon
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Cuts, join
from jaxsip._qp import window
from jaxsip._stages.cutting import qp_limit
from jaxsip._stages.sweep import wedge
from jaxsip._stages.sweep.state import Model, State, is_polyhedral, split_by_smoothness

# The QP is solved to this share of the violation that it starts from, since the cuts will change.
_FORCING = 1e-3
# Among spherical sets an exact step saves later ones, so the QP is then solved to this share.
_SPHERICAL_FORCING = 1e-7
# That costs little up to this many multipliers, since the dual method ends in about as many
# iterations.
_FEW_MULTIPLIERS = 16
# The residual that a step can estimate for free must be this share of the tolerance, so that
# the one measured at the end passes.
MARGIN = 0.7
# The QP gets this share of that, since each row's own tolerance is smaller. From a far start it
# is much smaller, so a step without progress cubes the share.
_QP_SHARE = 0.1
# Where the QP is the whole problem, the fallback is faster once the QP needs more than this many
# iterations for each row.
_ITERATIONS_PER_ROW = 8
# The QP gets this many more in any case, since a few rows may still take many changes of face.
_ITERATIONS = 100
# On an empty set the iterations may never end. So they get only one in this many of the steps that
# are left, and the fallback has the rest.
_SHARE_OF_STEPS = 10


def advance(
    problem: Problem, state: State, model: Model, steps_left: Array
) -> tuple[window.Outcome, Array]:
    """Returns the step, and whether that is longer than the QP's."""
    cuts = join([Cuts(model.tangents.normals, model.tangents.excess), model.nonsmooth], state.x)
    if state.spherical is None or not problem.terms.nonpolyhedral:
        return _solve(problem, state, model, cuts, _FORCING, steps_left), jnp.array(False)
    alone = state.spherical & wedge.unhindered(state.latest.rows, state.latest.clipped)
    curvatures = jnp.where(alone, model.curvatures, 0)
    smooth, nonsmooth = split_by_smoothness(problem, problem.terms.nonpolyhedral)
    # A function's cuts are left as they are. A spherical one is mostly a sum of squares already.
    distances = np.concatenate([np.full(term.pieces, term.linear) for term in smooth + nonsmooth])
    cuts = cuts._replace(excess=wedge.by_squares(cuts.excess, jnp.where(distances, curvatures, 0)))
    exact = alone & (len(state.latest.rows) + len(distances) <= _FEW_MULTIPLIERS)
    forcing = jnp.where(exact, max(_SPHERICAL_FORCING, 10 * epsilon(state.x)), _FORCING)
    found = _solve(problem, state, model, cuts, forcing, steps_left)
    return wedge.to_the_tip(found, cuts.excess, curvatures, state.x - problem.start)


def _solve(
    problem: Problem, state: State, model: Model, cuts: Cuts, forcing: Any, steps_left: Array
) -> window.Outcome:
    """Projects the point 1 / h of the way to x0 onto the cuts, the rows and the bounds."""
    x, hessian_scale = state.x, model.hessian_scale
    weights = jnp.append(state.latest.smooth / hessian_scale, model.cut_weights)
    cutting = jnp.any((cuts.excess > 0) | (weights > 0))
    share = jnp.where(state.patience.waited > 0, _QP_SHARE**3, _QP_SHARE).astype(x.dtype)
    tolerance = MARGIN * share * problem.tolerance(x) / hessian_scale
    # At first nothing has moved, so without a cut the violations give the scale.
    exact = jnp.maximum(share**2 * problem.tolerances.rtol, epsilon(x))
    to_target = (problem.start - x) / hessian_scale
    limit: Any = qp_limit(len(state.latest.rows) + len(weights))
    if is_polyhedral(problem):
        limit = _ITERATIONS_PER_ROW * len(state.latest.rows)
        limit = jnp.minimum(
            _ITERATIONS + jnp.minimum(limit, steps_left // _SHARE_OF_STEPS), steps_left
        )
    return window.project(
        problem.linear.weakened(hessian_scale),
        x,
        *cuts,
        to_target=to_target + problem.linear.to_equalities(x + to_target, steadily=True),
        start=jnp.append(state.latest.rows / hessian_scale, weights),
        tolerance=jnp.where(steps_left > 0, tolerance, jnp.inf),
        forcing=jnp.where(cutting, forcing, exact).astype(x.dtype),
        limit=limit,
    )
