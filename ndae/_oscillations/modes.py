"""The grid's own modes, from a ring-down or from ambient motion, each with its uncertainty.

A pole counts only if fits of several orders, and of several stretches of the data, all have it.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

from ndae._numerics.arrays import Complex, Real
from ndae._oscillations.autoregression import Autoregression
from ndae._oscillations.signals import LOWEST_HERTZ, SHORTEST, Signals
from ndae._oscillations.sustained import amplitudes

HIGHEST_HERTZ = 2.5  # electromechanical modes are below this
_SAMPLES_PER_SECOND = 7.0  # the frames are averaged down to no less than this, which is enough for the highest mode
_LONGEST_RING_DOWN = 15.0  # s
_ONSET, _QUIET_TIME = 8.0, 10.0  # times the most activity in so many seconds before it
_ONSET_BAND = (0.3, 2.0)  # Hz
_SWING_BAND = (0.2, 2.0)  # Hz; the signals are reduced to what moves most in this
_AFTER_ONSET = 0.5  # s
_SHORT_RECORD = 60.0  # s
_SEGMENT = 20.0  # s, of the spectra that give an ambient mode's shape
_MOST_COMPONENTS = 8
# Noise on the signals calls for a long memory, which a short record cannot afford.
_LEAST_ORDER, _USUAL_ORDER, _MOST_ORDER = 4, 8, 16
_ROWS_PER_UNKNOWN, _AMPLE_ROWS = 4, 16  # the fewest, and those for an order above the usual one
_MOST_DAMPING = 0.2  # a mode with more is of no concern, and cannot be told from the poles that only fit the noise
_MOST_UNCERTAINTY = 0.05  # in the damping; with more, the data do not say whether it is good or poor
_OUTLASTING = 0.4  # of the median pole's rate of decay; chance leaves a pole of the noise above this
_SAME_POLE = 4.0  # deviations within which another fit must have it
# What the bootstrap cannot see: the grid is not quite linear, and modes too weak to be fitted pull at the others.
_MODEL_ERROR = 0.006  # of a pole's size, in each of its parts


class Mode(NamedTuple):
    """`shape` has its complex amplitude in each signal, at the start of the `frames`. Uncertainties are 2σ."""

    hertz: float
    damping: float
    hertz_uncertainty: float
    damping_uncertainty: float
    frames: slice
    energy: float
    shape: Complex


def find_modes(signals: Signals) -> tuple[list[Mode], bool]:
    """Those of the largest ring-down, or else of the whole record, strongest first; and whether it has a ring-down."""
    ring_down = _largest_ring_down(signals)
    frames = ring_down or slice(0, len(signals.time))
    poles, deviations, others = _lasting_poles(signals, frames, ring_down is not None)
    if ring_down:
        time = signals.time[frames] - signals.time[frames][0]
        swings = np.exp(np.outer(time, np.r_[poles, others]))
        slow = np.polynomial.legendre.legvander(
            np.linspace(-1, 1, len(time)), math.ceil(2 * LOWEST_HERTZ * time[-1]) + 2
        )
        basis = np.column_stack([swings, swings.conj(), slow])
        # The grid's common frequency moves the angles far more than any mode, so both sides are differenced twice.
        lag = max(1, round(signals.rate / _SAMPLES_PER_SECOND))
        basis, values = (
            rows[2 * lag :] - 2 * rows[lag:-lag] + rows[: -2 * lag] for rows in (basis, signals.values[frames])
        )
        shapes = 2 * np.linalg.lstsq(basis, values)[0][: len(poles)]
        lasting = np.mean(np.abs(swings[:, : len(poles)]) ** 2, axis=0)
    else:
        shapes, lasting = (
            np.array([_ambient_shape(signals, pole.imag / (2 * math.pi)) for pole in poles]),
            1 + 0 * poles.real,
        )
    modes = [
        Mode(
            hertz=float(pole.imag / (2 * math.pi)),
            damping=float(-pole.real / abs(pole)),
            hertz_uncertainty=float(deviation.imag / math.pi),
            damping_uncertainty=float(2 * deviation.real / abs(pole)),
            frames=frames,
            energy=float(share * np.sum(np.abs(shape * signals.weights) ** 2)),
            shape=shape,
        )
        for pole, deviation, shape, share in zip(poles, deviations, shapes, lasting, strict=True)
    ]
    return sorted(modes, key=lambda mode: -mode.energy), ring_down is not None


def seconds_needed(hertz: float, damping: float, uncertainty: float) -> float:
    """Of ambient motion, for a mode's damping to have this uncertainty at best. Its variance is ζ/(ω·T)."""
    return damping / (2 * math.pi * hertz * (uncertainty / 2) ** 2)


