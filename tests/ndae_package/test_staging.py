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
    assert [own.name for own in (*true.branches, *true.generators) if not own.in_service] == ["2_3_1", "33_1"]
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
