"""A channel map from a file's labels: exactly for the standard names, and as a draft for any others."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from grid._errors import DataWarning, InputError
from grid._network.case import Case
from grid._readers.load import CaseLike, as_case
from grid._recordings.channel_map import ChannelMap, MappedChannel
from grid._recordings.labels import UNITS, is_fraction, is_time
from grid._recordings.naming import GENERATOR_WORDS, Namer
from grid._recordings.numbers import NumberReader
from grid._recordings.phasor_columns import Phasor, find_phasors, standard_phasors
from grid._recordings.sheet import Sheet
from grid._recordings.sheets import open_sheet
from grid._recordings.times import column_name, find_time
from grid.support.files import Files
from grid.support.messages import listing
from grid.support.signals import is_signal, signal_name

_USUAL_KV = np.array([11, 13.8, 20, 33, 69, 110, 115, 138, 161, 220, 230, 275, 345, 400, 500, 765])
_USUAL_BASE_MVA = 100.0
_MOST_VOLTAGE_PU, _MOST_CURRENT_PU, _MOST_KV = 2.0, 50.0, 1200.0  # larger values are in a smaller unit
_STAND_IN_KV = 100.0  # for a current that has no voltage beside it
_USUAL_VOLTAGE = 1.02  # pu; transmission grids run a little above their nominal voltage


def standard_map(sheet: Sheet, signals: bool = False) -> ChannelMap:
    """The map of a file whose labels are the standard names, perhaps with units.

    With `signals`, it takes those too, and a voltage that has no angle.
    """
    time, phasors = find_time(sheet), standard_phasors(sheet)
    if not phasors:
        raise InputError(
            f"{sheet.file}: found no `<channel>_mag` and `<channel>_ang` columns; for other names, draft a channel map "
            "with `ndae map` and give it with --map"
        )
    values = _single_columns(sheet, phasors) if signals else {}
    phasors = [phasor for phasor in phasors if phasor.owner not in {channel.name for channel in values.values()}]
    if halves := [phasor.owner for phasor in phasors if not phasor.pair]:
        raise InputError(f"{sheet.file}: channel {listing(halves)} needs both a `_mag` and an `_ang` column")
    used = {sheet.labels[k] for phasor in phasors for k, _ in phasor.parts.values()} | {sheet.labels[k] for k in values}
    used |= {sheet.labels[k] for k in sheet.stat_columns} | {label for label in sheet.labels if label.endswith("(Hz)")}
    others = (name for name in sheet.labels if name and name not in used)
    if unused := [name for name in others if not is_time(name) and not is_fraction(name)]:
        warnings.warn(f"{sheet.file}: columns that are not phasors are left out: {listing(unused)}", DataWarning, 3)
    try:
        return ChannelMap((*(phasor.channel(sheet, phasor.owner) for phasor in phasors), *values.values()), time)
    except InputError as error:
        raise InputError(f"{sheet.file}: {error}") from None


def _single_columns(sheet: Sheet, phasors: list[Phasor]) -> dict[int, MappedChannel]:
    """By their places: the signals, and each voltage with no angle whose bus's currents are all given as P and Q."""
    found = {k: (name, "pu") for k, label in enumerate(sheet.labels) if (name := signal_name(label))}
    with_angles = {
        phasor.owner.split("_")[1] for phasor in phasors if phasor.kind == "I" and not is_signal(phasor.owner)
    }
    for phasor in phasors:
        if phasor.kind == "V" and phasor.parts.keys() == {"magnitude"} and phasor.owner[2:] not in with_angles:
            k, label = phasor.parts["magnitude"]
            found[k] = phasor.owner, label.unit or "pu"
    return {k: MappedChannel(name, unit=unit, value=column_name(sheet, k)) for k, (name, unit) in found.items()}


