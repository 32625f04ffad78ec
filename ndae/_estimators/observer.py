"""The running observer, whatever its structure."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ndae._arrays import Complex, Real
from ndae._estimators.base import Estimator
from ndae._estimators.observer_kernel import first_memory
from ndae._fitting.network import Network, first_frame
from ndae._regions.region import Region
from ndae._runtime.jit import entry_point
from ndae._runtime.plant import compile_plant
from ndae._system.matrices import Matrices
from ndae._trajectory import Trajectory


class Observer(Estimator):
    """A design's observer at one frame rate; get one from `Design.observer`.

    Where frames are too far apart, it takes `substeps` steps for each, on interpolated phasors.
    """

    def __init__(self, matrices: Matrices, rate: float, substeps: int, region: Region | None, kernel: Any) -> None:
        super().__init__(matrices.model, [channel.name for channel in matrices.channels], rate)
        self.substeps, self._region, self._function = substeps, region, kernel
        self._plant = compile_plant(self.model)
        self._parts = self._prepare(matrices)

    @abstractmethod
    def _prepare(self, matrices: Matrices) -> tuple[Network, Any]:
        """The network's fit and the kernel's gains."""

    def _begin(self, z: Real) -> None:
        self._memory = first_frame(self._parts[0], self.model.xi0), first_memory(z, len(self.model.units))
        self._previous: Complex | None = None
        examples = np.zeros((1, 1), complex), np.zeros((1, 1)), True
        self._kernel = entry_point(self._function, self._plant, *self._parts, *self._memory, *examples)

    def _advance(self, phasors: Complex, values: Real) -> None:
        if self.substeps == 1:
            return self._steps(phasors, values, self._frame == 0)
        between = np.empty((self.substeps, self._width))
        for frame, row in zip(phasors, values, strict=True):
            frames = frame[None] if self._previous is None else _interpolate(self._previous, frame, self.substeps)
            self._steps(frames, between, self._previous is None)
            row[:], self._previous = between[len(frames) - 1], frame

    def _steps(self, phasors: Complex, values: Real, first: bool) -> None:
        self._kernel(self._plant, *self._parts, *self._memory, np.ascontiguousarray(phasors, complex), values, first)

    def _result(self, time: Real, values: Real, seconds_per_frame: float = 0.0) -> Trajectory:
        return Trajectory(self.model, time, values, seconds_per_frame, region=self._region)


def _interpolate(before: Complex, after: Complex, steps: int) -> Complex:
    """Frames up to `after`, on a straight line in a frame that turns with the phasors."""
    turn = np.angle(np.nansum(after * before.conj()))
    share = np.arange(1, steps + 1)[:, None] / steps
    frames = np.exp(1j * turn * share) * ((1 - share) * before + share * after * np.exp(-1j * turn))
    frames[-1] = after
    return np.asarray(frames)
