"""The stepping interface that all estimators share."""

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from grid import DataWarning, InputError, Recording, find_channels, measurement_matrix
from grid._errors import listing
from ndae._arrays import Complex, Real
from ndae._system.matrices import check_rate
from ndae._system.model import Model
from ndae._trajectory import Trajectory, row_size


class Estimator(ABC):
    """Takes PMU frames, `rate` of them each second, and returns estimates. `run` is a loop over `step`."""

    def __init__(self, model: Model, channels: Sequence[str], rate: float) -> None:
        check_rate(rate)
        self.model, self.channels, self.rate = model, tuple(channels), rate
        self._width = row_size(model)
        self._frame = 0
        self._start: Real | None = None

    def reset(self, start: ArrayLike | None = None) -> None:
        """Start again: from these values of `model.labels`, or from the operating point turned to the first frame."""
        self._frame, self._start = 0, None if start is None else np.array(start, float)
        if self._start is not None and (self._start.shape != self.model.z0.shape or not np.isfinite(self._start).all()):
            raise InputError(f"a start needs {len(self.model.z0)} finite values, one for each of `model.labels`")

    def step(self, frame: ArrayLike | Mapping[str, complex]) -> Trajectory:
        """Take the next frame: phasors in the order of `channels`, or by name. NaN marks a missing one."""
        if isinstance(frame, Mapping):
            self._refuse_unknown(list(frame), "the frame")
            given = {name.upper(): value for name, value in frame.items()}
            frame = [given.get(name.upper(), np.nan) for name in self.channels]
        phasors = np.array(frame, complex, ndmin=2)
        if phasors.shape != (1, len(self.channels)):
            raise InputError(f"a frame needs {len(self.channels)} phasors, one for each of `channels`")
        return self._result(np.array([self._frame / self.rate]), self._take(phasors))

    def run(self, recording: Recording, start: ArrayLike | None = None) -> Trajectory:
        """Reset to `start` and take a whole recording."""
        self._refuse_unknown(recording.channels, recording.source)
        if abs(recording.rate / self.rate - 1) > 1e-3:
            raise InputError(f"{recording.source} has {recording.rate:g} frames/s; this estimator takes {self.rate:g}")
        phasors = recording.select(self.channels)
        self.reset(start)
        self._take(phasors[:2])  # loads the compiled code, which is not part of a frame's cost
        self.reset(start)
        first = self._take(phasors[:1])
        began = time.perf_counter()
        rest = self._take(phasors[1:])
        cost = (time.perf_counter() - began) / len(rest)
        estimate = self._result(recording.time, np.vstack([first, rest]), cost)
        if (lost := ~(np.abs(estimate.speeds - 1) < 0.5).all(axis=1)).any():
            warnings.warn(
                f"{recording.source}: the estimator lost track at {recording.time[lost.argmax()]:.2f} s; the phasors "
                "are not in per unit, do not fit the case, or show a grid that falls out of step",
                DataWarning,
                2,
            )
        return estimate

    def _result(self, time: Real, values: Real, seconds_per_frame: float = 0.0) -> Trajectory:
        return Trajectory(self.model, time, values, seconds_per_frame)

    def _take(self, phasors: Complex) -> Real:
        values = np.empty((len(phasors), self._width))
        if self._frame == 0:
            self._begin(self._aligned(phasors[0]) if self._start is None else self._start.copy())
        self._advance(phasors, values)
        self._frame += len(phasors)
        return values

    def _aligned(self, frame: Complex) -> Real:
        """The operating point, turned to the PMUs' angle reference, which is arbitrary."""
        z = self.model.z0.copy()
        voltages = np.isfinite(frame) & [name.upper().startswith("V") for name in self.channels]
        use = voltages if voltages.any() else np.isfinite(frame)
        z[self.model.offsets[:-1]] += np.angle(np.vdot(self._at_rest[use], frame[use]))
        return z

    @cached_property
    def _at_rest(self) -> Complex:
        """The frame that the operating point would give."""
        case = self.model.case
        return np.asarray(measurement_matrix(case, find_channels(case, self.channels)) @ self.model.xi0)

    def _refuse_unknown(self, names: Sequence[str], source: str) -> None:
        known = {name.upper() for name in self.channels}
        if unknown := [name for name in names if name.upper() not in known]:
            raise InputError(
                f"{source}: channel {listing(unknown)} is not in the design; use --pmus-from to include it"
            )

    @abstractmethod
    def _begin(self, z: Real) -> None:
        """Set the state that the first frame will correct."""

    @abstractmethod
    def _advance(self, phasors: Complex, values: Real) -> None:
        """Take these frames and write a row of `values` for each."""
