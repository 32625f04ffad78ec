"""The running observer: a tracker, and the calibrations that keep it on the grid as it is.

If the first frame is not at the design's operating point, a fit to that one frame gives provisional estimates until
the first window is full. After each calibration the window is taken again with the new matrices, so that the states
have settled when the observer goes on. Only past frames are used, so `step` and `run` give the same estimates.
"""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from time import perf_counter

import numpy as np

from grid import DataWarning, Switching, UnitOutput
from grid.support.clock import clock_text
from ndae._calibration.agreement import starts_at_rest
from ndae._calibration.conclusions import without_wiring
from ndae._calibration.expectation import place_dispatch
from ndae._calibration.plausibility import find_mistakes, wrong_sizes
from ndae._calibration.snapshot import Snapshot, possible_samples, take_snapshot
from ndae._calibration.wiring import Wiring, wiring_of
from ndae._dae.accuracy import Accuracy
from ndae._dae.region import Region
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.threads import threads_for
from ndae._observer.calibrator import CalibratedNetwork, Calibrator, Window
from ndae._observer.diagnosis.clocks import Clocks, KnownClocks
from ndae._observer.diagnosis.corrections import Corrections
from ndae._observer.diagnosis.events import branch_of, topology_events, trip_events
from ndae._observer.diagnosis.monitor import Monitor
from ndae._observer.diagnosis.reviews import Reviews
from ndae._observer.diagnosis.screening import SETTLING_TIME
from ndae._observer.diagnosis.switchings import PlannedSwitching, Switchings
from ndae._observer.disturbance import Disturbance
from ndae._observer.error_bars.error_model import EstimateErrors
from ndae._observer.error_bars.guarantee import GainsInUse
from ndae._observer.error_bars.variances import ErrorBars
from ndae._observer.estimate.gain import Gain, GammaOf
from ndae._observer.estimate.reference_frames import SLIP_STEP
from ndae._observer.estimate.standby import Standby
from ndae._observer.estimator import LOST_TRACK_CAUSES, NetworkEstimator, aligned_start
from ndae._observer.network import Network
from ndae._observer.output import Output, empty_output
from ndae._observer.starting import change_with_slip
from ndae._observer.tracker import Tracker
from ndae._results.calibration import Calibration
from ndae._results.diagnosis import Trouble
from ndae._results.event import Event
from ndae._results.sample_flags import SUSPECT, withdraw_blame
from ndae._results.trajectory import Trajectory, trajectory_of
from ndae._statistics.tuning import Tuning, window_length

_FLAG = np.dtype(bool)
_LASTING_WINDOWS = 2  # one for the frames after a step, and one to the review that takes them
_CHANGES_NETWORK = "open", "close", "trip"


class Phase(Enum):
    """The observer's state. docs/explanation/architecture.md draws it."""

    WAITING = auto()  # for the first frame that has a sample
    PROVISIONAL = auto()  # on a fit to that one frame, until the first calibration
    TRACKING = auto()
    LOST = auto()  # and waiting for a frame that has a sample
    RECOVERING = auto()  # from rest, until the next calibration


_AWAITS_SAMPLES = Phase.WAITING, Phase.LOST
_IS_LOST = Phase.LOST, Phase.RECOVERING


