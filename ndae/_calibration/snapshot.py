"""One steady frame, and each channel's noise, from a short window of frames.

The steady frame is a mean. The network's equations are linear in the phasors, so a mean over any frames obeys them
too, even in a swing, which a median would not. Outliers are therefore replaced first, and the mean stops at any step.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_opening

from ndae._calibration.kinds import RATIO
from ndae._calibration.wiring import wiring_causes, wiring_of
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Real, column_medians
from ndae._statistics.causes import Cause
from ndae._statistics.noise import noise_levels
from ndae._statistics.steps import step_sizes
from ndae._statistics.tuning import Tuning

_SHORTEST_STRETCH = 0.25  # s without a step; longer than a fault lasts
_FEWEST_FRAMES = 16  # in a stretch whose noise is measured alone
_MEDIAN_LENGTH = 5  # frames; a running median this long removes up to two outliers in a row, and keeps a step
_FROZEN_FRAMES = 10  # repeats in a row, which even a coarsely rounded phasor does not make
_SMEARED = 2  # frames after a step that the PMUs' filters may still spread it over
_WHITE_CHANGE = 2.5  # times the noise; white noise alone gives a median change of 1.7 times
_ROUNDING = 1e-8  # pu; what a simulation with no noise leaves
_LEAST_STEP = 1e-3  # pu; keeps data with no noise from having steps everywhere
_STEADY_SIZE = 0.1  # a reading in another unit varies by less than this share, and nonsense by more


@dataclass(frozen=True)
class Snapshot:
    """The mean `phasors` of the frames in `stretch`, and each channel's `noise` in one frame; NaN where unknown.

    `swing` is how far the currents moved about their means, as a share of their size, and `slip` how fast all the
    phasors turned, in rad/s. The window `has_step` if the grid changed suddenly anywhere in it. It
    `is_white` if nothing moves but for noise that is independent from frame to frame, which no real PMU's is. The
    `causes` in the wiring have been corrected.
    """

    phasors: Complex
    noise: Real
    stretch: range
    swing: float = 0.0
    slip: float = 0.0
    has_step: bool = False
    is_white: bool = False
    causes: tuple[Cause, ...] = ()


def possible_samples(matrices: Matrices, frames: Complex) -> Complex:
    """The frames with NaN for each sample that no grid gives, and for the whole of a PMU with such a voltage."""
    with np.errstate(invalid="ignore", over="ignore"):
        is_impossible = (np.abs(frames) > matrices.largest_samples) | ((frames == 0) & matrices.is_voltage)
    buses = np.array([channel.bus for channel in matrices.channels])
    for k in np.flatnonzero(is_impossible.any(axis=0) & matrices.is_voltage):
        is_impossible[:, buses == buses[k]] |= is_impossible[:, [k]]
    return np.where(is_impossible, np.nan, frames)


def without_frozen(frames: Complex) -> Complex:
    """With NaN for the samples that keep repeating one value while most channels move. A current may well stay at 0."""
    is_repeat = np.zeros(frames.shape, bool)
    is_repeat[1:] = (frames[1:] == frames[:-1]) & (frames[1:] != 0)
    is_repeat = long_runs(is_repeat, _FROZEN_FRAMES)
    return np.where(is_repeat & (is_repeat.mean(axis=1) < 0.5)[:, None], np.nan, frames)


def long_runs(marked: np.ndarray, length: int) -> np.ndarray:
    """Those of the marked samples that are one of at least so many in a row, in their column."""
    found, has_two = np.zeros_like(marked), (marked[1:] & marked[:-1]).any(axis=0)
    if has_two.any():
        found[:, has_two] = binary_opening(marked[:, has_two], np.ones((length, 1), bool))
    return found


def take_snapshot(
    matrices: Matrices, frames: Complex, rate: float, tuning: Tuning, causes: Sequence[Cause] = ()
) -> Snapshot:
    """The snapshot of a window's first steady stretch, with these causes in its wiring corrected.

    It is turned to the angle reference of the matrices' model.
    """
    causes = wiring_causes(causes)
    causes += _impossible_ratios(matrices, wiring_of(causes, frames.shape[1]).corrected(frames))
    frames = possible_samples(matrices, wiring_of(causes, frames.shape[1]).corrected(frames))
    if len(frames) < _MEDIAN_LENGTH:
        return Snapshot(_turned(matrices, frames[0]), np.full(frames.shape[1], np.nan), range(1), causes=causes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a silent channel has no mean or median
        frames = without_frozen(frames)
        turn = _turn_in_a_frame(frames)
        frames = frames * np.exp(-1j * turn * np.arange(len(frames)))[:, None]
        noise = noise_levels(frames)
        change = column_medians(np.abs(np.diff(frames, axis=0)))
        # The frames' own steps are those of outliers too. The running median has only the grid's.
        filled = bridge_gaps(frames)
        steps, smooth = step_sizes(filled, _LEAST_STEP, 1, tuning.false_alarm), _running_median(filled)
        least_step = np.where(steps > 0, steps, np.inf).min(axis=0) / 2
        frames[np.abs(frames - smooth) > least_step] = np.nan
        jumps = (steps > 0) & (np.abs(np.diff(smooth, axis=0)) > steps / 2)

        shared = np.flatnonzero(jumps.sum(axis=1) > 1) + 1  # a channel that jumps alone is at fault
        stretch = _first_steady_stretch(shared, filled, rate)
        steady = frames[stretch.start : stretch.stop]
        if len(shared) > 0 and len(steady) >= _FEWEST_FRAMES:  # what lies beyond a step may be nonsense
            noise = noise_levels(steady)
        is_usable = (np.isfinite(steady).mean(axis=0) >= 0.5) & ~jumps[stretch.start : stretch.stop - 1].any(axis=0)
        steady = np.where(is_usable, bridge_gaps(steady), np.nan)
        mean = steady.mean(axis=0)
        is_white = bool(np.nanmedian(change - _WHITE_CHANGE * noise) < _ROUNDING)
        moved = np.nansum(np.maximum(steady.var(axis=0) - 2 * noise**2, 0))
        swing = math.sqrt(moved / (np.nansum(np.abs(mean) ** 2) or 1))
    return Snapshot(_turned(matrices, mean), noise, stretch, swing, turn * rate, len(shared) > 0, is_white, causes)


def _impossible_ratios(matrices: Matrices, frames: Complex) -> tuple[Cause, ...]:
    """A first guess at the ratio of each channel that steadily reads what no grid gives, and is no placeholder.

    The search then finds the ratio itself. It needs other channels of the same quantity to go by.
    """
    with np.errstate(all="ignore"):
        sizes = column_medians(np.abs(frames))
        spread = column_medians(np.abs(np.abs(frames) / sizes - 1))
    is_scaled, is_sound = sizes > matrices.largest_samples, sizes <= matrices.largest_samples
    for kind in (matrices.is_voltage, ~matrices.is_voltage):
        is_scaled[kind] &= is_sound[kind].any()
    scaled = np.flatnonzero(is_scaled & (spread > _ROUNDING) & (spread < _STEADY_SIZE)).tolist()
    usual = np.maximum(np.abs(matrices.at_rest), matrices.channel_noise)
    return tuple(Cause(RATIO.name, (k,), complex(usual[k] / sizes[k] - 1)) for k in scaled)


def _turned(matrices: Matrices, frame: Complex) -> Complex:
    return np.asarray(frame * np.exp(-1j * matrices.angle_ahead(frame, matrices.at_rest)))


def _turn_in_a_frame(frames: Complex) -> float:
    """The median angle through which the phasors turn from one frame to the next."""
    return float(np.nan_to_num(np.nanmedian(np.angle(frames[1:] * frames[:-1].conj()))))


def bridge_gaps(frames: Complex) -> Complex:
    """The frames with each gap bridged by a straight line. A channel with no sample stays empty."""
    filled, times = frames.copy(), np.arange(len(frames))
    present = np.isfinite(frames)
    for k in np.flatnonzero(present.any(axis=0) & ~present.all(axis=0)):
        filled[:, k] = np.interp(times, times[present[:, k]], frames[present[:, k], k])
    return filled


def _running_median(frames: Complex) -> Complex:
    padded = np.pad(frames.view(float), ((_MEDIAN_LENGTH // 2,) * 2, (0, 0)), mode="reflect")
    middle = np.sort(sliding_window_view(padded, _MEDIAN_LENGTH, axis=0), axis=-1)[..., _MEDIAN_LENGTH // 2]
    return np.ascontiguousarray(middle).view(complex)


def _first_steady_stretch(steps: np.ndarray, frames: Complex, rate: float) -> range:
    """The first run of frames between steps that is long enough and is no nonsense, or else the longest."""

    def is_steady(stretch: range) -> bool:
        steady = frames[stretch.start : stretch.stop]
        # Nonsense has no steps that stand out, but most of its phasors vary by more than their means.
        return (
            len(steady) >= _SHORTEST_STRETCH * rate and (steady.std(axis=0) > np.abs(steady.mean(axis=0))).mean() < 0.5
        )

    starts, stops = [0, *(steps + _SMEARED).tolist()], [*steps.tolist(), len(frames)]
    stretches = [range(start, stop) for start, stop in zip(starts, stops, strict=True)]
    return next(filter(is_steady, stretches), max(stretches, key=len))
