"""Following whether the grid is whole and in step, for the events `island` and `out_of_step`."""

import math

import numpy as np

from grid import Case
from ndae._numerics.arrays import Index, Real
from ndae._observer.diagnosis.assessment import Assessment
from ndae._observer.estimate.reference_frames import Islands
from ndae._results.event import Event

_SLOWEST_SLIP = 3.0  # s between two slips of a pole; machines that stay together for longer have pulled into step


class Synchronism:
    """Holds those events until they end. The machines count as out of step until `in_step_at`."""

    def __init__(self) -> None:
        self._splits: dict[frozenset[int], Event] = {}
        self._slips: list[Event] = []
        self.in_step_at = math.inf

    @property
    def is_out_of_step(self) -> bool:
        return bool(self._slips)

    def note_switching(self, old: Islands, new: Islands, case: Case, time: float, detected: float) -> list[Event]:
        """An event for each new island. One that has been joined to the rest again, or has lost its units, ends."""
        if old.total == new.total == 1:
            return []
        for buses in list(self._splits):
            home = new.of_bus[[bus for bus in buses if new.is_fed[bus]]]
            if not len(home) or set(np.flatnonzero(new.is_fed & (new.of_bus == home[0])).tolist()) - buses:
                self._splits.pop(buses).end = time
        events, new_parts = [], [new.is_fed & (new.of_bus == part) for part in range(new.total)]
        for island in range(old.total):
            parts = [part for part in new_parts if (part & old.is_fed & (old.of_bus == island)).any()]
            for part in sorted(parts, key=lambda part: -part.sum())[1:]:
                positions = np.flatnonzero(part).tolist()
                names = tuple(str(case.buses[k].number) for k in positions)
                events.append(Event(time, "island", candidates=names, detected=detected))
                self._splits[frozenset(positions)] = events[-1]
        return events

    def note_slip(self, units: list[str], now: float) -> list[Event]:
        """An event for those of these units that were not out of step already."""
        self.in_step_at = now + _SLOWEST_SLIP
        new = tuple(name for name in units if not any(name in event.candidates for event in self._slips))
        events = [Event(now, "out_of_step", candidates=new, detected=now)] if new else []
        self._slips += events
        return events

    def note_in_step(self) -> None:
        """The events end at the last slip."""
        for event in self._slips:
            event.end = self.in_step_at - _SLOWEST_SLIP
        self._slips, self.in_step_at = [], math.inf


def slipped_turns(assessment: Assessment, islands: Islands, from_rest: Real) -> tuple[Real, list[int]]:
    """The whole turns that close each gap of over half a turn among an island's machines, and the seen ones that move.

    The group with less generation is the one that has slipped. Inverters and weak units go with the nearer group.
    """
    turns, is_seen = np.zeros(len(from_rest)), np.isin(np.arange(len(from_rest)), assessment.seen)
    for island, machines in enumerate(np.split(assessment.seen, assessment.island_starts[1:-1])):
        if len(machines) < 2:
            continue
        positions = (assessment.rest_position + from_rest)[machines]
        order = np.argsort(positions)
        gaps = np.diff(positions[order])
        if gaps.max() > np.pi:
            behind, ahead = np.split(machines[order], [gaps.argmax() + 1])
            count = np.round(gaps.max() / (2 * np.pi))
            if islands.weight[ahead].sum() <= islands.weight[behind].sum():
                turns[ahead] = count
            else:
                turns[behind] = -count
            others = ~is_seen & (islands.of_unit == island)
            middle = np.average((from_rest - 2 * np.pi * turns)[machines], weights=islands.weight[machines])
            turns[others] = np.round((from_rest[others] - middle) / (2 * np.pi))
    return turns, np.flatnonzero(turns * is_seen).tolist()


def turns_to_join(islands: Islands, groups: Index, from_rest: Real, weight: Real) -> Real:
    """For each unit, the whole turns by which its group is ahead of that of the weightiest unit in its island."""
    sizes = islands.weight + np.finfo(float).tiny
    angles = np.bincount(groups, sizes * from_rest)[groups] / np.bincount(groups, sizes)[groups]
    largest = np.array([((weight + 1) * (islands.of_unit == island)).argmax() for island in range(islands.total)])
    return np.asarray(np.round((angles - angles[largest[islands.of_unit]]) / (2 * np.pi)))
