"""A recording's file as a table: a label for each column, and its rows in pieces."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from grid._errors import InputError
from grid._recordings.labels import words
from grid.support.messages import listing

HEAD = 100
"""The rows in which a header is looked for."""


@dataclass(frozen=True)
class Sheet:
    """`pieces(n)` gives tables of up to n rows, with numbered columns and the file's line numbers as their index.

    `decimal` is the decimal mark that the first rows show, if they show one.
    """

    file: Path
    labels: list[str]
    pieces: Callable[[int], Iterator[pd.DataFrame]]
    decimal: str = ""

    @staticmethod
    def key(label: str) -> str:
        """A label without its letter case and spacing."""
        return " ".join(label.lower().split())

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """The columns that have each `key`."""
        places: dict[str, list[int]] = {}
        for k, label in enumerate(self.labels):
            places.setdefault(self.key(label), []).append(k)
        return places

    @cached_property
    def stat_columns(self) -> dict[int, list[str]]:
        """The columns that are labelled as a PMU's STAT word, with the other words of each one's label."""
        return {
            k: label_words[:-1] for k, label_words in enumerate(map(words, self.labels)) if label_words[-1:] == ["stat"]
        }

    def place(self, column: str | int) -> int:
        """The column with this label, or with a label that starts so, or at this position from 1."""
        if isinstance(column, int):
            found = [column - 1] if 1 <= column <= len(self.labels) else []
        else:
            key = self.key(column)
            found = self.places.get(key) or [
                k for label, ks in self.places.items() if label.startswith(key + " ") for k in ks
            ]
        if len(found) != 1:
            known = (
                f"give one of the positions {listing(k + 1 for k in found)}"
                if found
                else f"it has {listing(self.labels, 6)}"
            )
            raise InputError(f"the file has {len(found) or 'no'} column{'s' if found else ''} `{column}`; {known}")
        return found[0]


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """The libraries that read these formats raise many kinds of error on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{file}: damaged, or its rows do not fit its header ({str(error).strip()[:120]})") from None


def sheet_of(file: Path, labels: list[str], table: pd.DataFrame) -> Sheet:
    """A table that is in memory already."""
    table = table.set_axis(range(len(labels)), axis=1).set_axis(range(1, len(table) + 1), axis=0)
    return Sheet(file, labels, lambda count: (table[first : first + count] for first in range(0, len(table), count)))
