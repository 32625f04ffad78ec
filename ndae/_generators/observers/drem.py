"""H, D and Pm by dynamic regressor extension and mixing (DREM), sample by sample.

Angles are differenced first and every column then goes through the same smoother, so the swing equation

    Pe = −(2H/ωs)·acc − (D/ωs)·vel + Pm

survives exactly. The power is the output, so that its noise biases nothing. The regression is extended by averaging,
which gives the normal equations of least squares, and mixed by solving those. Unless Pm is supplied, it is a constant,
less a governor's answer to the speed if that is asked for.
"""

import math
from typing import Any

import numpy as np

from ndae._generators.observers.filters import smooth_step, wrap
from ndae._numerics.arrays import Real
from ndae._numerics.jit import finite, inner, kernel

_MEMORY = 100.0  # s, over which old frames are forgotten
_STAGES = 3
_SETTLING = 7  # time constants of the smoothers, after which the noise of their first frames is forgotten
_CORRELATION = 16 / 3  # time constants; their output says as much as one independent sample in so long
_MOST_UNCERTAINTY = 0.2  # of H, at two standard deviations; a catalogue's value is worth about as much
_LEAST_FIT = 0.5  # the share of the power's variance that must be explained; correlated noise alone explains less
_GOVERNOR_LAGS = (0.3, 1.5, 8.0)  # s; the speed through these spans a gas, a steam or a hydro turbine's answer
_DROOP, _DAMPING = 20.0, 2.0  # pu; the prior deviations of the gain on each lag, and of D beside them
_LEAST_VARIANCE = 1e-14  # of the smoothed power, which keeps exact data from being divided by

_ACCELERATION, _VELOCITY, _CONSTANT, _LAGS = range(4)
_POWER = _LAGS + len(_GOVERNOR_LAGS)
FOUND = H, D, PM, H_DEVIATION, D_DEVIATION = range(5)
"""The columns of `Drem.update`."""

_STATE = np.dtype(
    [
        ("count", float),  # of the frames since the last gap
        ("first_pe", float),  # from which an unknown Pm is counted
        ("seconds", float),  # of the data in the sums
        ("variance", float),  # of what the regression leaves
        ("recent", float, (3, 3)),  # the last three samples of δ, Pe and Pm
        ("lags", float, len(_GOVERNOR_LAGS)),
        ("stages", float, (_POWER + 1, _STAGES)),
        ("column", float, _POWER + 1),  # this frame's smoothed regressors, and then the output
        ("sums", float, (_POWER + 1, _POWER + 1)),  # of its products
        ("swept", float, (_POWER + 1, _POWER + 1)),
        ("estimate", float, _POWER),
        ("deviations", float, 2),
        ("is_determined", bool),
    ]
)


class Drem:
    """For several machines at once, at the `nominal` speed in rad/s. The smoothers' `pole` is in rad/s too."""

    def __init__(
        self, count: int, h: float, nominal: float, *, pm_known: bool, has_governor: bool = False, pole: float = 2.0
    ) -> None:
        self._state = np.zeros(count, _STATE)
        unknowns = _CONSTANT if pm_known else _POWER if has_governor else _LAGS
        self._settings = h, nominal, pole, unknowns

    def update(self, delta: Real, pe: Real, pm: Real) -> Real:
        """Take frames by machines, and give what is `FOUND` for each.

        H and D are NaN until the data have determined H. Until then an unknown Pm is the mean of Pe.
        """
        estimates = np.full((*delta.shape, len(FOUND)), np.nan)
        _run(self._state, np.ascontiguousarray(np.stack([delta, pe, pm], axis=-1)), *self._settings, estimates)
        return estimates


@kernel
def _run(machines: np.ndarray, samples: Real, h: float, nominal: float, pole: float, unknowns: int, out: Real) -> None:
    for n in range(len(samples)):
        for k in range(len(machines)):
            m, sample, found = machines[k], samples[n, k], out[n, k]
            if finite(sample[0] + sample[1] + sample[2]):
                if m.count == 0 and m.seconds == 0:
                    m.first_pe = sample[1]
                m.count += 1
                for j in range(3):
                    m.recent[j, 0], m.recent[j, 1], m.recent[j, 2] = m.recent[j, 1], m.recent[j, 2], sample[j]
                if m.count > 2:
                    _find_column(m, h, nominal, pole, unknowns)
                if m.count * h > _SETTLING / pole:
                    _extend(m, h)
                    _mix(m, pole, unknowns)
            else:
                m.count = 0  # a gap breaks the differences, so the smoothers get time to forget it
            if m.is_determined:
                found[H], found[D] = m.estimate[_ACCELERATION], m.estimate[_VELOCITY]
                found[H_DEVIATION], found[D_DEVIATION] = m.deviations[0], m.deviations[1]
            found[PM] = sample[2] if unknowns == _CONSTANT else _mechanical_power(m)


