"""No value in any frame can ruin the rest of a run."""

from dataclasses import replace

import numpy as np
import pytest

import ndae


@pytest.fixture(scope="module", params=["central", "decentralized"])
def design(wscc9, request):
    return ndae.design(wscc9, rate=30, structure=request.param)


@pytest.fixture(scope="module")
def ideal(wscc9):
    return ndae.simulate(wscc9, ndae.Scenario(10, (ndae.BusFault(time=3.004, bus=5, x=0.05),), 30))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [9999, 3.4e38, 100, 1e300])
@pytest.mark.parametrize(
    ("frames", "channels"), [(np.s_[70], np.s_[:4]), (np.s_[70:75], 5), (0, np.s_[:]), (np.s_[70:72], np.s_[:])]
)
def test_a_placeholder_is_rejected_and_changes_nothing(design, ideal, value, frames, channels):
    phasors = ideal.pmu.phasors.copy()
    phasors[frames, channels] *= value / np.abs(phasors[frames, channels])
    estimate = design.estimate(replace(ideal.pmu, phasors=phasors))
    assert [(event.action, event.bus) for event in estimate.events] == [("fault", 5)] and not estimate.lost_track
    assert sum(estimate.bad_data.values()) == np.size(phasors[frames, channels])
    assert estimate.errors(ideal.truth)["delta"] < 1.2 * design.estimate(ideal.pmu).errors(ideal.truth)["delta"]


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
@pytest.mark.parametrize("seed", range(12))
def test_any_burst_of_nonsense_is_forgotten(wscc9, design, real_day, seed):
    run, draws = real_day(wscc9, 11), np.random.default_rng(seed)
    phasors, first = run.pmu.phasors.copy(), draws.choice([0, 0, 5, 43, 100])
    burst = np.ix_(range(first, first + draws.choice([1, 5, 20, 50])), draws.random(12) < draws.choice([0.2, 0.5, 1]))
    angles = draws.choice([0, 6]) * draws.random(phasors[burst].shape)
    phasors[burst] = draws.choice([0, 0.5, 1.9, 3, 10, 9999]) * np.exp(1j * angles)
    estimate = design.estimate(replace(run.pmu, phasors=phasors), check=False)
    assert np.isfinite(estimate.values).all() and estimate.errors(run.truth, 10)["delta"] < 0.006


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
@pytest.mark.parametrize("seed", range(3))
def test_phasors_that_contradict_each_other_for_a_while_are_never_good(design, ideal, seed):
    phasors = ideal.pmu.phasors.copy()
    phasors[150:170] *= np.exp(1j * np.random.default_rng(seed).uniform(0, 6, (20, 12)))
    phasors[150:170, ~design.matrices.is_voltage] *= 8
    estimate = design.estimate(replace(ideal.pmu, phasors=phasors))
    assert estimate.verdict != "good"
    assert estimate.errors(ideal.truth, 9)["delta"] < 0.002


def test_a_lost_track_is_reported_by_run_and_by_step_and_found_again(design, ideal):
    phasors = ideal.pmu.phasors.copy()
    phasors[130:165] *= 1000
    with pytest.warns(ndae.DataWarning, match=r"lost track at 5\.\d+ s and starts again"):
        whole = design.estimate(replace(ideal.pmu, phasors=phasors))
    observer = design.observer()
    with pytest.warns(ndae.DataWarning, match="live frames: the observer lost track"):
        steps = [observer.step(frame) for frame in phasors]
    assert np.allclose(np.vstack([step.values for step in steps]), whole.values, rtol=0, atol=1e-6)
    ((began, ended),) = whole.spans(whole.provisional)
    assert whole.lost_track == (began,) and 5 <= began < 6.5 and ended < 8
    assert whole.errors(ideal.truth, 8)["delta"] < 0.002


def test_a_machine_that_settles_half_a_turn_away_is_noticed(wscc9, ideal):
    design = ndae.design(wscc9, rate=30)
    model, start = design.model, design.model.z0.copy()
    is_own = np.char.endswith(model.labels, "_2_1")
    start[is_own & np.isin(model.kinds, ["flux", "efd"])] *= -1
    start[is_own & (model.kinds == "angle")] += np.pi
    with pytest.warns(ndae.DataWarning, match="lost track at 0"):
        assert design.estimate(ideal.pmu, start).errors(ideal.truth, 4)["delta"] < 0.002
