"""The running observer, whatever its structure: the compiled steps, and what is done between them."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from grid import Case, Switching, islands
from ndae._arrays import Complex, Real
from ndae._estimators.base import Estimator
from ndae._estimators.diagnosis import Detective, naming
from ndae._estimators.observer_kernel import first_memory
from ndae._event import Event
from ndae._fitting import screen
from ndae._fitting.anomalies import Anomalies, explain, loose_anomalies
from ndae._fitting.frame import MISFITS, MOST_CAUSES, first_frame
from ndae._fitting.least_squares import Fit
from ndae._fitting.locating import Locator, make_locator
from ndae._regions.region import Region
from ndae._runtime.jit import entry_point
from ndae._runtime.plant import compile_plant
from ndae._system.matrices import Matrices
from ndae._trajectory import Trajectory

_LONGEST_COAST = 1.0  # s; after a longer gap, the state before it is a better start than the model's guess
_LOOK_AFTER, _LOOK_EVERY = 0.15, 1.0  # s of lasting misfit
_SAG = 0.9  # of a bus's usual voltage


class _Topology(NamedTuple):
    """All that depends on which branches are closed. The frame turns with the largest island."""

    switched: frozenset[int]
    case: Case
    fit: Fit
    gains: Any
    anomalies: Anomalies
    locator: Locator
    fed: np.ndarray
    frame_weight: Real


class Observer(Estimator):
    """A design's observer at one frame rate; get one from `Design.observer`.

    It leaves out missing and bad samples, finds faults and switched branches, and follows the topology. Where frames
    are too far apart, it takes `substeps` steps for each, on interpolated phasors.
    """

    def __init__(self, matrices: Matrices, rate: float, substeps: int, region: Region | None, kernel: Any) -> None:
        super().__init__(matrices.model, [channel.name for channel in matrices.channels], rate)
        self.substeps, self._region, self._function, self._matrices = substeps, region, kernel, matrices
        self._plant, self._h = compile_plant(self.model), 1 / (rate * substeps)
        self._planned: list[tuple[float, int, bool]] = []
        self._due: list[tuple[float, int, bool]] = []
        self._grid = self._designed = self._topology(frozenset())

    def plan(self, events: Iterable[Switching]) -> None:
        """Announce branches that open or close. Each takes effect in the first frame at or after its time."""
        find = self.model.case.find_branch
        more = [(e.time, find(e.from_bus, e.to_bus, e.circuit), e.action == "close") for e in events]
        self._planned, self._due = (sorted(own + more, key=lambda e: e[0]) for own in (self._planned, self._due))

    @abstractmethod
    def _prepare(self, matrices: Matrices) -> tuple[Fit, Any]:
        """The network's fit and the kernel's gains."""

    def _topology(self, switched: frozenset[int]) -> _Topology:
        case = self.model.case
        for k in switched:
            case = case.with_branch(k, not case.branches[k].in_service)
        matrices = replace(self._matrices, switched=case) if switched else self._matrices
        fit, gains = self._prepare(matrices)
        size, labels = np.array([unit.size for unit in self.model.units]), islands(case)
        own = labels[self.model.unit_bus]
        size *= own == np.bincount(own, size).argmax()
        causes = loose_anomalies(matrices, fit), make_locator(matrices, 1 / fit.precision)
        return _Topology(switched, case, fit, gains, *causes, np.isin(labels, own), size / size.sum())

    def _use(self, switched: frozenset[int]) -> None:
        """Take the grid in which these branches differ from the design's."""
        self._grid = self._topology(switched) if switched else self._designed
        self._plant.frame_weight[:] = self._grid.frame_weight

    def _begin(self, z: Real) -> None:
        self._use(frozenset())
        grid, self._due = self._grid, list(self._planned)
        self._memory = first_frame(self._matrices), first_memory(z, len(self.model.units))
        self._causes = self._memory[0], np.full((2, MOST_CAUSES), -1), np.zeros(1)
        buses = [channel.bus for channel in self._matrices.channels]
        self._screen = screen.make_screen(buses, self._matrices.weights.pmu, self.rate)
        self._detective = Detective(grid.locator, self._memory[0], 1 / self.rate)
        self._previous: Complex | None = None
        self._latest: Real | None = None
        self._before_gap = 0.0, z.copy()
        frames, marks = np.zeros((1, 1), complex), np.zeros((1, 1), np.uint8)
        fixed = self._plant, grid.fit, grid.gains, *self._memory
        self._kernel = entry_point(self._function, *fixed, frames, np.zeros((1, 1)), True, True)
        self._explain = entry_point(explain, grid.anomalies, grid.fit, *self._causes, marks[0], 1.0)
        self._screening = entry_point(screen.screen, self._screen, frames, marks, np.zeros(1, np.intp))

    def _take(self, phasors: Complex, time: Real) -> Trajectory:
        count, events = len(time), list[Event]()
        values, marks = np.empty((count, self._width)), np.empty(phasors.shape, np.uint8)
        signals, (frame, states) = np.empty(count, np.intp), self._memory
        stops = np.flatnonzero(signals).tolist() if self._screening(self._screen, phasors, marks, signals) else []
        n = 0
        while n < count:
            signal = int(signals[stops.pop(0)]) if stops and stops[0] == n else 0
            end = n + 1 if signal else stops[0] if stops else count
            if signal & (screen.LOST | screen.RESUMED):
                self._bridge(signal, phasors[n], time[n], values[n - 1] if n else self._latest)
            while self._due and self._due[0][0] <= time[n] + 1e-6:
                events.append(self._apply(*self._due.pop(0)))
            if self._due:
                end = min(end, int(np.searchsorted(time, self._due[0][0] - 1e-6)))
            before = (states.z.copy(), states.dz.copy(), frame.xi.copy(), self._previous) if signal else None
            work = phasors[n:end], marks[n:end], values[n:end], self._frame + n == 0, bool(signal & screen.LEAP)
            done, lasting = self._frames(*work)
            n += done
            looking = lasting or signal & (screen.LEAP | screen.LATE_LEAP | screen.SETTLED)
            if looking and (news := self._look(signal, float(time[n - 1]), values[n - 1], marks[n - 1])):
                events.append(news)
                if before and news.action != "fault":  # take the frame again, in the grid that it showed
                    states.z[:], states.dz[:], frame.xi[:], self._previous = before
                    self._frames(*work)
        self._latest = values[-1]
        return Trajectory(self.model, time, values, 0.0, tuple(events), self._region, self.channels, marks)

    def _frames(self, phasors: Complex, marks: np.ndarray, values: Real, first: bool, leap: bool) -> tuple[int, bool]:
        """Take some of the frames. Returns how many, and whether a misfit has lasted up to the last."""
        if self.substeps == 1:
            return self._steps(phasors, marks, values, first)
        frames = phasors[:1] if self._previous is None else _interpolate(self._previous, phasors[0], self.substeps)
        frames[:-1] *= np.nan if leap else 1  # nothing is known between the two sides of a leap
        self._previous = phasors[0]
        between = [self._steps(frame[None], marks[:1].copy(), values, first)[1] for frame in frames[:-1]]
        return 1, self._steps(frames[-1:], marks, values, first)[1] or any(between)

    def _steps(self, phasors: Complex, marks: np.ndarray, values: Real, first: bool) -> tuple[int, bool]:
        grid, (frame, states) = self._grid, self._memory
        n = self._kernel(self._plant, grid.fit, grid.gains, frame, states, phasors, values, first, False)
        while n < len(phasors):
            self._explain(grid.anomalies, grid.fit, *self._causes, marks[n], self._h)
            lasting = frame.counters[MISFITS] % math.ceil(_LOOK_EVERY / self._h) == math.ceil(_LOOK_AFTER / self._h)
            rest = phasors[n : n + 1 if lasting else None], values[n:], first and n == 0, True
            n += self._kernel(self._plant, grid.fit, grid.gains, frame, states, *rest)
            if lasting:
                return n, True
        return n, False

    def _bridge(self, signal: int, phasors: Complex, now: float, latest: Real | None) -> None:
        """Note the state as a gap begins. As it ends, turn the estimate to the PMUs' angle, which may have drifted."""
        (frame, states), model, rotors = self._memory, self.model, self.model.offsets[:-1]
        if signal & screen.LOST:
            self._before_gap = now, states.z.copy()
        elif latest is not None and (gap := now - self._before_gap[0]) > 2.5 / self.rate:
            if gap > _LONGEST_COAST or not np.isfinite(latest).all():
                states.z[:], states.dz[:], frame.xi[:] = self._before_gap[1], 0, model.xi0.view(float)
                expected = self._at_rest * np.exp(1j * self._plant.frame_weight @ (states.z - model.z0)[rotors])
            else:
                expected = (self._matrices.measured @ latest[-2 * len(model.xi0) :]).view(complex)
            ahead = self._plant.frame_weight @ states.dz[rotors] / self.rate
            states.z[rotors] += self._turn(expected * np.exp(1j * ahead), phasors)

    def _apply(self, when: float, branch: int, closed: bool) -> Event:
        line = self._grid.case.branches[branch]
        if line.in_service != closed:
            self._use(self._grid.switched ^ {branch})
        return Event(when, "close" if closed else "open", **naming(line), candidates=(line.name,))

    def _look(self, signal: int, now: float, row: Real, marks: np.ndarray) -> Event | None:
        """Find what a leap or a lasting misfit means, and follow a branch that has switched."""
        if signal & (screen.LEAP | screen.LATE_LEAP):
            marks &= ~np.uint8(screen.BLAMED)
        grid, model = self._grid, self.model
        level = np.abs(row[-2 * len(model.xi0) :].view(complex)[: len(model.buses)] / model.voltage)
        news = self._detective.look(grid.locator, grid.case, signal, bool(level[grid.fed].min() < _SAG), now)
        if news and news.from_bus is not None and news.to_bus is not None and news.action != "fault":
            self._use(grid.switched ^ {grid.case.find_branch(news.from_bus, news.to_bus, news.circuit)})
        return news


def _interpolate(before: Complex, after: Complex, steps: int) -> Complex:
    """Frames up to `after`, on a straight line in a frame that turns with the phasors."""
    turn = np.angle(np.nansum(after * before.conj()))
    share = np.arange(1, steps + 1)[:, None] / steps
    frames = np.exp(1j * turn * share) * ((1 - share) * before + share * after * np.exp(-1j * turn))
    frames[-1] = after
    return np.asarray(frames)
