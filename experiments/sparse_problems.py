"""Reads the public problems whose rows are sparse. docs/reliability.md describes the files."""

import itertools
import math
import operator
import os
from pathlib import Path
from typing import Any

import numpy as np

import jaxsip

# Names the folder of public problems, which are not part of the project.
FOLDER_VARIABLE = "JAXSIP_PROBLEMS"


def folder() -> Path | None:
    given = os.environ.get(FOLDER_VARIABLE)
    return Path(given) if given else None


def load(path: Path) -> dict[str, Any]:
    """Returns the file's arrays, with the rows `A` and the conic map `G` as SciPy matrices."""
    with np.load(path) as stored:
        data = dict(stored)
    return data | {name: matrix(data, name, len(data["lb"])) for name in "AG"}


def matrix(data: dict[str, Any], name: str, columns: int) -> Any:
    import scipy.sparse

    parts = data[f"{name}_data"], data[f"{name}_indices"], data[f"{name}_indptr"]
    return scipy.sparse.csr_array(parts, (len(parts[2]) - 1, columns))


def cones(data: dict[str, Any]) -> list[jaxsip.ConvexSet]:
    """Returns one set for each run of cones of one kind and size."""
    blocks: list[tuple[Any, tuple[int, ...]]] = [
        (jaxsip.SecondOrderCone, (n,)) for n in data["soc"]
    ]
    blocks += [(jaxsip.PSDCone, (order, order)) for order in data["psd"]]
    sets: list[jaxsip.ConvexSet] = []
    start = 0
    for (kind, shape), run in itertools.groupby(blocks):
        rows = slice(start, start + len(list(run)) * math.prod(shape))
        each = jaxsip.At(operator.methodcaller("reshape", -1, *shape), jaxsip.Each(kind()))
        sets.append(jaxsip.Preimage(data["G"][rows], each, data["h"][rows]))
        start = rows.stop
    return sets
