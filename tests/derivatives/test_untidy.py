"""No derivative is wrong on untidy problems with options in pairs, and NaN is rare.

The reference is a difference of float64 answers, so it never meets the derivative rule. By default
a few combinations run in float32. JAXSIP_EXAMPLES sets the number of cases of each, and adds all
the other combinations and float64. `conftest.py` prints how the cases ended.
"""

import collections
import functools
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm

from jaxsip import Halfspaces
from tests.derivatives.barrier import barrier_point
from tests.derivatives.varied import OPTIONS, posed, varied
from tests.reference import ACCURACY

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]
LONG = "JAXSIP_EXAMPLES" in os.environ
EXAMPLES = int(os.environ.get("JAXSIP_EXAMPLES", "40"))
DTYPES = ["float32", "float64"] if LONG else ["float32"]
# A case is at a kink if no parabola fits its answers over this step to either side. The step
# grows to ten times the error of an answer, which cannot tell on which side of a kink it is.
STEP = {"float32": 1e-4, "float64": 1e-5}
# The allowed error is these shares of the derivative and of what a free x would move.
ALLOWED = {"float32": (5e-2, 1e-3), "float64": (1e-4, 1e-5)}
MOST_NAN = {"float32": 1e-2, "float64": 1e-3}
# The barrier's point is out of float32's reach for some mixed units.
MORE_NAN = {("units: polyhedron", "smoothing", "warm", "float32"): 0.05}
LEAST_COMPARED = 0.5

SAMPLE = [
    ("tidy: smooth", "metric", "padding"),
    ("units: polyhedron", "soft", "multipliers"),
    ("tidy: small polyhedron", "smoothing", "padding"),
    ("noisy trend", "metric", "sparse"),
    ("units: polyhedron", "cost", "soft"),
]
OTHERS = [
    ("tidy: small polyhedron", "metric", "soft"),
    ("tidy: wide polyhedron", "metric", "smoothing"),
    ("tidy: rough", "metric", "multipliers"),
    ("logits: ball", "metric", "warm"),
    ("tidy: smooth", "soft", "smoothing"),
    ("far start: wide polyhedron", "soft", "warm"),
    ("units: curved", "soft", "padding"),
    ("routes: rows", "soft", "sparse"),
    ("far start: small polyhedron", "smoothing", "multipliers"),
    ("units: polyhedron", "smoothing", "warm"),
    ("tidy: wide polyhedron", "smoothing", "sparse"),
    ("far start: smooth", "multipliers", "warm"),
    ("units: wide polyhedron", "multipliers", "padding"),
    ("logits: simplex", "multipliers", "sparse"),
    ("slack: box", "warm", "padding"),
    ("plant: box", "warm", "sparse"),
    ("far start: small polyhedron", "padding", "sparse"),
    ("tidy: small polyhedron", "metric", "soft ball"),
    ("tidy: small polyhedron", "cost", "smoothing"),
    ("tidy: smooth", "cost", "multipliers"),
    ("tidy: rough", "cost", "warm"),
    ("far start: wide polyhedron", "cost", "padding"),
    ("noisy trend", "cost", "sparse"),
    ("entropy: simplex", "soft"),
    ("geometric mean: simplex", "cost"),
    ("log determinant",),
    ("small part: rough",),
]


def outputs(family, data, earlier=None, **settings):
    """Returns x and any pull of the halfspaces, which is unique where multipliers are not."""
    call = posed(family, data)
    solution = call.solve(call.x0, call.sets, warm_start=earlier, **call.options, **settings)
    found = [solution.x]
    if solution.multipliers is not None:
        pairs = zip(call.sets, solution.multipliers, strict=True)
        rows = [(getattr(one, "set", one), y) for one, y in pairs]
        pulls = [
            jnp.ravel(y) @ (one.A.todense() if hasattr(one.A, "todense") else jnp.atleast_2d(one.A))
            for one, y in rows
            if isinstance(one, Halfspaces)
        ]
        found.append(sum(pulls))
    return found, solution


def joined(scales, arrays):
    return np.concatenate([(s * array).ravel() for s, array in zip(scales, arrays, strict=True)])


def both_modes(family, data, earlier, direction, cotangents):
    _, push, solution = jax.linearize(lambda d: outputs(family, d, earlier), data, has_aux=True)
    return solution, push(direction), jax.linear_transpose(push, data)(cotangents)[0]


