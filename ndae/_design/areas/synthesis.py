"""Making a design by areas: each is calibrated, designed and verified in a task of its own."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

import lmi
from grid import Case, DataWarning, InputError, find_channels
from grid.support.messages import listing
from lmi.support.goal import Goal
from lmi.support.limits import choose_method
from ndae._dae.area_models import AreaModels, Cut, area_name, channels_in
from ndae._dae.assembly import build_units
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._dae.options import ModelOptions
from ndae._dae.partition import Area, balanced_areas, filed_homes, given_areas
from ndae._design.areas.design import AreasDesign
from ndae._design.central.synthesis import design_central
from ndae._design.loading import restored_part
from ndae._design.request import Progress, Request, calibrated, verified, with_reference_units
from ndae._numerics.workers import WorkerDied, run_tasks

AreasLike = Iterable[Iterable[int]] | Literal["case"] | None

# States in an area's home. The work grows with the cube of an area's size, and the overlap's share as it shrinks.
_RICCATI_SIZE, _SDP_SIZE = 100, 30
_WORTH_PROCESSES = 500  # states, by Riccati equations; below this, starting the workers takes longer than the work
_CALIBRATED_TIME = 60.0  # s of a recording that a task gets, in which to find its first window
_SHARED_FIELDS = ("weights", "rate", "state_weights", "input_decay")


class _Task(NamedTuple):
    """Nothing in it is as large as the grid, unless the conditions of `over` need the whole `source`."""

    source: Case
    options: ModelOptions
    cut: Cut
    channels: list[str]
    settings: dict[str, Any]
    request: Request


class _Outcome(NamedTuple):
    """An area's entries in the design file, what its check has found, and its warnings."""

    description: dict[str, Any]
    arrays: dict[str, Any]
    checks: dict[str, Any]
    warnings: list[str]


def design_areas(
    whole: Matrices,
    request: Request,
    homes: AreasLike,
    size: int | None,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> AreasDesign:
    """With these `homes`, or else with balanced ones of this `size`."""
    goal, is_sdp = request.goal, request.goal.needs_sdp or request.goal.method == "sdp"
    progress("dividing the grid into areas")
    areas = _areas(whole, request, homes, size or (_SDP_SIZE if is_sdp else _RICCATI_SIZE))
    cutter = AreaModels(whole.model)
    cuts = [cutter.cut(area, k) for k, area in enumerate(areas)]
    models = [cutter.model(cut) for cut in cuts]
    sizes = [int((request.integral | ~model.is_input).sum()) for model in models]
    choose_method(goal.method, max(sizes), goal.needs_sdp, solver=goal.solver)  # refuses before any work
    if workers is None and not is_sdp and sum(sizes) < _WORTH_PROCESSES:
        workers = 1
    order = np.argsort(np.negative(sizes), kind="stable").tolist()  # so that no large one is left for the end
    tasks = _tasks(whole, request, [cuts[k] for k in order], [models[k] for k in order])
    parts, notes = {}, {}
    progress(f"0 of {len(areas)} areas designed")
    for position, outcome in run_tasks(_design_area, tasks, workers, scheduler):
        k = order[position]
        if isinstance(outcome, Exception):
            kind = lmi.SynthesisError if isinstance(outcome, WorkerDied) else type(outcome)
            raise kind(f"in {area_name(k)}, around bus {listing(areas[k].home, 3)}: {outcome}")
        part = restored_part(outcome.description, outcome.arrays, models[k])
        parts[k], notes[k] = part._knowing(**outcome.checks), outcome.warnings
        progress(f"{len(parts)} of {len(areas)} areas designed")
    for note in dict.fromkeys(note for k in sorted(notes) for note in notes[k]):
        warnings.warn(note, DataWarning, 3)
    ordered = [parts[k] for k in range(len(areas))]
    gamma = max(part.gamma for part in ordered)
    return AreasDesign._of(whole, areas, ordered, gamma=gamma, seconds=0.0, over=request.over)


def _areas(whole: Matrices, request: Request, homes: AreasLike, size: int) -> list[Area]:
    if homes is None:
        return balanced_areas(whole, whole.estimated(request.integral), size)
    if isinstance(homes, str) and homes != "case":
        raise InputError(f'the areas are lists of buses, or "case" for the case\'s own, and not "{homes}"')
    return given_areas(whole, filed_homes(whole.model) if isinstance(homes, str) else homes)


def _tasks(whole: Matrices, request: Request, cuts: list[Cut], models: list[Model]) -> Iterator[tuple[_Task]]:
    settings, recording, over = {name: getattr(whole, name) for name in _SHARED_FIELDS}, request.recording, request.over
    column = {name.upper(): k for k, name in enumerate(recording.channels)} if recording else {}
    for cut, names in zip(cuts, channels_in(models, whole.channels), strict=True):
        case, units = cut.flow.case, {unit.name.upper() for unit in cut.flow.case.generators}
        own = replace(request, dispatch=[given for given in request.dispatch if given.name.upper() in units])
        if recording:
            rows, columns = slice(round(_CALIBRATED_TIME * recording.rate)), [column[name.upper()] for name in names]
            phasors = recording.phasors[rows, columns]
            own = replace(
                own, recording=replace(recording, time=recording.time[rows], channels=tuple(names), phasors=phasors)
            )
        if over and over.lost_pmus != "all":
            pmus = {channel.bus for channel in find_channels(case, names)}
            own = replace(own, over=replace(over, lost_pmus=[bus for bus in over.lost_pmus if bus in pmus]))
        yield (_Task(whole.model.source if over else case, whole.model.options, cut, names, settings, own),)


def _design_area(task: _Task) -> _Outcome | Exception:
    source, options, cut, names, settings, request = task

    def quiet(message: str) -> None:
        """A worker has no one to tell."""

    def synthesise(goal: Goal) -> Any:
        return design_central(matrices, request.integral, goal, request.discrete, None, "", request.over, quiet)

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("ignore")  # those of the case itself have been given
        units = build_units(cut.flow.case, cut.flow, options)
        model = Model._of_area(source, options, *cut, units)
        warnings.simplefilter("always", DataWarning)
        try:
            filed = Matrices(model, find_channels(model.case, names), **settings)
            matrices, calibration = calibrated(filed, request, quiet)
            matrices = with_reference_units(matrices)
            made = verified(synthesise, len(model.z0), request, calibration, quiet)
        except (InputError, lmi.SynthesisError) as error:
            return error
    checks = {name: getattr(made, name) for name in ("_proofs", "_response")}
    return _Outcome(*made._entries(), checks, [str(warning.message) for warning in said])
