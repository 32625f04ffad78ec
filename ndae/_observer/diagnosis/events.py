"""From the topology stage's weighed hypotheses to an event: a switched branch, a tripped unit, a fault or nothing."""

from collections.abc import Container
from typing import Literal

import numpy as np

from grid import Branch, Case
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Index, Real
from ndae._numerics.jit import entry_point
from ndae._observer.diagnosis.hypotheses import NONE
from ndae._observer.diagnosis.screening import LATE_STEP, SETTLED, STEP
from ndae._observer.diagnosis.topology import most_left_by_event, weigh_candidates
from ndae._observer.frame_loop import Workspace
from ndae._observer.network import Network
from ndae._results.event import Event
from ndae._statistics.likelihood import variance_factor

_DOUBTED_STATORS = 0.15  # of their precision, while a large event may have thrown the machines' estimates off
_BEYOND_STATES = 3000.0  # a J that the error in a machine's estimate does not reach
_CLEARED = 0.1  # a fault is over when J has fallen to this share of what it gave
_LONGEST_FAULT = 2.0  # s; protection has acted by then, so what is left is a change in load
_RECOVERY = 1.0  # s after a fault that was not located, in which the machines' estimates are too far off to show a trip


class EventFinder:
    """Follows one disturbance after another. The grid `is_calm` when none is under way."""

    def __init__(self, network: Network, workspace: Workspace, period: float) -> None:
        self._fit, self._load_bias, self._period = workspace.fit, workspace.load_bias, period
        self._weigh = entry_point(
            weigh_candidates, network.topology_test, network.allowance, self._fit, self._load_bias, 1.0
        )
        self.is_calm = True
        self._is_settling = False
        self._onset: float | None = None  # of a step that has not been explained yet
        self._fault: Event | None = None  # that has not been cleared yet
        self._fault_objective = 0.0
        self._unexplained_sag = -np.inf  # when it was last seen

    @property
    def is_faulted(self) -> bool:
        return self._fault is not None

    def look(self, network: Network, signals: int, is_sagging: bool, now: float) -> Event | None:
        """The news, if any, in a frame with a step, the frame in which that has settled, or a lasting misfit."""
        has_stepped = bool(signals & (STEP | LATE_STEP))
        if self._is_settling and not has_stepped and not signals & SETTLED:
            return None
        onset = self._onset
        if onset is None:
            onset = now - self._period if has_stepped and not signals & STEP else now

        # A large event can throw the machines' estimates off, and a small one shows only against them.
        test = network.topology_test
        objective = self._weigh(test, network.allowance, self._fit, self._load_bias, _DOUBTED_STATORS)
        found = _best_event(network, objective, is_sagging, onset, now)
        if found is None:
            strict = self._weigh(test, network.allowance, self._fit, self._load_bias, 1.0)
            found = _best_event(network, strict, is_sagging and strict > _BEYOND_STATES, onset, now)
        if found and found.action == "trip" and now - self._unexplained_sag < _RECOVERY:
            found = None
        if is_sagging and found is None and self._fault is None:
            self._unexplained_sag = now

        self._is_settling = has_stepped
        self._onset = onset if has_stepped and found is None else None
        news = self._follow_fault(found, objective, onset)
        self.is_calm = not has_stepped and (self._fault is None or now - self._fault.time > _LONGEST_FAULT)
        return news

    def _follow_fault(self, found: Event | None, objective: float, onset: float) -> Event | None:
        """Note a fault's beginning and its end. Returns what was found, unless it is the fault that is already on."""
        if found and found.action == "fault":
            self._fault_objective = objective
            if self._fault:
                return None
            self._fault = found
        elif self._fault and (found or not objective > _CLEARED * self._fault_objective):
            self._fault.end, self._fault = onset, None
        return found


def branch_event(
    time: float, action: Literal["open", "close", "fault"], branches: list[Branch], detected: float | None
) -> Event:
    """An event on the first of these branches, which all fit equally well."""
    first, names = branches[0], tuple(branch.name for branch in branches)
    return Event(
        time,
        action,
        from_bus=first.from_bus,
        to_bus=first.to_bus,
        circuit=first.circuit,
        candidates=names,
        detected=detected,
    )


