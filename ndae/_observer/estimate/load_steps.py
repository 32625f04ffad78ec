"""Giving a sudden step at a plant's bus to its load, or to the trip of one of its units.

The PMUs see only the bus's generation minus its load, and the observer would soon put any change down to the machine.
But a machine's flux and angle cannot jump. So what the machine's own equations do not explain of a step is the load's.
A load may step by any amount, so a step that is just one unit's current is far likelier to be that unit's trip.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import inv

from grid import two_port
from ndae._dae.matrices import Matrices
from ndae._dae.plant import Plant, frame_angle, internal_voltages, sources
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.least_squares import fitted_noise, make_least_squares
from ndae._observer.diagnosis.kinds import Thresholds
from ndae._observer.diagnosis.screening import SETTLING_TIME
from ndae._observer.estimate.network_fit import NetworkFit

_RECENT = 7  # estimates that a step is judged against
_BEFORE = 4  # the oldest of those, which are from before the PMUs' filters began to smear it
_AVERAGED = 4  # frames after those filters have passed it
_LEAST_STEP = 0.02  # of the load; a smaller step costs less than the noise in measuring it would
_LARGEST_STEP = 1.5  # of the load, or of a branch's or unit's current there; a larger one is a fault or bad data
_BEYOND_NOISE = 4.0  # times the noise in one frame, and so nearly six times that in the averaged step
_UNREST = 2.0  # times the scatter before the step, which stands for the noise in a swing
_MODEL_ERROR = 0.1  # of the change in the plant's current, which its model may be off by
_UNIT_ERROR = _MODEL_ERROR / 2  # the same as a standard deviation, for one unit's current
_LOAD_ODDS = 10.0  # steps in a plant's load for each trip of one of its units
_NOISE_DRAWS = 64


class SharedBuses:
    """The visible `buses` where a unit whose current is not measured is beside a load or another such unit.

    `units` marks those.
    """

    def __init__(self, matrices: Matrices, plant: Plant, deviations: Real, is_visible: np.ndarray) -> None:
        self._matrices, self._plant, self._deviations, model = matrices, plant, deviations, matrices.model
        is_shared = (matrices.shared_load > 0) | matrices.is_tied
        self.units = is_shared & matrices.is_running & is_visible[model.unit_bus]
        self.buses = np.unique(model.unit_bus[self.units])
        self.has_load = model.gross_demand[self.buses] > 0
        self._sizes = np.maximum(model.gross_demand, _largest_currents(matrices))[self.buses]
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
        z, emf, known = z[: len(plant.z0)], np.zeros(len(plant.turn), complex), np.zeros(equations.shape[0])
        angle = frame_angle(plant, z)
        xi = (estimate[-len(known) :].view(complex) * np.exp(-1j * angle)).view(float)
        internal_voltages(plant, z, angle, emf)
        sources(plant, emf, xi, known)
        extra_load = self._eliminate @ (equations @ xi + known)
        supplied = self._feeds @ xi[self._matrices.layout.stators]
        return np.array([extra_load.view(complex), supplied.view(complex), xi.view(complex)[self.buses]])

    def plain_steps(self, earlier: Complex, after: Complex) -> Complex:
        """The admittance of each load's step from several sets of `currents` to one; 0 if it is not plain."""
        (step, supplied, _), unrest = self._change(earlier, after)
        load = self._matrices.model.gross_demand[self.buses]
        least = np.max([_LEAST_STEP * load, _BEYOND_NOISE * unrest, _MODEL_ERROR * np.abs(supplied)], axis=0)
        is_plain = (np.abs(step) > least) & (np.abs(step) < _LARGEST_STEP * self._sizes)
        return np.asarray(np.where(is_plain, step, 0) / after[2])

    def tripped_units(self, earlier: Complex, later: Complex, estimate: Real, limits: Thresholds) -> list[int]:
        """Those whose current in the latest `estimate` is the likeliest cause of their bus's step, best first.

        It must be likelier than no step by the test's threshold, and likelier than a step of any size in the load.
        """
        model, place = self._matrices.model, np.searchsorted(self.buses, self._matrices.model.unit_bus[self.units])
        (steps, _, _), unrest = self._change(earlier, after := later[-1])  # the frame of the `estimate`
        unrest = np.hypot(unrest, np.maximum(_drift(earlier[:, 0], steps), _drift(later[:, 0], steps)))
        phasors = estimate[-2 * len(model.xi0) :].view(complex)
        turn = (after[2] / phasors[self.buses])[place]  # to the reference frame of `currents`
        currents = phasors[len(model.buses) :][self.units] * turn

        def cost(expected: Complex | float, spread: Real | float) -> Real:
            """Minus twice the logarithm of the step's likelihood."""
            variance = unrest[place] ** 2 + spread**2
            return np.asarray(np.abs(steps[place] - expected) ** 2 / variance + 2 * np.log(variance))

        spread, load = _UNIT_ERROR * np.abs(currents), model.gross_demand[self.buses][place]
        as_trip = cost(currents, spread)
        is_likely = as_trip < np.minimum(cost(0, 0) - limits.bus, cost(0, load) - 2 * math.log(_LOAD_ODDS))
        is_likely &= np.abs(steps[place] - currents) ** 2 < limits.bus * (unrest[place] ** 2 + spread**2)
        is_likely &= self.plain_steps(earlier, after)[place] != 0
        order = np.flatnonzero(is_likely)[np.argsort(as_trip[is_likely], kind="stable")]
        rivals = [k for k in order if place[k] == place[order[0]] and as_trip[k] < as_trip[order[0]] + limits.tie]
        rivals.sort(key=lambda k: (as_trip[k] - as_trip[order[0]] > 1, k))  # among equal units, noise is not to choose
        return list(np.flatnonzero(self.units)[rivals].tolist())

    def _change(self, earlier: Complex, after: Complex) -> tuple[Complex, Real]:
        """That of the `currents`, and the standard deviation of the load's."""
        before = np.median(earlier.real, axis=0) + 1j * np.median(earlier.imag, axis=0)
        return after - before, np.maximum(self._noise, np.median(np.abs(earlier - before)[:, 0], axis=0) * _UNREST)

    @cached_property
    def _noise(self) -> Real:
        """What the PMUs' noise puts into each load current."""
        matrices, noise = self._matrices, np.zeros_like(self._deviations)
        noise[matrices.layout.channels] = self._deviations[matrices.layout.channels]
        errors = fitted_noise(make_least_squares(matrices.fit_matrix, self._deviations), noise, _NOISE_DRAWS)[0]
        squares = (self._eliminate @ (matrices.network @ errors.T)) ** 2
        return np.asarray(np.sqrt(squares.reshape(len(self.buses), -1).mean(axis=1)))


