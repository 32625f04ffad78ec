"""Telling a table's titles, header rows and data apart."""

import re
from collections.abc import Sequence

import pandas as pd

from grid._recordings.labels import is_time

_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|\d[\d/.\-]*[ T]?[\d:.,]*:[\d:.,]+.{0,7}")
BLANKS = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--")


def find_header(rows: Sequence[Sequence[str]]) -> tuple[int, list[str]] | None:
    """The first row of data, and each column's header cells joined. Titles above them are left out."""
    filled = [[cell for cell in row if cell.lower() not in BLANKS] for row in rows]
    numeric = [sum(bool(_NUMBER.fullmatch(cell)) for cell in row) for row in filled]
    named = [k for k, row in enumerate(filled) if len(row) >= 3 and 2 * numeric[k] < len(row)]
    if not named:
        return None
    widest = max(len(filled[k]) for k in named)
    named = [k for k in named if 2 * len(filled[k]) >= widest]
    top = next((k for k in named if any(map(is_time, rows[k]))), named[0])
    first = next((k for k in range(top + 1, len(rows)) if 2 * numeric[k] > len(filled[k])), len(rows))
    width = max(k + 1 for row in rows[top:first] for k, cell in enumerate(row) if cell)
    block = [[*row, *[""] * width][:width] for row in rows[max(top - 1, 0) : first]]
    if top and (block[0][0] or not any(block[0])):  # above the names there may be merged cells that group them
        block.pop(0)
    if len(block) > 1 and sum(map(bool, block[0])) < sum(map(bool, block[1])):
        block[0] = pd.Series(block[0]).replace("", None).ffill().fillna("").tolist()
    return first, [" ".join(filter(None, cells)).lstrip("# ") for cells in zip(*block, strict=True)]
