"""Following the grid from one start: the compiled stages, and what is done between them at gaps and events."""

import numpy as np

from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import entry_point
from ndae._numerics.packing import Packed
from ndae._observer.events import EventFinder, branch_event, branch_of
from ndae._observer.network import Network
from ndae._observer.stages.screening import (
    GAP_BEGINS,
    GAP_ENDS,
    LATE_STEP,
    NOTHING_POSSIBLE,
    SETTLED,
    STEP,
    make_screen,
    recent_noise,
    screen_frames,
)
from ndae._observer.stepper import Progress, Stepper
from ndae._observer.switchings import PlannedSwitching
from ndae._results.event import Event
from ndae._results.marks import BAD_DATA

_SHORT_GAP = 2.5  # frame periods; the angle cannot drift far in a gap of one or two frames
_LONGEST_COAST = 1.0  # s; after a longer gap, the state before it is a better start than the model's guess
_SAG = 0.9  # of a bus's usual voltage; the usual threshold of a voltage dip


class Tracker:
    """Runs the stages from the states z, at `rate` frames a second. `due` lists the known switchings still to come."""

    def __init__(self, network: Network, z: Real, rate: float, due: list[PlannedSwitching]) -> None:
        self.due, self._rate = due, rate
        self._stepper = Stepper(network, z, round(1 / (rate * network.gain.h)))
        self._finder = EventFinder(network, self._stepper.workspace, 1 / rate)
        self._screen = Packed(make_screen(network.matrices, rate))
        examples = *np.zeros((2, 1, 1), complex), np.zeros((1, 1), np.uint8), np.zeros(1, np.intp)
        self._screen_frames = entry_point(screen_frames, self._screen, *examples)
        self._latest: Real | None = None
        self._gap_began, self._z_before_gap = 0.0, z.copy()

    @property
    def network(self) -> Network:
        """The network as it now stands."""
        return self._stepper.network

    @property
    def is_calm(self) -> bool:
        """Whether no disturbance is under way."""
        return self._finder.is_calm

    @property
    def recent_noise(self) -> Real:
        """At least each channel's noise over the last second or so."""
        return recent_noise(self._screen.contents)

    def pop_misfit_share(self) -> float:
        """The share of the steps that have misfitted since this was last asked."""
        state = self._stepper.workspace.detector.state
        share = state.recent_misfits / max(state.recent_frames, 1)
        state.recent_misfits = state.recent_frames = 0
        return float(share)

    def take(self, frames: Complex, time: Real, estimates: Real, marks: np.ndarray, events: list[Event]) -> int:
        """Fill in the `estimates` and `marks` of these frames, and append their `events`.

        Returns how many were taken, which is fewer than all if the next one lost the track.
        """
        samples, frames, signals = frames, np.empty_like(frames), np.empty(len(time), np.intp)
        has_signals = self._screen_frames(self._screen, samples, frames, marks, signals)
        stops = [len(time), *np.flatnonzero(signals)[::-1].tolist()] if has_signals else [len(time)]
        n = 0
        while n < len(time):
            # A frame with a signal is taken alone, and the others up to the next signal or known switching.
            signal = int(signals[stops.pop()]) if stops[-1] == n else 0
            end = n + 1 if signal else stops[-1]
            if signal & NOTHING_POSSIBLE:
                return n
            if signal & GAP_BEGINS:
                self._gap_began, self._z_before_gap = time[n], self._stepper.workspace.states.z.copy()
            if signal & GAP_ENDS:
                self._end_gap(frames[n], time[n], estimates[n - 1] if n else self._latest)
            while self.due and self.due[0].earliest <= time[n]:
                events.append(self._apply(self.due.pop(0)))
            if self.due:
                end = min(end, int(np.searchsorted(time, self.due[0].earliest)))
            stretch = frames, time, estimates, marks
            if end - n < len(time):
                stretch = frames[n:end], time[n:end], estimates[n:end], marks[n:end]
            progress = self._take_stretch(signal, *stretch, events)
            n += progress.frames
            if progress.is_lost:
                return n
        self._latest = estimates[-1]
        return n

    def _take_stretch(
        self, signal: int, frames: Complex, time: Real, estimates: Real, marks: np.ndarray, events: list[Event]
    ) -> Progress:
        """Take frames until one calls for a look at the topology, and look."""
        stepper, has_stepped = self._stepper, bool(signal & STEP)
        checkpoint = stepper.checkpoint() if signal else None
        progress = stepper.take(frames, marks, estimates, self._finder.is_calm, has_stepped)
        if progress.is_lost or not (progress.is_lasting_misfit or signal & (STEP | LATE_STEP | SETTLED)):
            return progress
        if signal & (STEP | LATE_STEP):
            marks[0] &= ~np.uint8(BAD_DATA)  # the grid has changed, so no channel is to blame
        event = self._finder.look(self.network, signal, self._is_sagging(), float(time[progress.frames - 1]))
        if event is None:
            return progress
        events.append(event)
        if event.action != "fault":
            branch = branch_of(self.network.case, event)
            stepper.switch_to(self.network.with_branches({branch: event.action == "close"}))
            if checkpoint:  # take the frame again, in the network that it showed
                stepper.restore(checkpoint)
                return stepper.take(frames, marks, estimates, self._finder.is_calm, has_stepped)
        return progress

    def _is_sagging(self) -> bool:
        usual = self.network.matrices.model.voltage
        voltage = self._stepper.workspace.fit.xi.view(complex)[: len(usual)]
        return bool(np.abs(voltage / usual)[self.network.is_fed].min() < _SAG)

    def _end_gap(self, frame: Complex, now: float, latest: Real | None) -> None:
        """Turn the estimate to the PMUs' angle, which may have drifted during a gap."""
        gap = now - self._gap_began
        if latest is None or gap <= _SHORT_GAP / self._rate:
            return
        matrices, workspace = self.network.matrices, self._stepper.workspace
        model, states, weights = matrices.model, workspace.states, self.network.plant.frame_weight
        if gap > _LONGEST_COAST:
            states.z[:], states.rates[:], workspace.fit.xi[:] = self._z_before_gap, 0, model.xi0.view(float)
            expected = matrices.at_rest * np.exp(1j * weights @ (states.z - model.z0)[model.angle_states])
        else:
            expected = (matrices.measured @ latest[-2 * len(model.xi0) :]).view(complex)
        turn_in_a_frame = weights @ states.rates[model.angle_states] / self._rate
        states.z[model.angle_states] += matrices.angle_ahead(frame, expected * np.exp(1j * turn_in_a_frame))

    def _apply(self, switching: PlannedSwitching) -> Event:
        branch = self.network.case.branches[switching.branch]
        self._stepper.switch_to(self.network.with_branches({switching.branch: switching.closed}))
        return branch_event(switching.time, "close" if switching.closed else "open", [branch], None)
