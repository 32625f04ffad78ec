"""Discrete blocks that are stable for any step and any positive gain."""

import math

import numpy as np
from scipy import linalg

from ndae._numerics.arrays import Real
from ndae._numerics.jit import inner, kernel


@kernel
def lag_weights(c: float, h: float) -> tuple[float, float, float]:
    """For dx/dt = -c·x + u with u linear between samples: the weights of x and u before, and of u now."""
    if c * h < 1e-4:  # the exact form would lose its digits, and the series has them all
        return math.exp(-c * h), h * (1 / 2 - c * h / 3), h * (1 / 2 - c * h / 6)
    g = -math.expm1(-c * h) / c
    now = (1 - g / h) / c
    return math.exp(-c * h), g - now, now


def hold_weights(A: Real, B: Real, h: float) -> tuple[Real, Real, Real]:
    """`lag_weights` for dx/dt = A·x + B·u."""
    n, m = B.shape
    chain = np.zeros((n + 2 * m, n + 2 * m))
    chain[:n, : n + m], chain[n : n + m, n + m :] = h * np.hstack([A, B]), np.eye(m)
    kept, whole, now = np.split(linalg.expm(chain)[:n], [n, n + m], axis=1)
    return kept, whole - now, now


@kernel
def smooth_step(stages: Real, value: float, kept: float) -> float:
    """One sample through cascaded first-order smoothers."""
    for j in range(len(stages)):
        value = stages[j] = kept * stages[j] + (1 - kept) * value
    return value


def smooth(columns: Real, pole: float, stages: int, h: float) -> Real:
    """Whole columns through such smoothers, which start at zero."""
    kept = math.exp(-pole * h)
    from scipy import signal  # takes most of a second to import

    return np.asarray(signal.sosfilt([[1 - kept, 0, 0, 1, -kept, 0]] * stages, columns, axis=0))


@inner
def coast(angle: float, speed: float, first: float, last: float, a1: float, h: float) -> tuple[float, float]:
    """One step of a rotor, for the acceleration at its start and its end without the damping."""
    before = first - a1 * speed
    after = last - a1 * (speed + h * before)
    return angle + h * speed + h * h * (2 * before + after) / 6, speed + h * (before + after) / 2


@inner
def correct(
    angle: float, speed: float, drive: float, error: float, r: float, a2: float, h: float
) -> tuple[float, float, float]:
    """A third-order tracker's update for this `error` in the angle, with the gains that put all three poles at r.

    The acceleration is a2 times the `drive`.
    """
    return (
        angle + (1 - r**3) * error,
        speed + 1.5 * (1 - r) ** 2 * (1 + r) * error / h,
        drive + (1 - r) ** 3 * error / (h * h * a2),
    )


@kernel
def wrap(angle: float) -> float:
    """The same angle within ±π."""
    return angle - 2 * math.pi * np.rint(angle / (2 * math.pi))
