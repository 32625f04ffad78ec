"""The sheet on which a model writes its equations, with the usual control blocks."""

from dataclasses import dataclass
from types import FunctionType
from typing import Any, Literal

import symengine as se

Expression = Any
Kind = Literal["angle", "speed", "flux", "control", "pm", "efd", "emf", "vref", "pref", "current"]

LIMIT_RATE = 300.0
"""Per second: a limited state closes on its limit with the inverse of this as its time constant."""
_FREQUENCY_LAG = 0.04  # s; PSS/E's default filter on a bus's frequency


@dataclass
class Variable:
    """A state, or an input if it has no rate. `kind` says which disturbance weight applies to it."""

    symbol: Expression
    start: Expression
    kind: Kind
    rate: Expression = None


def where(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    """Choose between two expressions, as `if` cannot do in a model's equations.

    Args:
        condition: A comparison, such as `e.v < 0.9`.
        then: The value where it holds.
        otherwise: The value where it does not.

    Returns:
        An expression that is decided each time that the model is evaluated.
    """
    return se.Piecewise((then, condition), (otherwise, True))


class Equations:
    """The variables of one unit. Everything is per unit on the machine's base, in the rotor's d-q frame.

    The terminal signals are `vd`, `vq`, `id`, `iq`, the voltage magnitude `v`, `power` and `reactive_power`; `speed` is
    ω - 1. Controllers may also use the machine's `field_current` (Xad·Ifd), the `mechanical_power`, and the signal of
    the `stabiliser`. Behind a `step_up` transformer (R, X and ratio), the terminals are the machine's own.
    """

    def __init__(self, step_up: tuple[Expression, Expression, Expression] = (0, 0, 1)) -> None:
        self.variables: dict[str, Variable] = {}
        self.initial_values: dict[Expression, Expression] = {}
        self.terminal = se.symbols("vd vq id iq", seq=True)
        self.constants = self.to_machine_base, self.nominal_speed, self._slack = se.symbols("_base _speed _slack")
        r, x, ratio = step_up
        self.id, self.iq = (current * self.to_machine_base * ratio for current in self.terminal[2:])
        self.vd = self.terminal[0] / ratio + r * self.id - x * self.iq
        self.vq = self.terminal[1] / ratio + r * self.iq + x * self.id
        self.v = se.sqrt(self.vd**2 + self.vq**2)
        self.power, self.reactive_power = self.vd * self.id + self.vq * self.iq, self.vq * self.id - self.vd * self.iq
        self.field_current, self.mechanical_power = se.symbols("__field_current __mechanical_power")
        self.stabiliser: Expression = 0
        self.delta = self.state("delta", 0, "angle")
        self.speed = self.state("omega", 1, "speed") - 1
        self._frequency: Expression = None
        self._held: dict[Expression, Expression] = {}
        self._is_older = False

    def state(self, name: str, start: Expression = 0, kind: Kind = "control") -> Expression:
        """Declare a variable. `start` is a first guess of its value at rest; Newton's method refines it."""
        if name in self.variables:
            raise ValueError(f"the name {name} is used twice in one unit")
        self.variables[name] = Variable(se.Symbol("_" + name), se.sympify(start), kind)
        return self.variables[name].symbol

    def input(self, name: str, start: Expression, kind: Kind) -> Expression:
        """Declare a set-point: constant in a simulation, and estimated by the PI observer."""
        return self.state(name, start, kind)

    def initial(self, signal: Expression) -> Expression:
        """A constant: the value that this signal has when the unit is at rest."""
        constant = se.Symbol(f"__initial{len(self.initial_values)}")
        self.initial_values[constant] = se.sympify(signal)
        return constant

    def held(self, error: Expression) -> Expression:
        """An integrator whose gain is 0. It keeps the value at which its input, the `error`, is zero at rest.

        The error may also be a function that takes that value.
        """
        if self._is_older:
            return 0
        constant = se.Symbol(f"__held{len(self._held)}")
        self._held[constant] = se.sympify(error(constant) if isinstance(error, FunctionType) else error)
        return constant

    def rate(self, state: Expression, rate: Expression, low: Expression = None, high: Expression = None) -> None:
        """Give a state its derivative. With limits, it stops at them and does not wind up."""
        if low is not None:
            # A fast pull towards each limit, in place of a switch, keeps the derivative continuous.
            rate = _clip(rate, LIMIT_RATE * (low - self._slack - state), LIMIT_RATE * (high + self._slack - state))
        self.variables[str(state)[1:]].rate = rate

    def limit(self, signal: Expression, low: Expression, high: Expression) -> Expression:
        """Clip a signal."""
        return _clip(signal, low - self._slack, high + self._slack)

    def deadband(self, signal: Expression, low: Expression, high: Expression) -> Expression:
        """How far a signal is below `low` or above `high`. The state of rest is found without it, in the middle."""
        return signal if low == 0 and high == 0 else where(self._slack > 1, signal, signal - _clip(signal, low, high))

    def frequency(self) -> Expression:
        """The deviation of the terminal voltage's frequency in pu, through a short filter."""
        if self._frequency is None:
            angle = se.atan2(self.vd, self.vq)  # by which the voltage is behind the rotor
            filtered = self.state("busangle", angle)
            self._frequency = (filtered - angle) / (_FREQUENCY_LAG * self.nominal_speed)
            self.rate(filtered, self.nominal_speed * (self.speed - self._frequency))
        return self._frequency

    def pi(
        self,
        name: str,
        error: Expression,
        gains: tuple[Expression, Expression],
        low: Expression,
        high: Expression,
        runs: Expression = 1,
    ) -> Expression:
        """Kp + Ki/s, with limits on the output and on the integral. The integral stands still where `runs` is 0."""
        integral = self.held(error) if gains[1] == 0 else self.state(name)
        if gains[1] != 0:
            self.rate(integral, runs * gains[1] * error, low, high)
        return self.limit(gains[0] * error + integral, low, high)

    def second_order(
        self, name: str, signal: Expression, over: tuple[Expression, Expression], under: tuple[Expression, Expression]
    ) -> Expression:
        """(1 + over₁·s + over₂·s²)/(1 + under₁·s + under₂·s²). With no under₂ it is a lead-lag."""
        if under[1] == 0:
            return self.lead_lag(name, signal, over[0], under[0])
        state, slope = self.state(name), self.state(name + "slope")
        bend = (signal - state - under[0] * slope) / under[1]
        self.rate(state, slope)
        self.rate(slope, bend)
        return state + over[0] * slope + over[1] * bend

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


def larger(a: Expression, b: Expression) -> Expression:
    """The greater of two signals."""
    return where(se.Gt(a, b), a, b)


def smaller(a: Expression, b: Expression) -> Expression:
    """The lesser of two signals."""
    return where(se.Lt(a, b), a, b)


def _clip(value: Expression, low: Expression, high: Expression) -> Expression:
    return se.Piecewise((high, se.Gt(value, high)), (low, se.Lt(value, low)), (value, True))
