"""Programs written against each release keep working."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from experiments import compilation, growth, layer, sweep
from experiments.benchmark import __main__ as benchmark

OPTIONS = "x0, sets, solver=None, *, rtol=None, atol=None, max_steps=None, history=False"
FIRST = {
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
LAYER_OPTIONS = "metric=None, multipliers=False, smoothing=None"
SECOND = FIRST | {
    "nearest_point": f"{FIRST['nearest_point']}, {LAYER_OPTIONS}",
    "Hybrid": "fallback=True",
    "Each": "set, axis=0, *, stacked=False",
    "Soft": "set, penalty",
    "ExponentialCone": "",
    "PowerCone": "alpha",
    "GroupL1Ball": "radius, axis=-1",
}
THIRD = SECOND | {
    "minimize": "cost, x0, sets, *, rtol=None, atol=None, max_steps=None, warm_start=None, "
    "multipliers=False, smoothing=None",
    "Linear": "q",
    "Quadratic": "Q, q=0.0",
    "LeastSquares": "A, b",
}


@pytest.mark.parametrize(("name", "arguments"), sorted(FIRST.items() | THIRD.items()))
def test_a_signature_only_gains_optional_arguments_at_its_end(name, arguments):
    released = list(inspect.signature(eval(f"lambda {arguments}: 0")).parameters.values())
    now = list(inspect.signature(getattr(jaxsip, name)).parameters.values())
    assert [p.replace(annotation=p.empty) for p in now[: len(released)]] == released
    assert all(added.default is not added.empty for added in now[len(released) :])


def test_a_solution_can_be_built_and_edited_by_its_released_fields():
    found = jaxsip.nearest_point([3.0, 4.0], jaxsip.Box(0.0, 1.0))
    names = ["x", "status", "steps", "violation", "residual", "certificate", "history", "memory"]
    assert jaxsip.Solution(*(getattr(found, name) for name in names)).check().x.tolist() == [1, 1]
    assert not dataclasses.replace(found, status=jnp.int32(3)).converged
    assert jaxsip.ConstrainState(found.status, found)._fields == ("status", "solution")
    priced = jaxsip.Solution(*(getattr(found, name) for name in names), (np.ones(2),))
    assert priced.multipliers[0].tolist() == [1, 1]
    assert jaxsip.Solution(*(getattr(found, name) for name in names), None, 2.5).cost == 2.5


def test_statuses_keep_their_numbers_and_records_their_fields():
    names = ["CONVERGED", "INFEASIBLE", "DIVERGED", "STALLED", "MAX_STEPS", "INVALID_INPUT"]
    names += ["UNBOUNDED"]
    assert [jaxsip.Status[name] for name in names] == list(range(7))
    assert issubclass(jaxsip.SolveError, RuntimeError)
    certificate = jaxsip.nearest_point([3.0, 4.0], jaxsip.Box(0.0, 1.0)).certificate
    fields = [field.name for field in dataclasses.fields(certificate)]
    assert fields[:5] == ["conflict", "normals", "offsets", "multipliers", "direction"]
    status, last = jaxsip.constrain(jaxsip.Box(0.0, 1.0)).init(jnp.ones(2))
    assert status == jaxsip.Status.CONVERGED
    assert list(last._asdict())[:5] == ["x", "status", "steps", "violation", "residual"]
    assert not last.converged
    with pytest.raises(jaxsip.SolveError):
        last.check()


def test_sets_show_their_arguments_as_attributes():
    rows = np.eye(2)
    nested = jaxsip.Each(jaxsip.Preimage(rows, jaxsip.Polyhedron(rows, 0, 1), 2), axis=1)
    assert (nested.axis, nested.set.offset, nested.set.set.upper) == (1, 2, 1)
    assert_allclose(nested.set.linear, nested.set.set.A)
    assert jaxsip.Projection(jnp.minimum, 1.0).fn is jnp.minimum
    doubled = jax.tree.map(lambda leaf: 2 * leaf, jaxsip.Ball(0.0, 2.5))
    assert_allclose(doubled.project([6.0, 8.0]), [3, 4])


@pytest.mark.parametrize("name", [name for name in THIRD if name[0].isupper()])
def test_each_argument_of_a_class_is_an_attribute(name):
    special = {"set": jaxsip.Simplex(), "fn": jnp.minimum, "where": jnp.ravel, "axis": 1}
    special |= {"stacked": True, "fallback": False, "window": 3, "selection": "cyclic"}
    names = inspect.signature(eval(f"lambda {THIRD[name]}: 0")).parameters.keys() - {"params"}
    given = {key: special.get(key, 0.125 * (1 + place)) for place, key in enumerate(sorted(names))}
    built = getattr(jaxsip, name)(**given)
    assert {key: getattr(built, key) for key in given} == given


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


def test_the_benchmark_takes_the_flags_and_names_of_version_2():
    workloads = (
        "lens lens-thin lens-projection lens-function dc3 dc3-large dc3-box mpc mpc-long "
        "mpc-weighted safety safety-20 safety-30 safety-soft polyhedron portfolio rebalance "
        "landing correlation denoise deblur"
    )
    peers = (
        "alternating douglas-rachford dykstra admm daqp moreau piqp pinet qpax clarabel elastiqp "
        "qpax-elastic chambolle-pock"
    )
    flags = f"--workload {workloads} --peers {peers} --job nearest_point --device gpu --brief"
    args, cases = benchmark.parse(flags.split())
    assert args.brief and args.peers == peers.split()
    without_a_row = {"lens-thin", "polyhedron"}
    assert {case.workload for case in cases} >= set(workloads.split()) - without_a_row
    assert len(benchmark.parse(["--quick"])[1]) == 1


def test_the_benchmark_takes_the_names_of_version_3():
    flags = "--job minimize scan --workload quadruped svm cvar safety"
    _, cases = benchmark.parse(flags.split())
    rows = {("minimize", name) for name in ("quadruped", "svm", "cvar")} | {("scan", "safety")}
    assert {(case.job, case.workload) for case in cases} == rows


def test_the_other_commands_take_the_names_of_version_3():
    steps = "polyhedron curved smooth kinked ball lp qp"
    assert {*compilation.SETS, *compilation.COSTS} >= set(steps.split())
    assert set(layer.CONTESTANTS) >= {"jaxsip", "qpax", "moreau"}
    assert set(growth.CASES) >= {
        "balls, find_point",
        "safety instances",
        "halfspaces",
        "control steps",
        "balls, nearest_point",
        "pixels, in float32",
        "dimensions",
        "LP variables",
    }
    points = {str(point) for axis in sweep.AXES.values() for point in axis.values()}
    assert points >= {"8x16x0", "120x240x0", "40x10x0", "40x600x0", "80x4x2", "80x4x60"}


def test_costs_are_pytrees_and_add_in_a_list():
    costs = [jaxsip.Quadratic([1.0, 0.5], -1.0), jaxsip.Linear([0.5, 0.0])]
    doubled = jax.tree.map(lambda leaf: 2 * leaf, costs)
    found = jaxsip.minimize(doubled, [0.0, 0.0], jaxsip.Box(0.0, 1.0), multipliers=True).check()
    assert_allclose([*found.x, found.cost, *found.multipliers[0]], [0.5, 1, -1.75, 0, 1], atol=1e-9)
