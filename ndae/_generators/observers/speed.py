"""The speed, in rad/s, from the rotor angle and dω/dt = -a1·ω + a2·(Pm - Pe)."""

import math
from typing import Any

import numpy as np

from ndae._generators.observers.filters import lag_weights, wrap
from ndae._generators.observers.rotor import DELTA, ED1, EQ1, OMEGA, PE, PM
from ndae._numerics.arrays import Real
from ndae._numerics.jit import finite, inner, kernel

_GOVERNOR_LAG = 0.4  # s; the speed and this lag of it span any governor's answer at one frequency
_GAIN_SPREAD = 1.5  # 1/s; a droop of 5 % over 2H = 13 s
_MOST_GAIN = 4.0  # 1/s; more could make the tracker unstable
_MEMORY = 60.0  # s after which the gains are as unknown again
_NOISE_MEMORY = 1.0  # s
_LEAST_NOISE = 1e-3  # rad
_STEP_ERROR, _STEP_MEMORY = 0.3, 0.06  # the angle's error in rad for each pu of a kink in Pe, and the seconds it lasts
_DOUBTFUL = 0.02  # rad of that error, at which a frame corrects the tracker by half as much

_FIELDS = ("angle", "speed", "drive", "pe", "eq1", "ed1", "whole_speed", "lagged_speed", "pe_change", "doubt", "noise")
SPEED = np.dtype(
    [(name, float) for name in _FIELDS]
    + [("gains", float, 2), ("learnt", float, (2, 2)), ("by_gains", float, (2, 4)), ("started", bool)]
)
"""What a speed observer keeps of one machine. `track_speed` explains the fields from `whole_speed` on."""


@kernel
def _bridge(m: Any, row: Real, h: float) -> None:
    """Start at the first complete frame, and carry on through a gap at constant speed and flux."""
    if finite(row[DELTA]):
        if not m.started:
            m.angle, m.pe, m.drive, m.started = row[DELTA], row[PE], row[PE], True
        m.eq1, m.ed1 = row[EQ1], row[ED1]
    elif m.started:
        row[DELTA], row[PE], row[EQ1], row[ED1] = m.angle + h * m.speed, m.drive, m.eq1, m.ed1


@kernel
def track_speed(machines: np.ndarray, swing: Real, bandwidth: float, h: float, values: Real) -> None:
    """The third-order tracker, which estimates Pm as well. `swing` holds each machine's a1 and a2.

    It takes Pm to drift slowly, which it does not under a fast governor. So it also learns two `gains`, of the
    acceleration on the speed and on its lag. The tracker is linear: its angle, speed, Pm and error are those with no
    gains, plus `by_gains` times the gains. Recursive least squares finds the gains that make that error least.
    """
    r, kept = math.exp(-bandwidth * h), math.exp(-h / _GOVERNOR_LAG)
    for n in range(len(values)):
        for k in range(len(machines)):
            m, row, a1, a2 = machines[k], values[n, k], swing[k, 0], swing[k, 1]
            is_seen = finite(row[DELTA])
            _bridge(m, row, h)
            if not m.started:
                row[OMEGA], row[PM] = m.speed, m.drive
                continue
            angle, speed = _coast(m.angle, m.speed, a2 * (m.drive - m.pe), a2 * (m.drive - row[PE]), a1, h)
            error = wrap(row[DELTA] - angle)
            row[DELTA] = angle + error
            kink, m.pe_change, m.pe = row[PE] - m.pe - m.pe_change, row[PE] - m.pe, row[PE]
            m.doubt = max(m.doubt * math.exp(-h / _STEP_MEMORY), _STEP_ERROR * abs(kink))
            trust = 1 / (1 + (m.doubt / _DOUBTFUL) ** 2)
            m.angle, m.speed, m.drive = _correct(angle, speed, m.drive, trust * error, r, a2, h)
            for j in range(2):
                by_gain, push = m.by_gains[j], m.lagged_speed if j else m.whole_speed
                angle, speed = _coast(by_gain[0], by_gain[1], a2 * by_gain[2] - push, a2 * by_gain[2] - push, a1, h)
                by_gain[3] = -angle if is_seen else 0.0
                by_gain[0], by_gain[1], by_gain[2] = _correct(angle, speed, by_gain[2], trust * by_gain[3], r, a2, h)
            if is_seen:
                _learn(m, error, h)
            m.whole_speed = m.speed + m.gains[0] * m.by_gains[0, 1] + m.gains[1] * m.by_gains[1, 1]
            m.lagged_speed = kept * m.lagged_speed + (1 - kept) * m.whole_speed
            row[OMEGA], row[PM] = m.whole_speed, m.drive
            for j in range(2):
                row[PM] += m.gains[j] * (m.by_gains[j, 2] - (m.lagged_speed if j else m.whole_speed) / a2)


@inner
def _coast(angle: float, speed: float, first: float, last: float, a1: float, h: float) -> tuple[float, float]:
    """One step, for the acceleration at its start and its end without the damping."""
    before = first - a1 * speed
    after = last - a1 * (speed + h * before)
    return angle + h * speed + h * h * (2 * before + after) / 6, speed + h * (before + after) / 2


@inner
def _correct(
    angle: float, speed: float, drive: float, error: float, r: float, a2: float, h: float
) -> tuple[float, float, float]:
    """With the gains that put all three poles at r."""
    return (
        angle + (1 - r**3) * error,
        speed + 1.5 * (1 - r) ** 2 * (1 + r) * error / h,
        drive + (1 - r) ** 3 * error / (h * h * a2),
    )


@inner
def _learn(m: Any, error: float, h: float) -> None:
    """One step of recursive least squares. The gains' covariance is their prior one less `learnt`."""
    first, second = m.by_gains[0, 3], m.by_gains[1, 3]
    left = error + m.gains[0] * first + m.gains[1] * second
    m.noise += (left**2 - m.noise) * h / _NOISE_MEMORY
    cross_covariance = (
        (_GAIN_SPREAD**2 - m.learnt[0, 0]) * first - m.learnt[0, 1] * second,
        (_GAIN_SPREAD**2 - m.learnt[1, 1]) * second - m.learnt[1, 0] * first,
    )
    # The errors of neighbouring frames go together after a step, so each counts for little.
    variance = (
        max(m.noise, _LEAST_NOISE**2)
        + m.doubt**2 * _STEP_MEMORY / h
        + first * cross_covariance[0]
        + second * cross_covariance[1]
    )
    for i in range(2):
        m.gains[i] = min(max(m.gains[i] - cross_covariance[i] * left / variance, -_MOST_GAIN), _MOST_GAIN)
        for j in range(2):
            m.learnt[i, j] = (m.learnt[i, j] + cross_covariance[i] * cross_covariance[j] / variance) * (1 - h / _MEMORY)


@kernel
def immerse_speed(machines: np.ndarray, swing: Real, gain: float, h: float, values: Real) -> None:
    """The immersion-and-invariance observer, for the Pm in `values` and the a1 and a2 of each frame in `swing`."""
    for n in range(len(values)):
        for k in range(len(machines)):
            m, row, a1, a2 = machines[k], values[n, k], swing[n, k, 0], swing[n, k, 1]
            started = m.started
            _bridge(m, row, h)
            if started:
                kept, before, now = lag_weights(a1 + gain, h)
                push = a2 * (before * (m.drive - m.pe) + now * (row[PM] - row[PE]))
                m.speed = kept * m.speed + push + (before + now) * gain * wrap(row[DELTA] - m.angle) / h
            m.angle, m.pe, m.drive, row[OMEGA] = row[DELTA], row[PE], row[PM], m.speed
