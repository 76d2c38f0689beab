"""The untidy problems with options added, and directions in which to move their data.

An option draws its arrays for a case, and adds them to a `Call`. Its shapes depend only on the
family, so one compilation serves every seed. It comes after the data have moved, so the rows that
it repeats stay duplicates.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from numpy.linalg import norm

import jaxsip
from jaxsip import Ball, Box, Halfspaces, Soft
from tests import untidy
from tests.planted import unit
from tests.untidy import decades


def noisy_trend(seed):
    """A monotone fit with short runs. The trend is not the answer, but it gives the scale."""
    rng, size = np.random.default_rng(seed), 420
    scale, trend = decades(rng, 2), np.linspace(-1, 1, size) ** 3
    rising = Halfspaces(-np.diff(np.eye(size), axis=0), 0.0)
    return untidy.case(scale * (trend + rng.standard_normal(size) / 2), [rising], scale * trend)


FAMILIES = untidy.FAMILIES | {"noisy trend": noisy_trend}


class Call(NamedTuple):
    x0: Any
    sets: list
    options: dict
    solve: Callable = jaxsip.nearest_point

    def with_options(self, **options):
        return self._replace(options=self.options | options)

    def with_set(self, added):
        return self._replace(sets=[*self.sets, added])


class Option(NamedTuple):
    """draw(rng, case) gives arrays, and add(call, those, the family's first case) a new call."""

    draw: Callable
    add: Callable


def _nothing(rng, case):
    return ()


def _entry_sizes(case):
    """Masks count as no larger than the problem, and zeros as typical entries."""
    own = np.abs(case.answer) + np.minimum(np.abs(case.x0), case.size)
    return np.where(own > 0, own, own.mean())


def _weights(rng, case):
    """They span up to six orders."""
    return decades(rng, 2) * 10 ** (rng.choice([1, 4, 6]) * rng.random(case.x0.shape))


def _soft_rows(rng, case):
    """One is slack, two are missed or bind, and the last is missed and all zeros."""
    sizes = _entry_sizes(case).ravel()
    rows = rng.standard_normal((4, len(sizes))) / sizes * [[1], [1], [1], [0]]
    limits = rows @ case.answer.ravel() + rng.uniform(0.1, 1, 4) * [1e3, -1, -1, -1]
    return rows, limits, np.min(sizes) ** 2 * 10 ** rng.uniform(-1, 3, 4)


def _soft_ball(rng, case):
    size = norm(case.answer)
    away = unit(rng.standard_normal(case.x0.size)).reshape(case.x0.shape)
    return case.answer + size * away, size * rng.uniform(0.5, 1.1), size * decades(rng, 2)


def _padded(call, drawn, first):
    """Repeats rows, one of them scaled, and adds 0 <= 1 and 0 <= 0."""
    own = next(one for one in call.sets if isinstance(one, Halfspaces))
    rows = jnp.atleast_2d(own.A)
    limits, picked = jnp.broadcast_to(own.b, len(rows)), np.array([0, len(rows) // 2, 0, 0])
    factors = jnp.array([1, 3, 0, 0], rows.dtype)
    limits = (factors * limits[picked]).at[2].set(1)
    return call.with_set(Halfspaces(factors[:, None] * rows[picked], limits))


def _sparse(call, drawn, first):
    sets = list(call.sets)
    for k, one in enumerate(first.sets):
        if isinstance(one, Halfspaces | jaxsip.Affine) and np.ndim(one.A) == 2:
            places = np.nonzero(one.A)
            matrix = BCOO((sets[k].A[places], np.transpose(places)), shape=np.shape(one.A))
            sets[k] = type(one)(matrix, sets[k].b)
    return call._replace(sets=sets)


def _costed(call, weights, first):
    """States the distance under some weights as a cost, which knows nothing of x0."""
    solve = functools.partial(jaxsip.minimize, jaxsip.Quadratic(weights, -weights * call.x0))
    return call._replace(solve=lambda x0, *rest, **options: solve(0 * x0, *rest, **options))


OPTIONS = {
    "cost": Option(_weights, _costed),
    "metric": Option(_weights, lambda call, drawn, _: call.with_options(metric=drawn)),
    "soft": Option(
        _soft_rows, lambda call, drawn, _: call.with_set(Soft(Halfspaces(*drawn[:2]), drawn[2]))
    ),
    "soft ball": Option(
        _soft_ball, lambda call, drawn, _: call.with_set(Soft(Ball(*drawn[:2]), drawn[2]))
    ),
    "smoothing": Option(
        lambda rng, case: np.min(_entry_sizes(case)) ** 2 * 10 ** rng.uniform(-4, 0),
        lambda call, drawn, _: call.with_options(smoothing=drawn),
    ),
    "multipliers": Option(_nothing, lambda call, *_: call.with_options(multipliers=True)),
    # The caller of the solve supplies the earlier solution.
    "warm": Option(_nothing, lambda call, *_: call),
    "padding": Option(_nothing, _padded),
    "sparse": Option(_nothing, _sparse),
}


class Data(NamedTuple):
    x0: Any
    sets: list
    drawn: dict

    def moved(self, step, direction):
        return jax.tree.map(lambda leaf, change: leaf + step * change, self, direction)


class Varied(NamedTuple):
    """One direction moves x0, and one all the rest. Each moves x by about `size`, if it is free."""

    data: Data
    directions: tuple[Data, Data]
    size: float
    judged: Any


def posed(family, data):
    call, first = Call(data.x0, data.sets, {}), FAMILIES[family](0)
    for name, option in OPTIONS.items():
        if name in data.drawn:
            call = option.add(call, data.drawn[name], first)
    return call


def varied(family, options, seed):
    case, rng = FAMILIES[family](seed), np.random.default_rng([seed, 1])

    def widened(limit):
        return limit + 0.1 * rng.random(np.shape(limit)) * np.abs(limit)

    def loosened(one):
        """The planted answer is on a kink, since more sets pass through it than push."""
        match one:
            case Halfspaces():
                return Halfspaces(one.A, widened(one.b))
            case Box():
                return Box(-widened(-one.lower), widened(one.upper))
            case Ball():
                return Ball(one.center, widened(one.radius))
            case jaxsip.At():
                return jaxsip.At(one.where, loosened(one.set))
        return one

    def change(path, leaf):
        """Dependent equalities must stay dependent and consistent, and a form symmetric."""
        name = getattr(path[-1], "name", None)
        factors = rng.standard_normal(() if name in ("b", "Q") else leaf.shape[-1:])
        return np.where(np.isfinite(leaf), leaf, 0) * factors * (name != "total")

    sets = [loosened(one) for one in case.sets]
    data = Data(case.x0, sets, {name: OPTIONS[name].draw(rng, case) for name in options})
    data = jax.tree.map(lambda leaf: np.asarray(leaf, float), data)
    sizes, still = _entry_sizes(case), jax.tree.map(np.zeros_like, data)
    rest = jax.tree.map_with_path(change, data)._replace(x0=still.x0)
    if "soft" in options:
        rows, *others = rest.drawn["soft"]
        rows[-1] = data.drawn["soft"][0][0] / np.max(data.drawn["soft"][2] / np.min(sizes) ** 2)
        rest.drawn["soft"] = rows, *others
    if "smoothing" in options:
        rest.drawn["smoothing"] = still.drawn["smoothing"]
    start = still._replace(x0=sizes * rng.standard_normal(sizes.shape))
    return Varied(data, (start, rest), norm(sizes[case.judged]), case.judged)
