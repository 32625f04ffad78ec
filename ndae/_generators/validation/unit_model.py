"""A unit's model as a function of the parameters that a fit may change."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grid import DynamicRecord, Generator
from ndae._dae.assembly import records_by_role, unit_devices
from ndae._dae.options import ModelOptions
from ndae._dae.unit import Unit
from ndae._numerics.arrays import Real
from ndae.models import MODELS, Converter, Edition, Equations, Expression, Governor, Parameters

CATALOGUE_SPREAD = 0.25  # how far a value that is in question may be from the catalogue's, as a share
_DAMPING_SPREAD = 2.0  # pu
_NEARLY_ZERO = 1e-9  # a zero would take its term out of the equations
_GAINS_AND_TIMES = ("K", "T")  # a controller's other parameters are limits, switches and points of curves
_OTHER_GAINS = ("R", "Rt", "At", "Ddn", "Dup", "Imax")
_NOT_TIMES = ("Trate", "THETAP")
_REHEAT_LAG, _SLOW_LAG = 1.5, 8.0  # s; between them they span the answers of steam and hydro turbines


class _AnyGovernor(Governor):
    """Stands for one that is not known: a droop through two lags, and two slower ones."""

    parameters = "K T1 T2 Kreheat Kslow"

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        fast = e.lag("turbine", e.lag("valve", e.speed, p.T1), p.T2)
        reheat, slow = e.lag("reheat", e.speed, _REHEAT_LAG), e.lag("slow", e.speed, _SLOW_LAG)
        return reference - p.K * fast - p.Kreheat * reheat - p.Kslow * slow


_AnyGovernor.name = "governor"  # set afterwards, so that it is not registered as a model for users' records


class Unknown(NamedTuple):
    """One parameter of the device in this `role`. A fit scales its `value`, or adds multiples of a `step`."""

    role: str
    name: str
    value: float
    step: float = 0.0

    def at(self, change: float) -> float:
        return self.value + self.step * change if self.step else self.value * math.exp(change)


_STAND_IN = "stand-in"
_DROOP_SPREAD, _LAG_SPREAD = 20.0, 1.0  # pu, as for a droop of 5 %; and a factor of e
_STAND_IN_SPREADS = {
    Unknown(_STAND_IN, "K", _NEARLY_ZERO, _DROOP_SPREAD): 1.0,
    Unknown(_STAND_IN, "T1", 0.1): _LAG_SPREAD,
    Unknown(_STAND_IN, "T2", 0.3): _LAG_SPREAD,
    Unknown(_STAND_IN, "Kreheat", _NEARLY_ZERO, _DROOP_SPREAD): 1.0,
    Unknown(_STAND_IN, "Kslow", _NEARLY_ZERO, _DROOP_SPREAD): 1.0,
}
# Simulators differ in where the speed enters: in the internal voltage or not, and in the mechanical power as a factor,
# a divisor or not at all. So these are fitted too.
CONVENTIONS = Unknown(Edition.role, "Speed", 0.5, 0.5), Unknown(Edition.role, "Torque", _NEARLY_ZERO, 1.0)
_FIXED_SPREADS = _STAND_IN_SPREADS | dict.fromkeys(CONVENTIONS, 1.0)


class UnitModel:
    """A generator's records, without those of the roles that are `left_out`. A missing governor gets a stand-in.

    `unknowns` has the machine's parameters, the controllers' gains and time constants, and those `also` named. The
    stand-in's follow, and the `CONVENTIONS`.
    """

    def __init__(
        self,
        generator: Generator,
        records: Sequence[DynamicRecord],
        base_mva: float,
        frequency: float,
        also: Collection[tuple[str, str]] = (),
        left_out: Collection[str] = (),
    ) -> None:
        self._generator, self._base_mva, self._frequency = generator, base_mva, frequency
        self.records = {role: record for role, record in records_by_role(records, True).items() if role not in left_out}
        devices, base = unit_devices(generator, self.records, ModelOptions(), defaultdict(list))
        self.records = {model.role: self.records[model.role] for model, _ in devices if model.role in self.records}
        self.rating = base / base_mva
        machine = devices[0][0]
        self._is_converter, has_field = issubclass(machine, Converter), getattr(machine, "has_field", False)
        self.is_inverter = self._is_converter or getattr(machine, "is_inverter", False)
        self.lacks_exciter = "exciter" not in self.records and has_field
        self.lacks_governor = "governor" not in self.records and not self.is_inverter
        self._machine = devices[0][1]
        self.unknowns = [
            Unknown(role, name, value or _NEARLY_ZERO, _DAMPING_SPREAD / CATALOGUE_SPREAD if name == "D" else 0.0)
            for role in self.records
            for name, value in self.values(role).items()
            if name == "D" or (0 < abs(value) < math.inf and ((role, name) in also or self._is_usual(role, name)))
        ]
        self.unknowns += list(_STAND_IN_SPREADS) * self.lacks_governor + list(CONVENTIONS) * has_field

    def values(self, role: str) -> dict[str, float]:
        """The catalogue's."""
        record = self.records[role]
        values = MODELS[record.model].read(record)
        return values | {"Xdp": self._machine["Xdp"]} if role == "machine" and not self.is_inverter else values

    def label(self, role: str, name: str) -> str:
        """The name alone, unless it is a controller's and another device has it too."""
        counts = Counter(parameter.lower() for other in self.records for parameter in self.values(other))
        return name if role == "machine" or counts[name.lower()] == 1 else f"{self.records[role].model}.{name}"

    def spreads(self, is_in_question: np.ndarray, otherwise: float) -> Real:
        """The prior standard deviation of each unknown's change."""
        return np.array(
            [
                _FIXED_SPREADS.get(unknown, CATALOGUE_SPREAD if is_wide else otherwise)
                for unknown, is_wide in zip(self.unknowns, is_in_question, strict=True)
            ]
        )

    def unit(self, changes: Real, voltage: complex, current: complex) -> Unit:
        """At rest at these phasors. Raises `ValueError` if the values make no machine."""
        values = defaultdict[str, dict[str, float]](dict)
        for unknown, change in zip(self.unknowns, changes, strict=True):
            values[unknown.role][unknown.name] = unknown.at(change) or _NEARLY_ZERO
        records = {role: with_values(record, values[role]) for role, record in self.records.items()}
        devices, _ = unit_devices(self._generator, records, ModelOptions(), defaultdict(list))
        devices = [(model, given | values[model.role] if model is Edition else given) for model, given in devices]
        if self.lacks_governor:
            devices.append((_AnyGovernor, values[_STAND_IN]))
        return Unit(self._generator.name, devices, self.rating, self._frequency, voltage, current)

    def _is_usual(self, role: str, name: str) -> bool:
        if role == "machine" and not self._is_converter:
            return not (name == "Xqp" and _has_no_q_winding(self.records[role]))
        return (name.startswith(_GAINS_AND_TIMES) or name in _OTHER_GAINS) and name not in _NOT_TIMES


def with_values(record: DynamicRecord, values: dict[str, float]) -> DynamicRecord:
    """A machine with no transient winding on its q-axis keeps none."""
    if "Xq" in values and _has_no_q_winding(record):
        values = values | {"Xqp": values["Xq"]}
    return replace(record, parameters=record.parameters | {name.lower(): value for name, value in values.items()})


def _has_no_q_winding(record: DynamicRecord) -> bool:
    values = MODELS[record.model].read(record)
    return "Xqp" in values and values["Xqp"] == values.get("Xq")
