"""The tracker's state, and how each look at a frame changes it. docs/explanation/architecture.md draws it."""

import math
from enum import Enum, auto

import numpy as np

from grid.support.messages import listing
from ndae._numerics.arrays import Real
from ndae._observer.diagnosis.explanation import Circumstances, Explainer, Explanation, FrameCause
from ndae._observer.diagnosis.safety_net import errors_to_add
from ndae._observer.diagnosis.screening import LATE_STEP, SETTLED, SETTLING_TIME, STEP
from ndae._observer.network import Network
from ndae._observer.stepper import LOOK_AGAIN
from ndae._results.diagnosis import Trouble
from ndae._statistics.likelihood import variance_factor

_CLEARED = 0.1  # a fault is over when J has fallen to this share of the most that it gave
_LONGEST_FAULT = 2.0  # s; protection has acted by then, so what is left is something else
_LONGEST_SMEAR = 0.25  # s; what IEEE C37.118.1 allows a class M PMU at 30 frames/s to pass a step in
RECOVERY = 1.0  # s after an event in which a machine's estimate may still be far off
# One switching often brings on another, whose step the swings may hide. So the looks go on for as long as backup
# protection takes, and come sooner than the loads' bias would take such a step in.
_CASCADE_TIME, _CASCADE_LOOKS = 2.0, 0.1  # s


class State(Enum):
    STARTING = auto()  # in the first frames
    CALM = auto()  # the network is as it is taken to be
    SETTLING = auto()  # the phasors have stepped, and the PMUs' filters are passing that
    FAULTED = auto()  # a fault has been located, and is still on
    UNEXPLAINED = auto()  # no hypothesis explains the frames, so the fit is loosened around their misfit


