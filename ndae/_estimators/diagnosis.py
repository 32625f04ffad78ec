"""From the weighed causes of a misfit to an event: a branch that switched, a fault, or nothing to report."""

from typing import Any

import numpy as np

from grid import Branch, Case
from ndae._arrays import Real
from ndae._event import Event
from ndae._fitting.frame import CALM, Frame
from ndae._fitting.locating import NOTICEABLE, Locator, weigh
from ndae._fitting.screen import LATE_LEAP, LEAP, SETTLED
from ndae._runtime.jit import entry_point

_TIE = 12.0  # a difference in misfit that noise can make
_EXPLAINED = 0.8
_BEYOND_STATES = 3000.0  # a misfit that the error in a machine's estimate does not reach
_LONGEST_FAULT = 2.0  # s


def naming(branch: Branch) -> dict[str, Any]:
    """The fields of an `Event` on this branch."""
    return {"from_bus": branch.from_bus, "to_bus": branch.to_bus, "circuit": branch.circuit}


def _diagnose(locator: Locator, whole: float, case: Case, sagging: bool, time: float, now: float) -> Event | None:
    """What best explains the `whole` misfit that the locator has just weighed. Only a fault is `sagging`."""
    if not whole > NOTICEABLE:
        return None
    causes, (free, switched) = locator.causes, np.fmin(locator.misfits, np.inf).T
    if (free if sagging else switched).min() > (1 - _EXPLAINED) * whole:
        return None
    branches = causes - (len(locator.anomalies.rough) - len(case.branches))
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


class Detective:
    """Follows one disturbance after another: when it began, and the fault that is still on."""

    def __init__(self, locator: Locator, frame: Frame, period: float) -> None:
        self._weigh, self._frame, self._period = entry_point(weigh, locator, frame, 1.0), frame, period
        self._settling, self._size = False, 0.0
        self._onset: float | None = None
        self._fault: Event | None = None

    def look(self, locator: Locator, case: Case, signal: int, sagging: bool, now: float) -> Event | None:
        """The news, if any, in a frame with a leap, the frame after it has settled, or one with a lasting misfit."""
        leapt = bool(signal & (LEAP | LATE_LEAP))
        if self._settling and not leapt and not signal & SETTLED:
            return None
        onset = self._onset if self._onset is not None else now - self._period * (leapt and not signal & LEAP)

        # A large event can throw the machines' estimates off, and a small one shows only against them.
        whole = self._weigh(locator, self._frame, 0.15)
        found = _diagnose(locator, whole, case, sagging, onset, now)
        if found is None:
            strict = self._weigh(locator, self._frame, 1.0)
            found = _diagnose(locator, strict, case, sagging and strict > _BEYOND_STATES, onset, now)

        self._settling, self._onset = leapt, onset if leapt and found is None else None
        if found and found.action == "fault":
            found, self._fault = None if self._fault else found, self._fault or found
            self._size = whole
        elif self._fault and (found or not whole > self._size / 10):
            self._fault.end, self._fault = onset, None
        self._frame.counters[CALM] = not leapt and (self._fault is None or now - self._fault.time > _LONGEST_FAULT)
        return found