@inner
def _find_column(m: Any, h: float, nominal: float, pole: float, unknowns: int) -> None:
    angle, pe, pm = m.recent[0], m.recent[1], m.recent[2]
    newer, older = wrap(angle[2] - angle[1]), wrap(angle[1] - angle[0])
    speed = (newer + older) / (2 * h * nominal)
    m.column[_ACCELERATION], m.column[_VELOCITY] = -2 * (newer - older) / (h * h * nominal), -speed
    m.column[_CONSTANT] = 1.0
    for j, lag in enumerate(_GOVERNOR_LAGS):
        m.lags[j] += -math.expm1(-h / lag) * (speed - m.lags[j])
        m.column[_LAGS + j] = -m.lags[j]
    given = (pm[0] + 10 * pm[1] + pm[2]) / 12 if unknowns == _CONSTANT else m.first_pe
    m.column[_POWER] = (pe[0] + 10 * pe[1] + pe[2]) / 12 - given
    for j in range(_POWER + 1):
        m.column[j] = smooth_step(m.stages[j], m.column[j], math.exp(-pole * h))


@inner
def _extend(m: Any, h: float) -> None:
    kept = math.exp(-h / _MEMORY)
    m.seconds = kept * m.seconds + h
    for i in range(_POWER + 1):
        for j in range(_POWER + 1):
            m.swept[i, j] = m.sums[i, j] = kept * m.sums[i, j] + h * m.column[i] * m.column[j]


@inner
def _mix(m: Any, pole: float, unknowns: int) -> None:
    """Solve the normal equations, and keep the solution if it determines H."""
    swept, correlation_time = m.swept, _CORRELATION / pole
    noise = max(m.variance, _LEAST_VARIANCE) * correlation_time
    if unknowns == _POWER:
        swept[_VELOCITY, _VELOCITY] += noise / _DAMPING**2
        for j in range(_LAGS, _POWER):
            swept[j, j] += noise / _DROOP**2
    motion = swept[_POWER, _POWER]
    for j in range(unknowns - 1, -1, -1):
        motion = swept[_POWER, _POWER] if j == _VELOCITY else motion  # what is left for the swing to explain
        if not swept[j, j] > 0:
            return
        _sweep(swept, j)
    left = max(swept[_POWER, _POWER], 0.0)
    m.variance = left / m.seconds
    noise = max(m.variance, _LEAST_VARIANCE) * correlation_time
    deviation = math.sqrt(-noise * swept[_ACCELERATION, _ACCELERATION])
    is_sure = 2 * deviation < _MOST_UNCERTAINTY * swept[_ACCELERATION, _POWER]
    if is_sure and left < (1 - _LEAST_FIT) * motion and m.seconds > correlation_time:
        for j in range(unknowns):
            m.estimate[j] = swept[j, _POWER]
        m.deviations[0], m.deviations[1] = deviation, math.sqrt(-noise * swept[_VELOCITY, _VELOCITY])
        m.is_determined = True


@inner
def _sweep(table: Real, k: int) -> None:
    """The sweep operator. Swept rows hold minus the inverse, and in the output's column the coefficients."""
    pivot = table[k, k]
    for i in range(len(table)):
        for j in range(len(table)):
            if i != k and j != k:
                table[i, j] -= table[i, k] * table[k, j] / pivot
    for i in range(len(table)):
        table[i, k] = table[k, i] = table[i, k] / pivot
    table[k, k] = -1 / pivot


@inner
def _mechanical_power(m: Any) -> float:
    """With what the regression now leaves, which is the part of Pm that it cannot follow."""
    if not m.is_determined:
        return float(m.first_pe + (m.sums[_CONSTANT, _POWER] / m.sums[_CONSTANT, _CONSTANT] if m.seconds else 0.0))
    power = m.first_pe + m.estimate[_CONSTANT] + m.column[_POWER]
    for j in range(_POWER):
        power -= m.estimate[j] * m.column[j]
    for j in range(len(_GOVERNOR_LAGS)):
        power -= m.estimate[_LAGS + j] * m.lags[j]
    return float(power)
