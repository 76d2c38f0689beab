"""Random problems built around a known nearest point.

Each set is made to pass through the answer with a chosen normal, or to hold it inside. The start
is the answer plus a non-negative combination of those normals, which is the optimality condition.
Shapes depend only on the family, so one compilation serves every seed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsip

FAMILIES = ("small polyhedron", "wide polyhedron", "smooth", "rough", "matrix")


class Planted(NamedTuple):
    x0: np.ndarray
    sets: list
    answer: np.ndarray
    # x0 - answer, without the rounding of that difference.
    pull: np.ndarray


def unit(vector):
    return vector / np.linalg.norm(vector, axis=-1, keepdims=True)


def onto_ball(x, center, radius):
    return center + (x - center) * jnp.minimum(1, radius / jnp.linalg.norm(x - center))


def log_sum_exp(x, rows, anchor, width, level):
    return jnp.log(jnp.sum(jnp.exp(rows @ (x - anchor) / width))) - level


class _Builder:
    """Adds sets that all have room in the direction `inward`, so that the problem is well posed."""

    def __init__(self, rng, size, scale, shift):
        self.rng, self.size, self.scale = rng, size, scale
        self.answer = scale * (rng.standard_normal(size) + shift)
        self.inward = unit(rng.standard_normal(size))
        self.pull = np.zeros(size)
        self.sets = []
        self.thinness = rng.choice([1.0, 0.3, 0.05])

    def normal(self):
        across = self.rng.standard_normal(self.size)
        across = unit(across - (across @ self.inward) * self.inward)
        return unit(across - self.thinness * self.rng.uniform(0.3, 1) * self.inward)

    def slack(self, normal):
        """Chooses between pressing on the set, touching it and lying inside, by this distance."""
        kind = self.rng.choice(3, p=[0.45, 0.1, 0.45])
        if kind == 0:
            self.pull += self.rng.uniform(0.05, 1) * self.scale * normal
        return self.rng.uniform(0.01, 1) * self.scale if kind == 2 else 0.0

    def halfspaces(self, count):
        rows = np.array([self.normal() for _ in range(count)])
        rows[-1] = rows[0]
        limits = rows @ self.answer + [self.slack(row) for row in rows]
        self.sets.append(jaxsip.Halfspaces(rows, limits))

    def affine(self, count):
        rows = self.rng.standard_normal((count, self.size))
        rows[-1] = rows[0] - rows[1]
        rows -= np.outer(rows @ self.inward, self.inward)
        self.pull += self.scale * self.rng.standard_normal(count) @ rows / self.size
        self.sets.append(jaxsip.Affine(rows, rows @ self.answer))

    def box(self):
        signs = -np.sign(self.inward)
        near = self.answer + signs * [self.slack(row) for row in np.diag(signs)]
        far = self.answer - signs * self.rng.choice([self.scale, np.inf], self.size)
        self.sets.append(jaxsip.Box(np.minimum(near, far), np.maximum(near, far)))

    def ball(self, kind=jaxsip.Ball):
        normal, radius = self.normal(), self.scale * self.rng.uniform(0.5, 3)
        self.sets.append(kind(self.answer - radius * normal, np.array(radius + self.slack(normal))))

    def ellipsoid(self):
        factor = self.rng.standard_normal((self.size, self.size)) * self.rng.uniform(
            0.1, 1, self.size
        )
        form, normal = factor @ factor.T + 0.01 * np.eye(self.size), self.normal()
        offset = self.scale * unit(np.linalg.solve(form, normal))
        form /= offset @ form @ offset * (1 + self.slack(normal) / self.scale)
        self.sets.append(jaxsip.Ellipsoid(self.answer - offset, form))

    def l1_ball(self):
        signs = -np.sign(self.inward)
        offset = self.scale * signs * self.rng.uniform(0.1, 1, self.size)
        offset[np.argmin(np.abs(self.inward))] = 0
        normal = unit(np.where(offset == 0, self.rng.uniform(-1, 1), signs))
        radius = np.abs(offset).sum() + self.slack(normal)
        self.sets.append(jaxsip.L1Ball(self.answer - offset, radius))

    def cone(self):
        spoke = unit(self.rng.standard_normal(3))
        rows, normal = self.rng.standard_normal((3, self.size)) / 3, self.normal()
        matrix = np.vstack([spoke @ rows - normal, rows])
        image = self.scale * np.append(1, spoke) + np.append(self.slack(normal), np.zeros(3))
        offset = image - matrix @ self.answer
        self.sets.append(jaxsip.Preimage(matrix, jaxsip.SecondOrderCone(), offset))

    def sublevel(self):
        rows, normal = self.rng.standard_normal((4, self.size)) / 3, self.normal()
        rows += normal - rows.mean(axis=0)
        level = np.log(4) + self.slack(normal) / self.scale
        params = rows, self.answer, np.array(self.scale), np.array(level)
        self.sets.append(jaxsip.Sublevel(log_sum_exp, *params))


def _matrix(rng, scale):
    builder = _Builder(rng, 16, scale, 0.0)
    vectors = np.linalg.qr(rng.standard_normal((4, 4)))[0]

    def flat(values):
        return ((vectors * np.array(values)) @ vectors.T).ravel()

    values = scale * np.array([2.0, rng.choice([2.0, 1.5]), rng.uniform(0.2, 1), 0.0])
    builder.answer = flat(values)
    builder.inward = unit(flat([-1, -1, -1, 1]))
    builder.sets += [
        jaxsip.PSDCone(-builder.slack(flat([0, 0, 0, -1]))),
        jaxsip.SpectralBall(values[0] + builder.slack(flat([1, 0, 0, 0]))),
        jaxsip.NuclearBall(values.sum() + builder.slack(flat([1, 1, 1, 0.3]) / 2)),
    ]
    builder.halfspaces(3)
    return builder


def plant(family, seed, scale=1.0, shift=0.0):
    """Returns a problem whose geometry depends only on the seed; matrices are not shifted."""
    rng = np.random.default_rng(seed)
    if family == "matrix":
        builder = _matrix(rng, scale)
        x0, answer = builder.answer + builder.pull, builder.answer
        return Planted(x0.reshape(4, 4), builder.sets, answer.reshape(4, 4), builder.pull)
    builder = _Builder(rng, 30 if family == "wide polyhedron" else 8, scale, shift)
    builder.halfspaces(20 if "polyhedron" in family else 3)
    if family != "rough":
        builder.affine(3)
    if family != "wide polyhedron":
        builder.box()
    if family == "smooth":
        builder.ball()
        builder.ball()
        builder.ellipsoid()
    if family == "rough":
        builder.ball(lambda center, radius: jaxsip.Projection(onto_ball, center, radius))
        builder.l1_ball()
        builder.cone()
        builder.sublevel()
    return Planted(builder.answer + builder.pull, builder.sets, builder.answer, builder.pull)


def cut_off(problem, gap):
    """Adds the halfspace that begins `gap` beyond the answer, toward the start.

    With a positive gap the intersection is empty. With a negative one the answer stays.
    """
    if not problem.pull.any():
        return None
    outward = unit(problem.pull)
    beyond = jaxsip.Halfspaces(-outward, -(outward @ problem.answer.ravel() + gap))
    return problem._replace(sets=[*problem.sets, beyond])
