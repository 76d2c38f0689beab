"""Every row of the table holds, and the runs behind it match closed forms or a plain loop.

The loop works in 80 digits, so it tells an exact ending from a fast one and has no use for the
library's guards against rounding.
"""

import decimal
import itertools
import sys
from decimal import Decimal

import numpy as np
import pytest

import jaxsip
from experiments.paper import __main__ as command
from experiments.paper import emptiness, mass_projection, nearest, plane, two_sets
from experiments.paper.problems import Lens
from experiments.paper.runs import algorithm_5_1, run
from experiments.paper.table import Row

NOTHING = Decimal("1e-60")
# OuterApproximation projects a second time to steady each normal. That slides a cut along the
# boundary by about the root of rounding, which shows in the path and not in the answer.
SLIDE = 1e-8


@pytest.fixture(autouse=True)
def _many_digits():
    with decimal.localcontext(prec=80):
        yield


def exact(values):
    return np.array([Decimal(float(value)) for value in values])


def length(x):
    return (x @ x).sqrt()


def ball(center):
    center = exact(center)
    return lambda x: center + (x - center) / max(1, length(x - center))


def discs(thickness):
    return [ball((0, side * (1 - thickness / 2))) for side in (1, -1)]


def line(direction):
    direction = exact(direction)
    return lambda x: direction * (direction @ x) / (direction @ direction)


def cone(side):
    axis = exact((side, -1, -1)) / Decimal(3).sqrt()

    def project(x):
        across = x - axis * (axis @ x)
        if length(across) <= Decimal(2).sqrt() * (axis @ x):
            return x
        edge = axis + Decimal(2).sqrt() * across / length(across)
        return edge * max(edge @ x, 0) / 3

    return project


def exponential(side):
    def project(point):
        x, y = point[0], side * point[1]
        if y >= (-x).exp():
            return point
        low, high = x, x + 10
        for _ in range(80):
            t = (low + high) / 2
            low, high = (t, high) if t - x < (-t).exp() * ((-t).exp() - y) else (low, t)
        return np.array([t, side * (-t).exp()])

    return project


def cuts_at(x, projections):
    feet = [project(x) for project in projections]
    return [((x - foot) / length(x - foot), foot) for foot in feet if length(x - foot) > NOTHING]


def onto_face(x, cuts):
    basis = []
    for normal, foot in cuts:
        fresh = normal - sum(vector * (vector @ normal) for vector in basis)
        if length(fresh) < NOTHING:
            continue
        basis.append(fresh / length(fresh))
        x = x - basis[-1] * (normal @ (x - foot)) / (normal @ basis[-1])
    return x


def onto_cuts(x, cuts):
    """Solves the QP by trying every face."""
    faces = (face for size in range(len(x) + 1) for face in itertools.combinations(cuts, size))
    candidates = (onto_face(x, face) for face in faces)
    inside = (y for y in candidates if all(a @ (y - foot) <= NOTHING for a, foot in cuts))
    return min(inside, key=lambda y: length(y - x))


def loop_3_1(start, projections, steps, cyclic=False):
    path, cuts = [exact(start)], []
    for step in range(steps):
        cuts += cuts_at(path[-1], [projections[step % 2]] if cyclic else projections)
        path.append(onto_cuts(path[0], cuts))
    return np.array(path, float)


def loop_4_1(start, projections, steps):
    path, kept = [exact(start)], [[], []]
    for step in range(steps):
        kept = [cuts_at(path[-1], [p]) or old for p, old in zip(projections, kept, strict=True)]
        path.append(onto_cuts(projections[step % 2](path[-1]), kept[0] + kept[1]))
    return np.array(path, float)


def loop_5_1(start, projections, steps, window):
    path, cuts = [exact(start)], []
    for _ in range(steps):
        cuts.append(cuts_at(path[-1], projections))
        path.append(onto_cuts(path[-1], list(itertools.chain(*cuts[-window - 1 :]))))
    return np.array(path, float)


def loop_alternating(start, projections, steps):
    path = [exact(start)]
    for _ in range(steps):
        path.append(projections[1](projections[0](path[-1])))
    return np.array(path, float)


