"""PSS/E's free format: fields between commas or blanks, quoted names, and a slash that ends the data."""

import re

from grid._errors import InputError

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[,/]|[^\s,/'"]+""")
_CURLY_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")


def split_fields(line: str) -> tuple[list[str], bool]:
    """The fields of a line, and whether a slash ended it. Two commas in a row leave an empty field."""
    fields: list[str] = []
    awaiting = True
    for token in _TOKEN.findall(line.translate(_CURLY_QUOTES)):
        if token == "/":
            return fields, True
        if token != ",":
            fields.append(token[1:-1].strip() if token[0] in "'\"" else token)
        elif awaiting:
            fields.append("")
        awaiting = token == ","
    return fields, False


def fortran_float(text: str) -> float:
    """A number, whose exponent may be written with a D."""
    return float(text.upper().replace("D", "E"))


class Row:
    """One line of a RAW file, whose errors name the place."""

    def __init__(self, fields: list[str], place: str) -> None:
        self.fields = fields
        self.place = place

    def text(self, k: int, default: str = "") -> str:
        return self.fields[k] if k < len(self.fields) and self.fields[k] else default

    def number(self, k: int, default: float | None = 0.0) -> float:
        if not self.text(k):
            if default is None:
                raise InputError(f"{self.place}: field {k + 1} is missing")
            return default
        try:
            return fortran_float(self.fields[k])
        except ValueError:
            raise InputError(f"{self.place}: field {k + 1}, `{self.fields[k][:30]}`, is not a number") from None

    def whole(self, k: int, default: int | None = None) -> int:
        value = self.number(k, default)
        if not float(value).is_integer():
            raise InputError(f"{self.place}: field {k + 1}, `{self.fields[k][:30]}`, is not a whole number")
        return int(value)

    def code(self, k: int, name: str, highest: int, lowest: int = 1) -> int:
        value = self.whole(k, 1)
        if not lowest <= value <= highest:
            raise InputError(f"{self.place}: {name} is {value}; it must be {lowest} to {highest}")
        return value
