import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg

import lmi


def random_system(seed, index_two=False, mixed=False, **more):
    random = np.random.default_rng(seed)
    Z, A, C = np.diag([1, 1, 1, 1, 0, 0.0]), random.normal(size=(6, 6)), random.normal(size=(3, 6))
    if index_two:
        A[4:, 4:] = [[0, 0], [0, 1]]
    if mixed:
        U, V = (linalg.qr(m)[0] for m in random.normal(size=(2, 6, 6)))
        Z, A, C = 2 * U @ Z @ V, U @ A @ V, C @ V
    return lmi.DescriptorSystem(A, random.normal(size=(6, 7)), C, 0.3 * random.normal(size=(3, 7)), Z=Z, **more)


def peak_gain(s, L):
    Z, A, B = s.Z.toarray(), s.A - L @ s.C, s.Bw - L @ s.Dw
    return max(linalg.norm(s.Gamma @ linalg.solve(1j * w * Z - A, B), 2) for w in np.r_[0, np.logspace(-2, 3, 150)])


@pytest.mark.parametrize("method", ["sdp", "riccati"])
def test_scalar_optimum_is_analytic(method):
    a, b, d = -2.0, 3.0, 0.5
    found = lmi.synthesize(lmi.DescriptorSystem([[a]], [[b, 0]], [[1]], [[0, d]]), method=method)
    assert found.gamma_optimal == pytest.approx((1 / d**2 + a**2 / b**2) ** -0.5, rel=1e-3)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.booleans(), st.booleans())
def test_both_routes_agree_and_keep_their_bound(seed, index_two, mixed):
    system = random_system(seed, index_two, mixed)
    results = [lmi.synthesize(system, **o) for o in ({}, {"method": "sdp"}, {"problem": "P2"})]
    for found in results:
        assert found.gamma_optimal == pytest.approx(results[0].gamma_optimal, rel=5e-3)
        assert 0.99 * found.gamma_optimal < peak_gain(system, found.L) < found.gamma


