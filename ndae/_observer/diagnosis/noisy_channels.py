"""Which channels are noisy, by the F test: beside the others at a calibration, and beside their own past later."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Real
from ndae._statistics.linear_fit import PROBES
from ndae._statistics.noise import noise_freedom, noise_levels, noise_ratio_limit
from ndae._statistics.tuning import Tuning, false_alarm_in_a_frame, window_length

_MOST_NOISE = 0.01  # of a phasor, or of 1 pu if that is more; all the error that IEEE C37.118.1 allows a PMU
_BETWEEN_MAKES = 4.0  # the factor by which a sound PMU's noise may be above the median one's
_LOAD_WANDER = 0.01  # of a load in a second; its path is as rough as noise, and the channels show it truly
_WANDER_AS_NOISE = math.sqrt(2 * 20 / 70 / 2)  # a random walk's fourth differences over white noise's, in one part
_WHITE = 1.4  # what one more difference does to the estimate: 1.9 for white noise, and under 1 for a swing


def noisy_at_calibration(matrices: Matrices, rate: float, tuning: Tuning) -> np.ndarray:
    """Whether each channel's measured noise is surely more than a sound PMU's and the loads' wandering would give."""
    noise, size = matrices.channel_noise, np.maximum(np.abs(matrices.at_rest), 1)
    others = np.maximum(np.median(noise), np.median(noise / size) * size)
    sound = np.minimum(_MOST_NOISE * size, _BETWEEN_MAKES * others)
    limit = noise_ratio_limit(tuning.false_alarm / len(noise), noise_freedom(window_length(rate, tuning)))
    if not (noise > limit * sound).any():
        return np.zeros(len(noise), bool)
    return np.asarray(noise > limit * np.hypot(sound, _WANDER_AS_NOISE * _wander(matrices) / math.sqrt(rate)))


def grown_noise(frames: Complex, calibrated: Real, rate: float, tuning: Tuning) -> tuple[Real, np.ndarray]:
    """Each channel's white noise in a block, or else 0; and whether it is surely above the `calibrated` one."""
    noise = np.nan_to_num(noise_levels(frames))
    noise[~(noise_levels(np.diff(frames, axis=0)) > _WHITE * noise)] = 0
    chance = false_alarm_in_a_frame(rate, tuning) * len(frames) / len(calibrated)
    limit = noise_ratio_limit(chance, noise_freedom(len(frames)), noise_freedom(window_length(rate, tuning)))
    return noise, noise > limit * calibrated


def _wander(matrices: Matrices) -> Real:
    """How far the loads move each channel in a second, while the machines' internal voltages hold."""
    model, draws = matrices.model, np.random.default_rng(0)
    currents = np.zeros((PROBES, len(model.xi0)), complex)
    currents[:, : len(model.buses)] = (
        _LOAD_WANDER * model.gross_demand * draws.standard_normal((PROBES, len(model.buses)))
    )
    changes = matrices.measured @ splu(sparse.csc_array(matrices.network)).solve(currents.view(float).T)
    return np.asarray(np.sqrt((changes**2).mean(axis=1).reshape(-1, 2).sum(axis=1)))
