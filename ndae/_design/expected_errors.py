"""The errors to expect of a design's estimates, in an engineer's units."""

import numpy as np
from scipy import linalg

from lmi.support.frequency_response import Step
from ndae._calibration.angle_errors import StaticAngleErrors
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real

_MOST_UNITS = 1000  # beyond this, their angles' errors take longer than the whole recheck


def angle_variances(matrices: Matrices) -> Real:
    """For each unit, as a placement's audit gives it: from the instruments' and the lines' errors. NaN if too many."""
    if len(matrices.model.units) > _MOST_UNITS:
        return np.full(len(matrices.model.units), np.nan)
    return np.asarray(StaticAngleErrors(matrices, Accuracy()).variances([c.name for c in matrices.channels], [()])[0])


def noise_variances(step: Step, matrices: Matrices) -> Real:
    """Those that the PMUs' noise leaves in the states of an observer that takes this step for each frame."""
    by_old, by_new = (matrix * np.repeat(matrices.channel_noise, 2) for matrix in (step.by_old, step.by_new))
    carried = step.transition @ by_new + by_old  # what a frame's noise has become one step later
    earlier = linalg.solve_discrete_lyapunov(step.transition, carried @ carried.T)
    return np.asarray(np.diag(earlier) + (by_new**2).sum(axis=1))