def _lasting_poles(signals: Signals, frames: slice, is_ring_down: bool) -> tuple[Complex, Complex, Complex]:
    """With the deviations of their real and imaginary parts, and then the fit's other poles."""
    data, is_spoilt, period = _reduced(signals, frames)
    usable = int(np.count_nonzero(~is_spoilt))
    unknowns = usable // _ROWS_PER_UNKNOWN
    width = min(data.shape[1], unknowns // _LEAST_ORDER)
    if not width:
        return np.zeros(0, complex), np.zeros(0, complex), np.zeros(0, complex)
    ample = usable // (_AMPLE_ROWS * width)
    data, order = data[:, :width], int(np.clip(ample, min(_USUAL_ORDER, unknowns // width), _MOST_ORDER))
    fit = Autoregression(data, is_spoilt, order, period)
    poles, deviations = fit.bootstrap()
    # A ring-down has little left in its second half, so it is only cut at either end.
    cut = len(data) // 8
    stretches = (
        (slice(cut, None), slice(-2 * cut)) if is_ring_down else (slice(len(data) // 2), slice(len(data) // 2, None))
    )
    by_order = [
        Autoregression(data, is_spoilt, other, period) for other in (math.ceil(0.7 * order), round(1.4 * order))
    ]
    by_stretch = [Autoregression(data[rows], is_spoilt[rows], order, period) for rows in stretches]
    gaps = np.array([_gaps(fit.poles, other.poles) for other in by_order + by_stretch])
    floor = _MODEL_ERROR * np.abs(poles)
    is_lasting = (np.abs(gaps) < _SAME_POLE * np.hypot(np.abs(deviations), floor)).all(axis=0)
    # Halves of ambient data differ by chance, which the bootstrap has counted. Any other difference is the model's.
    between = gaps if is_ring_down else gaps[: len(by_order)]
    real, imaginary = (
        np.sqrt(part(deviations) ** 2 + np.mean(part(between) ** 2, axis=0) + floor**2) for part in (np.real, np.imag)
    )
    hertz, size = poles.imag / (2 * math.pi), np.abs(poles)
    is_swing = (hertz > LOWEST_HERTZ) & (hertz < HIGHEST_HERTZ) & (-fit.poles.real < _MOST_DAMPING * size)
    if not is_ring_down:  # most of the poles then only fit the noise, and lie on a ring. A mode must outlast them
        is_lasting &= -fit.poles.real < _OUTLASTING * np.median(-fit.poles.real)
    is_kept = is_lasting & is_swing & (2 * real < _MOST_UNCERTAINTY * size)
    return poles[is_kept], (real + 1j * imaginary)[is_kept], fit.poles[~is_kept & (fit.poles.real < 0)]


def _gaps(poles: Complex, others: Complex) -> Complex:
    """From each of the poles to the nearest of the others."""
    gaps = np.r_[others, 0] - poles[:, None]
    return np.asarray(gaps[np.arange(len(poles)), np.abs(gaps).argmin(axis=1)])


def _reduced(signals: Signals, frames: slice) -> tuple[Real, np.ndarray, float]:
    """The principal components of the swings as means over blocks, the blocks with a step, and a block's length.

    Neither the mixing nor the means move a pole.
    """
    stride = max(1, math.floor(signals.rate / _SAMPLES_PER_SECOND))
    count = len(signals.time[frames]) // stride
    values, steps = (
        rows[frames][: count * stride].reshape(count, stride, -1) for rows in (signals.values, signals.is_step)
    )
    means, period = values.mean(axis=1), stride / signals.rate
    band = signal.butter(2, _SWING_BAND, "bandpass", fs=1 / period, output="sos")
    swings = signal.sosfilt(band, means - means[0], axis=0)
    scale = signals.weights * signals.values.std(axis=0) / np.maximum(swings.std(axis=0), 1e-12)
    directions = np.linalg.svd(swings * scale, full_matrices=False)[2][:_MOST_COMPONENTS]
    return means * scale @ directions.T, np.asarray(steps.any(axis=(1, 2))), period


def _largest_ring_down(signals: Signals) -> slice | None:
    """From just after the strongest onset. A record that is short and has none is taken to begin with one."""
    second, band = round(signals.rate), signal.butter(2, _ONSET_BAND, "bandpass", fs=signals.rate, output="sos")
    power = pd.Series((signal.sosfilt(band, signals.components - signals.components[0], axis=0) ** 2).sum(axis=1))
    after = power[::-1].rolling(2 * second).mean()[::-1]
    before = power.rolling(second).mean().rolling(round(_QUIET_TIME * second), min_periods=1).max()
    is_onset = after > _ONSET * before
    if is_onset.any():
        onset = int(after[is_onset].idxmax())
        steps = [last + 1 for start, last in signals.steps if abs(start - onset) < 2 * second]
        first = max([onset + round(_AFTER_ONSET * second), *steps])
    elif len(power) < _SHORT_RECORD * second and after[0] > _ONSET * after.min():
        first = 0
    else:
        return None
    end = min([len(power), first + round(_LONGEST_RING_DOWN * second), *signals.steps[signals.steps[:, 0] > first, 0]])
    return slice(first, end) if end - first > SHORTEST * second else None


def _ambient_shape(signals: Signals, hertz: float) -> Complex:
    length = min(round(_SEGMENT * signals.rate), len(signals.time))
    spans = (slice(first, first + length) for first in range(0, len(signals.time) - length + 1, length // 2))
    spectra = np.array([amplitudes(signals.scaled[span], signals.time[span], hertz) for span in spans])
    _, sizes, directions = np.linalg.svd(spectra, full_matrices=False)
    return np.asarray(directions[0] * sizes[0] / math.sqrt(len(spectra)) / signals.weights)
