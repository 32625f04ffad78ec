"""The errors of a local estimate. Each state's variance is the sum of four parts:

white      the PMU's noise, from the estimate's own high differences
passing    what a step or a gap leaves for a while, and how far the speed, Pm and Efd lag
steady     the instruments' errors in ratio and angle, and a simpler method's distance from the best one
machine    wrong machine data, which a network estimate shares
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ndae._dae.accuracy import Accuracy
from ndae._dae.unit import Unit
from ndae._generators.observers.filters import smooth_step, wrap
from ndae._generators.observers.rotor import DELTA, ED1, EFD, EQ1, OMEGA, PE, PM, STATES
from ndae._generators.observers.speed import FIRST_SPEED, UNTIMED, angle_error_at_step
from ndae._generators.observers.windings import FIELD_POLE
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import finite, inner, kernel
from ndae._statistics.noise import RUNNING_NOISE, follow_noise

_NOISE_MEMORY = 2.0  # s
_FIRST_NOISE, _FIRST_WEIGHT = 0.002, 2.0  # a PMU's usual noise in rad or pu, and the samples that this guess is worth
_LEAST_NOISE = 1e-6  # which keeps the estimate able to grow again after exact data
_STEP_TIME = 0.1  # s; an error in the fluxes dies away with the damper windings
_LAG_POLE = 10.0  # rad/s, of two lags on the speed's error; above the swings
_PEAK_TIME = 0.5  # s; bridges the zero crossings of a swing
_SWING_SHARE = 0.03  # of a swing in the speed; what an inertia or a governor that is a little off makes of it
_BLIND_ACCELERATION = 5.0  # rad/s²; of a rotor that nothing shows, as in a moderate swing
_BLIND_FLUX = 0.1  # pu/s
_LEAST_EMF = 0.3  # pu; below this the angle of a voltage is not linear in its errors
_SIGNALS = (DELTA, OMEGA, EQ1, ED1, PE)

_STATE = np.dtype(
    [
        ("noise", RUNNING_NOISE, PE + 1),
        ("passing", float, len(STATES)),
        ("speed_error", float, 2),
        ("lagged_speed", float, 1),
        ("lagged_field", float, 1),
        ("kick", float),  # the variance that the start and the steps in Pe have left in the speed
        ("angle", float),
        ("speed", float),
        ("blind_time", float),
        ("has_started", bool),
    ]
)


class Variances(NamedTuple):
    """The four parts, each as frames by units by `STATES`."""

    white: Real
    passing: Real
    steady: Real
    machine: Real


class RunningErrors:
    """The first two parts, frame after frame. The speed is in rad/s, and powers are on each unit's base."""

    def __init__(self, accelerations: Real, sizes: Real, h: float, bandwidth: float) -> None:
        self._settings, self._state = (accelerations, sizes, h, bandwidth), np.zeros(len(accelerations), _STATE)
        self._state["noise"]["variance"], self._state["noise"]["weight"] = _FIRST_NOISE**2, _FIRST_WEIGHT
        self._state["kick"] = FIRST_SPEED**2

    def take(self, values: Real, is_seen: np.ndarray) -> tuple[Real, Real]:
        white, passing = np.zeros((2, *is_seen.shape, len(STATES)))
        _follow(self._state, *self._settings, values, is_seen, white, passing)
        return white, passing


@kernel
def _follow(
    machines: np.ndarray,
    accelerations: Real,
    sizes: Real,
    h: float,
    bandwidth: float,
    values: Real,
    is_seen: np.ndarray,
    white: Real,
    passing: Real,
) -> None:
    step_kept, peak_kept = math.exp(-2 * h / _STEP_TIME), math.exp(-h / _PEAK_TIME)
    kick_kept = math.exp(-2 * h * bandwidth)
    for n in range(len(values)):
        for k in range(len(machines)):
            m, row = machines[k], values[n, k]
            for state in range(len(STATES)):
                m.passing[state] *= step_kept if state in (DELTA, EQ1, ED1) else peak_kept
            if finite(row[DELTA]):
                _note_lags(m, row, accelerations[k], h, bandwidth)
            for signal in _SIGNALS:
                noise = m.noise[signal]
                step = follow_noise(noise, row[signal] if is_seen[n, k] else math.nan, _NOISE_MEMORY / h)
                noise.variance = max(noise.variance, _LEAST_NOISE**2)
                if signal == PE:  # its step is real, but the speed and the fluxes depend on when it came
                    for state in (DELTA, ED1):
                        _raise(m, state, angle_error_at_step(step, sizes[k], h) ** 2)
                    m.kick = max(m.kick * kick_kept, step * (UNTIMED * h * accelerations[k]) ** 2)
                else:
                    white[n, k, signal] = noise.variance
                    _raise(m, signal, step * (signal != OMEGA))  # a bend in the speed is real too
            m.blind_time = 0.0 if is_seen[n, k] else m.blind_time + h
            _raise(m, DELTA, min(_BLIND_ACCELERATION * m.blind_time**2 / 2, math.pi) ** 2)
            _raise(m, OMEGA, (_BLIND_ACCELERATION * min(m.blind_time, _PEAK_TIME)) ** 2)
            for flux in (EQ1, ED1):
                _raise(m, flux, min(_BLIND_FLUX * m.blind_time, 1.0) ** 2)
            for state in range(len(STATES)):
                passing[n, k, state] = m.passing[state] + (m.kick if state == OMEGA else 0.0)