class _News:
    """What happened during the frames of one call."""

    __slots__ = ("calibration_seconds", "calibrations", "events", "lost_track")

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.calibrations: list[Calibration] = []
        self.lost_track: list[float] = []
        self.calibration_seconds = 0.0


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
        accuracy: Accuracy,
        tuning: Tuning | None = None,
    ) -> None:
        super().__init__(gain.designed, rate)
        self.substeps = round(1 / (rate * gain.h))
        self._region, self._calibrates, self._dispatch = region, calibrates, place_dispatch(self.model, dispatch)
        matrices = calibration.matrices if calibration and calibration.matrices.tripped else gain.designed
        self._tuning = tuning or Tuning()
        self._window_length = window_length(rate, self._tuning)
        self._designed = CalibratedNetwork(
            Network(gain, matrices, self._tuning), calibration and without_wiring(calibration)
        )
        self._known_clocks = KnownClocks()
        self._switchings, self._accuracy = Switchings(), accuracy
        self._designed_bars = ErrorBars(*self._designed, accuracy, rate)
        self._gamma_of: GammaOf = lambda gain, matrices: math.nan

    @property
    def spectral_radius(self) -> float:
        """For a central design, the factor by which the slowest linearised error shrinks in a step."""
        return self._designed.network.gain.spectral_radius  # type: ignore[attr-defined]

    def plan(self, events: Iterable[Switching]) -> None:
        """Announce branches that open or close. Each takes effect in the first frame at or after its time."""
        find = self.model.case.find_branch
        more = [PlannedSwitching(e.time, find(e.from_bus, e.to_bus, e.circuit), e.action == "close") for e in events]
        for switching in more:
            self._switchings.add(switching)

    def _start_with_found_clocks(self) -> bool:
        """Let the next run know the clocks' errors that this one has found, and return whether there are new ones.

        Whoever gives it the frames must then move those of each retimed PMU.
        """
        if self._calibrates and any(
            finding.kind in ("misfit", "biased", "noisy", "lost") for finding in self._monitor.active
        ):
            self._reviews.review_clocks(self._clocks)  # the frames since the last review may show the cause
        known, self._known_clocks = self._known_clocks, (found := self._clocks.found)
        are_newly_staggered = bool(found.staggered) and not known.staggered  # until then, some were left out
        return (found.retimed, found.drifts) != (known.retimed, known.drifts) or are_newly_staggered

    def _warm_up(self, phasors: Complex, time: Real) -> None:
        """A tracker loads the compiled code as it is made."""

    def _check_track(self, estimate: Trajectory) -> None:
        """A tracker makes that check in each frame; see `_lose_track`."""

    def _begin(self, z: Real) -> None:
        self._switchings.rewind()
        self._calibrator = Calibrator(
            self._designed, self.rate, self._dispatch, self._accuracy, self._switchings, self._calibrates, self._warn
        )
        self._latest, self._given_start = z.copy(), self._start
        self._phase = Phase.WAITING
        self._tracker = self._new_tracker(self._designed.network, z)
        self._window: Window | None = None
        self._frames_to_wait = self._frames_to_look = 0
        self._monitor = Monitor(self._designed.network.matrices, self.rate, self._tuning, self._known_clocks.retimed)
        self._reviews = Reviews(self.rate, self._tuning)
        self._clocks = Clocks(self._matrices, self.rate, self._known_clocks)
        self._correct_for(self._designed)
        self._bars = self._designed_bars
        self._looks_for_mistakes = True
        self._standby: Standby | None = None
        self._standby_for: tuple[Gain, bytes] | None = None
        self._in_use = GainsInUse(self._gamma_of, self._designed.network)

    def _take(self, phasors: Complex, time: Real) -> Trajectory:
        count, news, errors, monitor = len(time), _News(), EstimateErrors(), self._monitor
        out = empty_output(count, self._width, len(self.channels), len(self.model.z0))
        provisional, n, monitor.recent = np.zeros(count, _FLAG), 0, monitor.active[:]
        while n < count:
            if self._frames_to_wait == 0:
                began = perf_counter()
                self._attend(phasors[n:], time[n:], self._frame + n == 0, news)
                self._choose_gains(float(time[n]))
                news.calibration_seconds += perf_counter() - began
            first, end = n, count if count - n < self._frames_to_wait else n + self._frames_to_wait
            if end - first == count:  # as nearly always in `step`, where slicing would cost a tenth of the time
                n += self._track(phasors, time, out, news)
            else:
                n += self._track(phasors[n:end], time[n:end], out.rows(n, end), news)
            errors.append((first, self._bars, self._phase in _IS_LOST, self._tracker.follower.periods, self._in_use))
            if self._phase is not Phase.TRACKING:
                provisional[first:n] = True
            if n < end:
                self._lose_track(phasors[n], time[n : n + 1], out.rows(n, n + 1), news)
                errors.append((n, self._bars, True, self._tracker.follower.periods, self._in_use))
                provisional[n], n = True, n + 1
        return trajectory_of(
            {
                "model": self.model,
                "time": time,
                "values": out.estimates,
                "events": tuple(news.events),
                "region": self._region,
                "channels": self.channels,
                "marks": out.flags,
                "checks": out.log,
                "error_model": errors,
                "findings": tuple(monitor.recent),
                "provisional": provisional,
                "lost_track": tuple(news.lost_track),
                "calibrations": tuple(news.calibrations),
                "calibration_seconds": news.calibration_seconds,
                "_corrections": self._corrections,
            }
        )

    def _track(self, phasors: Complex, time: Real, out: Output, news: _News) -> int:
        """Give frames to the tracker, and to the window if one is open. Returns how many it took."""
        events: list[Event] = []
        frames = self._corrected(phasors, time) if self._has_corrections else phasors
        done = self._tracker.take(frames, time, out, events)
        self._frames_to_wait -= done
        self._frames_to_look -= done
        if done == len(time):
            self._reviews.history.add(phasors, time)
        else:
            self._reviews.history.add(phasors[:done], time[:done])
        if self._has_corrections:
            out.flags[:, self._clocks.left_out] = SUSPECT
        is_provisional = self._phase is not Phase.TRACKING
        if is_provisional:  # such matrices show events and bad data that are not there
            events = [event for event in events if event.detected is None]
            withdraw_blame(out.flags[:done])
        if done == len(time):
            self._monitor.watch(frames, time, out, is_provisional, self._frames_between)
        if self._tracker.disturbance.passed and not is_provisional:
            self._report_unexplained(self._tracker.disturbance, float(time[done - 1]))
        if self._window:
            self._window.frames.append(self._clocks.corrected(phasors[:done], time[:done]))
            self._window.times.append(time[:done])
            self._window.reported += events
        for event in events:
            if event.detected is not None and event.action in ("open", "close"):
                self._switchings.overrule(branch_of(self.model.case, event), event.time)
            if event.action in _CHANGES_NETWORK:
                self._reviews.note_switching(event.time, self._tracker.network.matrices)
        news.events += events
        if done:
            self._latest = out.estimates[done - 1]
        return done

    def _corrected(self, phasors: Complex, time: Real) -> Complex:
        """With the known errors of the clocks and the wiring taken out."""
        frames = self._clocks.corrected(phasors, time)
        return self._wiring.corrected(frames) if self._wiring else frames

    def _frames_between(self, begin: float, end: float) -> Complex:
        frames, time = self._reviews.history.since(begin)
        return self._corrected(frames[time <= end], time[time <= end])

    def _correct_for(self, calibrated: CalibratedNetwork) -> None:
        """From now on, undo this calibration's wiring and what is known of the clocks."""
        self._wiring: Wiring | None = wiring_of(calibrated.wiring, len(self.channels)) if calibrated.wiring else None
        self._has_corrections = self._wiring is not None or self._clocks.are_corrected
        diagnosis = calibrated.calibration._diagnosis if calibrated.calibration else None
        self._corrections = Corrections(self._matrices, self.rate, diagnosis, self._clocks.errors)

    def _attend(self, phasors: Complex, time: Real, is_first: bool, news: _News) -> None:
        """Do what is due before the first of these frames, and set how many to take before the next such time."""
        now, length = float(time[0]), self._window_length
        self._reviews.history.trim()
        if is_first:
            self._open(phasors[0], now)
        if self._phase in _AWAITS_SAMPLES:
            ahead = possible_samples(self._matrices, self._corrected(phasors[:length], time[:length]))
            self._frames_to_wait = int(np.r_[np.isfinite(ahead).any(axis=1), True].argmax())
            if self._frames_to_wait:
                return
            self._start_tracking(self._clocks.corrected(phasors[:1], time[:1])[0], now, is_first)
        elif self._phase is Phase.TRACKING:
            self._report_unexplained(self._tracker.disturbance, now)
            if self._tracker.follower.is_parted:  # the grid then has no one power flow
                self._window, self._frames_to_wait = None, length
                return
            if self._calibrates and not self._window:
                self._review(now)
        is_faulted = self._tracker.disturbance.is_faulted  # a new tracker would not give that fault its end
        if self._window and self._window.frame_count >= length and not is_faulted:
            self._close_window(self._window, news)
        elif not self._window and self._frames_to_look <= 0:
            frame = self._corrected(phasors[:1], time[:1])[0]
            latest = partial(self._frames_between, now - length / self.rate, now)
            self._window = self._calibrator.look(self._tracker, frame, latest)
            self._frames_to_look = self._calibrator.frames_to_next_look
        if self._window:
            self._frames_to_wait = max(length - self._window.frame_count, 1)
        else:
            self._frames_to_wait = min(length, self._frames_to_look) if self._frames_to_look > 0 else length

    def _choose_gains(self, now: float) -> None:
        """Keep a standby gain for the channels that are silent, and note which gains run from here on."""
        network, is_lost = self._tracker.network.unswitched, self._monitor.is_silent
        wanted = (network.gain, is_lost.tobytes()) if is_lost.any() and self._phase is Phase.TRACKING else None
        if wanted != self._standby_for:
            self._standby_for, self._standby = wanted, None
            with threads_for(len(self.model.z0)):
                found = wanted and not is_lost.all() and network.gain.without_channels(network.matrices, is_lost)
            if found:
                self._standby = Standby(found[0], is_lost.copy())
                self._monitor.note_standby(is_lost & found[1], now)
        self._tracker.set_standby(self._standby)
        if self._phase is Phase.TRACKING:
            self._in_use = self._in_use.now(network, self._standby)

    def _review(self, now: float) -> None:
        """If it is due: test the clocks, or else open a window on the frames since the last step."""
        if not self._reviews.is_due(now, self._tracker.disturbance.last_disturbance):
            return
        are_changed = self._reviews.review_clocks(self._clocks)
        self._report_clocks(now)
        if are_changed:
            self._correct_for(self._calibrator.current)
            self._frames_to_look = 0
            self._calibrator.note_new_clocks()
        elif self._frames_to_look > 0 and (window := self._calibrator.check(self._tracker, now)):
            settled = self._tracker.disturbance.last_step + SETTLING_TIME
            frames, time = self._reviews.history.since(settled, self._window_length)
            window.frames.append(self._clocks.corrected(frames, time))
            window.times.append(time)
            self._window = window

    def _open(self, frame: Complex, now: float) -> None:
        """Report what is known at the first frame: the design's own findings, and voltages in volts or kilovolts."""
        self._monitor.began = now
        self._report_clocks(now)
        if self._designed.calibration and not self._calibrates:
            self._monitor.use(self._designed.calibration, now)
        if not np.isfinite(possible_samples(self._matrices, frame[None])[0, self._matrices.is_voltage]).any():
            mistakes = wrong_sizes(self._matrices, np.abs(frame))
            self._report_mistakes([text for text in mistakes if " looks in " in text], now)

    def _report_clocks(self, now: float) -> None:
        known = {finding.subject for finding in self._monitor.active if finding.kind == "clock"}
        self._monitor.report("clocks", troubles := self._clocks.troubles(), now)
        for trouble in troubles:
            if trouble.subject not in known:
                self._warn(trouble.text)

    def _report_unexplained(self, disturbance: Disturbance, now: float) -> None:
        """A misfit that has passed with no explanation, or that is still there after a review has had its chance."""
        while disturbance.passed:
            trouble, began, ended = disturbance.passed.pop(0)
            self._monitor.report("safety net", [trouble], began)
            self._monitor.report("safety net", [], ended)
        if now - disturbance.unexplained_since > _LASTING_WINDOWS * self._tuning.window:
            self._monitor.report(
                "safety net", [disturbance.trouble(self._tracker.network)], disturbance.unexplained_since
            )
        else:
            self._monitor.report("safety net", [], now)

    def _report_mistakes(self, mistakes: list[str], now: float) -> None:
        self._monitor.report("mistakes", [Trouble("mistake", text, text) for text in mistakes], now)
        for text in mistakes:
            self._warn(text)

    def _start_tracking(self, frame: Complex, now: float, is_first: bool) -> None:
        """Start from the first frame that has samples, at the beginning or after a lost track."""
        network, is_first_start = self._tracker.network, self._phase is Phase.WAITING
        self._phase = Phase.TRACKING if is_first_start else Phase.RECOVERING
        if self._calibrates and is_first_start and not starts_at_rest(network.matrices, frame, self._tuning):
            calibrated = self._calibrator.provisional(frame, now)
            self._phase, network, self._bars = Phase.PROVISIONAL, calibrated.network, self._bars_for(calibrated)
            self._correct_for(calibrated)
        frame = self._wiring.corrected(frame) if self._wiring else frame
        if not is_first or network is not self._tracker.network:
            z = self._rest_states(network, frame) if self._given_start is None else self._given_start.copy()
            self._tracker = self._new_tracker(network, z)

    def _new_tracker(self, network: Network, z: Real) -> Tracker:
        """After a lost track the frames may be nonsense, so the stators are then taken to rest at the nominal speed."""
        rest_slip = 0.0 if self._phase in _IS_LOST else None
        return Tracker(network, z, self.rate, self._switchings.due, self._given_start is not None, rest_slip)

    def _close_window(self, window: Window, news: _News) -> None:
        """Calibrate on a full window, if it needs that, and go on from the end of it."""
        frames, times, self._window = np.vstack(window.frames), np.concatenate(window.times), None
        snapshot = take_snapshot(window.prior.network.matrices, frames, self.rate, self._tuning, window.prior.wiring)
        first = snapshot.stretch.start
        calibrated = self._calibrator.conclude(window, snapshot, float(times[first]), self._tracker)
        is_surprising = calibrated is not window.prior or (
            calibrated.calibration is not None and calibrated.calibration.distrusted
        )
        if self._looks_for_mistakes and is_surprising and window.purpose == "start":
            filed = replace(self._matrices, model=self.model.filed, switched=None)
            self._report_mistakes(find_mistakes(filed, frames, self._tuning), float(times[0]))
            self._looks_for_mistakes = False
        if calibrated and (self._phase is not Phase.TRACKING or calibrated.network is not window.tracked):
            if first > 0:
                self._given_start = None
            frames = wiring_of(calibrated.wiring, len(self.channels)).corrected(frames)
            if not self._replay(window, calibrated.network, snapshot, frames[first:], times[first:], news):
                self._calibrator.note_failure(float(times[first]), "the observer could not follow the frames")
                calibrated = None
        self._given_start = None
        if calibrated:
            if calibrated.calibration and calibrated is not window.prior:
                news.calibrations.append(calibrated.calibration)
            self._calibrator.accept(window, snapshot, calibrated)
            self._phase = Phase.TRACKING
            self._bars = self._bars_for(calibrated)
            self._correct_for(calibrated)
            self._reviews.note_calibration(float(times[first]), self._tracker.network.matrices, calibrated.wiring)
            self._monitor.report("track", [], float(times[-1]))
            self._report_unexplained(self._tracker.disturbance, float(times[-1]))
            if calibrated.calibration:
                self._monitor.use(calibrated.calibration, float(times[first]), self._clocks.troubles())
            else:
                self._monitor.report("calibration", [], float(times[first]))
        if calibrated or window.purpose != "check":
            self._frames_to_look = self._calibrator.frames_to_next_look

    def _bars_for(self, calibrated: CalibratedNetwork) -> ErrorBars:
        is_designed = calibrated.network is self._designed.network
        return self._designed_bars if is_designed else ErrorBars(*calibrated, self._accuracy, self.rate)

    def _replay(
        self, window: Window, network: Network, snapshot: Snapshot, frames: Complex, times: Real, news: _News
    ) -> bool:
        """Take a window's frames again in this network, and keep that tracker. Returns whether it held the track."""
        began, now = float(times[0]), float(times[-1])
        known = self._switchings.states_at(began)
        network = network.with_branches(known)
        rest_slip = self._tracker.rest_slip
        if self._given_start is None:
            if window.purpose == "start" and self._phase not in _IS_LOST:
                rest_slip = snapshot.slip * (abs(snapshot.slip) > SLIP_STEP)
            z = self._rest_states(network, frames[np.isfinite(frames).any(axis=1).argmax()])
            z += change_with_slip(self.model, snapshot.slip * network.matrices.is_running)
        else:
            z = self._given_start.copy()
        tracker = Tracker(network, z, self.rate, self._switchings.after(began), rest_slip=rest_slip)
        before = window.tracked if self._phase is Phase.TRACKING else self._calibrator.current.network
        changed = began if window.step is None else window.step
        events = topology_events(before.case, network.matrices, known, changed, now)
        if window.purpose != "start":
            events += trip_events(before.matrices, network.matrices, changed, now)
        out = empty_output(len(times), self._width, len(self.channels), len(z))
        if tracker.take(frames, times, out, events) < len(times):
            return False
        reported = {(event.action, event.candidates[0]) for event in window.reported}
        news.events += [event for event in events if (event.action, event.candidates[0]) not in reported]
        if any(event.action in _CHANGES_NETWORK for event in events):
            self._reviews.note_switching(max(event.time for event in events), tracker.network.matrices)
        tracker.disturbance.passed.clear()  # that was reported as it came
        self._tracker, tracker.follower.schedule.due = tracker, self._switchings.due
        return True

    def _rest_states(self, network: Network, frame: Complex) -> Real:
        """The states at rest, turned to a frame. The angles run on from the latest estimate, with no jump of 2π."""
        z, angles = aligned_start(network.matrices, frame), self.model.angle_states
        z[angles] += 2 * np.pi * np.round(network.plant.frame_weight @ (self._latest[angles] - z[angles]) / (2 * np.pi))
        return z

    def _lose_track(self, frame: Complex, time: Real, out: Output, news: _News) -> None:
        """Say so, give this one frame the states at rest, and wait for samples to start again from."""
        now = float(time[0])
        if self._phase not in _IS_LOST:
            news.lost_track.append(now)
            self._warn(f"the observer lost track at {clock_text(now)} and starts again; {LOST_TRACK_CAUSES}")
            self._monitor.report("track", [Trouble("lost", "", f"the observer lost track; {LOST_TRACK_CAUSES}")], now)
            self._window = None
        elif self._window:  # what keeps losing the track may be a mistake that only a calibration can find
            self._window.frames.append(self._clocks.corrected(frame[None], time))
            self._window.times.append(time)
        self._phase = Phase.LOST
        self._given_start, self._frames_to_wait, self._frames_to_look = None, 0, 0
        self._calibrator.note_lost_track()
        self._correct_for(self._calibrator.current)
        self._reviews.history.add(frame[None], time)
        network = self._calibrator.current.network.with_branches(self._switchings.states_at(now))
        z, angles = network.matrices.model.z0.copy(), self.model.angle_states
        z[angles] += network.plant.frame_weight @ (self._latest[angles] - z[angles])
        self._tracker = self._new_tracker(network, z)
        self._tracker.take(
            np.full((1, len(frame)), np.nan, complex), time, out._replace(flags=out.flags.copy()), news.events
        )

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self._source}: {message}", DataWarning, 2)
