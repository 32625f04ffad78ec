"""A machine with its controllers as one set of equations, differentiated and compiled by SymEngine."""

import ctypes
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import symengine as se

from ndae._numerics.arrays import Real
from ndae.models import Device, Equations, Expression, Parameters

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
        e = Equations()
        constants = list(e.constants)
        devices: dict[str, tuple[Any, Parameters]] = {}
        for model, parameters in structure:
            symbols = {name: se.Symbol(f"{model.role}.{name}") for name, _ in parameters}
            constants += symbols.values()
            devices[model.role] = model, Parameters(**{name: 0 if zero else symbols[name] for name, zero in parameters})

        def write(role: str, *signals: Expression) -> Any:
            model, p = devices[role]
            return model.equations(e, p, *signals)

        machine, p = devices["machine"]
        efd = None
        if "exciter" in devices:
            efd = write("exciter", e.input("vref", 1, "vref") + (write("stabiliser") if "stabiliser" in devices else 0))
        elif machine.has_field:
            efd = e.input("efd", 2, "efd")
        stator = write("machine", efd)
        torque = stator.ed * e.id + stator.eq * e.iq + (stator.xq - stator.xd) * e.id * e.iq
        if "governor" in devices:
            pm = write("governor", e.input("pref", (e.vd * e.id + e.vq * e.iq), "pref"))
        else:
            pm = e.input("pm", 0, "pm") * e.to_machine_base
        e.rate(e.delta, e.nominal_speed * e.speed)
        e.rate(e.variables["omega"].symbol, (pm - torque - p.D * e.speed) / (2 * p.H))

        first = {"delta": 0, "omega": 1, "eq1": 2, "ed1": 3}
        ordered = sorted(
            e.variables.items(), key=lambda v: (v[1].rate is None, first.get(v[0], 4), v[1].kind != "flux")
        )
        self.names = tuple(name for name, _ in ordered)
        self.kinds = tuple(variable.kind for _, variable in ordered)
        self.state_count = sum(variable.rate is not None for _, variable in ordered)
        self.signals = [variable.symbol for _, variable in ordered] + list(e.terminal)
        self.arguments = self.signals + constants
        self.expressions = [se.sympify(0 if v.rate is None else v.rate) for _, v in ordered]
        self.expressions += [se.sympify(stator.ed), se.sympify(stator.eq)]
        if any(value.free_symbols & {e.delta} for value in self.expressions):
            raise ValueError("a model's equations may not depend on the rotor angle")
        if any(value.free_symbols & set(e.terminal) for value in self.expressions[-2:]):
            raise ValueError("a machine's internal voltages may depend on its states only")
        outputs = [pm / e.to_machine_base, stator.eq if efd is None else efd]

        self.rates = Function(self.arguments, self.expressions[:-2] + outputs)
        """The variables' derivatives, then Pm on the system base and Efd."""
        self.emf = Function(self.arguments, self.expressions[-2:])
        self.start = Function(self.arguments, [v.start for _, v in ordered] + [stator.xd, stator.xq])
        """A first guess of the variables, then the stator's reactances on the machine's base."""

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


@cache
def unit_type(structure: Structure) -> UnitType:
    """The compiled equations of a structure, built once in each process."""
    return UnitType(structure)
