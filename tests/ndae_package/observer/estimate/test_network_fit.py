import numpy as np
import pytest

from ndae._observer.estimate.load_bias import learn_load_bias


@pytest.mark.parametrize("missing", [[], [0, 5]])
def test_the_fit_is_the_dense_weighted_least_squares_one(network, fitted, missing):
    matrices = network.matrices
    frame = matrices.at_rest + 0.001 * np.random.default_rng(0).standard_normal(len(matrices.channels))
    frame[missing] = np.nan
    fit = fitted(network, frame).workspace.fit
    weights = fit.present / matrices.deviations
    expected = np.linalg.lstsq(matrices.fit_matrix.toarray() * weights[:, None], fit.data * weights)[0]
    assert np.count_nonzero(fit.present == 0) == 2 * len(missing)
    assert fit.xi == pytest.approx(expected, abs=1e-8)


def test_the_load_bias_settles_at_what_the_fit_leaves_of_each_balance(network, fitted, from_python):
    matrices, learn = network.matrices, from_python(learn_load_bias)
    _, fit, bias, *_ = fitted(network, 1.002 * matrices.at_rest).workspace
    for _ in range(100):
        learn(bias, fit, network.wls, 1 / 30)
    left = (matrices.fit_matrix @ fit.xi - fit.data)[matrices.layout.balances]
    assert np.abs(left).max() > 0.01
    assert bias.current == pytest.approx(left, abs=1e-6)
