from dataclasses import replace

import numpy as np
import pytest
from scipy import io, linalg

import grid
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


@pytest.mark.filterwarnings("ignore:.*barely see")
def test_an_island_with_no_pmu_is_refused_by_name(bare9):
    island = {"buses": grid.Bus(10, "slack"), "generators": grid.Generator(10, p=1), "loads": grid.Load(10, 1, 0.2)}
    island["dynamics"] = replace(bare9.dynamics[0], bus=10)
    case = replace(bare9, **{table: (*getattr(bare9, table), row) for table, row in island.items()})
    with pytest.raises(lmi.UndetectableError, match=r"PMUs at 4, 6, 8 do not see .*delta_10_1.*voltage at bus 10"):
        ndae.design(case, [4, 6, 8])


@pytest.mark.parametrize(
    "options", [{"problem": "P2"}, {"integral": False, "model": ndae.ModelOptions(controllers=True)}, {"decay": 1.0}]
)
def test_design_options_give_working_observers(wscc9, fault9, options):
    design = ndae.design(wscc9, [4, 6, 8], **options)
    poles = np.linalg.eigvals(lmi.closed_loop(design.system, design.L)[0])
    assert poles.real.max() < -options.get("decay", 0)
    assert design.estimate(fault9.pmu).errors(fault9.truth)["delta"] < 0.01


@pytest.mark.parametrize("discrete", [False, True])
def test_sdp_and_riccati_agree(wscc9, discrete):
    sdp, riccati = (ndae.design(wscc9, [4, 6, 8], method=m, discrete=discrete) for m in ("sdp", "riccati"))
    assert sdp.gamma_optimal == pytest.approx(riccati.gamma_optimal, rel=0.005)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_compiled_observer_passes_on_less_pmu_noise_than_its_certificate_allows(wscc9, discrete):
    design = ndae.design(wscc9, [4, 6, 8], discrete=discrete, rate=30, weights=ndae.Weights(pmu=0.02))
    model, observer, m = design.model, design.observer(), design.matrices
    quiet, responses = np.tile(m.measured @ model.xi0.view(float), (2048, 1)), []
    for k in range(quiet.shape[1]):
        frames = quiet.copy()
        frames[2, k] += 1e-2 * m.weights.pmu
        run = observer.run(ndae.Recording(np.arange(2048) / 30, design.channels, frames.view(complex)), model.z0)
        responses.append(m.error_weights(np.arange(len(model.z0))) @ (run.variables - model.z0).T / 1e-2)
    peak = np.linalg.norm(np.fft.rfft(responses).T, 2, axis=(1, 2)).max() / np.sqrt(30)
    assert 0.3 < peak / design.certificates["sampled"].gamma < 1


@pytest.mark.parametrize("options", [{}, {"discrete": True}, {"structure": "decentralized"}])
def test_a_gain_limit_and_a_decay_rate(wscc9, fault9, options):
    free = ndae.design(wscc9, [4, 6, 8], decay=0.2, **options)
    limited = ndae.design(wscc9, [4, 6, 8], decay=0.2, gain_limit=free.gain_norm / 2, **options)
    assert free.gain_norm / 4 < limited.gain_norm <= free.gain_norm / 2 and "0.2/s or faster" in limited.guarantee
    assert limited.estimate(fault9.pmu).errors(fault9.truth)["delta"] < 0.01


def test_a_state_weight_moves_the_gain_towards_that_state(wscc9):
    def worst_gain_to_pm(**weights):
        design = ndae.design(wscc9, [4, 6, 8], state_weights=weights, backoff=1.05)
        A, B, *_ = lmi.closed_loop(design.system, design.L)
        row = [design.model.labels[k] for k in design.matrices.estimated(True)].index("pm_2_1")
        return max(linalg.norm(np.linalg.solve(1j * w * np.eye(len(A)) - A, B)[row]) for w in np.logspace(-1, 2, 60))

    assert worst_gain_to_pm(pm_2_1=10) < 0.9 * worst_gain_to_pm()
    with pytest.raises(ndae.InputError, match="no state is called omga"):
        worst_gain_to_pm(omga=1)
