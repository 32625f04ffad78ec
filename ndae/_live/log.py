"""Writing live estimates so that a kill loses nothing that was written."""

import io
import json
import math
import os
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from grid import InputError
from grid.support.files import PathLike
from grid.support.table_writers import csv_header, csv_rows, require_format

_LONGEST_ROW = 2**24  # bytes


class CsvLog:
    """Appends whole rows to a file, also to one that an earlier run with the same columns left.

    With `roll`, each span of so many seconds gets a file of its own, with its first time in the name.
    """

    def __init__(self, path: PathLike, roll: float | None) -> None:
        self._path, self._roll, self.files = Path(path), roll, list[Path]()
        self._stream: IO[bytes] | None = None
        if roll is not None and not 1 <= roll < math.inf:
            raise InputError("a file rolls over after a second or more")
        require_format(path, [".csv"])  # no other is still usable after a kill
        self._path.parent.mkdir(parents=True, exist_ok=True)

    def write(self, table: pd.DataFrame) -> None:
        spans = (table["time"].to_numpy() + 1e-6) // self._roll if self._roll else np.zeros(len(table))
        for rows in np.split(np.arange(len(table)), np.flatnonzero(np.diff(spans)) + 1):
            path = self._path
            if self._roll:
                start = datetime.fromtimestamp(spans[rows[0]] * self._roll, UTC)
                path = path.with_stem(f"{path.stem}-{start:%Y%m%dT%H%M%S}")
            if self._stream is None or path != self.files[-1]:
                self.close()
                self._stream, self.files = _open_to_append(path, csv_header(table)), [*self.files[-1:], path]
            self._stream.write(csv_rows(table if len(rows) == len(table) else table.iloc[rows]))
            self._stream.flush()

    def close(self) -> None:
        if self._stream:
            os.fsync(self._stream.fileno())
            self._stream.close()
        self._stream = None


def _open_to_append(path: Path, header: bytes) -> IO[bytes]:
    """A row that a full disk or a power cut left unfinished is taken off."""
    stream = path.open("a+b")
    stream.seek(0)
    if (first := stream.read(len(header))) and not header.startswith(first):
        stream.close()
        raise InputError(f"{path}: it exists with other columns, so the estimates cannot be added; give another name")
    start = stream.seek(max(stream.seek(0, io.SEEK_END) - _LONGEST_ROW, 0))
    stream.truncate(start + stream.read().rfind(b"\n") + 1)
    if first != header:
        stream.write(header)
    return stream


def write_json_lines(table: pd.DataFrame, more: list[dict[str, object]]) -> None:
    """One object for each row, with those further keys, on standard output. NaN becomes null."""
    names = list(table.columns)
    for row, extra in zip(table.to_numpy().round(10).tolist(), more, strict=True):
        values = {name: value if math.isfinite(value) else None for name, value in zip(names, row, strict=True)}
        sys.stdout.write(json.dumps(values | extra) + "\n")
    sys.stdout.flush()
