"""Random problems with a planted answer, in the state in which users bring them.

Each family takes a seed. Its shapes are fixed, so one compilation serves every case.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.linalg import norm

import jaxsip
from jaxsip import Affine, At, Ball, Box, Each, Halfspaces, Preimage, Simplex, Sublevel
from tests import planted
from tests.planted import unit


class Case(NamedTuple):
    x0: np.ndarray
    sets: list
    answer: np.ndarray
    # What the promised accuracy is relative to. Masks and free entries are no part of it.
    size: float
    judged: Any = ...


def case(x0, sets, answer, counted=...):
    return Case(x0, sets, answer, max(1, norm(x0[counted]), norm(answer[counted])))


def decades(rng, most=4, size=None):
    return 10 ** rng.uniform(-most, most, size)


def tidy(family, seed):
    problem = planted.plant(family, seed, decades(np.random.default_rng(seed)))
    return case(problem.x0, problem.sets, problem.answer)


def far_start(family, seed):
    """The answer is up to 1e4 times smaller than the start."""
    rng = np.random.default_rng(seed)
    problem = planted.plant(family, seed, decades(rng, 2))
    pull = 10 ** rng.uniform(1, 4) * problem.pull.reshape(problem.x0.shape)
    return case(problem.answer + pull, problem.sets, problem.answer)


def head(x):
    return x[:8]


def small_part(family, seed):
    """Eight constrained entries, before free ones of up to 1e9."""
    rng = np.random.default_rng(seed)
    problem = planted.plant(family, seed, decades(rng, 2))
    free = 10 ** rng.uniform(2, 9) * rng.standard_normal(12)
    sets = [At(head, one) for one in problem.sets]
    whole = case(np.r_[problem.x0, free], sets, np.r_[problem.answer, free], slice(8))
    return whole._replace(judged=slice(8))


def two_scales(seed):
    """Two blocks of variables, whose sets have scales of their own."""
    rng = np.random.default_rng(seed)
    first = planted.plant("small polyhedron", seed, decades(rng))
    second = planted.plant("smooth", seed + 1, decades(rng))
    sets = [At(head, one) for one in first.sets] + [At(tail, one) for one in second.sets]
    return case(np.r_[first.x0, second.x0], sets, np.r_[first.answer, second.answer])


def tail(x):
    return x[8:]


def mixed_units(curved, size, seed):
    """Sets that are well scaled in z, on x = units * z."""
    rng = np.random.default_rng(seed)
    units = decades(rng, rng.choice([1, 2, 4]), size)
    z, inward = rng.standard_normal(size), unit(rng.standard_normal(size))
    pulls = []

    def normal():
        across = rng.standard_normal(size)
        return unit(unit(across - (across @ inward) * inward) - rng.uniform(0.3, 1) * inward)

    def slack(direction):
        if rng.random() < 0.5:
            return rng.uniform(0.05, 1)
        gradient = direction / units
        pulls.append(rng.uniform(0.1, 2) * gradient / (gradient @ gradient))
        return 0.0

    rows = np.array([normal() for _ in range(size // 2)])
    limits, factors = rows @ z + [slack(row) for row in rows], decades(rng, size=len(rows))
    sides = -np.sign(inward)
    near = z + sides * [slack(row) for row in np.diag(sides)]
    plane = rng.standard_normal(size)
    plane = unit(plane - (plane @ inward) * inward)
    slack(plane)
    sets = [
        Halfspaces(factors[:, None] * rows / units, factors * limits),
        Box(units * np.minimum(near, z - sides), units * np.maximum(near, z - sides)),
        Affine(plane / units, plane @ z),
    ]
    if curved:
        factor, outward = rng.standard_normal((size, 2 * size)), normal()
        form = factor @ factor.T
        offset = unit(np.linalg.solve(form, outward))
        form /= offset @ form @ offset * (1 + slack(outward))
        sets.append(jaxsip.Ellipsoid(units * (z - offset), form / np.outer(units, units)))
        outward = normal()
        sets.append(Preimage(np.diag(1 / units), Ball(z - outward, np.array(1 + slack(outward)))))
    return case(units * z + np.sum(pulls, axis=0), sets, units * z)


def lone_ellipsoid(seed):
    rng = np.random.default_rng(seed)
    units, factor = decades(rng, size=6), rng.standard_normal((6, 12))
    form, z = factor @ factor.T, rng.standard_normal(6)
    z /= np.sqrt(z @ form @ z)
    pull = decades(rng, 2) * rng.choice(units) * unit(form @ z / units)
    return case(units * z + pull, [jaxsip.Ellipsoid(0.0, form / np.outer(units, units))], units * z)


def onto_simplex(x):
    ordered = -jnp.sort(-x)
    levels = (jnp.cumsum(ordered) - 1) / jnp.arange(1, x.size + 1, dtype=x.dtype)
    return jnp.maximum(x - jnp.max(levels), 0)


def masks(rng, x0, answer):
    hidden = (answer == 0) & (rng.random(x0.shape) < 0.6)
    return np.where(hidden, -rng.choice([1e4, 1e6, 1e9, 1e30]), x0), ~hidden


def masked_logits(form, seed):
    """Weights on a simplex, written in several ways, beside a row and perhaps a ball."""
    rng, size = np.random.default_rng(seed), 30
    answer = rng.random(size) * (np.arange(size) < rng.integers(3, 15))
    answer = rng.permutation(answer / answer.sum())
    row, outward = unit(rng.standard_normal((2, size)))
    x0 = answer + 3 * rng.standard_normal() + rng.random() * row
    x0 -= (answer == 0) * rng.uniform(0.1, 3, size)
    sets = [Halfspaces(row, row @ answer)]
    sets += {
        "simplex": [Simplex()],
        "rows": [Affine(np.ones(size), 1.0), Halfspaces(-np.eye(size), 0.0)],
        "ball": [Simplex(), Ball(answer - outward, 1.0)],
        "projection": [jaxsip.Projection(onto_simplex)],
    }[form]
    x0, counted = masks(rng, x0 + (form == "ball") * rng.random() * outward, answer)
    return case(x0, sets, answer, counted)


def forbidden_routes(form, seed):
    rng, size = np.random.default_rng(seed), 6
    shares = rng.dirichlet(np.ones(3))
    answer = sum(share * np.eye(size)[rng.permutation(size)] for share in shares)
    x0 = answer + rng.standard_normal((size, 1)) + rng.standard_normal(size)
    x0, counted = masks(rng, x0 - (answer == 0) * rng.uniform(0.1, 2, x0.shape), answer)
    sums = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    sets = {
        "rows": [Affine(sums, 1.0), Box(0.0, np.inf)],
        "each": [Each(Simplex(), 0), Each(Simplex(), 1)],
    }
    return case(x0, sets[form], answer, counted)


def second_differences(x):
    return -jnp.diff(x, 2)


def smooth_data(order, form, seed):
    """A monotone or convex fit, straight over a long run where the data bends the wrong way."""
    rng, size = np.random.default_rng(seed), 200
    rows = -np.diff(np.eye(size), order, axis=0)
    first, length = rng.integers(0, 60), rng.integers(60, size)
    along = (np.arange(len(rows)) - first) / min(length, len(rows) - first)
    active = (along >= 0) & (along <= 1)
    answer = np.r_[np.zeros(order), np.where(active, 0, decades(rng, 1) / size**order)]
    for _ in range(order):
        answer = np.cumsum(answer)
    pull = np.where(active, np.sin(np.pi * along) ** 2, 0) @ rows
    scale, height = decades(rng, 2), 10 ** rng.uniform(-6, 0)
    answer = scale * (answer + 1)
    sets = {
        "rows": [Halfspaces(rows, 0.0)],
        "ball": [Halfspaces(rows, 0.0), Ball(0.0, 2 * norm(answer))],
        "function": [Preimage(second_differences, Box(-np.inf, 0.0))],
    }
    return case(answer + scale * height * pull / np.abs(pull).max(), sets[form], answer)


def weighted_slack(form, seed):
    """A limit that an action cannot meet, and a slack with a weight of up to 1e8 that can."""
    rng = np.random.default_rng(seed)
    row, weight = unit(rng.standard_normal(3)), 10 ** rng.uniform(0, 4)
    action = -np.sign(row) if form == "box" else -row
    slack = weight * rng.uniform(0.01, 1)
    # The multiplier of the row is slack * weight, and the limit on the action takes the rest.
    x0 = np.r_[action * rng.uniform(0, 1) * min(slack * weight, 1) * np.abs(row).min(), 0]
    x0[:3] += action * (1 - min(slack * weight * np.abs(row).min(), 1))
    limit = Box(-1.0, 1.0) if form == "box" else Ball(0.0, 1.0)
    sets = [Halfspaces(np.r_[row, -1 / weight], row @ action - slack / weight), At(actions, limit)]
    return case(x0, sets, np.r_[action, slack])


def actions(x):
    return x[:3]


def unstable_plant(curved, seed):
    """From a small state that the inputs cannot hold, the answer grows up to 1e5 times."""
    rng, steps = np.random.default_rng(seed), 15
    growth, limit = rng.uniform(1.2, 2.2), decades(rng, 2) / 10
    states = [limit / (growth - 1) * rng.uniform(1.5, 3)]
    for _ in range(steps):
        states.append(growth * states[-1] - limit)
    dynamics = np.hstack([np.eye(steps) - growth * np.eye(steps, k=-1), -np.eye(steps)])
    inputs = Each(Ball(0.0, limit)) if curved else Box(-limit, limit)
    sets = [Affine(dynamics, growth * states[0] * np.eye(steps)[0]), At(later_half, inputs)]
    return case(np.zeros(2 * steps), sets, np.r_[states[1:], np.full(steps, -limit)])


def later_half(x):
    return x[len(x) // 2 :]


def far_matrix_inequality(seed):
    """[[x, 1], [1, y]] is semidefinite and y is small, so x is large."""
    rng = np.random.default_rng(seed)
    most, off = 10 ** rng.uniform(-3, -0.3), np.array([[0.0, 1.0], [1.0, 0.0]])
    sets = [Preimage(jnp.diag, jaxsip.PSDCone(), off), Box(-np.inf, np.array([np.inf, most]))]
    return case(rng.uniform(-0.1, 0.1, 2), sets, np.array([1 / most, most]))


def negative_entropy(x, level):
    return jnp.sum(jax.scipy.special.xlogy(x, x)) - level


def divergence(x, prior, level):
    return jnp.sum(jax.scipy.special.rel_entr(x, prior)) - level


def geometric_mean(x, level):
    return level - jnp.exp(jnp.mean(jnp.log(x)))


def with_domain(kind, holder, seed):
    """Raw outputs, far outside the domain of a function that presses on the answer."""
    rng, size = np.random.default_rng(seed), 10
    spread = 1 if kind == "geometric" else rng.choice([1, 3, 10])
    answer, prior = np.exp(spread * rng.standard_normal(size)), rng.dirichlet(np.full(size, 5))
    answer /= answer.sum()
    function, gradient = {
        "entropy": (Sublevel(negative_entropy, answer @ np.log(answer)), np.log(answer)),
        "kl": (
            Sublevel(divergence, prior, answer @ np.log(answer / prior)),
            np.log(answer / prior),
        ),
        "geometric": (Sublevel(geometric_mean, np.exp(np.log(answer).mean())), -1 / answer),
    }[kind]
    x0 = answer + 10 ** rng.uniform(-1, 1) * unit(gradient) + rng.standard_normal()
    holders = {"simplex": Simplex(), "projection": jaxsip.Projection(onto_simplex)}
    return case(x0, [holders[holder], function], answer)


def volume(x, level):
    return level - jnp.linalg.slogdet(x)[1]


def log_determinant(seed):
    rng = np.random.default_rng(seed)
    vectors, values = np.linalg.qr(rng.standard_normal((3, 3)))[0], np.exp(rng.standard_normal(3))
    skew = rng.standard_normal((3, 3))
    x0 = (vectors * (values - decades(rng, 1) / values)) @ vectors.T + skew - skew.T
    sets = [jaxsip.PSDCone(), Sublevel(volume, np.log(values).sum())]
    return case(x0, sets, (vectors * values) @ vectors.T)


def _each(label, build, *variants):
    return {f"{label}: {variant}": functools.partial(build, variant) for variant in variants}


FAMILIES = {
    **_each("tidy", tidy, *planted.FAMILIES),
    **_each("far start", far_start, *planted.FAMILIES),
    **_each("small part", small_part, "small polyhedron", "smooth", "rough"),
    "two scales": two_scales,
    "units: polyhedron": functools.partial(mixed_units, False, 8),
    "units: wide polyhedron": functools.partial(mixed_units, False, 30),
    "units: curved": functools.partial(mixed_units, True, 8),
    "units: ellipsoid": lone_ellipsoid,
    **_each("logits", masked_logits, "simplex", "rows", "ball", "projection"),
    **_each("routes", forbidden_routes, "rows", "each"),
    **_each("monotone", functools.partial(smooth_data, 1), "rows"),
    **_each("convex", functools.partial(smooth_data, 2), "rows", "ball", "function"),
    **_each("slack", weighted_slack, "box", "ball"),
    "plant: box": functools.partial(unstable_plant, False),
    "plant: balls": functools.partial(unstable_plant, True),
    "matrix inequality": far_matrix_inequality,
    **_each("entropy", functools.partial(with_domain, "entropy"), "simplex", "projection"),
    **_each("kl", functools.partial(with_domain, "kl"), "simplex"),
    **_each("geometric mean", functools.partial(with_domain, "geometric"), "simplex"),
    "log determinant": log_determinant,
}
