"""Things that happen to a grid. Times are in seconds, impedances in per unit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from grid import Branch, Case, InputError, Shunt, two_port
from grid.support.messages import listing
from ndae._numerics.arrays import Real

_OPEN = 1e12  # pu; the series impedance of a line with one breaker open
_WIDEST_TAP_CHANGE = 0.5  # no tap changer has such a range, so a larger figure was meant as per cent
_SHORTEST_PART = 1e-5  # of a faulted line; a fault at its very end would leave a part with no impedance


@dataclass
class Conditions:
    """The grid as it stands between two events. Loads and renewables are scaled bus by bus."""

    case: Case
    load: Real
    renewables: Real
    tripped: set[int] = field(default_factory=set)
    forcings: list["ForcedOscillation"] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Disturbance(ABC):
    """Something that starts at `time`."""

    time: float

    def __post_init__(self) -> None:
        if not all(0 <= moment < math.inf for moment in self.moments):
            raise InputError("an event's times must be finite and not negative")

    @property
    def moments(self) -> tuple[float, ...]:
        """The times at which it changes the grid."""
        return (self.time,)

    @abstractmethod
    def apply(self, conditions: Conditions, now: float) -> None:
        """Change the conditions to what this event has made of them by `now`, which is not before `time`."""


@dataclass(frozen=True, kw_only=True)
class _Fault(Disturbance):
    r: float = 0.0
    x: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        if min(self.r, self.x) < 0 or not 0 < self.r + self.x < math.inf:
            raise InputError("a fault's r and x must be finite, not negative, and not both zero")
        if min(self.moments[1:]) <= self.time:
            raise InputError("a fault must last for some time")


@dataclass(frozen=True, kw_only=True)
class BusFault(_Fault):
    """A three-phase fault through r + jx that goes away after `duration`."""

    bus: int
    duration: float = 0.1

    @property
    def moments(self) -> tuple[float, ...]:
        return self.time, self.time + self.duration

    def apply(self, conditions: Conditions, now: float) -> None:
        case, y = conditions.case, 1 / complex(self.r, self.x)
        case.require_buses([self.bus])
        if now < self.moments[1]:
            conditions.case = replace(case, shunts=(*case.shunts, Shunt(self.bus, y.real, y.imag)))


@dataclass(frozen=True, kw_only=True)
class LineFault(_Fault):
    """A fault at `position` (0 to 1) along a line from `from_bus`.

    The breakers open `clear_near` and `clear_far` after it starts. The line then stays out, unless `reclose` says
    how long after the start it comes back.
    """

    from_bus: int
    to_bus: int
    circuit: str | None = None
    position: float = 0.0
    clear_near: float = 0.05
    clear_far: float = 0.1
    reclose: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.position <= 1:
            raise InputError("a fault's position must be between 0 and 1")
        if self.reclose is not None and self.reclose < max(self.clear_near, self.clear_far):
            raise InputError("a line cannot reclose before both ends have opened")

    @property
    def moments(self) -> tuple[float, ...]:
        delays = (0, self.clear_near, self.clear_far, self.reclose)
        return tuple(self.time + delay for delay in delays if delay is not None)

    def apply(self, conditions: Conditions, now: float) -> None:
        case = conditions.case
        k = case.find_branch(self.from_bus, self.to_bus, self.circuit)
        if self.reclose is not None and now >= self.moments[3]:
            return
        line, closed, position = case.branches[k], [now < moment for moment in self.moments[1:3]], self.position
        if line.from_bus != self.from_bus:
            closed, position = closed[::-1], 1 - position
        changed = _faulted(line, position, complex(self.r, self.x), closed) if any(closed) else None
        changed = changed or replace(line, in_service=False)
        conditions.case = replace(case, branches=(*case.branches[:k], changed, *case.branches[k + 1 :]))


def _faulted(line: Branch, position: float, fault: complex, closed: list[bool]) -> Branch:
    """The pi section that a faulted line is, as seen through the breakers that are still closed."""
    if line.shift:
        raise InputError(f"branch {line.name} shifts the phase; stage a bus fault and a trip in place of a line fault")
    near = min(max(position, _SHORTEST_PART), 1 - _SHORTEST_PART)
    first = replace(line, r=line.r * near, x=line.x * near, b=line.b * near, g_to=0, b_to=0)
    second = replace(line, r=line.r - first.r, x=line.x - first.x, b=line.b - first.b, tap=1, g_from=0, b_from=0)
    nodes = np.diag([0, 1 / fault, 0])
    nodes[:2, :2] += two_port(first)
    nodes[1:, 1:] += two_port(second)
    open_ends = [node for node, is_closed in zip((0, 2), closed, strict=True) if not is_closed]
    for k in (1, *open_ends):  # Kron reduction of the fault's node, and of those behind an open breaker
        nodes -= np.outer(nodes[:, k], nodes[k]) / nodes[k, k]
    series = -1 / nodes[0, 2] if all(closed) else complex(_OPEN)
    start, end = nodes[0, 0] - 1 / series, nodes[2, 2] - 1 / series
    shunts = {"g_from": start.real, "b_from": start.imag, "g_to": end.real, "b_to": end.imag}
    return replace(line, r=series.real, x=series.imag, b=0, tap=1, **shunts)


@dataclass(frozen=True, kw_only=True)
class LineTrip(Disturbance):
    """A branch opens at both ends. It stays out, unless `reclose` says how long after that it comes back."""

    from_bus: int
    to_bus: int
    circuit: str | None = None
    reclose: float | None = None

    def __post_init__(self) -> None:
        if self.reclose is not None and not self.reclose > 0:
            raise InputError("a branch must be open for some time before it recloses")
        super().__post_init__()

    @property
    def moments(self) -> tuple[float, ...]:
        return (self.time,) if self.reclose is None else (self.time, self.time + self.reclose)

    def apply(self, conditions: Conditions, now: float) -> None:
        case, k = conditions.case, conditions.case.find_branch(self.from_bus, self.to_bus, self.circuit)
        if self.reclose is None or now < self.moments[1]:
            conditions.case = case.with_branch(k, False)


@dataclass(frozen=True, kw_only=True)
class NetworkChange(Disturbance):
    """A setting that is not the case's. At `time` 0, the default, the grid starts at rest with it."""

    time: float = 0.0

    def apply(self, conditions: Conditions, now: float) -> None:
        if self.time > 0:
            conditions.case = self._changed(conditions.case)

    @abstractmethod
    def _changed(self, case: Case) -> Case: ...


