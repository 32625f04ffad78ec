"""A channel map from a file's labels: exactly for the standard names, and as a draft for any others."""

import math
import re
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from grid._errors import DataWarning, InputError
from grid._network.case import Case
from grid._pmu.channels import all_channels
from grid._recordings.channel_map import PAIRS, ChannelMap, Column, MappedChannel, TimeColumn
from grid._recordings.labels import UNITS, Label, is_time, read_label, words
from grid._recordings.sheets import Sheet, open_sheet
from grid._recordings.stamps import TIME_UNITS, numbers
from grid.support.files import PathLike
from grid.support.messages import listing

_USUAL_KV = np.array([11, 13.8, 20, 33, 69, 110, 115, 138, 161, 220, 230, 275, 345, 400, 500, 765])
_PLAIN_WORDS = {"bus", "b", "line", "branch", "from", "to", "ckt", "circuit", "gen", "generator", "g", "unit", "id"}
Groups = dict[tuple[str, str], dict[str, tuple[int, Label]]]


def standard_map(sheet: Sheet) -> ChannelMap:
    """The map of a file whose labels are the standard names, perhaps with units."""
    time, groups = _time_column(sheet), _groups(sheet, standard=True)
    if not groups:
        raise InputError(
            f"{sheet.file}: found no `<channel>_mag` and `<channel>_ang` columns; for other names, draft a channel map "
            "with `ndae map` and give it with --map"
        )
    if halves := [owner for (owner, _), parts in groups.items() if not _pair(parts)]:
        raise InputError(f"{sheet.file}: channel {listing(halves)} needs both a `_mag` and an `_ang` column")
    used = {k for parts in groups.values() for k, _ in parts.values()}
    if unused := [name for k, name in enumerate(sheet.labels) if name and k not in used and not is_time(name)]:
        warnings.warn(f"{sheet.file}: columns that are not phasors are left out: {listing(unused)}", DataWarning, 3)
    try:
        return ChannelMap(tuple(_channel(sheet, owner, parts) for (owner, _), parts in groups.items()), time)
    except InputError as error:
        raise InputError(f"{sheet.file}: {error}") from None


