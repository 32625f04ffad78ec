"""Validating and calibrating every unit that some recordings show."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from grid import Case, DataWarning, DynamicRecord, Generator, InputError
from grid.support.files import PathLike
from grid.support.inputs import (
    CaseLike,
    Fields,
    RecordingLike,
    as_case,
    as_options,
    as_recording,
)
from grid.support.messages import listing
from grid.support.notebook import summary_html
from grid.support.parameter_names import plain_name
from ndae._dae.accuracy import Accuracy
from ndae._dae.assembly import sort_records
from ndae._dae.model import Model
from ndae._design.loading import DesignLike, as_design
from ndae._generators.identification.dyr_writer import write_dyr
from ndae._generators.observers.reference import NO_REFERENCE, with_absolute_angles
from ndae._generators.observers.terminals import warn_of_reversed_units
from ndae._generators.validation.review import MachineReview, Reviewer
from ndae._generators.validation.sources import Recorded, Source
from ndae._generators.validation.stretch import SHORTEST, with_main_errors
from ndae._generators.validation.unit_model import UnitModel, with_values
from ndae._results.selection import chosen_units
from ndae.models import MODELS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Validation:
    """The review of each unit of the `source` case that the recordings show."""

    source: Case
    machines: dict[str, MachineReview]

    @property
    def case(self) -> Case:
        """The case with the calibrated values. Their uncertainties go with them, and narrow a design's error bars."""
        return replace(self.source, dynamics=tuple(map(self._calibrated, self.source.dynamics)))

    def to_frame(self) -> pd.DataFrame:
        """A row for each calibrated parameter of each unit, or if there is none, for each suspect one."""
        rows = [
            {
                "unit": unit,
                "verdict": review.verdict,
                "parameter": name,
                "catalogue": review.catalogue[name],
                **vars(parameter),
            }
            for unit, review in self.machines.items()
            for name, parameter in (review.parameters or review.suspects).items()
        ]
        return pd.DataFrame(rows)

    def write_dyr(self, path: PathLike) -> None:
        """Write all the dynamic records of `case`, with the uncertainties as comments that ndae reads again."""
        write_dyr(self.case, path)

    def plot(self, unit: str, path: PathLike | None = None) -> "Figure":
        """Draw the recording of one `unit` beside its models' P and Q, and save the figure if a `path` is given."""
        from ndae._generators.validation.plot import plot_play_ins
        from ndae._results.plots import save_figure

        if not (play_ins := self.machines[unit]._play_ins if unit in self.machines else ()):
            raise InputError(f"no event was played into unit {unit}")
        return save_figure(plot_play_ins(unit, play_ins, self.source), path)

    def _calibrated(self, record: DynamicRecord) -> DynamicRecord:
        review = next((machine for name, machine in self.machines.items() if name.upper() == record.name.upper()), None)
        if review is None or record.model not in MODELS:
            return record
        model = MODELS[record.model]
        found = {
            unknown.name: (parameter.value, parameter.uncertainty)
            for unknown, parameter in review._calibrated.items()
            # A classical machine's X'd is the case's source reactance, unless its table gives one.
            if unknown.role == model.role
            and (unknown.name in model.declared() or unknown.name.lower() in record.parameters)
            if parameter.value is not None and parameter.uncertainty is not None
        }
        shares = {name.lower(): reach / 2 / abs(value) for name, (value, reach) in found.items() if name != "D"}
        changed = with_values(record, {name: value for name, (value, _) in found.items()})
        return replace(changed, uncertainties=record.uncertainties | shares)

    def _repr_html_(self) -> str:
        verdicts = [f"{unit}: {review.verdict}. {' '.join(review.notes)}" for unit, review in self.machines.items()]
        return summary_html(f"Validation of {self.source.name}", verdicts, self.to_frame())

    def __repr__(self) -> str:
        return f"<Validation: {', '.join(f'{unit} {review.verdict}' for unit, review in self.machines.items())}>"


