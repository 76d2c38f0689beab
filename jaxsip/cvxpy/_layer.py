"""A CVXPY problem as a pure JAX function."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import cvxpy
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._solution import Certificate, Solution
from jaxsip.cvxpy._affine import times
from jaxsip.cvxpy._parameters import Parameter
from jaxsip.cvxpy._program import Program, Result
from jaxsip.cvxpy._reduction import Reduction


class Layer:
    """Solves one instance of a CVXPY problem, as a pure JAX function of its parameters' values.

    It can be jitted, mapped with `jax.vmap` or `jaxsip.batch`, and differentiated in both modes.
    CVXPY runs only here, in the constructor.

    Args:
        problem: A continuous problem that follows CVXPY's DPP rules.
        parameters: All of its parameters, in the order in which their values will be given.
        variables: Those whose values are wanted.

    Raises:
        ValueError: If the problem is not of that kind, or has a parameter that is not listed.

    Examples:
        >>> import cvxpy as cp
        >>> x, scores = cp.Variable(3), cp.Parameter(3)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - scores)), [x >= 0, cp.sum(x) == 1])
        >>> (sparsemax,) = Layer(problem, [scores], [x])(jnp.array([1.0, 0.5, -1.0])).x
        >>> print(sparsemax.round(3))
        [0.75 0.25 0.  ]
    """

    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
        parameters, variables = _checked(problem, parameters, variables)
        self._parameters = list(map(Parameter.of, parameters))
        self._sign = -1 if isinstance(problem.objective, cvxpy.Maximize) else 1
        form, self._variables, self._duals = Reduction.of(problem, parameters, variables)
        self._program = Program(form)
        self._read = jax.jit(self._flattened, static_argnums=1)
        self._show = jax.jit(self._shown, static_argnums=1)

    def __call__(
        self,
        *values: Any,
        rtol: Any = None,
        atol: Any = None,
        max_steps: int | None = None,
        warm_start: Solution | None = None,
        multipliers: bool = False,
        smoothing: Any = None,
    ) -> Solution:
        """Solves the problem in the precision of the widest value. The options are `minimize`'s.

        Returns:
            A `Solution`. Its `x` has the value of each variable, and its `cost` is the objective
            there. `multipliers`, `certificate.conflict` and `certificate.multipliers` have one
            entry for each of the problem's constraints, the first and last as its `dual_value`. A
            value that is NaN or breaks its parameter's attributes gives `INVALID_INPUT`.
        """
        if len(values) != len(self._parameters):
            names = ", ".join(own.name for own in self._parameters)
            raise TypeError(f"Layer: got {len(values)} values for the parameters ({names}).")
        arrays = list(map(Parameter.read, self._parameters, values))
        flat, x0 = self._read(arrays, _precision(values, arrays))
        result = self._program.solve(
            flat,
            x0,
            rtol=rtol,
            atol=atol,
            max_steps=max_steps,
            warm_start=self._unpacked(warm_start),
            smoothing=smoothing,
        )
        return self._show(result, bool(multipliers))

    def _flattened(self, arrays: list[Array], dtype: Any) -> tuple[list[Array], Array]:
        """Returns the flat values and x0, which is NaN if one of them is invalid."""
        each = [own.flat(array, dtype) for own, array in zip(self._parameters, arrays, strict=True)]
        valid = functools.reduce(jnp.logical_and, (flag for _, flag in each), jnp.array(True))
        return [flat for flat, _ in each], jnp.where(
            valid, jnp.zeros(self._program.size, dtype), jnp.nan
        )

    def _shown(self, result: Result, multipliers: bool) -> Solution:
        """A warm start needs all of the conic form's x, so the memory begins with that."""
        solution, nothing = result.solution, result.x[:0]
        conflict = times(self._duals.readers(), result.conflict.astype(nothing.dtype)) > 0
        return dataclasses.replace(
            solution,
            x=self._variables(result.x),
            cost=self._sign * result.cost,
            multipliers=self._duals(result.z) if multipliers else None,
            certificate=Certificate(
                conflict=conflict,
                normals=nothing,
                offsets=nothing,
                multipliers=self._duals(result.farkas),
                direction=self._variables(result.direction),
            ),
            memory=jnp.append(lax.stop_gradient(solution.x), solution.memory),
        )

    def _unpacked(self, earlier: Any) -> Any:
        if not isinstance(earlier, Solution):
            return earlier
        size = self._program.size
        if earlier.memory.ndim != 1 or len(earlier.memory) <= size:
            raise ValueError("Layer: warm_start must be this layer's solution of one instance.")
        return dataclasses.replace(earlier, x=earlier.memory[:size], memory=earlier.memory[size:])


def _checked(problem: Any, parameters: Any, variables: Any) -> tuple[list[Any], list[Any]]:
    if not isinstance(problem, cvxpy.Problem):
        raise TypeError(f"Layer: problem must be a cvxpy.Problem, not {problem!r}.")
    parameters = _listed(parameters, cvxpy.Parameter, "parameters")
    variables = _listed(variables, cvxpy.Variable, "variables")
    given, used = [own.id for own in parameters], {own.id for own in problem.variables()}
    if len(set(given)) < len(given):
        raise ValueError("Layer: a parameter is listed twice.")
    if missing := [own.name() for own in problem.parameters() if own.id not in given]:
        raise ValueError(f"Layer: the problem has parameters that are not listed: {missing}.")
    if foreign := [own.name() for own in variables if own.id not in used]:
        raise ValueError(f"Layer: these variables are not in the problem: {foreign}.")
    if not used:
        raise ValueError("Layer: the problem has no variables.")
    if problem.is_mixed_integer():
        raise ValueError("Layer: the problem has integer variables, and must be continuous.")
    if any(getattr(own, "alpha", cvxpy.Constant(0)).parameters() for own in problem.constraints):
        raise ValueError("Layer: the exponent of a power cone is a parameter, which is not DPP.")
    return parameters, variables


def _listed(given: Any, kind: type, name: str) -> list[Any]:
    items = [] if isinstance(given, cvxpy.Expression) else list(given)
    if isinstance(given, cvxpy.Expression) or not all(isinstance(own, kind) for own in items):
        raise TypeError(f"Layer: {name} must be a list of cvxpy.{kind.__name__}, not {given!r}.")
    return items


def _precision(values: Sequence[Any], arrays: Sequence[Any]) -> Any:
    """Python's numbers and integer arrays have no precision of their own."""
    dtypes = [
        jnp.finfo(jax.dtypes.canonicalize_dtype(array.dtype)).dtype
        for value, array in zip(values, arrays, strict=True)
        if jnp.issubdtype(getattr(value, "dtype", int), jnp.inexact)
        and not getattr(value, "weak_type", False)
    ]
    dtype = jnp.result_type(*dtypes, float)
    if dtype.itemsize < 4:
        raise TypeError(
            f"Layer: {dtype} is too coarse. Convert the values with .astype('float32')."
        )
    return dtype
