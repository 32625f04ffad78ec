"""From a snapshot to the matrices of the grid as it is: its operating point, its settings and its channels' errors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from grid import InputError, UnitOutput, measurement_matrix
from ndae._calibration.agreement import has_moved
from ndae._calibration.conclusions import conclude, found_shunts
from ndae._calibration.coverage import find_visibility
from ndae._calibration.expectation import generator_sizes
from ndae._calibration.kinds import CLOCK, KINDS, NONSENSE, OUTPUT, TURNED
from ndae._calibration.problem import LEAST_NOISE, StaticProblem
from ndae._calibration.signatures import Readings
from ndae._calibration.snapshot import Snapshot
from ndae._calibration.solution import ConvergedFit, converge, diagnose, find_gross_causes, keeps_grid_whole
from ndae._calibration.wiring import wiring_causes, wiring_of
from ndae._dae.accuracy import Accuracy
from ndae._dae.channels import ChannelErrors
from ndae._dae.matrices import Matrices
from ndae._dae.weights import is_noise_set
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.threads import one_thread
from ndae._results.calibration import Calibration
from ndae._results.diagnosis import Diagnosis
from ndae._statistics.causes import Cause
from ndae._statistics.likelihood import threshold
from ndae._statistics.tuning import Tuning

Purpose = Literal["first frame", "start", "restart", "check", "drift"]
_LATER = ("restart", "check", "drift")

_AMBIENT_CHANGE = 0.05  # of a phasor; so much of its allowance always counts as noise
_LEFT_AFTER_FIT = 0.25  # of the usual errors: how far a later fit may move those that were fitted
_MOST_EXCUSED = 0.3  # of the channels' data; if more must be set free to fit, the recording is not of this grid
_LEAST_OUTPUT = 0.05  # of a generator's size; one that the case runs below this cannot be told from one that is off
_FAR_ABOVE_NOISE = 50.0  # times; a current that may be anything up to this is within its noise on one day in a hundred
_REROUTED = 0.1  # of a phasor; after a larger change, its errors add more than the usual fit has left
_VOLTAGE_RANGE = 0.5, 1.5  # pu; no grid rests outside this


@dataclass(frozen=True)
class Context:
    """What is known beside the frames, each by position in the model.

    `branches` says which are closed, and `load_steps` by what admittance each bus's load has changed. `earlier` is the
    diagnosis that the matrices came with, and `uncalibrated` names the channels that were not used for them.
    """

    dispatch: Mapping[int, UnitOutput] = field(default_factory=dict)
    branches: Mapping[int, bool] = field(default_factory=dict)
    load_steps: Complex | float = 0
    accuracy: Accuracy = Accuracy()
    tuning: Tuning = Tuning()
    earlier: Diagnosis | None = None
    uncalibrated: tuple[str, ...] = ()


def calibrate(matrices: Matrices, snapshot: Snapshot, time: float, purpose: Purpose, known: Context) -> Calibration:
    """Fit the grid to a snapshot, from the matrices' operating point. Raises `InputError` if it cannot be fitted.

    At the "first frame" and the "start" the errors of the channels, branches, taps and shunts are found anew. At a
    "restart" or a "check" they are expected near the matrices' own. After a "drift" so is the topology.
    """
    # What has been corrected stays so until the data say otherwise. A start tests it anew, where there are samples.
    earlier = known.earlier if purpose in _LATER else None
    is_absent = np.isnan(snapshot.phasors)
    given = wiring_causes(earlier.causes) if earlier else [c for c in snapshot.causes if is_absent[list(c.place)].all()]
    seeds = [c._replace(kind=TURNED.name) if c.kind == CLOCK.name else c for c in snapshot.causes if c not in given]
    with one_thread():
        problem = _problem(matrices, snapshot, seeds, purpose, known)
        problem, state = find_gross_causes(problem, *_topology(problem, purpose, known), seeds)
        may_be_off = matrices.model.filed.flow.generation.real > _LEAST_OUTPUT * generator_sizes(matrices.model)
        may_be_off[[k for k, given in known.dispatch.items() if given.p_mw or given.q_mvar]] = False
        findings = diagnose(problem, state, may_be_off, is_provisional=purpose == "first frame")
        _require_fit(problem, findings.solution)
        exact = _if_exact(problem, findings.solution) if snapshot.is_white else None
    solution, prior = exact or findings.solution, matrices.model
    causes, point = solution.state.causes, replace(solution.point, x=solution.state.x)
    diagnosis = conclude(problem, replace(findings, solution=solution), given, earlier)
    model = prior.at(solution.estimator.power_flow(point, found_shunts(findings, diagnosis)))

    true = measurement_matrix(model.case, matrices.channels) @ model.xi0
    is_distrusted = np.isin(np.arange(len(true)), [cause.place[0] for cause in causes if cause.kind == NONSENSE.name])
    errors = _channel_errors(problem, snapshot, solution, true, is_distrusted, exact is not None)
    tripped = frozenset(np.flatnonzero(~point.running[prior.unit_generator]).tolist())
    ruled_out = [cause.place[0] for cause in causes if cause.kind == OUTPUT.name and cause.place[0] in known.dispatch]
    names = np.array([channel.name for channel in matrices.channels])
    return Calibration(
        matrices=replace(matrices, model=model, switched=None, tripped=tripped, channel_errors=errors),
        time=time,
        distrusted=tuple(names[is_distrusted].tolist()),
        silent=tuple(names[~problem.readings.is_present].tolist()),
        contradicted=tuple(known.dispatch[k].name for k in ruled_out),
        dispatched=tuple(output for k, output in known.dispatch.items() if k not in ruled_out),
        misfit=solution.explanation.objective / len(point.residuals),
        _diagnosis=diagnosis,
    )


def least_noise(allowance: Real, phasors: Complex) -> Real:
    """The noise that each channel is given however quiet it is."""
    return np.asarray(np.maximum(_AMBIENT_CHANGE * allowance * np.abs(phasors), LEAST_NOISE))


def _problem(
    matrices: Matrices, snapshot: Snapshot, seeds: Sequence[Cause], purpose: Purpose, known: Context
) -> StaticProblem:
    """The snapshot's corrections for the `seeds` are taken back, so that the search can judge them."""
    keeps_errors, is_present = purpose in _LATER, np.isfinite(snapshot.phasors)
    if not is_present.any():
        raise InputError("the frames have no usable sample")
    if snapshot.swing > 1:
        raise InputError("the currents vary by more than their size")
    undone = wiring_of(seeds, len(is_present)).inverse()
    noise = np.maximum(np.where(np.isfinite(snapshot.noise), snapshot.noise, matrices.channel_noise), LEAST_NOISE)
    phasors, noise = undone.corrected(np.nan_to_num(snapshot.phasors)), undone.corrected_noise(noise)
    ratio = matrices.channel_ratio if keeps_errors else np.ones(len(phasors), complex)
    noise_of_mean = noise / math.sqrt(len(snapshot.stretch))
    is_clear = np.abs(phasors / noise_of_mean) ** 2 > threshold(known.tuning.false_alarm / len(phasors), 2)

    may_switch = find_visibility(matrices).branches & (purpose != "drift")
    may_switch[list(known.branches)] = False
    # Errors that cancelled in the last fit may no longer do so once the flows are rerouted, or more channels are seen.
    is_back = is_present & np.isin([channel.name for channel in matrices.channels], known.uncalibrated)
    is_as_fitted = (
        keeps_errors
        and matrices.switched is None
        and not is_back.any()
        and not has_moved(matrices, snapshot.phasors, _REROUTED, known.tuning)
    )
    return StaticProblem(
        matrices=matrices,
        readings=Readings(phasors, ratio, is_present, is_clear),
        noise=noise_of_mean,
        accuracy=known.accuracy,
        tuning=known.tuning,
        may_switch=may_switch,
        dispatch=known.dispatch,
        keeps_errors=keeps_errors,
        error_share=_LEFT_AFTER_FIT if is_as_fitted else 1.0,
        load_steps=known.load_steps,
        swing=snapshot.swing,
        earlier=known.earlier.leeway if keeps_errors and known.earlier else None,
        restarts_units=purpose not in ("check", "drift"),
    )


