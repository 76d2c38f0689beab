"""jaxsip as one of CVXPY's conic solvers."""

import time
from typing import Any

import cvxpy.settings as names
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from jaxsip._solution import Status
from jaxsip.cvxpy._conic_form import ConicForm
from jaxsip.cvxpy._program import Program

# A solve that stalls at the default tolerance is repeated at this one, and is then inaccurate.
_REDUCED_RTOL = 1e-6
_STATUSES = {
    Status.CONVERGED: names.OPTIMAL,
    Status.INFEASIBLE: names.INFEASIBLE,
    Status.UNBOUNDED: names.UNBOUNDED,
    Status.MAX_STEPS: names.USER_LIMIT,
}


class Solver(ConicSolver):
    """The class of `SOLVER`. It takes the options `rtol`, `atol` and `max_steps` of `minimize`."""

    SUPPORTED_CONSTRAINTS = (*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, ExpCone, PowCone3D, SvecPSD)
    EXP_CONE_ORDER = (0, 1, 2)
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True
    BOUNDED_VARIABLES = True
    # New values of the parameters then keep the patterns, and so the compiled program.
    REQUIRES_PARAM_TENSORS = True

    def name(self) -> str:
        return "JAXSIP"

    def import_solver(self) -> None:
        """There is nothing left to import."""

    def cite(self, data: Any) -> str:
        return "@misc{jaxsip, title = {jaxsip: points in intersections of convex sets, on JAX}}"

    def supports_quad_obj(self) -> bool:
        return True

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        """Always starts cold, since a warm start would be a second program to compile."""
        began, source = time.perf_counter(), data[names.PARAM_PROB]
        options = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        if unknown := options.keys() - {"rtol", "atol", "max_steps"}:
            raise TypeError(f"jaxsip takes rtol, atol and max_steps, not {sorted(unknown)}.")
        program = self._program(source, {} if solver_cache is None else solver_cache)
        with jax.enable_x64(True):
            arguments = [jnp.asarray(_parameter_vector(source))], jnp.zeros(program.size, float)
            result = jax.device_get(program.solve(*arguments, **options))
            status = _STATUSES.get(Status(int(result.solution.status)), names.SOLVER_ERROR)
            if result.solution.status == Status.STALLED and "rtol" not in options:
                result = jax.device_get(program.solve(*arguments, rtol=_REDUCED_RTOL, **options))
                status = names.OPTIMAL_INACCURATE if result.solution.converged else status
        if verbose:
            print(result.solution)
        return {
            "status": status,
            "x": np.array(result.x),
            "z": np.array(result.farkas if status == names.INFEASIBLE else result.z),
            "cost": float(result.cost),
            "attributes": {
                names.SOLVE_TIME: time.perf_counter() - began,
                names.NUM_ITERS: int(result.solution.steps),
                names.EXTRA_STATS: result.solution,
            },
        }

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Solution:
        status, attributes = solution["status"], solution["attributes"]
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(solution["z"], utilities.extract_dual_value, constraints)
        if status not in names.SOLUTION_PRESENT:
            return failure_solution(status, attributes, duals if status == names.INFEASIBLE else {})
        primals = {inverse_data[self.VAR_ID]: solution["x"]}
        return Solution(status, solution["cost"], primals, duals, attributes)

    def _program(self, source: Any, cache: dict[str, Any]) -> Program:
        if cache.get(self.name(), [None])[0] is not source:
            inputs = scipy.sparse.eye_array(source.total_param_size + 1, format="csr")
            cache[self.name()] = source, Program(ConicForm.of(source, inputs))
        return cache[self.name()][1]


def _parameter_vector(source: Any) -> np.ndarray:
    vector = np.zeros(source.total_param_size)
    for parameter in source.parameters:
        first, value = source.param_id_to_col[parameter.id], parameter.value
        value = value.toarray() if scipy.sparse.issparse(value) else value
        vector[first : first + parameter.size] = np.ravel(value, order="F")
    return vector


# CVXPY discards a problem's caches whenever it is given another solver object.
SOLVER = Solver()
