"""MATPOWER's matrices from a MAT-file.

SciPy's reader can crash on a damaged file, so this module runs it as a program of its own, which prints JSON.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

_MOST_SECONDS = 120


def read_mat(path: Path) -> dict[str, Any]:
    """The case structure in a MAT-file, or its loose matrices."""
    from grid._errors import InputError
    from grid._readers.matpower import FIELDS
    from grid.support.files import MAX_TEXT_BYTES, existing_file

    command = [sys.executable, "-P", __file__, str(existing_file(path, MAX_TEXT_BYTES)), *FIELDS]
    try:
        found = json.loads(subprocess.run(command, capture_output=True, check=True, timeout=_MOST_SECONDS).stdout)
    except (subprocess.SubprocessError, ValueError):
        found = "damaged, or not a MAT-file with a case's matrices"
    if isinstance(found, str):
        raise InputError(f"{path}: {found}")
    return dict(found)


def _matrices(path: str, *fields: str) -> dict[str, Any] | str:
    import numpy as np
    from scipy.io import loadmat

    try:
        content = loadmat(path, appendmat=False, simplify_cells=True)
    except NotImplementedError:
        return "MAT-files of version 7.3 are not read; save it with `save -v7`"
    cases = {name: value for name, value in content.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        return f"it holds several cases ({', '.join(cases)}); name the one to use `mpc`"
    case = cases.get("mpc") or next(iter(cases.values()), content)
    return {key: np.asarray(case[key], complex).real.tolist() for key in fields if key in case}


if __name__ == "__main__":
    print(json.dumps(_matrices(*sys.argv[1:])))