def _drift(currents: Complex, steps: Complex) -> Real:
    """A standard deviation for how much of each column's step a swing may have made, by its slope in these frames.

    It is 0 where that slope runs against the step, or does not stand out from the scatter.
    """
    if len(currents) < 3:
        return np.zeros(currents.shape[1])
    frames = np.arange(len(currents)) - (len(currents) - 1) / 2
    slopes = frames @ currents / (frames @ frames)
    scatter = (np.abs(currents - currents.mean(axis=0) - np.outer(frames, slopes)) ** 2).sum(axis=0)
    is_trend = np.abs(slopes) ** 2 * (frames @ frames) * (len(frames) - 2) > _BEYOND_NOISE**2 * scatter
    return np.asarray(_RECENT / 2 * np.abs(slopes) * (is_trend & ((slopes * steps.conj()).real > 0)))


def _largest_currents(matrices: Matrices) -> Real:
    """At each bus, at rest: in a branch, which may open where no PMU tells it from the load, or in a tied unit."""
    model, index = matrices.model, matrices.case.bus_index
    largest = np.zeros(len(model.buses))
    np.maximum.at(largest, model.unit_bus, np.abs(model.xi0[len(model.buses) :]) * matrices.is_tied)
    for branch in matrices.case.branches:
        ends = [index[branch.from_bus], index[branch.to_bus]]
        largest[ends] = np.maximum(largest[ends], np.abs(two_port(branch) @ model.voltage[ends]))
    return largest


