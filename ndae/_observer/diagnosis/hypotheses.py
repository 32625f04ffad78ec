"""The possible reasons for a misfit, and the likelihood ratio of each: how much of the WLS objective J it would remove.

A hypothesis frees some of the data. A stray current, such as a fault's, frees a bus's balance. A bad channel frees its
own sample. A changed branch frees the current at each of its ends, in the balance and in any channel there.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ndae._dae.matrices import Matrices
from ndae._dae.weights import EMF_SWING
from ndae._numerics.arrays import Real, real_form
from ndae._numerics.jit import inner
from ndae._numerics.least_squares import LeastSquares, fit_data, fitted_noise, reweigh
from ndae._numerics.linear import Rows, add_product, dot, rows
from ndae._observer.diagnosis.allowance import Allowance, widened_trust
from ndae._observer.diagnosis.bad_data import MOST_FREED, NONE, Removal
from ndae._observer.diagnosis.kinds import Thresholds
from ndae._observer.estimate.network_fit import NetworkFit
from ndae._statistics.likelihood import likelihood_ratio

_LARGEST_CURRENT = 100.0  # pu; the prior on a freed datum, which keeps one that nothing measures from being fitted
_NOISE_DRAWS = 128  # gives the rough scores to about an eighth


class Hypotheses(NamedTuple):
    """The buses, then the channels, then the branches, with the fit in which they are tested.

    `freed` has `MOST_FREED` rows for each, of which a bus or a channel uses two. `whitened` has them scaled, so that
    their squared products with J's slopes sum to a `rough_score`: about the J that the hypothesis would remove. The
    last two fields are room for one hypothesis's exact test.
    """

    first_channel: int
    first_branch: int
    thresholds: Thresholds
    wls: LeastSquares
    freed: Rows
    whitened: Rows
    products: Real
    rough_score: Real
    trust: Real
    slopes: Real
    xi: Real
    residuals: Real
    own_slopes: Real
    information: Real


def freed_data(matrices: Matrices) -> sparse.csr_array:
    """The rows of `Hypotheses.freed`: the change in the fit's data for a unit change in each freed quantity."""
    case, channels, first_channel = matrices.case, matrices.channels, len(matrices.model.xi0)
    metered = {(c.element, c.bus): first_channel + k for k, c in enumerate(channels) if c.kind == "I"}
    entries = [(bus, 0, bus, -1) for bus in range(len(case.buses))]  # (hypothesis, end, phasor of the data, sign)
    entries += [(len(case.buses) + k, 0, first_channel + k, 1) for k in range(len(channels))]
    first_branch = len(entries)
    for k, branch in enumerate(case.branches):
        for end, bus in enumerate((branch.from_bus, branch.to_bus)):
            entries.append((first_branch + k, end, case.bus_index[bus], -1))
            if (k, bus) in metered:
                ratio = matrices.channel_ratio[metered[k, bus] - first_channel]
                entries.append((first_branch + k, end, metered[k, bus], ratio.conjugate()))  # since it is transposed
    hypothesis, ends, phasor, sign = map(np.array, zip(*entries, strict=True))
    shape = 2 * (first_branch + len(case.branches)), first_channel + len(channels)
    return real_form(sparse.csr_array((sign, (2 * hypothesis + ends, phasor)), shape=shape))


def make_hypotheses(
    matrices: Matrices, freed: sparse.csr_array, wls: LeastSquares, thresholds: Thresholds
) -> Hypotheses:
    """Prepare every hypothesis for this fit."""
    count = freed.shape[0] // MOST_FREED
    weighted = freed @ sparse.diags_array(wls.precision)
    samples = (weighted @ fitted_noise(wls, 1 / wls.precision, _NOISE_DRAWS)[1].T).reshape(count, MOST_FREED, -1)
    covariances = samples @ samples.mT / _NOISE_DRAWS + np.eye(MOST_FREED) / _LARGEST_CURRENT**2
    scales = sparse.bsr_array((np.linalg.inv(np.linalg.cholesky(covariances)), np.arange(count), np.arange(count + 1)))
    return Hypotheses(
        first_channel=len(matrices.case.buses),
        first_branch=count - len(matrices.case.branches),
        thresholds=thresholds,
        wls=wls,
        freed=rows(freed),
        whitened=rows(scales @ freed),
        products=np.zeros(MOST_FREED * count),
        rough_score=np.zeros(count),
        trust=np.ones(len(wls.precision)),
        slopes=np.zeros(len(wls.precision)),
        xi=np.zeros(len(wls.right)),
        residuals=np.zeros(len(wls.precision)),
        own_slopes=np.zeros(MOST_FREED),
        information=np.zeros((MOST_FREED, MOST_FREED)),
    )


@inner
def fit_for_testing(hypotheses: Hypotheses, data: Real, trust: Real, allowance: Allowance) -> float:
    """Fit these data with each row's precision scaled by its `trust` and its allowance, and return the excess J."""
    for row in range(len(trust)):
        hypotheses.trust[row] = trust[row] * widened_trust(allowance, hypotheses.wls.precision, row)
    reweigh(hypotheses.wls, hypotheses.trust)
    fit_data(hypotheses.wls, data, hypotheses.xi, hypotheses.residuals)
    return excess_objective(hypotheses)


