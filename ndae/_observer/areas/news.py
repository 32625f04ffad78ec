"""One list of events, of findings and of calibrations from those of all the areas.

What happens in an overlap is seen by several areas. It is taken from one that is home to a place that it names, since
the others see it near their borders.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from grid.support.messages import listing
from ndae._dae.area_models import Layout, area_name, bus_in_name
from ndae._dae.matrices import Matrices
from ndae._dae.partition import Area
from ndae._results.calibration import Calibration
from ndae._results.event import Event
from ndae._results.finding import Finding
from ndae._results.joined_calibration import JoinedCalibration

_SAME_EVENT = 0.25  # s; the longest that a PMU's filter takes to pass a step
_SAME_CALIBRATION = 1.0  # s; windows that begin within this are of one state of the grid
_REMEMBERED = 5.0  # s; an area has placed an event by then, even if only its next calibration finds it


class Homes:
    """The area that is home to each bus, and to whatever is named after one."""

    def __init__(self, areas: Sequence[Area]) -> None:
        self.areas, self.of_bus = areas, {bus: k for k, area in enumerate(areas) for bus in area.home}

    def has_any(self, position: int, names: Iterable[str]) -> bool:
        return any(self.of_bus.get(bus_in_name(name) or 0) == position for name in names)


class JoinedEvents:
    """A fault's place may still change after its area has given it, so one that is not at home is kept in view."""

    def __init__(self, homes: Homes) -> None:
        self._homes = homes
        self._given: list[tuple[int, Event]] = []
        self._elsewhere: list[tuple[int, Event]] = []

    def take(self, by_area: Sequence[Sequence[Event]], now: float) -> list[Event]:
        """Those that are news. No area can tell whether the whole grid is split or out of step."""
        own = [(k, e) for k, events in enumerate(by_area) for e in events if e.action not in ("island", "out_of_step")]
        waiting, self._elsewhere, news = self._elsewhere + own, [], []
        for k, event in sorted(waiting, key=lambda pair: not self._homes.has_any(pair[0], pair[1].candidates[:1])):
            if not self._homes.has_any(k, event.candidates):
                self._elsewhere += [(k, event)] if event.action == "fault" and event.end is None else []
            elif not any(other != k and _are_one(event, known) for other, known in self._given):
                self._given.append((k, event))
                news.append(event)
        self._given = [(k, event) for k, event in self._given if now - event.time < _REMEMBERED]
        return sorted(news, key=lambda event: event.time)


def _are_one(event: Event, other: Event) -> bool:
    """A fault may be put at a bus by one area, and on a branch there by another."""

    def places(of: Event) -> set[str]:
        is_fault = of.action == "fault"
        return {bus for name in of.candidates for bus in name.split("_")[:2]} if is_fault else set(of.candidates)

    is_alike = event.action == other.action and abs(event.time - other.time) < _SAME_EVENT
    return is_alike and bool(places(event) & places(other))


class JoinedFindings:
    """One that names no place is about its whole area, and says which that is."""

    def __init__(self, homes: Homes) -> None:
        self._homes = homes
        self._copies: dict[Finding, Finding] = {}

    def take(self, by_area: Sequence[Sequence[Finding]]) -> tuple[Finding, ...]:
        """Each is the same object for as long as it lasts."""
        copies: dict[Finding, Finding] = {}
        area_of: dict[tuple[str, frozenset[str]], int] = {}
        for k, findings in enumerate(by_area):
            for finding in findings:
                places, text = finding.candidates or (finding.subject,), finding.text
                if not finding.subject or finding.kind == "mistake":
                    text = f"in {area_name(k)}, around bus {listing(self._homes.areas[k].home, 3)}, {text}"
                elif (
                    not self._homes.has_any(k, places) or area_of.setdefault((finding.kind, frozenset(places)), k) != k
                ):
                    continue
                copies[finding] = self._copies.get(finding) or replace(finding)
                vars(copies[finding]).update(vars(finding), text=text)
        self._copies = copies
        return tuple(copies.values())


class JoinedCalibrations:
    """Each has the latest calibration of every area that has made one."""

    def __init__(self, whole: Matrices, homes: Homes, layouts: Sequence[Layout]) -> None:
        self._whole, self._layouts = whole, layouts
        self._latest: list[Calibration | None] = [None] * len(homes.areas)

    def take(self, by_area: Sequence[Sequence[Calibration]]) -> tuple[Calibration, ...]:
        new = sorted(
            ((k, made) for k, several in enumerate(by_area) for made in several), key=lambda pair: pair[1].time
        )
        joined = []
        while new:
            time = new[0][1].time
            while new and new[0][1].time < time + _SAME_CALIBRATION:
                k, made = new.pop(0)
                self._latest[k] = made
            joined.append(JoinedCalibration.of(self._whole, self._layouts, self._latest, time))
        return tuple(joined)