class _LoadStep:
    """A step that is under way, from the `recent` estimates up to its first frame and the loads' earlier steps."""

    def __init__(self, shared: SharedBuses, recent: Real, earlier_steps: Complex, rate: float) -> None:
        self._shared, self._rows_before, self.earlier_steps = shared, recent[:_BEFORE].copy(), earlier_steps.copy()
        self._after: list[Complex] = []
        self.frames_left = math.ceil(SETTLING_TIME * rate) + _AVERAGED
        self.is_explained = False

    def all_steps(self, predicted: Real, estimate: Real | None) -> Complex:
        """Each bus's steps so far, given one more frame if that is complete. An explanation undoes this one."""
        self.frames_left -= 1
        steps = self.earlier_steps.copy()
        if estimate is not None and not self.is_explained:
            if self.frames_left >= _AVERAGED - 1:
                self._after.clear()
            self._after.append(self._shared.currents(predicted, estimate))
        if self._after and not self.is_explained:
            plain = self._shared.plain_steps(self._before, np.mean(self._after, axis=0))
            steps[self._shared.buses] += plain * (self._shared.has_load | (self.frames_left > 0))
        return steps

    def tripped_units(self, estimate: Real, limits: Thresholds) -> list[int]:
        if self.is_explained or not self._after:
            return []
        return self._shared.tripped_units(self._before, np.array(self._after), estimate, limits)

    @cached_property
    def _before(self) -> Complex:
        return np.array([self._shared.currents(row, row) for row in self._rows_before])


class LoadStepFollower:
    """Keeps the `load_steps` of a network fit, one step after another. The `limits` are for the test for a trip."""

    def __init__(self, fit: NetworkFit, rate: float, limits: Thresholds) -> None:
        self._fit, self._rate, self._limits = fit, rate, limits
        self._recent: list[Real] = []
        self._step: _LoadStep | None = None
        self.is_under_way = False

    def note(self, estimates: Real) -> None:
        """Keep the latest few of these rows."""
        self._recent = self._with_recent(estimates)

    def follow(
        self,
        shared: SharedBuses,
        predicted: Real,
        estimates: Real,
        is_explained: bool,
        is_sagging: Callable[[Real], bool],
    ) -> tuple[bool, list[int]]:
        """Take a jump in the last of these rows, or the next frame of a step. Returns whether the loads have changed.

        An event that `is_explained` it, or a dip in the voltages, undoes the step. As it ends, this also
        returns the units whose trip it may be; no load then gets it.
        """
        fit, recent = self._fit, self._with_recent(estimates)
        if self._step is None:
            if is_explained or len(recent) < _RECENT or not len(shared.buses):
                return False, []
            self._step = _LoadStep(shared, np.array(recent), fit.load_steps, self._rate)
            is_explained = is_sagging(recent[0][-len(fit.xi) :])
        self._step.is_explained |= is_explained or is_sagging(fit.xi)
        steps = self._step.all_steps(predicted, recent[-1] if fit.state.is_complete else None)
        self.is_under_way = self._step.frames_left > 0
        tripped = [] if self.is_under_way else self._step.tripped_units(recent[-1], self._limits)
        steps = self._step.earlier_steps if tripped else steps
        self._step = self._step if self.is_under_way else None
        if np.array_equal(steps, fit.load_steps):
            return False, tripped
        fit.load_steps[:], fit.state.has_load_steps = steps, True
        return True, tripped

    def _with_recent(self, estimates: Real) -> list[Real]:
        if len(estimates) == 1:  # as in `step`; iterating over an array is slow
            return [*self._recent[1 - _RECENT :], estimates[0]]
        return [*self._recent, *estimates[-_RECENT:]][-_RECENT:]
