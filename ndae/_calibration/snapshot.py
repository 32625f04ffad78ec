"""One steady frame, and each channel's noise, from a short window of frames.

The steady frame is a mean. The network's equations are linear in the phasors, so a mean over any frames obeys them
too, even in a swing, which a median would not. Outliers are therefore replaced first, and the mean stops at any step.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Real

_WINDOW = 1.5  # s; short enough for a live start, and about one period of the slower swings
_FEWEST_FRAMES = 16  # of a window at a low frame rate; fewer would say too little of the noise
_SHORTEST_STRETCH = 0.25  # s without a step; longer than a fault lasts
_MEDIAN_LENGTH = 5  # frames; a running median this long removes up to two outliers in a row, and keeps a step
_OUTLYING = 7.0  # times a channel's usual change from one frame to the next
_SMEARED = 2  # frames after a step that the PMUs' filters may still spread it over
_DIFFERENCE_ORDER = 3  # leaves 0.2 % of a swing at 1 Hz and 30 frames/s
_FEWEST_DIFFERENCES = 6
_CLIPPED = 4.0  # times the median size of a difference, which Gaussian noise passes once in 65,000 times
_WHITE_CHANGE = 2.5  # times the noise; white noise alone gives a median change of 1.7 times
_ROUNDING = 1e-8  # pu; what a simulation with no noise leaves
_LEAST_CHANGE = 1e-4  # pu; keeps data with no noise from having steps everywhere


@dataclass(frozen=True)
class Snapshot:
    """The mean `phasors` of the frames in `stretch`, and each channel's `noise` in one frame; NaN where unknown.

    `swing` is how far the currents moved about their means, as a share of their size, and `slip` how fast all the
    phasors turned, in rad/s. The window `has_step` if the grid changed suddenly anywhere in it. It
    `is_white` if nothing moves but for noise that is independent from frame to frame, which no real PMU's is.
    """

    phasors: Complex
    noise: Real
    stretch: range
    swing: float = 0.0
    slip: float = 0.0
    has_step: bool = False
    is_white: bool = False


def window_length(rate: float) -> int:
    """The frames that a calibration takes."""
    return max(round(_WINDOW * rate), _FEWEST_FRAMES)


def possible_samples(matrices: Matrices, frames: Complex) -> Complex:
    """The frames with NaN for each sample that no grid gives, and for the whole of a PMU with such a voltage."""
    with np.errstate(invalid="ignore", over="ignore"):
        is_impossible = (np.abs(frames) > matrices.largest_samples) | ((frames == 0) & matrices.is_voltage)
    buses = np.array([channel.bus for channel in matrices.channels])
    for k in np.flatnonzero(is_impossible.any(axis=0) & matrices.is_voltage):
        is_impossible[:, buses == buses[k]] |= is_impossible[:, [k]]
    return np.where(is_impossible, np.nan, frames)


def take_snapshot(matrices: Matrices, frames: Complex, rate: float) -> Snapshot:
    """The snapshot of a window's first steady stretch, turned to the angle reference of the matrices' model."""
    frames = possible_samples(matrices, frames)
    if len(frames) < _MEDIAN_LENGTH:
        return Snapshot(_turned(matrices, frames[0]), np.full(frames.shape[1], np.nan), range(1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a silent channel has no mean or median
        turn = _turn_in_a_frame(frames)
        frames = frames * np.exp(-1j * turn * np.arange(len(frames)))[:, None]
        noise = _noise(frames)
        change = np.nanmedian(np.abs(np.diff(frames, axis=0)), axis=0)
        usual_change = change + _LEAST_CHANGE
        smooth = _running_median(_filled(frames))
        frames[np.abs(frames - smooth) > _OUTLYING * usual_change] = np.nan

        jumps = np.abs(np.diff(smooth, axis=0)) > _OUTLYING * usual_change
        steps = np.flatnonzero(jumps.sum(axis=1) > 1) + 1  # a channel that jumps alone is at fault
        stretch = _first_steady_stretch(steps, len(frames), rate)
        own = frames[stretch.start : stretch.stop]
        if len(steps) > 0 and len(own) >= _FEWEST_FRAMES:  # what lies beyond a step may be nonsense
            noise = _noise(own)
        is_usable = (np.isfinite(own).mean(axis=0) >= 0.5) & ~jumps[stretch.start : stretch.stop - 1].any(axis=0)
        own = np.where(is_usable, _filled(own), np.nan)
        mean = own.mean(axis=0)
        is_white = bool(np.nanmedian(change - _WHITE_CHANGE * noise) < _ROUNDING)
        moved = np.nansum(np.maximum(own.var(axis=0) - 2 * noise**2, 0))
        swing = math.sqrt(moved / (np.nansum(np.abs(mean) ** 2) or 1))
    return Snapshot(_turned(matrices, mean), noise, stretch, swing, turn * rate, len(steps) > 0, is_white)


def _turned(matrices: Matrices, frame: Complex) -> Complex:
    return np.asarray(frame * np.exp(-1j * matrices.angle_ahead(frame, matrices.at_rest)))


def _turn_in_a_frame(frames: Complex) -> float:
    """The median angle through which the phasors turn from one frame to the next."""
    return float(np.nan_to_num(np.nanmedian(np.angle(frames[1:] * frames[:-1].conj()))))


def _noise(frames: Complex) -> Real:
    """From the mean square of high differences, which leave out the grid's own motion, without the outlying ones."""
    squares = np.abs(np.diff(frames, _DIFFERENCE_ORDER, axis=0)) ** 2
    squares[squares > _CLIPPED**2 * np.nanmedian(squares, axis=0)] = np.nan
    noise_gain = 2 * math.comb(2 * _DIFFERENCE_ORDER, _DIFFERENCE_ORDER)  # of a difference's two parts together
    is_known = np.isfinite(squares).sum(axis=0) >= _FEWEST_DIFFERENCES
    return np.where(is_known, np.sqrt(np.nanmean(squares, axis=0) / noise_gain), np.nan)


def _filled(frames: Complex) -> Complex:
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


def _first_steady_stretch(steps: np.ndarray, count: int, rate: float) -> range:
    """The first run of frames between steps that is long enough, or else the longest."""
    starts, stops = [0, *(steps + _SMEARED).tolist()], [*steps.tolist(), count]
    stretches = [range(start, stop) for start, stop in zip(starts, stops, strict=True)]
    return next((own for own in stretches if len(own) >= _SHORTEST_STRETCH * rate), max(stretches, key=len))
