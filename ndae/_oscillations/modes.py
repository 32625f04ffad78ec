"""The grid's own modes, by the eigensystem realisation algorithm: from a ring-down, or from ambient correlations."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal
from scipy.ndimage import median_filter

from ndae._numerics.arrays import Complex, Real
from ndae._oscillations.signals import LOWEST_HERTZ, SHORTEST, Signals
from ndae._oscillations.sustained import amplitudes

_HIGHEST_HERTZ = 3.0  # electromechanical modes are below this
_SAMPLES_PER_SECOND = 10.0  # the frames are averaged down to this, which is enough for the highest mode
_LONGEST_RING_DOWN = 15.0  # s
_ONSET, _QUIET_TIME = 8.0, 10.0  # times the most activity in so many seconds before it
_ONSET_BAND = (0.3, 2.0)  # Hz
_AFTER_ONSET = 0.5  # s
_SHORTEST_AMBIENT = 60.0  # s; less gives no damping worth stating
_LONGEST_LAG = 10.0  # s
_SEGMENT = 20.0  # s, of the spectra that give an ambient mode's shape
_ORDERS = (12, 16, 20, 24, 28)
_AGREEING = 3  # of those orders must find a mode
_SAME_FREQUENCY, _SAME_DAMPING = 0.03, 0.04  # a share, and a ratio
_MOST_DAMPING, _LEAST_DAMPING = 0.2, -0.05
_LEAST_SHARE = 0.005  # of the data's energy
_ABOVE_NOISE = 30.0  # a mode's energy, in that of one sample of what no mode explains
_ABOVE_CHANCE = 5.0  # standard deviations by which an ambient mode must stand out of the spectrum
_FLOOR_BINS = 8  # on either side
_SAME_MODE = 0.025  # of the frequency
_SHORTEST_LAG = 0.5  # s; correlations at shorter lags hold the measurements' own noise
_LOW_ORDERS = {8, 10}  # are always tried, for a record that is too short for the others
_MOST_GROWTH = 20  # e-foldings over the record; a stray pole that grows more would swamp the others


class Mode(NamedTuple):
    """`shape` has its complex amplitude in each signal, at the start of the `frames`."""

    hertz: float
    damping: float
    frames: slice
    energy: float
    shape: Complex


def find_modes(signals: Signals) -> list[Mode]:
    """Those of the largest ring-down, or if there is none, of the whole record. The strongest is first."""
    stride = max(1, math.floor(signals.rate / _SAMPLES_PER_SECOND))
    frames = _largest_ring_down(signals)
    if frames is None and signals.time[-1] - signals.time[0] < _SHORTEST_AMBIENT:
        return []
    modes = _ambient_modes(signals, stride) if frames is None else _ring_down_modes(signals, frames, stride)
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.energy):
        if all(abs(mode.hertz / other.hertz - 1) > _SAME_MODE for other in kept):
            kept.append(mode)
    return kept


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
    elif len(power) < _SHORTEST_AMBIENT * second and after[0] > _ONSET * after.min():
        first = 0
    else:
        return None
    end = min([len(power), first + round(_LONGEST_RING_DOWN * second), *signals.steps[signals.steps[:, 0] > first, 0]])
    return slice(first, end) if end - first > SHORTEST * second else None


def _block_means(values: Real, stride: int) -> Real:
    """Their changes from block to block. Neither step moves a pole, and the second takes out the drift."""
    return np.diff(values[: len(values) // stride * stride].reshape(-1, stride, values.shape[1]).mean(axis=1), axis=0)


def _ring_down_modes(signals: Signals, frames: slice, stride: int) -> list[Mode]:
    data, period = _block_means(signals.components[frames], stride), stride / signals.rate
    poles, agreed = _realise(data[:, :, None], period)
    energies, unexplained = _energies(data, poles, period)
    time = signals.time[frames] - signals.time[frames][0]
    basis = np.column_stack([np.exp(np.outer(time, poles)), np.ones(len(time)), time])
    shapes = 2 * np.linalg.lstsq(basis, signals.values[frames])[0]
    return [
        _mode(poles[k], frames, energies[k] * stride / abs(poles[k] * period) ** 2, shapes[k])
        for k in agreed
        if energies[k] > max(_LEAST_SHARE * np.sum(data**2), _ABOVE_NOISE * unexplained)
    ]


def _ambient_modes(signals: Signals, stride: int) -> list[Mode]:
    """The correlations of a grid that noise drives die away as its ring-down does."""
    data, period = _block_means(signals.components, stride), stride / signals.rate
    data = signal.sosfilt(
        signal.butter(2, _HIGHEST_HERTZ / 2, fs=1 / period, output="sos"), data - data.mean(axis=0), axis=0
    )
    lags = range(round(_SHORTEST_LAG / period), round(_LONGEST_LAG / period))
    correlations = np.array([data[lag:].T @ data[:-lag] / (len(data) - lag) for lag in lags])
    poles, agreed = _realise(correlations, period)
    energies = _energies(correlations.reshape(len(lags), -1), poles, period)[0]
    hertz, power = signal.welch(
        np.diff(signals.components, axis=0), signals.rate, nperseg=round(_SEGMENT * signals.rate), axis=0
    )
    excess = (power / median_filter(power, (2 * _FLOOR_BINS + 1, 1), mode="mirror")).max(axis=1)
    by_chance = (1 + _ABOVE_CHANCE / 3 / math.sqrt(len(data) * period / _SEGMENT)) ** 3  # Wilson and Hilferty's χ²
    return [
        _mode(
            poles[k],
            slice(0, len(signals.time)),
            math.sqrt(energies[k]),
            _ambient_shape(signals, poles[k].imag / (2 * math.pi)),
        )
        for k in agreed
        if energies[k] > _LEAST_SHARE**2 * np.sum(correlations**2)
        and np.interp(poles[k].imag / (2 * math.pi), hertz, excess) > by_chance
    ]


def _ambient_shape(signals: Signals, hertz: float) -> Complex:
    length = round(_SEGMENT * signals.rate)
    spans = (slice(first, first + length) for first in range(0, len(signals.time) - length + 1, length // 2))
    spectra = np.array([amplitudes(signals.scaled[span], signals.time[span], hertz) for span in spans])
    _, sizes, directions = np.linalg.svd(spectra, full_matrices=False)
    return np.asarray(directions[0] * sizes[0] / math.sqrt(len(spectra)) / signals.weights)


def _realise(responses: Real, period: float) -> tuple[Complex, list[int]]:
    """The poles of a sequence of matrices, and which of them are swing modes that most orders agree on."""
    rows = len(responses) // 3
    columns = len(responses) - rows
    hankel = np.block([[responses[i + j] for j in range(columns)] for i in range(rows + 1)])
    left, outputs = np.linalg.svd(hankel, full_matrices=False)[0], responses.shape[1]
    found = []
    for order in sorted({min(order, left.shape[1] // 2 + 2, len(left) - outputs) for order in _ORDERS} | _LOW_ORDERS):
        roots = np.linalg.eigvals(np.linalg.lstsq(left[:-outputs, :order], left[outputs:, :order])[0]).astype(complex)
        found.append(np.log(roots[np.abs(roots) > 1e-6]) / period)

    def agreed_in(poles: Complex) -> list[int]:
        is_swing = (poles.imag > 2 * math.pi * LOWEST_HERTZ) & (poles.imag < 2 * math.pi * _HIGHEST_HERTZ)
        is_swing &= (_damping(poles) < _MOST_DAMPING) & (_damping(poles) > _LEAST_DAMPING)
        return [
            k
            for k in np.flatnonzero(is_swing).tolist()
            if sum(_is_among(poles[k], other_poles) for other_poles in found) >= _AGREEING
        ]

    best = max(found, key=lambda poles: len(agreed_in(poles)))
    best = best[best.real * period * len(responses) < _MOST_GROWTH]
    return best, agreed_in(best)


def _is_among(pole: complex, poles: Complex) -> bool:
    is_near = np.abs(poles.imag - pole.imag) < _SAME_FREQUENCY * pole.imag
    return bool((is_near & (np.abs(_damping(poles) + pole.real / abs(pole)) < _SAME_DAMPING)).any())


def _damping(poles: Complex) -> Real:
    return np.asarray(-poles.real / np.maximum(np.abs(poles), 1e-12))


def _energies(data: Real, poles: Complex, period: float) -> tuple[Real, float]:
    """Each pole's with its conjugate, by least squares; and that of one row of what is left."""
    basis = np.exp(np.outer(np.arange(len(data)) * period, poles))
    parts = np.linalg.lstsq(basis, data)[0]
    energies = 2 * (np.abs(basis) ** 2).sum(axis=0) * (np.abs(parts) ** 2).sum(axis=1)
    return energies, float(np.sum(np.abs(data - basis @ parts) ** 2) / len(data))


def _mode(pole: complex, frames: slice, energy: float, shape: Complex) -> Mode:
    return Mode(pole.imag / (2 * math.pi), -pole.real / abs(pole), frames, float(energy), shape)
