"""Following the grid from one start: the compiled stages, and what is done between them at gaps and events."""

from contextlib import suppress

import numpy as np

from ndae._dae.plant import frame_angle, internal_voltages, sources
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import entry_point
from ndae._numerics.linear import add_strip_product
from ndae._numerics.packing import Packed
from ndae._observer.diagnosis.events import EventFinder, branch_event, branch_of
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
from ndae._observer.diagnosis.switchings import PlannedSwitching
from ndae._observer.estimate.central_correction import CentralCorrection
from ndae._observer.estimate.load_steps import RECENT, LoadStep
from ndae._observer.estimate.start_up import FAR_OFF, StartUp
from ndae._observer.network import Network
from ndae._observer.output import Output
from ndae._observer.stepper import LOOK_AGAIN, Progress, Stepper
from ndae._results.event import Event
from ndae._results.sample_flags import BAD_DATA

_SHORT_GAP = 2.5  # frame periods; the angle cannot drift far in a gap of one or two frames
_LONGEST_COAST = 1.0  # s; after a longer gap, the state before it is a better start than the model's guess
_AFTERMATH = 2.0  # s after an event in which the machines' models are too far off to tell a step in a load
_SAG = 0.9  # of a bus's usual voltage; the usual threshold of a voltage dip


class Tracker:
    """Runs the stages from the states z, at `rate` frames a second. `due` lists the known switchings still to come.

    `last_step` is when the phasors last stepped, and `last_disturbance` when they did that or began to keep misfitting.
    """

    def __init__(self, network: Network, z: Real, rate: float, due: list[PlannedSwitching]) -> None:
        self.due, self._rate = due, rate
        self._stepper = Stepper(network, z, round(1 / (rate * network.gain.h)))
        self._finder = EventFinder(network, self._stepper.workspace, 1 / rate)
        self._screen = Packed(make_screen(network.matrices, rate))
        examples = *np.zeros((2, 1, 1), complex), np.zeros((1, 1), np.uint8), np.zeros(1, np.intp)
        self._screen_frames = entry_point(screen_frames, self._screen, *examples)
        self._latest: Real | None = None
        self._recent: list[Real] = []
        self._has_shared_buses = len(network.shared.buses) > 0
        self._is_start = True
        self._start_up: StartUp | None = None
        self._load_step: LoadStep | None = None
        self._last_event = self.last_step = self.last_disturbance = self._last_misfit = -np.inf
        self._last_reported = -np.inf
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
    def load_steps(self) -> Complex:
        """The admittance by which each bus's load has been seen to step."""
        return np.asarray(self._stepper.workspace.fit.load_steps.copy())

    def unexplained_step(self, after: float) -> float | None:
        """The time of the latest step, if it came after this time and no event came with it."""
        return self.last_step if self.last_step > max(after, self._last_reported + _AFTERMATH) else None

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
        n = 0
        while n < len(time):
            # A frame with a signal is taken alone, and the others up to the next signal or known switching.
            signal = int(signals[stops.pop()]) if stops[-1] == n else 0
            end = n + 1 if signal or self._load_step else stops[-1]
            if signal & NOTHING_POSSIBLE:
                return n
            if signal & GAP_BEGINS:
                self._gap_began, self._z_before_gap = time[n], self._stepper.workspace.states.z.copy()
            if signal & GAP_ENDS:
                self._end_gap(frames[n], time[n], out.estimates[n - 1] if n else self._latest)
            while self.due and self.due[0].earliest <= time[n]:
                events.append(self._apply(self.due.pop(0)))
            if self.due:
                end = min(end, int(np.searchsorted(time, self.due[0].earliest)))
            stretch = frames, time, out
            if end - n < len(time):
                stretch = frames[n:end], time[n:end], out.rows(n, end)
            if (self._is_start or self._start_up) and not signal:
                progress = self._take_while_starting(stretch[0], stretch[2])
            else:
                self._is_start, self._start_up = False, None
                progress = self._take_stretch(signal, *stretch, events)
            n += progress.frames
            if progress.is_lost:
                return n
        self._latest = out.estimates[-1]
        return n

    def _take_while_starting(self, frames: Complex, out: Output) -> Progress:
        """Take one frame. If the first shows the states to be far off, a start-up corrects them for a while."""
        stepper, correction = self._stepper, self.network.correction
        is_first, self._is_start = self._is_start, False
        if is_first:
            progress = stepper.take(frames[:1], out, True, False)
            if isinstance(correction, CentralCorrection) and self._largest_error(correction) > FAR_OFF:
                self._start_up = self.network.gain.start_up(self._rate)
        else:
            progress = stepper.take_uncorrected(frames, out)
        if progress.is_lost or not self._start_up:
            return progress

        def fit_again() -> Real:
            progress.is_lost |= stepper.fit_again(frames, out).is_lost
            return self._multipliers()

        self._start_up.correct(stepper.workspace.states.z, self._multipliers() if is_first else fit_again(), fit_again)
        self._start_up.note_variances(out.log[0, -len(stepper.workspace.states.z) :])
        self._start_up = self._start_up if self._start_up.frames_left else None
        return Progress(0, is_lost=True) if progress.is_lost else Progress(1)

    def _largest_error(self, correction: CentralCorrection) -> float:
        """In any unit's internal voltage, by the latest fit."""
        multipliers = self._multipliers()
        errors = np.zeros(len(multipliers))
        add_strip_product(correction.to_error, multipliers, errors)
        return float(np.abs(errors).max())

    def _multipliers(self) -> Real:
        """λ, the stators' weighted residuals in the latest fit."""
        fit, wls = self._stepper.workspace.fit, self.network.wls
        return np.asarray(-(fit.residuals * wls.precision)[fit.layout.stators] * self.network.matrices.rate)

    def _take_stretch(self, signal: int, frames: Complex, time: Real, out: Output, events: list[Event]) -> Progress:
        """Take frames until one calls for a look at the topology, and look."""
        stepper, has_stepped = self._stepper, bool(signal & STEP)
        checkpoint = stepper.checkpoint() if signal or self._load_step else None
        progress = stepper.take(frames, out, self._finder.is_calm, has_stepped)
        has_jumped, has_shared_buses = progress.has_jumped or bool(signal & (STEP | LATE_STEP)), self._has_shared_buses
        if not progress.is_lost and (checkpoint or has_jumped or progress.is_lasting_misfit):
            last = slice(progress.frames - 1, progress.frames)
            if signal & LATE_STEP or (progress.has_jumped and not checkpoint):
                checkpoint = stepper.checkpoint_before_latest() or checkpoint
            predicted = checkpoint.z + checkpoint.rates / self._rate if checkpoint else stepper.workspace.states.z
            was_faulted, event, has_changed = self._finder.is_faulted, None, False
            if progress.is_lasting_misfit or signal & (STEP | LATE_STEP | SETTLED):
                event = self._look(signal, predicted, out.flags[last], float(time[last.start]))
            if has_shared_buses and (has_jumped or self._load_step):
                if was_faulted or event:
                    self._last_event = time[last.start]
                is_explained = time[last.start] - self._last_event < _AFTERMATH
                has_changed = self._follow_load_step(
                    predicted, self._with_recent(out.estimates[: last.stop]), is_explained
                )
            if event:
                events.append(event)
                self._last_reported = event.time
            if event and event.action != "fault":
                self._follow(event, checkpoint.z if checkpoint else stepper.workspace.states.z)
                has_changed = True
            if checkpoint and has_changed:  # take the frame again, in the grid that it showed
                stepper.restore(checkpoint)
                again = stepper.take(frames[last], out.rows(last.start), self._finder.is_calm, has_stepped)
                progress = Progress(last.start + again.frames, is_lost=again.is_lost)
        if has_shared_buses:
            taken = out.estimates if progress.frames == len(time) else out.estimates[: progress.frames]
            self._recent = self._with_recent(taken)
        return progress

    def _with_recent(self, estimates: Real) -> list[Real]:
        """The latest few estimates, up to the last of these."""
        if len(estimates) == 1:  # as in `step`; iterating over an array is slow
            return [*self._recent[1 - RECENT :], estimates[0]]
        return [*self._recent, *estimates[-RECENT:]][-RECENT:]

    def _look(self, signal: int, predicted: Real, flags: np.ndarray, now: float) -> Event | None:
        """Look for an event in the frame that has just been taken, given the states that were `predicted` for it."""
        if signal & (STEP | LATE_STEP):
            flags &= ~np.uint8(BAD_DATA)  # the grid has changed, so no channel is to blame
            self.last_step = self.last_disturbance = now
        elif not signal & SETTLED:
            if now - self._last_misfit > 2 * LOOK_AGAIN:  # or else it is the same misfit as at the last look
                self.last_disturbance = now
            self._last_misfit = now
        network, (states, fit, *_) = self.network, self._stepper.workspace
        if not isinstance(network.correction, CentralCorrection):  # its fit has not taken the machines' states
            emf, own_sources = np.zeros_like(states.emf), np.zeros_like(fit.sources)
            internal_voltages(network.plant, predicted, frame_angle(network.plant, predicted), emf)
            sources(network.plant, emf, fit.xi, own_sources)
            fit.predicted_stators[:] = -own_sources[fit.layout.stators]
        return self._finder.look(network, signal, self._is_sagging(fit.xi), now)

    def _follow(self, event: Event, z: Real) -> None:
        """Switch a branch or disconnect a unit. Nothing more is known of that unit, so its states in z go to idle."""
        network, model = self.network, self.network.matrices.model
        if event.action != "trip":
            self._stepper.switch_to(network.with_branches({branch_of(network.case, event): event.action == "close"}))
            return
        k = [unit.name for unit in model.units].index(event.candidates[0])
        self._stepper.switch_to(network.without_unit(k))
        with suppress(ValueError):  # a unit with no such state of rest keeps the one that it has
            angle, idle = z[model.angle_states[k]], model.units[k].at(model.units[k].voltage, 0j)
            z[model.offsets[k] : model.offsets[k + 1]] = idle.start
            z[model.angle_states[k]] = angle

    def _follow_load_step(self, predicted: Real, recent: list[Real], is_explained: bool) -> bool:
        """Give to the loads at plants what no event explains of a jump. Returns whether that has changed them."""
        fit = self._stepper.workspace.fit
        if self._load_step is None:
            if is_explained or len(recent) < RECENT or not len(self.network.shared.buses):
                return False
            self._load_step = LoadStep(self.network.shared, np.array(recent), fit.load_steps, self._rate)
            is_explained = self._is_sagging(recent[0][-len(fit.xi) :])
        step = self._load_step
        step.is_explained |= is_explained or self._is_sagging(fit.xi)
        steps = step.all_steps(predicted, recent[-1] if fit.state.is_complete else None)
        self._load_step = step if step.frames_left else None
        if np.array_equal(steps, fit.load_steps):
            return False
        fit.load_steps[:], fit.state.has_load_steps = steps, True
        return True

    def _is_sagging(self, xi: Real) -> bool:
        usual = self.network.matrices.model.voltage
        return bool(np.abs(xi.view(complex)[: len(usual)] / usual)[self.network.is_fed].min() < _SAG)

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
        branch, self._last_reported = self.network.case.branches[switching.branch], switching.time
        self._stepper.switch_to(self.network.with_branches({switching.branch: switching.closed}))
        return branch_event(switching.time, "close" if switching.closed else "open", [branch], None)
