"""Properties of the default solvers on random mixtures with a planted answer.

JAXSIP_EXAMPLES sets the number of cases for each property and family.
"""

import os

import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies
from numpy.linalg import norm

import jaxsip
from jaxsip import Status
from tests.planted import FAMILIES, cut_off, plant

pytestmark = pytest.mark.slow

EXAMPLES = int(os.environ.get("JAXSIP_EXAMPLES", "15"))
thorough = settings(max_examples=EXAMPLES, deadline=None, derandomize=True, database=None)
seeds = strategies.integers(0, 2**32)
scales = strategies.floats(-4, 6).map(lambda digits: 10**digits)
shifts = strategies.sampled_from([0.0, 10.0, 1000.0])
nearest_point, find_point = jax.jit(jaxsip.nearest_point), jax.jit(jaxsip.find_point)


# One worker takes a whole family, so that it is compiled once.
families = pytest.mark.parametrize(
    "family", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in FAMILIES]
)


def planted(family, seed, scale=1.0, shift=0.0, gap=-1.0):
    problem = cut_off(plant(family, seed, scale, shift), gap * scale)
    assume(problem is not None)
    return problem


def assert_close(solution, answer, problem):
    assert solution.converged, str(solution)
    assert norm(solution.x - answer) <= 1e-6 * max(norm(problem.x0), norm(problem.answer))


@families
@thorough
@given(seed=seeds, scale=scales, shift=shifts)
def test_the_planted_answer_is_found_at_any_scale_and_shift(family, seed, scale, shift):
    problem = planted(family, seed, scale, shift)
    found = nearest_point(problem.x0, problem.sets)
    assert_close(found, problem.answer, problem)
    assert_close(nearest_point(np.asarray(found.x), problem.sets), found.x, problem)


@families
@thorough
@given(seed=seeds)
def test_projection_is_firmly_non_expansive(family, seed):
    problem = planted(family, seed)
    change = np.random.default_rng(seed).standard_normal(problem.x0.shape)
    moved = nearest_point(problem.x0 + change, problem.sets).check().x - problem.answer
    assert np.sum(moved * moved) <= np.sum(moved * change) + 1e-6


@families
@thorough
@given(seed=seeds, scale=scales)
def test_a_found_point_is_inside_and_no_farther_from_any_member(family, seed, scale):
    problem = planted(family, seed, scale)
    x = np.asarray(find_point(problem.x0, problem.sets).check().x)
    assert norm(x - problem.answer) <= norm(problem.pull) * (1 + 1e-6)
    assert_close(nearest_point(x, problem.sets), x, problem)


@families
@thorough
@given(seed=seeds, scale=scales, digits=strategies.floats(-3, 0))
def test_every_gap_gets_a_certificate_that_holds(family, seed, scale, digits):
    problem = planted(family, seed, scale, gap=10**digits)
    for solve in (nearest_point, find_point):
        solution = solve(problem.x0, problem.sets)
        assert solution.status == Status.INFEASIBLE
        normals, offsets = map(
            np.asarray, (solution.certificate.normals, solution.certificate.offsets)
        )
        assert norm(normals.sum(axis=0)) <= 1e-13
        assert offsets.sum() < 0
        # The planted answer is in every set but the last, and so must be in their halfspaces.
        assert np.all(normals[:-1] @ problem.answer.ravel() <= offsets[:-1] + 1e-8 * scale)
        last = problem.sets[-1]
        assert norm(normals[-1] - solution.certificate.multipliers[-1] * last.A) <= 1e-13
        assert solution.certificate.multipliers[-1] * last.b <= offsets[-1] + 1e-8 * scale


@pytest.mark.xdist_group("matrix")
def test_a_gap_along_a_flat_valley_is_proved_promptly():
    problem = cut_off(plant("matrix", 29809834, 100.0), 100 * 10**-2.625)
    solution = find_point(problem.x0, problem.sets)
    assert solution.status == Status.INFEASIBLE and solution.steps <= 200
    normals, offsets = np.asarray(solution.certificate.normals), solution.certificate.offsets
    assert norm(normals.sum(axis=0)) <= 1e-13 and offsets.sum() < 0
    # Over a ball of one norm, an inner product peaks at the radius times the dual norm.
    for index, dual in (1, "nuc"), (2, 2):
        peak = problem.sets[index].radius * norm(normals[index].reshape(4, 4), dual)
        assert peak <= offsets[index] + 1e-6


@pytest.mark.parametrize("family", ["small polyhedron", "wide polyhedron", "smooth"])
@thorough
@given(seed=seeds)
def test_order_duplicates_and_row_scales_do_not_matter(family, seed):
    problem = planted(family, seed)
    first = problem.sets[0]
    factors = 10 ** np.random.default_rng(seed).uniform(-6, 6, len(first.b))
    rescaled = jaxsip.Halfspaces(factors[:, None] * first.A, factors * first.b)
    sets = [*problem.sets[:0:-1], rescaled, *problem.sets[1:]]
    assert_close(nearest_point(problem.x0, sets), problem.answer, problem)


@pytest.mark.parametrize("family", ["small polyhedron", "smooth"])
@thorough
@given(seed=seeds)
def test_batched_equals_single(family, seed):
    problems = [planted(family, seed + i, gap=gap) for i, gap in enumerate([-1, 0.1, -1])]
    together = jax.vmap(nearest_point)(*jax.tree.map(lambda *a: np.stack(a), *problems)[:2])
    for index, problem in enumerate(problems):
        alone = nearest_point(problem.x0, problem.sets)
        assert together.status[index] == alone.status
        if alone.converged:
            assert_close(alone, together.x[index], problem)
