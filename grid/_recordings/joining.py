"""One recording from several files, which follow each other in time or have different columns of the same frames."""

import os
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from grid._errors import DataWarning, InputError
from grid._recordings.channel_map import TimeColumn
from grid._recordings.clock import frame_rate
from grid._recordings.sheet import HEAD, Sheet, sheet_of
from grid._recordings.times import find_time, timed_pieces

_MOST_CELLS = 200_000_000  # of files side by side, which are joined in memory
_PIECE_CELLS = 1_000_000
_MOST_OFFSET = 0.15  # frames by which the files' times may differ


class _Part(NamedTuple):
    """A file with its time, the other `columns` that it has, and the times of its first rows."""

    sheet: Sheet
    time: TimeColumn
    columns: list[int]
    first_stamps: np.ndarray

    @property
    def labels(self) -> list[str]:
        return [self.sheet.labels[k] for k in self.columns]

    def pieces(self, count: int) -> Iterator[pd.DataFrame]:
        """With the time in seconds as the first column."""
        for stamps, table in timed_pieces(self.sheet, self.time, count):
            yield pd.concat([pd.Series(stamps, table.index), table[self.columns]], axis=1, ignore_index=True)


def join_sheets(sheets: Sequence[Sheet]) -> Sheet:
    """A label that several files have for the same frames gets each file's name after it."""
    source = Path(os.path.commonpath([sheet.file.absolute() for sheet in sheets]))
    source = sheets[0].file.parent if source == sheets[0].file.absolute().parent else source
    series: list[list[_Part]] = []
    for part in sorted(map(_part_of, sheets), key=lambda part: part.first_stamps.min()):
        earlier = (
            candidate for candidate in series if candidate[-1].labels == part.labels and _follows(part, candidate[-1])
        )
        if (continued := next(earlier, None)) is None:
            series.append([part])
        else:
            continued.append(part)
    decimal = Counter(sheet.decimal for sheet in sheets).most_common(1)[0][0]
    if len(series) == 1:
        labels = ["time (s)", *series[0][0].labels]
        return Sheet(
            source, labels, lambda count: (table for part in series[0] for table in part.pieces(count)), decimal
        )
    counts = Counter(label for sequence in series for label in set(sequence[0].labels))
    labels = [
        f"{label} {sequence[0].sheet.file.name.partition('.')[0]}" if counts[label] > 1 else label
        for sequence in series
        for label in sequence[0].labels
    ]
    return replace(sheet_of(source, ["time (s)", *labels], _side_by_side(series, source)), decimal=decimal)


def _part_of(sheet: Sheet) -> _Part:
    time = find_time(sheet)
    stamps, _ = next(timed_pieces(sheet, time, HEAD))
    time_places = {sheet.place(column) for column in (time.column, time.date, time.fraction) if column is not None}
    return _Part(sheet, time, [k for k in range(len(sheet.labels)) if k not in time_places], stamps)


def _follows(part: _Part, earlier: _Part) -> bool:
    """Whether a file starts well after another, and so is not another PMU's record of the same frames."""
    return bool(part.first_stamps.min() > np.median(earlier.first_stamps))


def _side_by_side(series: list[list[_Part]], source: Path) -> pd.DataFrame:
    tables, cells = [], 0
    for parts in series:
        pieces = []
        for piece in (
            piece for part in parts for piece in part.pieces(max(HEAD, _PIECE_CELLS // len(part.sheet.labels)))
        ):
            pieces.append(piece)
            if (cells := cells + piece.size) > _MOST_CELLS:
                raise InputError(f"{source}: files side by side may have up to {_MOST_CELLS:,} cells in all")
        tables.append(pd.concat(pieces, ignore_index=True))
    if all(np.array_equal(table[0], tables[0][0]) for table in tables):
        return pd.concat([tables[0][0], *(table.drop(columns=0) for table in tables)], axis=1)

    start, rate, placed = tables[0][0].min(), frame_rate(tables[0][0].to_numpy(), series[0][0].sheet.file), []
    for parts, table in zip(series, tables, strict=True):
        position, file = (table.pop(0).to_numpy() - start) * rate, parts[0].sheet.file
        if (
            np.median(np.abs(position - np.round(position))) > _MOST_OFFSET
            or len(set(np.round(position))) < len(table) / 2
        ):
            raise InputError(
                f"{file}: its times are not on the frames of {series[0][0].sheet.file.name}, at {rate:g}/s"
            )
        table.index = np.round(position).astype(int)
        if (is_repeat := table.index.duplicated(keep="last")).any():
            warnings.warn(f"{file}: {is_repeat.sum()} rows repeat a frame; the last of each is kept", DataWarning, 2)
        placed.append(table[~is_repeat])
    whole = pd.concat(placed, axis=1).sort_index()
    return pd.concat([pd.Series(start + whole.index / rate, whole.index), whole], axis=1)
