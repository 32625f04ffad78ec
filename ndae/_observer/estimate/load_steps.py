"""Giving a sudden step at a plant's bus to its load.

The PMUs see only the bus's generation minus its load, and the observer would soon put any change down to the machine.
But a machine's flux and angle cannot jump. So what the machine's own equations do not explain of a step is the load's.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import inv

from ndae._dae.matrices import Matrices
from ndae._dae.plant import Plant, frame_angle, internal_voltages, sources
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.least_squares import fitted_noise, make_least_squares
from ndae._observer.diagnosis.screening import SETTLING_TIME

RECENT = 7  # estimates that a step is judged against
_BEFORE = 4  # the oldest of those, which are from before the PMUs' filters began to smear it
_AVERAGED = 4  # frames after those filters have passed it
_LEAST_STEP = 0.02  # of the load; a smaller step costs less than the noise in measuring it would
_LARGEST_STEP = 1.5  # of the load; a larger one is a fault or bad data
_BEYOND_NOISE = 4.0  # times the noise in one frame, and so nearly six times that in the averaged step
_UNREST = 2.0  # times the scatter before the step, which stands for the noise in a swing
_MODEL_ERROR = 0.1  # of the change in the plant's current, which its model may be off by
_NOISE_DRAWS = 64


class SharedBuses:
    """The visible `buses` that have both a load and a unit whose current is not measured, and those `units`."""

    def __init__(self, matrices: Matrices, plant: Plant, deviations: Real, is_visible: np.ndarray) -> None:
        self._matrices, self._plant, self._deviations, model = matrices, plant, deviations, matrices.model
        is_unmetered = matrices.is_running.copy()
        is_unmetered[[channel.element for channel in matrices.channels if channel.kind == "IG"]] = False
        self.units = is_unmetered & (is_visible & (model.gross_demand > 0))[model.unit_bus]
        self.buses = np.unique(model.unit_bus[self.units])
        if len(self.buses):
            # Eliminating the units' currents leaves each balance with the currents that their stator equations give.
            equations, layout, rows = matrices.network, matrices.layout, (2 * self.buses[:, None] + [0, 1]).ravel()
            self._feeds = equations[rows][:, layout.stators]
            by_stators = -self._feeds @ inv(sparse.csc_array(equations[layout.stators, layout.stators]))
            balances = sparse.eye_array(layout.first_stator_row, format="csr")[rows]
            self._eliminate = sparse.hstack([balances, by_stators], format="csr")

    def currents(self, z: Real, estimate: Real) -> Complex:
        """For each bus, with the units in the states z: the load current beyond the model's, their current, and V."""
        plant, equations = self._plant, self._matrices.network
        z, emf, own_sources = z[: len(plant.z0)], np.zeros(len(plant.turn), complex), np.zeros(equations.shape[0])
        angle = frame_angle(plant, z)
        xi = (estimate[-len(own_sources) :].view(complex) * np.exp(-1j * angle)).view(float)
        internal_voltages(plant, z, angle, emf)
        sources(plant, emf, xi, own_sources)
        extra_load = self._eliminate @ (equations @ xi + own_sources)
        supplied = self._feeds @ xi[self._matrices.layout.stators]
        return np.array([extra_load.view(complex), supplied.view(complex), xi.view(complex)[self.buses]])

    def plain_steps(self, earlier: Complex, after: Complex) -> Complex:
        """The admittance of each load's step from several sets of `currents` to one; 0 if it is not plain."""
        before = np.median(earlier.real, axis=0) + 1j * np.median(earlier.imag, axis=0)
        unrest = np.maximum(self._noise, np.median(np.abs(earlier - before)[:, 0], axis=0) * _UNREST)
        step, supplied, _ = after - before
        load = self._matrices.model.gross_demand[self.buses]
        least = np.max([_LEAST_STEP * load, _BEYOND_NOISE * unrest, _MODEL_ERROR * np.abs(supplied)], axis=0)
        return np.asarray(np.where((np.abs(step) > least) & (np.abs(step) < _LARGEST_STEP * load), step, 0) / after[2])

    @cached_property
    def _noise(self) -> Real:
        """What the PMUs' noise puts into each load current."""
        matrices, noise = self._matrices, np.zeros_like(self._deviations)
        noise[matrices.layout.channels] = self._deviations[matrices.layout.channels]
        errors = fitted_noise(make_least_squares(matrices.fit_matrix, self._deviations), noise, _NOISE_DRAWS)[0]
        squares = (self._eliminate @ (matrices.network @ errors.T)) ** 2
        return np.asarray(np.sqrt(squares.reshape(len(self.buses), -1).mean(axis=1)))


class LoadStep:
    """A step that is under way, from the `recent` estimates up to its first frame and the loads' earlier steps."""

    def __init__(self, shared: SharedBuses, recent: Real, earlier_steps: Complex, rate: float) -> None:
        self._shared, self._rows_before, self._earlier_steps = shared, recent[:_BEFORE].copy(), earlier_steps.copy()
        self._after: list[Complex] = []
        self.frames_left = math.ceil(SETTLING_TIME * rate) + _AVERAGED
        self.is_explained = False

    def all_steps(self, predicted: Real, estimate: Real | None) -> Complex:
        """Each bus's steps so far, given one more frame if that is complete. An explanation undoes this one."""
        self.frames_left -= 1
        steps = self._earlier_steps.copy()
        if estimate is not None and not self.is_explained:
            if self.frames_left >= _AVERAGED - 1:
                self._after.clear()
            self._after.append(self._shared.currents(predicted, estimate))
        if self._after and not self.is_explained:
            steps[self._shared.buses] += self._shared.plain_steps(self._before, np.mean(self._after, axis=0))
        return steps

    @cached_property
    def _before(self) -> Complex:
        return np.array([self._shared.currents(row, row) for row in self._rows_before])
