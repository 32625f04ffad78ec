"""Calling the compiled stages: for a stretch of frames, and with several steps to a frame where frames are slow."""

import math
from typing import NamedTuple

import numpy as np

from ndae._dae.plant import frame_angle, internal_voltages, set_rest_speed, sources
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.jit import entry_point, scalars
from ndae._numerics.least_squares import reweigh
from ndae._numerics.packing import Packed
from ndae._observer.diagnosis.bad_data import NONE, make_detector, make_removal
from ndae._observer.diagnosis.identification import identify_bad_data, make_identifier
from ndae._observer.diagnosis.innovations import make_innovations
from ndae._observer.diagnosis.screening import SETTLING_TIME
from ndae._observer.diagnosis.synchronism import slipped_turns, turns_to_join
from ndae._observer.diagnosis.topology import TopologyTest, load_frame
from ndae._observer.error_bars.lag import make_lag
from ndae._observer.estimate.central_correction import CentralCorrection
from ndae._observer.estimate.load_bias import make_load_bias
from ndae._observer.estimate.network_fit import make_network_fit
from ndae._observer.estimate.prediction import make_states
from ndae._observer.estimate.reference_frames import island_means
from ndae._observer.estimate.standby import Standby
from ndae._observer.frame_loop import LOST, MISFIT, Loop, Workspace, run_frames
from ndae._observer.network import Network
from ndae._observer.output import Output, empty_output

LASTING_MISFIT = 16  # a further reason to stop, beside those of `run_frames`: it has lasted up to the last frame
LOOK_AGAIN = 1.0  # s between looks at a misfit that stays, since each costs many frames
_LOOK_AHEAD = 256  # frames that are searched at once for a lost PMU

Progress = tuple[int, int]
"""How many frames were taken, and the reasons for taking no more."""


class Checkpoint(NamedTuple):
    """Enough to take a frame again."""

    z: Real
    rates: Real
    xi: Real
    previous_frame: Complex | None
    is_start: bool


