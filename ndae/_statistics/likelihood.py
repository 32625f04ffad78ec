"""The generalized likelihood-ratio test, by which every cause of a misfit is judged.

A least-squares fit has the rows H and the residuals r, both in standard deviations, and the objective J = rᵀ·r. Of any
change in its data, it leaves S = I − H·(Hᵀ·H)⁻¹·Hᵀ in the residuals. The columns of a cause's *signature* M say what
one standard deviation of the cause would do to the rows. Allowing for the cause lowers J by

    t = gᵀ·(A + I)⁻¹·g        with the slopes g = Mᵀ·r and the information A = Mᵀ·S·M

While the cause is absent, t is at most χ² with a degree of freedom for each column, so its threshold follows from a
false-alarm rate. Where A is near 0, nothing can check that cause. Causes that pass are ranked by t less their threshold
and less ln det(A + I), Occam's factor, which is the price of having needed one size out of many.

See Abur and Gómez Expósito, Power System State Estimation (2004), chapters 5, 7 and 8.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.special import chdtri

from ndae._numerics.arrays import Real
from ndae._numerics.jit import inner, kernel

LOCAL_ROWS = 24
"""The rows that an error in the model usually shows in: two each for a bus, its five neighbours and their channels."""
ROUGH_MARGIN = 3.0
"""A t whose information comes from seeded draws of noise is hardly ever this many times too small."""


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of cause, with so many free parameters. `prior` is the chance that a given one of its places has it."""

    name: str
    prior: float
    freedom: int


_Kind = TypeVar("_Kind", bound=Kind)


def threshold(false_alarm: float, freedom: float) -> float:
    """What χ² passes with this chance. A cause with no free parameter lowers J by no more than one with one."""
    return float(chdtri(max(freedom, 1), false_alarm))


def thresholds(places: Mapping[_Kind, int], false_alarm: float) -> dict[_Kind, float]:
    """For kinds that are tested together, each at so many places.

    They share the false-alarm rate by their priors, so a rarer kind needs more by about twice the logarithm of its
    odds.
    """
    expected = sum(kind.prior * max(count, 1) for kind, count in places.items())
    return {kind: threshold(false_alarm * kind.prior / expected, kind.freedom) for kind in places}


def variance_factor(excess: float) -> float:
    """By how much to raise a threshold while so much more of J than noise gives is left unexplained.

    Whatever has caused that could as well have caused a part of t, so this makes the χ² test an F test.
    """
    return 1 + max(excess, 0.0) / LOCAL_ROWS


compiled_variance_factor = inner(variance_factor)


@inner
def likelihood_ratio(slopes: Real, information: Real, count: int) -> tuple[float, float]:
    """t and Occam's factor, from the first `count` slopes and their information. It overwrites both, by Cholesky."""
    ratio = occam = 0.0
    for i in range(count):
        pivot = 1 + max(information[i, i], 0.0)
        ratio += slopes[i] ** 2 / pivot
        occam += math.log(pivot)
        for j in range(i + 1, count):
            share = information[j, i] / pivot
            slopes[j] -= share * slopes[i]
            for k in range(i + 1, j + 1):
                information[j, k] -= share * information[k, i]
    return ratio, occam


def likelihood_ratios(slopes: Real, information: Real) -> Real:
    """A row of t and a row of Occam's factors, for many causes."""
    results = np.empty((2, len(slopes)))
    _fill_ratios(np.array(slopes, float, order="C"), np.array(information, float, order="C"), results)
    return results


@kernel
def _fill_ratios(slopes: Real, information: Real, results: Real) -> None:
    for k in range(len(slopes)):
        results[0, k], results[1, k] = likelihood_ratio(slopes[k], information[k], slopes.shape[1])
