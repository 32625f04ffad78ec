import numpy as np
import pytest
from scipy import linalg

import lmi


def random_system(seed, **terms):
    draw = np.random.default_rng(seed).standard_normal
    A = linalg.expm(0.1 * draw((4, 4)))
    return lmi.SampledSystem(A, 0.3 * draw((4, 3)), draw((2, 4)), 0.2 * draw((2, 3)), draw((2, 4)), 0.1, **terms)


def peak_gain(system, L):
    corrected = np.eye(len(L)) - L @ system.C
    A, B = corrected @ system.A, np.hstack([corrected @ system.Bw, -L @ system.Dw])
    circle = np.exp(1j * np.linspace(0, np.pi, 500))
    return max(linalg.norm(system.Gamma @ np.linalg.solve(z * np.eye(len(A)) - A, B), 2) for z in circle)


@pytest.mark.parametrize("seed", range(5))
def test_both_methods_reach_one_optimum_which_a_frequency_sweep_confirms(seed):
    system = random_system(seed)
    by_sdp, tight = lmi.synthesize_sampled(system, method="sdp"), lmi.synthesize_sampled(system, backoff=1.01)
    assert by_sdp.gamma_optimal == pytest.approx(tight.gamma_optimal, rel=0.005)
    assert 0.999 * tight.gamma_optimal < peak_gain(system, tight.L) < tight.gamma
    assert not lmi.verify_sampled(system, 0.9 * tight.L, tight.X, tight.gamma).holds


def test_a_large_backoff_gives_scipys_kalman_gain():
    system = random_system(0)
    noise = system.Dw @ system.Dw.T
    ahead = linalg.solve_discrete_are(system.A.T, system.C.T, system.Bw @ system.Bw.T, noise)
    kalman = ahead @ system.C.T @ np.linalg.inv(system.C @ ahead @ system.C.T + noise)
    assert np.abs(lmi.synthesize_sampled(system, backoff=1e3).L - kalman).max() < 0.02 * np.abs(kalman).max()


def test_decay_and_gain_limit():
    system = random_system(1)
    fast = lmi.synthesize_sampled(system, decay=4)
    assert np.abs(np.linalg.eigvals(system.A - fast.L @ system.C @ system.A)).max() < np.exp(-0.4)
    free = lmi.synthesize_sampled(system)
    limited = lmi.synthesize_sampled(system, gain_limit=0.6 * free.gain_norm)
    assert 0.3 * free.gain_norm < linalg.norm(limited.L, 2) <= 0.6 * free.gain_norm
    assert peak_gain(system, limited.L) < limited.gamma and limited.gamma > free.gamma


def test_a_pendulum_with_a_bent_sensor_never_breaks_its_bound():
    h, A = 0.05, np.array([[1, 0.05], [0, 0.99]])
    swing, bend = lmi.Term(np.array([0, -2 * h]), np.array([[1.0, 0, 0]])), lmi.Term(np.array([0.3]), np.eye(1, 2))
    system = lmi.SampledSystem(A, [[0], [0.1]], [[1, 0]], [[0.1]], np.eye(2), h, [swing], [bend])
    found, draw = lmi.synthesize_sampled(system), np.random.default_rng(0).standard_normal
    for x, estimate, (w, v) in 3 * draw((2000, 3, 2)):
        after, ahead = (A @ state + swing.column * np.sin(state[0]) for state in (x, estimate))
        after[1] += 0.1 * w
        innovation = after[0] + 0.3 * np.sin(after[0]) + 0.1 * v - ahead[0] - 0.3 * np.sin(ahead[0])
        old, new = x - estimate, after - ahead - found.L[:, 0] * innovation
        assert new @ found.X @ new + old @ old / found.gamma**2 < old @ found.X @ old + w**2 + v**2


def test_an_unmeasured_unstable_mode_is_refused():
    with pytest.raises(lmi.UndetectableError):
        lmi.synthesize_sampled(lmi.SampledSystem(np.diag([1.1, 0.5]), np.eye(2), [[0, 1]], [[1]], np.eye(2)))
