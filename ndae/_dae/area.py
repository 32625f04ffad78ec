"""Cutting areas out of a solved grid."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from grid import InputError, Load, PowerFlow, admittance_matrix

_Positions = Mapping[int, list[int]]


class AreaCutter:
    """For one power flow. Each cut takes time in proportion to its own size, and not to the grid's."""

    def __init__(self, flow: PowerFlow) -> None:
        self._flow, case = flow, flow.case
        self._branches = _by_bus((branch.from_bus, branch.to_bus) for branch in case.branches)
        self._generators, self._loads, self._shunts, self._dynamics = (
            _by_bus([record.bus] for record in records)
            for records in (case.generators, case.loads, case.shunts, case.dynamics)
        )

    def cut(self, area: Collection[int]) -> tuple[PowerFlow, set[int]]:
        """The solution for an area with its tie lines, and the border: the buses at the ties' far ends.

        All that lies beyond a border bus becomes a load there. A three-winding transformer's star point goes with the
        area.
        """
        flow, case = self._flow, self._flow.case
        inside = {bus for bus in area if bus in case.bus_index}
        inside |= {bus for bus in self._reached(inside) if case.buses[case.bus_index[bus]].internal}
        border = self._reached(inside) - inside
        buses, units = sorted(case.bus_index[bus] for bus in inside | border), _at(self._generators, inside)
        if not units:
            raise InputError(f"{case.name}: the area has no running generator")
        part = replace(
            case,
            buses=_chosen(case.buses, buses),
            branches=_chosen(case.branches, _at(self._branches, inside)),
            generators=_chosen(case.generators, units),
            loads=_chosen(case.loads, _at(self._loads, inside)),
            shunts=_chosen(case.shunts, _at(self._shunts, inside)),
            dynamics=_chosen(case.dynamics, _at(self._dynamics, inside)),
        )
        vm, va, is_border = flow.vm[buses], flow.va[buses], np.isin(list(part.bus_index), list(border))
        voltage = vm * np.exp(1j * va)
        demand = np.where(is_border, -voltage * (admittance_matrix(part) @ voltage).conj(), flow.demand[buses])
        beyond = (Load(part.buses[k].number, demand[k].real, demand[k].imag) for k in np.flatnonzero(is_border))
        part = replace(part, loads=(*part.loads, *beyond))
        return replace(flow, case=part, vm=vm, va=va, demand=demand, generation=flow.generation[units]), border

    def _reached(self, buses: set[int]) -> set[int]:
        """The ends of the branches that touch these buses."""
        branches = _chosen(self._flow.case.branches, _at(self._branches, buses))
        return {bus for branch in branches for bus in (branch.from_bus, branch.to_bus)}


def _by_bus(buses_of_each: Iterable[Iterable[int]]) -> _Positions:
    positions = defaultdict(list)
    for k, buses in enumerate(buses_of_each):
        for bus in buses:
            positions[bus].append(k)
    return positions


def _at(positions: _Positions, buses: set[int]) -> list[int]:
    return sorted({k for bus in buses for k in positions.get(bus, ())})


def _chosen(records: Sequence[Any], positions: list[int]) -> tuple[Any, ...]:
    return tuple(records[k] for k in positions)
