"""The Kalman update, for every filter and recursive fit in the package. Kernels may call it too.

For states with the covariance P, and measurements H·x with noise of the covariance R:

    cross = P·Hᵀ        weight = (H·P·Hᵀ + R)⁻¹        gain = cross·weight        P ← P − gain·crossᵀ

An unscented filter takes `cross` and `weight` from its sigma points instead.
"""

import numpy as np

from ndae._numerics.arrays import Real
from ndae._numerics.jit import allocating_shared, inner, kernel


@allocating_shared
def kalman_update(P: Real, cross: Real, weight: Real) -> Real:
    """Shrink P in place, and return the gain by which the innovation corrects the states."""
    gain = cross @ weight
    _subtract_symmetric(P, gain @ cross.T)
    return gain


@inner
def scalar_update(P: Real, cross: Real, spread: float) -> None:
    """The same with no new array, for one measurement whose innovation has this variance. `cross` becomes the gain."""
    for i in range(len(P)):
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] - cross[i] * cross[j] / spread
    for i in range(len(P)):
        cross[i] /= spread


@allocating_shared
def pair_weight(spread: Real) -> Real:
    """The weight of two measurements whose innovations have this covariance."""
    a, b, d = spread[0, 0], spread[0, 1], spread[1, 1]
    determinant = a * d - b * b
    return np.array(((d / determinant, -b / determinant), (-b / determinant, a / determinant)))


@kernel
def _subtract_symmetric(P: Real, change: Real) -> None:
    """Rounding would otherwise make P drift from symmetry."""
    for i in range(len(P)):
        for j in range(i + 1):
            P[i, j] = P[j, i] = (P[i, j] + P[j, i] - change[i, j] - change[j, i]) / 2
