"""The sheet on which a model writes its equations, with the usual control blocks."""

from dataclasses import dataclass
from typing import Any, Literal

import symengine as se

Expression = Any
Kind = Literal["angle", "speed", "flux", "control", "pm", "efd", "emf", "vref", "pref"]


@dataclass
class Variable:
    """A state, or an input if it has no rate. `kind` says which disturbance weight applies to it."""

    symbol: Expression
    start: Expression
    kind: Kind
    rate: Expression = None


def where(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    """`then` where the condition holds, else `otherwise`."""
    return se.Piecewise((then, condition), (otherwise, True))


class Equations:
    """The variables of one unit. Everything is per unit on the machine's base, in the rotor's d-q frame.

    The terminal signals are `vd`, `vq`, `id`, `iq` and the voltage magnitude `v`; `speed` is ω - 1.
    """

    def __init__(self) -> None:
        self.variables: dict[str, Variable] = {}
        self.terminal = se.symbols("vd vq id iq", seq=True)
        self.constants = self.to_machine_base, self.nominal_speed, self._slack = se.symbols("_base _speed _slack")
        self.vd, self.vq = self.terminal[:2]
        self.id, self.iq = (current * self.to_machine_base for current in self.terminal[2:])
        self.v = se.sqrt(self.vd**2 + self.vq**2)
        self.delta = self.state("delta", 0, "angle")
        self.speed = self.state("omega", 1, "speed") - 1

    def state(self, name: str, start: Expression = 0, kind: Kind = "control") -> Expression:
        """Declare a variable. `start` is a first guess of its value at rest; Newton's method refines it."""
        if name in self.variables:
            raise ValueError(f"the name {name} is used twice in one unit")
        self.variables[name] = Variable(se.Symbol("_" + name), se.sympify(start), kind)
        return self.variables[name].symbol

    def input(self, name: str, start: Expression, kind: Kind) -> Expression:
        """Declare a set-point: constant in a simulation, and estimated by the PI observer."""
        return self.state(name, start, kind)

    def rate(self, state: Expression, rate: Expression, low: Expression = None, high: Expression = None) -> None:
        """Give a state its derivative. With limits, it stops at them and does not wind up."""
        if low is not None:
            # A fast pull towards each limit, in place of a switch, keeps the derivative continuous.
            rate = _clip(rate, LIMIT_RATE * (low - self._slack - state), LIMIT_RATE * (high + self._slack - state))
        self.variables[str(state)[1:]].rate = rate

    def limit(self, signal: Expression, low: Expression, high: Expression) -> Expression:
        """Clip a signal."""
        return _clip(signal, low - self._slack, high + self._slack)

    def lag(self, name: str, signal: Expression, T: Expression, *limits: Expression) -> Expression:
        """1/(1 + sT), with optional non-windup limits. A time constant of zero leaves no state."""
        if T == 0:
            return self.limit(signal, *limits) if limits else signal
        state = self.state(name)
        self.rate(state, (signal - state) / T, *limits)
        return state

    def lead_lag(self, name: str, signal: Expression, lead: Expression, lag: Expression) -> Expression:
        """(1 + s·lead)/(1 + s·lag), which is bypassed when `lag` is zero."""
        if lag == 0:
            return signal
        state = self.lag(name, signal, lag)
        return state + lead / lag * (signal - state)

    def washout(self, name: str, signal: Expression, gain: Expression, T: Expression) -> Expression:
        """s·gain/(1 + sT); nothing passes when either is zero."""
        return 0 if gain == 0 or T == 0 else gain / T * (signal - self.lag(name, signal, T))


LIMIT_RATE = 300.0


def _clip(value: Expression, low: Expression, high: Expression) -> Expression:
    return se.Piecewise((high, se.Gt(value, high)), (low, se.Lt(value, low)), (value, True))
