"""A Kalman filter on the gap between two estimates of one state.

Each estimate's error has a steady part and a passing one. Each part is its stated standard deviation times a
Gauss-Markov process of unit variance, and those four processes are the filter's states. The gap is

    network − local = (steady + passing)network − (steady + passing)local − white noise

So a lasting gap is shared by the two steady variances, while the local estimate's noise averages out. The error from
the machine data is the same in both, and leaves no gap.

The network's bars are made to hold on a bad day and at an error's peak, so its usual error is smaller than they are.
The weights are for that usual error, while the fused bars and the test of the gap are for the stated one.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ndae._numerics.arrays import Index, Real
from ndae._numerics.jit import allocating_kernel, finite, inner
from ndae._numerics.kalman import scalar_update
from ndae._statistics.tuning import Tuning, false_alarm_in_a_frame

_STEADY_TIME = 100.0  # s; the steady errors move with the operating point
_PASSING_TIME = 0.15  # s; about the time that either observer takes to work off an error
_TIMES = (_STEADY_TIME, _PASSING_TIME) * 2
_NETWORK_STEADY, _NETWORK_PASSING = 0, 1
USUAL_SHARE = 0.5  # of the network's stated deviation; docs/figures.md has its RMS errors beside its σ
_EXCESS = USUAL_SHARE**-2 - 1
_GATE = float(chdtri(1, false_alarm_in_a_frame(60, Tuning())))  # on an innovation's square
LONGEST_OUTLIER = 0.25  # s; after longer than a fault lasts, it is the steady errors that have changed


class Gaps(NamedTuple):
    """What some local frames show, as frames by units by states. δ is the first state.

    Each frame's `network` and `local` have the deviations of their steady and passing errors along a last axis. It is
    so many seconds (`age`) older than the network's frame that takes it.
    """

    gap: Real
    network: Real
    local: Real
    white_variance: Real
    age: Real


class Filters(NamedTuple):
    """For each unit and state, the four processes and their covariance.

    A unit's frames have been `rejected_for` so many seconds, with this `rejected_gap` in δ.

    `local_steady` follows the deviation of the local steady error as slowly as that error moves. If the filter took
    its quick changes as exact, they would seem to tell the two steady errors apart.
    """

    x: Real
    P: Real
    local_steady: Real
    rejected_for: Real
    rejected_gap: Real


def make_filters(units: int, states: int) -> Filters:
    size = len(_TIMES)
    x, P = np.zeros((units, states, size)), np.tile(np.eye(size), (units, states, 1, 1))
    return Filters(x, P, np.zeros((units, states)), np.zeros(units), np.zeros(units))


@allocating_kernel
def filter_gaps(
    filters: Filters, periods: Real, deviations: Real, is_new: Real, ends: Index, gaps: Gaps, out: Real
) -> None:
    """Take the network's frames, which come after these `periods` and have these steady and passing `deviations`.

    Each takes the local frames up to its entry in `ends`. Where a unit's steady error `is_new`, what was known of it is
    forgotten. The last axis of `out` gets the network's error, its variance, and the gap of a contradicted unit.
    """
    first = 0
    for n in range(len(periods)):
        for unit in range(len(filters.x)):
            x, P = filters.x[unit], filters.P[unit]
            for state in range(len(x)):
                for j, time in enumerate(_TIMES):
                    is_forgotten = j == _NETWORK_STEADY and is_new[n, unit]
                    _fade(x[state], P[state], j, 0.0 if is_forgotten else math.exp(-periods[n] / time))
            if filters.rejected_for[unit] > 0:
                filters.rejected_for[unit] += periods[n]
            for frame in range(first, ends[n]):
                _take(filters, unit, gaps, frame, periods[n] / (ends[n] - first))
            for state in range(len(x)):
                steady, passing = deviations[n, unit, state, 0], deviations[n, unit, state, 1]
                out[n, unit, state, 0] = steady * x[state, _NETWORK_STEADY] + passing * x[state, _NETWORK_PASSING]
                out[n, unit, state, 1] = (
                    steady**2 * P[state, 0, 0] + 2 * steady * passing * P[state, 0, 1] + passing**2 * P[state, 1, 1]
                )
                # Of each of the network's errors, the share that is left is the variance of its process.
                out[n, unit, state, 1] += _EXCESS * ((steady * P[state, 0, 0]) ** 2 + (passing * P[state, 1, 1]) ** 2)
            if filters.rejected_for[unit] > 2 * LONGEST_OUTLIER:
                out[n, unit, 0, 2] = filters.rejected_gap[unit]
        first = ends[n]


@inner
def _fade(x: Real, P: Real, j: int, kept: float) -> None:
    """Keep this share of one process, and let new noise make up its variance."""
    x[j] *= kept
    for i in range(len(x)):
        P[i, j] *= kept
        P[j, i] *= kept
    P[j, j] += 1 - kept**2


@allocating_kernel
def _take(filters: Filters, unit: int, gaps: Gaps, frame: int, period: float) -> None:
    """One local frame of one unit. If its δ is an outlier, none of its states is used."""
    kept, row = math.exp(-gaps.age[frame] / _PASSING_TIME), np.empty(len(_TIMES))
    for state in range(gaps.gap.shape[2]):
        x, P, gap = filters.x[unit, state], filters.P[unit, state], gaps.gap[frame, unit, state]
        if not finite(gap):
            continue
        if filters.rejected_for[unit] > LONGEST_OUTLIER:
            for j in range(len(x)):
                _fade(x, P, j, 0.0)
        network, local = gaps.network[frame, unit, state], gaps.local[frame, unit, state]
        steady = filters.local_steady[unit, state] or local[0]
        filters.local_steady[unit, state] = steady + (local[0] - steady) * min(period / _STEADY_TIME, 1.0)
        passing = math.hypot(local[1], local[0] - steady)
        row[0], row[1], row[2], row[3] = network[0], kept * network[1], -steady, -kept * passing
        # What the passing errors have forgotten since that frame is noise now.
        spread = gaps.white_variance[frame, unit, state] + (1 - kept**2) * (network[1] ** 2 + passing**2)
        cross = P @ row
        spread, innovation = spread + row @ cross, gap - row @ x
        is_outlier = not innovation**2 < _GATE * (spread + _EXCESS * (row[0] ** 2 * P[0, 0] + row[1] ** 2 * P[1, 1]))
        if state == 0:
            filters.rejected_for[unit] = max(filters.rejected_for[unit], 1e-9) if is_outlier else 0.0
            filters.rejected_gap[unit] = gap
            if is_outlier:
                return
        if not is_outlier:
            scalar_update(P, cross, spread)
            x += cross * innovation
