"""The four kinds of device in a generating unit, and the register of their models."""

import math
from abc import ABC, abstractmethod
from types import SimpleNamespace
from typing import ClassVar, NamedTuple

from grid import DynamicRecord
from ndae.models._equations import Equations, Expression, where

Values = dict[str, float]
Parameters = SimpleNamespace

MODELS: dict[str, type["Device"]] = {}


class Device(ABC):
    """A model. Defining a subclass with a `name` registers it under that DYR name.

    `parameters` lists the names in DYR order, with `=default` on those that a table may leave out. In `equations`
    they are symbols, except that one whose value is zero is the number 0, so `if p.T == 0` can change the structure.
    """

    name: ClassVar[str]
    parameters: ClassVar[str]
    role: ClassVar[str]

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
            if isinstance(value, str) or math.isnan(value):
                raise ValueError(f"{name} is {value}")
            if name.startswith("T") and value < 0:
                raise ValueError(f"{name} is negative")
            values[name] = value
        return values

    @classmethod
    def prepare(cls, values: Values) -> Values:
        """Check the values and add derived ones. Raises `ValueError` if they cannot be used."""
        return values


class Stator(NamedTuple):
    """A machine as its stator sees it: the voltages behind `xd` and `xq`. They may depend on its states only."""

    ed: Expression
    eq: Expression
    xd: Expression
    xq: Expression


class Machine(Device):
    """A synchronous machine. Its parameters include H and D, for the swing equation that all machines share."""

    role = "machine"
    has_field: ClassVar[bool] = True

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


def require_positive(values: Values, names: str) -> None:
    """Raise `ValueError` unless each named value is positive and finite."""
    for name in names.split():
        if not 0 < values[name] < math.inf:
            raise ValueError(f"{name} must be positive, not {values[name]:g}")


def fit_saturation(x1: float, s1: float, x2: float, s2: float) -> Values:
    """`Sa` and `Sb` of the curve S(x) = Sb·(x - Sa)²/x through two points; zeros if they give no saturation."""
    (x1, s1), (x2, s2) = sorted([(x1, s1), (x2, s2)])
    if x1 <= 0 or x1 == x2 or s1 < 0 or s2 * x2 <= s1 * x1:
        return {"Sa": 0.0, "Sb": 0.0}
    ratio = math.sqrt(s1 * x1 / (s2 * x2))
    knee = (x1 - ratio * x2) / (1 - ratio)
    return {"Sa": knee, "Sb": s2 * x2 / (x2 - knee) ** 2}


def saturation(p: Parameters, x: Expression) -> Expression:
    """S(x)·x for the curve of `fit_saturation`."""
    return 0 if p.Sb == 0 else where(x > p.Sa, p.Sb * (x - p.Sa) ** 2, 0)
