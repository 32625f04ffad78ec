"""The stepping interface that all estimators share."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from grid import DataWarning, InputError, Recording
from grid.support.clock import clock_text
from grid.support.frame_rates import is_same_rate
from grid.support.inputs import (
    RecordingLike,
    as_recording,
)
from grid.support.messages import listing
from ndae._calibration.snapshot import possible_samples
from ndae._dae.channels import outside_area
from ndae._dae.matrices import Matrices, check_rate
from ndae._dae.model import Model
from ndae._numerics.arrays import Complex, Real
from ndae._results.trajectory import Trajectory, row_size

LOST_TRACK_CAUSES = "the phasors are not in per unit, or do not fit the case"
_WILD_SPEED = 0.5  # pu from nominal
_MOST_JITTER = 0.25  # of a frame period; time stamps that are rounded to 1 ms stay within it up to 240 frames/s
_LONGEST_GAP = 60.0  # s; after longer, a prediction is worth nothing


class Estimator(ABC):
    """Takes PMU frames, `rate` of them each second, and returns estimates. `run` is a loop over `step`."""

    def __init__(self, model: Model, channels: Sequence[str], rate: float) -> None:
        check_rate(rate)
        self.model, self.channels, self.rate = model, tuple(channels), rate
        self._width = row_size(model)
        self._frame, self._source = 0, "the live frames"
        self._start: Real | None = None
        self._origin, self._was_wild = 0.0, False

    def reset(self, start: ArrayLike | None = None) -> None:
        """Start again: from `start`, with a value for each of `model.labels`, or else from the operating point."""
        self._frame, self._start = 0, None if start is None else np.array(start, float)
        self._origin, self._was_wild = 0.0, False
        if self._start is not None and (self._start.shape != self.model.z0.shape or not np.isfinite(self._start).all()):
            raise InputError(f"a start needs {len(self.model.z0)} finite values, one for each of `model.labels`")

    def step(self, frame: ArrayLike | Mapping[str, complex], time: float | None = None) -> Trajectory:
        """Take the next frame.

        Args:
            frame: Phasors in per unit, in the order of `channels` or by name. NaN marks a missing one.
            time: Its stamp in seconds; by default, one period after the last.

        Returns:
            Its estimate, as the last row. If the stamp shows that frames were lost, there is a row for each of them
            too.
        """
        if not isinstance(frame, np.ndarray) and isinstance(frame, Mapping):  # the first test is far quicker
            self._own_channels(list(frame), "the frame")
            given = {name.upper(): value for name, value in frame.items()}
            frame = [given.get(name.upper(), np.nan) for name in self.channels]
        phasors = np.array(frame, complex, ndmin=2)
        if phasors.shape != (1, len(self.channels)):
            raise InputError(f"a frame needs {len(self.channels)} phasors, one for each of `channels`")
        if time is None:
            times = np.array([self._origin + self._frame / self.rate])
        elif lost := self._frames_lost_before(time):
            phasors = np.vstack([np.full((lost, len(self.channels)), np.nan, complex), phasors])
            times = time + np.arange(-lost, 1) / self.rate
        else:
            times = np.array([time], float)
        if self._frame == 0:
            self._start_from(phasors[0])
        result = self._take(phasors, times)
        self._frame += len(times)
        if time is not None:
            self._origin = time - (self._frame - 1) / self.rate
        self._check_track(result)
        return result

    def _frames_lost_before(self, time: float) -> int:
        """How many frames lie between the last one and a frame with this stamp, which must fit the rate."""
        if not math.isfinite(time):
            raise InputError(f"a frame's time is a number of seconds, and not {time}")
        if self._frame == 0:
            return 0
        periods = (time - self._origin) * self.rate - self._frame
        if periods < -0.5:
            problem = "is not later than the last one"
        elif periods > _LONGEST_GAP * self.rate:
            problem = f"comes over {_LONGEST_GAP:g} s after the last one; call `reset` to start again"
        elif abs(periods - round(periods)) > _MOST_JITTER:
            problem = f"does not fit {self.rate:g} frames/s"
        else:
            return round(periods)
        raise InputError(f"the frame at {clock_text(time)} {problem}")

    def _check_track(self, estimate: Trajectory) -> None:
        """Warn, once, of speeds that no machine has."""
        is_sound = np.abs(estimate.speeds - 1) < _WILD_SPEED
        if not self._was_wild and not is_sound.all():
            self._was_wild, when = True, clock_text(estimate.time[is_sound.all(axis=1).argmin()])
            warnings.warn(f"{self._source}: the estimator lost track at {when}; {LOST_TRACK_CAUSES}", DataWarning, 3)

    def run(self, recording: RecordingLike, start: ArrayLike | None = None) -> Trajectory:
        """Reset to `start`, and take a whole `recording`."""
        recording = as_recording(recording, self.model.source)
        return next(self.stream([recording], start))

    def stream(self, parts: Iterable[Recording], start: ArrayLike | None = None) -> Iterator[Trajectory]:
        """Reset to `start`, and take the consecutive `parts` of a long recording one by one."""
        self.reset(start)
        for part in parts:
            phasors, self._source = self.phasors_of(part), part.source
            if self._frame == 0:
                self._check_fit(part)
                self._warm_up(phasors[:2].copy(), part.time[:2])
                self._start_from(phasors[0])
            began = perf_counter()
            estimate = self._take(phasors, part.time)
            cost = (perf_counter() - began - estimate.calibration_seconds) / len(phasors)
            self._frame += len(phasors)
            self._origin = float(part.time[-1]) - (self._frame - 1) / self.rate
            self._check_track(estimate)
            yield replace(estimate, seconds_per_frame=cost)

    def phasors_of(self, recording: Recording) -> Complex:
        """A recording's phasors in the order of `channels`, with NaN for those that it lacks."""
        names = self._own_channels(recording.channels, recording.source)
        place = {name.upper(): k for k, name in enumerate(self.channels)}
        phasors = np.full((len(recording.time), len(place)), np.nan, complex)
        phasors[:, [place[name.upper()] for name in names]] = recording.on_base(self.model.case.base_mva).select(names)
        return phasors

    def _check_fit(self, recording: Recording) -> None:
        if not is_same_rate(recording.rate, self.rate):
            raise InputError(f"{recording.source} has {recording.rate:g} frames/s; this estimator takes {self.rate:g}")
        given = {name.upper() for name in recording.channels}
        if absent := [name for name in self.channels if name.upper() not in given]:
            warnings.warn(f"{recording.source} has no channel {listing(absent)}; going on without", DataWarning, 3)

    def _warm_up(self, phasors: Complex, time: Real) -> None:
        """Load the compiled code, which is no cost of a frame."""
        self._start_from(phasors[0])
        self._take(phasors, time)

    def _start_from(self, frame: Complex) -> None:
        self._begin(self._aligned(frame) if self._start is None else self._start.copy())

    def _aligned(self, frame: Complex) -> Real:
        """Where to start if no start is given."""
        return self.model.z0.copy()

    def _own_channels(self, names: Sequence[str], source: str) -> list[str]:
        """Those of these names that are its channels. Any other must lie outside the model's area."""
        known = {name.upper() for name in self.channels}
        others = [name for name in names if name.upper() not in known]
        if others and (unknown := [name for name in others if name.upper() not in self._outside_area]):
            raise InputError(
                f"{source}: channel {listing(unknown)} is not in the design; use --pmus-from to include it"
            )
        return [name for name in names if name.upper() in known]

    @cached_property
    def _outside_area(self) -> set[int | str]:
        return outside_area(self.model)

    @abstractmethod
    def _begin(self, z: Real) -> None:
        """Set the state that the first frame will correct."""

    @abstractmethod
    def _take(self, phasors: Complex, time: Real) -> Trajectory:
        """Take these frames, which it may overwrite. `_frame` counts those before them."""


class NetworkEstimator(Estimator):
    """An estimator of the whole grid, from the channels of its matrices."""

    def __init__(self, matrices: Matrices, rate: float) -> None:
        super().__init__(matrices.model, [channel.name for channel in matrices.channels], rate)
        self._matrices = matrices

    def _aligned(self, frame: Complex) -> Real:
        return aligned_start(self._matrices, frame)


def aligned_start(matrices: Matrices, frame: Complex) -> Real:
    """The operating point, turned to the PMUs' angle reference, which is arbitrary."""
    z = matrices.model.z0.copy()
    z[matrices.model.angle_states] += matrices.angle_ahead(possible_samples(matrices, frame[None])[0], matrices.at_rest)
    return z
