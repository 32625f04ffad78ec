"""Following the grid from one start: the screen, the compiled stages, and the stops between them."""

import bisect

import numpy as np

from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import entry_point
from ndae._numerics.packing import Packed
from ndae._observer.diagnosis.screening import (
    GAP_BEGINS,
    GAP_ENDS,
    LATE_STEP,
    NOTHING_POSSIBLE,
    STEP,
    make_screen,
    screen_frames,
)
from ndae._observer.diagnosis.switchings import PlannedSwitching
from ndae._observer.disturbance import State
from ndae._observer.estimate.standby import Standby
from ndae._observer.event_follower import EventFollower, Stop
from ndae._observer.frame_loop import JUMP, LOST, SLIP
from ndae._observer.network import Network
from ndae._observer.output import Output
from ndae._observer.starting import Start, turn_after_gap
from ndae._observer.stepper import Progress, Stepper
from ndae._results.event import Event


class Tracker:
    """Runs the stages from the states z, at `rate` frames a second. `due` lists the known switchings still to come.

    Unless z `has_speeds` that are meant, the first two frames give them. The `follower` acts on events, and the
    `disturbance` has the state. See `Stepper.rest_at` for the `rest_slip`, which those frames give too if it is None.
    """

    def __init__(
        self,
        network: Network,
        z: Real,
        rate: float,
        due: list[PlannedSwitching],
        has_speeds: bool = True,
        rest_slip: float | None = 0.0,
    ) -> None:
        self._stepper, self._rate = Stepper(network, z, round(1 / (rate * network.gain.h)), rest_slip or 0.0), rate
        self.follower = EventFollower(self._stepper, rate, due)
        self.disturbance, self._start = (
            self.follower.disturbance,
            Start(self._stepper, rate, has_speeds, rest_slip is None),
        )
        self._screen = Packed(make_screen(network.matrices, rate))
        examples = *np.zeros((2, 1, 1), complex), np.zeros((1, 1), np.uint8), np.zeros(1, np.intp)
        self._screen_frames = entry_point(screen_frames, self._screen, *examples)
        self._latest: Real | None = None
        self._gap_began, self._z_before_gap = 0.0, z.copy()

    @property
    def network(self) -> Network:
        """The grid as it is taken to stand."""
        return self.follower.network

    @property
    def rest_slip(self) -> float:
        return self._stepper.rest_slip

    @property
    def load_steps(self) -> Complex:
        """The admittance by which each bus's load has been seen to step."""
        return np.asarray(self._stepper.workspace.fit.load_steps.copy())

    def set_standby(self, standby: Standby | None) -> None:
        self._stepper.set_standby(standby)

    def pop_misfit_share(self) -> float:
        """The share of the steps that have misfitted since this was last asked."""
        state = self._stepper.workspace.detector.state
        share = state.recent_misfits / max(state.recent_frames, 1)
        state.recent_misfits = state.recent_frames = 0
        return float(share)

    def take(self, frames: Complex, time: Real, out: Output, events: list[Event]) -> int:
        """Fill in the output of these frames, and append their `events`.

        Returns how many were taken, which is fewer than all if the next one lost the track.
        """
        samples, frames, signals = frames, np.empty_like(frames), np.empty(len(time), np.intp)
        has_signals = self._screen_frames(self._screen, samples, frames, out.flags, signals)
        stops = [len(time), *np.flatnonzero(signals)[::-1].tolist()] if has_signals else [len(time)]
        n, follower = 0, self.follower
        follower.periods = follower.periods[-1:]
        while n < len(time):
            # A frame with a signal or an appointment is taken alone, and the others up to the next such one.
            signal = int(signals[stops.pop()]) if stops[-1] == n else 0
            if signal & NOTHING_POSSIBLE:
                return n
            if signal & (GAP_BEGINS | GAP_ENDS):
                self._follow_gap(signal, frames[n], time[n], out.estimates[n - 1] if n else self._latest)
            if (appointment := follower.next_appointment()) <= time[n]:
                signal |= follower.keep_appointments(float(time[n]), events)
                appointment = follower.next_appointment()
            is_alone = bool(signal) or follower.load_steps.is_under_way
            end = n + 1 if is_alone else stops[-1]
            if end > n + 1 and appointment <= time[end - 1]:
                end = bisect.bisect_left(time, appointment, n + 1, end)
            stretch = (frames, time, out) if end - n == len(time) else (frames[n:end], time[n:end], out.rows(n, end))
            if self.disturbance.state is State.STARTING and not signal:
                done, reasons = self._take_while_starting(stretch[0], stretch[2])
            else:
                done, reasons = self._take_stretch(signal, is_alone, *stretch, events)
            n += done
            if reasons & LOST:
                return n
        self._latest = out.estimates[-1]
        return n

    def _take_while_starting(self, frames: Complex, out: Output) -> Progress:
        done, reasons = self._start.take(frames[:1], out)
        if reasons & SLIP:  # which says no more than that the start was far off
            self._stepper.count_slips()
        if self._start.is_over:
            self.disturbance.end_start()
        return done, reasons

    def _take_stretch(
        self, signal: int, is_alone: bool, frames: Complex, time: Real, out: Output, events: list[Event]
    ) -> Progress:
        """Take frames until one calls for more than the compiled stages do."""
        stepper, follower, has_stepped = self._stepper, self.follower, bool(signal & STEP)
        checkpoint = stepper.checkpoint() if is_alone else None
        done, reasons = stepper.take(frames, out, has_stepped)
        follower.note_frames(frames if done == len(time) else frames[:done])
        if (is_alone or reasons) and not reasons & LOST:
            if signal & LATE_STEP or (reasons & JUMP and not checkpoint):
                checkpoint = stepper.checkpoint_before_latest() or checkpoint
            last = done - 1
            stop = Stop(frames[last:done], float(time[last]), signal, reasons, checkpoint, out.rows(0, done))
            if (again := follower.follow_frame(stop, events)) is not None:
                reasons = self._take_again(again, out.rows(last), has_stepped)
                done = last if reasons & LOST else done
            if reasons & SLIP:
                follower.follow_slip(stop.now, events)
        follower.note_estimates(out.estimates if done == len(time) else out.estimates[:done])
        return done, reasons

    def _take_again(self, frames: Complex, out: Output, has_stepped: bool) -> int:
        """Only the last one's output is new, since the others' has been given out. Returns its reasons to stop."""
        spare = out._replace(flags=out.flags[:1].copy())
        for frame in frames[:-1]:
            if self._stepper.take(frame[None], spare)[1] & LOST:
                return LOST
        return self._stepper.take(frames[-1:], out, has_stepped)[1]

    def _follow_gap(self, signal: int, frame: Complex, now: float, latest: Real | None) -> None:
        if signal & GAP_BEGINS:
            self._gap_began, self._z_before_gap = now, self._stepper.workspace.states.z.copy()
        elif latest is not None:
            turn_after_gap(self._stepper, frame, now - self._gap_began, self._rate, latest, self._z_before_gap)
