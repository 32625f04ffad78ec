"""From a case's dynamic records to its units, with one account of what was left out."""

import contextlib
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import chain

from grid import (
    Case,
    DataWarning,
    DynamicRecord,
    Generator,
    InputError,
    PowerFlow,
    PowerFlowError,
    energised,
    power_flow,
)
from grid.support.messages import listing, raise_problems
from ndae._dae.options import ModelOptions
from ndae._dae.unit import Unit
from ndae.models import (
    MODELS,
    Converter,
    Device,
    Edition,
    Machine,
    StepUp,
    Values,
    machine_name,
    nearest_machine,
    require_positive,
    supported_machine,
)

Notes = defaultdict[str, list[str]]
"""For each warning, the units or the models that it is about."""

# What each role acts on, in the order of a unit's devices.
_DRIVES = {
    "machine": "",
    "exciter": "machine",
    "stabiliser": "exciter",
    "governor": "machine",
    "converter control": "machine",
    "plant control": "converter control",
}
_LOST_MACHINES = "machines that are not modelled, so that their units are negative loads with no inertia or estimate"
_MOST_ABSORBED = 0.5  # of a machine's rating, beyond its lower reactive limit; no machine runs that far under-excited


def operating_point(case: Case) -> PowerFlow:
    """The power flow of a case's live part. Reactive limits apply only if a machine could not run without them."""
    flow = power_flow(energised(case) if any(g.in_service for g in case.generators) else case)
    units = zip(flow.case.generators, flow.generation, strict=True)
    absorbing = [g.name for g, s in units if s.imag < min(g.q_min, 0) - _MOST_ABSORBED * g.base_mva / case.base_mva]
    if absorbing:
        with contextlib.suppress(PowerFlowError):
            flow = power_flow(flow.case, q_limits=True, release=False)  # as stored designs were made
            note = f"reactive limits are enforced, or unit {listing(absorbing)} would absorb far more than it can"
            warnings.warn(f"{case.name}: {note}", DataWarning, 4)
    return flow


def build_units(case: Case, flow: PowerFlow, options: ModelOptions) -> dict[str, Unit]:
    """The unit of each running generator that has a machine record. `flow` solves the live part of `case`."""
    live, notes = flow.case, defaultdict[str, list[str]](list)
    records, unmodelled, lost_machines = sort_records(case, notes)
    units, problems = {}, []
    for generator, power in zip(live.generators, flow.generation, strict=True):
        voltage, unit_records = (
            complex(flow.voltage[live.bus_index[generator.bus]]),
            records.get(generator.name.upper(), []),
        )
        try:
            roles = records_by_role(unit_records, options.controllers)
            if "machine" not in roles:
                if lost := lost_machines.get(generator.name.upper()):
                    notes[_LOST_MACHINES].append(f"{generator.name} ({lost})")
                else:
                    notes["units with no machine record, taken as negative loads"].append(generator.name)
            elif issubclass(MODELS[roles["machine"].model], Converter) and not options.inverters:
                notes["grid-following inverters, taken as negative loads here"].append(generator.name)
            else:
                devices, base = unit_devices(generator, roles, options, notes)
                current = complex(power / voltage).conjugate()
                unit = Unit(generator.name, devices, base / case.base_mva, case.frequency, voltage, current)
                unit.uncertainties, units[generator.name] = roles["machine"].uncertainties, unit
        except ValueError as error:
            problems.append(f"unit {generator.name}: {error}")
    raise_problems(f"the dynamic data of {case.name}", problems)

    if all(unit.type.follows_grid for unit in units.values()):
        if not case.dynamics:
            raise InputError(f"{case.name} has no machine data for its generators; give --dyr or --machines")
        kinds = listing(dict.fromkeys([*lost_machines.values(), *unmodelled]))
        cause = f"{kinds} are not modelled" if kinds else "none is a machine record for a unit that runs"
        raise InputError(f"{case.name} has no machine data for its generators: of the records given, {cause}")
    constant = "Pm or Efd stays constant where its controller is missing"
    effect = constant if options.controllers else "Pm and Efd are estimated"
    known = {g.name.upper() for g in case.generators}
    notes[f"records that are not modelled ({effect})"] = [f"{model} ({n})" for model, n in sorted(unmodelled.items())]
    notes["table columns that their model does not use"] = sorted({*chain(*map(_unused, chain(*records.values())))})
    notes["records for units that the case does not have"] = sorted(records.keys() - known)
    lifted = [name for name, unit in units.items() if unit.beyond_limits]
    notes["units that start beyond a controller limit, whose limits are lifted or widened"] = lifted
    for note, items in notes.items():
        if items:
            warnings.warn(f"{case.name}: {note}: {listing(items, 40)}", DataWarning, 3)
    return units


