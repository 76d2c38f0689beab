"""Pins what outside programs may rely on. A change here needs a reason that they can accept."""

import dataclasses
import importlib
import inspect
import subprocess
import sys

import jaxsip

OPTIONS = "x0, sets, solver=None, *, rtol=None, atol=None, max_steps=None, history=False"
LAYER_OPTIONS = "metric=None, multipliers=False, smoothing=None"
SIGNATURES = {
    "find_point": f"({OPTIONS}, unroll=False)",
    "nearest_point": f"({OPTIONS}, warm_start=None, {LAYER_OPTIONS})",
    "minimize": "(cost, x0, sets, *, rtol=None, atol=None, max_steps=None, warm_start=None, "
    "multipliers=False, smoothing=None)",
    "Linear": "(q, *, of=None)",
    "Quadratic": "(Q, q=0.0, *, of=None)",
    "Smooth": "(fn, *params)",
    "explain": "(solution, sets, cost=None)",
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
TYPES = {"ConstrainState", "ConvexSet", "Explanation", "Solution", "SolveError", "Status"}


def without_annotations(value):
    parameters = inspect.signature(value).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def test_exported_names():
    assert set(jaxsip.__all__) == SIGNATURES.keys() | TYPES
    public = {name for name in vars(jaxsip) if not name.startswith("_")}
    assert public - {"cvxpy", "torch"} == set(jaxsip.__all__)


def test_the_names_for_cvxpy():
    module = importlib.import_module("jaxsip.cvxpy")
    assert {name for name in vars(module) if not name.startswith("_")} == {"Layer", "SOLVER"}
    assert without_annotations(module.Layer) == "(problem, parameters, variables)"
    assert without_annotations(module.Layer.__call__) == (
        "(self, *values, rtol=None, atol=None, max_steps=None, warm_start=None, multipliers=False, "
        "smoothing=None)"
    )


def test_the_extras_are_not_imported_and_say_how_to_install_them():
    program = """if True:
        import sys, jaxsip
        assert not {"cvxpy", "torch"} & set(sys.modules)
        sys.modules.update(cvxpy=None, torch=None)
        for name in "cvxpy", "torch":
            try:
                __import__(f"jaxsip.{name}")
            except ImportError as error:
                print(error)
    """
    said = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "pip install 'jaxsip[cvxpy]'" in said and "pip install 'jaxsip[torch]'" in said


def test_signatures():
    assert {name: without_annotations(getattr(jaxsip, name)) for name in SIGNATURES} == SIGNATURES


def test_statuses_and_fields():
    names = ["CONVERGED", "INFEASIBLE", "DIVERGED", "STALLED", "MAX_STEPS", "INVALID_INPUT"]
    names += ["UNBOUNDED"]
    assert [jaxsip.Status(number).name for number in range(len(jaxsip.Status))] == names
    fields = {field.name for field in dataclasses.fields(jaxsip.Solution)}
    assert fields >= {"x", "status", "steps", "violation", "residual", "certificate", "history"}
    assert fields >= {"multipliers", "cost"}
    assert {own.name for own in dataclasses.fields(jaxsip.Explanation)} >= {
        "violations",
        "relaxation",
    }
    assert jaxsip.ConstrainState._fields == ("status", "solution")