def test_a_large_backoff_gives_kalmans_gain():
    A, B, C = np.array([[0, 1], [-2, 0.3]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
    system = lmi.DescriptorSystem(A, np.c_[B, [0, 0]], C, [[0, 0.1]])
    assert pytest.approx(control.lqe(A, B, C, 1, 0.01)[0], rel=0.05) == lmi.synthesize(system, backoff=1e3).L


def test_decay_rate_and_noise_free_measurements():
    system = lmi.DescriptorSystem([[0, 1], [0, 0]], [[0], [1e-2]], [[1, 0]], [[0]])
    A = lmi.closed_loop(system, lmi.synthesize(system, decay=3).L)[0]
    assert np.linalg.eigvals(A).real.max() < -3


def test_pi_form_recovers_a_constant_input():
    plant = lmi.DescriptorSystem([[-1]], [[0.1, 0]], [[1]], [[0, 0.1]], Bu=[[2]], inputs=["load"])
    system = plant.with_unknown_inputs()
    L = lmi.synthesize(system).L
    settled = -np.linalg.solve(system.A - L @ system.C, L @ [2 * 0.7])
    assert system.states[-1] == "load" and settled == pytest.approx([1.4, 0.7])


@pytest.mark.parametrize("problem", ["P1", "P2"])
def test_lipschitz_bound_holds_on_a_pendulum(problem):
    A, F, Bw, C, Dw = map(np.array, ([[0, 1], [0, -0.1]], [[0], [-2.0]], [[0, 0], [1.0, 0]], [[1.0, 0]], [[0, 0.1]]))
    found = lmi.synthesize(lmi.DescriptorSystem(A, Bw, C, Dw, F=F, G=[[1, 0]]), problem=problem)

    def flow(t, s):
        x, estimate, w = s[:2], s[2:4], np.array([3 * np.sin(t), np.cos(2 * t)])
        correction = found.L @ (C @ (x - estimate) + Dw @ w)
        rates = A @ x + F @ np.sin(x[:1]) + Bw @ w, A @ estimate + F @ np.sin(estimate[:1]) + correction
        return np.r_[*rates, (x - estimate) @ (x - estimate), w @ w]

    error, disturbance = integrate.solve_ivp(flow, (0, 20), np.zeros(6), method="LSODA", rtol=1e-7).y[4:, -1]
    assert found.certificate.nonlinear and 0 < error < found.gamma**2 * disturbance


def test_an_impossible_lipschitz_bound_is_refused():
    system = lmi.DescriptorSystem(-np.eye(2), np.eye(2, 3), [[1, 0]], [[0, 0, 1]], F=[[0], [1]], G=[[0, 2]])
    with pytest.raises(lmi.SynthesisError):
        lmi.synthesize(system)


def test_tampering_fails_the_check():
    system = random_system(0)
    found = lmi.synthesize(system)
    assert lmi.verify(system, found.L, found.X, found.gamma).holds
    for L, X, gamma in [(0.5, 1, 1), (1, -1, 1), (1, 3, 1), (1, 1, 0.6), (np.nan, 1, 1)]:
        assert not lmi.verify(system, L * found.L, X * found.X, gamma * found.gamma).holds


def test_undetectable_states_are_named():
    A = linalg.block_diag(-1, [[0, 1], [-1, 0]], -3)
    system = lmi.DescriptorSystem(A, np.eye(4, 5), [[1, 0, 0, 0]], np.eye(1, 5, 4), states="abcd")
    with pytest.raises(lmi.UndetectableError) as caught:
        lmi.synthesize(system)
    assert caught.value.states == ("b", "c")
    assert lmi.undetectable_states(system, decay=4) == ("b", "c", "d")


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match="Dw has shape"):
        lmi.DescriptorSystem(np.eye(2), np.eye(2), np.eye(2), np.eye(3))


@pytest.mark.parametrize(("states", "options"), [(200, {"solver": "CLARABEL"}), (400, {})])
def test_an_oversized_sdp_is_refused_with_the_alternative(states, options):
    with pytest.raises(lmi.SynthesisError, match="would need about .* GB.*riccati"):
        lmi.synthesize(lmi.DescriptorSystem(*[np.eye(states)] * 4), method="sdp", **options)


def test_python_control_objects_in_and_out():
    plant = control.ss([[0, 1], [-2, -0.1]], [[0, 0, 0], [1, 0.5, 0]], [[1, 0]], [[0, 0, 0.1]], inputs=["u", "w", "v"])
    system = lmi.from_control(plant, ["u"])
    found = lmi.synthesize(system)
    observer = lmi.to_control(system, found.L)
    assert np.allclose(observer.A, plant.A - found.L @ plant.C) and np.allclose(observer.B, np.c_[[0, 1], found.L])
    assert observer.input_labels == ["u", "y[0]"] and observer.output_labels == plant.state_labels


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(["P1", "P2", "H2"]))
def test_a_pole_region_holds_with_each_problem(seed, problem):
    system = random_system(seed)
    found = lmi.synthesize(system, problem=problem, decay=0.3, pole_limit=40, damping=0.7)
    poles = np.linalg.eigvals(lmi.closed_loop(system, found.L)[0])
    assert poles.real.max() < -0.3 and np.abs(poles).max() < 40 and (-poles.real / np.abs(poles)).min() > 0.7
    assert peak_gain(system, found.L) < found.gamma


def test_h2_with_room_in_gamma_is_kalmans_gain():
    A, B, C = np.array([[0, 1], [-2, 0.3]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
    found = lmi.synthesize(lmi.DescriptorSystem(A, np.c_[B, [0, 0]], C, [[0, 0.1]]), problem="H2", gamma_limit=5)
    assert pytest.approx(control.lqe(A, B, C, 1, 0.01)[0], rel=0.05) == found.L and found.gamma < 1