def sort_records(case: Case, notes: Notes) -> tuple[dict[str, list[DynamicRecord]], Counter[str], dict[str, str]]:
    """Each unit's records that have a model, the others' count by name, and each unit's machine that has none."""
    records, unmodelled, lost_machines = defaultdict(list), Counter[str](), {}
    for record in case.dynamics:
        if record.model in MODELS:
            records[record.name.upper()].append(record)
        elif not (kind := machine_name(record)):
            unmodelled[record.model] += 1
        elif nearest := nearest_machine(record):
            records[record.name.upper()].append(nearest)
            note = f"{kind} is not modelled, so it is read as {nearest.model}, whose saturation and losses may differ"
            notes[note].append(record.name)
        else:
            lost_machines[record.name.upper()] = kind
    return records, unmodelled, lost_machines


def _unused(record: DynamicRecord) -> set[str]:
    """The named values that are no parameter of the record's model, which may be misspellings."""
    model = MODELS[record.model]
    used = set(map(str.lower, model.declared()))
    return record.parameters.keys() - used - ({"ra", "xdp"} if model.role == "machine" else set())


def records_by_role(records: Iterable[DynamicRecord], controllers: bool) -> dict[str, DynamicRecord]:
    """One unit's records. Raises `ValueError` if two have one role."""
    roles: dict[str, DynamicRecord] = {}
    for record in records:
        role = MODELS[record.model].role
        if role in roles:
            raise ValueError(f"it has two {role} records, {roles[role].model} and {record.model}")
        if controllers or role == "machine":
            roles[role] = record
    return roles


def unit_devices(
    generator: Generator, roles: dict[str, DynamicRecord], options: ModelOptions, notes: Notes
) -> tuple[list[tuple[type[Device], Values]], float]:
    """A unit's models with their values, machine first, and their MVA base."""
    base = generator.base_mva if roles["machine"].base_mva is None else roles["machine"].base_mva
    require_positive({"base_mva": base}, "base_mva")
    to_base = base / generator.base_mva
    devices: list[tuple[type[Device], Values]] = []
    for role in (role for role in _DRIVES if role in roles):
        record = roles[role]
        model = MODELS[record.model]
        if role != "machine" and not _has_place(role, devices):
            if options.machines == "best":  # a lower one is meant to leave controllers out
                notes[f"{role} records with nothing that is modelled to act on, left out"].append(generator.name)
            continue
        try:
            values = model.read(record)
            for note in model.approximations(values):
                notes[f"in {record.model}, {note}"].append(generator.name)
            if issubclass(model, Machine):
                values.setdefault("Ra", record.parameters.get("ra", generator.r_source * to_base))
                values.setdefault("Xdp", record.parameters.get("xdp", generator.x_source * to_base))
                model = supported_machine(model, values, options.machines)
            if "Trate" in values:
                values["MVA"] = base
            devices.append((model, model.prepare(values)))
            if issubclass(model, Machine):
                require_positive(devices[0][1], "H")
        except ValueError as error:
            raise ValueError(f"in its {record.model} record, {error}") from None
    if generator.r_step_up or generator.x_step_up:
        impedance = {"Rt": generator.r_step_up * to_base, "Xt": generator.x_step_up * to_base}
        devices.append((StepUp, impedance | {"Tap": generator.step_up_tap}))
    edition = {"Speed": float(options.speed_voltage), "Rest": 1.0, "Older": float(options._older_controllers)}
    return [*devices, (Edition, edition | {"Torque": 0.0})], base


def _has_place(role: str, devices: list[tuple[type[Device], Values]]) -> bool:
    """Whether a controller of this role has something among these devices to act on."""
    machine = devices[0][0]
    if _DRIVES[role] != "machine":
        return any(model.role == _DRIVES[role] for model, _ in devices)
    if not issubclass(machine, Machine):
        return role == "converter control"
    return not machine.is_inverter and (role == "governor" or (role == "exciter" and machine.has_field))
