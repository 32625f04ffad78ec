"""Watching each channel over time, before any model is used.

A phasor that leaps from its track alone is held back for a frame: if it then returns, it was a gross error. Several
that leap together at one PMU, or one that stays away, show that something has happened in the grid.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ndae._arrays import Complex, Index, Real
from ndae._runtime.jit import finite, inner, kernel

MISSING, HELD, CONFIRMED, BLAMED = 1, 2, 4, 8
"""The marks on a sample. CONFIRMED says that the one before it, which was HELD, was a gross error."""
LEAP, LATE_LEAP, SETTLED, RESUMED, LOST = 1, 2, 4, 8, 16
"""The signals of a frame. A LATE_LEAP was in the frame before. LOST is the first of a run of empty frames."""

_LEAP = 7.0**2  # in squared deviations from the track
_MEMORY = 0.95  # the share of a channel's roughness that it keeps from frame to frame
_LONGEST_BRIDGE = 4  # frames
_SETTLING = 0.05  # s; a PMU's filter has passed a step by then


class Screen(NamedTuple):
    """Each channel's track: its `age` in frames, its `length` in samples, and how far off a `held` sample was.

    The counters are the frames since the last leap, and the empty frames in a row.
    """

    pmu: Index
    quorum: Index
    floor: float
    settling: int
    last: Complex
    slope: Complex
    roughness: Real
    age: Index
    length: Index
    held: Real
    leaping: Index
    counters: Index


def make_screen(buses: Sequence[int], noise: float, rate: float) -> Screen:
    """A screen for channels at these buses."""
    _, pmu, sizes = np.unique(buses, return_inverse=True, return_counts=True)
    count, settling = len(pmu), math.ceil(_SETTLING * rate - 1e-6)
    last, slope = np.zeros((2, count), complex)
    return Screen(
        *(pmu, np.clip(sizes, 2, 3), 12 * noise**2, settling, last, slope),
        roughness=np.full(count, 100 * noise**2),
        age=np.full(count, _LONGEST_BRIDGE + 1),
        length=np.zeros(count, np.intp),
        held=np.zeros(count),
        leaping=np.zeros(len(sizes), np.intp),
        counters=np.array([settling + 1, 0]),
    )


@kernel
def screen(s: Screen, frames: Complex, marks: np.ndarray, signals: Index) -> int:
    """Mark the samples, set the held ones to NaN and give each frame its signals. Returns how many frames have any."""
    signalled = 0
    for n in range(len(frames)):
        y, signal, present = frames[n], 0, 0
        for p in range(len(s.leaping)):
            s.leaping[p] = 0
        for c in range(len(y)):
            marks[n, c] = 0
            if not finite(y[c].real + y[c].imag):
                marks[n, c] = MISSING
                continue
            present += 1
            s.length[c] *= s.age[c] <= _LONGEST_BRIDGE
            if s.length[c] > 1 and _distance(s, c, y[c]) > _LEAP * (s.floor + s.roughness[c]):
                marks[n, c] = HELD
                s.leaping[s.pmu[c]] += 1
                signal |= LATE_LEAP * (s.held[c] > 0) | LEAP * (s.leaping[s.pmu[c]] >= s.quorum[s.pmu[c]])
        for c in range(len(y)):
            leapt, distance = marks[n, c] == HELD, _distance(s, c, y[c])
            if marks[n, c] == MISSING or (leapt and not signal):
                y[c], s.held[c], s.age[c] = math.nan, distance if leapt else 0.0, s.age[c] + 1
                continue
            marks[n, c] = CONFIRMED * (not signal and s.held[c] > _LEAP * distance)
            if leapt:
                s.roughness[c] += distance / (9 * _LEAP)
            else:
                s.roughness[c] += (1 - _MEMORY) * (distance - s.roughness[c]) if s.length[c] > 1 else 0.0
                s.slope[c] = (y[c] - s.last[c]) * (1 / s.age[c])
            s.last[c], s.held[c], s.age[c], s.length[c] = y[c], 0.0, 1, s.length[c] + 1
        s.counters[0] = 0 if signal else s.counters[0] + 1
        signal |= SETTLED * (s.counters[0] == s.settling)
        signal |= RESUMED * (present > 0 and s.counters[1] > 0) | LOST * (present == 0 and s.counters[1] == 0)
        s.counters[1] = 0 if present else s.counters[1] + 1
        signals[n] = signal
        signalled += signal != 0
    return signalled


@inner
def _distance(s: Screen, c: int, value: complex) -> float:
    """The squared distance from the track, as if no frame had been skipped."""
    off = value - s.last[c] - s.slope[c] * s.age[c]
    return (off.real**2 + off.imag**2) / s.age[c] ** 2
