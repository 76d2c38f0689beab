"""Times a jitted training step through a QP layer, beside qpax, Moreau and cvxpylayers.

    python -m experiments.layer

The layer has 30 variables, 5 equalities and 25 rows. It learns its Hessian and its limits, and each
of 256 instances has its own linear cost. The data is float32; Moreau solves in float64. A
contestant whose package is not installed is reported as failed.
"""

import functools
import importlib
import json
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxsip
from experiments.benchmark import timing

BATCH, SIZE, EQUALITIES, ROWS = 256, 30, 5, 25
ACCURACY, TIMEOUT = 1e-3, 300
_RNG = np.random.default_rng(0)
A, G, ROOT, PRICES = (
    _RNG.standard_normal((count, SIZE)).astype("float32") / np.float32(SIZE**0.5)
    for count in (EQUALITIES, ROWS, SIZE, BATCH)
)
LIMITS = np.full(ROWS, 0.1, "float32")

# Takes the Hessian, the batch's linear costs and the limits, and returns the answers.
Layer = Callable[[Any, Any, Any], Any]


def _hessian(root: Any) -> Any:
    return root @ root.T + np.float32(0.1) * np.eye(SIZE, dtype="float32")


def _with_jaxsip() -> list[Layer]:
    def layer(Q: Any, prices: Any, h: Any) -> Any:
        sets = [jaxsip.Affine(A, 0.0), jaxsip.Halfspaces(G, h)]
        return jaxsip.batch(lambda q: jaxsip.minimize(jaxsip.Quadratic(Q, q), 0 * q, sets).x)(
            prices
        )

    return [layer]


def _with_qpax() -> list[Layer]:
    import qpax

    def layer_for(backend: str, tolerance: float) -> Layer:
        def one(Q: Any, q: Any, h: Any) -> Any:
            options = {"backend": backend, "solver_tol": tolerance, "target_kappa": tolerance}
            return qpax.solve_qp_primal(Q, q, A, jnp.zeros(EQUALITIES), G, h, **options)

        # Under `vmap`, its LAPACK calls of this size can deadlock jaxlib on a CPU.
        return lambda Q, prices, h: jax.lax.map(lambda q: one(Q, q, h), prices)

    return [layer_for(backend, tolerance) for backend in "ie" for tolerance in (1e-5, 1e-6)]


def _with_moreau() -> list[Layer]:
    import moreau
    import moreau.jax

    jax.config.update("jax_enable_x64", True)
    rows = np.vstack([A, G]).astype(float)
    pattern = [
        part
        for count in (SIZE, len(rows))
        for part in (SIZE * np.arange(count + 1), np.tile(np.arange(SIZE), count))
    ]
    cones = moreau.Cones(num_zero_cones=EQUALITIES, num_nonneg_cones=ROWS)

    def layer_for(method: str) -> Layer:
        settings = moreau.Settings(solver=method, device="cpu", batch_size=BATCH)
        solver = moreau.jax.Solver(SIZE, len(rows), *pattern, cones, settings)

        def layer(Q: Any, prices: Any, h: Any) -> Any:
            Q, prices, h = (own.astype(float) for own in (Q, prices, jnp.pad(h, (EQUALITIES, 0))))
            return jax.vmap(lambda q: solver.solve(Q.ravel(), rows.ravel(), q, h).x)(prices)

        return layer

    return [layer_for(method) for method in ("active_set", "ipm")]


def _model() -> tuple[Any, list[Any], list[Any]]:
    """Returns the layer as a CVXPY problem, with its parameters and its variable."""
    import cvxpy as cp

    x, Q = cp.Variable(SIZE), cp.Parameter((SIZE, SIZE), PSD=True)
    q, h = cp.Parameter(SIZE), cp.Parameter(ROWS)
    cost = cp.quad_form(x, Q) / 2 + q @ x
    return cp.Problem(cp.Minimize(cost), [A @ x == 0, G @ x <= h]), [Q, q, h], [x]


def _with_jaxsip_layer() -> list[Layer]:
    import jaxsip.cvxpy

    layer = jaxsip.batch(jaxsip.cvxpy.Layer(*_model()), (None, 0, None))
    return [lambda *values: layer(*values).x[0]]


def _with_jaxsip_in_torch() -> list[Layer]:
    import jaxsip.torch

    return list(map(jaxsip.torch.wrap, _with_jaxsip_layer()))


