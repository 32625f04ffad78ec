"""Calling the compiled stages: for a stretch of frames, and with several steps to a frame where frames are slow."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import entry_point
from ndae._numerics.least_squares import reweigh
from ndae._numerics.packing import Packed
from ndae._observer.diagnosis.assessment import make_assessment
from ndae._observer.diagnosis.bad_data import make_detector, make_removal
from ndae._observer.diagnosis.identification import identify_bad_data, make_identifier
from ndae._observer.diagnosis.innovations import make_innovations
from ndae._observer.error_bars.lag import make_lag
from ndae._observer.estimate.central_correction import CentralCorrection
from ndae._observer.estimate.load_bias import make_load_bias
from ndae._observer.estimate.network_fit import make_network_fit
from ndae._observer.estimate.prediction import make_states
from ndae._observer.frame_loop import Loop, Workspace, run_frames
from ndae._observer.network import Network
from ndae._observer.output import Output, empty_output

_LASTING = 0.15  # s of misfit that call for a look at the topology; a fault is usually cleared sooner
LOOK_AGAIN = 1.0  # s between looks at a misfit that stays, since each costs many frames
_LOOK_AHEAD = 256  # frames that are searched at once for a lost PMU


@dataclass(slots=True)
class Progress:
    """How many frames were taken, and why no more.

    A misfit may have lasted up to the last of them, an innovation may have jumped in it, or the next lost the track.
    """

    frames: int
    is_lasting_misfit: bool = False
    is_lost: bool = False
    has_jumped: bool = False


class Checkpoint(NamedTuple):
    """Enough to take a frame again."""

    z: Real
    rates: Real
    xi: Real
    previous_frame: Complex | None
    is_start: bool


class Stepper:
    """Owns the stages' `workspace`, and runs them in the `network` that it is given."""

    def __init__(self, network: Network, z: Real, substeps: int) -> None:
        matrices, self._h = network.matrices, network.gain.h
        self.network, self._substeps = network, substeps
        self.workspace = Workspace(
            states=make_states(z, len(matrices.model.units)),
            fit=make_network_fit(matrices),
            load_bias=make_load_bias(matrices.layout),
            detector=make_detector(network.thresholds.row),
            removal=make_removal(matrices.layout),
            innovations=make_innovations(network.shared.units),
            lag=make_lag(matrices, self._h),
            assessment=make_assessment(matrices, network.plant),
        )
        self._losable_pmus = network.gain.losable_pmus
        self._lost_pmu: int | None = None
        self._loop = Packed(self._loop_in(network))
        reweigh(network.wls, self.workspace.fit.present)  # an earlier run may have left it with samples missing
        self._identifier = make_identifier(matrices)
        self._is_start, self._watches_jumps = True, bool(network.shared.units.any())
        self._has_jumped = self.workspace.innovations.state.base.view(np.ndarray)["has_jumped"]  # quick to read
        self._previous_frame: Complex | None = None
        frames, (estimates, flags, log) = np.zeros((1, 1), complex), empty_output(1, 1, 1, 1)
        self._run_frames = entry_point(run_frames, self._loop, frames, estimates, log, True, True, True)
        self._identify = entry_point(identify_bad_data, *self._identification_arguments(), flags[0], True, self._h)

    def switch_to(self, network: Network) -> None:
        """Go on in this network."""
        self.network = network
        self.workspace = self.workspace._replace(assessment=make_assessment(network.matrices, network.plant))
        self._loop.replace(self._loop_in(network))
        reweigh(network.wls, self.workspace.fit.present)

    def take(self, frames: Complex, out: Output, is_calm: bool, has_stepped: bool) -> Progress:
        """Take some of these frames."""
        if self._losable_pmus:
            frames = frames[: self._follow_lost_pmu(frames)]
        if self._substeps == 1:
            return self._steps(frames, out, is_calm)
        before, self._previous_frame = self._previous_frame, frames[0]
        between = frames[:0] if before is None else _interpolate(before, frames[0], self._substeps)
        if has_stepped:
            between[:] = np.nan  # nothing is known between the two sides of a step
        unflagged = out._replace(flags=out.flags[:1].copy())
        steps = [self._steps(frame[None], unflagged, is_calm) for frame in between]
        steps.append(self._steps(frames[:1], out, is_calm))
        if any(step.is_lost for step in steps):
            return Progress(0, is_lost=True)
        return Progress(
            1, any(step.is_lasting_misfit for step in steps), has_jumped=any(step.has_jumped for step in steps)
        )

    def take_uncorrected(self, frames: Complex, out: Output) -> Progress:
        """Predict and fit the first of these frames, with no gain."""
        self._follow_lost_pmu(frames[:1])
        loop = self._loop.contents
        assert isinstance(loop.correction, CentralCorrection)
        no_gain = loop.correction.gain._replace(values=np.zeros_like(loop.correction.gain.values))
        self._loop.replace(loop._replace(correction=loop.correction._replace(gain=no_gain)))
        progress = self.take(frames[:1], out, False, False)
        self._loop.replace(loop)
        return progress

    def fit_again(self, frames: Complex, out: Output) -> Progress:
        """Fit the frame that has just been taken to states that have been changed since."""
        self._is_start = True
        return self._steps(frames[:1], out._replace(flags=out.flags[:1].copy()), False)

    def checkpoint(self) -> Checkpoint:
        states, fit = self.workspace.states, self.workspace.fit
        return Checkpoint(states.z.copy(), states.rates.copy(), fit.xi.copy(), self._previous_frame, self._is_start)

    def checkpoint_before_latest(self) -> Checkpoint | None:
        """From before the frame that has just been taken, if that was one step."""
        states, fit = self.workspace.states, self.workspace.fit
        if self._substeps > 1:
            return None
        return Checkpoint(states.last_z.copy(), states.last_rates.copy(), fit.xi.copy(), None, False)

    def restore(self, checkpoint: Checkpoint) -> None:
        states, fit = self.workspace.states, self.workspace.fit
        states.z[:], states.rates[:], fit.xi[:], self._previous_frame, self._is_start = checkpoint

    def _steps(self, frames: Complex, out: Output, is_calm: bool) -> Progress:
        is_start, self._is_start = self._is_start, False
        workspace, (estimates, flags, log) = self.workspace, out
        n = self._run_frames(self._loop, frames, estimates, log, is_start, False, is_calm)
        while not (has_jumped := self._watches_jumps and self._pop_jump()) and n < len(frames):
            if workspace.assessment.state["is_lost"]:
                return Progress(n, is_lost=True)
            self._identify(*self._identification_arguments(), flags[n], is_calm, self._h)
            misfit_frames = workspace.detector.state["misfit_frames"]
            is_lasting = misfit_frames % math.ceil(LOOK_AGAIN / self._h) == math.ceil(_LASTING / self._h)
            rest = frames[n : n + 1] if is_lasting else frames[n:]
            done = self._run_frames(self._loop, rest, estimates[n:], log[n:], is_start and n == 0, True, is_calm)
            n += done
            if is_lasting and done:
                self._pop_jump()
                return Progress(n, is_lasting_misfit=True)
        return Progress(n, False, False, has_jumped)

    def _follow_lost_pmu(self, frames: Complex) -> int:
        """Take the correction that suits the first frame's missing samples. Returns how many frames it suits."""
        is_missing = np.isnan(frames[:_LOOK_AHEAD])
        buses = np.array([channel.bus for channel in self.network.matrices.channels])
        lost = next((bus for bus in self._losable_pmus if np.array_equal(is_missing[0], buses == bus)), None)
        if lost != self._lost_pmu:
            self._lost_pmu = lost
            self._loop.replace(self._loop_in(self.network))
        return int(np.r_[(is_missing != is_missing[0]).any(axis=1), True].argmax())

    def _pop_jump(self) -> bool:
        """Whether an innovation jumped in the latest frame."""
        if not self._has_jumped[0]:
            return False
        self._has_jumped[0] = False
        return True

    def _loop_in(self, network: Network) -> Loop:
        correction = network.correction_without(self._lost_pmu)
        return Loop(network.plant, network.wls, correction, network.allowance, self.workspace)

    def _identification_arguments(self) -> tuple[object, ...]:
        network, workspace = self.network, self.workspace
        constants = self._identifier, network.hypotheses, network.allowance
        return *constants, workspace.detector, workspace.fit, network.wls, workspace.removal


def _interpolate(before: Complex, after: Complex, steps: int) -> Complex:
    """The frames between two, on a straight line in a reference frame that turns with the phasors."""
    turn = np.angle(np.nansum(after * before.conj()))
    share = np.arange(1, steps)[:, None] / steps
    return np.asarray(np.exp(1j * turn * share) * ((1 - share) * before + share * after * np.exp(-1j * turn)))
