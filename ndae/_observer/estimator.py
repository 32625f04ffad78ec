"""The stepping interface that all estimators share."""

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from grid import DataWarning, InputError, Recording
from grid.support.messages import listing
from ndae._calibration.snapshot import possible_samples
from ndae._dae.channels import outside_area
from ndae._dae.matrices import Matrices, check_rate
from ndae._dae.model import Model
from ndae._numerics.arrays import Complex, Real
from ndae._results.trajectory import Trajectory, row_size

LOST_TRACK_CAUSES = "the phasors are not in per unit, do not fit the case, or show a grid that falls out of step"
_WILD_SPEED = 0.5  # pu from nominal


class Estimator(ABC):
    """Takes PMU frames, `rate` of them each second, and returns estimates. `run` is a loop over `step`."""

    def __init__(self, model: Model, channels: Sequence[str], rate: float) -> None:
        check_rate(rate)
        self.model, self.channels, self.rate = model, tuple(channels), rate
        self._width = row_size(model)
        self._frame, self._source = 0, "the live frames"
        self._start: Real | None = None

    def reset(self, start: ArrayLike | None = None) -> None:
        """Start again: from these values of `model.labels`, or from the operating point turned to the first frame."""
        self._frame, self._start = 0, None if start is None else np.array(start, float)
        if self._start is not None and (self._start.shape != self.model.z0.shape or not np.isfinite(self._start).all()):
            raise InputError(f"a start needs {len(self.model.z0)} finite values, one for each of `model.labels`")

    def step(self, frame: ArrayLike | Mapping[str, complex]) -> Trajectory:
        """Take the next frame: phasors in the order of `channels`, or by name. NaN marks a missing one."""
        if not isinstance(frame, np.ndarray) and isinstance(frame, Mapping):  # the first test is far quicker
            self._own_channels(list(frame), "the frame")
            given = {name.upper(): value for name, value in frame.items()}
            frame = [given.get(name.upper(), np.nan) for name in self.channels]
        phasors = np.array(frame, complex, ndmin=2)
        if phasors.shape != (1, len(self.channels)):
            raise InputError(f"a frame needs {len(self.channels)} phasors, one for each of `channels`")
        if self._frame == 0:
            self._start_from(phasors[0])
        result = self._take(phasors, np.array([self._frame / self.rate]))
        self._frame += 1
        return result

    def run(self, recording: Recording, start: ArrayLike | None = None) -> Trajectory:
        """Reset to `start` and take a whole recording."""
        return next(self.stream([recording], start))

    def stream(self, parts: Iterable[Recording], start: ArrayLike | None = None) -> Iterator[Trajectory]:
        """Reset to `start`, and take the consecutive parts of a long recording one by one."""
        self.reset(start)
        warned = False
        for part in parts:
            phasors, self._source = self.phasors_of(part), part.source
            if self._frame == 0:
                self._check_fit(part)
                self._warm_up(phasors[:2].copy(), part.time[:2])
                self._start_from(phasors[0])
            began = time.perf_counter()
            estimate = self._take(phasors, part.time)
            cost = (time.perf_counter() - began - estimate.calibration_seconds) / len(phasors)
            self._frame += len(phasors)
            lost = ~(np.abs(estimate.speeds - 1) < _WILD_SPEED).all(axis=1)
            if lost.any() and not warned:
                warned = True
                note = f"the estimator lost track at {part.time[lost.argmax()]:.2f} s; {LOST_TRACK_CAUSES}"
                warnings.warn(f"{part.source}: {note}", DataWarning, 2)
            yield replace(estimate, seconds_per_frame=cost)

    def phasors_of(self, recording: Recording) -> Complex:
        """A recording's phasors in the order of `channels`, with NaN for those that it lacks."""
        names = self._own_channels(recording.channels, recording.source)
        place = {name.upper(): k for k, name in enumerate(self.channels)}
        phasors = np.full((len(recording.time), len(place)), np.nan, complex)
        phasors[:, [place[name.upper()] for name in names]] = recording.select(names)
        return phasors

    def _check_fit(self, recording: Recording) -> None:
        if abs(recording.rate / self.rate - 1) > 1e-3:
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
