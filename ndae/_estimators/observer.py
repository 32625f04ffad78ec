"""The running network observer."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from grid import InputError
from ndae._arrays import Complex, Index, Real
from ndae._estimators.base import Estimator
from ndae._estimators.observer_kernel import Memory, advance
from ndae._estimators.sampling import Sampling
from ndae._runtime.jit import entry_point
from ndae._runtime.plant import compile_plant
from ndae._system.matrices import Matrices

_LONGEST_STEP = 0.05


class Observer(Estimator):
    """A design's observer at one frame rate; get one from `Design.observer`.

    `spectral_radius` is that of its linearised error over one step, and is checked to be below 1. Where frames are
    too far apart, it takes `substeps` steps for each, on interpolated phasors. Missing channels are left out of the
    fit, which is factorised again for each new set of them.
    """

    def __init__(self, matrices: Matrices, gain: Real, X: Real, estimated: Index, rate: float) -> None:
        model = matrices.model
        super().__init__(model, [channel.name for channel in matrices.channels], rate)
        sampling = Sampling(matrices)
        least = math.ceil(1 / (rate * _LONGEST_STEP) - 1e-6)
        for self.substeps in (least, 2 * least, 4 * least, 16 * least):  # noqa: B020
            self._gains, self.spectral_radius = sampling.step(gain, X, estimated, 1 / (rate * self.substeps))
            if self.spectral_radius < 1:
                break
        else:
            raise InputError(f"this gain is unstable at {rate:g} frames/s; design again for that rate")
        self._plant = compile_plant(model)
        self._anomalies = sampling.anomalies(self._gains)
        self._fit = lru_cache(64)(lambda present: sampling.fit(np.frombuffer(present, bool)))
        self._complete = sampling.fit(np.ones(len(self.channels), bool))

    def _begin(self, z: Real) -> None:
        model = self.model
        n, algebraic, units = len(z), 2 * len(model.xi0), len(model.units)
        sizes = (1, 2 * units, n, n, 2 * len(self.channels), algebraic, algebraic, algebraic, 2 * units, 2 * units)
        scratch: list[Any] = [*map(np.zeros, sizes), *np.zeros((2, units), complex)]
        self._memory = Memory(z, np.zeros(n), model.xi0.view(float).copy(), *scratch)
        self._previous: Complex | None = None
        parts = self._plant, self._complete, self._anomalies, self._gains, self._memory
        self._kernel = entry_point(advance, *parts, np.zeros((1, 1), complex), np.zeros((1, 1)), True)

    def _advance(self, phasors: Complex, values: Real) -> None:
        if self.substeps == 1:
            return self._steps(phasors, values, self._frame == 0)
        between = np.empty((self.substeps, self._width))
        for frame, row in zip(phasors, values, strict=True):
            frames = frame[None] if self._previous is None else _interpolate(self._previous, frame, self.substeps)
            self._steps(frames, between, self._previous is None)
            row[:], self._previous = between[len(frames) - 1], frame

    def _steps(self, phasors: Complex, values: Real, first: bool) -> None:
        phasors = np.ascontiguousarray(phasors, complex)
        present = np.isfinite(phasors)
        if present.all():
            return self._kernel(
                self._plant, self._complete, self._anomalies, self._gains, self._memory, phasors, values, first
            )
        phasors = np.where(present, phasors, 0)
        changes = np.flatnonzero((present[1:] != present[:-1]).any(axis=1)) + 1
        for a, b in zip([0, *changes], [*changes, len(phasors)], strict=True):
            fit = self._fit(present[a].tobytes())
            self._kernel(
                self._plant, fit, self._anomalies, self._gains, self._memory, phasors[a:b], values[a:b], first and not a
            )


def _interpolate(before: Complex, after: Complex, steps: int) -> Complex:
    """Frames up to `after`, on a straight line in a frame that turns with the phasors."""
    turn = np.angle(np.nansum(after * before.conj()))
    share = np.arange(1, steps + 1)[:, None] / steps
    frames = np.exp(1j * turn * share) * ((1 - share) * before + share * after * np.exp(-1j * turn))
    frames[-1] = after
    return np.asarray(frames)
