"""PSS/E RAW files, versions 29 to 35."""

import math
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

from grid._errors import DataWarning, InputError, PowerFlowError
from grid._network.case import Branch, Bus, Case, Generator, Load, Shunt
from grid._network.injections import with_injections
from grid._network.powerflow import PowerFlow, solve_power_flow
from grid._network.validation import validate_case
from grid._readers.matpower import BUS_KINDS
from grid._readers.raw_devices import TIE_REACTANCE, Devices, read_devices
from grid._readers.raw_layout import Layout, read_layout
from grid._readers.raw_transformers import Transformers
from grid._readers.stored_solution import as_solved, distance_from_stored
from grid.support.messages import listing
from grid.support.psse_fields import Row

_LIMITS_FROM_POWER_FACTOR, _FIXED_POWER_FACTOR, _INFEED = 2, 3, 4  # a generator's WMOD


def read_raw(path: Path, q_limits: bool = False) -> Case:
    """Read a RAW file. Taps and switched shunts stay as stored; DC lines and FACTS devices become fixed injections."""
    layout = read_layout(path)
    header, version, column = layout.header, layout.version, layout.rows
    if not (base := header.number(1, 100.0)) > 0:
        raise InputError(f"{header.place}: the system MVA base must be positive")
    buses = [_bus(row, version) for row in column("bus")]
    by_number = {bus.number: bus for bus in buses}
    transformers, devices = Transformers(layout, by_number, base), read_devices(layout, by_number, base)
    branches = [_line(row, version) for row in column("branch")] + [_switch(row) for row in column("switching device")]
    branches = [b if b.r or b.x else replace(b, x=TIE_REACTANCE) for b in (*branches, *transformers.branches)]

    shunts = [_switched_shunt(row, version, base) for row in column("switched shunt")]
    for row in column("fixed shunt"):
        shunts.append(Shunt(row.whole(0), row.number(3) / base, row.number(4) / base, row.whole(2, 1) > 0))
    for row in column("bus") if version <= 30 else []:
        if row.number(4) or row.number(5):
            shunts.append(Shunt(row.whole(0), row.number(4) / base, row.number(5) / base))
    case = Case(
        path.stem,
        (*buses, *transformers.stars),
        _distinct_circuits(branches + devices.branches),
        tuple(_generator(row, version, base, by_number) for row in column("generator")),
        tuple(_load(row, version, base) for row in column("load")),
        tuple(shunts),
        base_mva=base,
        frequency=header.number(5) or 60.0,
    )
    validate_case(case, path)
    solved = as_solved(case, devices.injections)
    case = solved or with_injections(case, devices.injections, q_limits=True)
    notes = [*transformers.notes, *_device_notes(layout, devices, is_solved=solved is not None)]
    flow = _solution(case, q_limits)
    if flow is None and any(unit.regulated_bus for unit in case.generators):
        local = _with_local_regulation(case)
        if flow := _solution(local, q_limits):
            case = local
            notes.append("the power flow fails with remote regulation, so those units hold their own stored voltage")
    if flow:
        notes += _solution_notes(flow, layout, transformers, q_limits, is_solved=solved is not None)
    for note in notes:
        warnings.warn(f"{path}: {note}", DataWarning, 3)
    return case


def _solution(case: Case, q_limits: bool) -> PowerFlow | None:
    try:
        return solve_power_flow(case, q_limits=q_limits)
    except PowerFlowError:
        return None


def _with_local_regulation(case: Case) -> Case:
    units = (
        replace(unit, regulated_bus=None, v_set=case.buses[case.bus_index[unit.bus]].vm or 1.0)
        if unit.regulated_bus
        else unit
        for unit in case.generators
    )
    return replace(case, generators=tuple(units))


def _device_notes(layout: Layout, devices: Devices, is_solved: bool) -> list[str]:
    """What became of the devices that a case does not have, and what that costs."""
    notes = []
    if devices.counts:
        kinds = listing(f"{count} {kind}{'s' if count > 1 else ''}" for kind, count in devices.counts.items())
        source = "the stored solution" if is_solved else "their set-points, and estimated reactive power"
        notes.append(
            f"these became loads with the power of {source}: {kinds}. Their controls are not modelled, so in a "
            "disturbance they act as loads do"
        )
    if layout.rows("GNE"):
        notes.append("its user-written network elements (GNE) are left out, so their power is missing from the case")
    return notes


def _solution_notes(
    flow: PowerFlow, layout: Layout, transformers: Transformers, q_limits: bool, is_solved: bool
) -> list[str]:
    """Why our solution may not be PSS/E's, if there is reason to think so."""
    switched = sum(row.whole(2 if layout.version >= 35 else 1, 1) > 0 for row in layout.rows("switched shunt"))
    controls = {"tap changers": transformers.controlled, "switched shunts": switched}
    frozen = " and ".join(f"{kind} ({count})" for kind, count in controls.items() if count)
    if distance := distance_from_stored(flow):
        cause = "The file may have been changed since it was solved"
        cause += f", or its {frozen} may have to move, which they do not here" if frozen else ""
        if not q_limits and (limited := _solution(flow.case, True)) and not distance_from_stored(limited):
            cause = "The file was solved with reactive limits; --q-limits reproduces it"
        return [f"the power flow is far from the stored voltages, by up to {distance}. {cause}"]
    if frozen and not is_solved:
        return [f"it holds no solution, and its {frozen} stay as stored, so the voltages may differ from PSS/E's"]
    return []


