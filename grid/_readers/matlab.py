"""The data in a MATLAB case file: literal matrices, and plain arithmetic on their columns.

Statements are parsed and interpreted here, against a short list of operations. Anything else is refused by line.
"""

import ast
import operator
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from grid._errors import InputError
from grid._readers.matpower import FIELDS

_COLUMNS = {
    "idx_bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
}
_CONSTANTS = {name: k + 1.0 for names in _COLUMNS.values() for k, name in enumerate(names.split())}
_CONSTANTS |= {"PQ": 1.0, "PV": 2.0, "REF": 3.0, "NONE": 4.0, "true": 1.0, "false": 0.0}
_CONSTANTS |= {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "acos", "asin", "atan", "abs")}
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_STRING_OR_COMMENT = re.compile(r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*"|[%#].*""")
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.M | re.S)
_CONTINUED = "\v"  # stands for "..." and its line end, so that line numbers stay right


def read_struct(text: str, source: object) -> dict[str, Any]:
    """The fields of the case structure that a power flow needs, as arrays."""
    if not re.search(r"\bbus\s*=", text):
        raise InputError(f"{source}: it sets no bus matrix, so it is truncated or not a MATPOWER case")
    reader = _Reader()
    skipped = 0
    for line, statement in _statements(text, source):
        word = re.split(r"\W", statement, maxsplit=1)[0]
        try:
            if skipped:
                if word in ("else", "elseif") and skipped == 1:
                    raise ValueError("`else` is not supported")
                skipped += (word in ("if", "for", "while", "switch")) - (word == "end")
            elif word == "if":
                skipped = int(not reader.evaluate(statement[2:]).all())
            elif word == "function":
                output = re.match(r"function\s+(\w+)\s*=", statement)
                reader.struct = output[1] if output else reader.struct
            elif word not in ("end", "return", "define_constants", "clear", "clc"):
                reader.assign(statement, line)
        except InputError as error:
            raise InputError(f"{source}, {error}") from None
        except (ValueError, SyntaxError, LookupError, TypeError, RecursionError, OverflowError) as error:
            raise InputError(
                f"{source}, line {line}: cannot read `{' '.join(statement[:70].split())}` ({error}). Case files are "
                "never executed; save the case from MATPOWER with `savecase` to get plain matrices"
            ) from None
    return {name: reader.values[name] for name in FIELDS if name in reader.values}


def _statements(text: str, source: object) -> Iterator[tuple[int, str]]:
    """Each statement with its line number, without comments or the contents of strings."""
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
    text = _STRING_OR_COMMENT.sub(lambda found: "" if found[0][0] in "%#" else "''", text)
    text = re.sub(r"\.\.\..*\n", _CONTINUED, text) + "\n"
    outside, inside = re.compile(r"[][(){};,\n]"), re.compile(r"[][(){}]")
    start, position, depth, line = 0, 0, 0, 1
    while mark := (inside if depth else outside).search(text, position):
        position = mark.end()
        depth = max(0, depth + (mark[0] in "[({") - (mark[0] in "])}"))
        if mark[0] in ";,\n":
            piece = text[start:position]
            if piece[:-1].strip():
                yield line, piece[:-1].strip()
            line += piece.count("\n") + piece.count(_CONTINUED)
            start = position
    if depth:
        name = text[start:].split("=")[0].strip()[:40]
        raise InputError(f"{source}, line {line}: the file ends inside `{name}`; it is truncated")


class _Reader:
    def __init__(self) -> None:
        self.struct = "mpc"
        self.values: dict[str, Any] = {name: np.array([[value]]) for name, value in _CONSTANTS.items()}

    def assign(self, statement: str, line: int) -> None:
        target, equals, value = (part.strip() for part in statement.partition("="))
        if not equals:
            raise ValueError("it is not an assignment")
        field = re.match(rf"{self.struct}\.(\w+)", target)
        if value in _COLUMNS or value[:1] in "'{" or (field and field[1] not in FIELDS):
            return
        literal = re.fullmatch(r"\[([^][]*)\]", value)
        result = self._matrix(literal[1], line, target) if literal else self.evaluate(value)
        node = self._parse(target)
        if isinstance(node, ast.Call):
            array, cells = self._select(node)
            array[cells] = result
        else:
            self.values[self._name(node)] = result.copy()

    def evaluate(self, expression: str) -> Any:
        with np.errstate(all="ignore"):
            return self._value(self._parse(expression))

    def _matrix(self, body: str, line: int, name: str) -> Any:
        rows: list[list[float]] = []
        for text in body.split("\n"):
            for row in text.replace(",", " ").split(";"):
                if cells := row.split():
                    rows.append([self._cell(cell, line, name) for cell in cells])
                    if len(cells) != len(rows[0]):
                        raise InputError(
                            f"line {line}: this row of {name} has {len(cells)} values and the first has {len(rows[0])}"
                        )
            line += 1 + text.count(_CONTINUED)
        return np.array(rows, ndmin=2)

    def _cell(self, cell: str, line: int, name: str) -> float:
        try:
            return float(cell)
        except ValueError:
            try:
                return float(self.evaluate(cell).item())
            except (ValueError, SyntaxError, LookupError):
                raise InputError(f"line {line}: `{cell[:30]}` in {name} is not a number") from None

    def _parse(self, text: str) -> ast.expr:
        if len(text) > 1000:
            raise ValueError("the expression is too long")
        text = re.sub(r"\.(?=[*/^])", "", " ".join(text.split())).replace("^", "**")
        text = re.sub(r"(?<=[(,])\s*:\s*(?=[,)])", "...", text)
        text = re.sub(r"\[([\w\s,]*)\]", lambda items: f"[{','.join(items[1].replace(',', ' ').split())}]", text)
        return ast.parse(text, mode="eval").body

    def _name(self, node: ast.expr) -> str:
        match node:
            case ast.Name(id=name) if name != self.struct:
                return name
            case ast.Attribute(value=ast.Name(id=struct), attr=name) if struct == self.struct:
                return name
        raise ValueError("only numbers, columns and arithmetic are supported")

    def _select(self, node: ast.Call) -> tuple[Any, Any]:
        array = self._value(node.func)
        if len(node.args) != 2:
            raise ValueError("an index needs a row and a column")
        picks = [
            np.arange(size) if getattr(arg, "value", None) is ... else self._value(arg).ravel().astype(int) - 1
            for arg, size in zip(node.args, array.shape, strict=True)
        ]
        if any((pick < 0).any() for pick in picks):
            raise ValueError("indices start at 1")
        return array, np.ix_(*picks)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.array([[float(number)]])
            case ast.List(elts=items):
                return np.hstack([self._value(item) for item in items])
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self._value(operand))
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
                a, b = self._value(left), self._value(right)
                if a.shape != b.shape and 1 not in (a.size, b.size):
                    raise ValueError("matrix products are not supported")
                return _OPERATORS[type(sign)](a, b)
            case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
                return _FUNCTIONS[name](self._value(argument))
            case ast.Call():
                array, cells = self._select(node)
                return array[cells]
        name = self._name(node)
        if name not in self.values:
            raise ValueError(f"`{name}` is not defined")
        return self.values[name]
