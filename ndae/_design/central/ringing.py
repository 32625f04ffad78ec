"""Keeping the estimate of a stiff machine from ringing.

The fit takes a machine's terminal voltage from the PMUs. So the error in its angle swings as against an infinite bus:
faster than the machine does in the grid, and at up to 8 Hz if its reactance and its inertia are small. The noise in
that voltage drives this mode, and only the gain damps it. Two things can leave it nearly undamped:

- A load shares the machine's bus. Its current is then little known, and an optimal gain hardly corrects its angle.
- The gain is carried one step forward. That turns it by the mode's angle in a step, up to where it no longer damps.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from ndae._observer.estimate.error_flow import ErrorFlow
from ndae._observer.estimate.sampling import Sampling

_FASTEST_SWING = 2 * math.pi * 2.0  # rad/s; the top of the electromechanical band, in which a real swing may show
_LEAST_DAMPING = 0.1  # twice what planners ask of a real mode; more lowers the errors no further
_LARGEST_TURN = math.pi / 4  # rad in a step; a gain that is turned by this much damps with 70 % of its size


def without_ringing(error: ErrorFlow) -> ErrorFlow:
    """With the process noise on each such machine's angle at which an optimal gain damps its mode well enough.

    A Kalman gain makes a lightly damped mode decay at √(q·S)/2, for an intensity q and an information S in its angle.
    """
    matrices, model, frequencies = error.matrices, error.matrices.model, error.frequencies
    by_angle = error.emf[:, model.angle_states].toarray()
    information = (by_angle * (error.information @ by_angle)).sum(axis=0)
    by_terminal, covariance = error.fit_noise
    by_speed = by_terminal[model.speed_states].toarray()
    on_speed = (by_speed * (by_speed @ covariance)).sum(axis=1) + matrices.drift[model.speed_states] ** 2
    added = {}
    for k in np.flatnonzero((frequencies > _FASTEST_SWING) & (information > 0)).tolist():
        present = matrices.drift[model.angle_states[k]] ** 2
        present += on_speed[k] * (2 * math.pi * model.case.frequency / frequencies[k]) ** 2
        needed = (2 * _LEAST_DAMPING * frequencies[k]) ** 2 / information[k]
        if needed > present and k not in matrices.leaders:
            added[k] = math.sqrt(needed - present)
    if not added:
        return error
    damped = copy.copy(error)  # nothing that it has worked out so far depends on the process noise
    damped.matrices = replace(matrices, _angle_drift=added)
    return damped


def stiff_rows(sampling: Sampling) -> np.ndarray:
    """Whether each variable is of a machine whose gain must not be carried forward by such a step."""
    is_stiff = sampling.error.frequencies * sampling.h > _LARGEST_TURN
    return np.repeat(is_stiff, np.diff(sampling.matrices.model.offsets))
