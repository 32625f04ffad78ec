"""The running observer, whatever its structure."""

from collections.abc import Iterable

import numpy as np

from grid import Switching
from ndae._dae.region import Region
from ndae._numerics.arrays import Complex, Real
from ndae._observer.estimator import NetworkEstimator
from ndae._observer.gain import Gain
from ndae._observer.network import Network
from ndae._observer.tracker import PlannedSwitching, Tracker
from ndae._results.event import Event
from ndae._results.trajectory import Trajectory


class Observer(NetworkEstimator):
    """A design's observer at one frame rate; get one from `Design.observer`.

    It leaves out missing and bad samples, finds faults and switched branches, and follows the topology. Where frames
    are too far apart, it takes `substeps` steps for each, on interpolated phasors.
    """

    def __init__(self, gain: Gain, rate: float, region: Region | None) -> None:
        super().__init__(gain.designed, rate)
        self.substeps = round(1 / (rate * gain.h))
        self._gain, self._region, self._designed = gain, region, Network(gain, gain.designed)
        self._planned: list[PlannedSwitching] = []
        self._due: list[PlannedSwitching] = []

    @property
    def spectral_radius(self) -> float:
        """For a central design, the factor by which the slowest linearised error shrinks in a step."""
        return self._gain.spectral_radius  # type: ignore[attr-defined]

    def plan(self, events: Iterable[Switching]) -> None:
        """Announce branches that open or close. Each takes effect in the first frame at or after its time."""
        find = self.model.case.find_branch
        more = [PlannedSwitching(e.time, find(e.from_bus, e.to_bus, e.circuit), e.action == "close") for e in events]
        for switchings in (self._planned, self._due):
            switchings += more
            switchings.sort(key=lambda switching: switching.time)

    def _begin(self, z: Real) -> None:
        self._due = list(self._planned)
        self._tracker = Tracker(self._designed, z, self.rate, self._due)

    def _take(self, phasors: Complex, time: Real) -> Trajectory:
        estimates, marks = np.empty((len(time), self._width)), np.empty(phasors.shape, np.uint8)
        events: list[Event] = []
        self._tracker.take(phasors, time, estimates, marks, events)
        return Trajectory(self.model, time, estimates, 0.0, tuple(events), self._region, self.channels, marks)
