"""Reads the public problems whose rows are sparse. docs/reliability.md describes the files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

# Names the folder of public problems, which are not part of the project.
FOLDER_VARIABLE = "JAXSIP_PROBLEMS"


def folder() -> Path | None:
    given = os.environ.get(FOLDER_VARIABLE)
    return Path(given) if given else None


def load(path: Path) -> dict[str, Any]:
    """Returns the file's arrays, with the rows as a SciPy matrix `A`."""
    import scipy.sparse

    with np.load(path) as stored:
        data = dict(stored)
    parts = data["A_data"], data["A_indices"], data["A_indptr"]
    return data | {"A": scipy.sparse.csr_array(parts, (len(parts[2]) - 1, len(data["lb"])))}