def branch_of(case: Case, event: Event) -> int:
    """The position of the branch that an event is on."""
    assert event.from_bus is not None and event.to_bus is not None
    return case.find_branch(event.from_bus, event.to_bus, event.circuit)


def topology_events(before: Case, matrices: Matrices, known: Container[int], time: float, now: float) -> list[Event]:
    """An event for each branch that a calibration has found switched, but for those that were `known` to be.

    Unless its current is measured, a branch cannot be told from the unmeasured circuits beside it.
    """
    metered = {channel.element for channel in matrices.channels if channel.kind == "I"}
    events = []
    for k, (old, new) in enumerate(zip(before.branches, matrices.case.branches, strict=True)):
        if old.in_service != new.in_service and k not in known:
            ends = {new.from_bus, new.to_bus}
            twins = [
                other
                for j, other in enumerate(matrices.case.branches)
                if {other.from_bus, other.to_bus} == ends
                and other.in_service != new.in_service
                and not {j, k} & metered
            ]
            events.append(branch_event(time, "close" if new.in_service else "open", [new, *twins], now))
    return events


def trip_events(before: Matrices, after: Matrices, time: float, now: float) -> list[Event]:
    """An event for each unit that a calibration has found to have gone off."""
    units = [after.case.generators[k] for k in sorted(after.tripped - before.tripped)]
    return [Event(time, "trip", bus=unit.bus, candidates=(unit.name,), detected=now) for unit in units]


def _best_event(network: Network, objective: float, is_sagging: bool, time: float, now: float) -> Event | None:
    """What best explains the `objective` that has just been weighed. Only a grid that `is_sagging` has a fault."""
    test, case, model, limits = network.topology_test, network.case, network.matrices.model, network.thresholds
    if not (most_left := most_left_by_event(limits.branch, objective)) > 0:
        return None
    candidates, hypotheses = test.candidates, test.hypotheses
    free, switched = np.fmin(test.objective_if_free, np.inf), np.fmin(test.objective_if_switched, np.inf)
    # Where the PMUs see little, some branch always fits, so none there is switched.
    is_branch = candidates >= hypotheses.first_branch
    is_visible = network.visibility.branches[candidates[is_branch] - hypotheses.first_branch]
    switched[np.flatnonzero(is_branch)[~is_visible]] = np.inf
    tripped = np.where(network.visibility.buses[model.unit_bus], np.fmin(test.objective_if_tripped, np.inf), np.inf)
    if (free.min() if is_sagging else min(switched.min(), tripped.min())) > most_left:
        return None
    tie, room = (own * variance_factor(free.min()) for own in (limits.tie, limits.room))

    def best_of(objectives: Real) -> Index:
        order = np.argsort(objectives, kind="stable")
        return np.asarray(candidates[order[objectives[order] < objectives.min() + tie]])

    def branches(objectives: Real) -> list[Branch]:
        return [case.branches[k - hypotheses.first_branch] for k in best_of(objectives)]

    # A switching or a trip has four unknowns fewer than freeing a branch, so it may leave a little more.
    most_left = min(free.min() + room, most_left)
    if tripped.min() < min(most_left, switched.min() + tie):  # a unit is likelier to trip than its transformer alone
        units = [case.generators[k] for k in np.argsort(tripped, kind="stable") if tripped[k] < tripped.min() + tie]
        others = branches(switched) if switched.min() < tripped.min() + tie else []
        names = (*(unit.name for unit in units), *(branch.name for branch in others))
        return Event(time, "trip", bus=units[0].bus, candidates=names, detected=now)
    if switched.min() < most_left:
        found = branches(switched)
        return branch_event(time, "open" if found[0].in_service else "close", found, now)
    if not is_sagging:
        return None
    at_bus = np.where((candidates != NONE) & (candidates < hypotheses.first_channel), free, np.inf)
    if at_bus.min() < free.min() + tie:
        buses = [case.buses[k].number for k in best_of(at_bus)]
        return Event(time, "fault", bus=buses[0], candidates=tuple(map(str, buses)), detected=now)
    on_branch = np.where(is_branch, free, np.inf)
    return branch_event(time, "fault", branches(on_branch), now) if on_branch.min() == free.min() else None
