"""The white noise on a smooth signal, from its high differences, which leave out the signal's own motion."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, fdtri

from ndae._numerics.arrays import Real, column_medians
from ndae._numerics.jit import finite, inner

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


RUNNING_NOISE = np.dtype(
    [("differences", float, _ORDER), ("count", float), ("variance", float), ("weight", float), ("was_step", bool)]
)
"""The state of `follow_noise`. `variance` starts at a guess, and `weight` at the samples that this is worth."""
_CLIP_LIMIT = float(chdtri(1, _CLIPPED))
_BY_NOISE, _BY_STEP = math.comb(2 * _ORDER, _ORDER), math.comb(_ORDER - 1, _ORDER // 2) ** 2


@inner
def follow_noise(state: Any, sample: float, memory: float) -> float:
    """The same estimate for a real signal, sample by sample, over about `memory` of them.

    Returns the square of the step that would explain this difference, if noise does not; else 0.
    """
    if not finite(sample):
        state.count = 0
        return 0.0
    for j in range(_ORDER):
        state.differences[j], sample = sample, sample - state.differences[j]
    state.count += 1
    if state.count <= _ORDER:
        return 0.0
    state.weight = min(state.weight + 1, memory)
    limit = _CLIP_LIMIT * state.variance
    state.variance += (min(sample**2 / _BY_NOISE, limit) - state.variance) / state.weight
    # A step first shows at its own size, and then larger.
    square, state.was_step = sample**2 / (_BY_STEP if state.was_step else 1), sample**2 / _BY_NOISE > limit
    return square if state.was_step else 0.0


def noise_freedom(frames: int) -> float:
    """The degrees of freedom of that estimate for a phasor in so many frames. Neighbouring differences overlap."""
    return 2 * _INDEPENDENT * max(frames - _ORDER, _FEWEST_DIFFERENCES)


def noise_ratio_limit(false_alarm: float, freedom: float, reference_freedom: float | None = None) -> float:
    """The most that an estimate is times the true noise, or times another estimate, but with this chance."""
    if reference_freedom is None:
        return math.sqrt(chdtri(freedom, false_alarm) / freedom)
    return math.sqrt(fdtri(freedom, reference_freedom, 1 - false_alarm))
