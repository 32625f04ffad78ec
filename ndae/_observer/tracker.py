"""Following the grid from one start: the compiled stages, and what is done between them at gaps and events."""

import bisect
import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import entry_point
from ndae._numerics.packing import Packed
from ndae._observer.diagnosis.events import trip_event
from ndae._observer.diagnosis.screening import (
    GAP_BEGINS,
    GAP_ENDS,
    LATE_STEP,
    NOTHING_POSSIBLE,
    SETTLED,
    STEP,
    make_screen,
    screen_frames,
)
from ndae._observer.diagnosis.switchings import PlannedSwitching, Schedule
from ndae._observer.diagnosis.synchronism import Synchronism, slipped_turns
from ndae._observer.diagnosis.topology import is_sagging
from ndae._observer.disturbance import RECOVERY, Disturbance, State
from ndae._observer.error_bars.periods import Period
from ndae._observer.estimate.load_steps import LoadStepFollower
from ndae._observer.frame_loop import JUMP, LOST, SLIP
from ndae._observer.network import Network
from ndae._observer.output import Output
from ndae._observer.starting import Start, turn_after_gap
from ndae._observer.stepper import LASTING_MISFIT, Checkpoint, Progress, Stepper
from ndae._results.event import Event
from ndae._results.sample_flags import BAD_DATA

_AFTERMATH = 2.0  # s after an event in which the machines' models are too far off to tell a step in a load
_ANY_STEP = STEP | LATE_STEP
_SMEAR = 0.02  # s after a step's first frame in which class P phasors are still a mix of both sides


class _SinceOnset(NamedTuple):
    """The `frames` from a step at `time` on, and the `checkpoint` from before them."""

    time: float
    checkpoint: Checkpoint
    frames: list[Complex]


