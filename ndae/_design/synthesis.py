"""From a case and its PMUs to a verified design."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

import lmi
from grid import Case, DataWarning, InputError, Recording, UnitOutput
from grid.support.messages import listing
from lmi.support.limits import Method, Problem, check_options, choose_method
from ndae._calibration.coverage import find_leaders
from ndae._calibration.recording import calibrate_on_recording
from ndae._dae.channels import Pmus, resolve_channels
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model, ModelOptions
from ndae._dae.region import Box, Region
from ndae._dae.weights import Weights
from ndae._design.central.synthesis import design_central
from ndae._design.decentralized.synthesis import design_decentralized
from ndae._design.design import Design
from ndae._simulation.scenario import Scenario
from ndae._simulation.simulate import simulate

BoxLike = Box | float | Literal["largest"] | Sequence[Scenario] | None
_WIDE = Box(voltage=0.4, flux=0.3)


def design(
    case: Case,
    pmus: Pmus = None,
    *,
    dispatch: Sequence[UnitOutput] = (),
    as_filed: bool = False,
    area: Iterable[int] = (),
    structure: Literal["central", "decentralized"] = "central",
    box: BoxLike = None,
    discrete: bool = False,
    model: ModelOptions | None = None,
    weights: Weights | None = None,
    state_weights: Mapping[str, float] | None = None,
    rate: float | None = None,
    integral: bool = True,
    method: Method = "auto",
    problem: Problem = "P1",
    backoff: float = 1.5,
    decay: float = 0.0,
    gain_limit: float = math.inf,
    solver: str = "CLARABEL",
    progress: Callable[[str], None] = lambda message: None,
) -> Design:
    """Synthesise and verify an observer for a case with dynamic data.

    `pmus` is a list of buses, or of channel names, a recording or a placement; by default a minimum cover. `rate`
    defaults to the recording's, or to the grid's frequency. With `integral` the observer estimates Pm and Efd;
    without, they are taken to stay at their initial values. `state_weights` sets Gamma by kind ("omega") or by state
    ("omega_2_1"). A central gain is optimal in continuous time, or at the frame rate if `discrete`.

    With a recording, the operating point, the topology and each channel's errors come from its first seconds, unless
    `as_filed`. `dispatch` gives the units' output then, as SCADA has it. `area` lists the buses to estimate; what lies
    beyond their tie lines then needs no dynamic data.

    `box` asks for a certificate for the nonlinear model: on a `Box`, on one with that number for every half-width,
    on the "largest" one, or on as much as can be of the one that some scenarios cover. A decentralized design is
    always discrete and always has a box. The other options are those of `lmi.synthesize`.
    """
    started = time.perf_counter()
    local = structure == "decentralized"
    check_options(backoff, decay, gain_limit)
    if structure not in ("central", "decentralized"):
        raise InputError("the structure must be central or decentralized")
    if problem != "P1" and (local or discrete):
        raise InputError("P2 is for a central design in continuous time; use a gain limit instead")
    if local and (method == "riccati" or (model and model.controllers)):
        raise InputError("a decentralized design solves SDPs, and estimates Pm and Efd with no controller models")
    if dispatch and (as_filed or not isinstance(pmus, Recording)):
        raise InputError("a dispatch goes with the recording that it belongs to; give it there, or when you estimate")
    if rate is None:
        rate = pmus.rate if isinstance(pmus, Recording) else case.frequency
    progress("building the model")
    built = Model(case, model, area=area)
    if not local:
        choose_method(method, int((integral | ~built.is_input).sum()), problem == "P2")
    matrices = Matrices(built, resolve_channels(built, pmus), weights or Weights(), rate, dict(state_weights or {}))
    calibration = None
    if isinstance(pmus, Recording) and not as_filed:
        progress("fitting the operating point to the recording")
        if calibration := calibrate_on_recording(matrices, pmus, dispatch):
            if calibration.warning:
                warnings.warn(f"{pmus.source}: {calibration.warning}", DataWarning, 2)
            # A unit that is off is designed for as idle, so that the gain also serves a day on which it runs.
            matrices = replace(calibration.matrices, tripped=frozenset())
            built = matrices.model
    if not local:
        matrices = replace(matrices, leaders=find_leaders(matrices))
    if matrices.leaders:
        names = listing((built.units[k].name for k in matrices.leaders), 40)
        note = "units that the PMUs barely see are kept in step with the rest, and their estimates say little"
        warnings.warn(f"{case.name}: {note}: {names}", DataWarning, 2)
    if matrices.tied_units:
        groups = listing("+".join(built.units[k].name for k in group) for group in matrices.tied_units)
        note = "units that share a bus are taken to share each change, unless their currents are measured"
        warnings.warn(f"{case.name}: {note}: {groups}", DataWarning, 2)

    region, fit = _region(built, box, local, progress)
    options: dict[str, Any] = {"backoff": backoff, "decay": decay, "gain_limit": gain_limit, "solver": solver}
    made: Design
    if local and region:
        made = design_decentralized(matrices, integral, region, fit, progress, method=method, **options)
    else:
        options |= {} if discrete else {"problem": problem}
        made = design_central(matrices, integral, region, fit, progress, discrete, method=method, **options)
    progress("verifying the design")
    if not made.certificate.holds:
        raise lmi.SynthesisError(f"the PMUs see some states too weakly for a certificate: {made.certificate.reason}")
    if calibration:
        calibration = replace(calibration, matrices=replace(matrices, tripped=calibration.matrices.tripped))
    # `replace` would drop the certificates that have just been checked, which takes long on a large grid.
    vars(made).update(seconds=time.perf_counter() - started, calibration=calibration)
    return made


def _region(model: Model, box: BoxLike, local: bool, progress: Callable[[str], None]) -> tuple[Region | None, str]:
    """The region asked for, and whether it is "exact", a bound to stay "within", or to be scaled to the "largest"."""
    if box is None:
        return Region.of_box(model, _WIDE, local) if local else None, "within"
    if isinstance(box, str):
        if box != "largest":
            raise InputError(f"a box is a number, a Box, `largest` or a list of scenarios, not `{box}`")
        return Region.of_box(model, Box(voltage=1.0, flux=0.75) if local else Box(0.02), local), "largest"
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