# The numbers below are the places of fields in each record, from 0, as PSS/E's data formats give them for each version.


def _bus(row: Row, version: int) -> Bus:
    k = 8 if version <= 30 else 7
    kind = BUS_KINDS[row.code(3, "the bus type", 4)]
    vm, va, area = row.number(k, 1.0), math.radians(row.number(k + 1)), row.number(6 if version <= 30 else 4)
    return Bus(row.whole(0), kind, vm, va, row.number(2), row.text(1), area=int(area))


def _load(row: Row, version: int, base: float) -> Load:
    p, q, ip, iq, yp, yq = (row.number(k) / base for k in range(5, 11))
    if version >= 34 and row.whole(16, 0):  # distributed generation behind the load
        p, q = p - row.number(14) / base, q - row.number(15) / base
    return Load(row.whole(0), p, q, ip, iq, yp, -yq, row.whole(2, 1) > 0)


def _generator(row: Row, version: int, base: float, buses: dict[int, Bus]) -> Generator:
    k, mode_field = (9, 28) if version >= 35 else (8, 26)
    bus, regulated = row.whole(0), row.whole(7, 0)
    p, q, q_max, q_min = (row.number(j, default) / base for j, default in ((2, 0), (3, 0), (4, 9999), (5, -9999)))
    mode = row.whole(mode_field, 0)
    if mode in (_LIMITS_FROM_POWER_FACTOR, _FIXED_POWER_FACTOR):
        if not 0 < abs(factor := row.number(mode_field + 1, 1.0)) <= 1:
            raise InputError(f"{row.place}: the power factor WPF is {factor:g}; its size must be above 0 and up to 1")
        reactive = p * math.tan(math.acos(factor))
        q_min, q_max = (reactive, reactive) if mode == _FIXED_POWER_FACTOR else (-abs(reactive), abs(reactive))
    elif mode == _INFEED:
        q_min = q_max = q
    # PSS/E regulates the unit's own bus if the other one is a swing bus or is out of service.
    is_remote = regulated != bus and regulated in buses and buses[regulated].kind in ("pq", "pv")
    has_step_up = bool(row.number(k + 3) or row.number(k + 4))
    return Generator(
        bus,
        row.text(1, "1").replace(" ", ""),
        p=p,
        q=q_max if q_min == q_max else q,
        v_set=row.number(6, 1.0),
        q_min=q_min,
        q_max=q_max,
        base_mva=row.number(k) if row.number(k) > 0 else base,
        r_source=row.number(k + 1),
        x_source=row.number(k + 2, 1.0),
        in_service=row.whole(k + 6, 1) > 0,
        regulated_bus=regulated if is_remote else None,
        q_share=(row.number(k + 7) / 100 if row.number(k + 7) > 0 else 1.0) if is_remote else 1.0,
        holds_q=q_min == q_max,
        r_step_up=row.number(k + 3),
        x_step_up=row.number(k + 4),
        step_up_tap=(row.number(k + 5) or 1.0) if has_step_up else 1.0,
    )


def _line(row: Row, version: int) -> Branch:
    k = 19 if version >= 34 else 9
    return Branch(
        *(row.whole(0), abs(row.whole(1)), row.text(2, "1"), row.number(3), row.number(4, None), row.number(5)),
        g_from=row.number(k),
        b_from=row.number(k + 1),
        g_to=row.number(k + 2),
        b_to=row.number(k + 3),
        in_service=row.whole(k + 4, 1) > 0,
    )


def _switch(row: Row) -> Branch:
    closed = row.whole(16, 1) > 0
    return Branch(row.whole(0), abs(row.whole(1)), row.text(2, "1"), x=row.number(3), in_service=closed)


def _switched_shunt(row: Row, version: int, base: float) -> Shunt:
    status, initial = (None, 7) if version <= 31 else (3, 9) if version <= 34 else (4, 11)
    initial -= version == 29  # which has no RMPCT
    return Shunt(row.whole(0), 0.0, row.number(initial) / base, status is None or row.whole(status, 1) > 0)


def _distinct_circuits(branches: list[Branch]) -> tuple[Branch, ...]:
    """Give a repeated circuit id between the same buses a suffix, so that every branch has its own name."""
    seen: Counter[object] = Counter()
    distinct = []
    for branch in branches:
        circuit = branch.circuit.replace(" ", "")
        key = frozenset((branch.from_bus, branch.to_bus)), circuit.upper()
        seen[key] += 1
        distinct.append(replace(branch, circuit=circuit if seen[key] == 1 else f"{circuit}.{seen[key]}"))
    return tuple(distinct)
