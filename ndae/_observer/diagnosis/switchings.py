"""The switchings that the user has announced, and matching them with those that the PMUs show."""

import bisect
from collections.abc import Container, Sequence
from functools import partial
from typing import NamedTuple

from grid import Case
from ndae._observer.diagnosis.events import branch_event, branch_of
from ndae._results.event import Event

_CLOCK_TOLERANCE = 1e-6  # s; times are stored to the microsecond
_LOG_RESOLUTION = 1.0  # s; a control room's log may have whole seconds, so a switching can be this far from its time


class PlannedSwitching(NamedTuple):
    """`branch` is a position in the case."""

    time: float
    branch: int
    closed: bool

    @property
    def earliest(self) -> float:
        """It takes effect in the first frame from this time on."""
        return self.time - _CLOCK_TOLERANCE

    def event(self, case: Case) -> Event:
        return branch_event(self.time, "close" if self.closed else "open", [case.branches[self.branch]], None)


class Switchings:
    """All that are `planned`, in order of time, and those that are still `due` in this run."""

    def __init__(self) -> None:
        self.planned: list[PlannedSwitching] = []
        self.due: list[PlannedSwitching] = []
        self._overruled: dict[int, float] = {}

    def add(self, switching: PlannedSwitching) -> None:
        for queue in (self.planned, self.due):
            bisect.insort(queue, switching, key=lambda entry: entry.time)

    def rewind(self) -> None:
        """Make all of them due again."""
        self.due[:] = self.planned
        self._overruled.clear()

    def overrule(self, branch: int, time: float) -> None:
        """Note that a branch was seen to switch, so that what was announced before no longer says how it stands."""
        self._overruled[branch] = time

    def states_at(self, time: float) -> dict[int, bool]:
        """Whether each branch is closed that has switched by this time as announced."""
        past = (entry for entry in self.planned if entry.earliest <= time)
        return {
            entry.branch: entry.closed for entry in past if entry.time >= self._overruled.get(entry.branch, entry.time)
        }

    def after(self, time: float) -> list[PlannedSwitching]:
        """Those that have not taken effect by this time."""
        return [entry for entry in self.planned if entry.earliest > time]


class Schedule:
    """The announced switchings that are `due` for one tracker.

    Their times may be a little off. One that the PMUs show early takes effect then. One that they show not to have
    happened yet is taken back until they show it. Either way it is reported once, as given.
    """

    def __init__(self, due: list[PlannedSwitching]) -> None:
        self.due = due
        self._applied: list[PlannedSwitching] = []
        self._awaited: list[tuple[PlannedSwitching, Event]] = []

    def pop_due(self, now: float) -> list[PlannedSwitching]:
        """Those that take effect in the frame at this time."""
        count = bisect.bisect_right(self.due, now, key=lambda entry: entry.earliest)
        popped, self.due[:count] = self.due[:count], []
        self._applied = [entry for entry in self._applied if now - entry.time < _LOG_RESOLUTION] + popped
        return popped

    def pop_overdue(self, now: float) -> list[Event]:
        """The events that have taken back a switching which has then not come."""
        overdue = [event for entry, event in self._awaited if now - entry.time > _LOG_RESOLUTION]
        self._awaited = [(entry, event) for entry, event in self._awaited if event not in overdue]
        return overdue

    @property
    def next_time(self) -> float:
        """When either of those has something to give."""
        due = self.due[0].earliest if self.due else float("inf")
        return min(due, self._awaited[0][0].time + _LOG_RESOLUTION + _CLOCK_TOLERANCE) if self._awaited else due

    def match(self, found: Sequence[Event], case: Case, have_stepped: bool) -> tuple[dict[int, bool], list[Event]]:
        """Whether each branch is to be closed for the switchings that were `found`, and the events to report.

        One that undoes an announced switching is an event of its own only if the phasors `have_stepped` since that.
        """
        states, events = dict[int, bool](), []
        for event in found:
            closed, among = event.action == "close", partial(_announced, event, case, states)
            if entry := among([entry for entry, _ in self._awaited], closed):
                self._awaited = [pair for pair in self._awaited if pair[0] is not entry]
            elif entry := among(self.due, closed):
                self.due.remove(entry)
                events.append(entry.event(case))
            elif not have_stepped and (entry := among(self._applied, not closed)):
                self._applied.remove(entry)
                self._awaited.append((entry, event))
            else:
                events.append(event)
            states[entry.branch if entry else branch_of(case, event)] = closed
        return states, events


def _announced(
    event: Event, case: Case, taken: Container[int], entries: Sequence[PlannedSwitching], closed: bool
) -> PlannedSwitching | None:
    """The first entry near the event that is on one of its candidates that is not `taken` and leaves it so."""
    for entry in entries:
        is_near = abs(entry.time - event.time) < _LOG_RESOLUTION and entry.branch not in taken
        if is_near and entry.closed == closed and case.branches[entry.branch].name in event.candidates:
            return entry
    return None
