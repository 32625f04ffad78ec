"""What happened in the grid during an estimate."""

from dataclasses import dataclass
from typing import Literal

from grid.support.clock import clock_text
from grid.support.messages import listing


@dataclass
class Event:
    """A branch that opened or closed, a fault, a unit's trip, a split or a loss of synchronism.

    `time` is that of the first frame that shows it. `candidates` names every bus, branch or unit that fits the PMUs as
    well, the chosen one first. For an "island" they are the smaller part's buses, and for "out_of_step" the units that
    slip. `detected` is when it was located, or None if it was given. It has an `end` once a fault has cleared, an
    island has been reconnected, or the units have pulled into step.
    """

    time: float
    action: Literal["open", "close", "fault", "trip", "island", "out_of_step"]
    bus: int | None = None
    from_bus: int | None = None
    to_bus: int | None = None
    circuit: str | None = None
    candidates: tuple[str, ...] = ()
    detected: float | None = None
    end: float | None = None

    def __str__(self) -> str:
        if self.action in ("island", "out_of_step"):
            return f"{clock_text(self.time)}: {self._separation()}"
        place = (
            f"bus {self.bus}"
            if self.bus is not None
            else f"branch {self.from_bus}-{self.to_bus} circuit {self.circuit}"
        )
        what = {"open": f"{place} opens", "close": f"{place} closes", "fault": f"fault at {place}"}.get(self.action)
        what = what or f"unit {self.candidates[0]} trips"
        others = f"; the PMUs cannot tell it from {', '.join(self.candidates[1:])}" if self.candidates[1:] else ""
        until = "" if self.end is None else f", cleared at {clock_text(self.end)}"
        return f"{clock_text(self.time)}: {what}{until}{' (given)' if self.detected is None else ''}{others}"

    def _separation(self) -> str:
        names, is_one = listing(self.candidates), len(self.candidates) == 1
        if self.action == "island":
            what = f"bus {names} becomes an island" if is_one else f"buses {names} become an island"
            return what if self.end is None else f"{what}, until {clock_text(self.end)}"
        what = f"unit {names} falls out of step" if is_one else f"units {names} fall out of step"
        return what if self.end is None else f"{what}, with the last slip at {clock_text(self.end)}"


def event_label(event: Event) -> str:
    """A short name, for a plot."""
    return " ".join([event.action.replace("_", " "), *event.candidates[:1]])
