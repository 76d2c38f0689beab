"""A cone program in the form that the method reads, and the residuals of a point.

    minimise    linear . x + x' (diagonal + hessian) x / 2 + norm(F x - targets)^2 / 2
    subject to  slacks(A x, offset) in the cone, for each block of the rows of A.

The rows of F follow those of A in one matrix. The program is scaled so that x, the rows and the
gradient are all of about unit size.
"""

import enum
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._cones.base import Cone, Pair
from jaxsip._linalg import listed
from jaxsip._linalg.lanewise import peak, total
from jaxsip._linalg.sparse import Matrix, Sparse
from jaxsip._tracing.lanes import each_lane
from jaxsip._tracing.records import record, static


class Shape(NamedTuple):
    """A block of some `cones` of `width` rows each. It has the first row of each, then the second.

    The other two fields are those of its `Cone`.
    """

    width: int
    cones: int
    mixed_rows: int
    has_link: bool

    @property
    def rows(self) -> int:
        return self.width * self.cones


class Nonlinear(Protocol):
    """An objective that is not quadratic, as a function of one instance's x. It is a pytree."""

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]: ...

    def model(self, x: Array) -> tuple[Array, Array | None, Matrix | None]:
        """Returns `linear`, `diagonal` and `hessian` for its quadratic model at x."""


@record
class Program:
    """The data.

    Attributes:
        sparse: The matrix, or its first rows if the rest are `dense`.
        dense: Present if the system is to be factorised densely. Each sparse row then has one
            entry.
        cones: One for each block.
        offsets: Likewise.
        linear: See above.
        diagonal: See above. None stands for zero, here and in the next three.
        hessian: Symmetric, with a zero diagonal.
        targets: See above.
        curvatures: The whole diagonal of the objective's Hessian, with the part that F adds.
        weight: Multiplies the whole objective. It is one or zero.
        nonlinear: If it is given, it is the objective, and the arrays above are only its model.
        shapes: One for each block.
        owners: The number of blocks, from the first, whose rows are variables of their own.
    """

    sparse: Sparse
    dense: Array | None
    cones: tuple[Cone, ...]
    offsets: tuple[Array, ...]
    linear: Array
    diagonal: Array | None
    hessian: Matrix | None
    targets: Array | None
    curvatures: Array | None
    weight: Array
    nonlinear: Nonlinear | None
    shapes: tuple[Shape, ...] = static()
    owners: int = static()

    @property
    def size(self) -> int:
        return len(self.linear)

    @property
    def constraints(self) -> int:
        return sum(shape.rows for shape in self.shapes)

    def values(self, x: Array) -> Array:
        """Multiplies by the matrix."""
        return jnp.concatenate(
            [times(own, x) for own in (self.sparse, self.dense) if own is not None]
        )

    def adjoint(self, duals: Array) -> Array:
        first, rest = jnp.split(duals, [len(self.sparse)])
        total = times(self.sparse.T, first)
        return total if self.dense is None else total + each_lane(jnp.matmul, rest, self.dense)

    def curvature(self, x: Array) -> Array:
        """Multiplies by the objective's Hessian, without the part that F adds."""
        total = jnp.zeros_like(x) if self.diagonal is None else self.diagonal * x
        return self.weight[None] * (
            total if self.hessian is None else total + times(self.hessian, x)
        )

    def by_block(self, rows: Array) -> list[Array]:
        """Returns an array (width, cones, lanes) for each block. The rows of F are left out."""
        parts = jnp.split(rows, np.cumsum([shape.rows for shape in self.shapes]))
        return [own.reshape(*shape[:2], -1) for own, shape in zip(parts, self.shapes, strict=False)]


class Point(NamedTuple):
    """x, and a pair for each block. It also serves as a direction."""

    x: Array
    pairs: tuple[Pair, ...]


class Residuals(NamedTuple):
    """How far a point is from the optimality conditions. The last six have one number a lane.

    Attributes:
        dual: The gradient plus A' y.
        primal: For each block, its slacks less those that x gives.
        stiffness: For an objective that is not quadratic, the Hessian times x, in magnitude.
        duals: y.
        x_size: The largest entry of x.
        dual_size: That of y or of the gradient's parts.
        gap: The sum of the products of slacks and multipliers.
        descent: How much the linear part of the objective falls from zero to x.
        depth: By how much the sum of the rows, weighted by y, is violated at zero.
        normal_size: A bound on the entries of A' y.
        curvature_size: One on the entries of the Hessian times x.
    """

    dual: Array
    primal: list[Array]
    stiffness: Array | None
    duals: Array
    x_size: Array
    dual_size: Array
    gap: Array
    descent: Array
    depth: Array
    normal_size: Array
    curvature_size: Array


class Goal(enum.IntEnum):
    """Which conditions a point is to meet. Those of the two certificates have no constant terms."""

    OPTIMUM = 1
    # A' y = 0, with y in the dual cones. The slacks do not count.
    FARKAS = 2
    # The Hessian times x is zero, and A x lies in the cones. The multipliers do not count.
    RAY = 3


def residuals_at(program: Program, point: Point, goal: Array) -> Residuals:
    values, tau = program.values(point.x), (goal == Goal.OPTIMUM.value).astype(point.x.dtype)[None]
    blocks = list(zip(program.cones, program.offsets, point.pairs, strict=True))
    primal = [
        jnp.where(
            goal[None, None] == Goal.FARKAS.value,
            0,
            pair.slacks - cone.slacks(own, tau[None] * offset),
        )
        for (cone, offset, pair), own in zip(blocks, program.by_block(values), strict=True)
    ]
    duals = flat(cone.dual(pair.multipliers) for cone, _, pair in blocks)
    duals = jnp.where(goal[None] == Goal.RAY.value, 0, duals)
    misses = values[program.constraints :]
    if program.targets is not None:
        misses = program.weight[None] * (misses - tau * program.targets)
    normal, curvature = (
        program.adjoint(jnp.concatenate([duals, misses])),
        program.curvature(point.x),
    )
    linear = program.weight[None] * program.linear
    parts, stiffness = [tau * linear, curvature], None
    if program.nonlinear is not None:
        # Beside a singular bound both parts of the model's gradient are huge, in one entry only.
        stiffness = jnp.abs(curvature)
        parts = [tau * linear + curvature, jnp.minimum(stiffness, 1)]
    return Residuals(
        dual=tau * linear + curvature + normal,
        primal=primal,
        stiffness=stiffness,
        duals=duals,
        x_size=peak([point.x]),
        dual_size=peak([duals, misses, *parts]),
        gap=total(pair.slacks * pair.multipliers for pair in point.pairs),
        descent=-total([linear * point.x]),
        depth=-total(offset * pair.multipliers for _, offset, pair in blocks),
        normal_size=peak([normal, misses]),
        curvature_size=peak([curvature, misses]),
    )


def times(matrix: Matrix, vector: Array) -> Array:
    if not isinstance(matrix, Sparse):
        return each_lane(jnp.matmul, matrix, vector)
    entries = matrix.values, np.arange(len(matrix.values))
    return listed.summed(len(matrix), matrix.rows.array, entries, (vector, matrix.columns.array))


def flat(arrays: Iterable[Array]) -> Array:
    """Joins arrays into one vector for each lane."""
    parts = [own.reshape(-1, own.shape[-1]) for own in arrays]
    lanes = max(own.shape[-1] for own in parts)
    return jnp.concatenate([jnp.broadcast_to(own, (len(own), lanes)) for own in parts])
