"""Moving the samples of channels that are late or early to the frames that they belong to."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from grid._pmu.recording import Recording


def retimed(parts: Iterable[Recording], lags: Mapping[str, int]) -> Iterator[Recording]:
    """The consecutive parts of a recording with channels that are so many frames late, or early if that is negative.

    Their names are in upper case. A channel lacks as many samples at one end. A part is given once the frames that it
    needs have been read.
    """
    if not any(lags.values()):
        yield from parts
        return
    behind, ahead = max(0, -min(lags.values())), max(0, *lags.values())
    waiting, rows = list[Recording](), np.zeros((0, 0), complex)

    def pop() -> Recording:
        nonlocal rows
        part, count = waiting[0], len(waiting.pop(0).time)
        shifts = [behind + lags.get(name.upper(), 0) for name in part.channels]
        phasors = np.take_along_axis(rows, np.add.outer(np.arange(count), shifts), axis=0)
        rows = rows[count:]
        return replace(part, phasors=phasors)

    for part in parts:
        waiting.append(part)
        rows = np.vstack([rows if rows.shape[1] else np.full((behind, len(part.channels)), np.nan), part.phasors])
        while waiting and len(rows) >= behind + len(waiting[0].time) + ahead:
            yield pop()
    rows = np.vstack([rows, np.full((ahead, rows.shape[1]), np.nan)])
    while waiting:
        yield pop()
