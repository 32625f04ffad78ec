"""Scenarios and sweeps on other days, with PMUs that are not ideal."""

from dataclasses import replace

import numpy as np
import pytest

import grid
import ndae

SILENT = ndae.Noise(sigma=0)


def test_a_day_stays_within_its_errors(ieee39):
    day = ndae.Day(0.9, 0.1, 0.1, 0.03, branches_out=("3_2",), units_out=("33_1",))
    true = day.apply(ieee39, np.random.default_rng(0))
    for table, name, centre, error in (("loads", "p", 0.9, 0.09), ("branches", "x", 1, 0.03)):
        pairs = zip(getattr(true, table), getattr(ieee39, table), strict=True)
        off = np.array([getattr(new, name) / getattr(old, name) - centre for new, old in pairs])
        assert 0.8 * error < np.abs(off).max() <= error
    assert [device.name for device in (*true.branches, *true.generators) if not device.in_service] == ["2_3_1", "33_1"]
    slack = next(k for k, unit in enumerate(true.generators) if unit.bus == 31)
    assert grid.power_flow(true).generation[slack].real == pytest.approx(true.generators[slack].p, rel=0.05)
    for wrong, message in (({"units_out": ("3_1",)}, "no unit 3_1"), ({"branches_out": ("two",)}, "not name a branch")):
        with pytest.raises(ndae.InputError, match=message):
            ndae.simulate(ieee39, ndae.Scenario(1, day=ndae.Day(**wrong)))


def test_instruments_have_steady_errors_unequal_noise_and_lost_frames(ieee39):
    pmus = ndae.Instruments(ratio_error=0.01, phase_error=0.5, noise_spread=3, lost_frames=0.05)
    ideal = ndae.simulate(ieee39, ndae.Scenario(20, noise=SILENT)).pmu.phasors
    real = ndae.simulate(ieee39, ndae.Scenario(20, noise=ndae.Noise(sigma=1e-4), instruments=pmus)).pmu.phasors
    ratio, noise = np.nanmean(real / ideal, axis=0), np.nanstd(real.real, axis=0)
    assert np.abs(np.abs(ratio) - 1).max() == pytest.approx(0.01, rel=0.1)
    assert np.abs(np.angle(ratio, deg=True)).max() == pytest.approx(0.5, rel=0.1)
    assert (noise.min(), noise.max()) == pytest.approx((1e-4 / 3, 3e-4), rel=0.2)
    assert np.isnan(real).mean() == pytest.approx(0.05, rel=0.15)


def test_the_filter_is_a_centred_mean(wscc9):
    """Of six cycles about 1 s, the fault fills the last quarter."""
    scenario = ndae.Scenario(2, (ndae.BusFault(time=1.025, bus=4, duration=0.3, x=0.05),), 10, (4,), SILENT)
    sharp = ndae.simulate(wscc9, scenario)
    smeared = ndae.simulate(wscc9, replace(scenario, instruments=ndae.Instruments(filter_cycles=6)))
    before, during = np.abs(sharp.pmu.phasors[10:12, 0])
    assert (before - abs(smeared.pmu.phasors[10, 0])) / (before - during) == pytest.approx(0.25, abs=0.07)
    assert np.allclose(smeared.truth.values, sharp.truth.values, atol=1e-5)


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
def test_a_sweep_over_real_days_and_partial_coverage(tmp_path):
    (tmp_path / "s.toml").write_text(
        'case = "ieee39"\nseeds = 2\nduration = 4\nrate = 30\ndispatch = true\ntune = false\n'
        'placements = ["minimum", [16, 19, 20, 22, 23]]\nestimators = ["ndae", "central-ekf"]\n'
        "[day]\nload_level = 0.8\nload_error = 0.1\nline_error = 0.03\n"
        "[instruments]\nratio_error = 0.005\nphase_error = 0.3\nfilter_cycles = 2\nnoise_spread = 2\n"
    )
    study = ndae.read_study(tmp_path / "s.toml")
    runs = ndae.sweep(study, tmp_path, workers=1).runs
    assert list(runs["status"]) == ["ok"] * 8 and runs["delta"].between(0.0008, 0.01).all()
    other = replace(study, day=ndae.Day(), placements=("minimum",), seeds=1)
    assert ndae.sweep(other, tmp_path, workers=1).resumed == 0


