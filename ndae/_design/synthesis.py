"""From a case and its PMUs to a verified design."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

import lmi
from grid import DataWarning, InputError, Recording
from grid.support.inputs import (
    CaseLike,
    DispatchLike,
    Fields,
    as_case,
    as_dispatch,
    as_options,
)
from grid.support.messages import listing
from lmi.support.goal import PAPER_WEIGHTS, Goal, Method, Problem
from lmi.support.limits import choose_method, why_too_large
from ndae._calibration.coverage import find_reference_units
from ndae._calibration.recording import calibrate_on_recording
from ndae._dae.channels import resolve_channels
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model, ModelOptions
from ndae._dae.pmu_files import PmusLike, as_pmus
from ndae._dae.region import Box, Region
from ndae._dae.weights import Weights
from ndae._design.central.synthesis import design_central
from ndae._design.conditions import ConditionCheck, OperatingConditions, list_conditions
from ndae._design.decentralized.design import FIXED_MACHINE_DATA
from ndae._design.decentralized.synthesis import design_decentralized
from ndae._design.design import Design
from ndae._numerics.threads import threads_for
from ndae._simulation.scenario import Scenario
from ndae._simulation.simulate import simulate
from ndae._statistics.tuning import Tuning

BoxLike = Box | float | Literal["largest"] | Sequence[Scenario] | None
_WIDE = Box(voltage=0.4, flux=0.3)  # a decentralized design's default, which holds a fault that is not at the terminals
_LARGEST_LOCAL, _FIRST_CENTRAL = Box(voltage=1.0, flux=0.75), Box(0.02)  # where the search for the largest box starts
_CONTINUOUS_ONLY = "P2, H2, a limit on γ and a pole region are for a central design in continuous time"
_LIMIT_TRIALS = 6  # to bring the running observer's γ within a limit that its continuous form meets
_LIMIT_MARGIN = 0.995


class _Unstated(str):
    """A default that gives way where it must. The same word, given by the user, stands."""


CENTRAL_IF_IT_FITS: Any = _Unstated("central")


def design(
    case: CaseLike,
    pmus: PmusLike = None,
    *,
    dispatch: DispatchLike = (),
    as_filed: bool = False,
    area: Iterable[int] = (),
    structure: Literal["central", "decentralized"] = CENTRAL_IF_IT_FITS,
    box: BoxLike = None,
    over: OperatingConditions | Fields | None = None,
    discrete: bool = False,
    model: ModelOptions | Fields | None = None,
    weights: Weights | Fields | None = None,
    state_weights: Mapping[str, float] | None = None,
    rate: float | None = None,
    integral: bool = True,
    method: Method = "auto",
    problem: Problem = "P1",
    backoff: float = 1.5,
    decay: float = 0.0,
    gain_limit: float = math.inf,
    gamma_limit: float = math.inf,
    pole_limit: float = math.inf,
    damping: float = 0.0,
    p2_weights: tuple[float, float, float] = PAPER_WEIGHTS,
    solver: str = "CLARABEL",
    tuning: Tuning | Fields | None = None,
    progress: Callable[[str], None] = lambda message: None,
) -> Design:
    """Synthesise an observer's gain, and verify what it guarantees.

    The guarantee is γ: the estimates' weighted error is at most γ times the weighted disturbance, in RMS.

    Args:
        case: A case with dynamic data, or a built-in case's name.
        pmus: Buses, channel names, a placement or a recording, or a file with one of the last two. By default, a
            minimum cover. With a recording, the operating point, the topology and each channel's errors come from its
            first seconds.
        dispatch: The units' output near the start, as SCADA gives it: from `read_dispatch`, or the file.
        as_filed: Keep the case's operating point, and take only the channels and the rate from the recording.
        area: The buses to estimate. What lies beyond their tie lines then needs no dynamic data.
        structure: "central" for one gain, or "decentralized" for one for each machine. Unless it is given, a grid that
            is too large for a central design gets a decentralized one.
        box: Also certify the nonlinear model: on a `Box`, on one with this number for every half-width, on the
            "largest" one, or on as much as can be of the one that some scenarios cover. With the sdp method, a central
            gain is made for its box. A decentralized design always has one.
        over: Make one gain for a set of conditions: `OperatingConditions`, or a dict of its fields. `Design.conditions`
            has the verdict on each.
        discrete: Make a central gain optimal at the frame rate, and not in continuous time.
        model: How detailed the model is: `ModelOptions`, or a dict of its fields.
        weights: How large each disturbance is expected to be: `Weights`, or a dict such as `{"pmu": 0.002}`.
        state_weights: How much each state's error counts in γ, by kind ("omega") or by name ("omega_2_1").
        rate: Frames a second. By default it is the recording's rate, or else the grid's frequency.
        integral: Estimate each unit's mechanical power and field voltage too. Without that, they are taken to stay at
            their initial values.
        method: "sdp" solves a semidefinite programme and "riccati" a Riccati equation. "auto" takes the latter, which
            is much faster, wherever both give the same gain.
        problem: "P1" minimises γ. "P2" minimises a weighted sum of γ² and the sizes of the Lyapunov matrix and of the
            gain. "H2" minimises the expected error under white noise, with γ up to `gamma_limit`, or else up to
            `backoff` times the smallest.
        backoff: The gain is for this multiple of the smallest γ, at which it would be infinite.
        decay: The error must also die away at this rate or faster, in 1/s.
        gain_limit: The largest singular value that the gain may have.
        gamma_limit: The largest γ to accept.
        pole_limit: The largest size of a pole of the linearised error, in 1/s.
        damping: The least damping ratio of such a pole.
        p2_weights: For P2, the weights on the Lyapunov matrix, on γ² and on the gain.
        solver: The cvxpy solver for an SDP.
        tuning: The false-alarm rate and the other settings with which a recording is diagnosed.
        progress: Is called with a line of text as the work goes on.

    Returns:
        The verified design.

    Examples:
        >>> import ndae
        >>> design = ndae.design("wscc9", [4, 6, 8], weights={"pmu": 0.002})
        >>> design.certificate.holds, design.pmus
        (True, (4, 6, 8))
    """
    case = as_case(case)
    pmus, dispatch = as_pmus(pmus, case), as_dispatch(dispatch, case)
    model, weights = as_options(ModelOptions, model), as_options(Weights, weights)
    tuning = as_options(Tuning, tuning)
    over = as_options(OperatingConditions, over) if over else None
    started = time.perf_counter()
    goal = Goal(
        method=method,
        problem=problem,
        backoff=backoff,
        decay=decay,
        gain_limit=gain_limit,
        gamma_limit=gamma_limit,
        pole_limit=pole_limit,
        damping=damping,
        p2_weights=p2_weights,
        solver=solver,
    )
    if structure not in ("central", "decentralized"):
        raise InputError("the structure must be central or decentralized")
    local, why_central = structure == "decentralized", _why_central(goal, model, over)
    if local and why_central:
        raise InputError(why_central)
    if discrete and _is_for_continuous_time(goal):
        raise InputError(_CONTINUOUS_ONLY)
    if dispatch and (as_filed or not isinstance(pmus, Recording)):
        raise InputError("a dispatch goes with the recording that it belongs to; give it there, or when you estimate")
    pmus = pmus.on_base(case.base_mva) if isinstance(pmus, Recording) else pmus
    if rate is None:
        rate = pmus.rate if isinstance(pmus, Recording) else case.frequency
    progress("building the model")
    built = Model(case, model, area=area)
    if not local:
        states = int((integral | ~built.is_input).sum())
        if isinstance(structure, _Unstated) and not why_central and (reason := why_too_large("riccati", states)):
            warnings.warn(f"{case.name}: the design is decentralized, since for a central one {reason}", DataWarning, 2)
            local = True
        else:
            choose_method(method, states, goal.needs_sdp)  # refuses before any work
    if local and any(unit.type.follows_grid for unit in built.units):  # a machine's certificate does not cover them
        built = Model(case, replace(built.options, inverters=False), area=area)
    matrices = Matrices(built, resolve_channels(built, pmus), weights, rate, dict(state_weights or {}))
    calibration = None
    if isinstance(pmus, Recording) and not as_filed:
        progress("fitting the operating point to the recording")
        if calibration := calibrate_on_recording(matrices, pmus, dispatch, tuning=tuning):
            if calibration.warning:
                warnings.warn(f"{pmus.source}: {calibration.warning}", DataWarning, 2)
            # A unit that is off is designed for as idle, so that the gain also serves a day on which it runs.
            matrices = replace(calibration.matrices, tripped=frozenset())
            built = matrices.model
    if not local:
        matrices = replace(matrices, leaders=find_reference_units(matrices))
    if matrices.leaders:
        names = listing((built.units[k].name for k in matrices.leaders), 40)
        note = "units that the PMUs barely see are kept in step with the rest, and their estimates say little"
        warnings.warn(f"{case.name}: {note}: {names}", DataWarning, 2)
    if matrices.tied_units:
        groups = listing("+".join(built.units[k].name for k in group) for group in matrices.tied_units)
        note = "units that share a bus are taken to share each change, unless their currents are measured"
        warnings.warn(f"{case.name}: {note}: {groups}", DataWarning, 2)

    region, fit = _region(built, box, local, progress)
    if over:
        list_conditions(over, matrices)  # refuses a wrong name before the synthesis

    def synthesise(trial_goal: Goal) -> Design:
        if local and region:
            return design_decentralized(matrices, integral, trial_goal, region, fit, progress)
        return design_central(matrices, integral, trial_goal, discrete, region, fit, over, progress)

    with threads_for(len(built.z0)):
        made = _verified(synthesise, goal, progress)
    if calibration:
        calibration = replace(calibration, matrices=replace(made.matrices, tripped=calibration.matrices.tripped))
    made = made._changed(calibration=calibration, over=over)
    conditions: tuple[ConditionCheck, ...] = ()
    if over:
        conditions = made.certify_over(over, gamma_limit=gamma_limit, progress=progress)
        made = made._changed(gamma=max([made.gamma, *(check.gamma for check in conditions if check.holds)]))
    return made._changed(seconds=time.perf_counter() - started)._knowing(conditions=conditions)


def _is_for_continuous_time(goal: Goal) -> bool:
    return goal.problem != "P1" or goal.has_pole_region or goal.gamma_limit < math.inf


def _why_central(goal: Goal, model: ModelOptions | None, over: OperatingConditions | None) -> str:
    """Why these options rule out a decentralized design; empty if they do not."""
    if _is_for_continuous_time(goal):
        return _CONTINUOUS_ONLY
    if goal.method == "riccati" or (model and model.controllers):
        return "a decentralized design solves SDPs, and estimates Pm and Efd with no controller models"
    return FIXED_MACHINE_DATA if over and over.machine_range else ""


def _verified(synthesise: Callable[[Goal], Design], goal: Goal, progress: Callable[[str], None]) -> Design:
    """A design whose γ holds for the observer as it runs, and is within the goal's limit."""
    limit = goal.gamma_limit
    made = synthesise(goal)
    for trials_left in reversed(range(_LIMIT_TRIALS)):
        progress("verifying the design")
        made = made._with_true_gamma()
        if not made.certificate.holds:
            raise lmi.SynthesisError(
                f"the PMUs see some states too weakly for a certificate: {made.certificate.reason}"
            )
        if made.gamma <= limit:
            return made
        try:
            if trials_left:
                made = synthesise(replace(goal, gamma_limit=_LIMIT_MARGIN * made.gamma_synthesis * limit / made.gamma))
        except lmi.SynthesisError:
            break
    raise lmi.SynthesisError(
        f"at {made.rate:g} frames/s the observer's γ is {made.gamma:.4g}, above the limit of {limit:.4g}; "
        "raise the limit, or use a higher frame rate"
    )


