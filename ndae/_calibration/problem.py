"""The static estimate of one snapshot, with all that is uncertain in it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from grid import UnitOutput, find_channels
from ndae._calibration.expectation import expect, with_dispatch
from ndae._calibration.kinds import LOAD, NEW_LOAD, OUTPUT, SHUNT, SOUGHT, TAP, WIRING
from ndae._calibration.settings import Settings
from ndae._calibration.signatures import Readings, StaticScene, shunt_sizes
from ndae._calibration.static_estimate import Expectation, Linearisation, StaticEstimator
from ndae._calibration.wiring import wiring_of
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Real
from ndae._results.diagnosis import Leeway
from ndae._statistics.causes import Cause, Key
from ndae._statistics.explanation import SearchSpace
from ndae._statistics.linear_fit import UNUSED, LinearFit
from ndae._statistics.tuning import Tuning

LEAST_NOISE = 1e-4  # pu; about the resolution of a PMU that sends integers
_ROUGH = 0.02, 0.1  # errors in the channels and the lines that cover another day's flows, and the lesser causes
_ROUGH_VOLTAGE = 1.0  # pu; a voltage's size means nothing in a fit that is linear in its phasor
_ROUGH_KINDS = [kind for kind in SOUGHT if kind.is_gross or kind in (*WIRING, LOAD, NEW_LOAD, OUTPUT)]


@dataclass(frozen=True)
class StaticProblem:
    """The grid near the matrices' operating point, seen through `readings` that have this `noise`.

    Unless it `keeps_errors`, the branches, taps and shunts are expected as the case has them, and not as the matrices
    do. The channels and the branches have the share `error_share` of the errors that `accuracy` states. `load_steps` is
    the admittance by which each bus's load is known to have changed, and `swing` how far the grid was from rest. If it
    `restarts_units`, those that the matrices have off are expected to run as the case says.
    """

    matrices: Matrices
    readings: Readings
    noise: Real
    accuracy: Accuracy
    tuning: Tuning
    may_switch: np.ndarray
    dispatch: Mapping[int, UnitOutput] = field(default_factory=dict)
    keeps_errors: bool = True
    error_share: float = 1.0
    load_steps: Complex | float = 0
    swing: float = 0.0
    earlier: Leeway | None = None
    restarts_units: bool = False

    def leeway(self) -> Leeway:
        """Before this snapshot is seen. The errors are as large as an `earlier` fit has found them to be."""
        estimator = self._bare_estimator
        taps, shunts = np.full(len(estimator.transformers), TAP.prior), np.full(len(estimator.load_rows), SHUNT.prior)
        return replace(self.earlier, tap_chances=taps, shunt_chances=shunts) if self.earlier else Leeway(taps, shunts)

    def settings(self, leeway: Leeway) -> tuple[Settings, Settings]:
        """The taps and the shunts."""
        estimator, taps = self._bare_estimator, np.full(len(leeway.tap_chances), self.accuracy.tap)
        return (
            Settings(estimator.prior_rows.tap_error, taps, TAP.prior, leeway.tap_chances),
            Settings(estimator.load_rows[:, 1], self._shunt_sizes, SHUNT.prior, leeway.shunt_chances),
        )

    def estimator(self, causes: Sequence[Cause], leeway: Leeway) -> StaticEstimator:
        """For the phasors as these causes correct them."""
        stated, share = self.accuracy, self.error_share
        errors = share * leeway.channel_scale * stated.channel, share * leeway.line_scale * stated.line
        expected = with_dispatch(self._expect(causes, errors), self.matrices.model, dict(self.dispatch), self.swing)
        loads = expected.load_deviation.real * np.where(expected.load != 0, leeway.load_scale, 1)
        taps, shunts = self.settings(leeway)
        return self._bare_estimator.expecting(
            replace(
                expected,
                load_deviation=loads + 1j * np.hypot(loads, shunts.deviations),
                tap_deviation=np.hypot(expected.tap_deviation, taps.deviations),
            )
        )

    def space(self, estimator: StaticEstimator, point: Linearisation, banned: Collection[Key] = ()) -> SearchSpace:
        return SearchSpace(LinearFit(point.jacobian), self.scene(estimator, point), SOUGHT, self.tuning, banned)

    def rough_space(
        self, causes: Sequence[Cause], closed: np.ndarray, running: np.ndarray
    ) -> tuple[SearchSpace, StaticEstimator, Linearisation]:
        """For the gross causes, in a loose fit that is linear and so needs no start near its solution."""
        expected = self._expect(causes, _ROUGH)
        loads = np.hypot(2 * expected.load_deviation.real, self._shunt_sizes / 2)
        taps = np.hypot(expected.tap_deviation, self.accuracy.tap)
        loose = replace(expected, load_deviation=loads * (1 + 1j), tap_deviation=taps, voltage_deviation=_ROUGH_VOLTAGE)
        estimator = self._bare_estimator.expecting(loose)
        point = estimator.evaluate(estimator.first_guess(self.matrices.model.flow), closed, running, True)
        space = SearchSpace(LinearFit(point.jacobian), self.scene(estimator, point), _ROUGH_KINDS, self.tuning)
        return space, estimator, point

    def scene(self, estimator: StaticEstimator, point: Linearisation) -> StaticScene:
        model = self.matrices.model
        return StaticScene(
            estimator, point, self.readings, model, self.accuracy.tap, self._shunt_sizes, self.may_switch
        )

    def changed(self, **fields: object) -> "StaticProblem":
        """As `replace`, for the same grid and channels, whose rows need not be laid out again."""
        other = replace(self, **fields)  # type: ignore[arg-type]
        vars(other).update(_bare_estimator=self._bare_estimator, _shunt_sizes=self._shunt_sizes)
        return other

    def _expect(self, causes: Sequence[Cause], errors: tuple[float, float]) -> Expectation:
        model, noise = self.matrices.model, wiring_of(causes, len(self.noise)).corrected_noise(self.noise)
        phasors = self.readings.corrected(causes)
        # A correction that has shrunk a plausible reading must not make the rows so tight that it cannot be taken back.
        shrunk = np.maximum(
            np.minimum(np.abs(self.readings.phasors), np.abs(self.matrices.at_rest)) - np.abs(phasors), 0
        )
        noise = np.where(self.readings.is_present, np.hypot(noise, errors[0] * shrunk), UNUSED)
        expected = expect(self.matrices, phasors, noise, *errors)
        expected = replace(expected, load=expected.load + np.conj(self.load_steps) * model.flow.vm**2)
        if not (self.keeps_errors and self.error_share):
            expected = replace(
                expected, branch_error=0 * expected.branch_error, charging_error=0 * expected.charging_error
            )
        if not self.keeps_errors:
            expected = replace(expected, tap_error=0 * expected.tap_error, added_shunts=0 * expected.added_shunts)
        if self.restarts_units:  # one that was off on the matrices' day is expected as the case has it
            output = np.where(expected.output == 0, model.filed.flow.generation, expected.output)
            expected = replace(expected, output=output)
        return expected

    @cached_property
    def _bare_estimator(self) -> StaticEstimator:
        case = self.matrices.model.filed.flow.case
        channels = find_channels(case, [channel.name for channel in self.matrices.channels])
        return StaticEstimator(case, channels, self._expect((), _ROUGH))

    @cached_property
    def _shunt_sizes(self) -> Real:
        return shunt_sizes(self.matrices.model, self.accuracy)
