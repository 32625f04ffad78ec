"""The speed, in rad/s, from the rotor angle and dω/dt = -a1·ω + a2·(Pm - Pe)."""

import math
from typing import Any

import numpy as np

from ndae._generators.observers.filters import coast, lag_weights, wrap
from ndae._generators.observers.rotor import DELTA, ED1, EFD, EQ1, OMEGA, PE, PM
from ndae._numerics.arrays import Real
from ndae._numerics.jit import finite, inner, kernel
from ndae._numerics.kalman import scalar_update
from ndae._statistics.noise import RUNNING_NOISE, follow_noise

FIRST_SPEED = 0.3  # rad/s; a grid is within 0.05 Hz of nominal, where the speed starts
UNTIMED = 1 / math.sqrt(12)  # of a frame; the deviation of a step's time within it
_FIRST_POWER = 0.01  # pu; how far Pm may be from the first frame's Pe
# In s. The first two span any governor's answer at one frequency, and the third its slow part.
_GOVERNOR_LAGS = (0.0, 0.4, 5.0)
_GAIN_SPREAD = 1.5  # 1/s; a droop of 5 % over 2H = 13 s
_MOST_GAIN = 4.0  # 1/s; more could make the tracker unstable
_BEYOND_NOISE = 3.0  # standard deviations
_MEMORY = 60.0  # s after which the gains are as unknown again
_NOISE_MEMORY = 2.0  # s
_LEAST_NOISE = 1e-3  # rad; the angle is no better than this in a swing, however exact the phasors
_LEAST_POWER_NOISE = 1e-4  # pu
# In rad/s for each pu of a step in Pe: how fast the q-axis windings' flux then moves the angle that is found. A typical
# machine has 9 for each pu of current, and the current steps by more than the power does.
_WINDING_RATE = 12.0
_STEP_MEMORY = 0.06  # s for which an error in that flux lasts
_ANGLE, _SPEED, _DRIVE, _GAINS = range(4)
_LAGS = len(_GOVERNOR_LAGS)
_STATES = _GAINS + _LAGS

SPEED = np.dtype(
    [(name, float) for name in ("angle", "speed", "drive", "pe", "eq1", "ed1", "efd")]
    + [("doubt", float), ("lags", float, _LAGS), ("gains", float, _LAGS)]
    + [("P", float, (_STATES, _STATES)), ("cross", float, _STATES)]
    + [("noise", RUNNING_NOISE), ("power_noise", RUNNING_NOISE), ("started", bool)]
)
"""What a speed observer keeps of one machine. The fields from `doubt` on are the tracker's."""


@kernel
def _bridge(m: Any, row: Real, h: float) -> None:
    """Start at the first complete frame, and carry on through a gap at constant speed and flux."""
    if finite(row[DELTA]):
        if not m.started:
            m.angle, m.pe, m.drive, m.started = row[DELTA], row[PE], row[PE], True
        m.eq1, m.ed1, m.efd = row[EQ1], row[ED1], row[EFD]
    elif m.started:
        row[DELTA], row[PE], row[EQ1], row[ED1], row[EFD] = m.angle + h * m.speed, m.drive, m.eq1, m.ed1, m.efd