def _topology(problem: StaticProblem, purpose: Purpose, known: Context) -> tuple[np.ndarray, np.ndarray]:
    """Which branches are expected to be closed, and which generators to be running."""
    matrices, model = problem.matrices, problem.matrices.model
    closed = np.array([known.branches.get(k, filed.in_service) for k, filed in enumerate(matrices.case.branches)], bool)
    for branch, is_closed in _metered_branches(problem).items():
        changed = np.where(np.arange(len(closed)) == branch, is_closed, closed)
        if (
            problem.may_switch[branch]
            and closed[branch] != is_closed
            and keeps_grid_whole(matrices.case, closed, changed)
        ):
            closed = changed
    running = np.ones(len(model.flow.generation), bool)
    if purpose in ("check", "drift"):
        running[model.unit_generator] = matrices.is_running
    running[[k for k, given in known.dispatch.items() if not given.in_service]] = False
    if not running[model.unit_generator].any():
        raise InputError("the dispatch has every machine off")
    return closed, running


def _metered_branches(problem: StaticProblem) -> dict[int, bool]:
    """Whether each branch is closed, where its measured current says so. One of exactly nothing is no coincidence."""
    channels, filed, readings = problem.matrices.channels, problem.matrices.model.filed, problem.readings
    usual = np.abs(measurement_matrix(filed.case, channels) @ filed.xi0) / problem.noise
    looks_closed: dict[int, bool] = {}
    for k, channel in enumerate(channels):
        if channel.kind == "I" and abs(readings.phasors[k]) > _FAR_ABOVE_NOISE * problem.noise[k]:
            looks_closed[channel.element] = True
        elif (
            channel.kind == "I" and readings.is_present[k] and not readings.is_clear[k] and usual[k] > _FAR_ABOVE_NOISE
        ):
            looks_closed.setdefault(channel.element, False)
    return looks_closed


