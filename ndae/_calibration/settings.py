"""How far the taps and the shunts may be from the case's, given what the PMUs show of them.

Each setting is either right, or off by a Gaussian error: a spike-and-slab prior. The share that is off is unknown too.
Most cases have nearly all right and a few have nearly all wrong, so the settings that can be seen tell how far the
others are to be trusted. A fit gives each setting the variance of the slab, times the chance that it is off.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv, expit, logit, softmax

from ndae._numerics.arrays import Index, Real
from ndae._statistics.linear_fit import SMALLEST_SHARE, LinearFit

_BETA_SHAPE = 0.1  # of the share's prior; with it, one setting that is seen to be off makes a second ten times likelier
_QUANTILES = (np.arange(200) + 0.5) / 200  # of that prior, which stand for it


@dataclass(frozen=True)
class Evidence:
    """What the rest of a fit says of each setting: how far off it is, with the variance of that figure."""

    error: Real
    variance: Real

    @property
    def ratio(self) -> Real:
        """The likelihood ratio's t for its being off."""
        return np.asarray(self.error**2 / self.variance)


@dataclass(frozen=True)
class Settings:
    """The taps or the shunts, each of which bears on one of a fit's `rows`.

    One that is off has an error of its `size`. `prior` is the chance of that for any, and `chances` is that for each
    by what has been seen.
    """

    rows: Index
    sizes: Real
    prior: float
    chances: Real

    @cached_property
    def deviations(self) -> Real:
        return np.asarray(self.sizes * np.sqrt(self.chances))

    def evidence(self, fit: LinearFit, residuals: Real, row_deviations: Real) -> Evidence:
        """By leaving each one's row out of a fit that has these `deviations` in it."""
        left, fitted = np.maximum(fit.redundancy(self.rows), SMALLEST_SHARE)
        whole = row_deviations[self.rows]
        variance = whole**2 * fitted / left + np.maximum(whole**2 - self.deviations**2, 0)
        return Evidence(residuals[self.rows] * whole / left, variance)

    def chances_given(self, evidence: Evidence, unplaced: int = 0) -> Real:
        """By Bayes's rule, over all the shares that could be off.

        So many `unplaced` ones are known to be off too, which the evidence misses because each has a rival.
        """
        slab = self.sizes**2 / evidence.variance
        log_odds = (evidence.ratio * slab / (1 + slab) - np.log1p(slab)) / 2
        shares = betaincinv(_BETA_SHAPE, _BETA_SHAPE * (1 / self.prior - 1), _QUANTILES)[:, None]
        likelihoods = np.logaddexp(np.log1p(-shares), np.log(shares) + log_odds).sum(axis=1)
        weights = softmax(likelihoods + unplaced * np.log(shares[:, 0]))
        return np.minimum(weights @ expit(logit(shares) + log_odds), 1)  # the weights' sum may round to more
