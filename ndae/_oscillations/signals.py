"""A recording as real signals with no gaps, steps or drift, in which oscillations stand out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import signal
from scipy.ndimage import binary_dilation

from grid import InputError, Recording
from ndae._numerics.arrays import Complex, Real
from ndae._results.selection import runs
from ndae._statistics.noise import noise_levels
from ndae._statistics.steps import step_sizes

LOWEST_HERTZ = 0.1
SHORTEST = 4.0  # s
_DRIFT_HERTZ = 0.04  # slower changes are filtered out
_COMPONENTS = 8  # principal components that are kept; a swing has two, and few swings are strong at once
_LEAST_WEIGHT = 0.1  # of a signal that seems all noise, since a fast oscillation does too
_LEAST_STEP = 1e-4  # pu or rad
_STEP_CHANNELS = 0.25  # of the voltages; with fewer, it is a gross error or a local event
_MOST_STEPS_PER_SECOND = 0.2  # more are a forcing with edges, and stay
_STEP_MARGIN = 0.07  # s on either side, for the PMU's filter
_LEAST_PRESENT = 0.1  # of its samples; a channel with fewer is left out


@dataclass(frozen=True)
class Signals:
    """The columns of `values` are each voltage's size and angle, and the two parts of each current.

    `angles` says where each voltage's angle is, and `currents` where each current's part in phase with the voltages is.
    `steps` has the first and last frame of each fault or switching, which are taken out of the values.
    """

    time: Real
    values: Real
    angles: dict[str, int]
    currents: dict[str, int]
    steps: np.ndarray

    @property
    def rate(self) -> float:
        return float((len(self.time) - 1) / (self.time[-1] - self.time[0]))

    @cached_property
    def is_step(self) -> np.ndarray:
        """Whether each frame is among the `steps`."""
        is_step = np.zeros(len(self.time), bool)
        for first, last in self.steps:
            is_step[first : last + 2] = True
        return is_step

    @cached_property
    def scaled(self) -> Real:
        """Each signal in its own standard deviations, times the share of it that is not white noise."""
        return np.asarray(self.values * self.weights)

    @cached_property
    def weights(self) -> Real:
        """The factors that give `scaled`."""
        deviations = np.maximum(self.values.std(axis=0), 1e-12)
        noise = np.nan_to_num(noise_levels(self.values))
        return np.asarray(np.maximum(1 - (noise / deviations) ** 2, _LEAST_WEIGHT) / deviations)

    @cached_property
    def components(self) -> Real:
        """The main principal components of those, whose variances add up to at most 1."""
        directions = np.linalg.eigh(self.scaled.T @ self.scaled)[1][:, ::-1][:, :_COMPONENTS]
        return np.asarray(self.scaled @ directions / math.sqrt(self.values.shape[1]))


def reference_angle(voltages: Complex) -> Real:
    """The mean angle of these columns, unwrapped. It runs on through the gaps of some or all."""
    turns = pd.DataFrame(np.angle(voltages[1:] * voltages[:-1].conj())).mean(axis=1)
    return np.r_[0, np.cumsum(turns.interpolate(limit_direction="both").fillna(0))]


def make_signals(recording: Recording) -> Signals:
    """Raises `InputError` if it is too short or empty."""
    if recording.time[-1] - recording.time[0] < SHORTEST:
        raise InputError(f"{recording.source}: oscillations need at least {SHORTEST:g} s of frames")
    is_kept = np.isfinite(recording.phasors).mean(axis=0) > _LEAST_PRESENT
    names, phasors = np.array(recording.channels)[is_kept], recording.phasors[:, is_kept]
    if not len(names):
        raise InputError(f"{recording.source}: nearly all of its samples are missing")
    is_voltage = np.char.startswith(np.char.upper(names), "V")
    reference = reference_angle(phasors[:, is_voltage] if is_voltage.any() else phasors)
    turned = phasors * np.exp(-1j * reference)[:, None]
    voltages, currents = turned[:, is_voltage], turned[:, ~is_voltage]
    angles = np.angle(voltages * np.nanmean(voltages, axis=0).conj())
    currents = currents * np.exp(-1j * np.angle(np.nanmean(voltages))) if is_voltage.any() else currents
    columns = np.column_stack(
        [np.abs(voltages), angles, currents.real, np.where(np.isnan(currents), np.nan, currents.imag)]
    )
    is_present, count = np.isfinite(columns), voltages.shape[1]
    columns = pd.DataFrame(columns).interpolate(limit_direction="both").to_numpy(copy=True)
    columns[:, count : 2 * count] += reference[:, None]

    changes = np.diff(columns, axis=0)
    is_rough, steps = _find_steps(columns, is_present, count or columns.shape[1], recording.rate)
    changes = pd.DataFrame(np.where(is_rough, np.nan, changes)).interpolate(limit_direction="both").fillna(0).to_numpy()
    smooth = signal.detrend(np.vstack([np.zeros(columns.shape[1]), np.cumsum(changes, axis=0)]), axis=0)
    high_pass = signal.butter(2, _DRIFT_HERTZ, "highpass", fs=recording.rate, output="sos")
    values = signal.sosfiltfilt(high_pass, smooth, axis=0, padtype="even", padlen=len(smooth) - 1)
    return Signals(
        recording.time,
        values,
        {str(name): count + k for k, name in enumerate(names[is_voltage])},
        {str(name): 2 * count + k for k, name in enumerate(names[~is_voltage])},
        steps,
    )


def _find_steps(columns: Real, is_present: np.ndarray, witnesses: int, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Which changes from frame to frame are steps or gross errors, and the runs that the first `witnesses` share."""
    is_rough = step_sizes(columns, _LEAST_STEP) > 0
    is_rough &= ~binary_dilation(~(is_present[1:] & is_present[:-1]), np.ones((3, 1), bool))
    margin = np.ones(2 * math.ceil(_STEP_MARGIN * rate) + 1, bool)
    is_shared = binary_dilation(is_rough[:, :witnesses].mean(axis=1) >= _STEP_CHANNELS, margin)
    if len(runs(is_shared)) > 2 + _MOST_STEPS_PER_SECOND * len(columns) / rate:
        return np.zeros_like(is_rough), np.zeros((0, 2), np.intp)
    return is_rough | is_shared[:, None], runs(is_shared)
