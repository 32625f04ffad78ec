"""A unit's own PMU, and a case that has nothing but such units."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from grid import Bus, Case, DataWarning, Generator, InputError, Load, Recording, read_dyr, read_machine_table
from grid.support.files import PathLike
from grid.support.inputs import (
    RecordingLike,
    as_recording,
)
from grid.support.messages import listing
from ndae._dae.model import Model

_MOST_MOTORING = 0.05  # of its rating; a condenser's losses are less


def terminal_channels(unit: str) -> tuple[str, str]:
    """The names of a unit's voltage and current."""
    return f"V_{unit.partition('_')[0]}", f"IG_{unit}"


def metered_units(model: Model, channels: tuple[str, ...]) -> list[int]:
    """The positions of the synchronous machines whose voltage and current are among the channels."""
    given = {name.upper() for name in channels}
    machines = ((k, unit) for k, unit in enumerate(model.units) if not unit.type.is_inverter)
    return [k for k, unit in machines if given >= {name.upper() for name in terminal_channels(unit.name)}]


def warn_of_reversed_units(model: Model, recording: Recording) -> None:
    """Name each metered unit that seems to draw power, as a generator does whose current is counted into it."""
    for unit in (model.units[k] for k in metered_units(model, recording.channels)):
        voltage, current = recording.select(terminal_channels(unit.name)).T
        powers = (voltage * current.conj()).real
        if len(powers := powers[np.isfinite(powers)]) and (power := np.median(powers)) < -_MOST_MOTORING * unit.rating:
            warnings.warn(
                f"{recording.source}: unit {unit.name} draws {-power * model.case.base_mva:.0f} MW. Unless it is "
                f"pumping, IG_{unit.name} is reversed and its estimates are wrong; set `reverse = true` in a map",
                DataWarning,
                3,
            )


def standalone_case(
    data: PathLike, recording: RecordingLike, *, frequency: float = 60.0, base_mva: float | None = None
) -> Case:
    """Make a case with no network, for the methods that need only a unit's own PMU.

    Args:
        data: A machine table or a DYR file.
        recording: A recording, its file or files, or a DataFrame with the standard column names.
        frequency: The nominal frequency in Hz.
        base_mva: The base of a recording in per unit. By default it is the base that the recording was read with, if it
            was in amperes or MW, and else the machine's.

    Returns:
        Each generator in the recording, alone on its bus, at its first recorded output.
    """
    recording = as_recording(recording, signals=True)
    is_base_given, base_mva = base_mva is not None, base_mva or recording.base_mva
    recording = recording.on_base(base_mva) if base_mva else recording
    names = [name[3:] for name in recording.channels if name.upper().startswith("IG_")]
    if any("?" in name for name in names):
        raise InputError(
            "the channel map is still a draft: name each generator's V_<bus> and IG_<bus>_<id>, or delete it"
        )
    if not names or not all(name.partition("_")[0].isdecimal() for name in names):
        raise InputError(f"{recording.source} needs the channels V_<bus> and IG_<bus>_<id> of a generator")
    units, loads = [], []
    for name in names:
        phasors = recording.select(terminal_channels(name))
        if not (usable := np.isfinite(phasors).all(axis=1) & (phasors[:, 0] != 0)).any():
            raise InputError(f"{recording.source} has no complete frame for unit {name}")
        voltage, current = phasors[usable.argmax()]
        power, (bus, _, unit) = complex(voltage * current.conjugate()), name.partition("_")
        units.append(Generator(int(bus), unit, power.real, power.imag, float(abs(voltage)), base_mva=base_mva or 100))
        loads.append(Load(int(bus), power.real, power.imag))
    buses = tuple(Bus(number, "slack") for number in dict.fromkeys(unit.bus for unit in units))
    case = Case(Path(data).stem, buses, (), tuple(units), tuple(loads), base_mva=base_mva or 100, frequency=frequency)
    records = read_dyr(data) if Path(data).suffix.lower() == ".dyr" else read_machine_table(data, case)
    if (
        base_mva
        and not is_base_given
        and (unrated := [record.name for record in records if record.base_mva is None and record.name in names])
    ):
        note = (
            f"gives no base for unit {listing(dict.fromkeys(unrated))}, so its data are taken to be on {base_mva:g} MVA"
        )
        warnings.warn(f"{data} {note}; give --base-mva, or a table with a base_mva column", DataWarning, 2)
    return replace(case, dynamics=records if base_mva else tuple(replace(r, base_mva=None) for r in records))
