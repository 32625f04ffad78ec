"""The switchings that the user has announced."""

import bisect
from typing import NamedTuple

_CLOCK_TOLERANCE = 1e-6  # s; times are stored to the microsecond


class PlannedSwitching(NamedTuple):
    """`branch` is a position in the case."""

    time: float
    branch: int
    closed: bool

    @property
    def earliest(self) -> float:
        """It takes effect in the first frame from this time on."""
        return self.time - _CLOCK_TOLERANCE


class Switchings:
    """All that are `planned`, in order of time, and those that are still `due` in this run."""

    def __init__(self) -> None:
        self.planned: list[PlannedSwitching] = []
        self.due: list[PlannedSwitching] = []
        self._overruled: dict[int, float] = {}

    def add(self, switching: PlannedSwitching) -> None:
        for own in (self.planned, self.due):
            bisect.insort(own, switching, key=lambda entry: entry.time)

    def rewind(self) -> None:
        """Make all of them due again."""
        self.due[:] = self.planned
        self._overruled.clear()

    def overrule(self, branch: int, time: float) -> None:
        """Note that a branch was seen to switch, so that what was announced before no longer says how it stands."""
        self._overruled[branch] = time

    def states_at(self, time: float) -> dict[int, bool]:
        """Whether each branch is closed that has switched by this time as announced."""
        past = (own for own in self.planned if own.earliest <= time)
        return {own.branch: own.closed for own in past if own.time >= self._overruled.get(own.branch, own.time)}

    def after(self, time: float) -> list[PlannedSwitching]:
        """Those that have not taken effect by this time."""
        return [own for own in self.planned if own.earliest > time]
