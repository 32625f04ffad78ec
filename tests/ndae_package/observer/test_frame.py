"""The compiled frame against the plain statement in the manual, and against the matrices that are certified."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import ndae
from ndae._numerics.least_squares import fit_data, make_least_squares, reweigh


@pytest.fixture(scope="module")
def plain_observer():
    page, names = (Path(__file__).parents[3] / "docs/explanation/frame.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    return names["PlainObserver"]


@pytest.mark.filterwarnings("ignore:.*barely see")
@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        ("kundur", {}, 1e-7),
        ("kundur", {"discrete": True}, 1e-7),
        ("kundur", {"pmus": [5, 6]}, 1e-7),
        ("kundur", {"model": ndae.ModelOptions(controllers=True, zip=(0.5, 0.3, 0.2)), "integral": False}, 1e-7),
        ("wscc9", {}, 1e-4),
    ],
)
def test_the_compiled_frame_is_the_one_in_the_manual(plain_observer, name, options, tolerance):
    case = ndae.load_case(name)
    design = ndae.design(case, **options)
    steps = tuple(ndae.LoadStep(time=0.1 * k, change=0.001) for k in range(1, 20))
    recording = ndae.simulate(case, ndae.Scenario(3, steps, pmus=design.pmus)).pmu
    start = design.model.z0 + 0.001 * (design.model.kinds == "angle") * np.cos(np.arange(len(design.model.z0)))
    compiled, plain = design.estimate(recording, start, calibrate=False), plain_observer(design)
    plain.start(start, recording.phasors[0])
    states, phasors = map(np.array, zip(*map(plain.step, recording.phasors[1:]), strict=True))
    assert not compiled.rejected.any() and np.ptp(compiled["delta_2_1"]) > 0.1
    assert np.abs(states - compiled.variables[1:])[:, ~design.model.is_input].max() < tolerance
    assert np.abs(phasors - np.hstack([compiled.voltage, compiled.current])[1:]).max() < tolerance


@pytest.mark.parametrize("discrete", [False, True])
def test_the_compiled_frame_has_the_certified_error_dynamics(discrete):
    design = ndae.design(ndae.load_case("kundur"), discrete=discrete)
    model, observer, order = design.model, design.observer(), design.matrices.estimated(True)
    at_rest = ndae.Recording(np.arange(2) / 60, design.channels, np.tile(design.matrices.at_rest, (2, 1)))
    nudges = 1e-6 * np.eye(len(order))[order]
    ahead, behind = (
        [observer.run(at_rest, model.z0 + sign * nudge).variables[1] for nudge in nudges] for sign in (1, -1)
    )
    system, L = design.sampled_loop()
    certified = (np.eye(len(L)) - L @ system.C) @ system.A
    assert np.allclose(np.subtract(ahead, behind)[:, order].T / 2e-6, certified, rtol=1e-4, atol=1e-4)


@given(st.integers(0, 10**6))
def test_the_sparse_fit_equals_a_dense_one_as_weights_come_and_go(seed):
    draws = np.random.default_rng(seed)
    unknowns = 2 * draws.integers(1, 12)
    links = sparse.random_array((2 * unknowns, unknowns), density=0.15, rng=draws)
    H = sparse.vstack([sparse.eye_array(unknowns), links], format="csr")
    deviations, data = draws.uniform(0.01, 1, H.shape[0]), draws.standard_normal(H.shape[0])
    problem, x, residuals = make_least_squares(H, deviations), np.zeros(unknowns), np.zeros(len(data))
    for _ in range(4):
        trust = np.r_[np.ones(unknowns), draws.choice([1, 1, 1, 0, 0.3], 2 * unknowns)]
        reweigh(problem, trust)
        fit_data(problem, data, x, residuals)
        root = trust / deviations
        assert np.allclose(x, np.linalg.lstsq(root[:, None] * H.toarray(), root * data)[0])
        assert np.allclose(residuals, root * (data - H @ x))


def test_only_a_first_run_says_that_it_is_compiling(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = "import ndae._dae.plant as p, numpy as n; p.record(*n.zeros((3, 2)), 0.0, n.zeros(6))"
    first, again = (subprocess.run([sys.executable, "-c", code], capture_output=True, check=True) for _ in range(2))
    assert first.stderr.count(b"compiling") == 1 and not first.stdout and not again.stderr
