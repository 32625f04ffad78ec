"""MATPOWER's matrices from other containers: MAT-files and PYPOWER case files."""

import ast
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from grid._errors import InputError
from grid._files import MAX_TEXT_BYTES, existing_file, read_text

_FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")


def read_mat(path: Path) -> dict[str, Any]:
    """The case structure in a MAT-file, or its loose matrices."""
    try:
        with warnings.catch_warnings(), existing_file(path, MAX_TEXT_BYTES).open("rb") as stream:
            warnings.simplefilter("ignore")
            content = loadmat(stream, simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path}: MAT-files of version 7.3 are not read; save it with `save -v7`") from None
    except InputError:
        raise
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError(f"{path}: damaged, or not a MAT-file ({str(error)[:80]})") from None
    cases = {name: value for name, value in content.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: it holds several cases ({', '.join(cases)}); name the one to use `mpc`")
    return dict(cases.get("mpc") or next(iter(cases.values()), content))


def read_pypower(path: Path) -> dict[str, Any]:
    """The literal matrices of a PYPOWER case file, which is parsed and never run."""
    try:
        tree = ast.parse(read_text(path))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"{path}: not a PYPOWER case ({error})") from None
    data: dict[str, Any] = {}
    for statement in (s for node in tree.body for s in (node.body if isinstance(node, ast.FunctionDef) else [node])):
        match statement:
            case ast.Assign([ast.Subscript(ast.Name(), ast.Constant(str(key)))], value):
                if key not in _FIELDS or (literal := _literal(value)) is not None:
                    data |= {key: literal} if key in _FIELDS else {}
                    continue
            case ast.Assign([ast.Name()], ast.Dict(keys)) if not any(getattr(k, "value", "") in _FIELDS for k in keys):
                continue
            case ast.Import() | ast.ImportFrom() | ast.Return(ast.Name()) | ast.Expr(ast.Constant()):
                continue
        raise InputError(
            f"{path}, line {statement.lineno}: not a plain matrix. Case files are never executed; in Python, pass the "
            "case's dictionary to `load_case`"
        )
    return data


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Call(ast.Name("array") | ast.Attribute(attr="array"), [inner]):
            node = inner
    try:
        return np.array(ast.literal_eval(node), float)
    except (ValueError, TypeError, OverflowError):
        return None