@kernel
def track_speed(machines: np.ndarray, swing: Real, sizes: Real, bandwidth: float, h: float, values: Real) -> None:
    """The tracker, a Kalman filter that estimates Pm as well. `swing` holds each machine's a1 and a2.

    The `sizes` are their true ratings, on their bases.

    Pm is a slow `drive`, which drifts so much that the filter's poles have the `bandwidth`, less a governor's answer.
    That answer is unknown `gains` of the acceleration on the speed and on its `lags`, which are states too.
    """
    for n in range(len(values)):
        for k in range(len(machines)):
            m, row, a1, a2 = machines[k], values[n, k], swing[k, 0], swing[k, 1]
            is_seen, has_started = finite(row[DELTA]), m.started
            follow_noise(m.noise, row[DELTA], _NOISE_MEMORY / h)
            noise = m.noise.variance = max(m.noise.variance, _LEAST_NOISE**2)
            step = follow_noise(m.power_noise, row[PE], _NOISE_MEMORY / h)
            m.power_noise.variance = max(m.power_noise.variance, _LEAST_POWER_NOISE**2)
            _bridge(m, row, h)
            if has_started:
                m.P[_SPEED, _SPEED] += (h * a2) ** 2 * (m.power_noise.variance + UNTIMED**2 * step)
                m.doubt = max(m.doubt * math.exp(-h / _STEP_MEMORY), angle_error_at_step(step, sizes[k], h))
                if not is_seen:  # the power that keeps its speed
                    row[PE] = m.drive - (a1 * m.speed + _governed(m)) / a2
                _predict(m, row[PE], a1, a2, noise * h * h * bandwidth**6, h)
                error = wrap(row[DELTA] - m.angle)
                row[DELTA] = m.angle + error
                if is_seen:  # the errors of neighbouring frames go together after a step, so each counts for little
                    _correct(m, error, noise + m.doubt**2 * _STEP_MEMORY / h)
            elif m.started:
                for j in range(_STATES):
                    m.P[j, j] = (_LEAST_NOISE, FIRST_SPEED, _FIRST_POWER, _GAIN_SPREAD)[min(j, _GAINS)] ** 2
            row[OMEGA], row[PM] = m.speed, m.drive - _governed(m) / a2


@inner
def angle_error_at_step(square: float, size: float, h: float) -> float:
    """In rad, for a step in Pe with this square, whose time within its frame is unknown."""
    return _WINDING_RATE * UNTIMED * h * math.sqrt(square) / size


@inner
def _governed(m: Any) -> float:
    """What the governor takes off the acceleration."""
    total = m.gains[0] * m.speed
    for j in range(1, _LAGS):
        total += m.gains[j] * m.lags[j]
    return float(total)


@inner
def _predict(m: Any, pe: float, a1: float, a2: float, drift: float, h: float) -> None:
    """One step to a frame with this Pe. `drift` is the variance of the acceleration's random walk in a step."""
    P, damping, lagged = m.P, a1 + m.gains[0], _governed(m) - m.gains[0] * m.speed
    # While the speed's motion is only its own noise, the gains would be fitted to that noise.
    m.lags[0], noise = m.speed, _BEYOND_NOISE**2 * P[_SPEED, _SPEED]
    moves = max((m.speed - m.lags[1]) ** 2, (m.speed - m.lags[2]) ** 2) > noise
    for j in range(_STATES):
        _carry(m, P[:, j], a2, damping, moves, h)
    for j in range(_STATES):
        _carry(m, P[j], a2, damping, moves, h)
    P[_DRIVE, _DRIVE] += drift / a2**2
    for j in range(_GAINS, _STATES):
        P[j, j] += max(_GAIN_SPREAD**2 - P[j, j], 0.0) * h / _MEMORY
    first, last = a2 * (m.drive - m.pe) - lagged, a2 * (m.drive - pe) - lagged
    m.angle, m.speed = coast(m.angle, m.speed, first, last, damping, h)
    for j in range(1, _LAGS):
        m.lags[j] += h / (_GOVERNOR_LAGS[j] + h / 2) * (m.speed - m.lags[j])
    m.pe = pe


@inner
def _carry(m: Any, change: Real, a2: float, damping: float, with_gains: bool, h: float) -> None:
    """Take a small change in the states through one step."""
    acceleration = a2 * change[_DRIVE] - damping * change[_SPEED]
    for j in range(_LAGS * with_gains):
        acceleration -= m.lags[j] * change[_GAINS + j]
    change[_ANGLE] += h * (change[_SPEED] + h * acceleration / 2)
    change[_SPEED] += h * acceleration


@inner
def _correct(m: Any, error: float, variance: float) -> None:
    gain = m.cross
    for j in range(_STATES):
        gain[j] = m.P[j, _ANGLE]
    scalar_update(m.P, gain, m.P[_ANGLE, _ANGLE] + variance)
    m.angle += gain[_ANGLE] * error
    m.speed += gain[_SPEED] * error
    m.drive += gain[_DRIVE] * error
    for j in range(_LAGS):
        m.gains[j] = min(max(m.gains[j] + gain[_GAINS + j] * error, -_MOST_GAIN), _MOST_GAIN)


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
