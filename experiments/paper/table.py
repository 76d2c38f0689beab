"""A claim beside its measurement, and the table of them."""

import itertools
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_WIDTHS = (12, 37, 39, 5)


class Row(NamedTuple):
    source: str
    claim: str
    measured: str
    holds: bool


def listed(values: Iterable[float], form: str = ".1e") -> str:
    return ", ".join(format(value, form) for value in values)


def render(rows: Sequence[Row]) -> str:
    rule = "  ".join("-" * width for width in _WIDTHS)
    lines = [*_wrapped("Source", "Claim", "Measured", "Holds"), rule]
    for row in rows:
        lines += [*_wrapped(row.source, row.claim, row.measured, "yes" if row.holds else "NO"), ""]
    lines.append(f"{sum(row.holds for row in rows)} of {len(rows)} claims hold.")
    return "\n".join(lines)


def _wrapped(*cells: str) -> list[str]:
    # Breaking at hyphens would split numbers such as 1e-09.
    columns = [
        textwrap.wrap(cell, width, break_on_hyphens=False)
        for cell, width in zip(cells, _WIDTHS, strict=True)
    ]
    return [
        "  ".join(text.ljust(width) for text, width in zip(line, _WIDTHS, strict=True)).rstrip()
        for line in itertools.zip_longest(*columns, fillvalue="")
    ]
