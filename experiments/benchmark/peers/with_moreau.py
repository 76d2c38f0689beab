"""Moreau, a batched and threaded conic solver with its own derivatives."""

import moreau
import numpy as np
import scipy.sparse

from experiments.benchmark.cases import GRADIENT
from experiments.benchmark.constraints import Constraints
from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.tuning import Contestant, Options, Run, Setting, tolerances

_SOLVED = (moreau.SolverStatus.Solved, moreau.SolverStatus.AlmostSolved)


def contestant(problem: Problem) -> Contestant:
    form, costs = problem.constraints.without_bounds(), -problem.workload.x0
    size, differentiate = costs.shape[1], problem.task.job == GRADIENT
    pattern, values, limits = _conic(form)
    cones = moreau.Cones(
        num_zero_cones=len(form.A),
        num_nonneg_cones=form.h.shape[1],
        so_cone_dims=[size + 1] * len(form.quadrics),
    )
    on_gpu = problem.task.device == "gpu" and moreau.device_available("cuda")

    def build(setting: Setting, count: int) -> Run:
        parts = [slice(i, min(i + setting.chunk, count)) for i in range(0, count, setting.chunk)]
        structure = np.arange(size + 1), np.arange(size), pattern.indptr, pattern.indices
        solvers = {}
        for length in {part.stop - part.start for part in parts}:
            settings = _settings(setting, length, differentiate)
            solvers[length] = moreau.CompiledSolver(
                size, limits.shape[1], *structure, cones, settings
            )
            if not form.varying:
                solvers[length].setup(np.ones(size), values)

        def solve(part: slice) -> Answer:
            solver = solvers[part.stop - part.start]
            if form.varying:
                solver.setup(np.ones((part.stop - part.start, size)), values[part])
            x = np.asarray(solver.solve(costs[part], limits[part]).x)
            converged = [status in _SOLVED for status in solver.info.status]
            gradient = -solver.backward(x - problem.target)["dq"] if differentiate else None
            return Answer(x, converged, gradient)

        def run() -> Answer:
            fields = zip(*map(solve, parts), strict=True)
            return Answer._make(None if f[0] is None else np.concatenate(f) for f in fields)

        return run

    variants: list[Options] = [] if form.quadrics else [{"solver": "active_set", "device": "cpu"}]
    variants += [{"solver": "ipm", "device": "cpu", "method": m} for m in ("qdldl", "faer-1t")]
    if on_gpu:
        variants = [{"solver": "ipm", "device": "cuda", "method": "auto"}]
    if form.quadrics:
        # With its usual long steps it can stall on a cone, short of the accuracy.
        variants = [variant | {"step": step} for step in (0.8, 0.99) for variant in variants]
    # On a cone the error can be far larger than the gap.
    guess = problem.accuracy * (1e-3 if form.quadrics else 1e-1)
    chunks = (problem.batch, 256)
    return Contestant(build, "tolerance", tolerances(2, 14), guess, variants, chunks, on_gpu)


def _settings(setting: Setting, batch: int, differentiate: bool) -> moreau.Settings:
    options, tolerance = setting.options, setting.effort
    interior = moreau.IPMSettings(
        tol_gap_abs=tolerance,
        tol_gap_rel=tolerance,
        tol_feas=tolerance,
        direct_solve_method=options.get("method", "auto"),
        max_step_fraction=options.get("step", 0.99),
        diff_method="exact",
    )
    active = moreau.ActiveSetSettings(primal_tol=tolerance)
    return moreau.Settings(
        solver=options["solver"],
        device=options["device"],
        batch_size=batch,
        enable_grad=differentiate,
        ipm_settings=interior if options["solver"] == "ipm" else None,
        active_set_settings=active if options["solver"] == "active_set" else None,
    )


def _conic(form: Constraints) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
    """Returns the pattern and values of M, and c, such that c - M x lies in the cones."""
    batch, size = len(form.h), form.A.shape[1]
    blocks, limits = [form.A, form.G], [form.b, form.h]
    for factor, center in form.quadrics:
        blocks += [np.zeros((1, size)), factor]
        limits += [np.ones((batch, 1)), np.tile(factor @ center, (batch, 1))]
    lead = form.G.shape[:-2]
    matrix = np.concatenate([np.broadcast_to(b, (*lead, *b.shape[-2:])) for b in blocks], axis=-2)
    used = matrix.any(axis=0) if form.varying else matrix != 0
    return scipy.sparse.csr_array(used), np.ascontiguousarray(matrix[..., used]), np.hstack(limits)