def _require_fit(problem: StaticProblem, solution: ConvergedFit) -> None:
    causes, count = solution.state.causes, int(problem.readings.is_present.sum())
    blamed = [*wiring_causes(causes), *(cause for cause in causes if cause.kind == NONSENSE.name)]
    if sum(KINDS[cause.kind].freedom for cause in blamed) > max(_MOST_EXCUSED * 2 * count, 2):
        channels = len({k for cause in blamed for k in cause.place})
        raise InputError(f"{channels} of the {count} channels fit no state of this grid")
    sizes = solution.estimator.unpack(solution.state.x).size
    if not _VOLTAGE_RANGE[0] < sizes.min() <= sizes.max() < _VOLTAGE_RANGE[1]:
        raise InputError("no state of rest fits the phasors")


def _if_exact(problem: StaticProblem, solution: ConvergedFit) -> ConvergedFit | None:
    """The solution with no errors in the channels and the branches, if the snapshot allows it."""
    readings = replace(problem.readings, ratio=np.ones_like(problem.readings.ratio))
    exact = converge(problem.changed(error_share=0.0, readings=readings), solution.state)
    allowed = threshold(problem.tuning.false_alarm, 2 * problem.readings.is_present.sum())
    return exact if exact.explanation.objective < solution.explanation.objective + allowed else None


def _channel_errors(
    problem: StaticProblem,
    snapshot: Snapshot,
    solution: ConvergedFit,
    true: Complex,
    is_distrusted: np.ndarray,
    is_exact: bool,
) -> ChannelErrors:
    """Each channel's errors once its wiring is corrected, given the `true` phasors of the estimate."""
    matrices, is_present, accuracy = problem.matrices, problem.readings.is_present, problem.accuracy
    wiring, leeway = wiring_of(solution.state.causes, len(true)), solution.state.leeway
    off, size = np.where(is_present, wiring.corrected(problem.readings.phasors) - true, 0), np.abs(true)
    allowance = np.where(matrices.is_voltage, 0, leeway.line_scale * accuracy.line / 2)  # the fit has found about half
    allowance = np.hypot(allowance, max(leeway.channel_scale * accuracy.channel, LEAST_NOISE))
    # The least-squares ratio, drawn towards 1 where the phasor is too small to tell it from noise.
    noise_of_mean = wiring.corrected_noise(problem.noise)
    ratio = 1 + off * true.conj() / (size**2 + (noise_of_mean / allowance) ** 2)
    if is_exact:
        allowance = np.zeros_like(allowance)

    noise = np.full(len(size), float(matrices.weights.pmu))
    if not is_noise_set(matrices.weights):
        measured, usual = noise_of_mean * math.sqrt(len(snapshot.stretch)), Accuracy.channel * size
        noise = np.where(np.isfinite(snapshot.noise), measured, np.hypot(matrices.channel_noise, usual))
        noise = np.maximum(noise, least_noise(allowance, true))
    noise = np.where(is_present, noise, np.hypot(noise, allowance * size))
    return ChannelErrors(np.where(is_distrusted, np.abs(off), noise), np.where(is_distrusted, 1, ratio), allowance)
