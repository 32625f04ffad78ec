"""The likelihood-ratio test, its search, and the measures of noise and steps, on problems with known answers."""

import math

import numpy as np
import pytest
from scipy import sparse, stats

import ndae
from ndae._statistics.causes import SiteKind, Sites
from ndae._statistics.explanation import SearchSpace
from ndae._statistics.likelihood import Kind, likelihood_ratios, thresholds
from ndae._statistics.linear_fit import LinearFit
from ndae._statistics.noise import noise_freedom, noise_levels
from ndae._statistics.search import explain
from ndae._statistics.steps import step_sizes

OUTLIER = SiteKind("outlier", 0.01, "row", (1,))


class Regression:
    """A linear fit in which any one row may be off by some hundred standard deviations."""

    def __init__(self, rows, data):
        self.fit, self.data = LinearFit(sparse.csr_array(rows)), data
        places, effects = np.arange(len(data))[:, None], np.tile([[100.0], [0], [0]], (len(data), 1, 1))
        self._sites = {"row": Sites([(k,) for k in range(len(data))], places, effects)}

    def residuals(self, causes):
        return self.data

    def sites(self, causes):
        return self._sites

    def blamed(self, **tuning):
        rivals = explain(SearchSpace(self.fit, self, [OUTLIER], ndae.Tuning(**tuning)), [])[1]
        return {place[0]: [rival.place[0] for rival in others] for (_, place), others in rivals.items()}


def test_the_statistic_and_occams_factor_are_the_ratio_of_two_gaussian_likelihoods():
    draws = np.random.default_rng(0)
    signature, residuals = draws.standard_normal((8, 3)), draws.standard_normal(8)
    ratio, occam = likelihood_ratios([signature.T @ residuals], [signature.T @ signature])[:, 0]
    present, absent = (stats.multivariate_normal(cov=np.eye(8) + added) for added in (signature @ signature.T, 0))
    assert ratio - occam == pytest.approx(2 * (present.logpdf(residuals) - absent.logpdf(residuals)))


def test_the_kinds_share_the_false_alarm_rate_and_a_rarer_one_needs_more():
    common, rare = Kind("common", 0.01, 2), Kind("rare", 0.0001, 2)
    places = {common: 40, rare: 700}
    limits = thresholds(places, 0.02)
    assert sum(count * stats.chi2.sf(limits[kind], 2) for kind, count in places.items()) == pytest.approx(0.02)
    assert limits[rare] - limits[common] == pytest.approx(2 * math.log(100))


@pytest.mark.parametrize("false_alarm", [0.05, 0.3])
def test_noise_alone_is_blamed_as_often_as_was_asked_for(false_alarm):
    draws, count = np.random.default_rng(1), 400
    rows = draws.standard_normal((40, 5))
    alarms = sum(
        bool(Regression(rows, draws.standard_normal(40)).blamed(false_alarm=false_alarm)) for _ in range(count)
    )
    expected = 1 - (1 - false_alarm / 40) ** 40
    assert stats.binomtest(alarms, count, expected).pvalue > 0.001


@pytest.mark.parametrize("seed", range(10))
def test_several_outliers_are_found_at_once(seed):
    draws = np.random.default_rng(seed)
    rows, data, wrong = draws.standard_normal((60, 10)), draws.standard_normal(60), draws.choice(60, 5, replace=False)
    data[wrong] += draws.choice([-1, 1], 5) * draws.uniform(12, 200, 5)
    assert Regression(rows, data + rows @ draws.standard_normal(10)).blamed() == dict.fromkeys(wrong.tolist(), [])


def test_a_critical_pair_are_rivals_and_a_critical_row_is_never_blamed():
    rows = np.repeat(np.eye(3), [2, 1, 6], axis=0)
    ((blamed, rivals),) = Regression(rows, np.r_[50.0, 0, 1000, np.zeros(6)]).blamed().items()
    assert {blamed, *rivals} == {0, 1}


def swinging(frames, columns, seed, noise=0.002):
    time, draws = np.arange(frames)[:, None] / 30, np.random.default_rng(seed)
    return np.exp(0.3j * np.sin(2 * np.pi * time)) + noise * draws.standard_normal((frames, columns, 2)) @ [1, 1j]


def test_the_noise_is_measured_through_a_swing_with_the_stated_spread():
    variances = (noise_levels(swinging(45, 2000, 2)) / 0.002) ** 2
    assert variances.mean() == pytest.approx(1, abs=0.04)
    assert variances.var() == pytest.approx(2 / noise_freedom(45), rel=0.25)


def test_outliers_and_gaps_hardly_change_the_measured_noise():
    signals = swinging(300, 3, 3)
    signals[[40, 200], 0], signals[100:130, 1], signals[::3, 2] = 5, np.nan, np.nan
    assert noise_levels(signals) == pytest.approx([0.002, 0.002, np.nan], rel=0.15, nan_ok=True)


def test_a_step_is_found_in_a_swing_and_noise_has_none():
    signals = swinging(600, 50, 4)
    assert not step_sizes(signals, 0).any()
    signals[301:, 7] += 0.06j
    sizes = step_sizes(signals, 0)
    assert np.unravel_index(sizes.argmax(), sizes.shape) == (300, 7) and sizes.max() == pytest.approx(0.06, rel=0.3)


@pytest.mark.parametrize("setting", [{"false_alarm": 0}, {"false_alarm": 5}, {"window": 1e6}, {"drift": math.nan}])
def test_a_setting_out_of_range_is_refused(setting):
    with pytest.raises(ndae.InputError, match=f"{next(iter(setting))} must lie between"):
        ndae.Tuning(**setting)
