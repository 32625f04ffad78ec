"""Opening a recording of any format, in one file or in several."""

import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from grid._errors import InputError
from grid._recordings.comtrade_files import COMTRADE_SUFFIXES, configuration_of, open_comtrade
from grid._recordings.joining import join_sheets
from grid._recordings.labels import is_time
from grid._recordings.sheet import Sheet, reading, sheet_of
from grid._recordings.text_files import open_text
from grid._recordings.workbooks import open_xls, open_xlsx
from grid.support.c37118.captures import is_capture, read_capture
from grid.support.files import Files, existing_file

MOST_COLUMNS = 50_000
MOST_FILES = 2000
_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xls", ".parquet", ".pcap", ".pcapng", *COMTRADE_SUFFIXES)


def open_sheet(paths: Files | pd.DataFrame, name: str | None = None) -> Sheet:
    """Find the header and the first row of data. `name` picks a workbook's sheet."""
    if isinstance(paths, pd.DataFrame):
        return _in_memory(paths)
    files = list_files(paths)
    if len(files) > MOST_FILES:
        raise InputError(f"{files[0].parent}: {len(files):,} files are over the limit of {MOST_FILES:,}")
    sheets = [_open_file(file, name) for file in files]
    sheet = sheets[0] if len(sheets) == 1 else join_sheets(sheets)
    if len(sheet.labels) > MOST_COLUMNS:
        raise InputError(f"{sheet.file}: {len(sheet.labels):,} columns are over the limit of {MOST_COLUMNS:,}")
    return sheet


def list_files(paths: Files) -> list[Path]:
    """Each file once. A COMTRADE record counts as its `.cfg` file."""
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError(f"give a recording's file, several files or a DataFrame, and not a {type(paths).__name__}")
    files: list[Path] = []
    for path in map(Path, given):
        if path.is_dir():
            contents = [
                file for file in path.iterdir() if file.suffix.lower() in _SUFFIXES and file.name[0] not in ".~"
            ]
            if not contents:
                raise InputError(f"{path}: this folder has no file that ends in {', '.join(_SUFFIXES)}")
            files += sorted(contents)
        else:
            files += [path] if path.exists() else sorted(map(Path, glob.glob(str(path)))) or [path]
    if not files:
        raise InputError("a recording needs at least one file")
    return list(dict.fromkeys(configuration_of(existing_file(file)) or file for file in files))


def _in_memory(table: pd.DataFrame) -> Sheet:
    """The times may be its index, and a complex column stands for a real and an imaginary one."""
    labels = [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in table.columns]
    columns = []
    if not any(map(is_time, labels)) and not isinstance(table.index, pd.RangeIndex):
        columns.append(("time", table.index.to_series()))
    for label, (_, column) in zip(labels, table.items(), strict=True):
        if column.dtype.kind == "c":
            columns += [(f"{label}_re", column.to_numpy().real), (f"{label}_im", column.to_numpy().imag)]
        else:
            columns.append((label, column))
    cells = pd.DataFrame({k: pd.Series(values).reset_index(drop=True) for k, (_, values) in enumerate(columns)})
    return sheet_of(Path("the table"), [label for label, _ in columns], cells)


def _open_file(file: Path, name: str | None) -> Sheet:
    if file.suffix.lower() in COMTRADE_SUFFIXES:
        return open_comtrade(file)
    if is_capture(file):
        table = read_capture(file)
        return sheet_of(file, list(table.columns), table)
    with file.open("rb") as stream:
        mark = stream.read(4)
    if mark == b"\xd0\xcf\x11\xe0":
        return open_xls(file, name)
    return _parquet(file) if mark == b"PAR1" else open_xlsx(file, name) if mark[:2] == b"PK" else open_text(file)


def _parquet(file: Path) -> Sheet:
    from pyarrow import parquet

    with reading(file):
        labels = parquet.read_schema(file).names

    def pieces(count: int) -> Iterator[pd.DataFrame]:
        line = 1
        with reading(file), parquet.ParquetFile(file) as source:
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
