"""Prints the paper's claims beside what was measured, and draws the figures.

The exit status is 1 if a claim does not hold.
"""

import argparse
import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from experiments.paper import emptiness, mass_projection, nearest, plane, two_sets
from experiments.paper.table import Row, render

CHECKS = (
    *plane.CHECKS,
    *nearest.CHECKS,
    *two_sets.CHECKS,
    *mass_projection.CHECKS,
    *emptiness.CHECKS,
)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("results/paper"),
        metavar="DIR",
        help="where the table and the figures go (default: %(default)s)",
    )
    output = parser.parse_args(arguments).output
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot use {output} as a folder: {error.strerror}")

    # A superlinear rate takes more digits to show than float32 has.
    jax.config.update("jax_enable_x64", True)
    rows: list[Row] = [check() for check in CHECKS]
    table = render(rows)
    print(table)
    (output / "claims.txt").write_text(table + "\n")

    if importlib.util.find_spec("matplotlib") is None:
        print("No figures were drawn: they need matplotlib, which the `plot` extra installs.")
    else:
        from experiments.paper.figures import draw_all

        print(f"Figures in {output}:", ", ".join(path.name for path in draw_all(output)))
    return 0 if all(row.holds for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
