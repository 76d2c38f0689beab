"""The one derivative rule, for any objective over any terms, whichever stage solved it.

It differentiates the optimality conditions. `system.py` has those, and their linearisation.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsip._derivatives import methods
from jaxsip._derivatives.context import Answer, Context
from jaxsip._derivatives.deferred import jvp_of_moving
from jaxsip._derivatives.system import System
from jaxsip._linalg.arithmetic import epsilon, norm, probe
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.terms import Term
from jaxsip._problem.tolerances import Precision
from jaxsip._tracing.products import exact_products
from jaxsip._tracing.rules import LastingJvp

# Parameters up to this many times the size of x are masked instance by instance. Masking a
# larger one would give every instance its own copy of a shared matrix.
_MASKED_SIZE = 4


class Differentiable(Protocol):
    """An objective as the rule needs it: a pytree of its data, with a gradient."""

    def gradient(self, x: Array) -> Array: ...


@LastingJvp
def attach(
    answer: Answer, function: Differentiable, terms: ByKind[Term], context: Context
) -> Answer:
    """Returns `answer`, with its derivative by the objective and by the terms scaled at it."""
    return answer


def _attach_jvp(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    _, function, terms, context = primals
    given = attach(*primals)
    with exact_products():
        answer = _refined(given, *primals[1:])
        frozen_answer, frozen_terms = lax.stop_gradient((answer, terms))
        ignored = _ignored(frozen_answer, frozen_terms, context)
        frozen = lax.stop_gradient(context)
        fixed: dict[str, Any] = {"ignored": ignored, "context": frozen}
        of_parameters = functools.partial(_conditions, answer, **fixed)
        _, right = jvp_of_moving(of_parameters, primals[1:3], tangents[1:3])
        # As one vector, because JAX transposes a solve only if all of its right side is a tangent.
        flat, unravel = ravel_pytree(answer)

        def on_vectors(fn: Callable[[Answer], Answer], vector: Array) -> Array:
            return ravel_pytree(fn(unravel(vector)))[0]

        conditions = functools.partial(_conditions, function=function, terms=terms, **fixed)
        system = _system(frozen_answer, frozen_terms, ignored, frozen)
        change = lax.custom_linear_solve(
            jax.linearize(functools.partial(on_vectors, conditions), flat)[1],
            ravel_pytree(right)[0],
            _at_unit_size(functools.partial(on_vectors, system.solve)),
            _at_unit_size(functools.partial(on_vectors, system.solve_transposed)),
        )
    return given, unravel(-change)


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _refined(
    answer: Answer, function: Differentiable, terms: ByKind[Term], context: Context
) -> Answer:
    """Mends the multipliers of non-polyhedral sets, which set their curvature, by a Newton step.

    Under a cost with much curvature, a violation within the tolerance of float32 can change them by
    a tenth.
    """
    nonpolyhedral = not all(term.linear and term.entrywise for term in terms)
    if context.cost is None or not nonpolyhedral or answer.x.dtype != jnp.float32:
        return answer
    step = newton_step(*lax.stop_gradient((answer, function, terms, context)))
    short = norm(step.x) <= Precision.of(answer.x.dtype).accuracy * norm(answer.x)
    return jax.tree.map(lambda own, less: own - jnp.where(short, less, 0), answer, step)


def newton_step(
    answer: Answer, function: Differentiable, terms: ByKind[Term], context: Context
) -> Answer:
    """Returns what Newton's method on the optimality conditions would subtract from `answer`."""
    ignored = _ignored(answer, terms, context)
    residuals = _conditions(answer, function, terms, ignored, context)
    return _system(answer, terms, ignored, context).solve(residuals)


def _system(
    answer: Answer, terms: ByKind[Term], ignored: ByKind[Array], context: Context
) -> System:
    return System(methods.choose(terms, answer.x.size, context), answer, terms, ignored, context)


def _ignored(answer: Answer, terms: ByKind[Term], context: Context) -> ByKind[Array]:
    return terms.map(lambda term, y: ~context.solved | _idle(term, answer.x, y), answer.duals)


def _at_unit_size(solve: Callable[[Array], Array]) -> Callable[[Any, Array], Array]:
    """Keeps an iterative solve linear where the squares of its right side would not be floats."""

    def scaled(_: Any, right: Array) -> Array:
        limit = jnp.finfo(right.dtype).max ** 0.9
        peak = jnp.clip(jnp.max(jnp.abs(right)), 1 / limit, limit)
        return peak * solve(right / peak)

    return scaled


def _idle(term: Term, x: Array, dual: Array) -> Array:
    """Says whether x is inside a user's set, where autodiff of their function may give NaN."""
    if term.builtin:
        return jnp.array(False)
    idle = jnp.all(dual == 0)
    if not term.linear:
        return idle
    values = term.apply(x)
    nudge = epsilon(x) ** 0.5 * (1 + norm(values)) * probe(term.size, x.dtype)
    return idle & jnp.all(term.project(values + nudge) == values + nudge)


def _conditions(
    answer: Answer,
    function: Differentiable,
    terms: ByKind[Term],
    ignored: ByKind[Array],
    context: Context,
) -> Answer:
    """Returns the optimality conditions. An ignored term contributes y = 0 and no derivative."""
    dual_residual = function.gradient(answer.x)
    residuals = []
    each = terms, answer.duals, ignored, context.saturated, context.steps_of(terms)
    for term, dual, ignore, flags, step in zip(*each, strict=True):

        def mask(leaf: Any, ignore: Array = ignore) -> Any:
            small = np.size(leaf) <= _MASKED_SIZE * answer.x.size
            inexact = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return jnp.where(ignore, lax.stop_gradient(leaf), leaf) if small and inexact else leaf

        masked, x = jax.tree.map(mask, (term, answer.x))
        values = masked.apply(x)
        dual_residual += jnp.where(ignore, 0, Term.adjoint(masked, x, dual))
        residual = values - masked.proximal(values + jnp.where(ignore, 0, step * dual), flags, step)
        residuals.append(jnp.where(ignore, -step * dual, residual))
    return Answer(dual_residual, terms.like(residuals))