@inner
def doubt_stators(hypotheses: Hypotheses, fit: NetworkFit, trust: Real) -> bool:
    """Lower the `trust` in the stators of the doubted units, as far as for knowing nothing. Returns whether any is."""
    has_doubt = False
    for unit in range(len(fit.is_doubted)):
        if fit.is_doubted[unit]:
            row, has_doubt = fit.layout.first_stator_row + 2 * unit, True
            trust[row] = trust[row + 1] = min(trust[row], 1 / (EMF_SWING * hypotheses.wls.precision[row]))
    return has_doubt


@inner
def excess_objective(hypotheses: Hypotheses) -> float:
    """J, less what noise alone gives: one for each degree of freedom."""
    return dot(hypotheses.residuals, hypotheses.residuals) - (len(hypotheses.residuals) - len(hypotheses.xi))


@inner
def score_roughly(hypotheses: Hypotheses, allowance: Allowance) -> None:
    """Give every hypothesis its rough score, with sparse products alone.

    The score of a freed quantity is J's slope along it, squared, times the variance of its estimate. `whitened` has
    that variance for the usual weights. The allowance adds to it: that of the tightest row that the quantity is in.
    """
    slopes, freed = hypotheses.slopes, hypotheses.freed
    for row in range(len(slopes)):
        slopes[row] = hypotheses.wls.root_weight[row] * hypotheses.residuals[row]
    for j in range(len(hypotheses.products)):
        hypotheses.products[j] = 0.0
    add_product(hypotheses.whitened, slopes, hypotheses.products)
    for k in range(len(hypotheses.rough_score)):
        products = hypotheses.products[MOST_FREED * k : MOST_FREED * (k + 1)]
        hypotheses.rough_score[k] = dot(products, products)
    if allowance.is_needed:
        for j in range(len(hypotheses.products)):
            slope, variance = 0.0, _LARGEST_CURRENT**2
            for k in range(freed.starts[j], freed.starts[j + 1]):
                slope += freed.values[k] * slopes[freed.columns[k]]
                variance = min(variance, allowance.variance[freed.columns[k]])
            hypotheses.rough_score[j // MOST_FREED] += slope**2 * variance


@inner
def pop_likeliest(hypotheses: Hypotheses, least_score: float) -> int:
    """Take the hypothesis with the largest rough score off the list. Returns NONE if that is below `least_score`."""
    best = NONE
    for k in range(len(hypotheses.rough_score)):
        if hypotheses.rough_score[k] > least_score:
            best, least_score = k, hypotheses.rough_score[k]
    if best != NONE:
        hypotheses.rough_score[best] = 0.0
    return best


@inner
def threshold_of(hypotheses: Hypotheses, hypothesis: int) -> float:
    if hypothesis >= hypotheses.first_branch:
        return hypotheses.thresholds.branch
    return hypotheses.thresholds.channel if hypothesis >= hypotheses.first_channel else hypotheses.thresholds.bus


@inner
def score_exactly(hypotheses: Hypotheses, trial: Removal, hypothesis: int) -> float:
    """The J that a hypothesis would remove beyond those in the `trial` already."""
    first, count = trial.state.count, _stage_effects(hypotheses, hypotheses.wls, trial, hypothesis)
    for i in range(count):
        hypotheses.own_slopes[i] = _LARGEST_CURRENT * dot(trial.effects[first + i], hypotheses.residuals)
        for j in range(i + 1):
            overlap = dot(trial.effects[first + i], trial.effects[first + j])
            hypotheses.information[i, j] = _LARGEST_CURRENT**2 * overlap
    return likelihood_ratio(hypotheses.own_slopes, hypotheses.information, count)[0]


@inner
def add_to_removal(hypotheses: Hypotheses, wls: LeastSquares, removal: Removal, hypothesis: int) -> None:
    """Append what a hypothesis frees, by Gram-Schmidt on the residuals that each change leaves in this fit."""
    first = removal.state.count
    for new in range(first, first + _stage_effects(hypotheses, wls, removal, hypothesis)):
        _take_out_earlier(removal, new, first, new)
        change, effect = removal.changes[new], removal.effects[new]
        # A branch at a bus that is free already leaves nothing here but rounding, which must not be scaled up.
        scale = 1 / math.sqrt(dot(effect, effect) + max(dot(change, change), 1.0) / _LARGEST_CURRENT**2)
        for row in range(len(change)):
            effect[row] *= scale
            change[row] *= scale
        removal.state.count += 1


@inner
def _stage_effects(hypotheses: Hypotheses, wls: LeastSquares, removal: Removal, hypothesis: int) -> int:
    """Put a hypothesis's changes and their new effects in the rows after those in use. Returns how many."""
    starts, columns, values = hypotheses.freed
    for count in range(MOST_FREED):
        freed, new = MOST_FREED * hypothesis + count, removal.state.count + count
        if starts[freed] == starts[freed + 1]:
            return count
        change = removal.changes[new]
        for row in range(len(change)):
            change[row] = 0.0
        for k in range(starts[freed], starts[freed + 1]):
            change[columns[k]] = values[k]
        fit_data(wls, change, hypotheses.xi, removal.effects[new])
        _take_out_earlier(removal, new, 0, removal.state.count)
    return MOST_FREED


@inner
def _take_out_earlier(removal: Removal, new: int, first: int, after: int) -> None:
    change, effect = removal.changes[new], removal.effects[new]
    for i in range(first, after):
        overlap = dot(effect, removal.effects[i])
        for row in range(len(change)):
            effect[row] -= overlap * removal.effects[i, row]
            change[row] -= overlap * removal.changes[i, row]
