"""The models of a grid's areas, and where their entries are in the whole grid's."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grid import Channel, PowerFlow, all_channels
from ndae._dae.area import AreaCutter
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._dae.partition import Area
from ndae._numerics.arrays import Index


class Cut(NamedTuple):
    """All that a process needs to build an area's model: its `buses`, its power `flow`, its `border` and a scale."""

    buses: tuple[int, ...]
    flow: PowerFlow
    border: set[int]
    typical_load: float


class AreaModels:
    """Cuts areas out of the whole grid's model. They share its units."""

    def __init__(self, whole: Model) -> None:
        self._whole, self._cutter = whole, AreaCutter(whole.flow)
        self._units = {unit.name: unit for unit in whole.units}
        self._outer_border = {whole.buses[k] for k in np.flatnonzero(whole.is_border)}

    def cut(self, area: Area, position: int) -> Cut:
        flow, border = self._cutter.cut(area.buses)
        case = replace(flow.case, name=f"{flow.case.name}, {area_name(position)}")
        border |= self._outer_border & case.bus_index.keys()
        return Cut(area.buses, replace(flow, case=case), border, self._whole.typical_load)

    def model(self, cut: Cut) -> Model:
        units = {g.name: self._units[g.name] for g in cut.flow.case.generators if g.name in self._units}
        return Model._of_area(self._whole.source, self._whole.options, *cut, units)


def area_name(position: int) -> str:
    return f"area {position + 1}"


def bus_in_name(name: str) -> int | None:
    """That of a bus, a branch, a unit or a channel, which is the first number in its name."""
    number = re.search(r"\d+", name)
    return int(number[0]) if number else None


def channels_in(models: Sequence[Model], channels: Sequence[Channel]) -> list[list[str]]:
    """For each model, the names of those of the whole grid's channels that it has."""
    at_bus = defaultdict(list)
    for k, channel in enumerate(channels):
        at_bus[channel.bus].append(k)
    found = []
    for model in models:
        possible = {channel.name for channel in all_channels(model.case)}
        near = (channels[k].name for k in sorted(k for bus in model.buses for k in at_bus.get(bus, ())))
        found.append([name for name in near if name in possible])
    return found


class Places(NamedTuple):
    """Where some entries are in an area's `own` array, and in the `whole` grid's."""

    own: Index
    whole: Index

    def copy(self, from_area: np.ndarray, to_whole: np.ndarray) -> None:
        """These are columns."""
        to_whole[..., self.whole] = from_area[..., self.own]

    def shifted(self, own: int, whole: int) -> "Places":
        return Places(self.own + own, self.whole + whole)

    def paired(self) -> "Places":
        """In arrays that have two entries in place of each one."""
        return Places(*(np.column_stack([2 * places, 2 * places + 1]).ravel() for places in self))


def joined(*several: Places) -> Places:
    return Places(*map(np.concatenate, zip(*several, strict=True)))


class Layout(NamedTuple):
    """The places of an area's home `units`, their `variables`, its home `buses` and their `channels`.

    `all_variables` and `all_channels` say where each of the area's own is in the whole grid, at home or not.
    """

    units: Places
    variables: Places
    buses: Places
    channels: Places
    all_variables: Index
    all_channels: Index


def lay_out(whole: Matrices, parts: Sequence[Matrices], areas: Sequence[Area]) -> list[Layout]:
    """For each area, whose matrices are among the `parts`."""
    unit_at = {unit.name: k for k, unit in enumerate(whole.model.units)}
    channel_at = {channel.name: k for k, channel in enumerate(whole.channels)}
    layouts = []
    for matrices, area in zip(parts, areas, strict=True):
        model, counts = matrices.model, np.diff(matrices.model.offsets)
        units = np.array([unit_at[unit.name] for unit in model.units])
        variables = np.arange(len(model.z0)) + np.repeat(whole.model.offsets[units] - model.offsets[:-1], counts)
        buses = np.array([whole.case.bus_index[bus] for bus in model.buses])
        channels = np.array([channel_at[channel.name] for channel in matrices.channels])
        is_home = np.isin(model.buses, area.home)
        at_home = (
            (units, is_home[model.unit_bus]),
            (variables, np.repeat(is_home[model.unit_bus], counts)),
            (buses, is_home),
            (channels, np.isin([channel.bus for channel in matrices.channels], area.home)),
        )
        first, second, third, fourth = (Places(np.flatnonzero(chosen), places[chosen]) for places, chosen in at_home)
        layouts.append(Layout(first, second, third, fourth, variables, channels))
    return layouts
