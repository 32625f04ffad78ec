"""The white noise on a smooth signal, from its high differences, which leave out the signal's own motion."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, fdtri

from ndae._numerics.arrays import Real, column_medians

_ORDER = 4  # leaves 0.02 % of a swing at 1 Hz and 30 frames/s
_FEWEST_DIFFERENCES = 6
_CLIPPED = 1e-4  # the share of Gaussian noise that is left out with the outliers; too little to bias the estimate
_INDEPENDENT = math.comb(2 * _ORDER, _ORDER) ** 2 / math.comb(4 * _ORDER, 2 * _ORDER)  # the share of the differences


def noise_levels(signals: np.ndarray) -> Real:
    """Each column's standard deviation, of each part if it is complex; NaN if it has too few samples in a row."""
    parts = 2 if np.iscomplexobj(signals) else 1
    if len(signals) <= _ORDER:
        return np.full(signals.shape[1:], np.nan)
    squares = np.abs(np.diff(signals, _ORDER, axis=0)) ** 2 / (parts * math.comb(2 * _ORDER, _ORDER))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a silent signal has no mean
        limit = column_medians(squares) * chdtri(parts, _CLIPPED) / chdtri(parts, 0.5)
        squares = np.where(squares <= limit, squares, np.nan)
        is_known = np.isfinite(squares).sum(axis=0) >= _FEWEST_DIFFERENCES
        return np.where(is_known, np.sqrt(np.nanmean(squares, axis=0)), np.nan)


def noise_level(signal: ArrayLike) -> float:
    """The same for one signal, or 0 if it has too few samples."""
    return float(np.nan_to_num(noise_levels(np.asarray(signal)[:, None])[0]))


def noise_freedom(frames: int) -> float:
    """The degrees of freedom of that estimate for a phasor in so many frames. Neighbouring differences overlap."""
    return 2 * _INDEPENDENT * max(frames - _ORDER, _FEWEST_DIFFERENCES)


def noise_ratio_limit(false_alarm: float, freedom: float, reference_freedom: float | None = None) -> float:
    """The most that an estimate is times the true noise, or times another estimate, but with this chance."""
    if reference_freedom is None:
        return math.sqrt(chdtri(freedom, false_alarm) / freedom)
    return math.sqrt(fdtri(freedom, reference_freedom, 1 - false_alarm))
