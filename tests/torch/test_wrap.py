"""`jaxsip.torch.wrap`, against PyTorch's own checks and closed forms. Run by `make test-torch`."""

import re
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from torch import func
from torch.testing import assert_close

import jaxsip
from jaxsip.cvxpy import Layer
from jaxsip.torch import wrap

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")


@pytest.fixture(autouse=True)
def _default_precision():
    """That is JAX's default, under which float64 tensors must still stay float64."""
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)


def double(*values):
    return [torch.tensor(own, dtype=torch.float64, requires_grad=True) for own in values]


ON_BALL = wrap(lambda x, radius: jaxsip.nearest_point(x, jaxsip.Ball(0.0, radius)))


def by_library(x, radius):
    return ON_BALL(x, radius).x


def by_formula(x, radius):
    return radius * x / x.norm()


def test_first_and_second_derivatives_beside_two_sets():
    def solve(x, radius, limit):
        sets = [jaxsip.Ball(0.0, radius), jaxsip.Halfspaces(np.array([1.0, 0.0, 0.5]), limit)]
        return jaxsip.nearest_point(x, sets, rtol=1e-12).x

    inputs = double([3.0, 2.0, -1.0], 1.2, 0.3)
    assert torch.autograd.gradcheck(wrap(solve), inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(wrap(solve), inputs, check_fwd_over_rev=True)


@pytest.mark.parametrize(
    "transform",
    [
        lambda fn: func.jacrev(fn, (0, 1)),
        lambda fn: func.jacfwd(fn, (0, 1)),
        lambda fn: func.hessian(fn),
        lambda fn: func.jacfwd(func.jacfwd(fn)),
        lambda fn: func.jacrev(func.jacfwd(fn)),
        lambda fn: func.jacrev(func.jacrev(fn, 0), 1),
        lambda fn: func.jacfwd(func.jacrev(fn, 0), 1),
        lambda fn: lambda x, r: func.vmap(fn, (1, None))(torch.stack([x, x**2], 1), r),
        lambda fn: lambda x, r: func.vmap(func.jacrev(fn), (None, 0))(x, torch.stack([r, r / 2])),
        lambda fn: func.jacrev(lambda x, r: func.vmap(fn, (0, None))(torch.stack([x, 2 * x]), r)),
    ],
)
def test_transformations_agree_with_the_formula(transform):
    inputs = [own.detach() for own in double([3.0, 2.0, -1.0], 1.2)]
    assert_close(transform(by_library)(*inputs), transform(by_formula)(*inputs))


def test_a_solution_keeps_its_structure_also_under_vmap():
    x = torch.tensor([[3.0, 4.0], [torch.nan, 0.0]], requires_grad=True)
    found = func.vmap(ON_BALL, (0, None))(x, 1.0)
    assert isinstance(found, jaxsip.Solution) and found.history is None
    assert found.converged.tolist() == [True, False] and "1 INVALID_INPUT" in str(found)
    with pytest.raises(jaxsip.SolveError, match="1 of 2"):
        found.check()
    found.x[:, 0].sum().backward()
    assert_close(x.grad, torch.tensor([[0.128, -0.096], [0.0, 0.0]]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
def test_tensors_keep_their_dtype_and_their_digits(dtype):
    x = (torch.tensor([3.0, 4.0], dtype=torch.float64) / 3).to(dtype)
    x = (x * (0.6 + 0.8j) if dtype.is_complex else x).requires_grad_()
    found, wanted = by_library(x, 0.7), by_formula(x, 0.7)
    tolerance = {"rtol": 0, "atol": 8 * torch.finfo(dtype).eps}
    assert_close(found, wanted, **tolerance)
    gradients = (torch.autograd.grad((own[0] - 1).abs(), x)[0] for own in (found, wanted))
    assert_close(*gradients, **tolerance)


def test_pytrees_options_and_views():
    def solve(point, *, top, multipliers):
        return jaxsip.nearest_point(point, jaxsip.Box(0.0, top), multipliers=multipliers)

    whole = torch.arange(6.0).reshape(2, 3)
    point = {"a": whole.T, "b": whole[0, 1:2].expand(2), "c": whole[:, 1]}
    found = wrap(solve)(point, top=2.5, multipliers=True)
    assert_close(found.x, {key: own.clamp(max=2.5) for key, own in point.items()})
    assert_close(found.multipliers[0]["c"], torch.tensor([0.0, 1.5]))


def test_it_compiles_once_and_solves_once(compilations):
    solves = []

    def solve(x, radius):
        jax.debug.callback(lambda: solves.append(1))
        return jaxsip.nearest_point(x, jaxsip.Ball(0.0, radius)).x

    wrapped, x = wrap(solve), torch.tensor([3.0, 4.0], requires_grad=True)
    wrapped(x, 1.0).sum().backward()
    with compilations() as compiled:
        wrapped(2 * x, 2.0).sum().backward()
        func.grad(lambda x: wrapped(x, 3.0).sum())(x)
    jax.effects_barrier()
    assert not compiled and len(solves) == 3


def test_an_edit_in_place_cannot_change_a_gradient_silently():
    (leaf,), shift = double([3.0, 4.0]), np.zeros(2)
    wrapped = wrap(lambda x, shift: (by_jax(x + shift), x))
    found, same = wrapped(leaf, shift)
    found.mul_(2), same.zero_(), shift.fill(7.0)
    (gradient,) = torch.autograd.grad(found[0], leaf, create_graph=True)
    (wanted,) = torch.autograd.grad(2 * by_formula(leaf, 1.0)[0], leaf, create_graph=True)
    assert_close(gradient, wanted)
    assert_close(*(torch.autograd.grad(own[0], leaf) for own in (gradient, wanted)))

    edited = leaf.clone()
    found, _ = wrapped(edited, shift)
    edited.mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        found[0].backward()


def by_jax(x):
    return jaxsip.nearest_point(x, jaxsip.Ball(0.0, 1.0)).x


# PyTorch trips over this warning of its own between two graphs, and hides it from its users.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")
def test_within_a_compiled_model():
    def model(x, project):
        return project(3 * x.sin() + 4, 1.5).square()[0]

    (x,) = double([0.3, -0.2])
    found, wanted = torch.compile(model)(x, by_library), model(x, by_formula)
    assert_close(found, wanted)
    assert_close(*(torch.autograd.grad(own, x) for own in (found, wanted)))


def test_a_network_learns_through_a_batch_of_a_layer():
    shares, scores = cp.Variable(4), cp.Parameter(4)
    limits = [shares >= 0, shares <= 0.6, cp.sum(shares) == 1]
    layer = Layer(
        cp.Problem(cp.Minimize(cp.sum_squares(shares - scores)), limits), [scores], [shares]
    )
    allocate = wrap(jaxsip.batch(layer))
    torch.manual_seed(0)
    features, network = torch.randn(64, 3), torch.nn.Linear(3, 4)
    (targets,) = allocate(0.3 * features @ torch.randn(3, 4)).check().x
    optimiser, losses = torch.optim.Adam(network.parameters(), 0.03), []
    for _ in range(150):
        optimiser.zero_grad()
        (found,) = allocate(network(features)).check().x
        losses.append((found - targets).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 1e-3 * losses[0] and found.min() >= 0 and found.max() <= 0.6


def test_the_manuals_example():
    page = (Path(__file__).parents[2] / "docs/pytorch.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(example, names := {})
    assert names["solution"].converged.all()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: jaxsip.nearest_point(x, jaxsip.Simplex()),
        lambda x: jaxsip.nearest_point({"a": [x[0], x[1]]}, jaxsip.Simplex()),
        lambda x: jaxsip.Box(0.0, x),
        lambda x: jaxsip.Smooth(jnp.vdot, x),
        lambda x: jaxsip.batch(by_jax)(x[None]),
    ],
)
def test_a_tensor_with_a_graph_is_pointed_here(call):
    with pytest.raises(TypeError, match=r"jaxsip\.torch\.wrap"):
        call(torch.ones(2, requires_grad=True))
