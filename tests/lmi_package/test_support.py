import numpy as np
import pytest
from scipy import linalg

from lmi._solvers import doubling
from lmi.support import memory, norms
from lmi.support.frequency_response import FrequencyResponse, LinearPlant, Step


@pytest.mark.parametrize("factored", [False, True])
def test_both_doubling_steps_match_scipy_and_know_when_there_is_no_solution(factored, monkeypatch):
    monkeypatch.setattr(doubling, "_LEAST_FACTORED_SIZE", 0 if factored else 100)
    A, B, C = np.random.default_rng(0).normal(size=(3, 8, 8)) / 2
    assert doubling.doubling(A, B @ B.T, C.T @ C) == pytest.approx(linalg.solve_discrete_are(A, B, C.T @ C, np.eye(8)))
    assert doubling.doubling(A, -B @ B.T, C.T @ C) is None


@pytest.mark.parametrize("bound", [-0.5, 0.0, -2.0])
def test_the_largest_eigenvalue_by_iteration(bound, monkeypatch):
    monkeypatch.setattr(norms, "_LEAST_ITERATED_SIZE", 0)
    axes = linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    matrix = axes * -np.geomspace(1, 100, 40) @ axes.T
    assert norms.largest_eigenvalue(np.triu(matrix), bound) == pytest.approx(-1, rel=0.01)


def test_a_sharp_resonance_is_found():
    """An observer that always says zero has the plant's own gain, whose peak is known."""
    speed, damping = 7.3, 1e-4
    a = np.array([[0, 1], [-(speed**2), -2 * damping * speed]])
    plant = LinearPlant(a, np.array([[0.0], [1]]), np.eye(1, 2), np.zeros((1, 1)), np.eye(1, 2))
    gain, hertz = FrequencyResponse(plant, Step(np.zeros((2, 2)), *np.zeros((2, 2, 1))), 0.02).peak(0.1)
    assert gain == pytest.approx(1 / (2 * damping * speed**2), rel=1e-3)
    assert hertz == pytest.approx(speed / (2 * np.pi), rel=1e-4)


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/jobs/one", "jobs/memory.max"), ("5:cpu:/\n4:memory:/jobs/one", "memory/memory.limit_in_bytes")],
)
def test_a_containers_limit_counts(membership, file, tmp_path, monkeypatch):
    for name, text in {"cgroup": membership, "jobs/one/memory.max": "max", file: "123456789\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.memory_limit() == 123456789


def test_the_largest_eigenvalue_where_many_are_equal():
    """As in a tight certificate. LAPACK's search for that one alone fails on about 4 % of these."""
    random = np.random.default_rng(0)
    for _ in range(300):
        axes = np.linalg.qr(random.standard_normal((17, 17)))[0]
        matrix = axes * np.r_[random.uniform(0, 1, 5), np.ones(12)] @ axes.T
        assert norms.largest_eigenvalue(matrix) == pytest.approx(1)
