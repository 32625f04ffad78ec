"""Making the events of branches and units."""

from collections.abc import Container
from typing import Literal

from grid import Branch, Case
from ndae._dae.matrices import Matrices
from ndae._results.event import Event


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


def switching_event(case: Case, positions: list[int], time: float, now: float) -> Event:
    """The first of the branches at these positions, which all fit equally well, leaves its state in the case."""
    branches = [case.branches[k] for k in positions]
    return branch_event(time, "open" if branches[0].in_service else "close", branches, now)


def branch_of(case: Case, event: Event) -> int:
    """The position of the branch that an event is on."""
    assert event.from_bus is not None and event.to_bus is not None
    return case.find_branch(event.from_bus, event.to_bus, event.circuit)


def doubted_buses(case: Case, opening: Event) -> set[int]:
    """Those at the ends of the branches that fit as well as this one, but for its parallel circuits; by position."""
    rivals = ({branch.from_bus, branch.to_bus} for branch in case.branches if branch.name in opening.candidates)
    return {case.bus_index[bus] for ends in rivals if ends != {opening.from_bus, opening.to_bus} for bus in ends}


def topology_events(before: Case, matrices: Matrices, known: Container[int], time: float, now: float) -> list[Event]:
    """An event for each branch that a calibration has found switched, but for those that were `known` to be.

    Unless its current is measured, a branch cannot be told from the unmeasured circuits beside it.
    """
    metered = {channel.element for channel in matrices.channels if channel.kind == "I"}
    events = []
    for k, (old, new) in enumerate(zip(before.branches, matrices.case.branches, strict=True)):
        if old.in_service != new.in_service and k not in known:
            ends = {new.from_bus, new.to_bus}
            parallel = [
                other
                for j, other in enumerate(matrices.case.branches)
                if {other.from_bus, other.to_bus} == ends
                and other.in_service != new.in_service
                and not {j, k} & metered
            ]
            events.append(branch_event(time, "close" if new.in_service else "open", [new, *parallel], now))
    return events


def trip_event(case: Case, units: list[int], time: float, now: float) -> Event:
    """Of the first of the units at these positions, which all fit equally well."""
    names = tuple(case.generators[k].name for k in units)
    return Event(time, "trip", bus=case.generators[units[0]].bus, candidates=names, detected=now)


def trip_events(before: Matrices, after: Matrices, time: float, now: float) -> list[Event]:
    """An event for each unit that a calibration has found to have gone off."""
    return [trip_event(after.case, [k], time, now) for k in sorted(after.tripped - before.tripped)]
