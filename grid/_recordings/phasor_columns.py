"""Which of a sheet's columns belong together as one phasor."""

import warnings
from typing import Any, NamedTuple

from grid._errors import DataWarning, InputError
from grid._recordings.channel_map import PAIRS, Column, MappedChannel
from grid._recordings.labels import Label, has_numbered_sequences, read_label, words
from grid._recordings.sheet import HEAD, Sheet
from grid._recordings.times import column_name

Parts = dict[str, tuple[int, Label]]
"""The position and the label of each part of a phasor."""
# In degrees: how far each is behind phase A, in a balanced grid.
_BEHIND = {"b": 120.0, "c": -120.0, "ab": -30.0, "bc": 90.0, "ca": -150.0}


class Phasor(NamedTuple):
    """The `parts` of one phasor, and those of two more `phases` if it is their positive sequence.

    `kind` is empty if no label says. `component` is that of `parts`, as in a `Label`.
    """

    owner: str
    kind: str
    component: str
    parts: Parts
    phases: tuple[Parts, ...] = ()

    @property
    def pair(self) -> tuple[str, ...]:
        """The two parts that make it; empty if one is missing."""
        return next((pair for pair in PAIRS if set(pair) <= self.parts.keys()), ())

    @property
    def label(self) -> Label:
        """That of the first of those."""
        return self.parts[self.pair[0]][1]

    def channel(self, sheet: Sheet, name: str) -> MappedChannel:
        """With the units that its labels state."""
        columns: dict[str, Any] = {part: column_name(sheet, self.parts[part][0]) for part in self.pair}
        for key, parts in zip(("phase_b", "phase_c"), self.phases, strict=False):
            columns[key] = tuple(column_name(sheet, parts[part][0]) for part in self.pair)
        unit = self.label.unit or "pu"
        return MappedChannel(
            name,
            **columns,
            unit=unit if unit == "pu" else unit.upper().replace("K", "k"),
            angle_unit=self.parts["angle"][1].unit or "deg" if "angle" in self.pair else "deg",
            shift=_BEHIND.get(self.component, 0.0),
            stat=_stat_of(sheet, self.parts[self.pair[0]][0]),
        )


def _stat_of(sheet: Sheet, k: int) -> Column | None:
    """The STAT column that goes with this one: the only one, or the one whose PMU's name begins its label."""
    stats, label = sheet.stat_columns, words(sheet.labels[k])
    matching = [place for place, owner in stats.items() if len(stats) == 1 or (owner and label[: len(owner)] == owner)]
    return column_name(sheet, max(matching, key=lambda place: len(stats[place]))) if matching else None


def standard_phasors(sheet: Sheet) -> list[Phasor]:
    """Those whose labels are the standard names, whole or not."""
    found: dict[tuple[str, str], Parts] = {}
    for k, text in enumerate(sheet.labels):
        if (label := read_label(text)) and label.standard:
            parts = found.setdefault((label.owner, label.kind), {})
            if label.part not in parts:
                parts[label.part] = k, label
            elif not _is_copy(sheet, parts[label.part][0], k):
                raise InputError(f"{sheet.file}: column {text} appears twice, with different values")
    return [Phasor(owner, kind, "", parts) for (owner, kind), parts in found.items()]


def _is_copy(sheet: Sheet, first: int, second: int) -> bool:
    """Whether two columns begin with the same values, as where an export lists a channel twice."""
    table = next(sheet.pieces(HEAD), None)
    if table is None or (both := table[[first, second]].dropna()).empty or (both[first] != both[second]).any():
        return False
    note = f"column {sheet.labels[second]} appears twice and begins with the same values; the first is used"
    warnings.warn(f"{sheet.file}: {note}", DataWarning, 2)
    return True


def find_phasors(sheet: Sheet) -> list[Phasor]:
    """Every whole phasor: the positive sequence where there is one, else that of three phases, else one phase."""
    found: dict[tuple[str, str, str], Parts] = {}
    are_sequences, latest = has_numbered_sequences(sheet.labels), dict[tuple[str, str], str]()
    for k, text in enumerate(sheet.labels):
        if not (label := read_label(text, are_sequences)):
            continue
        if not label.kind and label.part != "magnitude":  # such as an angle, which goes with the size before it
            label = label._replace(kind=latest.get((label.owner, label.component), ""))
        earlier = found.get((label.owner, label.kind, label.component), {}).get(label.part)
        if earlier and label.standard and _is_copy(sheet, earlier[0], k):
            continue
        # The same label again is another PMU's.
        while label.part in found.get((label.owner, label.kind, label.component), {}):
            label = label._replace(owner=label.owner + " again", standard=False)
        found.setdefault((label.owner, label.kind, label.component), {})[label.part] = k, label
        latest[label.owner.replace(" again", ""), label.component] = "" if label.kind == "S" else label.kind
    for (owner, kind, component), parts in list(found.items()):
        # An angle may also come before its size. And beside VM, VA is the angle and not phase A.
        if parts.keys() == {"angle"} and (not kind or component == "a"):
            others = [(owner, other_kind, "" if kind else component) for other_kind in ([kind] if kind else "VI")]
            if other := next((found[key] for key in others if found.get(key, {}).keys() == {"magnitude"}), None):
                other["angle"] = parts.pop("angle")
    whole = {key: phasor for key, parts in found.items() if (phasor := Phasor(*key, parts)).pair}
    return [best for owner, kind in dict.fromkeys(key[:2] for key in whole) if (best := _best(whole, owner, kind))]


def _best(whole: dict[tuple[str, str, str], Phasor], owner: str, kind: str) -> Phasor | None:
    by_component = {key[2]: phasor for key, phasor in whole.items() if key[:2] == (owner, kind)}
    if "" in by_component:
        return by_component[""]
    for names in (("a", "b", "c"), ("ab", "bc", "ca")):
        phases = [by_component[name] for name in names if name in by_component]
        if len(phases) == 3 and kind != "S" and len({phase.pair for phase in phases}) == 1:
            return phases[0]._replace(phases=(phases[1].parts, phases[2].parts))
        if phases and kind != "S":  # one phase's power is not the whole's
            return phases[0]
    return None
