"""An observer for each area, run side by side as one for the whole grid."""

import warnings
from collections.abc import Iterable, Sequence
from time import perf_counter

import numpy as np

from grid import Switching
from ndae._dae.area_models import Layout, Places, area_name, joined, lay_out
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._dae.partition import Area
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.threads import on_threads
from ndae._observer.areas.news import Homes, JoinedCalibrations, JoinedEvents, JoinedFindings
from ndae._observer.areas.results import AreaCorrections, AreaErrors
from ndae._observer.areas.synchronism import GridSynchronism
from ndae._observer.diagnosis.clocks import KnownClocks
from ndae._observer.estimator import NetworkEstimator
from ndae._observer.observer import Observer
from ndae._observer.output import Output
from ndae._results.frame_log import BLIND_TIME, FIRST_RESIDUAL, MISFITS, OBJECTIVE
from ndae._results.sample_flags import MISSING
from ndae._results.trajectory import Trajectory, trajectory_of

_WORTH_THREADS = 10_000  # frames times buses; about 3 ms of work, below which handing it over costs more than it saves
_BLOCK_VALUES = 2**20  # are put side by side at a time, which stays in the processor's cache
_OUTPUTS = ("values", "marks", "checks")


class _Joiner:
    """Picks the whole grid's columns from the areas' tables side by side, given each one's home places and width."""

    def __init__(self, tables: Sequence[tuple[Places, int]]) -> None:
        starts = np.cumsum([0, *(width for _, width in tables[:-1])])
        places = joined(*(own.shifted(start, 0) for (own, _), start in zip(tables, starts, strict=True)))
        self._columns = np.zeros(places.whole.max() + 1, np.intp)
        self._columns[places.whole] = places.own
        self._block = max(_BLOCK_VALUES // sum(width for _, width in tables), 1)

    def at_home(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        whole = np.empty((len(tables[0]), len(self._columns)), tables[0].dtype)

        def fill(first: int) -> None:
            rows = slice(first, first + self._block)
            np.hstack([table[rows] for table in tables]).take(self._columns, 1, whole[rows], "clip")

        if len(whole) > self._block:
            on_threads(fill, range(0, len(whole), self._block))
        else:
            fill(0)
        return whole


class AreasObserver(NetworkEstimator):
    """The observer of a design by areas; get one from `Design.observer`.

    Each area's `Observer` calibrates itself, screens its samples and follows its events, with no word from the others.
    A unit, a bus or a channel takes its estimate from its home area.
    """

    def __init__(self, whole: Matrices, areas: Sequence[Area], parts: Sequence[Observer]) -> None:
        super().__init__(whole, parts[0].rate)
        self._parts, self._homes = parts, Homes(areas)
        self._layouts = lay_out(whole, [part._matrices for part in parts], areas)
        pairs = list(zip(parts, self._layouts, strict=True))
        self._values = _Joiner([(_in_values(layout, part.model, self.model), part._width) for part, layout in pairs])
        self._flags = _Joiner([(layout.channels, len(part.channels)) for part, layout in pairs])
        widths = [FIRST_RESIDUAL + 2 * len(part.channels) + len(part.model.z0) for part in parts]
        self._log = _Joiner(
            [(_in_log(own, len(self.channels)), n) for own, n in zip(self._layouts, widths, strict=True)]
        )
        self._known_clocks = KnownClocks()
        self.substeps = max(part.substeps for part in parts)

    @property
    def spectral_radius(self) -> float:
        """The factor by which the slowest linearised error of any area shrinks in a step."""
        return max(part.spectral_radius for part in self._parts)

    def plan(self, events: Iterable[Switching]) -> None:
        """Announce branches that open or close. Each takes effect in the first frame at or after its time."""
        case = self.model.case
        planned = [(case.branches[case.find_branch(e.from_bus, e.to_bus, e.circuit)].name, e) for e in events]
        for part in self._parts if planned else ():
            names = {branch.name for branch in part.model.case.branches}
            part.plan(event for name, event in planned if name in names)

    def _start_with_found_clocks(self) -> bool:
        """As for one observer. A PMU's samples are moved for all the areas alike, so its home says by how much."""
        are_new = [part._start_with_found_clocks() for part in self._parts]
        found = (pair for k, part in enumerate(self._parts) for pair in self._lags_at_home(k, part))
        self._known_clocks = KnownClocks(retimed := dict(found))
        for part in self._parts:
            own, known = {bus: retimed[bus] for bus in part._matrices.pmus if bus in retimed}, part._known_clocks
            part._known_clocks = KnownClocks(own, known.drifts, known.staggered)
        return any(are_new)

    def _lags_at_home(self, position: int, part: Observer) -> list[tuple[int, int]]:
        return [(bus, lag) for bus, lag in part._known_clocks.retimed.items() if self._homes.of_bus[bus] == position]

    def _warm_up(self, phasors: Complex, time: Real) -> None:
        """Each area's observer loads the compiled code as it starts."""

    def _check_track(self, estimate: Trajectory) -> None:
        """Each area's observer makes that check."""

    def _start_from(self, frame: Complex) -> None:
        for k, (part, layout) in enumerate(zip(self._parts, self._layouts, strict=True)):
            part.reset(None if self._start is None else self._start[layout.all_variables])
            part._source = f"{self._source}, in {area_name(k)}"
            part._start_from(frame[layout.all_channels])
        self._begin(self.model.z0)

    def _begin(self, z: Real) -> None:
        self._events, self._findings = JoinedEvents(self._homes), JoinedFindings(self._homes)
        self._calibrations = JoinedCalibrations(self._matrices, self._homes, self._layouts)
        self._synchronism = GridSynchronism(self._matrices, self._layouts)

    def _take(self, phasors: Complex, time: Real) -> Trajectory:
        parts, calibration_seconds = self._run_areas(phasors, time)
        values, flags, logs = ([getattr(part, name) for part in parts] for name in _OUTPUTS)
        out = Output(self._values.at_home(values), self._flags.at_home(flags), self._log.at_home(logs))
        by_area = np.array([log[:, :FIRST_RESIDUAL] for log in logs])
        for column, join in ((OBJECTIVE, np.sum), (MISFITS, np.max), (BLIND_TIME, np.max)):
            out.log[:, column] = join(by_area[:, :, column], axis=0)
        provisional = np.array([part.provisional for part in parts]).T
        has_samples = ~self._synchronism.all_in_area(out.flags & MISSING > 0)
        events = self._events.take([part.events for part in parts], float(time[-1]))
        events = self._synchronism.follow(out.estimates, time, events, has_samples, has_samples & ~provisional)
        return trajectory_of(
            {
                "model": self.model,
                "time": time,
                "values": out.estimates,
                "events": tuple(events),
                "channels": self.channels,
                "marks": out.flags,
                "checks": out.log,
                "error_model": AreaErrors(parts, self._layouts),
                "findings": self._findings.take([part.findings for part in parts]),
                "provisional": provisional.any(axis=1),
                "lost_track": tuple(sorted({moment for part in parts for moment in part.lost_track})),
                "calibrations": self._calibrations.take([part.calibrations for part in parts]),
                "calibration_seconds": calibration_seconds,
                "_corrections": AreaCorrections(self.model.source, parts, self._layouts),
            }
        )

    def _run_areas(self, phasors: Complex, time: Real) -> tuple[list[Trajectory], float]:
        """Their estimates, and the calibrations' share of the time that this took."""

        def run(k: int) -> tuple[Trajectory, float]:
            began, part, layout = perf_counter(), self._parts[k], self._layouts[k]
            estimate = part._take(phasors.take(layout.all_channels, axis=1), time)
            part._frame += len(time)
            return estimate, perf_counter() - began

        began, positions = perf_counter(), range(len(self._parts))
        if len(time) == 1 or len(time) * len(self.model.buses) < _WORTH_THREADS:  # one frame is mostly Python
            results = list(map(run, positions))
        else:
            with warnings.catch_warnings():  # a thread's own filters may be undone by another's
                warnings.simplefilter("ignore", RuntimeWarning)
                results = on_threads(run, positions)
        share = sum(estimate.calibration_seconds for estimate, _ in results) / sum(seconds for _, seconds in results)
        return [estimate for estimate, _ in results], share * (perf_counter() - began)


def _in_values(layout: Layout, own: Model, whole: Model) -> Places:
    """A row has the variables, each unit's two outputs, the voltages and the currents."""
    starts = np.cumsum([[len(m.z0), 2 * len(m.units), 2 * len(m.buses)] for m in (own, whole)], axis=1).T
    pairs = layout.units.paired(), layout.buses.paired(), layout.units.paired()
    return joined(layout.variables, *(places.shifted(*start) for places, start in zip(pairs, starts, strict=True)))


def _in_log(layout: Layout, channels: int) -> Places:
    lags = layout.variables.shifted(2 * len(layout.all_channels), 2 * channels)
    return joined(layout.channels.paired(), lags).shifted(FIRST_RESIDUAL, FIRST_RESIDUAL)
