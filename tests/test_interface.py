"""Pins what outside programs may rely on. A change here needs a reason that they can accept."""

import dataclasses
import inspect

import jaxsip

OPTIONS = "x0, sets, solver=None, *, rtol=None, atol=None, max_steps=None, history=False"
LAYER_OPTIONS = "metric=None, multipliers=False, smoothing=None"
SIGNATURES = {
    "find_point": f"({OPTIONS}, unroll=False)",
    "nearest_point": f"({OPTIONS}, warm_start=None, {LAYER_OPTIONS})",
    "minimize": "(cost, x0, sets, *, rtol=None, atol=None, max_steps=None, warm_start=None, "
    "multipliers=False, smoothing=None)",
    "Linear": "(q)",
    "Quadratic": "(Q, q=0.0)",
    "LeastSquares": "(A, b)",
    "batch": "(fn, in_axes=0, *, chunk_size=None, devices=None, progress=False)",
    "constrain": "(sets, **options)",
    "MassProjection": "(window=None, fallback=True)",
    "ModifiedAlternating": "(selection='all')",
    "AlternatingProjections": "()",
    "Hybrid": "(fallback=True)",
    "OuterApproximation": "(window=16, selection='all')",
    "Dykstra": "()",
    "Box": "(lower, upper)",
    "Halfspaces": "(A, b)",
    "Affine": "(A, b)",
    "Polyhedron": "(A, lower, upper)",
    "Ball": "(center, radius)",
    "L1Ball": "(center, radius)",
    "Simplex": "(total=1.0)",
    "Ellipsoid": "(center, Q)",
    "SecondOrderCone": "()",
    "CircularCone": "(axis, half_angle)",
    "PSDCone": "(min_eigenvalue=0.0)",
    "SpectralBall": "(radius)",
    "NuclearBall": "(radius)",
    "Projection": "(fn, *params)",
    "Sublevel": "(fn, *params)",
    "Preimage": "(linear, set, offset=0.0)",
    "At": "(where, set)",
    "Each": "(set, axis=0, *, stacked=False)",
    "Soft": "(set, penalty)",
    "ExponentialCone": "()",
    "PowerCone": "(alpha)",
    "GroupL1Ball": "(radius, axis=-1)",
}
TYPES = {"ConstrainState", "ConvexSet", "Solution", "SolveError", "Status"}


def without_annotations(value):
    parameters = inspect.signature(value).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def test_exported_names():
    assert set(jaxsip.__all__) == SIGNATURES.keys() | TYPES
    assert {name for name in vars(jaxsip) if not name.startswith("_")} == set(jaxsip.__all__)


def test_signatures():
    assert {name: without_annotations(getattr(jaxsip, name)) for name in SIGNATURES} == SIGNATURES


def test_statuses_and_fields():
    names = ["CONVERGED", "INFEASIBLE", "DIVERGED", "STALLED", "MAX_STEPS", "INVALID_INPUT"]
    names += ["UNBOUNDED"]
    assert [jaxsip.Status(number).name for number in range(len(jaxsip.Status))] == names
    fields = {field.name for field in dataclasses.fields(jaxsip.Solution)}
    assert fields >= {"x", "status", "steps", "violation", "residual", "certificate", "history"}
    assert fields >= {"multipliers", "cost"}
    assert jaxsip.ConstrainState._fields == ("status", "solution")