def test_mistakes_in_a_scenario_file_change_the_recording_and_not_the_grid(wscc9, tmp_path):
    fault = '{ type = "bus_fault", time = 0.504, bus = 5, x = 0.05 }'
    mistakes = """
        { type = "turned_pmu", bus = 4, degrees = 120, time = 1 },
        { type = "drifting_clock", bus = 4, ppm = 10 },
        { type = "late_pmu", bus = 6, seconds = 0.1 },
        { type = "swapped_channels", channels = ["I_8_7_1", "I_8_9_1"] },
        { type = "wrong_ratio", channel = "V_8", factor = 2 },
        { type = "silent_pmu", bus = 8, time = 1.5 },
    """
    runs = []
    for events in (fault, f"{fault}, {mistakes}"):
        text = f"duration = 2\nrate = 30\npmus = [4, 6, 8]\nevents = [{events}]\n[noise]\nsigma = 0"
        (tmp_path / "s.toml").write_text(text)
        runs.append(ndae.simulate(wscc9, tmp_path / "s.toml"))
    right, wrong = (dict(zip(run.pmu.channels, run.pmu.phasors.T, strict=True)) for run in runs)
    time = runs[0].pmu.time
    assert np.allclose(runs[0].truth.values, runs[1].truth.values, atol=1e-6)
    assert np.allclose(np.angle(wrong["V_4"] / right["V_4"], deg=True), 120 * (time >= 1) + 360 * 60 * 10e-6 * time)
    assert np.allclose(wrong["V_6"][3:], right["V_6"][:-3])
    assert np.allclose([wrong["I_8_7_1"][:45], wrong["V_8"][:45]], [right["I_8_9_1"][:45], 2 * right["V_8"][:45]])
    assert np.isnan(wrong["V_8"][45:]).all()


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (ndae.TurnedPmu(bus=5, degrees=30), "bus 5 has no PMU"),
        (ndae.WrongRatio(channel="V_5", factor=2), "no PMU records channel V_5"),
        (ndae.TapChange(from_bus=4, to_bus=5, change=0.01), "is a line, and has no tap"),
    ],
)
def test_a_mistake_with_no_place_is_refused(wscc9, event, message):
    with pytest.raises(ndae.InputError, match=message):
        ndae.simulate(wscc9, ndae.Scenario(1, (event,), pmus=(4, 6, 8)))


def test_a_setting_starts_at_rest_or_steps_at_its_time(ieee39):
    filed, at_start, later = (
        ndae.simulate(ieee39, ndae.Scenario(2, events)).truth["vm_14"]
        for events in ((), (ndae.ShuntSwitch(bus=14, mvar=100),), (ndae.ShuntSwitch(bus=14, mvar=100, time=1),))
    )
    assert np.ptp(at_start) < 1e-6 and at_start[0] > filed[0] + 0.005
    assert np.allclose(later[:60], filed[:60]) and later[61] > filed[0] + 0.005


def test_class_m_spreads_a_step_over_several_frames_and_overshoots(wscc9):
    scenario = ndae.Scenario(2, (ndae.BusFault(time=1.01, bus=4, duration=0.5, x=0.5),), 30, (4, 6), SILENT)
    sharp, mixed = (
        ndae.simulate(wscc9, replace(scenario, instruments=ndae.Instruments(class_m=buses))).pmu for buses in ((), (4,))
    )
    is_class_m = np.array([name.split("_")[1] == "4" for name in sharp.channels])
    assert np.allclose(mixed.phasors[:, ~is_class_m], sharp.phasors[:, ~is_class_m], atol=1e-5)
    change = (np.abs(mixed.phasors) - np.abs(sharp.phasors))[:, 0]
    assert np.abs(change[:25]).max() < 1e-6 and change[29] > 0.001 and change[30] < -0.01


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
def test_a_sweep_draws_mistakes_and_wandering_loads(tmp_path):
    study = ndae.Study("wscc9", seeds=3, duration=4, rate=30, placements=(tuple(range(4, 10)),))
    plain = ndae.sweep(study, tmp_path, workers=1).runs
    wrong = ndae.sweep(replace(study, mistakes=2, common_variation=0.004), tmp_path, workers=1)
    assert wrong.resumed == 0 and list(wrong.runs["status"]) == ["ok"] * 3
    assert (wrong.runs["delta"] != plain["delta"]).all() and wrong.runs["delta"].median() < 0.005
