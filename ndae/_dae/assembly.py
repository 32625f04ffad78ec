"""From a case's dynamic records to its units, with one account of what was left out."""

import contextlib
import warnings
from collections import Counter, defaultdict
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
from ndae._dae.unit import Unit
from ndae.models import MODELS, Device, Machine, Values, require_positive, supported_machine


def operating_point(case: Case) -> PowerFlow:
    """The power flow of a case's live part. Reactive limits apply only if a machine could not run without them."""
    flow = power_flow(energised(case) if any(g.in_service for g in case.generators) else case)
    units = zip(flow.case.generators, flow.generation, strict=True)
    if starved := [g.name for g, s in units if s.imag < min(g.q_min, 0) - 0.5 * g.base_mva / case.base_mva]:
        with contextlib.suppress(PowerFlowError):
            flow = power_flow(flow.case, q_limits=True)
            note = f"reactive limits are enforced, or unit {listing(starved)} would absorb far more than it can"
            warnings.warn(f"{case.name}: {note}", DataWarning, 4)
    return flow


def build_units(case: Case, flow: PowerFlow, level: str, controllers: bool) -> dict[str, Unit]:
    """The unit of each running generator that has a machine record. `flow` solves the live part of `case`."""
    live = flow.case
    known = {g.name.upper() for g in case.generators}
    records: dict[str, list[DynamicRecord]] = defaultdict(list)
    for record in case.dynamics:
        if record.model in MODELS:
            records[record.name.upper()].append(record)
    units, problems = {}, []
    for generator, power in zip(live.generators, flow.generation, strict=True):
        voltage = complex(flow.voltage[live.bus_index[generator.bus]])
        try:
            devices, base = _devices(generator, records.get(generator.name.upper(), []), level, controllers)
            if devices:
                current = complex(power / voltage).conjugate()
                unit = Unit(generator.name, devices, base / case.base_mva, case.frequency, voltage, current)
                units[generator.name] = unit
        except ValueError as error:
            problems.append(f"unit {generator.name}: {error}")
    raise_problems(f"the dynamic data of {case.name}", problems)

    counts = Counter(record.model for record in case.dynamics if record.model not in MODELS)
    if not units:
        other = f" ({listing(counts)} are not modelled)" if counts else ""
        raise InputError(f"{case.name} has no machine data for its generators{other}; give --dyr or --machines")
    effect = "Pm or Efd stays constant where its controller is missing" if controllers else "Pm and Efd are estimated"
    notes = {
        f"records that are not modelled ({effect})": [f"{model} ({n})" for model, n in sorted(counts.items())],
        "table columns that their model does not use": sorted({*chain(*map(_unused, chain(*records.values())))}),
        "records for units that the case does not have": sorted(records.keys() - known),
        "units with no machine record, taken as negative loads": [
            g.name for g in live.generators if g.name not in units
        ],
        "units that start beyond a controller limit, whose limits are lifted": [
            name for name, unit in units.items() if unit.beyond_limits
        ],
    }
    for note, items in notes.items():
        if items:
            warnings.warn(f"{case.name}: {note}: {listing(items, 40)}", DataWarning, 3)
    return units


def _unused(record: DynamicRecord) -> set[str]:
    """The named values that are no parameter of the record's model, which may be misspellings."""
    model = MODELS[record.model]
    used = set(map(str.lower, model.declared()))
    return record.parameters.keys() - used - ({"ra", "xdp"} if model.role == "machine" else set())


def _devices(
    generator: Generator, records: list[DynamicRecord], level: str, controllers: bool
) -> tuple[list[tuple[type[Device], Values]], float]:
    """A unit's models with their values, machine first, and their MVA base."""
    roles: dict[str, DynamicRecord] = {}
    for record in records:
        role = MODELS[record.model].role
        if role in roles:
            raise ValueError(f"it has two {role} records, {roles[role].model} and {record.model}")
        if controllers or role == "machine":
            roles[role] = record
    if "machine" not in roles:
        return [], 0
    base = generator.base_mva if roles["machine"].base_mva is None else roles["machine"].base_mva
    require_positive({"base_mva": base}, "base_mva")
    devices: list[tuple[type[Device], Values]] = []
    for role in ("machine", "exciter", "stabiliser", "governor"):
        if role in roles:
            record = roles[role]
            model = MODELS[record.model]
            try:
                values = model.read(record)
                if issubclass(model, Machine):
                    to_base = base / generator.base_mva
                    values.setdefault("Ra", record.parameters.get("ra", generator.r_source * to_base))
                    values.setdefault("Xdp", record.parameters.get("xdp", generator.x_source * to_base))
                    model = machine = supported_machine(model, values, level)
                    if not machine.has_field:
                        roles.pop("exciter", None)
                    if "exciter" not in roles:
                        roles.pop("stabiliser", None)
                devices.append((model, model.prepare(values)))
                if role == "machine":
                    require_positive(devices[0][1], "H")
            except ValueError as error:
                raise ValueError(f"in its {record.model} record, {error}") from None
    return devices, base