class Combination:
    """Compiles a family with some options once for each precision, and once for the reference."""

    def __init__(self, family, *options):
        self.family, self.options = family, options
        self.precise = jax.jit(functools.partial(outputs, family, rtol=1e-12, max_steps=2000))
        self.differentiated = jax.jit(functools.partial(both_modes, family))
        self.solves = "smoothing" not in options or "multipliers" in options
        self.earlier = {}

    def reference(self, data):
        found = [None]
        if self.solves:
            found, solution = self.precise(data)
            # So tight a tolerance may be out of reach.
            solved = solution.converged or solution.residual < 1e-11 * norm(solution.x)
            found = [np.where(solved, one, np.nan) for one in found]
        if "smoothing" in self.options:
            call = posed(self.family, data)
            weights = (
                call.options["smoothing"],
                data.drawn.get("metric", data.drawn.get("cost", 1.0)),
            )
            found[0] = barrier_point(call.x0, call.sets, *weights)
        return found

    def derivatives(self, case, direction, cotangents, dtype):
        """A warm start is the answer of a problem close by, itself started from another seed's."""
        with jax.enable_x64(dtype == "float64"):
            cast = functools.partial(jax.tree.map, lambda leaf: np.asarray(leaf, dtype))
            data, *rest = cast((case.data, direction, cotangents))
            earlier = None
            if "warm" in self.options:
                if dtype not in self.earlier:
                    kinds = jax.eval_shape(lambda: outputs(self.family, data)[1])
                    self.earlier[dtype] = jax.tree.map(jnp.zeros_like, kinds)
                nearby = cast(case.data.moved(0.03, case.directions[0]))
                earlier = self.differentiated(nearby, self.earlier[dtype], *rest)[0]
                self.earlier[dtype] = earlier
            solution, *slopes = self.differentiated(data, earlier, *rest)
        return jax.device_get(solution), *jax.tree.map(lambda a: np.asarray(a, float), slopes)

    def errors(self, seed, dtype):
        """Returns how a case ended, and its errors as multiples of what is allowed."""
        case = varied(self.family, self.options, seed)
        center, rng, errors = self.reference(case.data), np.random.default_rng(seed), []
        judged = np.zeros(center[0].shape)
        judged[case.judged] = 1
        scales = [judged / case.size, *(1 / (norm(pull) + case.size) for pull in center[1:])]

        def differences(direction, step):
            """Returns the mean of the slopes to either side, and their difference."""
            ends = [self.reference(case.data.moved(s, direction)) for s in (step, -step)]
            after, before, middle = (joined(scales, own) / step for own in (*ends, center))
            return (after - before) / 2, after + before - 2 * middle

        for direction in case.directions:
            weights = [rng.standard_normal(one.shape) for one in center]
            cotangents = [scale * own for scale, own in zip(scales, weights, strict=True)]
            solution, forward, reverse = self.derivatives(case, direction, cotangents, dtype)
            if not solution.converged:
                return "unsolved", []
            step = STEP[dtype]
            if self.solves:
                answer = judged * self.precise(case.data)[0][0]
                off = norm(judged * solution.x - answer) / norm(answer)
                step = np.clip(np.nan_to_num(10 * off), step, 10 * ACCURACY[dtype])
            expected, bend = differences(direction, step)
            allowed = ALLOWED[dtype] @ np.array([norm(expected), 1])
            if norm(bend) > allowed / 4:
                closer, less = differences(direction, step / 2)
                expected, bend = closer, np.r_[bend - 2 * less, 2 * (expected - closer)]
            if not norm(bend) <= allowed / 2:
                return "no reference" if np.isnan(bend).any() else "kink", []
            forward = joined(scales, forward)
            reverse = sum(jax.tree.leaves(jax.tree.map(np.vdot, reverse, direction)))
            reverse -= np.concatenate([own.ravel() for own in weights]) @ expected
            # A normal weight is seldom above three.
            errors += [norm(forward - expected) / allowed, abs(reverse) / (3 * allowed)]
        wrong = any(error > 1 for error in errors)
        return "wrong" if wrong else "NaN" if np.isnan(errors).any() else "right", errors


def test_every_pair_of_options_has_a_family():
    covered = {frozenset(options) for _, *options in SAMPLE + OTHERS}
    covered.add(frozenset(["cost", "metric"]))  # These exclude each other.
    assert covered >= set(map(frozenset, itertools.combinations(OPTIONS.keys() - {"soft ball"}, 2)))


@pytest.mark.parametrize("names", SAMPLE + OTHERS * LONG, ids=", ".join)
def test_no_derivative_is_wrong(names, record_property):
    combination = Combination(*names)
    for dtype in DTYPES:
        found = {seed: combination.errors(seed, dtype) for seed in range(EXAMPLES)}
        endings = collections.Counter(ending for ending, _ in found.values())
        record_property("derivatives", (dtype, dict(endings)))
        assert not {seed: own for seed, (ending, own) in found.items() if ending == "wrong"}, dtype
        assert endings["right"] >= LEAST_COMPARED * EXAMPLES, (dtype, endings)
        most = MORE_NAN.get((*names, dtype), MOST_NAN[dtype])
        assert endings["NaN"] <= most * EXAMPLES, (dtype, endings)


def test_the_light_entries_of_a_cost_are_settled():
    """These weights span six orders, so the least cost is reached long before the active set."""
    combination = Combination("noisy trend", "cost", "sparse")
    for seed in 49, 108, 214, 225:
        assert combination.errors(seed, "float32")[0] == "right", seed