def validate(
    case: CaseLike,
    recordings: RecordingLike | Sequence[RecordingLike],
    *,
    calibrate: bool | Sequence[str] = False,
    design: DesignLike | None = None,
    units: Sequence[str] = (),
    step_up: complex | None = None,
    accuracy: Accuracy | Fields | None = None,
    progress: Callable[[str], None] = lambda message: None,
) -> Validation:
    """Play recorded events into each unit's model, say whether it holds, and fit its parameters.

    Args:
        case: The case with the dynamic data to check. `standalone_case` makes one for units with no network.
        recordings: One for each event: a recording, its file, or a DataFrame with the standard column names. A unit's
            set-points may be among its channels, as `VREF_<unit>`, `PREF_<unit>` and `QREF_<unit>`.
        calibrate: The parameters to fit, such as `["H", "Xd", "KA", "TGOV1.T1"]`, or True for all those that the events
            can tell apart.
        design: Gives the phasors of units that have no PMU at their terminals or across their transformer.
        units: The units or buses to review. By default, all that the PMUs show.
        step_up: R + jX of a transformer between each unit and its `V_` and `IG_` channels, on the machine's base.
        accuracy: The instruments' and the lines' errors. Its `machine` is how far the values that are not fitted may be
            off, which the uncertainties include.
        progress: Takes a line of text for each unit.

    Returns:
        Each unit's verdict, suspect parameters and calibrated ones.

    Examples:
        >>> import ndae
        >>> run = ndae.simulate("kundur", {"events": [ndae.BusFault(time=3, bus=8, x=0.02)]})
        >>> ndae.validate("kundur", run.terminals, units=["1_1"])
        <Validation: 1_1 pass>
    """
    case = as_case(case)
    design = None if design is None else as_design(design)
    given: list[Any] = list(recordings) if isinstance(recordings, list | tuple) else [recordings]
    model, accuracy = Model(case), as_options(Accuracy, accuracy)
    read = [as_recording(event_source, case, signals=True).on_base(case.base_mva) for event_source in given]
    referenced = [with_absolute_angles(model, event) for event in read]
    events = [event for event, _ in referenced]
    records, chosen = sort_records(case, defaultdict(list))[0], chosen_units(model, units)
    names = [calibrate] if isinstance(calibrate, str) else [] if isinstance(calibrate, bool) else list(calibrate)
    _require_known(names, [record for group in records.values() for record in group])
    recorded = [Recorded(event, design.matrices if design else None, accuracy, k) for k, event in enumerate(events)]
    for event in events:
        warn_of_reversed_units(model, event)
    machines, unseen = {}, []
    for k, (unit, generator) in enumerate(zip(model.units, model.case.generators, strict=True)):
        if chosen and unit.name not in chosen:
            continue
        usable = [event for event, (_, without) in zip(recorded, referenced, strict=True) if unit.name not in without]
        if not (sources := [source for event in usable if (source := event.source(model, k))]):
            if len(usable) < len(recorded):
                machines[unit.name] = MachineReview("inconclusive", (f"It cannot be checked: {NO_REFERENCE}.",))
            else:
                unseen.append(unit.name)
            continue
        progress(f"validating unit {unit.name}")
        unit_records = records[unit.name.upper()]
        wanted = [found for name in names for found in _parameters_named(name, unit_records)]
        if step_up is not None:
            impedance = step_up * generator.base_mva / (unit.rating * case.base_mva)
            generator = replace(generator, r_step_up=impedance.real, x_step_up=impedance.imag)
        machines[unit.name] = _review(case, generator, unit_records, sources, wanted or calibrate is True, accuracy)
    _report_unseen(unseen, bool(machines), bool(design))
    return Validation(case, machines)


def _review(
    case: Case,
    generator: Generator,
    records: Sequence[DynamicRecord],
    sources: Sequence[Source],
    calibrate: bool | Sequence[tuple[str, str]],
    accuracy: Accuracy,
) -> MachineReview:
    if not (pairs := [pair for source in sources for pair in source.pairs]):
        return MachineReview("inconclusive", (f"No stretch of {SHORTEST:g} s is free of gaps.",))
    also = () if isinstance(calibrate, bool) else calibrate
    model_without = partial(UnitModel, generator, records, case.base_mva, case.frequency, also)
    try:
        with np.errstate(all="ignore"):
            review = Reviewer(model_without, with_main_errors(pairs), accuracy.machine).review(calibrate)
    except (ValueError, np.linalg.LinAlgError) as error:
        causes = "Check the recording's units and signs, and the machine's base."
        return MachineReview("inconclusive", (f"Its model cannot be run on the recording: {error}. {causes}",))
    places = listing(dict.fromkeys(source.place for source in sources))
    return replace(review, notes=(*review.notes, f"Its phasors are from {places}."))


def _parameters_named(text: str, records: Collection[DynamicRecord]) -> list[tuple[str, str]]:
    """The role and name of each that a user means. A name alone is the machine's if it has it."""
    owner, _, name = text.strip().rpartition(".")
    found = [
        (model.role, declared)
        for model in (MODELS[record.model] for record in records)
        for declared in dict.fromkeys([*model.declared(), *(["Xdp"] if model.role == "machine" else [])])
        if plain_name(declared) == plain_name(name) and owner.upper() in ("", model.name.upper(), model.role.upper())
    ]
    return [match for match in found if match[0] == "machine"] or found


def _require_known(names: Sequence[str], records: Sequence[DynamicRecord]) -> None:
    if unknown := [name for name in names if not _parameters_named(name, records)]:
        known = dict.fromkeys(name for record in records for name in MODELS[record.model].declared())
        raise InputError(f"no unit has a parameter {listing(unknown)} to calibrate; they have {listing(known, 40)}")


def _report_unseen(unseen: Sequence[str], has_others: bool, has_design: bool) -> None:
    cure = "" if has_design else "; a design (--design) may give them from the network's PMUs"
    note = f"the PMUs do not fix the terminal voltage and current of unit {listing(unseen)}{cure}"
    if not has_others:
        raise InputError(note if unseen else "there is no unit to validate")
    if unseen:
        warnings.warn(note, DataWarning, 3)
