"""Solves the system of `system.py` nearly, by the interior-point method's own factorisation.

Just inside the cones, next to a complementary pair, the method's scaling is h D inv(N). So its
system there is the linearised optimality conditions, on x and the auxiliary variables.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._cones.base import Pair
from jaxsip._interior.program import Program, flat
from jaxsip._interior.step import factorised
from jaxsip._problem.conic_layout import Layout
from jaxsip._problem.conic_program import ConicProgram, in_order
from jaxsip._problem.conic_rows import Statement, statement_of
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.terms import Term
from jaxsip._tracing.lanes import one_lane, only_lane


def solver(
    terms: ByKind[Term],
    cost: QuadraticFunction,
    layout: Layout,
    at: tuple[Duals, Duals, Duals],
) -> Callable[[Array, Duals], tuple[Array, Duals]]:
    """Returns the function that takes s and t to a and N c.

    `at` has each term's values at the answer, its dual, and N times ones.
    """
    conic = ConicProgram.of(terms, cost, jnp.ones((), cost.linear.dtype), layout)
    program, statements = one_lane(conic.program), list(map(statement_of, terms))
    system = factorised(program, _pairs(conic, program, terms, at), one_lane(conic.unit))

    def solve(dual_side: Array, primal_side: Duals) -> tuple[Array, Duals]:
        moved = conic.factors * in_order(layout, list(map(_change, statements, primal_side)))
        blocks = zip(system.scalings, program.by_block(one_lane(moved)), strict=True)
        of_x = one_lane(conic.variables(terms, dual_side, at_answer=False))
        x, duals, _ = system.apart(
            system.approximate(system.joined(of_x, [scaling.mixed(own) for scaling, own in blocks]))
        )
        duals = [scaling.unmixed(own) for scaling, own in zip(system.scalings, duals, strict=True)]
        return only_lane(x)[: dual_side.size], conic.term_duals(terms, only_lane(flat(duals)))

    return solve


def _pairs(
    conic: ConicProgram, program: Program, terms: ByKind[Term], at: tuple[Duals, Duals, Duals]
) -> tuple[Pair, ...]:
    """Returns the pairs at which the cones are scaled."""
    each = list(map(_slacks_and_duals, map(statement_of, terms), *at))
    slacks, duals = (in_order(conic.layout, list(own)) for own in zip(*each, strict=True))
    differences = program.by_block(one_lane(conic.factors * slacks + duals / conic.factors))
    blocks = zip(program.cones, program.offsets, differences, strict=True)
    return tuple(
        cone.split_and_inside(jnp.broadcast_to(own, offset.shape))[1]
        for cone, offset, own in blocks
    )


def _slacks_and_duals(
    statement: Statement, values: Array, dual: Array, normal: Array
) -> tuple[Array, Array]:
    """Returns them for a term's rows, where a set's duals are minus its multipliers.

    Of a row with limits, only whether it binds matters. N says so without rounding, and the misses
    of a soft row are held at zero because N accounts for them already.
    """
    if statement.term.limits is not None:
        signs = jnp.append(1 - 2 * normal, jnp.full(statement.auxiliary_size, -1, dual.dtype))
        return signs, jnp.zeros_like(signs)
    return statement.rows(values, statement.auxiliary(values)).flat, statement.duals(dual).flat


def _change(statement: Statement, of_values: Array) -> Array:
    """Returns the change in a term's rows that a change in its values makes."""
    auxiliary = jnp.zeros(statement.auxiliary_size, of_values.dtype)
    return jax.jvp(lambda own: statement.rows(own, auxiliary).flat, (of_values,), (of_values,))[1]
