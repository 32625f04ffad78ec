"""What a design and an estimate state: the gain's own γ, the expected errors, and the published method's options."""

import json
from dataclasses import replace

import control
import numpy as np
import pytest

import lmi
import ndae
from lmi.support import limits
from ndae._cli.main import main

PMUS = [4, 6, 8]


def true_norm(design):
    """By python-control, from the exported matrices."""
    A, B, C, D = lmi.closed_loop(design.system, design.L)
    return max(np.linalg.norm(control.ss(A, B, C, D)(1j * w), 2) for w in np.r_[0, np.geomspace(0.01, 300, 400)])


@pytest.mark.parametrize(
    "options",
    [{}, {"backoff": 1.05}, {"backoff": 1000}, {"problem": "H2"}, {"gain_limit": 2e4}, {"input_decay": 0.5}],
    ids=str,
)
def test_gamma_is_the_gains_own(wscc9, options):
    design = ndae.design(wscc9, PMUS, **options)
    assert true_norm(design) <= design.certificates["linear"].gamma <= 1.02 * true_norm(design)
    assert design.gamma <= 1.05 * max(true_norm(design), design._response.peak)


@pytest.mark.parametrize("options", [{"discrete": True}, {"structure": "decentralized"}], ids=str)
def test_a_huge_backoff_gives_no_huge_gamma(wscc9, options):
    usual, kalman = (ndae.design(wscc9, PMUS, backoff=backoff, **options) for backoff in (1.5, 1000))
    assert kalman.verify().holds and usual.gamma_optimal < usual.gamma_synthesis < 1.45 * usual.gamma_optimal
    assert usual.gamma_synthesis < kalman.gamma_synthesis < 5 * usual.gamma_optimal


@pytest.mark.parametrize(
    "options",
    [{"problem": "P2"}, {"method": "sdp"}, {"pole_limit": 30}, {"over": {"loads": [0.8]}, "integral": False}],
    ids=str,
)
def test_the_first_order_solver_agrees_with_clarabel(wscc9, options, monkeypatch):
    exact = ndae.design(wscc9, PMUS, **options)
    monkeypatch.setattr(limits, "_QUICK", 0)
    rough = ndae.design(wscc9, PMUS, **options)
    assert rough.verify().holds and not np.array_equal(rough.gain, exact.gain)
    assert rough.gamma_synthesis == pytest.approx(exact.gamma_synthesis, rel=0.05)
    assert np.array_equal(ndae.design(wscc9, PMUS, solver="CLARABEL", **options).gain, exact.gain)


@pytest.mark.parametrize("options", [{}, {"structure": "decentralized"}, {"area_size": 6}, {"rate": 10}], ids=str)
def test_the_expected_errors_are_those_of_the_audit_and_of_a_run(wscc9, options):
    design, audit = ndae.design(wscc9, PMUS, **options), ndae.audit(wscc9, PMUS, model=ndae.linear_model(wscc9))
    assert design.angle_error == pytest.approx(np.degrees(audit.error), rel=0.1 if "area_size" in options else 0.01)
    run = ndae.simulate(wscc9, ndae.Scenario(40, rate=design.rate, pmus=PMUS))
    assert design.speed_error == pytest.approx(60e3 * design.estimate(run.pmu).errors(run.truth)["omega"], rel=0.15)


@pytest.mark.parametrize("structure", ["central", "decentralized"])
def test_an_estimate_states_the_gamma_of_the_observer_that_ran(wscc9, structure):
    design = ndae.design(wscc9, PMUS, structure=structure)
    quiet, noisy = (
        ndae.simulate(wscc9, ndae.Scenario(4, pmus=PMUS, noise=ndae.Noise(sigma=sigma))).pmu for sigma in (1e-3, 6e-3)
    )
    assert design.estimate(quiet).gamma == design.gamma == design.estimate(noisy, calibrate=False).gamma
    best = ndae.design(wscc9, PMUS, structure=structure, weights={"pmu": 6e-3}).gamma_optimal
    assert max(1.1 * design.gamma, best) < design.estimate(noisy).gamma < 6 * design.gamma


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
@pytest.mark.parametrize("bus", PMUS)
def test_a_pmu_that_stays_silent_gets_a_stable_gain_and_the_usual_one_is_back_with_it(wscc9, bus):
    design = ndae.design(wscc9, PMUS, rate=30)
    run = ndae.simulate(wscc9, ndae.Scenario(60, (ndae.LoadStep(time=10, bus=5, change=0.02),), 30, pmus=PMUS))
    is_lost = np.array([name.split("_")[1] == str(bus) for name in run.pmu.channels])
    run.pmu.phasors[90:1500, is_lost] = np.nan
    observer = design.observer()
    estimate = observer.run(run.pmu)
    (finding,) = estimate.findings
    assert (finding.kind, finding.subject) == ("silent", str(bus)) and "moved to a gain" in finding.text
    assert np.abs(estimate.speeds - run.truth.speeds).max() < 1e-3 and design.gamma < estimate.gamma < np.inf
    assert estimate.errors(run.truth, 53)["delta"] < 0.002
    observer.reset()
    steps = np.vstack([observer.step(frame).values for frame in run.pmu.phasors[:300]])
    assert np.allclose(steps, estimate.values[:300], rtol=0, atol=1e-7)


def test_the_inputs_decay_is_the_published_psi(wscc9, tmp_path):
    ndae.design(wscc9, PMUS, input_decay=0.5).save(tmp_path / "d.npz")
    design = ndae.load_design(tmp_path / "d.npz")
    inputs = len(design.matrices.inputs)
    assert design.verify().holds
    assert np.array_equal(design.system.A.toarray()[-inputs:, -inputs:], -0.5 * np.eye(inputs))
    with pytest.raises(ndae.InputError, match="estimated inputs"):
        ndae.design(wscc9, input_decay=0.5, integral=False)


def test_a_users_own_g_is_certified_and_stored(wscc9, tmp_path, capsys):
    (tmp_path / "G.csv").write_text("delta_1_1,delta_2_1\n0.01,0\n0,0.02\n", encoding="utf-8")
    gammas = []
    for given in (str(tmp_path / "G.csv"), "delta_1_1=0.01,delta_2_1=0.02"):
        assert main(["design", "wscc9", "--lipschitz", given, "--out", str(tmp_path / "d.npz"), "--json"]) == 0
        gammas.append(json.loads(capsys.readouterr().out)["certificate"]["parts"]["nonlinear"]["gamma"])
    design = ndae.load_design(tmp_path / "d.npz")
    assert design.verify().holds and "the given G" in design.guarantee
    assert gammas[0] == gammas[1] > design.certificates["linear"].gamma
    assert not replace(design, lipschitz=30 * design.lipschitz).verify().holds


@pytest.mark.parametrize(
    ("G", "error", "message"),
    [
        ({"speed": 1}, ndae.InputError, "speed, which is no state"),
        (np.ones((2, 3)), ndae.InputError, "a column for each"),
        (0.0, ndae.InputError, "not all 0"),
        (100.0, lmi.SynthesisError, "too large for this gain"),
    ],
)
def test_a_g_that_cannot_serve_is_refused(wscc9, G, error, message):
    with pytest.raises(error, match=message):
        ndae.design(wscc9, lipschitz=G, method="riccati")
