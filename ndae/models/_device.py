"""The kinds of device in a generating unit, and the register of their models."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from types import SimpleNamespace
from typing import ClassVar, NamedTuple

from grid import DynamicRecord
from ndae.models._equations import Equations, Expression, where

Values = dict[str, float]
Parameters = SimpleNamespace
_SIGNED = ("THETAP",)  # starts as the time constants do, but is an angle

MODELS: dict[str, type["Device"]] = {}


class Device(ABC):
    """A model. Defining a subclass with a `name` registers it under that DYR name.

    `parameters` lists the names in DYR order, with `=default` on those that a table may leave out. In `equations`
    they are symbols, except that one whose value is zero is the number 0, so `if p.T == 0` can change the structure.
    """

    name: ClassVar[str]
    parameters: ClassVar[str]
    role: ClassVar[str]
    labels: ClassVar[str] = ""
    """Those of the parameters that name a circuit or a unit, and so may be text. Each is read as 0."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            MODELS[cls.name.upper()] = cls

    @classmethod
    def declared(cls) -> dict[str, str]:
        """Each parameter's default, or an empty string."""
        return dict(entry.partition("=")[::2] for entry in cls.parameters.split())

    @classmethod
    def read(cls, record: DynamicRecord) -> Values:
        """The record's values by parameter name. Raises `ValueError` if it does not fit."""
        declared = cls.declared()
        if record.values and len(record.values) != len(declared):
            raise ValueError(f"it has {len(record.values)} values and needs {len(declared)}")
        given = dict(zip(map(str.lower, declared), record.values, strict=False)) | record.parameters
        values = {}
        for name, default in declared.items():
            value = given.get(name.lower(), float(default) if default else "missing")
            value = 0.0 if name in cls.labels.split() else value
            if isinstance(value, str) or math.isnan(value):
                raise ValueError(f"{name} is {value}")
            if name.startswith("T") and name not in _SIGNED and value < 0:
                raise ValueError(f"{name} is negative")
            values[name] = value
        return values

    @classmethod
    def prepare(cls, values: Values) -> Values:
        """Check the values and add derived ones. Raises `ValueError` if they cannot be used."""
        return values

    @classmethod
    def approximations(cls, values: Values) -> list[str]:
        """What these values ask for that the model does not do, each with what it does instead. The user is warned."""
        return []


class StepUp(Device):
    """A unit's own transformer: Rt, Xt and the ratio Tap. It comes from the case, and not from a record."""

    role = "step-up"


class Edition(Device):
    """The conventions in which a unit's equations are written. They come from the options, and not from a record.

    The internal voltage of a machine with a field winding is its flux times 1 + Speed·(ω − Rest), and its mechanical
    power is Pm times 1 + Torque·(ω − Rest). So Torque is 1 for a tool whose governors give a torque. If Older is set,
    an integrator with no gain is left out, and GGOV1's load reset has no limit, as older design files have them.
    """

    role = "edition"


class Stator(NamedTuple):
    """A machine as its stator sees it: the voltages behind `xd` and `xq` at nominal speed.

    They may depend on its states only.
    """

    ed: Expression
    eq: Expression
    xd: Expression
    xq: Expression


class Machine(Device):
    """A synchronous machine. Its parameters include H and D, for the swing equation that all machines share."""

    role = "machine"
    has_field: ClassVar[bool] = True
    is_inverter: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def equations(e: Equations, p: Parameters, efd: Expression) -> Stator:
        """Write the flux equations."""


class Exciter(Device):
    """A voltage regulator and its exciter."""

    role = "exciter"

    @staticmethod
    @abstractmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        """Return the field voltage. `reference` is the voltage set-point plus the stabiliser's signal."""


class Stabiliser(Device):
    """A power system stabiliser."""

    role = "stabiliser"

    @staticmethod
    @abstractmethod
    def equations(e: Equations, p: Parameters) -> Expression:
        """Return the signal that is added to the voltage set-point."""


class Governor(Device):
    """A governor and its turbine."""

    role = "governor"

    @staticmethod
    @abstractmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        """Return the mechanical power. `reference` is the power set-point."""


Command = Callable[[], Expression]
"""Writes a command's equations, and returns it. One that is not asked for has none."""


class Converter(Device):
    """A grid-following inverter, which stands in a machine's place. Its angle and speed are those of its PLL."""

    role = "machine"

    @staticmethod
    @abstractmethod
    def equations(e: Equations, p: Parameters, commands: tuple[Expression, Expression]) -> Stator:
        """Write its equations, the PLL's speed among them, for the commands of active and of reactive current."""


class ConverterControl(Device):
    """A grid-following inverter's own controls."""

    role = "converter control"

    @staticmethod
    @abstractmethod
    def equations(e: Equations, p: Parameters, active: Command, reactive: Command) -> tuple[Expression, Expression]:
        """Return the commands of active and of reactive current, for those of power."""


class PlantControl(Device):
    """The controller of a whole inverter plant."""

    role = "plant control"

    @staticmethod
    @abstractmethod
    def active(e: Equations, p: Parameters) -> Expression:
        """Return the command of active power."""

    @staticmethod
    @abstractmethod
    def reactive(e: Equations, p: Parameters) -> Expression:
        """Return the command of reactive power."""


def require_positive(values: Values, names: str) -> None:
    """Raise `ValueError` unless each named value is positive and finite."""
    for name in names.split():
        if not 0 < values[name] < math.inf:
            raise ValueError(f"{name} must be positive, not {values[name]:g}")


def fit_saturation(x1: float, s1: float, x2: float, s2: float) -> Values:
    """`Sa` and `Sb` of the curve S(x) = Sb·(x - Sa)²/x through two points; zeros if they give no saturation.

    As in PSS/E, a first value of 0 means none, whatever the second is.
    """
    if s1 == 0:
        return {"Sa": 0.0, "Sb": 0.0}
    (x1, s1), (x2, s2) = sorted([(x1, s1), (x2, s2)])
    if x1 <= 0 or x1 == x2 or s1 < 0 or s2 * x2 <= s1 * x1:
        return {"Sa": 0.0, "Sb": 0.0}
    ratio = math.sqrt(s1 * x1 / (s2 * x2))
    knee = (x1 - ratio * x2) / (1 - ratio)
    return {"Sa": knee, "Sb": s2 * x2 / (x2 - knee) ** 2}


def saturation(p: Parameters, x: Expression) -> Expression:
    """S(x)·x for the curve of `fit_saturation`."""
    return 0 if p.Sb == 0 else where(x > p.Sa, p.Sb * (x - p.Sa) ** 2, 0)
