"""Reads the cone program that CVXPY makes of a problem. These parts of CVXPY are not public.

    minimise    x' P x / 2 + q . x + d
    subject to  A x + b in a product of cones, and lower <= x <= upper.

Its duals z lie in the dual cones, and the gradient of the objective is A' z.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsip.cvxpy._affine import Affine, AffineMatrix, constant


class Cones(NamedTuple):
    """Cones of one kind and width. `rows` has those of A, with one cone a row.

    A semidefinite cone has the upper triangle of its matrix by columns, with a factor of root two
    off the diagonal. `exponents` are those of power cones.
    """

    kind: str
    rows: np.ndarray
    exponents: np.ndarray | None = None


class ConicForm(NamedTuple):
    """The data, as affine functions of the parameters. `zero` and `nonnegative` are rows of A."""

    P: AffineMatrix
    q: Affine
    d: Affine
    A: AffineMatrix
    b: Affine
    lower: Affine
    upper: Affine
    zero: np.ndarray
    nonnegative: np.ndarray
    cones: list[Cones]

    @classmethod
    def of(cls, program: Any, inputs: Affine) -> "ConicForm":
        """Takes a `ParamConeProg`, and its vector of parameters as a function of ours."""
        size, count, width = program.x.size, program.constr_size, inputs.shape[1]

        def matrix(tensor: Any, shape: tuple[int, int]) -> AffineMatrix:
            found = AffineMatrix.of_tensor(
                Affine((0, inputs.shape[0])) if tensor is None else tensor, shape
            )
            return found._replace(values=found.values @ inputs)

        def bound(tensor: Any, values: Any, default: float) -> Affine:
            if tensor is not None:
                return Affine(tensor) @ inputs
            return constant(np.full(size, default) if values is None else values, width)

        objective = matrix(program.q, (size + 1, 1)).column(0)
        rows = matrix(program.A if count else None, (count, size + 1))
        zero, nonnegative, cones = _cones(program.cone_dims)
        return cls(
            P=matrix(program.P, (size, size)),
            q=objective[:-1],
            d=objective[-1:],
            A=rows.with_columns(np.arange(size)),
            b=rows.column(size),
            lower=bound(program.lb_tensor, program.lower_bounds, -np.inf),
            upper=bound(program.ub_tensor, program.upper_bounds, np.inf),
            zero=zero,
            nonnegative=nonnegative,
            cones=cones,
        )


def _cones(dims: Any) -> tuple[np.ndarray, np.ndarray, list[Cones]]:
    """Returns the rows of each kind. A cone of width one is only a sign."""
    widths = {
        "second_order": dims.soc,
        "semidefinite": [order * (order + 1) // 2 for order in dims.psd],
        "exponential": [3] * dims.exp,
        "power": [3] * len(dims.p3d),
    }
    start = dims.zero + dims.nonneg
    nonnegative, cones = [np.arange(dims.zero, start)], []
    for kind, listed in widths.items():
        each = np.array(listed, int)
        firsts, start = start + np.cumsum(each) - each, start + int(each.sum())
        nonnegative.append(firsts[each == 1])
        exponents = np.array(dims.p3d) if kind == "power" else None
        for width in np.unique(each[each > 1]):
            cones.append(Cones(kind, firsts[each == width, None] + np.arange(width), exponents))
    return np.arange(dims.zero), np.concatenate(nonnegative), cones
