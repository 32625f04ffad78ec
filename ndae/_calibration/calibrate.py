"""From a snapshot to the matrices of the grid as it is: its operating point, its topology and its channels' errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from grid import InputError, UnitOutput, find_channels, measurement_matrix
from ndae._calibration.coverage import find_visibility
from ndae._calibration.expectation import expect, generator_sizes, with_dispatch
from ndae._calibration.outages import keeps_grid_whole, solve_with_outages
from ndae._calibration.snapshot import Snapshot
from ndae._calibration.static_estimate import Solution, StaticEstimator
from ndae._dae.accuracy import Accuracy
from ndae._dae.channels import ChannelErrors
from ndae._dae.matrices import Matrices
from ndae._dae.weights import is_noise_set
from ndae._numerics.arrays import Complex, Real
from ndae._results.calibration import Calibration

Purpose = Literal["first frame", "start", "restart", "drift"]

LEAST_NOISE = 1e-4  # pu; about the resolution of a PMU that sends integers
_AMBIENT_CHANGE = 0.05  # of a phasor; so much of its allowance always counts as noise
_EXACT_ITERATIONS = 6  # if the channels and the branches have no errors, that estimate is close to the general one
_LEFT_AFTER_FIT = 0.25  # of the usual errors: how far a later fit may move those that were fitted
_GROSS = 10.0  # standard deviations; a channel this far from the estimate is not corrected, but distrusted
_MOST_GROSS = 0.3  # of the channels; with more, the recording is not of this grid
_NIL = 5.0  # times its noise; a current below this is not there
_LEAST_OUTPUT = 0.05  # of a generator's size; one that the case runs below this cannot be told from one that is off
_VOLTAGE_RANGE = 0.5, 1.5  # pu; no grid rests outside this
_UNUSED = 1e6  # pu; the deviation of a channel that has no sample


@dataclass(frozen=True)
class Knowledge:
    """What is known beside the frames, each by position in the model.

    `branches` says which are closed, and `load_steps` by what admittance each bus's load has changed.
    """

    dispatch: Mapping[int, UnitOutput] = field(default_factory=dict)
    branches: Mapping[int, bool] = field(default_factory=dict)
    load_steps: Complex | float = 0
    accuracy: Accuracy = Accuracy()


def calibrate(matrices: Matrices, snapshot: Snapshot, time: float, purpose: Purpose, known: Knowledge) -> Calibration:
    """Fit the grid to a snapshot, from the matrices' operating point. Raises `InputError` if it cannot be fitted.

    At the "first frame" and the "start" the errors of the channels and the branches are found anew. At a "restart"
    they stay near the matrices' own. After a "drift" so does the topology.
    """
    fit = _Fit(matrices, snapshot, purpose, known)
    solution = fit.solve()
    exact = fit.if_exact(solution) if snapshot.is_white else None
    estimator, solution = exact or (fit.estimator, solution)
    is_gross = fit.gross_errors(estimator, solution)
    flow, prior = estimator.power_flow(solution), matrices.model
    if not _VOLTAGE_RANGE[0] < flow.vm.min() <= flow.vm.max() < _VOLTAGE_RANGE[1]:
        raise InputError("no state of rest fits the phasors")

    tripped = frozenset(np.flatnonzero(~solution.running[prior.unit_generator]).tolist())
    model = prior.at(flow)
    true = measurement_matrix(model.case, matrices.channels) @ model.xi0
    errors = _channel_errors(matrices, snapshot, true, fit.noise_of_mean, is_gross, exact is not None, known.accuracy)
    contradicted = fit.contradicted_dispatch(solution)
    names = np.array([channel.name for channel in matrices.channels])
    return Calibration(
        matrices=replace(matrices, model=model, switched=None, tripped=tripped, channel_errors=errors),
        time=time,
        distrusted=tuple(names[is_gross].tolist()),
        silent=tuple(names[~fit.is_present].tolist()),
        contradicted=contradicted,
        dispatched=tuple(own for own in known.dispatch.values() if own.name not in contradicted),
        misfit=solution.objective / len(solution.residuals),
    )


class _Fit:
    """The static estimates of one snapshot."""

    def __init__(self, matrices: Matrices, snapshot: Snapshot, purpose: Purpose, known: Knowledge) -> None:
        self._matrices, self._snapshot, self._known, self._dispatch = matrices, snapshot, known, dict(known.dispatch)
        self._is_drift, keeps_errors = purpose == "drift", purpose in ("restart", "drift")
        self.is_present = np.isfinite(snapshot.phasors)
        if not self.is_present.any():
            raise InputError("the frames have no usable sample")
        noise = np.maximum(np.where(np.isfinite(snapshot.noise), snapshot.noise, matrices.channel_noise), LEAST_NOISE)
        self.noise_of_mean = noise / np.sqrt(len(snapshot.stretch))
        self.estimator = self._estimator(_LEFT_AFTER_FIT if keeps_errors else 1.0, keeps_errors)

    def solve(self) -> Solution:
        matrices, estimator, model = self._matrices, self.estimator, self._matrices.model
        x = estimator.first_guess(model.flow)
        closed = np.array([branch.in_service for branch in matrices.case.branches], bool)
        running = np.ones(len(model.flow.generation), bool)
        if self._is_drift:
            running[model.unit_generator] = matrices.is_running
        running[[k for k, given in self._dispatch.items() if not given.in_service]] = False
        if not running[model.unit_generator].any():
            raise InputError("the dispatch has every machine off")

        may_switch = np.zeros(len(closed), bool) if self._is_drift else find_visibility(matrices).branches
        for branch, is_closed in self._known.branches.items():
            closed[branch], may_switch[branch] = is_closed, False
        for branch, is_closed in self._metered_branches().items():
            changed = np.where(np.arange(len(closed)) == branch, is_closed, closed)
            if may_switch[branch] and closed[branch] != is_closed and keeps_grid_whole(estimator, closed, changed):
                closed = changed
        may_be_off = model.filed.flow.generation.real > _LEAST_OUTPUT * generator_sizes(model)
        may_be_off[[k for k, given in self._dispatch.items() if given.p_mw or given.q_mvar]] = False
        return solve_with_outages(estimator, x, closed, running, may_switch, may_be_off)

    def if_exact(self, solution: Solution) -> tuple[StaticEstimator, Solution] | None:
        """The estimate with no errors in the channels and the branches, if the snapshot allows it."""
        estimator = self._estimator(0, keep_errors=False)
        exact = estimator.solve(solution.x, solution.closed, solution.running, "cauchy", _EXACT_ITERATIONS)
        # Noise alone raises the objective by up to one for each part of a channel, and its estimate is rough.
        allowed = 2 * 2 * self.is_present.sum()
        return (estimator, exact) if exact.objective < solution.objective + allowed else None

    def gross_errors(self, estimator: StaticEstimator, solution: Solution) -> np.ndarray:
        off = np.abs(estimator.phasors(solution) - estimator.expected.phasors)
        share = max(self._known.accuracy.channel, Accuracy.channel)
        usual = np.hypot(self.noise_of_mean, share * np.abs(estimator.expected.phasors))
        is_gross = self.is_present & ~(off < _GROSS * usual)
        if is_gross.sum() > max(_MOST_GROSS * self.is_present.sum(), 1):
            raise InputError(f"{is_gross.sum()} of the {self.is_present.sum()} channels fit no state of this grid")
        return np.asarray(is_gross)

    def contradicted_dispatch(self, solution: Solution) -> tuple[str, ...]:
        """The generators whose given output the PMUs rule out."""
        found, expected = self.estimator.unpack(solution.x), self.estimator.expected
        off = (found.p + 1j * found.q - expected.output).view(float) / expected.output_deviation.view(float)
        return tuple(given.name for k, given in self._dispatch.items() if np.abs(off[2 * k : 2 * k + 2]).max() > _GROSS)

    def _estimator(self, error_share: float, keep_errors: bool) -> StaticEstimator:
        matrices, snapshot, model = self._matrices, self._snapshot, self._matrices.model
        accuracy = Accuracy(error_share * self._known.accuracy.channel, error_share * self._known.accuracy.line)
        phasors = np.where(self.is_present, snapshot.phasors / (matrices.channel_ratio if keep_errors else 1), 0)
        expected = expect(matrices, phasors, np.where(self.is_present, self.noise_of_mean, _UNUSED), accuracy)
        expected = replace(expected, load=expected.load + np.conj(self._known.load_steps) * model.flow.vm**2)
        if not keep_errors:
            expected = replace(expected, branch_error=np.zeros_like(expected.branch_error))
        if not self._is_drift:  # a generator that was off on the matrices' day is expected as the case has it
            output = np.where(expected.output == 0, model.filed.flow.generation, expected.output)
            expected = replace(expected, output=output)
        case = model.filed.flow.case
        channels = find_channels(case, [channel.name for channel in matrices.channels])
        return StaticEstimator(case, channels, with_dispatch(expected, model, self._dispatch, snapshot.swing))

    def _metered_branches(self) -> dict[int, bool]:
        """Whether each branch looks closed by its measured current, where that is plain."""
        matrices, filed = self._matrices, self._matrices.model.filed
        usual = np.abs(measurement_matrix(filed.case, matrices.channels) @ filed.xi0)
        sizes, nil = np.abs(self._snapshot.phasors), _NIL * self.noise_of_mean
        looks_closed: dict[int, bool] = {}
        for k, channel in enumerate(matrices.channels):
            if channel.kind == "I" and sizes[k] > _GROSS * nil[k]:
                looks_closed[channel.element] = True
            elif channel.kind == "I" and sizes[k] < nil[k] < usual[k] / _GROSS:
                looks_closed.setdefault(channel.element, False)
        return looks_closed


def least_noise(allowance: Real, phasors: Complex) -> Real:
    """The noise that each channel is given however quiet it is."""
    return np.asarray(np.maximum(_AMBIENT_CHANGE * allowance * np.abs(phasors), LEAST_NOISE))


def _channel_errors(
    matrices: Matrices,
    snapshot: Snapshot,
    true: Complex,
    noise_of_mean: Real,
    is_gross: np.ndarray,
    is_exact: bool,
    accuracy: Accuracy,
) -> ChannelErrors:
    """Each channel's errors, given the `true` phasors of the estimate."""
    off, size = np.nan_to_num(snapshot.phasors - true), np.abs(true)
    allowance = np.where(matrices.is_voltage, 0, accuracy.line / 2)  # the estimate has found about half
    allowance = np.hypot(allowance, max(accuracy.channel, LEAST_NOISE))
    # The least-squares ratio, drawn towards 1 where the phasor is too small to tell it from noise.
    ratio = 1 + off * true.conj() / (size**2 + (noise_of_mean / allowance) ** 2)
    if is_exact:
        allowance = np.zeros_like(allowance)

    noise = np.full(len(size), float(matrices.weights.pmu))
    if not is_noise_set(matrices.weights):
        is_known = np.isfinite(snapshot.noise)
        noise = np.where(is_known, snapshot.noise, np.hypot(matrices.channel_noise, Accuracy.channel * size))
        noise = np.maximum(noise, least_noise(allowance, true))
    noise = np.where(np.isfinite(snapshot.phasors), noise, np.hypot(noise, allowance * size))
    return ChannelErrors(np.where(is_gross, np.abs(off), noise), np.where(is_gross, 1, ratio), allowance)
