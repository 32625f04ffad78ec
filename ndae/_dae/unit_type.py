"""A machine with its controllers as one set of equations, differentiated and compiled by SymEngine."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import symengine as se

from ndae._numerics.arrays import Real
from ndae.models import Converter, Device, Equations, Expression, Parameters, Stator

# Each device's model, with the name of each parameter and whether its value is zero.
Structure = tuple[tuple[type[Device], tuple[tuple[str, bool], ...]], ...]


class Function:
    """Machine code for a list of expressions, callable from Python or, by `addresses`, from a compiled loop."""

    def __init__(self, arguments: Sequence[Expression], results: Sequence[Expression]) -> None:
        self._code = se.Lambdify(list(arguments), [se.sympify(r) for r in results], backend="llvm", cse=True)
        entry, context = self._code.as_ctypes()
        self.addresses = ctypes.cast(entry, ctypes.c_void_p).value, context.value

    def __call__(self, arguments: Real) -> Real:
        return np.asarray(self._code(arguments))


class UnitType:
    """The equations shared by all units of one structure.

    Every function takes (variables, vd, vq, id, iq, constants), with currents on the system base. The variables are
    the states, δ and ω first, and then the inputs.
    """

    def __init__(self, structure: Structure) -> None:
        devices: dict[str, tuple[Any, Parameters]] = {}
        parameters: list[Expression] = []
        for model, given in structure:
            symbols = {name: se.Symbol(f"{model.role}.{name}") for name, _ in given}
            parameters += symbols.values()
            devices[model.role] = model, Parameters(**{name: 0 if zero else symbols[name] for name, zero in given})
        step_up = devices["step-up"][1] if "step-up" in devices else Parameters(Rt=0, Xt=0, Tap=1)
        e, machine = Equations((step_up.Rt, step_up.Xt, step_up.Tap)), devices["machine"][0]
        e._is_older = devices["edition"][1].Older != 0
        self.follows_grid = issubclass(machine, Converter)
        self.is_inverter = self.follows_grid or machine.is_inverter
        self.output_names = ("p", "q") if self.is_inverter else ("pm", "efd")
        stator, outputs, resolved = (_write_converter if self.follows_grid else _write_machine)(e, devices)
        if self.is_inverter:
            vd, vq, i_d, iq = e.terminal
            outputs = [vd * i_d + vq * iq, vq * i_d - vd * iq]
        e.rate(e.delta, e.nominal_speed * e.speed)

        first = {"delta": 0, "omega": 1, "eq1": 2, "ed1": 3}
        ordered = sorted(
            e.variables.items(), key=lambda v: (v[1].rate is None, first.get(v[0], 4), v[1].kind != "flux")
        )
        renamed = {"delta": "pllangle", "omega": "pllspeed"} if self.follows_grid else {}
        self.names = tuple(renamed.get(name, name) for name, _ in ordered)
        self.kinds = tuple(variable.kind for _, variable in ordered)
        self.state_count = sum(variable.rate is not None for _, variable in ordered)
        self.signals = [variable.symbol for _, variable in ordered] + list(e.terminal)
        self.arguments = [*self.signals, *e.constants, *parameters, *e._held, *e.initial_values]
        self.expressions = [resolved(0 if v.rate is None else v.rate) for _, v in ordered]
        self.expressions += [resolved(step_up.Tap * stator.ed), resolved(step_up.Tap * stator.eq)]
        if any(value.free_symbols & {e.delta} for value in self.expressions):
            raise ValueError("a model's equations may not depend on the rotor angle")
        if any(value.free_symbols & set(e.terminal) for value in self.expressions[-2:]):
            raise ValueError("a machine's internal voltages may depend on its states only")
        reactances = [step_up.Tap**2 * (x + step_up.Xt) for x in (stator.xd, stator.xq)]

        self.rates = Function(self.arguments, self.expressions[:-2] + list(map(resolved, outputs)))
        """The variables' derivatives, then Pm and Efd, or an inverter's P and Q. Powers are on the system base."""
        self.emf = Function(self.arguments, self.expressions[-2:])
        self.start = Function(self.arguments, [v.start for _, v in ordered] + reactances)
        """A first guess of the variables, then the stator's reactances on the machine's base."""
        self.initial_count = len(e.initial_values)
        self._initial_values = list(map(resolved, e.initial_values.values()))
        self.held_count = len(e._held)
        self._held_errors = list(map(resolved, e._held.values()))

    @cached_property
    def held_errors(self) -> Function:
        """For the `held_count` constants before the initial values: what each must bring to zero at rest."""
        return Function(self.arguments, self._held_errors)

    @cached_property
    def initial_values(self) -> Function:
        """The last `initial_count` constants, which are those of the state of rest."""
        return Function(self.arguments, self._initial_values)

    @cached_property
    def slopes(self) -> list[Expression]:
        """The derivatives of (rates, ed, eq) by (variables, vd, vq, id, iq), row after row."""
        return [value.diff(signal) for value in self.expressions for signal in self.signals]

    @cached_property
    def jacobian(self) -> Function:
        """The `slopes`, compiled."""
        return Function(self.arguments, self.slopes)

    def curved(self, local: bool) -> list[bool]:
        """Which variables the Jacobian depends on: in the network's frame, or in the rotor's with the power known."""
        width = len(self.signals)
        parts = [slope for k, slope in enumerate(self.slopes) if not (local and k // width == 1)]
        parts += [] if local else [self.signals[0], *self.expressions[-2:]]
        used = set().union(*(part.free_symbols for part in parts))
        return [signal in used for signal in self.signals[:-4]]


Devices = dict[str, tuple[Any, Parameters]]
Written = tuple[Stator, list[Expression], Callable[[Expression], Expression]]
"""The stator, the outputs, and what replaces the signals that were used before their equations were written."""


def _write_machine(e: Equations, devices: Devices) -> Written:
    def write(role: str, *signals: Expression) -> Any:
        model, p = devices[role]
        return model.equations(e, p, *signals)

    (machine, p), field_voltage, efd = devices["machine"], se.Symbol("__field_voltage"), 0
    if "exciter" in devices:
        set_point = e.input("vref", 1, "vref")
        e.stabiliser = write("stabiliser") if "stabiliser" in devices else 0
        efd = write("exciter", set_point + e.stabiliser)
    elif machine.has_field:
        efd = e.input("efd", 2, "efd")
    stator = write("machine", field_voltage if machine.has_field else None)
    edition = devices["edition"][1]
    slip = e.variables["omega"].symbol - edition.Rest if machine.has_field else 0
    stator = stator._replace(ed=(1 + edition.Speed * slip) * stator.ed, eq=(1 + edition.Speed * slip) * stator.eq)
    air_gap_power = stator.ed * e.id + stator.eq * e.iq + (stator.xq - stator.xd) * e.id * e.iq
    if "governor" in devices:
        pm = write("governor", e.input("pref", e.power, "pref"))
    else:
        pm = e.input("pm", 0, "pm") * e.to_machine_base
    surplus = (1 + edition.Torque * slip) * pm - air_gap_power - p.D * e.speed
    e.rate(e.variables["omega"].symbol, surplus / (2 * p.H))

    efd = se.sympify(efd)
    later = {e.mechanical_power: se.sympify(pm)}
    rates = [se.sympify(variable.rate) for variable in e.variables.values() if variable.rate is not None]
    if any(e.field_current in value.free_symbols for value in (efd, *rates)):
        if "eq1" not in e.variables or not hasattr(p, "Td0p"):
            raise ValueError("its exciter needs the field current, so its machine must have the state eq1 and a Td0p")
        later[e.field_current] = (-p.Td0p * e.variables["eq1"].rate).subs({field_voltage: 0})
    later[field_voltage] = efd.subs(later)
    outputs = [pm / e.to_machine_base, field_voltage if machine.has_field else stator.eq]
    return stator, outputs, lambda value: se.sympify(value).subs(later)


def _write_converter(e: Equations, devices: Devices) -> Written:
    """Whatever the outermost device takes is an input."""
    if "converter control" not in devices:
        commands = e.input("ipcmd", e.power / e.v, "current"), e.input("iqcmd", e.reactive_power / e.v, "current")
    elif "plant control" not in devices:
        control, p = devices["converter control"]
        active, reactive = partial(e.input, "pref", e.power, "pref"), partial(e.input, "qref", e.reactive_power, "pref")
        commands = control.equations(e, p, active, reactive)
    else:
        (control, p), (plant, plant_parameters) = devices["converter control"], devices["plant control"]
        commands = control.equations(
            e, p, partial(plant.active, e, plant_parameters), partial(plant.reactive, e, plant_parameters)
        )
    converter, p = devices["machine"]
    return converter.equations(e, p, commands), [], se.sympify


@cache
def unit_type(structure: Structure) -> UnitType:
    """The compiled equations of a structure, built once in each process."""
    return UnitType(structure)
