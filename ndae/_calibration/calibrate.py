"""From a snapshot to the matrices of the grid as it is: its operating point, its topology and its channels' errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from grid import InputError, UnitOutput, find_channels, measurement_matrix
from ndae._calibration.coverage import find_visibility
from ndae._calibration.expectation import BRANCH_ERROR, CHANNEL_ERROR, expect, generator_sizes, with_dispatch
from ndae._calibration.outages import keeps_grid_whole, solve_with_outages
from ndae._calibration.snapshot import Snapshot
from ndae._calibration.static_estimate import Solution, StaticEstimator
from ndae._dae.channels import ChannelErrors
from ndae._dae.matrices import Matrices
from ndae._dae.weights import is_noise_set
from ndae._numerics.arrays import Complex, Real
from ndae._results.calibration import Calibration

Purpose = Literal["first frame", "start", "restart", "drift"]

LEAST_NOISE = 1e-4  # pu; about the resolution of a PMU that sends integers
_AMBIENT_CHANGE = 0.05  # of a phasor; so much of its allowance always counts as noise
_EXACT = 0.01  # of the usual errors: the hypothesis that the channels and the branches have none
_EXACT_ITERATIONS = 6  # if that hypothesis is true, its estimate is close to the general one
_LEFT_AFTER_FIT = 0.25  # of the usual errors: how far a later fit may move those that were fitted
_GROSS = 10.0  # standard deviations; a channel this far from the estimate is not corrected, but distrusted
_MOST_GROSS = 0.3  # of the channels; with more, the recording is not of this grid
_NIL = 5.0  # times its noise; a current below this is not there
_LEAST_OUTPUT = 0.05  # of a generator's size; one that the case runs below this cannot be told from one that is off
_VOLTAGE_RANGE = 0.5, 1.5  # pu; no grid rests outside this
_UNUSED = 1e6  # pu; the deviation of a channel that has no sample


def calibrate(
    matrices: Matrices,
    snapshot: Snapshot,
    time: float,
    purpose: Purpose = "start",
    dispatch: Mapping[int, UnitOutput] | None = None,
    known_branches: Mapping[int, bool] | None = None,
    load_steps: Complex | float = 0,
) -> Calibration:
    """Fit the grid to a snapshot, from the matrices' operating point. Raises `InputError` if it cannot be fitted.

    `known_branches` says which are closed, where that is known. At the "first frame" and the "start" the errors of
    the channels and the branches are found anew. At a "restart" they stay near the matrices' own. After a "drift" so
    does the topology. `load_steps` is the admittance by which each bus's load is known to have changed.
    """
    fit = _Fit(matrices, snapshot, purpose, dict(dispatch or {}), load_steps)
    solution = fit.solve(dict(known_branches or {}))
    exact = fit.if_exact(solution) if snapshot.is_white else None
    estimator, solution = exact or (fit.estimator, solution)
    is_gross = fit.gross_errors(estimator, solution)
    flow, prior = estimator.power_flow(solution), matrices.model
    if not _VOLTAGE_RANGE[0] < flow.vm.min() <= flow.vm.max() < _VOLTAGE_RANGE[1]:
        raise InputError("no state of rest fits the phasors")

    tripped = frozenset(np.flatnonzero(~solution.running[prior.unit_generator]).tolist())
    model = prior.at(flow)
    true = measurement_matrix(model.case, matrices.channels) @ model.xi0
    errors = _channel_errors(matrices, snapshot, true, fit.noise_of_mean, is_gross, exact is not None)
    names = np.array([channel.name for channel in matrices.channels])
    return Calibration(
        matrices=replace(matrices, model=model, switched=None, tripped=tripped, channel_errors=errors),
        time=time,
        distrusted=tuple(names[is_gross].tolist()),
        silent=tuple(names[~fit.is_present].tolist()),
        contradicted=fit.contradicted_dispatch(solution),
    )


class _Fit:
    """The static estimates of one snapshot."""

    def __init__(
        self,
        matrices: Matrices,
        snapshot: Snapshot,
        purpose: Purpose,
        dispatch: dict[int, UnitOutput],
        load_steps: Complex | float,
    ) -> None:
        self._load_change = np.conj(load_steps) * matrices.model.flow.vm**2
        self._matrices, self._snapshot, self._dispatch = matrices, snapshot, dispatch
        self._is_drift, keeps_errors = purpose == "drift", purpose in ("restart", "drift")
        self.is_present = np.isfinite(snapshot.phasors)
        if not self.is_present.any():
            raise InputError("the frames have no usable sample")
        noise = np.maximum(np.where(np.isfinite(snapshot.noise), snapshot.noise, matrices.channel_noise), LEAST_NOISE)
        self.noise_of_mean = noise / np.sqrt(len(snapshot.stretch))
        self.estimator = self._estimator(_LEFT_AFTER_FIT if keeps_errors else 1.0, keeps_errors)

    def solve(self, known_branches: dict[int, bool]) -> Solution:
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
        for branch, is_closed in known_branches.items():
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
        estimator = self._estimator(_EXACT, keep_errors=False)
        exact = estimator.solve(solution.x, solution.closed, solution.running, "cauchy", _EXACT_ITERATIONS)
        # Noise alone raises the objective by up to one for each part of a channel, and its estimate is rough.
        allowed = 2 * 2 * self.is_present.sum()
        return (estimator, exact) if exact.objective < solution.objective + allowed else None

    def gross_errors(self, estimator: StaticEstimator, solution: Solution) -> np.ndarray:
        off = np.abs(estimator.phasors(solution) - estimator.expected.phasors)
        usual = np.hypot(self.noise_of_mean, CHANNEL_ERROR * np.abs(estimator.expected.phasors))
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
        phasors = np.where(self.is_present, snapshot.phasors / (matrices.channel_ratio if keep_errors else 1), 0)
        expected = expect(matrices, phasors, np.where(self.is_present, self.noise_of_mean, _UNUSED), error_share)
        expected = replace(expected, load=expected.load + self._load_change)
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
    matrices: Matrices, snapshot: Snapshot, true: Complex, noise_of_mean: Real, is_gross: np.ndarray, is_exact: bool
) -> ChannelErrors:
    """Each channel's errors, given the `true` phasors of the estimate."""
    off, size = np.nan_to_num(snapshot.phasors - true), np.abs(true)
    allowance = np.where(matrices.is_voltage, CHANNEL_ERROR, np.hypot(CHANNEL_ERROR, BRANCH_ERROR.imag / 2))
    # The least-squares ratio, drawn towards 1 where the phasor is too small to tell it from noise.
    ratio = 1 + off * true.conj() / (size**2 + (noise_of_mean / allowance) ** 2)
    if is_exact:
        allowance = np.zeros_like(allowance)

    noise = np.full(len(size), float(matrices.weights.pmu))
    if not is_noise_set(matrices.weights):
        is_known = np.isfinite(snapshot.noise)
        noise = np.where(is_known, snapshot.noise, np.hypot(matrices.channel_noise, CHANNEL_ERROR * size))
        noise = np.maximum(noise, least_noise(allowance, true))
    noise = np.where(np.isfinite(snapshot.phasors), noise, np.hypot(noise, allowance * size))
    return ChannelErrors(np.where(is_gross, np.abs(off), noise), np.where(is_gross, 1, ratio), allowance)
