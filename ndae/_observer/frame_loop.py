"""The stages of a frame in order, for the central and the decentralized observer alike.

    screen samples → predict → fit the network → detect and identify bad data → correct → assess

Screening runs ahead of this loop. Identification is seldom needed, so it runs between two calls of it, which keeps
the loop small and fast. All phasors are in reference frames that turn with their islands.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ndae._dae.plant import Plant, frame_angle, record
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import compile_method, inner, kernel
from ndae._numerics.least_squares import LeastSquares
from ndae._numerics.linear import copy, dot
from ndae._numerics.packing import Packed
from ndae._observer.diagnosis.allowance import Allowance
from ndae._observer.diagnosis.assessment import Assessment, has_slipped, is_track_lost
from ndae._observer.diagnosis.bad_data import Detector, Removal, detect_misfit, fit_without_bad_data
from ndae._observer.diagnosis.innovations import Innovations, follow_innovations
from ndae._observer.error_bars.lag import Lag, follow_lag, note_prediction
from ndae._observer.estimate.central_correction import CentralCorrection
from ndae._observer.estimate.load_bias import LoadBias, cover_missing_samples, learn_load_bias
from ndae._observer.estimate.machine_correction import MachineCorrection
from ndae._observer.estimate.network_fit import NetworkFit, fit_network, keep_prediction, take_phasors
from ndae._observer.estimate.prediction import States, add_slips, is_far_from_rest, predict, refine, remember
from ndae._observer.estimate.reference_frames import Islands, find_slips, follow_islands, turn_phasors
from ndae._results.frame_log import BLIND_TIME, FIRST_RESIDUAL, MISFITS, OBJECTIVE

_UNKNOWN = math.pi**2 / 3  # the variance of an angle that may be anything; for each state of a unit that is off

Correction = CentralCorrection | MachineCorrection
compile_method(CentralCorrection.machines_for_fit)
compile_method(CentralCorrection.find_rates)
compile_method(CentralCorrection.correct)

# Why `run_frames` has stopped, as bits.
MISFIT = 1  # in the next frame, which has been fitted but not corrected
LOST = 2  # in the next frame
JUMP = 4  # of an innovation, in the last frame
SLIP = 8  # of a pole, in the last frame


class Workspace(NamedTuple):
    """What the stages carry from one frame to the next. `state` says whether the grid `is_out_of_step`."""

    states: States
    fit: NetworkFit
    load_bias: LoadBias
    detector: Detector
    removal: Removal
    innovations: Innovations
    lag: Lag
    state: Any


class Loop(NamedTuple):
    """The constants of one network, and the workspace."""

    plant: Plant
    islands: Islands
    wls: LeastSquares
    correction: Correction
    allowance: Allowance
    assessment: Assessment
    workspace: Workspace


@kernel
def run_frames(
    loop: Packed[Loop],
    frames: Complex,
    estimates: Real,
    log: np.ndarray,
    is_start: bool,
    is_resumed: bool,
    is_calm: bool,
) -> tuple[int, int]:
    """Take frames until there is a reason to stop. Returns how many are done, and that reason or 0.

    After a misfit, the caller identifies that frame's bad data, and calls again from it with `is_resumed`. With
    `is_start`, the first frame has no interval before it, so it is fitted but neither predicted nor corrected.
    """
    plant, islands, wls, correction, allowance, assessment, workspace = loop[0]
    states, fit, load_bias, detector, removal, innovations, lag, state = workspace
    integrator, is_split = correction.integrator, islands.total > 1
    for n in range(len(frames)):
        has_interval, is_new = n > 0 or not is_start, n > 0 or not is_resumed
        blind_time = lag.state.blind_time
        if has_interval and is_new:
            remember(states, plant.angle_states, integrator.h, blind_time == integrator.h)
            state.has_slip = find_slips(islands, plant, states.rates, state.is_out_of_step, states.slips)
            predict(integrator, states)
            if state.has_slip:
                add_slips(integrator.first_by_slip, plant.offsets, states)
        angle = frame_angle(plant, states.z)
        if is_split:
            follow_islands(islands, plant, states.z, angle)
        machines, emf = correction.machines_for_fit(plant, states, angle)

        if is_new:
            if is_calm and detector.state.misfit_frames == 0:
                learn_load_bias(load_bias, fit, wls, integrator.h)
            take_phasors(fit, wls, frames[n], angle)
            if is_split:
                turn_phasors(islands, islands.of_channel, fit.given[fit.layout.first_channel_row :], True)
            if not fit.state.is_complete:
                cover_missing_samples(load_bias, fit, wls)
            fit_network(fit, wls, machines, emf)
            keep_prediction(fit)
            _note_doubts(fit, plant, states, angle)
            removal.state.count = 0
            misfits = detect_misfit(detector, fit, wls, allowance)
            _note_fit(fit, misfits, log[n])
            if misfits:
                return n, MISFIT
        else:
            fit_without_bad_data(removal, fit, wls, machines, emf)

        if has_interval:
            correction.find_rates(plant, states, fit, angle, states.new_rates)
            refine(integrator, states)
            if state.has_slip:
                add_slips(integrator.second_by_slip, plant.offsets, states)
            note_prediction(lag, states)
            correction.correct(plant, states, fit, wls, removal, angle, innovations.latest)
        correction.find_rates(plant, states, fit, angle, states.rates)
        if is_track_lost(assessment, plant, states, state.is_out_of_step, integrator.h):
            return n, LOST
        if has_interval:
            follow_lag(lag, states, fit.state.is_complete and removal.state.count == 0, integrator.h)
        _note_lag(lag, plant, log[n])
        record(states.z, states.outputs, fit.xi, angle, estimates[n])
        if is_split:
            turn_phasors(islands, islands.of_phasor, estimates[n][estimates.shape[1] - len(fit.xi) :], False)
        reason = SLIP if has_slipped(assessment, plant, states.z) else 0
        if has_interval and fit.state.is_complete and follow_innovations(innovations, blind_time):
            reason |= JUMP
        if reason:
            return n + 1, reason
    return len(frames), 0


@inner
def _note_doubts(fit: NetworkFit, plant: Plant, states: States, angle: float) -> None:
    """A fault at a unit's bus shows only against its internal voltage, so that is not doubted while one is on."""
    for unit in range(len(fit.is_doubted)):
        is_off = states.is_thrown[unit] or is_far_from_rest(plant, states, unit, angle)
        fit.is_doubted[unit] = is_off and not states.is_unseen[unit] and plant.running[unit] > 0


@inner
def _note_fit(fit: NetworkFit, misfits: bool, log: np.ndarray) -> None:
    log[OBJECTIVE], log[MISFITS] = dot(fit.residuals, fit.residuals), 1.0 if misfits else 0.0
    copy(fit.residuals[fit.layout.first_channel_row :], log[FIRST_RESIDUAL:])


@inner
def _note_lag(lag: Lag, plant: Plant, log: np.ndarray) -> None:
    log[BLIND_TIME], first = lag.state.blind_time, len(log) - len(lag.square)
    copy(lag.square, log[first:])
    for unit in range(len(plant.running)):
        if plant.running[unit] == 0:
            for j in range(plant.offsets[unit], plant.offsets[unit + 1]):
                log[first + j] = _UNKNOWN
