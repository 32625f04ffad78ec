"""DC converters, FACTS devices and motors, which a case holds as loads of fixed power."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from grid._errors import PowerFlowError
from grid._network.case import Case, Generator, Load
from grid._network.powerflow import solve_power_flow


class Injection(NamedTuple):
    """The `power` that a device gives to a bus. With a `v_set`, its reactive part is whatever holds that voltage."""

    bus: int
    power: complex
    v_set: float | None = None
    q_min: float = 0.0
    q_max: float = 0.0


def with_injections(case: Case, injections: Sequence[Injection], *, q_limits: bool) -> Case:
    """The case with a load for each. A power flow finds the reactive power of those that hold a voltage."""
    fixed = [injection for injection in injections if injection.v_set is None]
    regulating = [injection for injection in injections if injection.v_set is not None]
    case = with_loads_for(case, fixed)
    has_plant = {g.bus for g in case.generators if g.in_service}
    if regulating:
        stand_ins = tuple(
            Generator(
                *(
                    device.bus,
                    f"converter{k}",
                    device.power.real,
                    device.power.imag,
                    device.v_set or 1.0,
                    device.q_min,
                    device.q_max,
                ),
                holds_q=device.bus in has_plant,  # which holds the voltage itself
            )
            for k, device in enumerate(regulating)
        )
        held = {injection.bus for injection in regulating} - has_plant
        buses = tuple(replace(bus, kind="pv") if bus.number in held and bus.kind == "pq" else bus for bus in case.buses)
        units = case.generators
        if q_limits:  # only the devices' own
            units = tuple(replace(g, q_min=-float("inf"), q_max=float("inf")) if not g.holds_q else g for g in units)
            units = tuple(replace(g, q_min=g.q, q_max=g.q) if g.holds_q else g for g in units)
        with suppress(PowerFlowError):  # whoever solves the case will be told
            flow = solve_power_flow(replace(case, buses=buses, generators=units + stand_ins), q_limits=q_limits)
            solved = flow.generation[len(units) :].imag
            regulating = [
                injection._replace(power=complex(injection.power.real, q))
                for injection, q in zip(regulating, solved, strict=True)
            ]
    return with_loads_for(case, regulating)


def with_loads_for(case: Case, injections: Sequence[Injection]) -> Case:
    """The case with these powers as they stand."""
    loads = [
        Load(device.bus, -float(device.power.real), -float(device.power.imag)) for device in injections if device.power
    ]
    return replace(case, loads=(*case.loads, *loads))
