"""Identifying bad data: choosing the hypotheses that explain a misfit, one at a time.

They are tested in a fit that holds the stators loosely, so that an ordinary error in the states is never blamed on
the network. A bad current at a generator still looks the same as a large error in that machine's state. It is first
treated as bad data. If it lasts, the measurement is believed and the state is corrected; unless a fault has
been located, which explains it for as long as it is on.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ndae._calibration.coverage import Visibility
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Index, Real
from ndae._numerics.jit import inner, kernel, scalars
from ndae._numerics.least_squares import LeastSquares, make_least_squares
from ndae._numerics.linear import copy, dot
from ndae._observer.diagnosis.allowance import Allowance
from ndae._observer.diagnosis.bad_data import (
    MOST_FREED,
    MOST_HYPOTHESES,
    NONE,
    Detector,
    Removal,
    make_removal,
)
from ndae._observer.diagnosis.hypotheses import (
    Hypotheses,
    add_to_removal,
    doubt_stators,
    excess_objective,
    fit_for_testing,
    freed_data,
    make_hypotheses,
    pop_likeliest,
    score_exactly,
    score_roughly,
    threshold_of,
)
from ndae._observer.diagnosis.kinds import Thresholds
from ndae._observer.estimate.network_fit import NetworkFit
from ndae._results.frame_log import MISFITS
from ndae._results.sample_flags import BAD_DATA
from ndae._statistics.likelihood import ROUGH_MARGIN, compiled_variance_factor

_LOOSE_STATOR = 0.02  # pu; a prediction of an internal voltage is not six times this far off
_SHORTLIST = 8  # hypotheses that are scored exactly, at two or four solves each
_LONGEST_MASKING = 0.35  # s for which a machine's error may be taken for bad data; faults are cleared sooner
_MASKING_DUTY = 0.1  # that time is earned back at this share of the time in which the model fits


class Identifier(NamedTuple):
    """The hypotheses `chosen` in this frame and the `previous` one, padded with NONE, and room for a trial."""

    chosen: Index
    previous: Index
    trust: Real
    trial: Removal
    state: Any


def make_identifier(matrices: Matrices) -> Identifier:
    chosen, previous = np.full((2, MOST_HYPOTHESES), NONE)
    trust, trial = np.ones(matrices.layout.row_count), make_removal(matrices.layout)
    return Identifier(chosen, previous, trust, trial, scalars(masking_time_left=0.0))


def bad_data_hypotheses(
    matrices: Matrices, deviations: Real, visibility: Visibility, thresholds: Thresholds
) -> Hypotheses:
    """The hypotheses for a network fit with these deviations.

    Those that the PMUs cannot see free nothing. From afar they fit only with absurd currents, and a current at the
    edge of what is seen fits as well.
    """
    is_visible = np.r_[visibility.buses, np.ones(len(matrices.channels)), visibility.branches]
    freed = sparse.csr_array(sparse.diags_array(np.repeat(is_visible, MOST_FREED)) @ freed_data(matrices))
    loose, stators = deviations.copy(), matrices.layout.stators
    loose[stators] = np.maximum(loose[stators], _LOOSE_STATOR)
    return make_hypotheses(matrices, freed, make_least_squares(matrices.fit_matrix, loose), thresholds)


@kernel
def identify_bad_data(
    identifier: Identifier,
    hypotheses: Hypotheses,
    allowance: Allowance,
    detector: Detector,
    fit: NetworkFit,
    wls: LeastSquares,
    removal: Removal,
    flags: np.ndarray,
    log: np.ndarray,
    is_calm: bool,
    is_faulted: bool,
    h: float,
) -> int:
    """Leave in `removal` what to take out of the frame that misfits. While the grid is calm, flag bad channels.

    Returns how many frames in a row have misfitted.
    """
    state, chosen = identifier.state, identifier.chosen
    _begin_frame(identifier, detector, h)
    copy(fit.present, identifier.trust)
    has_doubt = doubt_stators(hypotheses, fit, identifier.trust)
    objective = fit_for_testing(hypotheses, fit.data, identifier.trust, allowance)
    count, is_mostly_at_stators = _choose(identifier, hypotheses, allowance, fit, detector.state.faulted_plant)
    if has_doubt and count == 0 and objective < hypotheses.thresholds.objective:  # the states alone were off
        log[MISFITS] = 0.0
        detector.state.recent_misfits -= 1

    if (
        is_mostly_at_stators and is_faulted
    ):  # the first is the fault, and the rest far likelier what it does to the states
        count = 1
    elif is_mostly_at_stators and h > state.masking_time_left:
        count = 0
    elif is_mostly_at_stators:
        state.masking_time_left -= h
    for k in range(count, MOST_HYPOTHESES):
        chosen[k] = NONE
    only_channels = True
    for k in range(count):
        add_to_removal(hypotheses, wls, removal, chosen[k])
        only_channels &= hypotheses.first_channel <= chosen[k] < hypotheses.first_branch
    if only_channels and is_calm:
        for k in range(count):
            flags[chosen[k] - hypotheses.first_channel] |= BAD_DATA
    return int(detector.state.misfit_frames)


@inner
def _begin_frame(identifier: Identifier, detector: Detector, h: float) -> None:
    is_new_misfit = detector.state.misfit_frames == 1
    for k in range(MOST_HYPOTHESES):
        identifier.previous[k] = NONE if is_new_misfit else identifier.chosen[k]
        identifier.chosen[k] = NONE
    if is_new_misfit:
        earned = _MASKING_DUTY * h * detector.state.clean_frames
        identifier.state.masking_time_left = min(identifier.state.masking_time_left + earned, _LONGEST_MASKING)


@inner
def _choose(
    identifier: Identifier, hypotheses: Hypotheses, allowance: Allowance, fit: NetworkFit, known: int
) -> tuple[int, bool]:
    """Fill `chosen` one at a time, taking each one's part out of the residuals.

    Returns how many of them count: all up to the last that passes its test against what is then left. Also whether
    most of the J that those remove is at the stators. A `known` one comes first, and needs no test.
    """
    trial, residuals, layout = identifier.trial, hypotheses.residuals, fit.layout
    trial.state.count, at_first = 0, excess_objective(hypotheses)
    count, removed_at_stators, is_mostly_at_stators = 0, 0.0, False
    for k in range(MOST_HYPOTHESES):
        is_known = k == 0 and known != NONE
        best, times_threshold = (known, math.inf) if is_known else _best_hypothesis(identifier, hypotheses, allowance)
        if best == NONE:
            break
        identifier.chosen[k] = best
        first = trial.state.count
        add_to_removal(hypotheses, hypotheses.wls, trial, best)
        for i in range(first, trial.state.count):
            amount = dot(trial.effects[i], residuals)
            for row in range(layout.row_count):
                residuals[row] -= amount * trial.effects[i, row]
            for row in range(layout.first_stator_row, layout.first_channel_row):
                removed_at_stators += (amount * trial.effects[i, row]) ** 2
        left = excess_objective(hypotheses)
        if times_threshold > compiled_variance_factor(left):
            count, is_mostly_at_stators = k + 1, removed_at_stators > (at_first - left) / 2
        if is_known:
            at_first, removed_at_stators = left, 0.0
    return count, is_mostly_at_stators


@inner
def _best_hypothesis(identifier: Identifier, hypotheses: Hypotheses, allowance: Allowance) -> tuple[int, float]:
    """The one that passes its threshold by most, or NONE; and how many times its threshold it has reached."""
    score_roughly(hypotheses, allowance)
    for earlier in identifier.previous:
        if earlier != NONE:
            hypotheses.rough_score[earlier] *= 2  # keeps it on the shortlist
    best, best_evidence, times_threshold, limits = NONE, 0.0, 0.0, hypotheses.thresholds
    for _ in range(_SHORTLIST):
        candidate = pop_likeliest(hypotheses, (best_evidence + min(limits.bus, limits.channel)) / ROUGH_MARGIN)
        if candidate == NONE:
            break
        ratio, limit = score_exactly(hypotheses, identifier.trial, candidate), threshold_of(hypotheses, candidate)
        evidence = ratio - limit
        for earlier in identifier.previous:
            if earlier == candidate:
                evidence += limits.persistence
        if evidence > best_evidence:
            best, best_evidence, times_threshold = candidate, evidence, 1 + evidence / limit
    return best, times_threshold