@dataclass(frozen=True, kw_only=True)
class TapChange(NetworkChange):
    """A transformer's ratio rises by the share `change`, at the end that the case names first."""

    from_bus: int
    to_bus: int
    circuit: str | None = None
    change: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not abs(self.change) < _WIDEST_TAP_CHANGE:
            raise InputError(f"a tap's change is a share within ±{_WIDEST_TAP_CHANGE}, such as 0.0125")

    def _changed(self, case: Case) -> Case:
        branches, k = list(case.branches), case.find_branch(self.from_bus, self.to_bus, self.circuit)
        if not branches[k].transformer:
            raise InputError(f"branch {branches[k].name} is a line, and has no tap")
        branches[k] = replace(branches[k], tap=branches[k].tap * (1 + self.change))
        return replace(case, branches=tuple(branches))


@dataclass(frozen=True, kw_only=True)
class ShuntSwitch(NetworkChange):
    """A capacitor that gives `mvar` at nominal voltage is switched in at `bus`; or a reactor, if that is negative."""

    bus: int
    mvar: float

    def _changed(self, case: Case) -> Case:
        case.require_buses([self.bus])
        return replace(case, shunts=(*case.shunts, Shunt(self.bus, 0.0, self.mvar / case.base_mva)))


def as_at_start(case: Case, events: Iterable[Disturbance]) -> Case:
    """The case with the settings that hold from the start."""
    for event in events:
        if isinstance(event, NetworkChange) and event.time == 0:
            case = event._changed(case)
    return case


@dataclass(frozen=True, kw_only=True)
class GeneratorTrip(Disturbance):
    """The breaker of a unit opens; without an `id`, those of all the units at the bus."""

    bus: int
    id: str | None = None

    def apply(self, conditions: Conditions, now: float) -> None:
        units = conditions.case.generators
        found = {k for k, unit in enumerate(units) if unit.bus == self.bus and self.id in (None, unit.id)}
        if not found:
            raise InputError(f"no such unit at bus {self.bus}; the modelled ones are {listing(g.name for g in units)}")
        conditions.tripped |= found
        if len(conditions.tripped) == len(units):
            raise InputError("the scenario trips every generator")


@dataclass(frozen=True, kw_only=True)
class LoadStep(Disturbance):
    """The load at `bus`, or at every bus, changes by the share `change` of its initial value."""

    change: float
    bus: int | None = None

    def apply(self, conditions: Conditions, now: float) -> None:
        self._step(conditions.case, conditions.load)

    def _step(self, case: Case, scale: Real) -> None:
        case.require_buses([] if self.bus is None else [self.bus])
        scale[slice(None) if self.bus is None else case.bus_index[self.bus]] += self.change


@dataclass(frozen=True, kw_only=True)
class RenewableStep(LoadStep):
    """As `LoadStep`, for the generation that is modelled as negative load, and for inverter plants' commands."""

    def apply(self, conditions: Conditions, now: float) -> None:
        self._step(conditions.case, conditions.renewables)


@dataclass(frozen=True, kw_only=True)
class ForcedOscillation(Disturbance):
    """A sine of `hertz` is added `through` a unit's "governor" or "exciter", or a bus's "load", for `duration` seconds.

    Its `amplitude` is a share of the unit's size or of the load, or for an exciter in pu of voltage. It goes to the
    controller's set-point, or to Pm or Efd themselves if that is not modelled. Without an `id`, it is the bus's first
    unit.
    """

    bus: int
    hertz: float
    amplitude: float
    through: str = "governor"
    id: str | None = None
    duration: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.through not in ("governor", "exciter", "load"):
            raise InputError("a forced oscillation goes through the governor, the exciter or the load")
        if not (0 < self.hertz < math.inf and math.isfinite(self.amplitude) and self.duration > 0):
            raise InputError("a forced oscillation needs a positive frequency and duration, and a finite amplitude")

    def apply(self, conditions: Conditions, now: float) -> None:
        conditions.case.require_buses([self.bus])
        conditions.forcings.append(self)

    def at(self, time: Real) -> Real:
        """The sine at these times."""
        is_on = (time >= self.time) & (time < self.time + self.duration)
        return np.asarray(is_on * self.amplitude * np.sin(2 * np.pi * self.hertz * (time - self.time)))
