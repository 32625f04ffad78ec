"""PMUs that are miswired, mistimed or silent: what is said of them, and what is corrected."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import grid
import ndae
from ndae._calibration.wiring import followed_by, wiring_of
from ndae._cli.main import main
from ndae._simulation.random_mistakes import draw_mistakes
from ndae._statistics.causes import Cause

pytestmark = pytest.mark.filterwarnings("ignore::ndae.DataWarning")
FAULT = ndae.BusFault(time=4.004, bus=16, x=0.03)
PMUS = 2, 6, 9, 10, 13, 14, 17, 19, 20, 22, 23, 25, 29


@pytest.fixture(scope="module")
def design39(ieee39):
    return ndae.design(ieee39, PMUS, rate=30)


@pytest.fixture(scope="module")
def estimated(ieee39, design39, real_day):
    def estimate(*events, duration=10, **options):
        run = real_day(ieee39, duration, FAULT, *events, pmus=PMUS, **options)
        return run, design39.estimate(run.pmu, dispatch=run.dispatch)

    return estimate


def lasting(estimate):
    return {(finding.kind, finding.subject) for finding in estimate.findings if finding.end is None}


MISTAKES = {
    "the PMU at bus 17 is 120° ahead: its phases are probably rotated": ndae.TurnedPmu(bus=17, degrees=120),
    "the PMU at bus 6 is 30° behind": ndae.TurnedPmu(bus=6, degrees=-30),
    "the PMU at bus 14 is 47": ndae.TurnedPmu(bus=14, degrees=47.5),
    "channel I_2_3_1 looks reversed": ndae.WrongRatio(channel="I_2_3_1", factor=-1),
    "channel V_10 looks √3 times too large": ndae.WrongRatio(channel="V_10", factor=3**0.5),
    "are swapped": ndae.SwappedChannels(channels=("I_25_2_1", "I_25_26_1")),
    "the PMU at bus 23 is 2 frames": ndae.LatePmu(bus=23, seconds=2 / 30),
    "the PMU at bus 22 is 30 frames (1 s) late": ndae.LatePmu(bus=22, seconds=1),
    "the clock of the PMU at bus 13 drifts": ndae.DriftingClock(bus=13, ppm=20),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named_and_corrected(estimated, words):
    run, estimate = estimated(MISTAKES[words])
    (finding,) = estimate.findings
    assert words in finding.text and not finding.candidates and estimate.verdict == "doubtful"
    assert [event.bus for event in estimate.events] == [16] and estimate.errors(run.truth)["delta"] < 0.004


def test_a_mistake_in_the_designs_own_recording_is_one_finding(wscc9, real_day):
    run = real_day(wscc9, 5, ndae.WrongRatio(channel="I_6_7_1", factor=-1))
    (finding,) = ndae.design(wscc9, run.pmu).estimate(run.pmu).findings
    assert finding.text == "channel I_6_7_1 looks reversed; that is corrected"


def test_five_mistakes_at_once_are_all_named_and_steps_equal_a_run(estimated, design39):
    mistakes = [mistake for mistake in MISTAKES.values() if not isinstance(mistake, ndae.LatePmu | ndae.DriftingClock)][
        1:
    ]
    run, estimate = estimated(*mistakes, duration=6)
    assert {subject for _, subject in lasting(estimate)} == {"6", "14", "I_2_3_1", "V_10", "I_25_2_1"}
    assert estimate.errors(run.truth)["delta"] < 0.004
    observer = design39.observer(dispatch=run.dispatch)
    assert np.allclose(
        np.vstack([observer.step(frame).values for frame in run.pmu.phasors]), estimate.values, atol=1e-8
    )


def test_random_mistakes_cost_little_accuracy(estimated, design39):
    matrices, errors = design39.matrices, []
    for seed in range(6):
        mistakes = draw_mistakes(matrices.model, matrices.channels, 30, 3, np.random.default_rng(seed))
        run, estimate = estimated(*mistakes, seed=seed)
        errors.append(estimate.errors(run.truth)["delta"])
    assert np.median(errors) < 0.003 and max(errors) < 0.02


@pytest.mark.parametrize("rate", [10, 60])
def test_white_noise_is_no_finding(wscc9, rate):
    design = ndae.design(wscc9, rate=rate)
    for seed in range(6):
        estimate = design.estimate(ndae.simulate(wscc9, ndae.Scenario(10, rate=rate, seed=seed)).pmu)
        assert estimate.verdict == "good" and not estimate.events


def test_a_mistake_that_is_mended_during_the_run_ends(estimated):
    there_and_back = (ndae.WrongRatio(channel="I_2_3_1", factor=-1, time=time) for time in (0, 8))
    run, estimate = estimated(*there_and_back, duration=16)
    assert estimate.findings[0].text.startswith("channel I_2_3_1 looks reversed") and not lasting(estimate)
    assert estimate.errors(run.truth, 14)["delta"] < 0.004


def test_later_corrections_compose_with_earlier_ones():
    swap, reversal = Cause("swapped", (0, 1)), Cause("current reversed", (1,), -2)
    assert followed_by([swap, reversal], [reversal, swap]) == ()
    phasors, earlier, later = np.array([1, 2j, 3]), [reversal, swap], [Cause("usual ratio", (1,), 1)]
    in_turn = wiring_of(later, 3).corrected(wiring_of(earlier, 3).corrected(phasors))
    together = wiring_of(followed_by(earlier, later), 3)
    assert np.allclose(together.corrected(phasors), in_turn)
    assert np.allclose(together.inverse().corrected(in_turn), phasors)


def test_two_pmus_that_disagree_are_rivals(wscc9):
    run = ndae.simulate(wscc9, ndae.Scenario(3, (ndae.TurnedPmu(bus=8, degrees=120),), pmus=(4, 8)))
    (finding,) = ndae.design(wscc9, [4, 8]).estimate(run.pmu).findings
    assert set(finding.candidates) == {"4", "8"} and "do not settle" in finding.text


def test_a_live_observer_leaves_a_late_pmu_out(estimated, design39):
    run, _ = estimated(ndae.LatePmu(bus=23, seconds=0.1))
    observer = design39.observer(dispatch=run.dispatch)
    last = [observer.step(frame) for frame in run.pmu.phasors][-1]
    assert lasting(last) == {("clock", "23")} and last.findings[0].text.endswith("late; it is left out")
    assert abs(last["delta_36_1"][0] - run.truth["delta_36_1"][-1]) < min(0.03, last.uncertainty["delta_36_1"][0])


def test_the_written_map_corrects_the_recording(estimated, design39, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run, _ = estimated(*[MISTAKES[words] for words in MISTAKES if "bus 6" not in words and "drift" not in words][:6])
    run.save("day")
    design39.save("design.npz")
    command = ["estimate", "design.npz", "day/pmu.csv", "--dispatch", "day/dispatch.csv", "--json"]
    assert not main([*command, "--write-map", "map.toml", "--false-alarm", "0.0001"])
    assert len(json.loads(capsys.readouterr().out)["findings"]) == 6
    assert not main([*command, "--map", "map.toml", "--out", "estimate.csv"])
    assert json.loads(capsys.readouterr().out)["verdict"] == "good"
    error = pd.read_csv("estimate.csv")["vm_17"] - run.truth["vm_17"]
    assert np.median(np.abs(error)) < 0.004


def test_a_silent_pmu_is_a_finding_for_as_long_as_it_lasts(estimated):
    (finding,) = estimated(ndae.SilentPmu(bus=14, time=5, duration=3))[1].findings
    assert (finding.kind, finding.subject) == ("silent", "14")
    assert (finding.time, finding.end) == pytest.approx((5, 8), abs=1)


def test_a_recording_that_runs_empty_is_not_good(design9, fault9):
    phasors = np.where(fault9.pmu.time[:, None] < 2, fault9.pmu.phasors, np.nan)
    estimate = design9.estimate(replace(fault9.pmu, phasors=phasors))
    assert estimate.verdict == "doubtful" and lasting(estimate) == {("silent", bus) for bus in "468"}


def test_a_channel_is_unchecked_if_a_gross_error_in_it_goes_unseen(ieee39, design39, real_day, tmp_path):
    run = real_day(ieee39, 2, pmus=PMUS)
    clean = design39.estimate(run.pmu)
    assert clean.unchecked and not any(name.startswith("V") for name in clean.unchecked)
    for name, is_seen in ((clean.unchecked[0], False), ("I_2_3_1", True)):
        wrong = run.pmu.phasors * np.where(np.array(run.pmu.channels) == name, 1.3, 1)
        assert bool(design39.estimate(replace(run.pmu, phasors=wrong)).findings) == is_seen
    ndae.write_report(clean, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count(">unchecked<") == len(clean.unchecked)


def test_a_corrected_map_keeps_the_users_units_and_delays_a_late_pmu(estimated, design39, ieee39, tmp_path):
    run, _ = estimated(MISTAKES["the PMU at bus 23 is 2 frames"], ndae.SwappedChannels(channels=("I_2_1_1", "I_2_3_1")))
    right, amperes = estimated()[0].pmu, 1e3 * 100 / (3**0.5 * 345)
    table, channels = {"t": run.pmu.time}, []
    for k, name in enumerate(run.pmu.channels):
        unit, base = ("kV", 345) if name[0] == "V" else ("A", amperes)
        table |= {f"re {k}": base * run.pmu.phasors[:, k].real, f"im {k}": base * run.pmu.phasors[:, k].imag}
        channels.append(grid.MappedChannel(name, real=f"re {k}", imaginary=f"im {k}", unit=unit, base_kv=345))
    pd.DataFrame(table).to_csv(tmp_path / "own.csv", index=False)
    mapping = grid.ChannelMap(tuple(channels), grid.TimeColumn("t"))
    estimate = design39.estimate(ndae.read_recording(tmp_path / "own.csv", mapping, ieee39))
    estimate.corrected_map(mapping).save(tmp_path / "map.toml")
    whole = ndae.read_recording(tmp_path / "own.csv", tmp_path / "map.toml", ieee39)
    assert whole.channels == right.channels and np.nanmax(np.abs(whole.phasors - right.phasors)) < 0.03
    parts = ndae.stream_recording(tmp_path / "own.csv", tmp_path / "map.toml", ieee39, frames=40)
    assert np.array_equal(np.vstack([part.phasors for part in parts]), whole.phasors, equal_nan=True)


def test_many_pmus_that_are_one_frame_apart_are_one_finding(estimated):
    run, estimate = estimated(*(ndae.LatePmu(bus=bus, seconds=1 / 30) for bus in (2, 10, 20, 23, 29)), duration=14)
    (finding,) = (found for found in estimate.findings if found.kind == "clock")
    assert "classes P and M are probably mixed" in finding.text and not estimate.lost_track