def assert_same(actual, expected, atol=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


CHORD = [line((1, 0, 0)), ball((0, 0.98, 0))]
CHORD_END = np.array([np.sqrt(1 - 0.98**2), 0, 0])


@pytest.mark.parametrize("check", command.CHECKS, ids=lambda check: check.__name__)
def test_row_holds(check):
    row = check()
    assert row.holds, row


def test_paths_in_the_plane():
    cutting, alternating = plane.with_cuts(), plane.alternating()
    assert_same(cutting.x, loop_5_1(plane.START, discs(0.04), cutting.steps, window=0))
    assert_same(alternating.x, loop_alternating(plane.START, discs(0.04), alternating.steps))
    assert_same(cutting.x[-1], (np.sqrt(1 - 0.98**2), 0))


@pytest.mark.parametrize("selection", ["all", "cyclic"])
def test_theorem_3_3(selection):
    found = nearest.outer(selection)
    expected = loop_3_1(nearest.START, discs(1), found.steps, selection == "cyclic")
    assert_same(found.x, expected, atol=SLIDE)
    assert_same(found.x[-1], (np.sqrt(3) / 2, 0))


def test_alternating_projections_misses_the_nearest_point():
    # (2, 1/2) goes to (1, 1/2), and then along the diagonal through (0, -1/2).
    assert_same(nearest.alternating().x[-1], (np.sqrt(0.5), np.sqrt(0.5) - 0.5))


@pytest.mark.parametrize(("tilt", "steps"), list(zip(nearest.TILTS, range(1, 6), strict=True)))
def test_theorem_3_5_ends_exactly(tilt, steps):
    expected = loop_3_1((0, tilt, 1), [cone(1), cone(-1)], steps)
    assert np.linalg.norm(expected[-1]) < 1e-50 < np.linalg.norm(expected[-2])
    assert_same(nearest.on_cones(tilt).x[: steps + 1], expected, atol=SLIDE)
    assert_same(nearest.on_cones(tilt).x[steps], 0, atol=1e-14)


def test_example_3_6_does_not_end():
    expected = loop_3_1((0, 0, 1), [cone(1), cone(-1)], 5)
    assert 1e-21 < np.linalg.norm(expected[5]) < 1e-19
    errors = np.linalg.norm(expected[:5], axis=1)
    np.testing.assert_allclose(nearest.on_cones(0.0).errors()[:5], errors, rtol=1e-4)


def test_theorem_4_6():
    found = two_sets.in_the_plane()
    assert_same(found.x, loop_4_1(plane.START, discs(0.04), found.steps))


def test_example_4_7():
    pair = np.array([[2 / 5, 4 / 5, 0], [16 / 85, -4 / 85, 0]])
    expected = [(4, -1, 0), (2, 0, 2), *(x * (4 / 85) ** k for k in range(5) for x in pair)]
    assert_same(two_sets.in_space().x[:12], expected, atol=1e-14)
    assert_same(two_sets.alternating().x[1:21], [(2 / 2**k, 0, 0) for k in range(20)], atol=1e-14)


def test_example_4_7_with_windows():
    assert_same(two_sets.with_window(2).x, [(4, -1, 0), (2, 0, 2), (0.4, 0.8, 0), (0, 0, 0)])
    short = two_sets.with_window(1).x
    assert_same(short[3:], 4 / 85 * short[:-3], atol=1e-14)


@pytest.mark.parametrize("window", [0, 1, 2, 4])
def test_theorem_5_11(window):
    errors = mass_projection.errors(algorithm_5_1(window))[:61]
    expected = loop_5_1(mass_projection.START, CHORD, len(errors) - 1, window)
    assert_same(errors, np.linalg.norm(expected - CHORD_END, axis=1))


def test_baselines_on_the_chord():
    errors = mass_projection.errors(jaxsip.AlternatingProjections())
    # The line meets the sphere at an angle whose cosine is 0.98.
    assert errors[-1] / errors[-2] == pytest.approx(0.98**2, abs=1e-4)

    x, corrections, path = exact(mass_projection.START), [0, 0], []
    for _ in range(30):
        for index, project in enumerate(CHORD):
            shifted = x + corrections[index]
            x = project(shifted)
            corrections[index] = shifted - x
        path.append(x)
    expected = np.linalg.norm(np.array(path, float) - CHORD_END, axis=1)
    assert_same(mass_projection.errors(jaxsip.Dykstra())[1:31], expected)


def steps_until_inside(path, thickness):
    distances = np.linalg.norm(path[:, None] - Lens(thickness).centers, axis=2) - 1
    return np.flatnonzero(distances.max(axis=1) <= mass_projection.LENS_TOLERANCE)[0]


def test_steps_against_thinness():
    start, thicknesses = mass_projection.LENS_START, mass_projection.THICKNESSES
    expected = [steps_until_inside(loop_5_1(start, discs(t), 20, 0), t) for t in thicknesses]
    assert list(mass_projection.steps_on_lenses(algorithm_5_1(0))) == expected

    expected = [
        steps_until_inside(loop_alternating(start, discs(t), 6000), t) for t in thicknesses[:3]
    ]
    assert_same(mass_projection.steps_on_lenses(jaxsip.AlternatingProjections())[:3], expected, 1)


def test_theorem_6_1():
    # From (x, 0) the foot is at t = x + exp(-2t), and the tangents there cross at (t + 1, 0).
    expected = [0.0]
    for _ in range(20):
        t = expected[-1]
        for _ in range(500):
            t = expected[-1] + np.exp(-2 * t)
        expected.append(t + 1)
    # Here the slides add up, since each step starts from the last cut.
    assert_same(emptiness.escape(emptiness.ORIGIN).x[:21], [(x, 0) for x in expected], atol=1e-6)


def test_theorem_6_2():
    expected = loop_3_1(emptiness.OFF_AXIS, [exponential(1), exponential(-1)], 8)
    assert_same(emptiness.escape(emptiness.OFF_AXIS).x[:9], expected, atol=1e-6)
    assert_same(emptiness.escape(emptiness.ORIGIN).direction, (1, 0))


@pytest.mark.parametrize(
    ("module", "name", "check"),
    [
        (plane, "with_cuts", plane.cuts_beat_projections),
        (two_sets, "in_the_plane", two_sets.superlinear_in_the_plane),
    ],
)
def test_a_linear_method_fails_the_row(monkeypatch, module, name, check):
    linear = run(jaxsip.AlternatingProjections(), plane.START, plane.LENS.sets)
    monkeypatch.setattr(module, name, lambda: linear)
    assert not check().holds


@pytest.mark.slow
def test_command_prints_the_table_and_draws(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    output = tmp_path / "new" / "folder"
    assert command.main(["--output", str(output)]) == 0
    assert (output / "claims.txt").read_text() in capsys.readouterr().out
    figures = {path.stem: path.read_bytes() for path in output.glob("*.png")}
    assert set(figures) == {"cuts", "convergence", "nearest", "two_sets", "escape"}
    assert all(data.startswith(b"\x89PNG") and len(data) < 120_000 for data in figures.values())


def test_command_without_matplotlib(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.chdir(tmp_path)
    assert command.main([]) == 0
    printed = capsys.readouterr().out
    assert "Theorem 5.11" in printed and "need matplotlib" in printed
    assert [path.name for path in (tmp_path / "results/paper").iterdir()] == ["claims.txt"]


def test_command_reports_a_failed_claim(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setattr(command, "CHECKS", [lambda: Row("Lemma", "One is two.", "One.", False)])
    assert command.main(["--output", str(tmp_path)]) == 1
    printed = capsys.readouterr().out
    assert "NO" in printed and "0 of 1 claims hold" in printed


def test_command_refuses_a_file_as_its_folder(tmp_path, capsys):
    (tmp_path / "taken").touch()
    with pytest.raises(SystemExit):
        command.main(["--output", str(tmp_path / "taken")])
    assert "cannot use" in capsys.readouterr().err
