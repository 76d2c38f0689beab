"""Factorises the constraints that are equalities, so that a QP can work within them.

Users often write an equality as a row or a bound whose two limits are equal, which shows only in
the values. So there is a *slot* for each equality that there may be, and those not in use hold
zeros. A batch shares the factorisation, which is for the equalities that most instances have.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import added, take
from jaxsip._linalg.hull import Hull, factorise


class Equalities(NamedTuple):
    """Some of a list of constraints, held as equalities.

    Attributes:
        places: The place of each slot's constraint in the list. None if they lead the list.
        used: Which slots are in use.
        hull: The factorisation of their normals.
        inverse: Takes a change in their values to the shortest step that makes it.
        transposed: `inverse` again. A product with either one is fast from one side only.
    """

    places: Array | None
    used: Array
    hull: Hull
    inverse: Array
    transposed: Array

    @classmethod
    def leading(cls, normals: Array, data_precision: float) -> "Equalities":
        """Factorises the first constraints of the list, which are known to be equalities."""
        return cls._of(None, jnp.ones(len(normals), bool), normals, data_precision)

    @classmethod
    def by_value(
        cls, equal: Array, normals: Array, slots: int, data_precision: float
    ) -> "Equalities":
        """Factorises the first constraints that are `equal`, given the normals of them all."""
        places = jnp.nonzero(equal, size=slots)[0].astype(jnp.int32)
        used = jnp.arange(slots) < jnp.sum(equal)
        return cls._of(places, used, jnp.where(used[:, None], normals[places], 0), data_precision)

    @classmethod
    def _of(
        cls, places: Array | None, used: Array, normals: Array, data_precision: float
    ) -> "Equalities":
        hull = factorise(normals, data_precision)
        return cls(places, used, hull, inverse=hull.inverse, transposed=hull.inverse.T)

    def chosen(self, values: Array) -> Array:
        """Returns the entry of each slot, given one for each constraint of the list."""
        return values[: len(self.used)] if self.places is None else take(values, self.places)

    def step(self, changes: Array) -> Array:
        """Returns the shortest step that changes each slot's value by so much."""
        return self.transposed @ jnp.where(self.used & jnp.isfinite(changes), changes, 0)

    def with_multipliers(self, multipliers: Array, residual: Array) -> Array:
        """Adds to the multipliers of the list those by which the equalities take up `residual`."""
        found = self.inverse @ residual
        if self.places is None:
            return multipliers + jnp.pad(found, (0, len(multipliers) - len(found)))
        return added(multipliers, self.places, found)