class Disturbance:
    """Follows one disturbance after another.

    A frame is looked at when it steps, when that has settled, when a misfit lasts, and at `next_look`. `added_errors`
    loosen the fit's rows, from `unexplained_since`. What has `passed` with no explanation is listed with its times.
    `last_step` is when the phasors last stepped, and `last_disturbance` when they did that or began to keep misfitting.
    """

    def __init__(self, network: Network, rate: float) -> None:
        self._explainer, self._period = Explainer(network), 1 / rate
        self.state, self.next_look, self._wait = State.STARTING, math.inf, SETTLING_TIME
        self.added_errors: Real | None = None
        self.unexplained_since = math.inf
        self.passed: list[tuple[Trouble, float, float]] = []
        self.faulted_buses: tuple[int, ...] = ()
        self.last_step = self.last_disturbance = self._last_misfit = self._given_at = -math.inf
        # The machines' estimates are off after a change in the network, and far off after one that was not explained.
        self.states_are_off_until = self._last_misled = self._cascade_until = self._latest_onset = -math.inf
        self.onset: float | None = None  # of a step that has not been explained yet
        self._fault: Explanation | None = None  # the best so far of one that is still on
        self._fault_objective, self._has_fitted = 0.0, False
        self._left = 0.0  # of J, at the latest look

    @property
    def is_faulted(self) -> bool:
        return bool(self.faulted_buses)

    @property
    def has_stepped_since_given(self) -> bool:
        """Whether the phasors have stepped since a given switching settled."""
        return self.last_step > self._given_at + SETTLING_TIME

    def trouble(self, network: Network) -> Trouble:
        """The finding for what is unexplained."""
        assert self.added_errors is not None
        matrices, sizes = network.matrices, self.added_errors[::2]
        buses = [*matrices.model.buses, *(matrices.model.buses[k] for k in matrices.model.unit_bus)]
        buses += [channel.bus for channel in matrices.channels]
        near = list(dict.fromkeys(buses[k] for k in np.argsort(-sizes, kind="stable") if sizes[k]))
        return Trouble(
            "misfit", str(near[0]), f"nothing explains a change near bus {listing(near)}; the error bars allow for it"
        )

    def end_start(self) -> None:
        if self.state is State.STARTING:
            self.state = State.CALM

    def note_given_switching(self, now: float) -> None:
        """That may be what was unexplained. A look soon after shows whether it has really happened."""
        self._given_at = now
        self._note_change(now, True)
        if self.state is not State.STARTING:
            self.state = State.SETTLING
            self._look_soon(now + self._period)

    def look(
        self, network: Network, signal: int, is_sagging: bool, blamed: list[int], began: float, now: float
    ) -> Explanation | None:
        """The news in the frame that the network's topology test holds, and the change of state that follows.

        What calls for this look `began` at that time. A fault that is already on is no news, and has no event here.
        """
        has_stepped = bool(signal & (STEP | LATE_STEP))
        self._note_time(has_stepped, bool(signal & SETTLED), now)
        if self.state is State.SETTLING and not has_stepped and not signal & SETTLED:
            return None
        onset = self.onset
        if onset is None:
            onset = now - self._period if has_stepped and not signal & STEP else began
            onset = max(onset, now - self._period) if self._fault else onset  # which has been misfitting all along
        is_settling = now - self.last_step < SETTLING_TIME - self._period / 2 or has_stepped
        were_misled = now - self._last_misled < RECOVERY
        if self._fault:  # a fault at a plant looks like an error in its states, so only a second step makes it one
            may_be_off = not is_settling and self.last_step > self._fault.events[0].time + _LONGEST_SMEAR
        else:
            may_be_off = were_misled or now < self.states_are_off_until
            if may_be_off or now < self._cascade_until:  # a swing makes a dip too, but with no step
                is_sagging &= now - self.last_step < _LONGEST_SMEAR
        known = Circumstances(
            onset=onset,
            now=now,
            is_settling=is_settling,
            is_sagging=is_sagging,
            faulted=self.faulted_buses,
            blamed=blamed,
            may_be_off=may_be_off,
            were_misled=were_misled,
        )
        found = self._explainer.explain(network, known)
        is_sudden = now < self._cascade_until and found.objective - self._left > network.thresholds.objective
        self._left = found.left
        if found.cause is FrameCause.LOAD:  # which is unlikely just after a switching, and cannot end a safety net
            is_likely = not is_sudden and self.added_errors is None
            found = found._replace(cause=FrameCause.NOTHING if is_likely else FrameCause.UNKNOWN)
        had_fault, is_switching = self._fault is not None, found.cause in (FrameCause.SWITCHING, FrameCause.TRIP)
        found = self._follow_fault(network, found, is_sagging, onset, now)
        is_over = found.cause is FrameCause.NOTHING and now - onset >= SETTLING_TIME
        self.onset = None if is_over or found.events or (self._fault and found.cause is FrameCause.FAULT) else onset

        if has_changed := is_switching or (had_fault and not self._fault):
            leaves_much = found.left > max(network.thresholds.objective, _CLEARED * found.objective)
            if not is_switching or leaves_much:
                self._note_passed(network, now)
            self._note_change(now, is_switching)
        if found.cause is FrameCause.IDLE and now - self._latest_onset < RECOVERY:
            self.onset = self._latest_onset
        elif has_changed or found.cause is FrameCause.UNKNOWN:
            self._latest_onset = onset
        if is_settling and now - onset < _LONGEST_SMEAR:
            self.state = State.SETTLING
            self.next_look = now + self._period / 2 if found.cause is FrameCause.UNKNOWN else math.inf
        elif (has_changed and found.cause is not FrameCause.NOTHING) or found.cause is FrameCause.IDLE:
            self.state = State.SETTLING  # another look shows whether that was all
            self._look_soon(now)
        else:
            self._settle(network, found, is_sudden, now)
        return found

    def _note_change(self, now: float, is_switching: bool) -> None:
        self.states_are_off_until = max(self.states_are_off_until, now + RECOVERY)
        self._cascade_until = now + _CASCADE_TIME if is_switching else self._cascade_until
        self._drop_safety_net()

    def _note_time(self, has_stepped: bool, has_settled: bool, now: float) -> None:
        if has_stepped:
            self.last_step = self.last_disturbance = now
            self._wait = SETTLING_TIME
            if self.state is not State.SETTLING:
                self.onset = None
            if self.state is State.UNEXPLAINED:
                self._last_misled = now
        elif not has_settled:
            if now - self._last_misfit > 2 * LOOK_AGAIN:  # or else it is the same misfit as at the last look
                self.last_disturbance = now
            self._last_misfit = now

    def _settle(self, network: Network, found: Explanation, is_sudden: bool, now: float) -> None:
        """Enter the state for a frame that shows no step and no switching."""
        network_fits = found.cause in (FrameCause.NOTHING, FrameCause.STATES)
        # A swing can take a misfit through zero, so one that has lasted must stay away for two looks.
        if network_fits and (self._has_fitted or self.state is State.SETTLING):
            self._note_passed(network, now)
            self._drop_safety_net()
        self._has_fitted = network_fits
        is_explained = network_fits or self._is_only_the_fault(network, found, now)
        added = None if is_explained else errors_to_add(network, self.added_errors, self.faulted_buses, is_sudden)
        if added is not None:
            began = now if self.onset is None else self.onset
            self.added_errors, self.unexplained_since = added, min(self.unexplained_since, began)
            self._wait = SETTLING_TIME
        if self.is_faulted or self.added_errors is not None:
            self.state = State.FAULTED if self.is_faulted else State.UNEXPLAINED
            self._look_soon(now)
            self._wait = self._wait if self.is_faulted else min(2 * self._wait, LOOK_AGAIN)
        else:
            self.state, self.onset = State.CALM, None
            self.next_look = now + _CASCADE_LOOKS - self._period / 2 if now < self._cascade_until else math.inf

    def _is_only_the_fault(self, network: Network, found: Explanation, now: float) -> bool:
        """PMUs with different filters leave much beside a fault until all have passed its step."""
        if not self._fault or not self.is_faulted or found.cause is not FrameCause.FAULT:
            return False
        return found.left < network.thresholds.objective or now - self._fault.events[0].time < _LONGEST_SMEAR

    def _note_passed(self, network: Network, now: float) -> None:
        if now - self.unexplained_since > _LONGEST_SMEAR:
            self.passed.append((self.trouble(network), self.unexplained_since, now))

    def _look_soon(self, now: float) -> None:
        self.next_look = now + self._wait - self._period / 2

    def _drop_safety_net(self) -> None:
        self.added_errors, self.unexplained_since, self._wait = None, math.inf, SETTLING_TIME

    def _follow_fault(
        self, network: Network, found: Explanation, is_sagging: bool, onset: float, now: float
    ) -> Explanation:
        """Note a fault's beginning, its place and its end. Returns what was found, with the events that are news."""
        fault, news = self._fault, found.events
        has_fallen = variance_factor(found.objective) < _CLEARED * variance_factor(self._fault_objective)
        if fault and (has_fallen or not is_sagging or found.cause not in (FrameCause.FAULT, FrameCause.UNKNOWN)):
            fault.events[0].end, self._fault, self._fault_objective = onset, None, 0.0
            news = () if found.cause is FrameCause.FAULT else news  # what the PMUs' filters have left of it
        elif found.cause is FrameCause.FAULT:
            self._fault, news = (_relocated(network, fault, found), ()) if fault else (found, news)
            self._fault_objective = max(self._fault_objective, found.objective)
        self.faulted_buses = ()
        if self._fault and now - (event := self._fault.events[0]).time < _LONGEST_FAULT:
            buses = [event.from_bus, event.to_bus] if event.bus is None else map(int, event.candidates)
            self.faulted_buses = tuple(network.case.bus_index[bus] for bus in buses if bus is not None)
        return found._replace(events=news)


def _relocated(network: Network, known: Explanation, found: Explanation) -> Explanation:
    """The known fault, at the place that has left a clearly smaller share of its frame's J.

    A fault's first frames mix it with the grid before it, and unequally if the PMUs' filters differ. A bus is
    simpler than a branch, so it need only do about as well.
    """
    before, now = (variance_factor(fault.left) / variance_factor(fault.objective) for fault in (known, found))
    was_at_bus, is_at_bus = (fault.events[0].bus is not None for fault in (known, found))
    margin = variance_factor(network.thresholds.branch if was_at_bus and not is_at_bus else network.thresholds.tie)
    if before / now < (1 / margin if is_at_bus and not was_at_bus else margin):
        return known
    event, better = known.events[0], found.events[0]
    event.bus, event.from_bus, event.to_bus, event.circuit = better.bus, better.from_bus, better.to_bus, better.circuit
    event.candidates = better.candidates
    return found._replace(events=known.events)
