"""The errors that do not average out: what a calibration leaves unknown of the operating point.

The static estimate's covariance counts the errors in the channels and the branches, the loads and outputs that the PMUs
cannot tell apart, and what they do not see at all. Each unit's state of rest follows from its terminal phasors, so that
covariance carries over to the states. Wrong machine data add to it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse

from ndae._calibration.conclusions import rivals_of
from ndae._calibration.expectation import place_dispatch
from ndae._calibration.kinds import KINDS, NONSENSE
from ndae._calibration.problem import StaticProblem
from ndae._calibration.signatures import Readings
from ndae._calibration.static_estimate import Linearisation, StaticEstimator
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real
from ndae._results.calibration import Calibration
from ndae._results.diagnosis import Diagnosis, Leeway
from ndae._statistics.causes import Sites, free_signatures, signature
from ndae._statistics.likelihood import threshold
from ndae._statistics.linear_fit import LinearFit
from ndae._statistics.tuning import Tuning, window_length

LEAST_ANGLE_ERROR = 5e-4  # rad; a PMU's clock is good to about 1 µs, and no rotor angle is known better than that
_SMALL_PHASOR = 0.1  # of the median one; an error in a phasor of nearly nothing is taken as a share of this
_DRAWS = 512  # gives each deviation to 3 %


@dataclass(frozen=True)
class SteadyErrors:
    """Standard deviations. The first three are for a model's variables, followed by each unit's Pm and Efd.

    `by_current` is for an error of 1 pu in its unit's current.
    """

    by_network: Real
    by_machine_data: Real
    by_current: Real
    voltage_size: Real
    voltage_angle: Real


class StaticErrorModel:
    """The static estimate, linearised at the matrices' operating point.

    Its `rows` are in standard deviations, with the channels' real parts first and their imaginary parts next. They
    leave free what the `calibration` has blamed or has left in doubt. `to_states` takes its unknowns to the model's
    variables, followed by each unit's Pm and Efd.

    With no calibration, the taps and shunts have their prior chances of being off; unless the PMUs `have_agreed` with
    the matrices, which lowers the chances of those that they see, and so of the others too.
    """

    def __init__(
        self,
        matrices: Matrices,
        accuracy: Accuracy,
        tuning: Tuning,
        calibration: Calibration | None = None,
        have_agreed: bool = True,
    ) -> None:
        model, self._tuning = matrices.model, tuning
        closed = np.array([branch.in_service for branch in matrices.case.branches], bool)
        running = np.ones(len(model.flow.generation), bool)
        running[model.unit_generator] = matrices.is_running
        is_present = ~np.isin(
            [channel.name for channel in matrices.channels], calibration.silent if calibration else ()
        )
        problem = StaticProblem(
            matrices=matrices,
            readings=Readings(matrices.at_rest, matrices.channel_ratio, is_present, is_present),
            noise=matrices.channel_noise / np.sqrt(window_length(matrices.rate, tuning)),
            accuracy=accuracy,
            tuning=tuning,
            may_switch=np.zeros_like(closed),
            dispatch=place_dispatch(model, calibration.dispatched if calibration else ()),
        )

        def linearised(leeway: Leeway) -> tuple[StaticEstimator, Linearisation]:
            estimator = problem.estimator((), leeway)
            return estimator, estimator.evaluate(estimator.first_guess(model.flow), closed, running)

        diagnosis = calibration and calibration._diagnosis
        leeway = diagnosis.leeway if diagnosis else problem.leeway()
        estimator, point = linearised(leeway)
        if have_agreed and not diagnosis:
            fit, nothing = LinearFit(point.jacobian), np.zeros(len(point.residuals))
            taps, shunts = (
                settings.chances_given(settings.evidence(fit, nothing, estimator.deviations()))
                for settings in problem.settings(leeway)
            )
            estimator, point = linearised(Leeway(taps, shunts))
        self._estimator, self._columns, self._angles = estimator, estimator.columns, model.angle_states
        self._fit, sites = LinearFit(point.jacobian), problem.scene(estimator, point).sites(())
        free = _free_signatures(sites, diagnosis, len(point.residuals)) if diagnosis else []
        self._freed = self._fit.freeing(sparse.csr_array(np.reshape(free, (-1, len(point.residuals))).T))
        self.rows = self._freed.rows

        count = len(model.z0) + 2 * len(model.units)
        to_states = sparse.lil_array((count, self.rows.shape[1]))
        self._by_data, self._by_current = np.zeros((2, count))
        for k in np.flatnonzero(matrices.is_running):
            unit, bus, generator = model.units[k], model.unit_bus[k], model.unit_generator[k]
            unit_rows = np.r_[model.offsets[k] : model.offsets[k + 1], len(model.z0) + 2 * k + np.arange(2)]
            v, i, size = unit.voltage, unit.current, abs(unit.voltage)
            terminals = np.array([[1j * v, 1j * i], [v / size, -i / size], [0, 1], [0, -1j]], complex)
            terminals[2:, 1] /= v.conjugate()  # the rows are for the voltage's angle and size, and for P and Q
            by_terminals, by_data = unit.sensitivities(accuracy.machine)
            columns = self._columns
            unknowns = [columns.angle[bus], columns.size[bus], columns.p[generator], columns.q[generator]]
            to_states[np.ix_(unit_rows, unknowns)] = by_terminals @ terminals.view(float).T
            self._by_data[unit_rows] = np.linalg.norm(by_data, axis=1)
            self._by_current[unit_rows] = np.linalg.norm(by_terminals[:, 2:], axis=1)
        self.to_states = sparse.csr_array(to_states)

    def least_seen_errors(self) -> Real:
        """For each channel, the least error that the test would surely show, as a share of the channel's size."""
        estimator, rows = self._estimator, self._estimator.channel_rows
        left = self._fit.redundancy(rows.ravel())[0].reshape(rows.shape).min(axis=1)
        limit = math.sqrt(threshold(self._tuning.false_alarm / len(rows), 2)) * estimator.expected.phasor_deviation
        sizes = np.abs(estimator.expected.phasors)
        with np.errstate(divide="ignore"):
            return np.asarray(limit / (np.sqrt(left) * np.maximum(sizes, _SMALL_PHASOR * np.median(sizes))))

    def errors(self) -> SteadyErrors:
        """From seeded draws of every row's error. The rotor angles' are exact, where that costs no more."""
        draws = np.random.default_rng(0).standard_normal((self.rows.shape[0], _DRAWS))
        factors, unknowns = self._freed.factors, self._freed.solve(draws)

        def deviation(samples: Real) -> Real:
            return np.asarray(np.sqrt((samples**2).mean(axis=1)))

        by_network = deviation(self.to_states @ unknowns)
        if len(self._angles) <= _DRAWS:
            to_angles = self.to_states[self._angles].toarray().T
            by_network[self._angles] = np.sqrt((to_angles * factors.solve(to_angles)).sum(axis=0))
        by_network[self._angles] = np.hypot(by_network[self._angles], LEAST_ANGLE_ERROR)
        return SteadyErrors(
            by_network=by_network,
            by_machine_data=self._by_data,
            by_current=self._by_current,
            voltage_size=deviation(unknowns[self._columns.size]),
            voltage_angle=deviation(unknowns[self._columns.angle]),
        )


def _free_signatures(sites: Mapping[str, Sites], diagnosis: Diagnosis, row_count: int) -> list[Real]:
    """Those of the free directions of each cause and each alternative. A fixed value that is in doubt is freed too."""
    unsettled = [cause for cause in diagnosis.causes if rivals_of(cause, diagnosis.alternatives)]
    doubts, columns = [*unsettled, *chain(*diagnosis.alternatives.values())], []
    for cause in dict.fromkeys((*diagnosis.causes, *doubts)):
        kind = KINDS[cause.kind]
        if kind.directions:
            columns += free_signatures(sites, kind, cause.place, row_count)
        elif cause in doubts and kind.is_factor:
            kind_sites = sites[kind.sites]
            columns += [signature(kind_sites, kind_sites.position[cause.place], row_count, mix) for mix in np.eye(2, 3)]
        elif cause in doubts:
            columns += [column for k in cause.place for column in free_signatures(sites, NONSENSE, (k,), row_count)]
    return columns
