"""How results show themselves in a notebook."""

import io
from collections.abc import Iterable
from functools import partial
from html import escape
from typing import Any, TypeVar

import pandas as pd

_Figure = TypeVar("_Figure")
_MOST_ROWS, _MOST_COLUMNS = 24, 12


def summary_html(title: str, lines: Iterable[object] = (), table: pd.DataFrame | None = None) -> str:
    """A title, a paragraph for each line, and a table that is cut short if need be. All text is escaped."""
    parts = [f"<p><b>{escape(title)}</b></p>"]
    parts += [f"<p>{escape(line)}</p>" for entry in lines for line in str(entry).splitlines()]
    if table is not None and not table.empty:
        options = {"max_rows": _MOST_ROWS, "max_cols": _MOST_COLUMNS, "float_format": "{:.4g}".format}
        parts.append(table.to_html(index=not isinstance(table.index, pd.RangeIndex), na_rep="", border=0, **options))
    return "\n".join(parts)


def displayable(figure: _Figure) -> _Figure:
    """A Matplotlib figure that a notebook shows even though pyplot has never been imported."""
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _png(figure: Any) -> bytes:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=80)
    return picture.getvalue()
