"""Reduces a problem to its conic form, and finds the linear maps into that form and back.

CVXPY holds those maps as Python code. Each only moves and scales entries, so running it once on
numbered entries gives its matrix.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy
import cvxpy.settings as names
import jax
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsip.cvxpy._affine import Affine, selection, times
from jaxsip.cvxpy._conic_form import ConicForm
from jaxsip.cvxpy._solver import Solver


class _WithoutValues(Solver):
    """Stops at the parameters' tensors, for which the parameters need no values."""

    # With bounds, CVXPY would add redundant ones to its own variables.
    BOUNDED_VARIABLES = False

    def apply(self, problem: Any) -> tuple[Any, Any]:
        _, data, inverse_data = self._prepare_data_and_inv_data(problem)
        return data, inverse_data


class Recovery(NamedTuple):
    """A linear map from a real vector to a pytree of arrays.

    Attributes:
        matrix: Has a row for each entry of each array, or two if the array is complex.
        example: The pytree.
    """

    matrix: Affine
    example: Any

    @classmethod
    def of(cls, recover: Callable[[np.ndarray], Any], classes: Sequence[np.ndarray]) -> "Recovery":
        """`classes` split the vector's entries, so that no result reads two of one class."""
        labels = np.arange(1.0, len(classes[0]) + 1)
        example, parts = recover(labels), []
        for members in classes:
            factors, marked = _flat(recover(1.0 * members)), _flat(recover(members * labels))
            rows = np.flatnonzero(factors)
            columns = np.rint(marked[rows] / factors[rows]).astype(int) - 1
            parts.append(selection(rows, columns, (len(factors), len(labels)), factors[rows]))
        matrix = sum(parts[1:], parts[0])
        if not np.allclose(matrix @ np.sin(labels), _flat(recover(np.sin(labels)))):
            raise ValueError(
                "This version of CVXPY reduces the problem in a way that is not known."
            )
        return cls(matrix, example)

    def __call__(self, vector: Array) -> Any:
        leaves, tree = jax.tree.flatten(self.example)
        flat, start, found = times(self.matrix, vector), 0, []
        for leaf in leaves:
            parts = []
            for _ in range(1 + np.iscomplexobj(leaf)):
                parts.append(flat[start : start + leaf.size].reshape(leaf.shape))
                start += leaf.size
            found.append(lax.complex(*parts) if len(parts) > 1 else parts[0])
        return jax.tree.unflatten(tree, found)

    def readers(self) -> Affine:
        """Returns which entries of the vector each item of the example's sequence reads."""
        owners = np.repeat(np.arange(len(self.example)), [len(_flat(own)) for own in self.example])
        shape = len(self.example), len(owners)
        return selection(owners, np.arange(len(owners)), shape) @ abs(self.matrix)


def _flat(tree: Any) -> np.ndarray:
    leaves = jax.tree.leaves(tree)
    parts = ([own.real, own.imag] if np.iscomplexobj(own) else [own] for own in leaves)
    return np.concatenate([np.zeros(0), *(np.ravel(part) for pair in parts for part in pair)])


class Reduction(NamedTuple):
    """A problem's conic form, and the maps from its x and z to the variables and the duals.

    The form is a function of each parameter's entries by rows, with any imaginary parts last.
    """

    form: ConicForm
    variables: Recovery
    duals: Recovery

    @classmethod
    def of(cls, problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> "Reduction":
        # A copy leaves the caches of the user's problem alone.
        copied = cvxpy.Problem(problem.objective, problem.constraints)
        try:
            data, chain, inverse_data = copied.get_problem_data(_WithoutValues(), enforce_dpp=True)
        except (cvxpy.error.DCPError, cvxpy.error.DPPError) as error:
            raise ValueError(
                "Layer: the problem must be convex by CVXPY's rules, and follow its DPP rules. "
                "In particular, two parameters may not be multiplied together: make their "
                "product a parameter, and compute it in JAX."
            ) from error
        except cvxpy.error.SolverError as error:
            raise ValueError(f"Layer: the problem must be continuous. {error}") from error
        source = data[names.PARAM_PROB]
        form = ConicForm.of(source, _inputs(source, chain, parameters))

        def values_at(x: np.ndarray) -> tuple[np.ndarray, ...]:
            found = source.split_solution(x)
            for reduction in reversed(chain.reductions):
                found = reduction.var_forward(found)
            return tuple(_shaped_as(own, found.get(own.id, 0)) for own in variables)

        def duals_at(z: np.ndarray) -> tuple[Any, ...]:
            x = np.zeros(source.x.size)
            solved = {"status": names.OPTIMAL, "x": x, "z": z, "cost": 0.0, "attributes": {}}
            found = chain.invert(solved, inverse_data).dual_vars
            return tuple(_dual_value(own, found.get(own.id)) for own in problem.constraints)

        # The dual of a rotated cone adds the first entry of a second-order cone to another.
        heads = [cones.rows[:, 0] for cones in form.cones if cones.kind == "second_order"]
        is_head = np.isin(np.arange(source.constr_size), np.concatenate([[], *heads]))
        return cls(
            form=form,
            variables=Recovery.of(values_at, [np.ones(source.x.size, bool)]),
            duals=Recovery.of(duals_at, [is_head, ~is_head]),
        )


def _inputs(source: Any, chain: Any, parameters: Sequence[Any]) -> Affine:
    """Returns CVXPY's vector of parameters as a function of the user's."""
    labelled, count = {}, 0
    for parameter in parameters:
        parts = 1 + parameter.is_complex()
        labels = count + np.arange(1.0, parts * parameter.size + 1).reshape(parts, *parameter.shape)
        labelled[parameter.id] = labels[0] + 1j * labels[1] if parts > 1 else labels[0]
        count += labels.size
    for reduction in chain.reductions:
        labelled = reduction.param_forward(labelled)
    places = np.full(source.total_param_size + 1, count)
    for parameter in source.parameters:
        first = source.param_id_to_col[parameter.id]
        places[first : first + parameter.size] = np.ravel(labelled[parameter.id], order="F") - 1
    return selection(np.arange(len(places)), places, (len(places), count + 1))


def _shaped_as(variable: Any, value: Any) -> np.ndarray:
    value = value.toarray() if scipy.sparse.issparse(value) else value
    return np.broadcast_to(value, variable.shape).astype(
        complex if variable.is_complex() else float
    )


def _dual_value(constraint: Any, dual: Any) -> Any:
    """Returns the `dual_value` that a solve would leave, without touching the user's constraint."""
    if dual is None:
        return None
    copied = copy.copy(constraint)
    copied.dual_variables = [cvxpy.Variable(own.shape) for own in constraint.dual_variables]
    copied.save_dual_value(dual)
    return jax.tree.map(np.asarray, copied.dual_value)
