import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import grid
import ndae
from ndae._cli.main import main
from ndae._oscillations.energy_flow import disagreement
from ndae._oscillations.model_modes import find_model_modes

pytestmark = pytest.mark.filterwarnings("ignore::grid.DataWarning")

TIME = np.arange(1800) / 30
NOISE = ndae.Noise(sigma=3e-4)


def swinging(angles, seed=0):
    """A recording of voltages whose angles swing so, with noise."""
    noise = 2e-4 * np.random.default_rng(seed).standard_normal((len(TIME), 2 * len(angles))).view(complex)
    return grid.Recording(
        TIME, tuple(f"V_{k + 1}" for k in range(len(angles))), np.exp(1j * np.array(angles).T) + noise
    )


@settings(max_examples=15)
@given(hertz=st.floats(0.3, 2), damping=st.floats(0.015, 0.1), seed=st.integers(0, 99))
def test_a_ring_down_gives_its_pole_and_shape_and_is_not_forced(hertz, damping, seed):
    since, speed = np.maximum(TIME - 20, 0), 2 * np.pi * hertz
    swing = 0.05 * np.exp(-damping / np.sqrt(1 - damping**2) * speed * since) * np.sin(speed * since)
    found = ndae.find_oscillations(swinging([swing, -0.5 * swing, 0.2 * swing], seed))
    assert not any(oscillation.forced for oscillation in found)
    assert found[0].hertz == pytest.approx(hertz, rel=0.01) and found[0].damping == pytest.approx(damping, abs=0.01)
    assert found[0].shape["V_2"] / found[0].shape["V_1"] == pytest.approx(-0.5, abs=0.05)


@settings(max_examples=15)
@given(hertz=st.floats(0.3, 8), seed=st.integers(0, 99))
def test_a_sine_that_keeps_going_is_forced_and_noise_is_nothing(hertz, seed):
    swing = 0.003 * (TIME > 15) * np.sin(2 * np.pi * hertz * (TIME - 15))
    first = ndae.find_oscillations(swinging([swing, -swing], seed))[0]
    assert first.forced and first.hertz == pytest.approx(hertz, rel=0.002) and first.start == pytest.approx(15, abs=2)
    assert abs(first.shape["V_1"]) == pytest.approx(0.003, rel=0.1) and not first.sources and "design" in first.note
    assert not ndae.find_oscillations(swinging([0 * TIME, 0 * TIME], seed))


def test_the_modes_of_a_simulated_grid_are_its_eigenvalues():
    case = ndae.load_case("kundur")
    model = ndae.Model(case, ndae.ModelOptions(controllers=True))
    J, n = model.jacobian.toarray(), len(model.z0)
    poles = np.linalg.eigvals(J[:n, :n] - J[:n, n:] @ np.linalg.solve(J[n:, n:], J[n:, :n]))
    pole = max(poles[poles.imag > 2], key=lambda eigenvalue: eigenvalue.real)
    for scenario in (
        ndae.Scenario(15, (ndae.BusFault(time=2, bus=8, x=0.1),), rate=30),
        ndae.Scenario(300, load_variation=0.01, variation_time=0.3, rate=30, noise=NOISE),
    ):
        first = ndae.find_oscillations(ndae.simulate(case, scenario).pmu)[0]
        assert not first.forced and first.hertz == pytest.approx(pole.imag / (2 * np.pi), rel=0.01)
        assert first.damping == pytest.approx(-pole.real / abs(pole), abs=0.01)
        assert abs(first.damping + pole.real / abs(pole)) < first.damping_uncertainty < 0.025
        assert abs(first.hertz - pole.imag / (2 * np.pi)) < first.hertz_uncertainty < 0.02


@pytest.fixture(scope="module")
def design39(ieee39):
    return ndae.design(ieee39, rate=30)


def staged(real_day, design, *events):
    return real_day(design.model.source, 40, *events, noise=NOISE, load_variation=0.002, pmus=design.pmus).pmu


@pytest.mark.parametrize(
    "sources",
    [
        [(33, "governor", 0.2)],
        [(36, "exciter", 0.03)],
        [(21, "load", 0.1)],
        [(32, "governor", 0.2), (38, "exciter", 0.03)],
    ],
)
def test_the_sources_are_named_on_another_day(real_day, design39, sources):
    events = [
        ndae.ForcedOscillation(time=8, bus=bus, hertz=0.8, amplitude=size, through=way) for bus, way, size in sources
    ]
    first = ndae.find_oscillations(staged(real_day, design39, *events), design39)[0]
    found = {(source.bus, source.through): source.amplitude for source in first.sources if source.rival_of is None}
    assert first.forced and found.keys() == {(bus, way) for bus, way, _ in sources}
    assert all(found[bus, way] == pytest.approx(size, rel=0.3) for bus, way, size in sources if way == "exciter")


def test_a_faults_ring_down_has_no_source(real_day, design39):
    found = ndae.find_oscillations(staged(real_day, design39, ndae.BusFault(time=8, bus=16, x=0.03)), design39)
    assert len(found) >= 2 and not any(oscillation.forced or oscillation.sources for oscillation in found)


