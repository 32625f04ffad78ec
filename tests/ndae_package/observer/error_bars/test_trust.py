"""Error bars, residuals, findings and the verdict, against simulations whose truth and defects are known."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import ndae

EXACT_MACHINES = ndae.Accuracy(machine=0)
FAULT = ndae.BusFault(time=3.004, bus=5, x=0.03)


def changed(recording, name, change):
    phasors = recording.phasors.copy()
    column = recording.channels.index(name)
    phasors[:, column] = change(phasors[:, column])
    return replace(recording, phasors=phasors)


def noise(seed, shape, size):
    return size * (np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j])


def kinds(estimate):
    return {(finding.kind, finding.subject) for finding in estimate.findings}


def with_inertia(case, unit, factor):
    def scaled(record):
        if record.name != unit or "h" not in record.parameters:
            return record
        return replace(record, parameters=record.parameters | {"h": factor * record.parameters["h"]})

    return replace(case, dynamics=tuple(map(scaled, case.dynamics)))


@pytest.fixture(scope="module")
def design39(ieee39):
    return ndae.design(ieee39, rate=30)


def test_the_bars_hold_over_many_days_and_are_not_needlessly_wide(wscc9, real_day):
    design, shares, ratios = ndae.design(wscc9, rate=30), [], []
    for seed in range(12):
        run = real_day(wscc9, 8, FAULT, seed=seed)
        estimate = design.estimate(run.pmu, accuracy=EXACT_MACHINES)
        shares.append([estimate.coverage(run.truth)[kind] for kind in ("delta", "omega")])
        ratios.append((estimate["delta_2_1"] - run.truth["delta_2_1"]) / estimate.uncertainty["delta_2_1"])
        assert estimate.verdict == "good"
    assert np.mean(shares, axis=0).min() > 0.9 and np.sqrt(np.mean(np.square(ratios))) > 0.4


def test_the_table_of_deviations_matches_that_of_the_estimates(design9, fault9):
    estimate = design9.estimate(fault9.pmu)
    table, states = estimate.uncertainty, "^(delta|omega|eq1|pm|efd|vm|va)_"
    assert list(table) == list(estimate.to_frame()) and np.array_equal(table["time"], estimate.time)
    assert np.isfinite(table.to_numpy()).all() and (table.filter(regex=states) > 0).all(axis=None)


@pytest.mark.parametrize("source", ["channel", "line", "machine"])
def test_each_stated_error_widens_the_bars(design9, fault9, source):
    perfect = ndae.Accuracy(0, 0, 0)
    narrow, wide = (
        design9.estimate(fault9.pmu, accuracy=stated).uncertainty["delta_2_1"].median()
        for stated in (perfect, replace(perfect, **{source: 0.05}))
    )
    assert narrow < 0.002 and wide > 2 * narrow
    with pytest.raises(ndae.InputError, match=f"the {source} error is a share"):
        ndae.Accuracy(**{source: 5})


def test_the_bars_count_wrong_machine_data(wscc9, design9):
    def wrong(record):
        more = {name: 1.15 * record.parameters[name] for name in ("xd", "xq") if record.model == "TWOAXIS"}
        return replace(record, parameters=record.parameters | more)

    run = ndae.simulate(replace(wscc9, dynamics=tuple(map(wrong, wscc9.dynamics))), ndae.Scenario(4, pmus=(4, 6, 8)))
    exact, doubted = (design9.estimate(run.pmu, accuracy=ndae.Accuracy(machine=share)) for share in (0, 0.15))
    assert exact.coverage(run.truth)["delta"] < 0.5 and doubted.coverage(run.truth)["delta"] > 0.95


def test_the_bars_widen_in_a_gap_and_hold_through_it(design9, fault9):
    phasors = fault9.pmu.phasors.copy()
    phasors[200:230] = np.nan
    estimate = design9.estimate(replace(fault9.pmu, phasors=phasors), accuracy=EXACT_MACHINES)
    deviation = estimate.uncertainty["delta_2_1"].to_numpy()
    assert deviation[229] > 5 * deviation[400]
    assert (np.abs(estimate["delta_2_1"] - fault9.truth["delta_2_1"]) < 2 * deviation)[200:230].all()


def test_a_weak_unit_is_named_with_a_cure_that_works(ieee39, design39, real_day):
    run = real_day(ieee39, 3)
    blind, told = (design39.estimate(run.pmu, dispatch=given, accuracy=EXACT_MACHINES) for given in ((), run.dispatch))
    assert blind.weak_units == {
        "39_1": "shares bus 39 with a load: give its output with --dispatch, or measure IG_39_1"
    }
    assert told.uncertainty["delta_39_1"].iloc[-1] < blind.uncertainty["delta_39_1"].iloc[-1] / 3
    assert not told.weak_units


def test_the_objective_at_rest_is_about_its_degrees_of_freedom(design9, fault9):
    estimate = design9.estimate(changed(fault9.pmu, "V_4", lambda v: v + 0.02 * (np.arange(len(v)) == 150)))
    at_rest = slice(20, 140)
    redundancy = 2 * (len(estimate.channels) - len(estimate.model.buses))
    assert 0.8 < estimate.objective[at_rest].mean() / redundancy < 1.5
    assert (np.sum(np.abs(estimate.residuals[at_rest]) ** 2, axis=1) <= 1.001 * estimate.objective[at_rest]).all()
    assert estimate.channels[np.nanargmax(np.abs(estimate.residuals[150]))] == "V_4"


def test_a_clean_fault_is_good(design9, fault9):
    estimate = design9.estimate(fault9.pmu)
    assert estimate.verdict == "good" and not estimate.findings


def test_more_noise_on_every_channel_is_not_bad_data(ieee39, design39):
    estimate = design39.estimate(ndae.simulate(ieee39, ndae.Scenario(8, rate=30, noise=ndae.Noise(sigma=0.003))).pmu)
    assert not estimate.bad_data and not estimate.events and estimate.verdict == "good"


@pytest.mark.parametrize(
    ("kind", "defect"),
    [
        ("noisy", lambda samples: samples + noise(0, samples.shape, 0.008)),
        ("biased", lambda samples: 1.08 * samples),
        ("frozen", lambda samples: np.full(len(samples), samples[0])),
    ],
)
@pytest.mark.parametrize("first", [0, 120])
def test_a_defective_channel_is_named(ieee39, design39, kind, defect, first):
    clean = ndae.simulate(ieee39, ndae.Scenario(10, rate=30)).pmu
    estimate = design39.estimate(
        changed(clean, "V_10", lambda samples: np.r_[samples[:first], defect(samples[first:])])
    )
    assert kinds(estimate) == {(kind, "V_10")} and estimate.verdict == "doubtful"
    assert abs(estimate.findings[0].time - first / 30) < 2.1


def test_a_finding_ends_with_its_cause(ieee39, design39):
    clean = ndae.simulate(ieee39, ndae.Scenario(14, rate=30)).pmu
    recording = changed(clean, "V_10", lambda samples: np.r_[samples[:120], np.full(120, samples[120]), samples[240:]])
    observer = design39.observer()
    verdicts = [observer.step(frame).verdict for frame in recording.phasors]
    (finding,) = design39.estimate(recording).findings
    assert (verdicts[100], verdicts[220], verdicts[-1]) == ("good", "doubtful", "good") and 7.5 < finding.end < 10


@pytest.mark.parametrize(("factor", "found"), [(1, set()), (1.3, {("machine", "3_1")})])
def test_a_wrong_inertia_is_found_in_the_swings(factor, found):
    case = ndae.load_case("kundur")
    run = ndae.simulate(with_inertia(case, "3_1", factor), ndae.Scenario(16, (replace(FAULT, bus=7),), 30))
    assert kinds(ndae.design(case, rate=30).estimate(run.pmu)) == found


def test_a_water_turbines_governor_is_not_taken_for_more_inertia():
    case = ndae.load_case("kundur")
    water = {"model": "HYGOV", "parameters": dict(r=0.04, rt=0.5, tr=6, tf=0.05, tg=0.2, tw=2, at=1.2, qnl=0.08)}
    records = (replace(r, **water) if r.model == "TGOV1" and r.name in ("3_1", "4_1") else r for r in case.dynamics)
    case = replace(case, dynamics=tuple(records))
    run = ndae.simulate(case, ndae.Scenario(16, (replace(FAULT, bus=7),), 30))
    assert kinds(ndae.design(case, rate=30).estimate(run.pmu)) == set()


@pytest.mark.parametrize("scale", [230, 230e3, 100, np.sqrt(3), 0.01])
def test_input_in_the_wrong_unit_is_never_good(design9, fault9, scale):
    observer = design9.observer()
    with pytest.warns(ndae.DataWarning):
        steps = [observer.step(scale * frame) for frame in fault9.pmu.phasors[:170]]
    assert all(step.verdict != "good" and np.abs(step.speeds - 1).max() < 0.5 for step in steps)


def test_a_case_of_another_grid_is_never_good(wscc9, design9):
    branches = tuple(
        replace(branch, x=branch.x * factor) for branch, factor in zip(wscc9.branches, [2, 0.5, 1.5] * 3, strict=True)
    )
    run = ndae.simulate(replace(wscc9, branches=branches), ndae.Scenario(5, pmus=(4, 6, 8)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ndae.DataWarning)
        assert design9.estimate(run.pmu, check=False).verdict != "good"


def test_a_recording_of_a_wholly_other_grid_is_never_good(ieee39, design9):
    other = ndae.simulate(ieee39, ndae.Scenario(5)).pmu
    kinds_in_order = [name[0] for name in design9.channels]
    supply = {kind: [name for name in other.channels if name[0] == kind] for kind in "VI"}
    phasors = other.select([supply[kind].pop() for kind in kinds_in_order])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ndae.DataWarning)
        estimate = design9.estimate(replace(other, channels=design9.channels, phasors=phasors), check=False)
    assert estimate.verdict != "good"


def test_time_stamps_fill_in_the_frames_that_were_lost(design9, fault9):
    recording, observer = replace(fault9.pmu, time=fault9.pmu.time + 1710417600), design9.observer()
    kept = np.r_[:100, 104:260]
    steps = [observer.step(recording.phasors[n], recording.time[n]) for n in kept]
    phasors = recording.phasors[:260].copy()
    phasors[100:104] = np.nan
    whole = design9.estimate(replace(recording, time=recording.time[:260], phasors=phasors))
    assert np.allclose(np.vstack([step.values for step in steps]), whole.values, atol=1e-9)
    assert np.allclose(np.vstack([step.uncertainty for step in steps[99:102]]), whole.uncertainty[99:106], 1e-6)
    assert [event.time for step in steps for event in step.events] == [event.time for event in whole.events]


@pytest.mark.parametrize(
    ("time", "problem"),
    [(5.0, "not later"), (4.0, "not later"), (5.025, "does not fit"), (99, "reset"), (np.nan, "nan")],
)
def test_a_bad_time_stamp_is_refused_and_harms_nothing(design9, fault9, time, problem):
    observer, frame = design9.observer(), fault9.pmu.phasors[0]
    observer.step(frame, 5.0)
    with pytest.raises(ndae.InputError, match=problem):
        observer.step(frame, time)
    assert observer.step(frame).time == pytest.approx([5 + 1 / 60])


def test_a_true_trajectory_has_no_verdict(fault9):
    with pytest.raises(ndae.InputError, match="only an estimate of the network observer"):
        _ = fault9.truth.verdict