def _with_cvxpylayers(framework: str) -> list[Layer]:
    """Moreau is its fastest back end, and the only one that takes a Hessian as a parameter."""
    jax.config.update("jax_enable_x64", True)
    module = importlib.import_module(f"cvxpylayers.{framework}")

    def layer_for(method: str) -> Layer:
        layer = module.CvxpyLayer(*_model(), solver="MOREAU", solver_args={"solver": method})
        if framework == "torch":
            return lambda *values: layer(*(own.double() for own in values))[0]
        return lambda *values: layer(*(own.astype(float) for own in values))[0]

    return [layer_for(method) for method in ("active_set", "ipm")]


CONTESTANTS: dict[str, Callable[[], list[Layer]]] = {
    "jaxsip": _with_jaxsip,
    "qpax": _with_qpax,
    "moreau": _with_moreau,
    "jaxsip-layer": _with_jaxsip_layer,
    "cvxpylayers": functools.partial(_with_cvxpylayers, "jax"),
    "jaxsip-layer-torch": _with_jaxsip_in_torch,
    "cvxpylayers-torch": functools.partial(_with_cvxpylayers, "torch"),
}


def reference() -> tuple[np.ndarray, np.ndarray]:
    """Returns the answers and the loss's gradient by the limits, from the dual, in NumPy."""
    free = scipy.linalg.null_space(A.astype(float))
    basis = free @ np.linalg.inv(np.linalg.cholesky(free.T @ _hessian(ROOT) @ free)).T
    rows, answers, gradient = G @ basis, [], np.zeros(ROWS)
    for q in PRICES:
        target = -q @ basis - np.linalg.lstsq(rows, LIMITS)[0]
        multipliers = scipy.optimize.nnls(rows.T, target)[0]
        answers.append(basis @ (-q @ basis - multipliers @ rows))
        active = multipliers > 0
        gradient[active] += 2 * answers[-1] @ basis @ np.linalg.pinv(rows[active]) / BATCH
    return np.array(answers), gradient


def _step_in_jax(layer: Layer) -> Callable[[], Any]:
    def loss(root: Any, prices: Any, h: Any) -> tuple[Any, Any]:
        x = layer(_hessian(root), prices, h)
        return jnp.sum(x**2) / BATCH, x

    step = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    return functools.partial(step, *jax.device_put((ROOT, PRICES, LIMITS)))


def _step_in_torch(layer: Layer) -> Callable[[], Any]:
    import torch

    root, prices, h = data = [
        torch.tensor(own, requires_grad=True) for own in (ROOT, PRICES, LIMITS)
    ]

    def step() -> tuple[Any, Any]:
        x = layer(root @ root.T + 0.1 * torch.eye(SIZE), prices, h)
        gradients = torch.autograd.grad(x.square().sum() / BATCH, data)
        return [own.numpy() for own in gradients], x.detach().numpy()

    return step


def measure(layer: Layer, in_torch: bool = False) -> dict[str, float]:
    step = (_step_in_torch if in_torch else _step_in_jax)(layer)
    first, (gradients, x) = timing.once(step)
    seconds, (answers, gradient) = timing.repeated(step).median, reference()
    return {
        "step, ms": 1e3 * seconds,
        "compilation, s": first - seconds,
        "share wrong": float(np.mean(~(np.abs(x - answers).max(axis=1) <= ACCURACY))),
        "gradient's error": float(
            np.linalg.norm(gradients[2] - gradient) / np.linalg.norm(gradient)
        ),
    }


def main() -> None:
    if len(sys.argv) > 1:
        rows = [measure(own, sys.argv[1].endswith("torch")) for own in CONTESTANTS[sys.argv[1]]()]
        print(json.dumps(min(rows, key=lambda row: (row["share wrong"], row["step, ms"]))))
        return
    for name in CONTESTANTS:
        command = [sys.executable, "-m", "experiments.layer", name]
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=TIMEOUT, check=True
            )
        except subprocess.SubprocessError as error:
            print(f"{name}: failed ({error})")
            continue
        row = json.loads(done.stdout.splitlines()[-1])
        print(f"{name}: " + "; ".join(f"{key} {value:.3g}" for key, value in row.items()))


if __name__ == "__main__":
    main()
