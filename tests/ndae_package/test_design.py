from pathlib import Path

import numpy as np
import pytest
from scipy import io, linalg

import lmi
import ndae


@pytest.fixture(scope="module")
def exported(wscc9, tmp_path_factory):
    file = tmp_path_factory.mktemp("export") / "m.mat"
    ndae.design(wscc9, [4, 6, 8], method="sdp").export(file)
    return io.loadmat(file, squeeze_me=True)


def test_a_frequency_sweep_stays_below_gamma(exported):
    Z, A, Bw, C, Dw, Gamma, L = (exported[name] for name in ("Z", "A", "Bw", "C", "Dw", "Gamma", "L"))
    responses = (np.linalg.solve(1j * w * Z - A + L @ C, Bw - L @ Dw) for w in np.r_[0, np.logspace(-3, 4, 300)])
    assert exported["gamma_optimal"] < max(linalg.norm(Gamma @ r, 2) for r in responses) < exported["gamma"]
    assert len(exported["states"]) == len(A) and len(exported["disturbances"]) == Bw.shape[1]


def test_the_sdp_optimum_matches_scipys_riccati_solver(exported):
    one, A = np.diag(exported["Z"]) == 1, exported["A"]
    eliminated = -np.linalg.solve(A[~one][:, ~one], np.c_[A[~one][:, one], exported["Bw"][~one]])
    a, b = np.split(np.c_[A[one][:, one], exported["Bw"][one]] + A[one][:, ~one] @ eliminated, [one.sum()], axis=1)
    c, d = np.split(exported["C"][:, ~one] @ eliminated, [one.sum()], axis=1)
    d, Gamma = d + exported["Dw"], exported["Gamma"][:, one]

    def possible(gamma):
        noise = np.vstack([d, np.zeros((len(Gamma), d.shape[1]))])
        weight = linalg.block_diag(d @ d.T, -(gamma**2) * np.eye(len(Gamma)))
        try:
            sigma = linalg.solve_continuous_are(a.T, np.vstack([c, Gamma]).T, b @ b.T, weight, s=b @ noise.T)
        except linalg.LinAlgError:
            return False
        return linalg.eigvalsh(sigma)[0] > 0

    assert possible(1.005 * exported["gamma_optimal"]) and not possible(0.995 * exported["gamma_optimal"])


def test_a_saved_design_gives_the_same_estimates(design9, fault9, tmp_path):
    design9.save(tmp_path / "d.npz")
    again = ndae.load_design(tmp_path / "d.npz")
    assert np.array_equal(again.estimate(fault9.pmu).values, design9.estimate(fault9.pmu).values)


def test_too_few_pmus_are_refused_by_name():
    with pytest.raises(lmi.UndetectableError, match=r"PMUs at 2 do not see .*delta_3\d_1.*voltage at bus"):
        ndae.design(ndae.load_case("ieee39"), [2])


@pytest.mark.parametrize(
    "options", [{"problem": "P2"}, {"integral": False, "model": ndae.ModelOptions(controllers=True)}, {"decay": 1.0}]
)
def test_design_options_give_working_observers(wscc9, fault9, options):
    design = ndae.design(wscc9, [4, 6, 8], **options)
    poles = np.linalg.eigvals(lmi.closed_loop(design.system, design.L)[0])
    assert poles.real.max() < -options.get("decay", 0)
    assert design.estimate(fault9.pmu).errors(fault9.truth)["delta"] < 0.01


def test_a_stored_design_of_format_1_still_verifies_and_runs():
    design = ndae.load_design(Path(__file__).parent / "stored/design-format-1.npz")
    run = ndae.simulate(design.model.source, ndae.Scenario(duration=4, pmus=design.pmus))
    assert design.verify().holds and design.estimate(run.pmu).errors(run.truth)["delta"] < 0.001
