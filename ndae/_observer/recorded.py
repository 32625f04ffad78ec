"""Running the observer over a stored recording, in which a wrong clock can be corrected from the start."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import tee

from numpy.typing import ArrayLike

from grid import Recording
from grid.support.retiming import retimed
from ndae._observer.areas.observer import AreasObserver
from ndae._observer.observer import Observer
from ndae._results.trajectory import Trajectory

_MOST_RUNS = 3  # of the first part; one clock's error can hide another's, but seldom a third


def stream_with_hindsight(
    observer: Observer | AreasObserver, parts: Iterable[Recording], start: ArrayLike | None
) -> Iterator[Trajectory]:
    """As `Observer.stream`. If the first part shows a wrong clock, it is run again with that clock corrected."""
    parts, wasted = iter(parts), 0.0
    for runs_left in reversed(range(_MOST_RUNS)):
        parts, spare = tee(parts)
        estimates = observer.stream(_with_known_lags(observer, parts), start)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            first = next(estimates)
        if not runs_left or not observer._start_with_found_clocks():
            break
        parts, wasted = spare, wasted + first.calibration_seconds + first.seconds_per_frame * len(first.time)
    del spare  # or else it would keep every part
    for warning in said:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    yield replace(first, calibration_seconds=first.calibration_seconds + wasted) if wasted else first
    yield from estimates


def _with_known_lags(observer: Observer | AreasObserver, parts: Iterator[Recording]) -> Iterator[Recording]:
    lags = {
        channel.name.upper(): observer._known_clocks.retimed.get(channel.bus, 0)
        for channel in observer._matrices.channels
    }
    return retimed(parts, lags)
