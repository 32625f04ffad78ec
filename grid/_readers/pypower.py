"""MATPOWER's matrices from a PYPOWER case file."""

import ast
from pathlib import Path
from typing import Any

import numpy as np

from grid._errors import InputError
from grid._readers.matpower import FIELDS
from grid.support.files import read_text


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
                if key not in FIELDS or (literal := _literal(value)) is not None:
                    data |= {key: literal} if key in FIELDS else {}
                    continue
            case ast.Assign([ast.Name()], ast.Dict(keys)) if not any(getattr(k, "value", "") in FIELDS for k in keys):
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
