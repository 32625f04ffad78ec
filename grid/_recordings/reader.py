"""A recording on a regular clock, whole or in parts."""

import warnings
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid._errors import DataWarning, InputError
from grid._pmu.recording import Recording
from grid._readers.load import CaseLike, as_case
from grid._recordings.channel_map import ChannelMap, read_channel_map
from grid._recordings.clock import Clock
from grid._recordings.conversion import Converter
from grid._recordings.drafting import standard_map
from grid._recordings.sheets import list_files, open_sheet
from grid._recordings.times import timed_pieces
from grid.support.clock import clock_text, on_clock_of
from grid.support.files import Files, PathLike
from grid.support.messages import listing
from grid.support.retiming import retimed

MOST_BYTES = 2 * 2**30
MOST_PHASORS = 100_000_000
LONGEST_GAP = 600.0  # s
_PIECE_CELLS = 1_000_000
_DISORDER = 2.0  # s; how late a row may come in a file that is read in parts
_LEAST_ROWS = 300  # in the piece from which the clock is found
_EDGE = 1e-4  # s; a row this near a window is in it
Window = tuple[float, float] | None
Rows = tuple[NDArray[np.float64], NDArray[np.complex128]]


def read_recording(
    path: Files | pd.DataFrame,
    channel_map: ChannelMap | PathLike | None = None,
    case: CaseLike | None = None,
    *,
    window: Window = None,
    signals: bool = False,
) -> Recording:
    """Read a whole PMU recording: text, Excel, Parquet, COMTRADE, or a capture of an IEEE C37.118 stream.

    Empty cells and absent rows become NaN. Of two rows for one frame, the last counts.

    Args:
        path: A file, several files, a folder, a pattern such as `pmu*.csv`, or a DataFrame.
        channel_map: A map or its file. It is needed unless the columns have the standard names.
        case: Gives the bases for kV, amperes and MW.
        window: Keep only the frames from its first to its second time. If the recording has dates, plain seconds count
            from its first row.
        signals: Without a map, also take the columns that the per-generator methods can use: `F_<bus>`, `PM_<unit>`,
            `EFD_<unit>`, `VREF_<unit>`, `PREF_<unit>`, `QREF_<unit>`, and a voltage with no angle beside P and Q.

    Returns:
        The phasors in per unit, on a regular clock.

    Examples:
        >>> import ndae, pandas
        >>> table = pandas.DataFrame({"time": [0, 0.02, 0.04], "V_4_mag": 1.02, "V_4_ang": -2.2})
        >>> ndae.read_recording(table)
        <Recording: 3 frames at 50/s, 1 channels>
    """
    source = _Source(path, channel_map, case, window, signals)
    limit = "is over the limit for a whole recording; `ndae estimate` and `stream_recording` take any length"
    files = [] if isinstance(path, pd.DataFrame) else list_files(path)
    if window is None and sum(file.stat().st_size for file in files) > MOST_BYTES:
        raise InputError(f"{source.name}: more than {MOST_BYTES // 2**30} GiB {limit}")
    pieces, count = [], 0
    for piece in source.rows():
        pieces.append(piece)
        if (count := count + piece[1].size) > MOST_PHASORS:
            raise InputError(f"{source.name}: more than {MOST_PHASORS:,} phasors {limit}")
    stamps, phasors = map(np.concatenate, zip(*pieces, strict=True))
    _refuse_long_gap(np.sort(stamps), source.name)
    clock = source.clock(stamps, phasors)
    if np.ptp(stamps) * clock.rate * phasors.shape[1] > MOST_PHASORS:
        raise InputError(f"{source.name}: with its gaps, more than {MOST_PHASORS:,} phasors {limit}")
    frames, phasors = clock.place(stamps, phasors)
    return next(source.without_delays(iter([source.part(clock, frames, phasors, 0, frames.max() + 1)])))


def stream_recording(
    path: Files | pd.DataFrame,
    channel_map: ChannelMap | PathLike | None = None,
    case: CaseLike | None = None,
    frames: int = 3600,
    *,
    window: Window = None,
    signals: bool = False,
) -> Iterator[Recording]:
    """Read a recording of any length part by part, in constant memory.

    Args:
        path: A file, several files, a folder, a pattern such as `pmu*.csv`, or a DataFrame.
        channel_map: A map or its file. It is needed unless the columns have the standard names.
        case: Gives the bases for kV, amperes and MW.
        frames: About how many frames each part has.
        window: Keep only the frames from its first to its second time. If the recording has dates, plain seconds count
            from its first row.
        signals: Without a map, also take the columns that the per-generator methods can use: `F_<bus>`, `PM_<unit>`,
            `EFD_<unit>`, `VREF_<unit>`, `PREF_<unit>`, `QREF_<unit>`, and a voltage with no angle beside P and Q.

    Yields:
        The consecutive parts, as `Design.stream` takes them.
    """
    source = _Source(path, channel_map, case, window, signals)
    yield from source.without_delays(_parts(source, frames))


