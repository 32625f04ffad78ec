"""Acting on what a frame shows: switching the network, loosening its fit, and taking frames again."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import entry_point
from ndae._observer.diagnosis.events import branch_of, doubted_buses, trip_event
from ndae._observer.diagnosis.screening import LATE_STEP, SETTLED, STEP
from ndae._observer.diagnosis.switchings import PlannedSwitching, Schedule
from ndae._observer.diagnosis.synchronism import Synchronism
from ndae._observer.diagnosis.topology import is_sagging
from ndae._observer.disturbance import RECOVERY, Disturbance, State
from ndae._observer.error_bars.periods import Period
from ndae._observer.estimate.load_steps import LoadStepFollower
from ndae._observer.frame_loop import JUMP
from ndae._observer.network import Network
from ndae._observer.output import Output
from ndae._observer.stepper import LASTING_MISFIT, Checkpoint, Stepper
from ndae._results.event import Event
from ndae._results.sample_flags import BAD_DATA

_AFTERMATH = 2.0  # s after an event in which the machines' models are too far off to tell a step in a load
_ANY_STEP = STEP | LATE_STEP
_SMEAR = 0.02  # s from a step's first frame in which class P phasors are still a mix of both sides


class Stop(NamedTuple):
    """The `frame` at the time `now`, with its `signal` from the screen and the stages' `reasons` to stop after it.

    The `checkpoint` is from before it, if there is one. `out` has the output of its stretch of frames, up to it.
    """

    frame: Complex
    now: float
    signal: int
    reasons: int
    checkpoint: Checkpoint | None
    out: Output


class _SinceOnset(NamedTuple):
    """The `frames` from a step at `time` on, and the `checkpoint` from before them."""

    time: float
    checkpoint: Checkpoint
    frames: list[Complex]


class EventFollower:
    """Keeps a stepper in the grid as it stands. `due` lists the known switchings still to come.

    `network` is that grid, which the stepper may have loosened. `periods` are those for the error bars, up to the
    present one. Each method appends what is news to the `events` that it is given.
    """

    def __init__(self, stepper: Stepper, rate: float, due: list[PlannedSwitching]) -> None:
        self._stepper, self._rate, self.network, network = stepper, rate, stepper.network, stepper.network
        self.disturbance, self.synchronism, self.schedule = Disturbance(network, rate), Synchronism(), Schedule(due)
        self.periods: tuple[Period, ...] = (Period(-math.inf, network.matrices, network.islands),)
        self.load_steps = LoadStepFollower(stepper.workspace.fit, rate, network.thresholds)
        self._has_shared_buses = len(network.shared.buses) > 0
        self._has_dip = entry_point(is_sagging, *np.zeros((2, 1)))
        self._last_event = self._last_reported = self._jumped_at = -math.inf
        self._recovered_at = math.inf
        self._since_onset: _SinceOnset | None = None
        self._doubts: dict[int, set[int]] = {}  # for each branch that was found open, where it may really be

    @property
    def is_parted(self) -> bool:
        """Whether a bus is dead, or some PMUs may be at another frequency than the rest."""
        return self.network.is_split or self.synchronism.is_out_of_step

    def unexplained_step(self, after: float) -> float | None:
        """The time of the latest step, if it came after this time and no event came with it."""
        last_step = self.disturbance.last_step
        return last_step if last_step > max(after, self._last_reported + _AFTERMATH) else None

    def next_appointment(self) -> float:
        """When `keep_appointments` has something to do."""
        return min(self.schedule.next_time, self.disturbance.next_look, self.synchronism.in_step_at, self._recovered_at)

    def keep_appointments(self, now: float, events: list[Event]) -> int:
        """Do what is due before the frame at this time. Returns the signal for a look, if one is due after it."""
        events += self.schedule.pop_overdue(now)
        if given := self.schedule.pop_due(now):
            events += [switching.event(self.network.case) for switching in given]
            self._last_reported, self._last_event, self._since_onset = given[-1].time, now, None
            self.disturbance.note_given_switching(now)
            states = {switching.branch: switching.closed for switching in given}
            self._switch_to(self.network.with_branches(states), given[-1].time, now, events)
        if now >= self.synchronism.in_step_at:
            self.synchronism.note_in_step()
            self._stepper.workspace.state["is_out_of_step"], self._recovered_at = False, now
        if now >= self._recovered_at:
            self._recovered_at = math.inf
            self._stepper.set_thrown(self._stepper.workspace.states.is_thrown & self.synchronism.is_out_of_step)
        return SETTLED if now >= self.disturbance.next_look else 0

    def note_frames(self, frames: Complex) -> None:
        """These have just been taken."""
        if self._since_onset:
            self._since_onset.frames.append(frames)

    def note_estimates(self, estimates: Real) -> None:
        """These are final."""
        if self._has_shared_buses:
            self.load_steps.note(estimates)

    def follow_frame(self, stop: Stop, events: list[Event]) -> Complex | None:
        """Returns the frames to take again, up to this one, for which it has restored the states."""
        disturbance, checkpoint, now = self.disturbance, stop.checkpoint, stop.now
        predicted = checkpoint.z + checkpoint.rates / self._rate if checkpoint else self._stepper.workspace.states.z
        was_faulted, added_errors = disturbance.is_faulted, disturbance.added_errors
        found = self._look(stop, predicted)
        if was_faulted or found or disturbance.added_errors is not None:
            self._last_event = now
        have_loads_changed = self._has_shared_buses and self._follow_load_step(stop, predicted, found)
        if found:
            self._last_reported = found[0].time
        is_switched = bool(found) and found[0].action != "fault"
        is_loosened = disturbance.added_errors is not added_errors
        hides_unit = not was_faulted and bool(self.network.units_hidden_by(disturbance.faulted_buses))

        again = stop.frame if checkpoint and (have_loads_changed or is_switched or is_loosened or hides_unit) else None
        if is_switched and self._since_onset and self._since_onset.time == found[0].time:
            checkpoint, again = self._since_onset.checkpoint, np.vstack(self._since_onset.frames)
            again[: min(math.ceil(_SMEAR * self._rate), len(again) - 1)] = np.nan
        if checkpoint and again is not None:
            self._stepper.restore(checkpoint)
        self._keep_frames(stop)
        if not is_switched:
            events += found
            self._enter_state(is_loosened, now)
        elif found[0].action == "trip":
            self._follow_trip(found[0], now, events)
        else:
            case = self.network.case
            states, news = self.schedule.match(found, case, disturbance.has_stepped_since_given)
            events += news
            self._doubts |= {branch_of(case, event): doubted_buses(case, event) for event in news}
            self._switch_to(self.network.with_branches(states), found[0].time, now, events)
        return again

    def follow_slip(self, now: float, events: list[Event]) -> None:
        """After a frame in which a pole has slipped."""
        turns, units = self._stepper.count_slips()
        if units:
            events += self.synchronism.note_slip([self.network.case.generators[k].name for k in units], now)
            self._stepper.workspace.state["is_out_of_step"] = True
            self._throw(np.flatnonzero(turns).tolist(), now)
            self.disturbance.states_are_off_until = self.synchronism.in_step_at

    def _look(self, stop: Stop, predicted: Real) -> list[Event]:
        """The new events in the frame, if that calls for a look."""
        stepper, is_lasting = self._stepper, stop.reasons & LASTING_MISFIT
        self.disturbance.end_start()
        if stop.signal & _ANY_STEP:
            stop.out.flags[-1] &= ~np.uint8(BAD_DATA)  # the grid has changed, so no channel is to blame
        if not (is_lasting or stop.signal & (_ANY_STEP | SETTLED)):
            return []
        if not stepper.workspace.fit.state["is_complete"] and np.isnan(stop.frame).all():  # which fits any network
            self.disturbance.next_look = stop.now
            return []
        stepper.hand_frame_to(self.network.topology_test, predicted)
        has_dip, began = (
            self._is_sagging(stepper.workspace.fit.xi),
            stop.now - (stepper.misfit_time if is_lasting else 0),
        )
        found = self.disturbance.look(self.network, stop.signal, has_dip, stepper.blamed_channels, began, stop.now)
        if found and found.units:
            self._throw(list(found.units), stop.now)
        return list(found.events) if found else []

    def _follow_load_step(self, stop: Stop, predicted: Real, found: list[Event]) -> bool:
        """Give to the loads at plants what no event explains of a jump. Returns whether that has changed them.

        If the jump was a unit's trip, that is added to the events that were `found`.
        """
        if not self.load_steps.is_under_way:
            if not (stop.signal & _ANY_STEP or stop.reasons & JUMP):
                return False
            self._jumped_at = stop.now
        is_explained = stop.now - self._last_event < _AFTERMATH or self.is_parted
        has_changed, tripped = self.load_steps.follow(
            self.network.shared, predicted, stop.out.estimates, is_explained, self._is_sagging
        )
        if tripped:
            found.append(trip_event(self.network.case, tripped, self._jumped_at, stop.now))
            self._last_event = stop.now
        return has_changed

    def _keep_frames(self, stop: Stop) -> None:
        """Those of a step that is not explained yet, to be taken again if it turns out to be a switching."""
        onset = self.disturbance.onset
        if onset is None or stop.now - onset > RECOVERY:
            self._since_onset = None
        elif not self._since_onset or self._since_onset.time != onset:
            self._since_onset = _SinceOnset(onset, stop.checkpoint, [stop.frame]) if stop.checkpoint else None

    def _follow_trip(self, trip: Event, now: float, events: list[Event]) -> None:
        """Nothing more is known of that unit, so its states go to idle."""
        model, z = self.network.matrices.model, self._stepper.workspace.states.z
        events.append(trip)
        k = [unit.name for unit in model.units].index(trip.candidates[0])
        self._switch_to(self.network.without_unit(k), trip.time, now, events)
        with suppress(ValueError):  # a unit with no such state of rest keeps the one that it has
            angle, idle = z[model.angle_states[k]], model.units[k].at(model.units[k].voltage, 0j)
            z[model.offsets[k] : model.offsets[k + 1]] = idle.start
            z[model.angle_states[k]] = angle

    def _switch_to(self, network: Network, time: float, now: float, events: list[Event]) -> None:
        events += self.synchronism.note_switching(self.network.islands, network.islands, network.case, time, now)
        self.network = network
        self._enter_state(True, now)

    def _enter_state(self, is_new_fit: bool, now: float) -> None:
        """Tell the stages and the error bars of the disturbance's state, and of the network if it `is_new_fit`."""
        stepper, added, faulted = self._stepper, self.disturbance.added_errors, self.disturbance.faulted_buses
        stepper.is_calm = self.disturbance.state is State.CALM
        if is_new_fit:
            stepper.switch_to(self.network if added is None else self.network.loosened(added))
        if is_new_fit or faulted != self.periods[-1].faulted:
            if back := stepper.set_faulted(faulted):
                self._throw(back, now)
            branches = self.network.case.branches
            doubted = {bus for k, buses in self._doubts.items() if not branches[k].in_service for bus in buses}
            self.periods += (Period(now, stepper.network.matrices, stepper.network.islands, faulted, tuple(doubted)),)

    def _throw(self, units: list[int], now: float) -> None:
        is_thrown = self._stepper.workspace.states.is_thrown.copy()
        is_thrown[units] = True
        self._stepper.set_thrown(is_thrown & self.network.matrices.is_running)
        self._recovered_at = now + RECOVERY

    def _is_sagging(self, xi: Real) -> bool:
        return bool(self._has_dip(self.network.topology_test.sagged, xi))