def _region(model: Model, box: BoxLike, local: bool, progress: Callable[[str], None]) -> tuple[Region | None, str]:
    """The region asked for, and whether it is "exact", a bound to stay "within", or to be scaled to the "largest"."""
    if box is None:
        return Region.of_box(model, _WIDE, local) if local else None, "within"
    if isinstance(box, str):
        if box != "largest":
            raise InputError(f"a box is a number, a Box, `largest` or a list of scenarios, not `{box}`")
        return Region.of_box(model, _LARGEST_LOCAL if local else _FIRST_CENTRAL, local), "largest"
    if isinstance(box, Box | float | int):
        return Region.of_box(model, box if isinstance(box, Box) else Box(box), local), "exact"
    if not box:
        raise InputError("a box from contingencies needs at least one scenario")
    runs = []
    for scenario in box:
        detailed = replace(scenario, model=replace(model.options, controllers=scenario.model.controllers))
        truth = simulate(model.source, detailed, progress=progress).truth
        table = truth.to_frame()
        variables = np.column_stack(
            [table.get(name, np.full(len(table), at)) for name, at in zip(model.labels, model.z0, strict=True)]
        )
        whole = truth.model  # which has more than the model, if that is of an area
        buses, units = [whole.case.bus_index[bus] for bus in model.buses], [unit.name for unit in whole.units]
        currents = truth.current[:, [units.index(unit.name) for unit in model.units]]
        runs.append((variables, np.hstack([truth.voltage[:, buses], currents])))
    return Region.around(model, runs, local), "within"
