"""Choosing units and frames, as for a plot."""

from collections.abc import Sequence

import numpy as np

from grid import InputError
from grid.support.clock import clock_text, on_clock_of
from grid.support.messages import listing
from ndae._dae.model import Model
from ndae._numerics.arrays import Index, Real

TimeWindow = tuple[float, float]


def chosen_units(model: Model, units: Sequence[str]) -> list[str]:
    """The model's own names for these units. A bus's number stands for all of its units."""
    names, chosen = [unit.name for unit in model.units], []
    for unit in [units] if isinstance(units, str) else map(str, units):
        if not (matching := [name for name in names if unit.upper() in (name.upper(), name.partition("_")[0])]):
            raise InputError(f"there is no unit {unit}; the units are {listing(names)}")
        chosen += matching
    return list(dict.fromkeys(chosen))


def in_window(time: Real, window: TimeWindow | None, first_time: float) -> np.ndarray:
    """Which times lie in the window. If they are dates, a window in plain seconds counts from the first frame."""
    if window is None:
        return np.ones(len(time), bool)
    if not window[0] < window[1]:
        raise InputError("a plot's window must end after it begins")
    begin, end = (on_clock_of(first_time, edge) for edge in window)
    return np.asarray((time >= begin) & (time <= end))


def empty_window(first_time: float, last_time: float) -> InputError:
    """The error for a window that holds none of the frames between these times."""
    span = f"{clock_text(first_time)} to {clock_text(last_time)}"
    return InputError(f"no frame lies in the plot's window; the frames are from {span}")


def runs(is_chosen: np.ndarray) -> Index:
    """The first and the last position of each run of chosen frames, as a row."""
    edges = np.flatnonzero(np.diff(np.r_[False, is_chosen.astype(bool), False])).reshape(-1, 2)
    return np.asarray(edges - [0, 1])
