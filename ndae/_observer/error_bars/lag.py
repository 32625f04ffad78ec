"""How far each state lags behind the truth, for the error bars.

A state that keeps needing the same correction is lagging by about the sum of its recent corrections. One that moves
fast is also off by a share of that motion, which is large if the PMUs cannot see it. The lag is their recent peak.
An angle that keeps needing a correction also shows by how much its speed is off, as while a governor ramps Pm.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Index, Real
from ndae._numerics.jit import inner, scalars
from ndae._observer.estimate.prediction import States

SWING_TIME = 0.16  # s; a swing of 1 Hz has this times its greatest rate as its amplitude
_SUMMED_TIME = 0.1  # s; about the time that the observer takes to work off an error
_BIAS_TIME = 1.0  # s over which an angle's corrections are averaged; a swing's cancel in that
_PEAK_TIME = 1.0  # s; bridges the zero crossings of an inter-area swing
_ANGLE_PEAK_TIME = 0.3  # s; the PMUs show an angle directly, so its error is gone sooner
# Of the motion of a unit's speed, the share that its estimate may be off by:
_SEEN_SHARE = 0.04
_TIED_SHARE = 0.3  # if it shares its bus with another unit


class Lag(NamedTuple):
    """The states before the correction, the fading `total` of the corrections, and the `square` of each lag.

    `bias` is what the corrections of each unit's angle say of its speed. `places` are those of the two in z.
    """

    uncorrected: Real
    total: Real
    square: Real
    by_rate: Real
    bias: Real
    places: Index
    by_angle: float
    total_kept: float
    peak_kept: Real
    state: Any


def make_lag(matrices: Matrices, h: float) -> Lag:
    model, shares = matrices.model, np.where(matrices.is_tied, _TIED_SHARE, _SEEN_SHARE)
    shares[list(matrices.leaders)] = 1.0
    uncorrected, total, square, by_rate = np.zeros((4, len(model.z0)))
    by_rate[model.speed_states] = SWING_TIME * shares
    peak_times = np.where(model.kinds == "angle", _ANGLE_PEAK_TIME, _PEAK_TIME)
    kept = math.exp(-h / _SUMMED_TIME), np.exp(-2 * h / peak_times)
    places = np.column_stack([model.angle_states, model.speed_states])
    by_angle = 1 / (2 * math.pi * model.case.frequency * _BIAS_TIME)
    return Lag(
        uncorrected, total, square, by_rate, np.zeros(len(places)), places, by_angle, *kept, scalars(blind_time=0.0)
    )


@inner
def note_prediction(lag: Lag, states: States) -> None:
    for j in range(len(states.z)):
        lag.uncorrected[j] = states.z[j]


@inner
def follow_lag(lag: Lag, states: States, is_complete: bool, h: float) -> None:
    lag.state.blind_time = 0.0 if is_complete else lag.state.blind_time + h
    for j in range(len(states.z)):
        lag.total[j] = lag.total_kept * lag.total[j] + states.z[j] - lag.uncorrected[j]
        now = lag.total[j] ** 2 + (lag.by_rate[j] * states.rates[j]) ** 2
        faded = lag.peak_kept[j] * lag.square[j]
        lag.square[j] = now if now > faded else faded
    for unit in range(len(lag.bias)):
        angle, speed = lag.places[unit, 0], lag.places[unit, 1]
        lag.bias[unit] += lag.by_angle * (states.z[angle] - lag.uncorrected[angle]) - h / _BIAS_TIME * lag.bias[unit]
        lag.square[speed] = max(lag.square[speed], lag.bias[unit] ** 2)