def draft_channel_map(path: Files | pd.DataFrame, case: CaseLike | None = None) -> ChannelMap:
    """Guess a channel map from a recording's labels and first rows.

    A name that is a guess ends in a question mark. A channel that cannot be tied to the case at all gets a name such as
    `V_?1`. No command but `map` and `inspect` takes either.

    Args:
        path: A file, several files, a folder, a pattern such as `pmu*.csv`, or a DataFrame.
        case: Its buses' numbers and names are looked for in the labels.

    Returns:
        The draft. Each channel's `note` asks about what was guessed.
    """
    case = None if case is None else as_case(case)
    sheet = open_sheet(path)
    draft = _Draft(sheet, case)
    for phasor in sorted(draft.phasors, key=lambda phasor: phasor.kind != "V"):
        draft.add(phasor)
    channels = tuple(draft.channels.values())
    needs_base = not case and any(channel.kind != "V" and channel.unit != "pu" for channel in channels)
    return ChannelMap(channels, find_time(sheet), base_mva=_USUAL_BASE_MVA if needs_base else None)


class _Draft:
    """The `channels` so far. The voltages must be added first, since each is the site of its owner's currents."""

    def __init__(self, sheet: Sheet, case: Case | None) -> None:
        self._sheet, self._case, self._namer = sheet, case, Namer(case)
        self._numbers, found = NumberReader(sheet.file, sheet.decimal), find_phasors(sheet)
        self._table = next(sheet.pieces(max(10, min(2000, 500_000 // len(sheet.labels)))), None)
        if not found or self._table is None:
            raise InputError(f"{sheet.file}: no two columns look like a phasor; write the channel map by hand")
        currents = {phasor.owner for phasor in found if phasor.kind == "I"}
        self.phasors = [
            phasor._replace(kind=phasor.kind or "V")
            for phasor in found
            if phasor.kind != "S" or phasor.owner not in currents
        ]
        self._unstated = {phasor.owner for phasor in found if not phasor.kind}
        angles = [np.abs(self._values(phasor, "angle")) for phasor in found if "angle" in phasor.parts]
        self._are_radians = bool(angles) and np.nan_to_num(angles).max() <= 2 * math.pi + 1e-3
        sizes = {
            kind: [self._size(phasor) for phasor in self.phasors if phasor.kind == kind] or [0.0] for kind in "VIS"
        }
        # A file's currents share a unit. Beside voltages in per unit, a few large ones do not make it amperes.
        typical = np.median if max(sizes["V"]) < _MOST_VOLTAGE_PU else np.max
        self._typical_size = {kind: float(typical(sizes[kind])) for kind in "IS"}
        self.channels: dict[str, MappedChannel] = {}
        self._sites: dict[str, tuple[MappedChannel, Phasor]] = {}

    def add(self, phasor: Phasor) -> None:
        owner, kind, notes = phasor.owner, phasor.kind, list[str]()
        site, voltage = self._site_of(owner) or (None, None)
        channel = phasor.channel(self._sheet, self._name(phasor, site, notes))
        site = self.channels.get(f"V_{channel.bus}") or self.channels.get(f"V_{channel.bus}?") or site
        if kind == "S" and (site is None or site.bus != channel.bus):
            note = f"the power of `{owner}` is left out, since no voltage is known to go with it"
            return warnings.warn(f"{self._sheet.file}: {note}", DataWarning, 3)
        if owner in self._unstated:
            notes.append("is it a voltage?")
        if phasor.component and not phasor.phases:
            notes.append(f"does {phasor.component.upper()} alone stand for all the phases?")
        if not phasor.label.unit:
            channel = replace(
                channel, unit=_likely_unit(kind, self._size(phasor) if kind == "V" else self._typical_size[kind])
            )
            notes.append(f"is the unit {channel.unit}?")
        if "angle" in phasor.pair and not phasor.parts["angle"][1].unit and not phasor.label.standard:
            channel = replace(channel, angle_unit="rad" if self._are_radians else "deg")
            notes.append(f"are the angles in {'radians' if self._are_radians else 'degrees'}?")
        if channel.unit.lower() != "pu" and kind != "S":
            channel = _with_base(channel, self._size(phasor), site, self._case, notes)
        if channel.name.startswith("IG_") and voltage and site and self._draws_power(phasor, channel, voltage, site):
            channel = replace(channel, reverse=True)
            notes.append("it is reversed, so that the generator gives power; is that right?")
        elif kind != "V":
            notes.append(
                "does it flow out of the generator?" if channel.name.startswith("IG_") else "does it leave the bus?"
            )
        self.channels[channel.name] = channel = replace(
            channel, note=" ".join(note[0].upper() + note[1:] for note in notes)
        )
        if kind == "V":
            self._sites[owner] = channel, phasor

    def _site_of(self, owner: str) -> tuple[MappedChannel, Phasor] | None:
        """The voltage that goes with a current: its owner's, that of its line's first bus, or the only one."""
        numbers = [word for word in owner.split() if word.isdecimal()]
        at_first_bus = self._sites.get(f"bus {numbers[0]}") if len(numbers) > 1 else None
        only = next(iter(self._sites.values())) if len(self._sites) == 1 else None
        return self._sites.get(owner) or at_first_bus or only

    def _name(self, phasor: Phasor, site: MappedChannel | None, notes: list[str]) -> str:
        name = phasor.owner if phasor.label.standard else self._namer.name(phasor.owner, phasor.kind)
        if not name or {name.removesuffix("?"), name.removesuffix("?") + "?"} & self.channels.keys():
            bus = site.bus if site and phasor.kind != "V" else f"?{len(self._sites) + 1}"
            is_generator = any(word in GENERATOR_WORDS for word in phasor.owner.split())
            name = f"V_{bus}" if phasor.kind == "V" else f"IG_{bus}_1?" if is_generator else ""
            name = name if name and name not in self.channels else f"I_{bus}_?{len(self.channels) + 1}_1"
            notes.append("which channel of the case is it?")
        elif name.endswith("?"):
            notes.append("is the name right?")
        return name

    def _values(self, phasor: Phasor, part: str) -> Any:
        k = phasor.parts[part][0]
        return self._numbers.read(self._table[k], self._sheet.labels[k])  # type: ignore[index]

    def _size(self, phasor: Phasor) -> float:
        first, second = (self._values(phasor, part) for part in phasor.pair)
        sizes = first if phasor.pair[0] == "magnitude" else np.hypot(first, second)
        return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0

    def _draws_power(self, current: Phasor, channel: MappedChannel, voltage: Phasor, site: MappedChannel) -> bool:
        def direction(phasor: Phasor, mapped: MappedChannel) -> Any:
            first, second = (self._values(phasor, part) for part in phasor.pair)
            angle = second if mapped.angle_unit == "rad" else np.radians(second)
            return (angle if phasor.pair[0] == "magnitude" else np.arctan2(second, first)) + math.radians(mapped.shift)

        between = direction(current, channel) - (0 if current.kind == "S" else direction(voltage, site))
        return site.bus == channel.bus and bool(np.nansum(np.cos(between) < -0.5) > len(between) / 2)


def _likely_unit(kind: str, size: float) -> str:
    if kind == "V":
        return "pu" if size < _MOST_VOLTAGE_PU else "kV" if size < _MOST_KV else "V"
    if size < _MOST_CURRENT_PU:
        return "pu"
    return "A" if kind == "I" else "MW"


def _with_base(
    channel: MappedChannel, size: float, site: MappedChannel | None, case: Case | None, notes: list[str]
) -> MappedChannel:
    """With a base voltage where the case has none, and with whether volts are to ground."""
    case_kv = (
        case.buses[case.bus_index[int(channel.bus)]].base_kv
        if case and channel.bus.isdecimal() and int(channel.bus) in case.bus_index
        else 0
    )
    if channel.kind != "V":
        if not case_kv and not (site and site.base_kv):
            notes.append(f"what is its base voltage? {_STAND_IN_KV:g} kV stands in for it.")
        return channel if case_kv else replace(channel, base_kv=(site and site.base_kv) or _STAND_IN_KV)
    kv = max(size * UNITS["V"][channel.unit.lower()], 1e-9)
    bases = np.array([case_kv]) if case_kv else _USUAL_KV
    off = np.abs(np.log(kv * np.array([[1], [math.sqrt(3)]]) / (_USUAL_VOLTAGE * bases)))
    off[0] += 0.02  # where both fit, it is the phase's, which PMUs give
    phase, k = np.unravel_index(off.argmin(), off.shape)
    notes.append(f"is it {('line to line', 'phase to ground')[phase]}" + ("?" if case_kv else f", on {bases[k]:g} kV?"))
    return replace(channel, voltage=("line", "phase")[phase], base_kv=None if case_kv else float(bases[k]))