def test_the_command_says_when_the_pmus_cannot_tell_a_unit_from_its_load(real_day, design39, tmp_path, capsys):
    event = ndae.ForcedOscillation(time=8, bus=39, hertz=0.4, amplitude=0.2)
    files = [str(tmp_path / name) for name in ("d.npz", "p.csv", "r.html")]
    design39.save(files[0])
    staged(real_day, design39, event).save(files[1])
    assert main(["oscillations", *files[:2], "--report", files[2], "--json"]) == 0
    first = json.loads(capsys.readouterr().out)["oscillations"][0]
    assert [(source["bus"], source["unit"], source["through"]) for source in first["sources"][:2]] == [
        (39, "39_1", "governor"),
        (39, None, "load"),
    ]
    assert "cannot tell it from: a load at bus 39" in (tmp_path / "r.html").read_text()
    assert main(["oscillations", files[1]]) == 0 and capsys.readouterr().out.count("Hz: forced") == 1


def test_a_short_recording_and_a_wrong_forcing_are_refused(wscc9):
    with pytest.raises(ndae.InputError, match="at least 4 s"):
        ndae.find_oscillations(ndae.simulate(wscc9, ndae.Scenario(2)).pmu)
    with pytest.raises(ndae.InputError, match="bus 5 has no such unit whose governor"):
        ndae.simulate(wscc9, ndae.Scenario(2, (ndae.ForcedOscillation(time=1, bus=5, hertz=1, amplitude=0.1),)))


def test_a_forcing_that_beats_with_a_mode_is_forced_with_no_design_too():
    event = ndae.ForcedOscillation(time=5, bus=3, hertz=0.8, amplitude=0.2)
    found = ndae.find_oscillations(ndae.simulate("kundur", ndae.Scenario(40, (event,), rate=30)).pmu)
    assert [(round(oscillation.hertz, 1), oscillation.forced) for oscillation in found] == [(0.8, True), (0.6, False)]


def test_a_short_calm_recording_says_how_long_it_would_have_to_be():
    run = ndae.simulate("kundur", ndae.Scenario(30, load_variation=0.01, rate=30, noise=NOISE))
    assert "minutes to know" in ndae.find_oscillations(run.pmu).notes[0]


def test_harmonics_belong_to_their_fundamental():
    square = 0.003 * (TIME > 15) * np.tanh(5 * np.sin(2 * np.pi * 0.7 * TIME))
    (found,) = ndae.find_oscillations(swinging([square, -square]))
    assert found.hertz == pytest.approx(0.7, rel=0.002) and found.harmonics[:2] == pytest.approx((2.1, 3.5), rel=0.002)


def test_a_clocks_sawtooth_is_no_oscillation_of_the_grid():
    found = ndae.find_oscillations(swinging([0.005 * (TIME % 1), 0 * TIME, 0 * TIME]))
    assert not found and " Hz with its harmonics, the PMU of V_1" in found.notes[0]


def test_the_models_modes_are_those_of_andes(andes_cases):
    import andes

    raw, dyr = andes_cases / "kundur/kundur.raw", andes_cases / "kundur/kundur_full.dyr"
    peer = andes.load(str(raw), addfile=str(dyr), no_output=True, default_config=True)
    peer.PFlow.run()
    peer.TDS.init()
    peer.EIG.run()
    as_in_andes = ndae.ModelOptions(controllers=True, speed_voltage=False)
    modes = find_model_modes(ndae.Model(grid.load_case(raw, dyr=dyr), as_in_andes))
    assert len(modes) >= 3
    for mode in modes:
        pole = 2 * np.pi * mode.hertz * complex(-mode.damping / np.sqrt(1 - mode.damping**2), 1)
        assert np.abs(peer.EIG.mu - pole).min() < 0.002 * abs(pole)
    assert (modes[0].shape["V_1"] / modes[0].shape["V_3"]).real < 0 and sum(
        modes[0].participation.values()
    ) == pytest.approx(1)


def test_a_measured_mode_stands_beside_the_models_and_a_design_alone_gives_those(tmp_path, capsys):
    run = ndae.simulate("kundur", ndae.Scenario(15, (ndae.BusFault(time=2, bus=8, x=0.1),), rate=30))
    (design := ndae.design("kundur", run.pmu)).save(tmp_path / "d.npz")
    first = ndae.find_oscillations(run.pmu, design)[0]
    assert abs(first.model_mode.hertz - first.hertz) < first.hertz_uncertainty and first.shape_agreement > 0.95
    assert main(["oscillations", str(tmp_path / "d.npz"), "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["oscillations"][0]
    assert listed["hertz"] == pytest.approx(first.model_mode.hertz, rel=0.01) and len(listed["participation"]) == 4


def test_the_energy_leaves_the_source_and_a_wrong_source_is_contradicted():
    event = ndae.ForcedOscillation(time=5, bus=3, hertz=0.8, amplitude=0.2)
    run = ndae.simulate("kundur", ndae.Scenario(40, (event,), rate=30))
    flows = ndae.find_oscillations(run.pmu)[0].energy_flow
    assert flows["I_11_3_1"] < 0 < flows["I_11_10_1"]
    right, wrong = (
        disagreement(run.truth.model.case, flows, [ndae.OscillationSource(bus, f"{bus}_1", "governor", 0.2, 100)])
        for bus in (3, 1)
    )
    assert not right and "disagrees" in wrong
