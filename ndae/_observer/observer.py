"""The running observer: a tracker, and the calibrations that keep it on the grid as it is.

    first frame    If it is not at the design's operating point, a fit to that one frame gives provisional estimates.
    start          The first window of frames gives the operating point, the topology and each channel's errors.
    drift          At intervals, if the grid has moved far from there, a new window gives a new operating point.
    restart        If the track is lost, the states go back to rest, and the next window is treated like the first.

After each calibration the window is taken again with the new matrices, so the states have settled when it goes on.
Only past frames are used, so `step` and `run` give the same estimates.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from grid import DataWarning, InputError, Switching, UnitOutput
from ndae._calibration.agreement import agrees, has_moved, has_recovered, starts_at_rest
from ndae._calibration.calibrate import Purpose, calibrate
from ndae._calibration.expectation import place_dispatch
from ndae._calibration.snapshot import Snapshot, possible_samples, take_snapshot, window_length
from ndae._dae.region import Region
from ndae._numerics.arrays import Complex, Real
from ndae._observer.estimator import NetworkEstimator, aligned_start
from ndae._observer.events import branch_event
from ndae._observer.gain import Gain
from ndae._observer.network import Network
from ndae._observer.tracker import CLOCK_TOLERANCE, PlannedSwitching, Tracker
from ndae._results.calibration import Calibration
from ndae._results.event import Event, clock_text
from ndae._results.trajectory import Trajectory

_CHECK_INTERVAL = 30.0  # s between looks for drift; a system's load seldom moves by more than 0.5 % in this time
_DRIFT = 0.03  # of a phasor's size; up to this, a stale load costs less than the other errors do
_MOST_MISFITS = 0.1  # of the steps between two looks; more mean that the calibration no longer holds
_LARGEST_SWING = 0.02  # of the currents; in a larger swing, a calibration for drift waits


@dataclass
class _Window:
    """The frames for a calibration, with the network and the switchings that were due as it opened."""

    purpose: Purpose
    network: Network
    due: list[PlannedSwitching]
    frames: list[Complex] = field(default_factory=list)
    times: list[Real] = field(default_factory=list)
    reported: list[Event] = field(default_factory=list)
    follows_misfits: bool = False


@dataclass(slots=True)
class _News:
    """What happened during the frames of one call."""

    events: list[Event] = field(default_factory=list)
    calibrations: list[Calibration] = field(default_factory=list)
    lost_track: list[float] = field(default_factory=list)
    calibration_seconds: float = 0.0

    @contextmanager
    def timing_calibration(self) -> Iterator[None]:
        began = perf_counter()
        yield
        self.calibration_seconds += perf_counter() - began


class Observer(NetworkEstimator):
    """A design's observer at one frame rate; get one from `Design.observer`.

    It calibrates itself on the frames, leaves out missing and bad samples, finds faults and switched branches, and
    follows the topology. Where frames are too far apart, it takes `substeps` steps for each, on interpolated phasors.
    """

    def __init__(
        self,
        gain: Gain,
        rate: float,
        region: Region | None,
        calibration: Calibration | None,
        dispatch: Sequence[UnitOutput],
        calibrates: bool,
    ) -> None:
        super().__init__(gain.designed, rate)
        self.substeps = round(1 / (rate * gain.h))
        self._gain, self._region, self._calibrates = gain, region, calibrates
        self._dispatch = place_dispatch(self.model, dispatch)
        self._design_calibration = calibration
        has_units_off = calibration is not None and calibration.matrices.tripped
        self._designed = Network(gain, calibration.matrices if calibration and has_units_off else gain.designed)
        self._planned: list[PlannedSwitching] = []
        self._due: list[PlannedSwitching] = []
        self._window: _Window | None = None

    @property
    def spectral_radius(self) -> float:
        """For a central design, the factor by which the slowest linearised error shrinks in a step."""
        return self._gain.spectral_radius  # type: ignore[attr-defined]

    def plan(self, events: Iterable[Switching]) -> None:
        """Announce branches that open or close. Each takes effect in the first frame at or after its time."""
        find = self.model.case.find_branch
        more = [PlannedSwitching(e.time, find(e.from_bus, e.to_bus, e.circuit), e.action == "close") for e in events]
        for switchings in (self._planned, self._due, self._window.due if self._window else []):
            switchings += more
            switchings.sort(key=lambda switching: switching.time)

    def _warm_up(self, phasors: Complex, time: Real) -> None:
        """A tracker loads the compiled code as it is made."""

    def _begin(self, z: Real) -> None:
        self._due = list(self._planned)
        self._tracker = Tracker(self._designed, z, self.rate, self._due)
        self._calibrated, self._calibration = self._designed, self._design_calibration
        self._window = None
        self._purpose: Purpose = "start"
        self._awaits_samples, self._is_provisional, self._is_lost = True, False, False
        self._frames_to_wait, self._misfits_before = 0, 0
        self._latest_z = z.copy()

    def _take(self, phasors: Complex, time: Real) -> Trajectory:
        count, news = len(time), _News()
        estimates, marks = np.empty((count, self._width)), np.empty(phasors.shape, np.uint8)
        provisional, n = np.zeros(count, bool), 0
        while n < count:
            if self._frames_to_wait == 0:
                with news.timing_calibration():
                    self._attend(phasors[n:], time[n:], self._frame + n == 0, news)
            own = slice(n, min(count, n + self._frames_to_wait))
            found: list[Event] = []
            done = self._tracker.take(phasors[own], time[own], estimates[own], marks[own], found)
            self._frames_to_wait -= done
            if self._is_provisional:  # such matrices would show events that are not there
                provisional[n : n + done] = True
                found = [event for event in found if event.detected is None]
            if self._window:
                self._window.frames.append(phasors[n : n + done])
                self._window.times.append(time[n : n + done])
                self._window.reported += found
            news.events += found
            n += done
            if done:
                self._latest_z = estimates[n - 1, : len(self._latest_z)]
            if n < own.stop:
                with news.timing_calibration():
                    self._lose_track(time[n : n + 1], estimates[n : n + 1], news)
                provisional[n] = True
                n += 1
        return Trajectory(
            self.model,
            time,
            estimates,
            events=tuple(news.events),
            region=self._region,
            channels=self.channels,
            marks=marks,
            provisional=provisional,
            lost_track=tuple(news.lost_track),
            calibrations=tuple(news.calibrations),
            calibration_seconds=news.calibration_seconds,
        )

    def _attend(self, frames: Complex, time: Real, is_first: bool, news: _News) -> None:
        """Do what is due before the first of these frames, and set how many to take before the next such time."""
        if self._awaits_samples:
            ahead = possible_samples(self._matrices, frames[: window_length(self.rate)])
            has_samples = np.isfinite(ahead).any(axis=1)
            if not has_samples[0]:
                self._frames_to_wait = int(np.r_[has_samples, True].argmax())
                return
            self._awaits_samples = False
            self._start_tracking(frames[0], float(time[0]), is_first)
        elif self._window:
            window, self._window = self._window, None
            self._close_window(window, news)
            self._misfits_before = self._tracker.misfits
        elif self._calibrates or self._is_provisional:
            misfits, self._misfits_before = self._tracker.misfits - self._misfits_before, self._tracker.misfits
            network, has_misfitted = self._tracker.network, misfits > _MOST_MISFITS * _CHECK_INTERVAL / self._gain.h
            if self._purpose != "drift" or has_misfitted or self._has_changed(network, frames[0], 1):
                self._window = _Window(self._purpose, network, list(self._due), follows_misfits=has_misfitted)
        self._frames_to_wait = window_length(self.rate) if self._window else round(_CHECK_INTERVAL * self.rate)

    def _start_tracking(self, frame: Complex, now: float, is_first: bool) -> None:
        """Start from the first frame that has samples, at the beginning or after a lost track."""
        network = self._calibrated
        if self._calibrates or self._is_lost:
            self._window = _Window(self._purpose, network, list(self._due))
        if self._calibrates and not self._is_lost and not starts_at_rest(network.matrices, frame):
            self._is_provisional = True
            with suppress(InputError):  # the design's own matrices must then do until the window is full
                snapshot = take_snapshot(network.matrices, frame[None], self.rate)
                known = _states_by(self._due, now)
                rough = calibrate(network.matrices, snapshot, now, "first frame", self._dispatch, known).matrices
                network = Network(self._gain.carried_to(rough), rough)
        if not is_first or network is not self._designed:
            self._tracker = Tracker(network, self._first_states(network, frame, 0.0, True), self.rate, self._due)

    def _first_states(self, network: Network, frame: Complex, slip: float, is_window_start: bool) -> Real:
        """The user's start where that applies, or else rest, turned to the frame and turning at its `slip`."""
        if self._start is not None and is_window_start and self._purpose == "start" and not self._is_lost:
            return self._start.copy()
        z, model = aligned_start(network.matrices, frame), self.model
        whole_turns = np.round(network.plant.frame_weight @ (self._latest_z - z)[model.angle_states] / (2 * np.pi))
        z[model.angle_states] += 2 * np.pi * whole_turns  # so that the angles run on from the latest estimate
        z[model.speed_states[network.matrices.is_running]] += slip / (2 * np.pi * model.case.frequency)
        return z

    def _has_changed(self, network: Network, phasors: Complex, frames_in_mean: int) -> bool:
        """Whether the grid has drifted from the latest calibration, or a channel that it could not use has recovered."""
        unsure = (*self._calibration.silent, *self._calibration.distrusted) if self._calibration else ()
        matrices = network.matrices
        return has_moved(matrices, phasors, _DRIFT, frames_in_mean) or has_recovered(matrices, phasors, unsure)

    def _close_window(self, window: _Window, news: _News) -> None:
        """Calibrate on a window, if it needs that and allows it."""
        frames, times, matrices = np.vstack(window.frames), np.concatenate(window.times), window.network.matrices
        snapshot = take_snapshot(matrices, frames, self.rate)
        began, dispatch = float(times[snapshot.stretch.start]), self._dispatch if window.purpose == "start" else {}
        if window.purpose == "drift" and (
            snapshot.has_step or snapshot.swing > _LARGEST_SWING or not self._tracker.is_calm
        ):
            return
        if not self._calibrates or self._still_holds(window, snapshot):
            network, calibration = window.network, self._calibration
        else:
            try:
                calibration = calibrate(
                    matrices, snapshot, began, window.purpose, dispatch, _states_by(window.due, began)
                )
            except InputError as error:
                self._warn(f"no calibration was possible at {clock_text(began)}: {error}; it will be tried again")
                return
            network = Network(self._gain.carried_to(calibration.matrices), calibration.matrices)
            if not network.gain.is_stable():
                self._warn(
                    f"the gain is unstable for the grid at {clock_text(began)}; design again from this recording"
                )
            news.calibrations.append(calibration)
        if (self._is_provisional or network is not window.network) and not self._replay(
            window, network, snapshot, news
        ):
            return
        self._calibrated, self._calibration = network, calibration
        self._purpose, self._is_provisional, self._is_lost = "drift", False, False

    def _still_holds(self, window: _Window, snapshot: Snapshot) -> bool:
        """Whether the matrices with which the window opened suit it."""
        if self._has_changed(window.network, snapshot.phasors, len(snapshot.stretch)):
            return False
        if window.purpose == "drift":
            return not window.follows_misfits
        return agrees(window.network.matrices, snapshot, self._dispatch if window.purpose == "start" else {})

    def _replay(self, window: _Window, network: Network, snapshot: Snapshot, news: _News) -> bool:
        """Take the window again from its steady stretch on, and go on from there. Returns whether the track held."""
        first = snapshot.stretch.start
        frames, times = np.vstack(window.frames)[first:], np.concatenate(window.times)[first:]
        z = self._first_states(network, frames[np.isfinite(frames).sum(axis=1)[:3].argmax()], snapshot.slip, first == 0)
        tracker = Tracker(network, z, self.rate, list(window.due))
        began, now = float(times[0]), float(times[-1])
        found = [
            branch_event(began, "close" if after.in_service else "open", [after], now)
            for k, (before, after) in enumerate(zip(window.network.case.branches, network.case.branches, strict=True))
            if before.in_service != after.in_service and k not in _states_by(window.due, began)
        ]
        estimates, marks = np.empty((len(times), self._width)), np.empty(frames.shape, np.uint8)
        if tracker.take(frames, times, estimates, marks, found) < len(times):
            return False
        reported = {(event.action, event.candidates[0]) for event in window.reported}
        news.events += [event for event in found if (event.action, event.candidates[0]) not in reported]
        self._tracker, tracker.due = tracker, self._due
        return True

    def _lose_track(self, time: Real, estimate: Real, news: _News) -> None:
        """Say so, give this frame the states at rest, and wait for samples to start again from."""
        if not self._is_lost:
            news.lost_track.append(float(time[0]))
            cause = "the phasors are not in per unit, do not fit the case, or show a grid that falls out of step"
            self._warn(f"the observer lost track at {clock_text(time[0])} and starts again; {cause}")
        self._is_lost = self._is_provisional = self._awaits_samples = True
        self._window, self._frames_to_wait = None, 0
        self._purpose = "start" if self._purpose == "start" else "restart"
        network, model = self._calibrated, self._calibrated.matrices.model
        for switching in self._planned:
            if switching not in self._due and network.case.branches[switching.branch].in_service != switching.closed:
                network = self._calibrated = network.with_branch(switching.branch, switching.closed)
        z = model.z0.copy()
        z[model.angle_states] += network.plant.frame_weight @ (self._latest_z - z)[model.angle_states]
        self._tracker = Tracker(network, z, self.rate, self._due)
        nothing = np.full((1, len(self.channels)), np.nan, complex)
        self._tracker.take(nothing, time, estimate, np.empty(nothing.shape, np.uint8), [])

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self._source}: {message}", DataWarning, 2)


def _states_by(switchings: list[PlannedSwitching], time: float) -> dict[int, bool]:
    """Whether each branch is closed that has switched by this time."""
    return {own.branch: own.closed for own in switchings if own.time <= time + CLOCK_TOLERANCE}
