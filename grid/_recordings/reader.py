"""A recording on a regular clock, whole or in parts."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid._errors import DataWarning, InputError
from grid._network.case import Case
from grid._pmu.recording import Recording
from grid._recordings.channel_map import ChannelMap, read_channel_map
from grid._recordings.clock import Clock
from grid._recordings.conversion import Converter
from grid._recordings.drafting import standard_map
from grid._recordings.sheets import open_sheet
from grid._recordings.stamps import StampReader
from grid.support.files import PathLike
from grid.support.messages import listing
from grid.support.tables import REMARK

MOST_BYTES = 2 * 2**30
MOST_PHASORS = 100_000_000
LONGEST_GAP = 600.0  # s
_PIECE_CELLS = 1_000_000
_DISORDER = 2.0  # s; how late a row may come in a file that is read in parts
Rows = tuple[NDArray[np.float64], NDArray[np.complex128]]


def read_recording(
    path: PathLike, channel_map: ChannelMap | PathLike | None = None, case: Case | None = None
) -> Recording:
    """Read a whole CSV, Excel or Parquet file, with the standard column names or through a channel map.

    The `case` gives the bases for kV, amperes and MW. Empty cells and absent rows become NaN; of two rows for one
    frame the last counts.
    """
    source = _Source(path, channel_map, case)
    limit = "is over the limit for a whole recording; `ndae estimate` and `stream_recording` take any length"
    if source.sheet.file.stat().st_size > MOST_BYTES:
        raise InputError(f"{path}: more than {MOST_BYTES // 2**30} GiB {limit}")
    pieces, count = [], 0
    for piece in source.rows():
        pieces.append(piece)
        if (count := count + piece[1].size) > MOST_PHASORS:
            raise InputError(f"{path}: more than {MOST_PHASORS:,} phasors {limit}")
    stamps, phasors = map(np.concatenate, zip(*pieces, strict=True))
    _refuse_long_gap(np.sort(stamps), source.name)
    clock = Clock(stamps, phasors, source.name)
    frames = clock.frames(stamps)
    if (frames.max() + 1) * phasors.shape[1] > MOST_PHASORS:
        raise InputError(f"{path}: with its gaps, more than {MOST_PHASORS:,} phasors {limit}")
    return source.part(clock, frames, phasors, 0, frames.max() + 1)


def stream_recording(
    path: PathLike, channel_map: ChannelMap | PathLike | None = None, case: Case | None = None, frames: int = 3600
) -> Iterator[Recording]:
    """As `read_recording`, in consecutive parts of about so many `frames`, for a file of any length."""
    source, clock, done = _Source(path, channel_map, case), None, 0
    size = max(4, min(frames, _PIECE_CELLS // len(source.converter.names)))
    pieces = source.rows()
    waiting, values = np.zeros(0, np.intp), np.zeros((0, len(source.converter.names)), complex)
    piece: Rows | None = next(pieces)
    while piece is not None:
        (stamps, phasors), piece = piece, next(pieces, None)
        before: list[float] = [] if clock is None else [clock.start + waiting.max() / clock.rate]
        _refuse_long_gap(np.sort(np.r_[before, stamps]), source.name)
        clock = clock or Clock(stamps, phasors, source.name)
        waiting, values = np.r_[waiting, clock.frames(stamps)], np.vstack([values, phasors])
        if waiting.min() < done:
            late = clock.start + waiting.min() / clock.rate
            raise InputError(
                f"{source.name}: the row at {late:.3f} s comes long after later ones; sort the file by time"
            )
        end = waiting.max() + 1
        while done < end and (piece is None or done + size < end - _DISORDER * clock.rate):
            stop = end if piece is None and end - done < size + 2 else done + size
            yield source.part(clock, waiting, values, done, stop)
            done = stop
        waiting, values = waiting[waiting >= done], values[waiting >= done]


def _refuse_long_gap(stamps: NDArray[np.float64], source: str) -> None:
    if len(stamps) > 1 and (steps := np.diff(stamps)).max() > LONGEST_GAP:
        before, after = stamps[steps.argmax() :][:2]
        raise InputError(
            f"{source}: the times jump from {before:.3f} to {after:.3f} s, over the limit of {LONGEST_GAP:g} s for a "
            "gap; is a time stamp wrong? If not, split the file there"
        )


class _Source:
    def __init__(self, path: PathLike, mapping: ChannelMap | PathLike | None, case: Case | None) -> None:
        if mapping is not None and not isinstance(mapping, ChannelMap):
            mapping = read_channel_map(mapping)
        self.sheet = open_sheet(path, mapping.sheet if mapping else None)
        self.name, self._map = str(self.sheet.file), mapping or standard_map(self.sheet)
        self.converter = Converter(self.sheet, self._map, case)

    def rows(self) -> Iterator[Rows]:
        """The times and phasors of the file's rows, in pieces."""
        time, found = self._map.time, False
        reader = StampReader(self.name, time.unit, time.format)
        try:
            places = [self.sheet.place(column) for column in (time.date, time.column) if column is not None]
        except InputError as error:
            raise InputError(f"{self.name}: the time: {error}") from None
        for table in self.sheet.pieces(max(300, _PIECE_CELLS // len(self.sheet.labels))):
            table = _without_remarks(table.dropna(how="all"))
            if len(table):
                column = table[places[-1]]
                if len(places) > 1 and ":" in str(column.iloc[0]):
                    column = (
                        table[places[0]].astype("string").str.removesuffix(" 00:00:00") + " " + column.astype("string")
                    )
                found = True
                yield reader.read(column), self.converter.phasors(table)
        if not found:
            raise InputError(f"{self.name}: there are no rows under the header")

    def part(
        self, clock: Clock, frames: NDArray[np.intp], values: NDArray[np.complex128], first: int, end: int
    ) -> Recording:
        """The frames from `first` up to `end`."""
        names, inside = self.converter.names, (frames >= first) & (frames < end)
        phasors = np.full((end - first, len(names)), np.nan, complex)
        phasors[frames[inside] - first] = values[inside]
        if first == 0 and (silent := [name for name, own in zip(names, phasors.T, strict=True) if np.isnan(own).all()]):
            warnings.warn(f"{self.name}: channel {listing(silent)} starts with no values", DataWarning, 3)
        return Recording(clock.start + np.arange(first, end) / clock.rate, names, phasors, self.name)


def _without_remarks(table: pd.DataFrame) -> pd.DataFrame:
    return (
        table
        if table[0].dtype.kind in "fiuMm"
        else table[~table[0].astype("string").astype(object).str.match(REMARK, na=False)]
    )