@inner
def _note_lags(m: Any, row: Real, acceleration: float, h: float, bandwidth: float) -> None:
    """The angle's rate less the estimated speed is that speed's error, beside noise."""
    if m.has_started:
        error = wrap(row[DELTA] - m.angle) / h - (row[OMEGA] + m.speed) / 2
        square = smooth_step(m.speed_error, error, math.exp(-_LAG_POLE * h)) ** 2
        swing = row[OMEGA] - smooth_step(m.lagged_speed, row[OMEGA], math.exp(-h / _PEAK_TIME))
        _raise(m, OMEGA, square + (_SWING_SHARE * swing) ** 2)
        _raise(m, PM, square * (bandwidth / acceleration) ** 2)  # what would drive such an error
    else:
        m.lagged_field[0] = row[EFD]
    # Efd has come through two lags, so it is behind by twice what one more takes off.
    _raise(m, EFD, (2 * (row[EFD] - smooth_step(m.lagged_field, row[EFD], math.exp(-FIELD_POLE * h)))) ** 2)
    m.angle, m.speed, m.has_started = row[DELTA], row[OMEGA], True


@inner
def _raise(m: Any, state: int, variance: float) -> None:
    if variance > m.passing[state]:
        m.passing[state] = variance


class SteadyErrors:
    """The last two parts, from each machine's phasor diagram at rest. Saturation is left out."""

    def __init__(self, units: Sequence[Unit], accuracy: Accuracy) -> None:
        self._channel = accuracy.channel
        self._at_rest = np.array([(unit.voltage, unit.current / unit.rating) for unit in units]).T
        names = ("Xd", "Xq", "Xdp")
        given = np.array([[unit.machine.get(name) or unit.machine["Xdp"] for unit in units] for name in names])
        self._reactances = given + np.array([unit.step_up["Xt"] for unit in units])
        calibrated = np.array([[unit.uncertainties.get(name.lower(), math.inf) for unit in units] for name in names])
        self._data_errors = given * np.minimum(calibrated, accuracy.machine)

    def variances(self, voltage: Complex, current: Complex, slip: Real) -> tuple[Real, Real]:
        """For frames by units, on each one's base, and the speed's deviation in pu."""
        (xd, xq, xdp), (xd_error, xq_error, xdp_error) = self._reactances, self._data_errors
        is_seen = np.isfinite(voltage + current)
        voltage, current = np.where(is_seen, voltage, self._at_rest[0]), np.where(is_seen, current, self._at_rest[1])
        behind = voltage + 1j * xq * current
        size = np.maximum(np.abs(behind), _LEAST_EMF)
        turned = current * behind.conj() / size
        iq, i_d, v, i = np.abs(turned.real), np.abs(turned.imag), np.abs(voltage), np.abs(current)
        steady, machine = np.zeros((2, *voltage.shape, len(STATES)))
        # Some simulators leave the speed out of the stator, which is like that share less of each reactance.
        xq_error = np.hypot(xq_error, xq * slip / 2)
        for part, angle, by_state in (
            (
                steady,
                self._channel * np.hypot(v, xq * i) / size,
                self._channel * np.array([np.hypot(v, xdp * i), xq * i, math.sqrt(2) * v * i, np.hypot(v, xd * i)]),
            ),
            (
                machine,
                xq_error * iq / size,
                [np.hypot(xdp_error * i_d, slip / 2), xq_error * iq, 0 * i, xd_error * i_d],
            ),
        ):
            by_angle = (xq - xdp) * iq, (xq - xdp) * i_d, 0, (xd - xq) * iq  # each state's slope by δ
            part[:, :, DELTA] = angle**2
            for state, direct, slope in zip((EQ1, ED1, PM, EFD), by_state, by_angle, strict=True):
                part[:, :, state] = direct**2 + (slope * angle) ** 2
        return np.nan_to_num(steady), np.nan_to_num(machine)
