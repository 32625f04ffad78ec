"""Detecting bad data, and fitting the network without what has been identified as bad.

A frame misfits when the residual of a bus balance or a channel, in its row's standard deviations, passes a threshold.
That costs nothing, and is never more than the likelihood ratio of an outlier in that row. The stators are not tested,
because their residuals are the error in the states. `identification` then finds the reason.
"""

from typing import Any, NamedTuple

import numpy as np

from ndae._dae.layout import RowLayout
from ndae._dae.plant import Plant
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import inner, scalars
from ndae._numerics.least_squares import LeastSquares
from ndae._numerics.linear import dot
from ndae._observer.diagnosis.allowance import Allowance, update_allowance, widened_trust
from ndae._observer.estimate.network_fit import NetworkFit, fit_network

NONE = -1  # in place of the number of a hypothesis, a bus or a branch
MOST_HYPOTHESES = 4  # in one frame: a fault, its line's two ends and a bad channel
MOST_FREED = 4  # the real data that one hypothesis frees: a branch has a current at each end


class Detector(NamedTuple):
    """Counts the frames in a row that have misfitted, the clean ones before those, and both since a reset.

    While a fault is known to be on at a plant's bus, the `faulted_plant`, every frame misfits.
    """

    threshold: float
    state: Any


class Removal(NamedTuple):
    """What to take out of a frame. Adding a row of `changes` to the data adds that row of `effects` to the residuals.

    The first `state.count` rows are in use, and their effects are orthonormal.
    """

    changes: Real
    effects: Real
    state: Any


def make_detector(threshold: float) -> Detector:
    counts = dict.fromkeys(("misfit_frames", "clean_frames", "recent_misfits", "recent_frames"), 0)
    return Detector(threshold, scalars(faulted_plant=NONE, **counts))


def make_removal(layout: RowLayout) -> Removal:
    changes, effects = np.zeros((2, MOST_FREED * MOST_HYPOTHESES, layout.row_count))
    return Removal(changes, effects, scalars(count=0))


@inner
def detect_misfit(detector: Detector, fit: NetworkFit, wls: LeastSquares, allowance: Allowance) -> bool:
    """Whether the frame that has just been fitted misfits. The allowance is worked out only if it may matter."""
    layout, state = fit.layout, detector.state
    tested = (0, layout.first_stator_row), (layout.first_channel_row, layout.row_count)
    misfits = False
    for first, after in tested:
        residuals = fit.residuals[first:after]
        for j in range(len(residuals)):
            misfits |= residuals[j] ** 2 > detector.threshold
    if misfits and allowance.is_needed:
        update_allowance(allowance, fit)
        misfits = False
        for first, after in tested:
            for row in range(first, after):
                if fit.residuals[row] ** 2 > detector.threshold:
                    trust = widened_trust(allowance, wls.precision, row)
                    misfits |= (trust * fit.residuals[row]) ** 2 > detector.threshold
    misfits |= state.faulted_plant != NONE
    state.recent_frames += 1
    if misfits:
        state.misfit_frames += 1
        state.recent_misfits += 1
    elif state.misfit_frames > 0:
        state.misfit_frames, state.clean_frames = 0, 1
    else:
        state.clean_frames += 1
    return misfits


@inner
def fit_without_bad_data(removal: Removal, fit: NetworkFit, wls: LeastSquares, plant: Plant, emf: Complex) -> None:
    """Fit the network, change the freed data by the amounts that minimise J, and fit it again."""
    fit_network(fit, wls, plant, emf)
    if removal.state.count == 0:
        return
    for i in range(removal.state.count):
        amount = dot(removal.effects[i], fit.residuals)
        for row in range(fit.layout.row_count):
            fit.adjustment[row] -= amount * removal.changes[i, row]
    fit_network(fit, wls, plant, emf)
