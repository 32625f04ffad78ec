"""The stages of a frame in order, for the central and the decentralized observer alike.

    screen samples → predict → fit the network → detect and identify bad data → correct → assess

Screening runs ahead of this loop. Identification is seldom needed, so it runs between two calls of it, which keeps
the loop small and fast. All phasors are in a reference frame that turns with the grid.
"""

import math
from typing import NamedTuple

import numpy as np

from ndae._dae.plant import Plant, frame_angle, record
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import compile_method, inner, kernel
from ndae._numerics.least_squares import LeastSquares
from ndae._numerics.linear import copy, dot
from ndae._numerics.packing import Packed
from ndae._observer.diagnosis.allowance import Allowance
from ndae._observer.diagnosis.assessment import Assessment, is_track_lost
from ndae._observer.diagnosis.bad_data import Detector, Removal, detect_misfit, fit_without_bad_data
from ndae._observer.diagnosis.innovations import Innovations, follow_innovations
from ndae._observer.error_bars.lag import Lag, follow_lag, note_prediction
from ndae._observer.estimate.central_correction import CentralCorrection
from ndae._observer.estimate.load_bias import LoadBias, cover_missing_samples, learn_load_bias
from ndae._observer.estimate.machine_correction import MachineCorrection
from ndae._observer.estimate.network_fit import NetworkFit, fit_network, keep_prediction, take_phasors
from ndae._observer.estimate.prediction import States, predict, refine, remember
from ndae._results.frame_log import BLIND_TIME, FIRST_RESIDUAL, MISFITS, OBJECTIVE

_UNKNOWN = math.pi**2 / 3  # the variance of an angle that may be anything; for each state of a unit that is off

Correction = CentralCorrection | MachineCorrection
compile_method(CentralCorrection.machines_for_fit)
compile_method(CentralCorrection.find_rates)
compile_method(CentralCorrection.correct)


class Workspace(NamedTuple):
    """What the stages carry from one frame to the next."""

    states: States
    fit: NetworkFit
    load_bias: LoadBias
    detector: Detector
    removal: Removal
    innovations: Innovations
    lag: Lag
    assessment: Assessment


class Loop(NamedTuple):
    """The constants of one network, and the workspace."""

    plant: Plant
    wls: LeastSquares
    correction: Correction
    allowance: Allowance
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
) -> int:
    """Take frames until one misfits, loses the track or has a jump in an innovation; return how many are done.

    After a misfit, the caller identifies that frame's bad data, and calls again from it with `is_resumed`. With
    `is_start`, the first frame has no interval before it, so it is fitted but neither predicted nor corrected.
    """
    plant, wls, correction, allowance, workspace = loop[0]
    states, fit, load_bias, detector, removal, innovations, lag, assessment = workspace
    for n in range(len(frames)):
        has_interval, is_new = n > 0 or not is_start, n > 0 or not is_resumed
        blind_time = lag.state.blind_time
        if has_interval and is_new:
            remember(states, plant.angle_states, correction.integrator.h, blind_time == correction.integrator.h)
            predict(correction.integrator, states)
        angle = frame_angle(plant, states.z)
        machines, emf = correction.machines_for_fit(plant, states, angle)

        if is_new:
            if is_calm and detector.state.misfit_frames == 0:
                learn_load_bias(load_bias, fit, wls, correction.integrator.h)
            take_phasors(fit, wls, frames[n], angle)
            if not fit.state.is_complete:
                cover_missing_samples(load_bias, fit, wls)
            fit_network(fit, wls, machines, emf)
            keep_prediction(fit)
            removal.state.count = 0
            misfits = detect_misfit(detector, fit, wls, allowance)
            _note_fit(fit, misfits, log[n])
            if misfits:
                return n
        else:
            fit_without_bad_data(removal, fit, wls, machines, emf)

        if has_interval:
            correction.find_rates(plant, states, fit, angle, states.new_rates)
            refine(correction.integrator, states)
            note_prediction(lag, states)
            correction.correct(plant, states, fit, wls, removal, angle, innovations.latest)
        correction.find_rates(plant, states, fit, angle, states.rates)
        if is_track_lost(assessment, plant, states, correction.integrator.h):
            return n
        if has_interval:
            follow_lag(lag, states, fit.state.is_complete and removal.state.count == 0, correction.integrator.h)
        _note_lag(lag, plant, log[n])
        record(states.z, states.outputs, fit.xi, angle, estimates[n])
        if has_interval and fit.state.is_complete and follow_innovations(innovations, blind_time):
            return n + 1
    return len(frames)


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
