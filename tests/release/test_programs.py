"""Programs written against the first release keep working."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from experiments.benchmark import __main__ as benchmark

OPTIONS = "x0, sets, solver=None, *, rtol=None, atol=None, max_steps=None, history=False"
RELEASED = {
    "find_point": f"{OPTIONS}, unroll=False",
    "nearest_point": f"{OPTIONS}, warm_start=None",
    "batch": "fn, in_axes=0, *, chunk_size=None, devices=None, progress=False",
    "constrain": "sets, **options",
    "MassProjection": "window=None, fallback=True",
    "ModifiedAlternating": "selection='all'",
    "AlternatingProjections": "",
    "Hybrid": "",
    "OuterApproximation": "window=16, selection='all'",
    "Dykstra": "",
    "Box": "lower, upper",
    "Halfspaces": "A, b",
    "Affine": "A, b",
    "Polyhedron": "A, lower, upper",
    "Ball": "center, radius",
    "L1Ball": "center, radius",
    "Simplex": "total=1.0",
    "Ellipsoid": "center, Q",
    "SecondOrderCone": "",
    "CircularCone": "axis, half_angle",
    "PSDCone": "min_eigenvalue=0.0",
    "SpectralBall": "radius",
    "NuclearBall": "radius",
    "Projection": "fn, *params",
    "Sublevel": "fn, *params",
    "Preimage": "linear, set, offset=0.0",
    "At": "where, set",
    "Each": "set, axis=0",
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_signature_only_gains_optional_arguments_at_its_end(name):
    released = list(inspect.signature(eval(f"lambda {RELEASED[name]}: 0")).parameters.values())
    now = list(inspect.signature(getattr(jaxsip, name)).parameters.values())
    assert [p.replace(annotation=p.empty) for p in now[: len(released)]] == released
    assert all(added.default is not added.empty for added in now[len(released) :])


def test_a_solution_can_be_built_and_edited_by_its_released_fields():
    found = jaxsip.nearest_point([3.0, 4.0], jaxsip.Box(0.0, 1.0))
    names = ["x", "status", "steps", "violation", "residual", "certificate", "history", "memory"]
    assert jaxsip.Solution(*(getattr(found, name) for name in names)).check().x.tolist() == [1, 1]
    assert not dataclasses.replace(found, status=jnp.int32(3)).converged
    assert jaxsip.ConstrainState(found.status, found)._fields == ("status", "solution")


def test_sets_show_their_arguments_as_attributes():
    rows = np.eye(2)
    nested = jaxsip.Each(jaxsip.Preimage(rows, jaxsip.Polyhedron(rows, 0, 1), 2), axis=1)
    assert (nested.axis, nested.set.offset, nested.set.set.upper) == (1, 2, 1)
    assert_allclose(nested.set.linear, nested.set.set.A)
    assert jaxsip.Projection(jnp.minimum, 1.0).fn is jnp.minimum
    doubled = jax.tree.map(lambda leaf: 2 * leaf, jaxsip.Ball(0.0, 2.5))
    assert_allclose(doubled.project([6.0, 8.0]), [3, 4])


def test_batch_takes_a_plain_list_as_an_array_and_a_list_of_axes():
    scaled = jaxsip.batch(lambda row, k: k * row.sum(), [0, None], chunk_size=1)
    assert scaled([[1.0, 2.0], [3.0, 4.0]], 2.0).tolist() == [6, 14]


def test_the_benchmark_takes_its_released_flags():
    flags = (
        "--workload dc3 lens-thin --job find_point gradient --batch 8 16 --precision float32 "
        "--device cpu --peers daqp none --seed 1 --output out --timeout 9 --sweep"
    )
    _, cases = benchmark.parse(flags.split())
    rows = {(case.job, case.workload) for case in cases}
    assert rows == {("find_point", "lens-thin"), ("gradient", "dc3")}