def draft_channel_map(path: PathLike, case: Case | None = None) -> ChannelMap:
    """Guess a map from a file's labels and first rows. Each channel's `note` says what was guessed.

    A channel that cannot be tied to the `case` gets a name with a question mark, such as `V_?1`.
    """
    sheet = open_sheet(path)
    groups = {key: parts for key, parts in _groups(sheet, standard=False).items() if _pair(parts)}
    table = next(sheet.pieces(max(10, min(2000, 500_000 // len(sheet.labels)))), None)
    if not groups or table is None:
        raise InputError(f"{sheet.file}: no two columns look like a phasor; write the channel map by hand")

    def values(part: tuple[int, Label]) -> Any:
        return np.abs(numbers(table[part[0]], sheet.file, sheet.labels[part[0]]))

    angles = [values(parts["angle"]) for parts in groups.values() if "angle" in parts]
    radians = bool(angles) and np.nan_to_num(angles).max() <= 2 * math.pi + 1e-3
    largest = Counter[str]()
    for (_, kind), parts in groups.items():
        largest[kind] = max(largest[kind], np.median(np.nan_to_num(values(parts[_pair(parts)[0]]))))
    known = {c.name.upper() for c in all_channels(case)} if case else set()
    channels: dict[str, MappedChannel] = {}
    sites: dict[str, MappedChannel] = {}
    for (owner, kind), parts in sorted(groups.items(), key=lambda group: group[0][1] != "V"):
        if kind == "S" and (owner, "I") in groups:
            continue
        pair = _pair(parts)
        sizes = values(parts[pair[0]]) if pair[0] == "magnitude" else np.hypot(*(values(parts[part]) for part in pair))
        size = float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0
        name = owner if parts[pair[0]][1].standard else _tied_name(owner, kind, case, known)
        site = sites.get(owner) or (next(iter(sites.values())) if len(sites) == 1 else None)
        notes = [] if parts[pair[0]][1].standard else ["check the name" if name else "replace the name"]
        if not name or name in channels:
            bus = site.bus if site and kind != "V" else f"?{len(sites) + 1}"
            name = f"V_{bus}" if kind == "V" else f"I_{bus}_?{len(channels) + 1}_1"
        channel = _channel(sheet, name, parts)
        site = site or channels.get(f"V_{channel.bus}")
        if not parts[pair[0]][1].unit:
            channel = replace(channel, unit=_likely_unit(kind, size if kind == "V" else largest[kind]))
            notes.append("the unit is a guess")
        if "angle" in pair and not parts["angle"][1].unit and not parts["angle"][1].standard:
            channel = replace(channel, angle_unit="rad" if radians else "deg")
            notes.append(f"the angles look like {'radians' if radians else 'degrees'}")
        if channel.unit.lower() != "pu" and kind != "S":
            channel = _with_base(channel, size, site, case, notes)
        channels[name] = channel = replace(channel, note="; ".join(notes + ["check the direction"] * (kind != "V")))
        if kind == "V":
            sites[owner] = channel
    return ChannelMap(tuple(channels.values()), _time_column(sheet), base_mva=None if case else 100.0)


def _groups(sheet: Sheet, standard: bool) -> Groups:
    groups: Groups = {}
    for k, text in enumerate(sheet.labels):
        if (label := read_label(text)) and (label.standard or not standard):
            parts = groups.setdefault((label.owner, label.kind), {})
            if label.part in parts and standard:
                raise InputError(f"{sheet.file}: column {text} appears twice")
            while label.part in parts:  # the same label again is another PMU's
                label = label._replace(owner=label.owner + " again", standard=False)
                parts = groups.setdefault((label.owner, label.kind), {})
            parts[label.part] = k, label
    return groups


def _pair(parts: dict[str, Any]) -> tuple[str, ...]:
    return next((pair for pair in PAIRS if set(pair) <= parts.keys()), ())


def _column(sheet: Sheet, k: int) -> Column:
    label = sheet.labels[k]
    return label if label.isprintable() and len(sheet.places[sheet.key(label)]) == 1 and label else k + 1


def _channel(sheet: Sheet, name: str, parts: dict[str, tuple[int, Label]]) -> MappedChannel:
    pair = _pair(parts)
    columns: dict[str, Any] = {part: _column(sheet, parts[part][0]) for part in pair}
    unit = parts[pair[0]][1].unit or "pu"
    spelt = unit if unit == "pu" else unit.upper().replace("K", "k")
    return MappedChannel(
        name, **columns, unit=spelt, angle_unit=parts["angle"][1].unit or "deg" if "angle" in pair else "deg"
    )


def _time_column(sheet: Sheet) -> TimeColumn:
    named = [k for k, label in enumerate(sheet.labels) if is_time(label) and not read_label(label)]
    dates = [k for k in named if words(sheet.labels[k]) == ["date"]]
    times = [k for k in named if k not in dates] or named
    if not times and (read_label(sheet.labels[0]) or not sheet.labels[0]):
        raise InputError(f"{sheet.file}: found no `time` column")
    k = times[0] if times else 0
    unit = next((word for word in words(sheet.labels[k])[1:] if word in TIME_UNITS), None)
    return TimeColumn(_column(sheet, k), _column(sheet, dates[0]) if dates and dates[0] != k else None, unit)


def _tied_name(owner: str, kind: str, case: Case | None, known: set[str]) -> str:
    """The channel of the case that a label's bus numbers or bus names point to, if there is one."""
    if case is None:
        return ""
    names = Counter(" ".join(words(bus.name)) for bus in case.buses)
    for bus in sorted(case.buses, key=lambda bus: -len(bus.name)):
        if (name := " ".join(words(bus.name))) in owner and names[name] == 1 and re.search(r"[^\W\d]{2}", name):
            owner = re.sub(rf"\b{re.escape(name)}\b", str(bus.number), owner)
    found = [word for word in owner.split() if word not in _PLAIN_WORDS]
    unit = bool({"gen", "generator", "g", "unit"} & set(owner.split())) or len(found) == 1
    stem = "_".join(["V" if kind == "V" else "IG" if unit else "I", *found[: 1 if kind == "V" else 3]]).upper()
    fits = [name for name in known if name == stem or name.startswith(stem + "_")]
    return fits[0] if len(fits) == 1 and all(word.isdecimal() for word in found) and found else ""


def _likely_unit(kind: str, size: float) -> str:
    if kind == "V":
        return "pu" if size < 2 else "kV" if size < 1200 else "V"
    if size < 50:
        return "pu"
    return "A" if kind == "I" else "MW"


def _with_base(
    channel: MappedChannel, size: float, site: MappedChannel | None, case: Case | None, notes: list[str]
) -> MappedChannel:
    """With a base voltage where the case has none, and with whether volts are to ground."""
    own = (
        case.buses[case.bus_index[int(channel.bus)]].base_kv
        if case and channel.bus.isdecimal() and int(channel.bus) in case.bus_index
        else 0
    )
    if channel.kind != "V":
        return channel if own or not site else replace(channel, base_kv=site.base_kv)
    kv = max(size * UNITS["V"][channel.unit.lower()], 1e-9)
    bases = np.array([own]) if own else _USUAL_KV
    off = np.abs(np.log(kv * np.array([[1], [math.sqrt(3)]]) / (1.02 * bases))) + [
        [0.02],
        [0],
    ]  # PMUs give phase values
    phase, k = np.unravel_index(off.argmin(), off.shape)
    notes.append("the voltage's kind is a guess" if own else "base_kv and the voltage's kind are guesses")
    return replace(channel, voltage=("line", "phase")[phase], base_kv=None if own else float(bases[k]))
