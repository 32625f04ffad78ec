"""A recording's file as a table: a label for each column, and its rows in pieces. CSV, Excel or Parquet."""

import csv
import datetime
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grid._errors import InputError
from grid._recordings.header import find_header
from grid._recordings.labels import is_time
from grid.support.files import PathLike, detect_encoding, existing_file
from grid.support.messages import listing
from grid.support.tables import SEPARATORS

MOST_COLUMNS = 50_000
_MOST_WORKBOOK_BYTES = 2**30
_MOST_LINE_BYTES = 2**22
_HEAD = 100


@dataclass(frozen=True)
class Sheet:
    """`pieces(n)` gives tables of up to n rows, with numbered columns and the file's line numbers as their index."""

    file: Path
    labels: list[str]
    pieces: Callable[[int], Iterator[pd.DataFrame]]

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

    def place(self, column: str | int) -> int:
        """The column with this label, or with a label that starts so, or at this position from 1."""
        if isinstance(column, int):
            found = [column - 1] * (1 <= column <= len(self.labels))
        else:
            key = self.key(column)
            found = self.places.get(key) or [
                k for own, ks in self.places.items() if own.startswith(key + " ") for k in ks
            ]
        if len(found) != 1:
            known = (
                f"give one of the positions {listing(k + 1 for k in found)}"
                if found
                else f"it has {listing(self.labels, 6)}"
            )
            raise InputError(f"the file has {len(found) or 'no'} column{'s' * bool(found)} `{column}`; {known}")
        return found[0]


def open_sheet(path: PathLike, name: str | None = None) -> Sheet:
    """Find the header and the first row of data. `name` picks a workbook's sheet."""
    file = existing_file(path)
    with file.open("rb") as stream:
        mark = stream.read(4)
    if mark == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{file}: this is the old Excel format; save it as .xlsx or CSV")
    sheet = _parquet(file) if mark == b"PAR1" else _workbook(file, name) if mark[:2] == b"PK" else _text(file)
    if len(sheet.labels) > MOST_COLUMNS:
        raise InputError(f"{file}: {len(sheet.labels):,} columns are over the limit of {MOST_COLUMNS:,}")
    return sheet


def _text(file: Path) -> Sheet:
    encoding = detect_encoding(file)
    with file.open(encoding=encoding, errors="replace") as stream:
        lines = [stream.readline(_MOST_LINE_BYTES) for _ in range(_HEAD)]
    if len(max(lines, key=len)) == _MOST_LINE_BYTES:
        raise InputError(f"{file}: a line is longer than the limit of {_MOST_LINE_BYTES // 2**20} MiB")
    found: list[Any] = []
    for separator in (*SEPARATORS, " "):
        try:
            rows = [
                [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
                for line in lines
            ]
        except csv.Error:
            continue
        if (header := find_header(rows)) and (separator != " " or not found):
            merit = any(map(is_time, header[1])), header[0] < len(rows), len(header[1])
            found.append((merit, separator, *header, rows))
    if not found:
        raise InputError(f"{file}: found no header row with a time and at least one phasor's two columns")
    (*_, width), separator, first, labels, rows = max(found, key=lambda entry: entry[0])
    comma = separator != "," and any("," in cell for row in rows[first:] for cell in row[1:])

    def pieces(count: int) -> Iterator[pd.DataFrame]:
        options = {"sep": separator, "decimal": "," if comma else ".", "names": range(width + 1), "chunksize": count}
        options |= {"skiprows": first, "index_col": False, "skipinitialspace": True, "skip_blank_lines": False}
        with (
            _reading(file),
            pd.read_csv(file, encoding=encoding, encoding_errors="replace", low_memory=False, **options) as reader,
        ):
            while (table := _strictly(reader)) is not None:
                table.index += first + 1
                if (extra := table.pop(width).notna()).any():
                    raise InputError(f"{file}, line {extra.idxmax()}: more cells than the header has")
                yield table

    return Sheet(file, labels, lambda count: _without_cut_end(pieces(count), file))


def _strictly(reader: Iterator[pd.DataFrame]) -> pd.DataFrame | None:
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        return next(reader, None)


def _without_cut_end(pieces: Iterator[pd.DataFrame], file: Path) -> Iterator[pd.DataFrame]:
    """A file that was cut, and so has no last line end, may stop in the middle of a number."""
    with file.open("rb") as stream:
        stream.seek(max(file.stat().st_size - 4, 0))
        whole = bool(set(stream.read()) & set(b"\r\n"))
    table = next(pieces, None)
    while table is not None:
        following = next(pieces, None)
        if following is None and not whole and len(table) and pd.isna(table.iloc[-1, -1]):
            given = np.flatnonzero(table.iloc[-1].notna())
            table = table.mask((table.index == table.index[-1])[:, None] & np.isin(table.columns, given[-1:]))
        yield table
        table = following


def _workbook(file: Path, name: str | None) -> Sheet:
    import openpyxl

    def rows_of(title: str) -> Iterator[tuple[Any, ...]]:
        with _reading(file), file.open("rb") as stream:
            page = openpyxl.load_workbook(stream, read_only=True, data_only=True)[title]
            page.reset_dimensions()
            yield from page.iter_rows(values_only=True)

    with _reading(file), file.open("rb") as stream, zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_WORKBOOK_BYTES:
            raise InputError(f"{file}: it unpacks to more than the limit of 1 GiB; save it as CSV or Parquet")
        titles = [page.title for page in openpyxl.load_workbook(stream, read_only=True).worksheets]
    if name is not None and name not in titles:
        raise InputError(f"{file} has no sheet {name}; it has {', '.join(titles)}")
    headers = {
        title: find_header(
            [["" if cell is None else str(cell).strip() for cell in row] for row in islice(rows_of(title), _HEAD)]
        )
        for title in ([name] if name else titles)
    }
    tables = [(title, *header) for title, header in headers.items() if header and any(map(is_time, header[1]))]
    if not tables:
        raise InputError(f"{file}: no sheet has a header row with a time and at least one phasor's two columns")
    title, first, labels = tables[0]

    def pieces(count: int) -> Iterator[pd.DataFrame]:
        rows, line = islice(rows_of(title), first, None), first + 1
        while block := list(islice(rows, min(count, 10_000_000 // len(labels)))):
            cells = [[str(c) if isinstance(c, datetime.date | datetime.time) else c for c in row] for row in block]
            yield pd.DataFrame(cells, range(line, line + len(block))).reindex(columns=range(len(labels)))
            line += len(block)

    return Sheet(file, labels, pieces)


def _parquet(file: Path) -> Sheet:
    from pyarrow import parquet

    with _reading(file):
        labels = parquet.read_schema(file).names

    def pieces(count: int) -> Iterator[pd.DataFrame]:
        line = 1
        with _reading(file), parquet.ParquetFile(file) as source:
            for batch in source.iter_batches(count):
                table = pd.DataFrame({k: column.to_pandas() for k, column in enumerate(batch.columns)})
                table.index += line
                line += len(table)
                yield table

    return Sheet(
        file,
        ["time" if label == "__index_level_0__" and not any(map(is_time, labels)) else label for label in labels],
        pieces,
    )


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    """The libraries that read these formats raise many kinds of error on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{file}: damaged, or its rows do not fit its header ({str(error).strip()[:120]})") from None
