"""The channel map that a recording is read with, and changing it."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from grid._network.case import Case
from grid._recordings.channel_map import ChannelMap, MappedChannel, read_channel_map
from grid._recordings.conversion import to_per_unit
from grid._recordings.drafting import standard_map
from grid._recordings.sheets import open_sheet
from grid.support.base_voltages import base_voltages
from grid.support.files import Files, PathLike

_DIGITS = 6  # significant; far finer than any correction is known


class Remapping(NamedTuple):
    """A channel is truly the one that was read as `source`, times `factor`, and is `delay` seconds late."""

    source: str
    factor: complex
    delay: float
    note: str


def map_in_use(path: Files, channel_map: PathLike | None) -> ChannelMap:
    """The one in this file, or else the one that the recording's standard names amount to."""
    return read_channel_map(channel_map) if channel_map else standard_map(open_sheet(path))


def remapped(mapping: ChannelMap, case: Case, changes: Mapping[str, Remapping]) -> ChannelMap:
    """The map that reads these channels, whose names are in upper case, rightly."""
    given = {channel.name.upper(): channel for channel in mapping.channels}
    kv = dict(zip(given, base_voltages(mapping.channels, case), strict=True))
    channels = dict(given)
    for name, (source, factor, delay, note) in changes.items():
        if name not in given or source not in given:
            continue
        original = given[source]
        # Columns in volts or amperes come onto the base of the bus that they are now named for.
        new_kv = original.base_kv or kv[name]
        factor *= to_per_unit(original, kv[source], case.base_mva) / to_per_unit(original, new_kv, case.base_mva)
        if original.kind == "S" and (voltage := changes.get(f"V_{given[name].bus}")):  # the current is conj(S / V)
            factor = factor.conjugate() * voltage.factor
        elif original.kind == "S":
            factor = factor.conjugate()
        note = "; ".join(filter(None, (original.note, note)))
        channels[name] = _multiplied(
            replace(original, name=given[name].name, delay=_rounded(original.delay + delay), note=note), factor
        )
    return replace(mapping, channels=tuple(channels.values()))


def _multiplied(channel: MappedChannel, factor: complex) -> MappedChannel:
    is_reversed = math.isclose(abs(cmath.phase(factor)), math.pi)
    shift = math.remainder(channel.shift + (0 if is_reversed else math.degrees(cmath.phase(factor))), 360)
    scale, reverse = _rounded(channel.scale * abs(factor)), channel.reverse != is_reversed
    return replace(channel, scale=scale, shift=_rounded(round(shift, _DIGITS)), reverse=reverse)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