def _parts(source: "_Source", frames: int) -> Iterator[Recording]:
    clock, done = None, 0
    size = max(4, min(frames, _PIECE_CELLS // len(source.converter.names)))
    pieces = source.rows()
    waiting, values = np.zeros(0, np.intp), np.zeros((0, len(source.converter.names)), complex)
    piece: Rows | None = next(pieces)
    while piece is not None:
        (stamps, phasors), piece = piece, next(pieces, None)
        while clock is None and piece is not None and len(stamps) < _LEAST_ROWS:  # as where a window begins
            stamps, phasors, piece = np.r_[stamps, piece[0]], np.vstack([phasors, piece[1]]), next(pieces, None)
        before: list[float] = [] if clock is None else [clock.start + waiting.max() / clock.rate]
        _refuse_long_gap(np.sort(np.r_[before, stamps]), source.name)
        clock = clock or source.clock(stamps, phasors)
        placed, phasors = clock.place(stamps, phasors)
        waiting, values = np.r_[waiting, placed], np.vstack([values, phasors])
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
    def __init__(
        self,
        path: Files | pd.DataFrame,
        mapping: ChannelMap | PathLike | None,
        case: CaseLike | None,
        window: Window,
        signals: bool,
    ) -> None:
        if window and not window[0] < window[1]:
            raise InputError("a recording's window must end after it begins")
        if mapping is not None and not isinstance(mapping, ChannelMap):
            mapping = read_channel_map(mapping)
        self.sheet, self._window = open_sheet(path, mapping.sheet if mapping else None), window
        self.name, self._map = str(self.sheet.file), mapping or standard_map(self.sheet, signals)
        self.converter = Converter(self.sheet, self._map, None if case is None else as_case(case))

    def rows(self) -> Iterator[Rows]:
        """The times and phasors of the rows in the window, in pieces."""
        first, found = None, False
        for stamps, table in timed_pieces(
            self.sheet, self._map.time, max(_LEAST_ROWS, _PIECE_CELLS // len(self.sheet.labels))
        ):
            first = float(stamps.min()) if first is None else first
            begin, end = (on_clock_of(first, edge) for edge in self._window) if self._window else (-np.inf, np.inf)
            if (is_inside := (stamps > begin - _EDGE) & (stamps < end + _EDGE)).any():
                found = True
                yield stamps[is_inside], self.converter.phasors(table[is_inside])
            elif found and stamps.min() > end:
                return
        if not found:
            span = f"{clock_text(first or 0.0)} to {clock_text(float(stamps.max()))}"
            raise InputError(f"{self.name}: no row lies in the window; the rows are from {span}")

    def without_delays(self, parts: Iterator[Recording]) -> Iterator[Recording]:
        """These parts, with each channel moved by its delay in the map."""
        first = next(parts)
        lags = {channel.name.upper(): round(channel.delay * first.rate) for channel in self._map.channels}
        return retimed(chain([first], parts), lags)

    def clock(self, stamps: NDArray[np.float64], phasors: NDArray[np.complex128]) -> Clock:
        return Clock(stamps, phasors, self.name, self._map.time.rate)

    def part(
        self, clock: Clock, frames: NDArray[np.intp], values: NDArray[np.complex128], first: int, end: int
    ) -> Recording:
        """The frames from `first` up to `end`."""
        names, inside = self.converter.names, (frames >= first) & (frames < end)
        phasors = np.full((end - first, len(names)), np.nan, complex)
        phasors[frames[inside] - first] = values[inside]
        if first == 0 and (
            silent := [name for name, series in zip(names, phasors.T, strict=True) if np.isnan(series).all()]
        ):
            warnings.warn(f"{self.name}: channel {listing(silent)} starts with no values", DataWarning, 3)
        return Recording(
            clock.start + np.arange(first, end) / clock.rate, names, phasors, self.name, self.converter.base_mva
        )
