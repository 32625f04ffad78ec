"""From a case and its PMUs to a verified design."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from grid import DataWarning, InputError, Recording
from grid.support.inputs import (
    CaseLike,
    DispatchLike,
    Fields,
    as_case,
    as_dispatch,
    as_options,
)
from lmi.support.goal import DEFAULT_SOLVER, PAPER_WEIGHTS, Goal, Method, Problem
from lmi.support.limits import choose_method, why_too_large
from ndae._dae.channels import resolve_channels
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._dae.options import ModelOptions
from ndae._dae.pmu_files import PmusLike, as_pmus
from ndae._dae.region import Box, Region
from ndae._dae.weights import Weights
from ndae._design.areas.synthesis import AreasLike, design_areas
from ndae._design.central.own_bound import LipschitzLike, as_bound
from ndae._design.central.synthesis import design_central
from ndae._design.conditions import ConditionCheck, OperatingConditions, list_conditions
from ndae._design.decentralized.design import FIXED_MACHINE_DATA
from ndae._design.decentralized.synthesis import design_decentralized
from ndae._design.design import Design
from ndae._design.one_observer import OneObserverDesign
from ndae._design.request import Progress, Request, calibrated, verified, warn_of_hidden_units, with_reference_units
from ndae._numerics.arrays import Real
from ndae._simulation.scenario import Scenario
from ndae._simulation.simulate import simulate
from ndae._statistics.tuning import Tuning

Structure = Literal["central", "decentralized", "areas"]
BoxLike = Box | float | Literal["largest"] | Sequence[Scenario] | None
_WIDE = Box(voltage=0.4, flux=0.3)  # a decentralized design's default, which holds a fault that is not at the terminals
_LARGEST_LOCAL, _FIRST_CENTRAL = Box(voltage=1.0, flux=0.75), Box(0.02)  # where the search for the largest box starts
_CONTINUOUS_ONLY = "P2, H2, a limit on γ and a pole region are for a central design or areas, in continuous time"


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
    structure: Structure = CENTRAL_IF_IT_FITS,
    areas: AreasLike = None,
    area_size: int | None = None,
    box: BoxLike = None,
    lipschitz: LipschitzLike | None = None,
    over: OperatingConditions | Fields | None = None,
    discrete: bool = False,
    model: ModelOptions | Fields | None = None,
    weights: Weights | Fields | None = None,
    state_weights: Mapping[str, float] | None = None,
    rate: float | None = None,
    integral: bool = True,
    input_decay: float = 0.0,
    method: Method = "auto",
    problem: Problem = "P1",
    backoff: float = 1.5,
    decay: float = 0.0,
    gain_limit: float = math.inf,
    gamma_limit: float = math.inf,
    pole_limit: float = math.inf,
    damping: float = 0.0,
    p2_weights: tuple[float, float, float] = PAPER_WEIGHTS,
    solver: str = DEFAULT_SOLVER,
    tuning: Tuning | Fields | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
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
        structure: "central" for one gain, "areas" for one for each of several overlapping areas, or "decentralized"
            for one for each machine. Unless it is given, a grid that is too large for a central design gets areas.
        areas: The buses of each area, or "case" for the case's own areas. The overlap is added. By default, areas of
            equal size are chosen by where the PMUs are.
        area_size: The states in each chosen area, without its overlap. By default 100, or 30 for an SDP.
        box: Also certify the nonlinear model: on a `Box`, on one with this number for every half-width, on the
            "largest" one, or on as much as can be of the one that some scenarios cover. With the sdp method, a central
            gain is made for its box. A decentralized design always has one.
        lipschitz: In place of a box, a central design's own G, with ‖f(x) - f(x̂)‖ ≤ ‖G·(x - x̂)‖: a number for G = g·I,
            its diagonal by kind or by name, a DataFrame whose columns are states, or a matrix on `Matrices.states`.
        over: Make one gain for a set of conditions: `OperatingConditions`, or a dict of its fields. `Design.conditions`
            has the verdict on each.
        discrete: Make a central gain optimal at the frame rate, and not in continuous time.
        model: How detailed the model is: `ModelOptions`, or a dict of its fields.
        weights: How large each disturbance is expected to be: `Weights`, or a dict such as `{"pmu": 0.002}`.
        state_weights: How much each state's error counts in γ, by kind ("omega") or by name ("omega_2_1").
        rate: Frames a second. By default it is the recording's rate, or else the grid's frequency.
        integral: Estimate each unit's mechanical power and field voltage too. Without that, they are taken to stay at
            their initial values.
        input_decay: The rate, in 1/s, at which those inputs are expected to return to their initial values. It is -ψ
            in the published dΔu/dt = ψ·Δu. Above 0, a lasting change in an input leaves a lasting error.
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
        solver: The cvxpy solver for an SDP. Unless it is given, a large one goes to SCS, a first-order solver.
        tuning: The false-alarm rate and the other settings with which a recording is diagnosed.
        workers: The number of processes that design the areas. By default, one for each core.
        scheduler: The address of a Dask scheduler, whose cluster then designs them.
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
    by_areas = {"areas": areas, "area_size": area_size, "workers": workers, "scheduler": scheduler}
    _check_options(structure, goal, model, over, discrete, box, by_areas)
    if input_decay and (not integral or structure == "decentralized"):
        raise InputError("a decay rate is for the estimated inputs of a central design or of areas")
    if lipschitz is not None:
        if box is not None or structure != "central" or areas is not None or area_size is not None:
            raise InputError("a G of your own is for a central design, and stands in place of a box")
        structure = "central"
    if dispatch and (as_filed or not isinstance(pmus, Recording)):
        raise InputError("a dispatch goes with the recording that it belongs to; give it there, or when you estimate")
    pmus = pmus.on_base(case.base_mva) if isinstance(pmus, Recording) else pmus
    if rate is None:
        rate = pmus.rate if isinstance(pmus, Recording) else case.frequency
    progress("building the model")
    built = Model(case, model, area=area)
    if isinstance(structure, _Unstated):
        is_asked = areas is not None or area_size is not None
        structure = "areas" if is_asked else _structure_that_fits(built, integral, goal, box, model, over)
    if structure == "central":  # this refuses before any work
        choose_method(method, _states(built, integral), goal.needs_sdp, solver=goal.solver)
    local = structure == "decentralized"
    if local and any(unit.type.follows_grid for unit in built.units):  # a machine's certificate does not cover them
        built = Model(case, replace(built.options, inverters=False), area=area)
    channels = resolve_channels(built, pmus)
    matrices = Matrices(built, channels, weights, rate, dict(state_weights or {}), input_decay=input_decay)
    if over:
        list_conditions(over, matrices)  # refuses a wrong name before the synthesis
    G = None if lipschitz is None else as_bound(lipschitz, matrices)
    recording = pmus if isinstance(pmus, Recording) and not as_filed else None
    request = Request(goal, integral, discrete, over, recording, dispatch, tuning)
    if structure == "areas":
        made: Design = design_areas(matrices, request, areas, area_size, workers, scheduler, progress)
        warn_of_hidden_units(made.matrices)
    else:
        made = _design_whole(matrices, request, local, box, G, progress)
    conditions: tuple[ConditionCheck, ...] = ()
    if over:
        conditions = made.certify_over(over, gamma_limit=gamma_limit, progress=progress)
        made = made._changed(gamma=max([made.gamma, *(check.gamma for check in conditions if check.holds)]))
    return made._changed(seconds=time.perf_counter() - started)._knowing(conditions=conditions)


def _design_whole(
    matrices: Matrices, request: Request, local: bool, box: BoxLike, G: Real | None, progress: Progress
) -> Design:
    matrices, calibration = calibrated(matrices, request, progress)
    matrices, integral = matrices if local else with_reference_units(matrices), request.integral
    warn_of_hidden_units(matrices)
    region, fit = _region(matrices.model, box, local, progress)

    def synthesise(goal: Goal) -> OneObserverDesign:
        if local and region:
            return design_decentralized(matrices, integral, goal, region, fit, progress)
        return design_central(matrices, integral, goal, request.discrete, region, fit, request.over, progress, G)

    return verified(synthesise, len(matrices.model.z0), request, calibration, progress)


def _check_options(
    structure: str,
    goal: Goal,
    model: ModelOptions,
    over: OperatingConditions | None,
    discrete: bool,
    box: BoxLike,
    by_areas: dict[str, Any],
) -> None:
    """Refuse those that do not go together."""
    if structure not in ("central", "decentralized", "areas"):
        raise InputError("the structure must be central, decentralized or areas")
    if structure == "decentralized" and (reason := _why_central(goal, model, over)):
        raise InputError(reason)
    if discrete and _is_for_continuous_time(goal):
        raise InputError(_CONTINUOUS_ONLY)
    given = [name for name, value in by_areas.items() if value is not None]
    if given and structure != "areas" and not isinstance(structure, _Unstated):
        raise InputError(f"{given[0].replace('_', ' ')} goes with the structure areas, and not {structure}")
    if {"areas", "area_size"} <= set(given):
        raise InputError("give the areas or their size, and not both")
    if "area_size" in given and not by_areas["area_size"] >= 1:
        raise InputError("an area's size is a number of states, such as 100")
    if box is not None and (structure == "areas" or {"areas", "area_size"} & set(given)):
        raise InputError("a certificate on a box needs the central or the decentralized structure")


def _structure_that_fits(
    built: Model, integral: bool, goal: Goal, box: BoxLike, model: ModelOptions, over: OperatingConditions | None
) -> Structure:
    """Central, unless the grid is too large. Only the decentralized structure then has a certificate on a box."""
    method: Method = "sdp" if goal.needs_sdp or goal.method == "sdp" else "riccati"
    reason = why_too_large(method, _states(built, integral), solver=goal.solver)
    if not reason or (box is not None and _why_central(goal, model, over)):
        return "central"
    how = "by areas" if box is None else "decentralized"
    warnings.warn(f"{built.source.name}: the design is {how}, since for a central one {reason}", DataWarning, 3)
    return "areas" if box is None else "decentralized"


def _states(model: Model, integral: bool) -> int:
    return int((integral | ~model.is_input).sum())


def _is_for_continuous_time(goal: Goal) -> bool:
    return goal.problem != "P1" or goal.has_pole_region or goal.gamma_limit < math.inf


def _why_central(goal: Goal, model: ModelOptions | None, over: OperatingConditions | None) -> str:
    """Why these options rule out a decentralized design; empty if they do not."""
    if _is_for_continuous_time(goal):
        return _CONTINUOUS_ONLY
    if goal.method == "riccati" or (model and model.controllers):
        return "a decentralized design solves SDPs, and estimates Pm and Efd with no controller models"
    return FIXED_MACHINE_DATA if over and over.machine_range else ""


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
