"""The running observer, whatever its structure: the compiled steps, and what is done between them."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from grid import Case, Switching, islands
from ndae._arrays import Complex, Real
from ndae._estimators.base import Estimator
from ndae._estimators.diagnosis import Detective, naming
from ndae._estimators.observer_kernel import first_memory
from ndae._event import Event
from ndae._fitting import screen
from ndae._fitting.locating import make_locator
from ndae._fitting.network import Network, first_frame
from ndae._regions.region import Region
from ndae._runtime.jit import entry_point
from ndae._runtime.plant import compile_plant
from ndae._system.matrices import Matrices
from ndae._trajectory import Trajectory

_LONGEST_COAST = 1.0  # s; after a longer gap, the state before it is a better start than the model's guess
_SAG = 0.9  # of a bus's usual voltage


class Observer(Estimator):
    """A design's observer at one frame rate; get one from `Design.observer`.

    It leaves out missing and bad samples, finds faults and switched branches, and follows the topology. Where frames
    are too far apart, it takes `substeps` steps for each, on interpolated phasors.
    """

    def __init__(self, matrices: Matrices, rate: float, substeps: int, region: Region | None, kernel: Any) -> None:
        super().__init__(matrices.model, [channel.name for channel in matrices.channels], rate)
        self.substeps, self._region, self._function, self._matrices = substeps, region, kernel, matrices
        self._plant = compile_plant(self.model)
        self._planned: list[tuple[float, int, bool]] = []
        self._due: list[tuple[float, int, bool]] = []
        self._topologies: dict[frozenset[int], Any] = {}
        self._switched: frozenset[int] = frozenset()

    def plan(self, events: Iterable[Switching]) -> None:
        """Announce branches that open or close. Each takes effect in the first frame at or after its time."""
        find = self.model.case.find_branch
        more = [(e.time, find(e.from_bus, e.to_bus, e.circuit), e.action == "close") for e in events]
        self._planned = sorted(self._planned + more, key=lambda planned: planned[0])
        if self._frame:
            self._due = sorted(self._due + more, key=lambda planned: planned[0])

    @abstractmethod
    def _prepare(self, matrices: Matrices) -> tuple[Network, Any]:
        """The network's fit and the kernel's gains."""

    def _begin(self, z: Real) -> None:
        self._use(frozenset())
        self._due = list(self._planned)
        self._memory = first_frame(self._parts[0], self.model.xi0), first_memory(z, len(self.model.units))
        buses = [channel.bus for channel in self._matrices.channels]
        self._screen = screen.make_screen(buses, self._matrices.weights.pmu, self.rate)
        self._previous: Complex | None = None
        self._latest: Real | None = None
        self._detective = Detective(self._locator, self._memory[0], 1 / self.rate)
        self._before_gap = 0.0, z.copy()
        frames, marks, values = np.zeros((1, 1), complex), np.zeros((1, 1), np.uint8), np.zeros((1, 1))
        self._kernel = entry_point(
            self._function, self._plant, *self._parts, *self._memory, frames, marks, values, True
        )
        self._screening = entry_point(screen.screen, self._screen, frames, marks, np.zeros(1, np.intp))

    def _use(self, switched: frozenset[int]) -> None:
        """Take the grid in which these branches differ from the design's."""
        if switched not in self._topologies:
            case = self.model.case
            for k in switched:
                case = case.with_branch(k, not case.branches[k].in_service)
            matrices = replace(self._matrices, switched=case) if switched else self._matrices
            network, gains = self._prepare(matrices)
            self._topologies = {
                key: kept for key, kept in self._topologies.items() if key in (frozenset(), self._switched)
            }
            locator = make_locator(matrices, 1 / network.fit.precision)
            self._topologies[switched] = case, (network, gains), locator, *self._islands(case)
        self._switched = switched
        self._case, self._parts, self._locator, self._live, self._plant.frame_weight[:] = self._topologies[switched]

    def _islands(self, case: Case) -> tuple[np.ndarray, Real]:
        """Which buses are fed, and each unit's weight in the frame, which turns with the largest island."""
        size, labels = np.array([unit.size for unit in self.model.units]), islands(case)
        own = labels[self.model.unit_bus]
        size *= own == np.bincount(own, size).argmax()
        return np.isin(labels, own), size / size.sum()

    def _take(self, phasors: Complex, time: Real) -> Trajectory:
        count, self._events = len(time), list[Event]()
        values, marks = np.empty((count, self._width)), np.empty(phasors.shape, np.uint8)
        signals = np.empty(count, np.intp)
        stops = np.flatnonzero(signals).tolist() if self._screening(self._screen, phasors, marks, signals) else []
        n = 0
        while n < count:
            if signals[n] & (screen.LOST | screen.RESUMED):
                self._bridge(signals[n], phasors[n], time[n], values[n - 1] if n else self._latest)
            while self._due and self._due[0][0] <= time[n] + 1e-6:
                self._apply(*self._due.pop(0))
            while stops and stops[0] <= n:
                stops.pop(0)
            end = n + 1 if signals[n] else stops[0] if stops else count
            if self._due:
                end = min(end, int(np.searchsorted(time, self._due[0][0] - 1e-6)))
            frame, states = self._memory
            before = (states.z.copy(), states.dz.copy(), frame.xi.copy(), self._previous) if signals[n] else None
            work = phasors[n:end], marks[n:end], values[n:end], self._frame + n == 0, bool(signals[n] & screen.LEAP)
            done, switched = self._steps(*work), self._switched
            n += abs(done)
            if done < 0 or signals[n - 1] & (screen.LEAP | screen.LATE_LEAP | screen.SETTLED):
                self._look(int(signals[n - 1]), float(time[n - 1]), values[n - 1], marks[n - 1])
            if before and self._switched != switched:  # take the frame again, in the grid that it showed
                states.z[:], states.dz[:], frame.xi[:], self._previous = before
                self._steps(*work)
        self._latest = values[-1]
        return Trajectory(self.model, time, values, 0.0, tuple(self._events), self._region, self.channels, marks)

    def _steps(self, phasors: Complex, marks: np.ndarray, values: Real, first: bool, leap: bool) -> int:
        """Take frames, and return how many. The number is negative if a lasting misfit stopped the kernel."""
        if self.substeps == 1:
            return int(self._kernel(self._plant, *self._parts, *self._memory, phasors, marks, values, first))
        frames = phasors[:1] if self._previous is None else _interpolate(self._previous, phasors[0], self.substeps)
        frames[:-1] *= np.nan if leap else 1  # nothing is known between the two sides of a leap
        lasting = False
        for k in range(len(frames)):
            marked = marks[:1] if k == len(frames) - 1 else marks[:1].copy()
            lasting |= (
                self._kernel(self._plant, *self._parts, *self._memory, frames[k : k + 1], marked, values, first) < 0
            )
        self._previous = phasors[0]
        return -1 if lasting else 1

    def _bridge(self, signal: int, frame: Complex, now: float, latest: Real | None) -> None:
        """Note the state as a gap begins. As it ends, turn the estimate to the PMUs' angle, which may have drifted."""
        z, rotors = self._memory[1].z, self.model.offsets[:-1]
        if signal & screen.LOST:
            self._before_gap = now, z.copy()
        elif latest is not None and (gap := now - self._before_gap[0]) > 2.5 / self.rate:
            if gap > _LONGEST_COAST or not np.isfinite(latest).all():
                z[:], self._memory[1].dz[:], self._memory[0].xi[:] = self._before_gap[1], 0, self.model.xi0.view(float)
                expected = self._at_rest * np.exp(1j * self._plant.frame_weight @ (z - self.model.z0)[rotors])
            else:
                expected = (self._matrices.measured @ latest[-2 * len(self.model.xi0) :]).view(complex)
            ahead = self._plant.frame_weight @ self._memory[1].dz[rotors] / self.rate
            z[rotors] += self._turn(expected * np.exp(1j * ahead), frame)

    def _apply(self, when: float, branch: int, closed: bool) -> None:
        line = self._case.branches[branch]
        self._events.append(Event(when, "close" if closed else "open", **naming(line), candidates=(line.name,)))
        if line.in_service != closed:
            self._use(self._switched ^ {branch})

    def _look(self, signal: int, now: float, row: Real, marks: np.ndarray) -> None:
        """Find what a leap or a lasting misfit means."""
        if signal & (screen.LEAP | screen.LATE_LEAP):
            marks &= ~np.uint8(screen.BLAMED)
        level = np.abs(row[-2 * len(self.model.xi0) :].view(complex)[: len(self.model.buses)] / self.model.voltage)
        sagging = bool(((level < _SAG) & (self._live | (level > 1e-3))).any())
        if news := self._detective.look(self._locator, self._case, signal, sagging, now):
            self._events.append(news)
            if news.action != "fault":
                self._use(self._switched ^ {self._case.find_branch(news.from_bus, news.to_bus, news.circuit)})


def _interpolate(before: Complex, after: Complex, steps: int) -> Complex:
    """Frames up to `after`, on a straight line in a frame that turns with the phasors."""
    turn = np.angle(np.nansum(after * before.conj()))
    share = np.arange(1, steps + 1)[:, None] / steps
    frames = np.exp(1j * turn * share) * ((1 - share) * before + share * after * np.exp(-1j * turn))
    frames[-1] = after
    return np.asarray(frames)
