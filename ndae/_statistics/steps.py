"""Finding the steps in a recorded signal."""

import math

import numpy as np
from scipy import ndimage
from scipy.special import chdtri, fdtri

from ndae._numerics.arrays import Real
from ndae._statistics.tuning import Tuning

_NEIGHBOURS = 31  # differences whose median is the usual one; about a swing, and far more than a fault spoils
_MEDIAN_EFFICIENCY = 0.37  # a median says as much of the variance as a mean over this share of the squares


def step_sizes(signals: np.ndarray, least: float, order: int = 3, false_alarm: float = Tuning.false_alarm) -> Real:
    """For each column and each period between two samples, the size of its step; 0 where it has none.

    A step is a difference of this odd `order` that is an outlier among its neighbours, and is at least the `least`.
    Noise alone gives one anywhere in the signals with the chance `false_alarm`. The third order leaves out a swing, but
    spreads each step over the periods on either side, at half its size. A missing sample makes no step.
    """
    sizes = np.zeros((len(signals) - 1, *signals.shape[1:]))
    if len(signals) > order:
        parts, margin = 2 if np.iscomplexobj(signals) else 1, order // 2
        differences = np.nan_to_num(np.abs(np.diff(signals, order, axis=0))) / math.comb(order - 1, margin)
        count = min(_NEIGHBOURS, len(differences))
        usual = _running_medians(differences, count)
        variance = usual**2 * parts / chdtri(parts, 0.5)
        limit = fdtri(parts, _MEDIAN_EFFICIENCY * parts * count, 1 - false_alarm / differences.size)
        is_step = (differences**2 > limit * variance) & (differences > least)
        sizes[margin : len(sizes) - margin] = differences * is_step
    return sizes


def _running_medians(values: Real, count: int) -> Real:
    """Down each column. The padded columns are laid end to end, since SciPy filters one line far faster than many."""
    lines = np.pad(values.reshape(len(values), -1).T, ((0, 0), (count, count)), mode="symmetric")
    medians = ndimage.median_filter(lines.ravel(), count).reshape(lines.shape)
    return np.asarray(medians[:, count:-count].T.reshape(values.shape))