class Tracker:
    """Runs the stages from the states z, at `rate` frames a second. `due` lists the known switchings still to come.

    Unless z `has_speeds` that are meant, the first two frames give them. `network` is the grid as it is taken to stand,
    and `disturbance` has the state. `periods` are those for the error bars, up to the present one.
    """

    def __init__(
        self, network: Network, z: Real, rate: float, due: list[PlannedSwitching], has_speeds: bool = True
    ) -> None:
        self.network, self.schedule, self._rate = network, Schedule(due), rate
        self._stepper = Stepper(network, z, round(1 / (rate * network.gain.h)))
        self.disturbance, self._synchronism = Disturbance(network, rate), Synchronism()
        self._start = Start(self._stepper, rate, has_speeds)
        follower = LoadStepFollower(self._stepper.workspace.fit, rate, network.thresholds.tie)
        self._load_steps, self._jumped_at = follower if len(network.shared.buses) else None, -math.inf
        self._screen = Packed(make_screen(network.matrices, rate))
        examples = *np.zeros((2, 1, 1), complex), np.zeros((1, 1), np.uint8), np.zeros(1, np.intp)
        self._screen_frames = entry_point(screen_frames, self._screen, *examples)
        self._has_dip = entry_point(is_sagging, z, z)
        self.periods: tuple[Period, ...] = (Period(-math.inf, network.matrices, network.islands),)
        self._latest: Real | None = None
        self._last_event = self._last_reported = -math.inf
        self._recovered_at = math.inf
        self._since_onset: _SinceOnset | None = None
        self._gap_began, self._z_before_gap = 0.0, z.copy()

    @property
    def is_whole(self) -> bool:
        """Whether the grid is one island and in step. Only then do a window's frames have one steady state."""
        return self.network.islands.total <= self.network.unswitched.islands.total and not self.is_out_of_step

    @property
    def is_out_of_step(self) -> bool:
        return self._synchronism.is_out_of_step

    @property
    def load_steps(self) -> Complex:
        """The admittance by which each bus's load has been seen to step."""
        return np.asarray(self._stepper.workspace.fit.load_steps.copy())

    def unexplained_step(self, after: float) -> float | None:
        """The time of the latest step, if it came after this time and no event came with it."""
        last_step = self.disturbance.last_step
        return last_step if last_step > max(after, self._last_reported + _AFTERMATH) else None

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
        if len(self.periods) > 1:
            self.periods = self.periods[-1:]
        n = 0
        while n < len(time):
            # A frame with a signal or an appointment is taken alone, and the others up to the next such one.
            signal = int(signals[stops.pop()]) if stops[-1] == n else 0
            end = n + 1 if signal or (self._load_steps and self._load_steps.is_under_way) else stops[-1]
            if signal & NOTHING_POSSIBLE:
                return n
            if signal & (GAP_BEGINS | GAP_ENDS):
                self._follow_gap(signal, frames[n], time[n], out.estimates[n - 1] if n else self._latest)
            if (appointment := self._next_appointment()) <= time[n]:
                signal |= self._keep_appointments(float(time[n]), events)
                end, appointment = n + 1 if signal else end, self._next_appointment()
            if appointment <= time[end - 1] and end > n + 1:
                end = max(bisect.bisect_left(time, appointment, n, end), n + 1)
            stretch = (frames, time, out) if end - n == len(time) else (frames[n:end], time[n:end], out.rows(n, end))
            if self.disturbance.state is State.STARTING and not signal:
                done, reasons = self._take_while_starting(stretch[0], stretch[2])
            else:
                done, reasons = self._take_stretch(signal, *stretch, events)
            n += done
            if reasons & LOST:
                return n
        self._latest = out.estimates[-1]
        return n

    def _next_appointment(self) -> float:
        return min(
            self.schedule.next_time, self.disturbance.next_look, self._synchronism.in_step_at, self._recovered_at
        )

    def _keep_appointments(self, now: float, events: list[Event]) -> int:
        """Do what is due before the frame at this time. Returns the signal for a look, if one is due after it."""
        events += self.schedule.pop_overdue(now)
        if given := self.schedule.pop_due(now):
            events += [switching.event(self.network.case) for switching in given]
            self._last_reported, self._last_event = given[-1].time, now
            network = self.network.with_branches({switching.branch: switching.closed for switching in given})
            self.disturbance.note_given_switching(now)
            self._since_onset = None
            self._switch_to(network, given[-1].time, now, events)
        if now >= self._synchronism.in_step_at:
            self._synchronism.note_in_step()
            self._stepper.workspace.state["is_out_of_step"] = False
            self._recovered_at = min(self._recovered_at, now)
        if now >= self._recovered_at:
            self._recovered_at = math.inf
            self._stepper.set_thrown(self._stepper.workspace.states.is_thrown & self.is_out_of_step)
        return SETTLED if now >= self.disturbance.next_look else 0

    def _take_while_starting(self, frames: Complex, out: Output) -> Progress:
        done, reasons = self._start.take(frames[:1], out)
        if reasons & SLIP:  # which says no more than that the start was far off
            self._stepper.add_turns(slipped_turns(self.network, self._stepper.from_rest)[0])
        if self._start.is_over:
            self.disturbance.end_start()
        return done, reasons

    def _take_stretch(self, signal: int, frames: Complex, time: Real, out: Output, events: list[Event]) -> Progress:
        """Take frames until one calls for more than the compiled stages do."""
        stepper, load_steps = self._stepper, self._load_steps
        checkpoint = stepper.checkpoint() if signal or (load_steps and load_steps.is_under_way) else None
        done, reasons = stepper.take(frames, out, bool(signal & STEP))
        if self._since_onset:
            self._since_onset.frames.append(frames[:done])
        if (checkpoint or reasons) and not reasons & LOST:
            if signal & LATE_STEP or (reasons & JUMP and not checkpoint):
                checkpoint = stepper.checkpoint_before_latest() or checkpoint
            last, now = done - 1, float(time[done - 1])
            again = self._review_frame(signal, reasons, checkpoint, frames[last:done], out.rows(0, done), now, events)
            if again is not None:
                reasons = self._take_again(again, out.rows(last), bool(signal & STEP))
                done = last if reasons & LOST else done
            if reasons & SLIP:
                self._follow_slip(now, events)
        if load_steps:
            load_steps.note(out.estimates if done == len(time) else out.estimates[:done])
        return done, reasons

    def _review_frame(
        self,
        signal: int,
        reasons: int,
        checkpoint: Checkpoint | None,
        frame: Complex,
        out: Output,
        now: float,
        events: list[Event],
    ) -> Complex | None:
        """Follow what the last frame shows. Returns the frames to take again, for which it has restored the states."""
        stepper, disturbance = self._stepper, self.disturbance
        predicted = checkpoint.z + checkpoint.rates / self._rate if checkpoint else stepper.workspace.states.z
        was_faulted, added_errors = disturbance.is_faulted, disturbance.added_errors
        found = self._look(signal, reasons, predicted, out, now)
        if was_faulted or found or disturbance.added_errors is not None:
            self._last_event = now
        has_changed = self._follow_load_step(bool(signal & _ANY_STEP or reasons & JUMP), predicted, out.estimates, now)
        if self._load_steps and self._load_steps.tripped:
            found, self._last_event = (
                [trip_event(self.network.case, self._load_steps.tripped, self._jumped_at, now)],
                now,
            )
            self._load_steps.tripped = []
        if found:
            self._last_reported = found[0].time
        is_switched, is_loosened = (
            bool(found) and found[0].action != "fault",
            disturbance.added_errors is not added_errors,
        )
        hides_unit = not was_faulted and self.network.units_hidden_by(disturbance.faulted_buses)
        again = frame if checkpoint and (has_changed or is_switched or is_loosened or hides_unit) else None
        if is_switched and self._since_onset and self._since_onset.time == found[0].time:
            checkpoint, again = self._since_onset.checkpoint, np.vstack(self._since_onset.frames)
            again[: min(math.ceil(_SMEAR * self._rate), len(again) - 1)] = np.nan
        if checkpoint and again is not None:
            stepper.restore(checkpoint)
        self._keep_frames(checkpoint, frame, now)
        if is_switched:
            self._follow(found, now, events)
        else:
            events += found
            self._enter_state(is_loosened, now)
        return again

    def _look(self, signal: int, reasons: int, predicted: Real, out: Output, now: float) -> list[Event]:
        """The new events in the last frame, if that calls for a look."""
        stepper = self._stepper
        self.disturbance.end_start()
        if signal & _ANY_STEP:
            out.flags[-1] &= ~np.uint8(BAD_DATA)  # the grid has changed, so no channel is to blame
        if not (reasons & LASTING_MISFIT or signal & (_ANY_STEP | SETTLED)):
            return []
        stepper.hand_frame_to(self.network.topology_test, predicted)
        is_sagging = self._is_sagging(stepper.workspace.fit.xi)
        began = now - (stepper.misfit_time if reasons & LASTING_MISFIT else 0.0)
        found = self.disturbance.look(self.network, signal, is_sagging, stepper.blamed_channels, began, now)
        if found and found.units:
            self._throw(list(found.units), now)
        return list(found.events) if found else []

    def _keep_frames(self, checkpoint: Checkpoint | None, frame: Complex, now: float) -> None:
        """Those of a step that is not explained yet, to be taken again if it turns out to be a switching."""
        onset = self.disturbance.onset
        if onset is None or now - onset > RECOVERY:
            self._since_onset = None
        elif not self._since_onset or self._since_onset.time != onset:
            self._since_onset = _SinceOnset(onset, checkpoint, [frame]) if checkpoint else None

    def _take_again(self, frames: Complex, out: Output, has_stepped: bool) -> int:
        """Only the last one's output is new, since the others' has been given out. Returns its reasons to stop."""
        spare = out._replace(flags=out.flags[:1].copy())
        for frame in frames[:-1]:
            if self._stepper.take(frame[None], spare)[1] & LOST:
                return LOST
        return self._stepper.take(frames[-1:], out, has_stepped)[1]

    def _throw(self, units: list[int], now: float) -> None:
        is_thrown = self._stepper.workspace.states.is_thrown.copy()
        is_thrown[units] = True
        self._stepper.set_thrown(is_thrown)
        self._recovered_at = now + RECOVERY

    def _follow(self, found: list[Event], now: float, events: list[Event]) -> None:
        """Switch branches or disconnect a unit. Nothing more is known of that unit, so its states go to idle."""
        model, z = self.network.matrices.model, self._stepper.workspace.states.z
        if found[0].action != "trip":
            states, news = self.schedule.match(found, self.network.case, not self.disturbance.has_stepped_since_given)
            events += news
            self._switch_to(self.network.with_branches(states), found[0].time, now, events)
            return
        events += found
        k = [unit.name for unit in model.units].index(found[0].candidates[0])
        self._switch_to(self.network.without_unit(k), found[0].time, now, events)
        with suppress(ValueError):  # a unit with no such state of rest keeps the one that it has
            angle, idle = z[model.angle_states[k]], model.units[k].at(model.units[k].voltage, 0j)
            z[model.offsets[k] : model.offsets[k + 1]] = idle.start
            z[model.angle_states[k]] = angle

    def _switch_to(self, network: Network, time: float, now: float, events: list[Event]) -> None:
        events += self._synchronism.note_switching(self.network, network, time, now)
        self.network = network
        self._enter_state(True, now)

    def _enter_state(self, is_new_fit: bool, now: float) -> None:
        """Tell the stages and the error bars of the disturbance's state, and of the network if it `is_new_fit`."""
        stepper, disturbance, faulted = self._stepper, self.disturbance, self.disturbance.faulted_buses
        stepper.is_calm = disturbance.state is State.CALM
        if is_new_fit:
            added = disturbance.added_errors
            stepper.switch_to(self.network if added is None else self.network.loosened(added))
        if is_new_fit or faulted != self.periods[-1].faulted:
            if back := stepper.set_faulted(faulted):
                self._throw(back, now)
            self.periods += (Period(now, stepper.network.matrices, stepper.network.islands, faulted),)

    def _follow_slip(self, now: float, events: list[Event]) -> None:
        turns, units = slipped_turns(self.network, self._stepper.from_rest)
        self._stepper.add_turns(turns)
        if units:
            events += self._synchronism.note_slip(units, now)
            self._stepper.workspace.state["is_out_of_step"] = True
            self._throw(np.flatnonzero(turns).tolist(), now)
            self.disturbance.states_are_off_until = self._synchronism.in_step_at

    def _follow_load_step(self, has_jumped: bool, predicted: Real, estimates: Real, now: float) -> bool:
        """Give to the loads at plants what no event explains of a jump. Returns whether that has changed them."""
        if not self._load_steps or not (has_jumped or self._load_steps.is_under_way):
            return False
        is_explained = now - self._last_event < _AFTERMATH or not self.is_whole
        network, self._jumped_at = self.network, self._jumped_at if self._load_steps.is_under_way else now
        return self._load_steps.follow(network.shared, predicted, estimates, is_explained, self._is_sagging)

    def _is_sagging(self, xi: Real) -> bool:
        return bool(self._has_dip(self.network.topology_test.sagged, xi))

    def _follow_gap(self, signal: int, frame: Complex, now: float, latest: Real | None) -> None:
        if signal & GAP_BEGINS:
            self._gap_began, self._z_before_gap = now, self._stepper.workspace.states.z.copy()
        elif latest is not None:
            turn_after_gap(self._stepper, frame, now - self._gap_began, self._rate, latest, self._z_before_gap)
