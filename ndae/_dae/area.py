"""Cutting one area out of a solved grid."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from grid import InputError, Load, PowerFlow, admittance_matrix


def cut_area(flow: PowerFlow, area: Collection[int]) -> tuple[PowerFlow, set[int]]:
    """The solution for an area with its tie lines, and the border: the buses at the ties' far ends.

    All that lies beyond a border bus becomes a load there. A three-winding transformer's star point goes with the area.
    """
    case = flow.case
    inside = set(area) & case.bus_index.keys()
    inside |= {bus for bus in _reached(flow, inside) if case.buses[case.bus_index[bus]].internal}
    border = _reached(flow, inside) - inside
    buses = [k for k, bus in enumerate(case.buses) if bus.number in inside or bus.number in border]
    units = [k for k, unit in enumerate(case.generators) if unit.bus in inside]
    if not units:
        raise InputError(f"{case.name}: the area has no running generator")
    part = replace(
        case,
        buses=tuple(case.buses[k] for k in buses),
        branches=tuple(b for b in case.branches if b.from_bus in inside or b.to_bus in inside),
        generators=tuple(case.generators[k] for k in units),
        loads=tuple(load for load in case.loads if load.bus in inside),
        shunts=tuple(shunt for shunt in case.shunts if shunt.bus in inside),
        dynamics=tuple(record for record in case.dynamics if record.bus in inside),
    )
    voltage, is_border = flow.voltage[buses], np.isin(list(part.bus_index), list(border))
    demand = np.where(is_border, -voltage * (admittance_matrix(part) @ voltage).conj(), flow.demand[buses])
    beyond = (Load(part.buses[k].number, demand[k].real, demand[k].imag) for k in np.flatnonzero(is_border))
    part = replace(part, loads=(*part.loads, *beyond))
    vm, va, generation = flow.vm[buses], flow.va[buses], flow.generation[units]
    return replace(flow, case=part, vm=vm, va=va, demand=demand, generation=generation), border


def _reached(flow: PowerFlow, buses: set[int]) -> set[int]:
    """The ends of the branches that touch these buses."""
    ends = ({branch.from_bus, branch.to_bus} for branch in flow.case.branches)
    return {bus for pair in ends if pair & buses for bus in pair}
