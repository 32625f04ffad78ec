"""From the weighed causes of a misfit to an event: a branch that switched, a fault, or nothing to report."""

from typing import Any

import numpy as np

from grid import Branch, Case
from ndae._arrays import Real
from ndae._event import Event
from ndae._fitting.locating import NOTICEABLE, Locator

_TIE = 12.0  # a difference in misfit that noise can make
_EXPLAINED = 0.8
_LONGEST_FAULT = 2.0  # s


def naming(branch: Branch) -> dict[str, Any]:
    """The fields of an `Event` on this branch."""
    return {"from_bus": branch.from_bus, "to_bus": branch.to_bus, "circuit": branch.circuit}


def diagnose(locator: Locator, whole: float, case: Case, sagging: bool, time: float, now: float) -> Event | None:
    """What best explains the `whole` misfit that the locator has just weighed. Only a fault is `sagging`."""
    if not whole > NOTICEABLE:
        return None
    causes, (free, switched) = locator.causes, np.where(np.isnan(locator.misfits), np.inf, locator.misfits).T
    branches = causes - (len(locator.anomalies.rough) - len(case.branches))
    if free.min() > (1 - _EXPLAINED) * whole:
        return None
    tie = _TIE + max(free.min(), 0) / 2

    def best_of(misfits: Real) -> Any:
        order = np.argsort(misfits, kind="stable")
        return order[misfits[order] < misfits.min() + tie]

    if switched.min() < min(free.min() + 2 * tie, (1 - _EXPLAINED) * whole):
        found = [case.branches[k] for k in branches[best_of(switched)]]
        action: Any = "open" if found[0].in_service else "close"
        return Event(time, action, **naming(found[0]), candidates=tuple(b.name for b in found), detected=now)
    at_bus = np.where((causes >= 0) & (causes < len(case.buses)), free, np.inf)
    if at_bus.min() < free.min() + tie:
        buses = [case.buses[k].number for k in causes[best_of(at_bus)]]
        if sagging:
            return Event(time, "fault", bus=buses[0], candidates=tuple(map(str, buses)), detected=now)
    elif branches[free.argmin()] >= 0 and sagging:
        found = [case.branches[k] for k in branches[best_of(np.where(branches >= 0, free, np.inf))]]
        return Event(time, "fault", **naming(found[0]), candidates=tuple(b.name for b in found), detected=now)
    return None


class Episode:
    """Follows one disturbance after another: when it began, and the fault that is still on."""

    def __init__(self) -> None:
        self.onset: float | None = None
        self._fault: Event | None = None
        self._size = 0.0

    def calm(self, now: float) -> bool:
        """Whether the grid has settled."""
        return self.onset is None and (self._fault is None or now - self._fault.time > _LONGEST_FAULT)

    def note(self, found: Event | None, whole: float, settled: bool, now: float) -> Event | None:
        """Take the diagnosis of a `whole` misfit, and return it if it is news."""
        self.onset = None if settled else self.onset
        if found and found.action == "fault":
            if self._fault:
                return None
            self._fault, self._size = found, whole
        elif self._fault and (found or not whole > self._size / 10):
            self._fault.end, self._fault = now if found is None else found.time, None
            self.onset = None if settled else now
        return found