class Stepper:
    """Owns the stages' `workspace`, and runs them in the `network` that it is given.

    Its `plant` is the network's, with the turns that the units have slipped. The grid `is_calm` unless a disturbance is
    under way, and `is_faulted` while that is a located fault.
    """

    def __init__(self, network: Network, z: Real, substeps: int, rest_slip: float = 0.0) -> None:
        matrices, self._h, self._substeps = network.matrices, network.gain.h, substeps
        self.workspace = Workspace(
            states=make_states(z, len(matrices.model.units)),
            fit=make_network_fit(matrices),
            load_bias=make_load_bias(matrices.layout),
            detector=make_detector(network.thresholds.row),
            removal=make_removal(matrices.layout),
            innovations=make_innovations(network.shared.units),
            lag=make_lag(matrices, self._h),
            state=scalars(is_out_of_step=False, has_slip=False),
        )
        self.is_calm, self.is_faulted = True, False
        self.unseen_units: list[int] = []
        self._losable_pmus = network.gain.losable_pmus
        self._lost_pmu: int | None = None
        self._standby: Standby | None = None
        self._uses_standby = False
        self._identifier = make_identifier(matrices)
        self._is_start = True
        self._previous_frame: Complex | None = None
        self._rest_angle = network.plant.rest_angle.copy()
        self._enter(network)
        self.rest_at(rest_slip)
        self._loop = Packed(self._loop_contents())
        self._count_turns(np.arange(len(self._rest_angle)))
        frames, (estimates, flags, log) = np.zeros((1, 1), complex), empty_output(1, 1, 1, 1)
        self._run_frames = entry_point(run_frames, self._loop, frames, estimates, log, True, True, True)
        self._identify = entry_point(identify_bad_data, *self._identification, flags[0], log[0], True, True, self._h)
        self._load_frame = entry_point(load_frame, network.topology_test, network.allowance, *self.workspace[1:3])
        # These are called from Python only now and then, but no frame should wait for them to be loaded.
        states, fit = self.workspace[:2]
        entry_point(frame_angle, self.plant, z)
        entry_point(internal_voltages, self.plant, z, 0.0, states.emf)
        entry_point(sources, self.plant, states.emf, fit.xi, fit.sources)
        self._looks_every, self._first_look = math.ceil(LOOK_AGAIN / self._h), math.ceil(SETTLING_TIME / self._h) + 1

    def rest_at(self, slip: float) -> None:
        """Count the speed in the stators' voltages from this slip in rad/s, at which the recording began.

        The operating point is a state of rest at any frequency, so a steady offset in that changes no error.
        """
        self.rest_slip, model = slip, self.network.matrices.model
        set_rest_speed(self.plant, model, 1 + slip / (2 * math.pi * model.case.frequency))

    def switch_to(self, network: Network) -> None:
        """Go on in this network. Islands that it joins may be whole turns apart, which then count for nothing."""
        old_islands, old_frames = self.network.islands.of_unit, self._frame_angles()
        self._enter(network)
        self._loop.replace(self._loop_contents())
        self._count_turns(old_islands)
        self._turn_from(old_frames)

    def set_faulted(self, buses: tuple[int, ...]) -> list[int]:
        """Say where a fault may be, the likeliest bus first. Returns the units that have come into sight again."""
        was_unseen, self.is_faulted = self.unseen_units, bool(buses)
        self.unseen_units = self.network.units_hidden_by(buses)
        if was_unseen or self.unseen_units:
            self.workspace.states.is_unseen[was_unseen] = False
            self.workspace.states.is_unseen[self.unseen_units] = True
            plant = self.plant.unit_bus[self.unseen_units[0]] if self.unseen_units else NONE
            self.workspace.detector.state["faulted_plant"] = plant
        return [unit for unit in was_unseen if unit not in self.unseen_units]

    def set_standby(self, standby: Standby | None) -> None:
        """Use that in the frames that it is for."""
        if standby is not self._standby:
            self._standby, self._uses_standby = standby, False
            self._loop.replace(self._loop_contents())

    def set_thrown(self, is_thrown: np.ndarray) -> None:
        """Say which units may be far from their estimates."""
        if (is_thrown != self.workspace.states.is_thrown).any():
            self.workspace.states.is_thrown[:] = is_thrown
            self._loop.replace(self._loop_contents())

    def count_slips(self) -> tuple[Real, list[int]]:
        """Count the turns that `slipped_turns` finds, which moves the islands' reference frames, and return them."""
        turns, units = slipped_turns(self.network.assessment, self.network.islands, self.from_rest)
        old_frames = self._frame_angles()
        self._rest_angle += 2 * np.pi * turns
        self._turn_from(old_frames)
        return turns, units

    @property
    def from_rest(self) -> Real:
        """How far each rotor has turned, less the whole turns that it has slipped."""
        return np.asarray(self.workspace.states.z[self.plant.angle_states] - self._rest_angle)

    def take(self, frames: Complex, out: Output, has_stepped: bool = False) -> Progress:
        """Take some of these frames."""
        if self._losable_pmus or self._standby:
            frames = frames[: self._follow_lost_pmu(frames)]
        if self._substeps == 1:
            return self._steps(frames, out)
        before, self._previous_frame = self._previous_frame, frames[0]
        between = frames[:0] if before is None else self._interpolate(before, frames[0])
        if has_stepped:
            between[:] = np.nan  # nothing is known between the two sides of a step
        unflagged, reasons = out._replace(flags=out.flags[:1].copy()), 0
        for frame in between:
            reasons |= self._steps(frame[None], unflagged)[1]
        reasons |= self._steps(frames[:1], out)[1]
        return (0, LOST) if reasons & LOST else (1, reasons)

    def take_uncorrected(self, frames: Complex, out: Output) -> Progress:
        """Predict and fit the first of these frames, with no gain."""
        self._follow_lost_pmu(frames[:1])
        loop = self._loop.contents
        assert isinstance(loop.correction, CentralCorrection)
        no_gain = loop.correction.gain._replace(values=np.zeros_like(loop.correction.gain.values))
        self._loop.replace(loop._replace(correction=loop.correction._replace(gain=no_gain)))
        progress = self.take(frames[:1], out)
        self._loop.replace(loop)
        return progress

    def fit_again(self, frames: Complex, out: Output) -> Progress:
        """Fit the frame that has just been taken to states that have been changed since."""
        self._is_start = True
        return self._steps(frames[:1], out._replace(flags=out.flags[:1].copy()))

    def multipliers(self) -> Real:
        """λ, the stators' weighted residuals in the latest fit."""
        fit, wls = self.workspace.fit, self.network.wls
        return np.asarray(-(fit.residuals * wls.precision)[fit.layout.stators] * self.network.matrices.rate)

    @property
    def misfit_time(self) -> float:
        """The seconds since the first frame of a misfit that has just begun to last; else 0."""
        steps = self.workspace.detector.state["misfit_frames"]
        return float((steps - 1) * self._h) if steps == self._first_look else 0.0

    @property
    def blamed_channels(self) -> list[int]:
        """Those that were left out of the latest frame as bad data."""
        first, after = self.network.hypotheses[:2]
        chosen = self._identifier.chosen.tolist() if self.workspace.removal.state["count"] else []
        return [hypothesis - first for hypothesis in chosen if first <= hypothesis < after]

    def hand_frame_to(self, test: TopologyTest, predicted: Real) -> None:
        """Give it the frame that has just been taken, with the states that were `predicted` for that.

        A branch that closes may join two islands, so it gets all in the main island's reference frame.
        """
        (states, fit, bias, *_), islands = self.workspace, self.network.islands
        self._load_frame(test, self.network.allowance, fit, bias)
        if islands.total == 1 and isinstance(self.network.correction, CentralCorrection):
            return
        plant, turn = self.plant._replace(lead=np.zeros_like(self.plant.lead)), islands.turn[islands.of_phasor]
        xi, emf, known = fit.xi.view(complex) * turn, np.zeros_like(states.emf), np.zeros_like(fit.sources)
        internal_voltages(plant, predicted, frame_angle(plant, predicted), emf)
        sources(plant, emf, xi.view(float), known)
        test.data[fit.layout.stators] = -known[fit.layout.stators]
        if islands.total > 1:
            buses, balances = slice(len(fit.load_steps)), fit.layout.balances
            drawn = fit.load_steps * xi[buses] + bias.current.view(complex) * turn[buses]
            test.data[balances] = drawn.view(float) - known[balances]
            test.data[fit.layout.channels].view(complex)[:] *= islands.turn[islands.of_channel]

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

    def _enter(self, network: Network) -> None:
        self.network, workspace = network, self.workspace
        self.plant = network.plant._replace(rest_angle=self._rest_angle, lead=np.zeros_like(self._rest_angle))
        constants = self._identifier, network.hypotheses, network.allowance
        self._identification = *constants, workspace.detector, workspace.fit, network.wls, workspace.removal
        network.assessment.state["reversed_for"] = 0.0
        reweigh(network.wls, workspace.fit.present)  # an earlier run may have left it with samples missing

    def _frame_angles(self) -> Real:
        """That of each phasor's reference frame."""
        islands = self.network.islands
        return np.asarray(island_means(islands, self.from_rest)[islands.of_phasor])

    def _count_turns(self, groups: Index) -> None:
        """Bring each group of units to within half a turn of the group with its island's largest unit."""
        islands = self.network.islands
        self._rest_angle += 2 * np.pi * turns_to_join(islands, groups, self.from_rest, islands.weight)

    def _turn_from(self, old_frames: Real) -> None:
        """Carry what is kept from frame to frame over to the reference frames as they now are."""
        turn, bias = np.exp(1j * (old_frames - self._frame_angles())), self.workspace.load_bias.current.view(complex)
        self.workspace.fit.xi.view(complex)[:] *= turn
        bias *= turn[: len(bias)]

    def _steps(self, frames: Complex, out: Output) -> Progress:
        is_start, self._is_start, is_calm = self._is_start, False, self.is_calm
        estimates, flags, log = out
        n, reasons = self._run_frames(self._loop, frames, estimates, log, is_start, False, is_calm)
        while reasons == MISFIT:
            misfit_frames = self._identify(*self._identification, flags[n], log[n], is_calm, self.is_faulted, self._h)
            is_lasting = misfit_frames % self._looks_every == self._first_look
            rest = frames[n : n + 1] if is_lasting else frames[n:]
            done, reasons = self._run_frames(
                self._loop, rest, estimates[n:], log[n:], is_start and n == 0, True, is_calm
            )
            n += done
            if is_lasting and done:
                return n, reasons | LASTING_MISFIT
        return n, reasons

    def _follow_lost_pmu(self, frames: Complex) -> int:
        """Take the correction that suits the first frame's missing samples. Returns how many frames it suits."""
        is_missing = np.isnan(frames[:_LOOK_AHEAD])
        buses = np.array([channel.bus for channel in self.network.matrices.channels])
        lost = next((bus for bus in self._losable_pmus if np.array_equal(is_missing[0], buses == bus)), None)
        uses_standby = self._standby is not None and bool(is_missing[0, self._standby.is_lost].all())
        if (lost, uses_standby) != (self._lost_pmu, self._uses_standby):
            self._lost_pmu, self._uses_standby = lost, uses_standby
            self._loop.replace(self._loop_contents())
        is_missing = is_missing if self._losable_pmus or not self._standby else is_missing[:, self._standby.is_lost]
        return int(np.r_[(is_missing != is_missing[0]).any(axis=1), True].argmax())

    def _loop_contents(self) -> Loop:
        network, thrown = self.network, tuple(np.flatnonzero(self.workspace.states.is_thrown).tolist())
        if self._standby and self._uses_standby:
            correction = self._standby.correction(network.matrices, thrown)
        else:
            correction = network.correction_for(self._lost_pmu, thrown)
        return Loop(
            self.plant, network.islands, network.wls, correction, network.allowance, network.assessment, self.workspace
        )

    def _interpolate(self, before: Complex, after: Complex) -> Complex:
        """The frames between two, on a straight line in reference frames that turn with each island's phasors."""
        islands, products = self.network.islands, after * before.conj()
        turns = [np.angle(np.nansum(products[islands.of_channel == island])) for island in range(islands.total)]
        turn, share = np.array(turns)[islands.of_channel], np.arange(1, self._substeps)[:, None] / self._substeps
        return np.asarray(np.exp(1j * turn * share) * ((1 - share) * before + share * after * np.exp(-1j * turn)))
