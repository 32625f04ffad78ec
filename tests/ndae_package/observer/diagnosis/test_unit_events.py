"""A unit's trip, a step in the load on a unit's bus, and a start that is far off."""

from dataclasses import replace

import numpy as np
import pytest

import ndae
from ndae._observer.diagnosis import explanation


@pytest.mark.parametrize("structure", ["central", "decentralized"])
@pytest.mark.parametrize("bus", [32, 37])
def test_a_trip_is_reported_and_the_others_are_followed(ieee39, real_day, structure, bus):
    run = real_day(ieee39, 8, ndae.GeneratorTrip(time=3.004, bus=bus))
    estimate = ndae.design(ieee39, rate=30, structure=structure).estimate(run.pmu, dispatch=run.dispatch)
    (event,) = estimate.events
    assert (event.action, event.candidates[0]) == ("trip", f"{bus}_1") and abs(event.time - 3.004) < 0.1
    others = run.truth.to_frame().filter(regex=f"^(time|(delta|omega)_(?!{bus}_).*)$")
    assert estimate.errors(others)["delta"] < 0.006 and not estimate.lost_track
    assert estimate.uncertainty[f"delta_{bus}_1"][100:].min() > 1


@pytest.mark.parametrize("change", [0.3, -0.3])
def test_a_step_at_a_plants_bus_goes_to_its_load(ieee39, change):
    run = ndae.simulate(ieee39, ndae.Scenario(10, (ndae.LoadStep(time=3.004, bus=39, change=change),), 30))
    estimate = ndae.design(ieee39, rate=30).estimate(run.pmu)
    assert np.abs(estimate["delta_39_1"] - run.truth["delta_39_1"]).max() < 0.015 and not estimate.events


@pytest.mark.parametrize("seed", range(5))
def test_a_start_that_is_ten_per_cent_off_gives_no_spike_in_speed(design9, fault9, seed):
    model = design9.model
    start = model.z0 * np.random.default_rng(seed).uniform(0.9, 1.1, len(model.z0))
    start[model.speed_states] = 1
    estimate = design9.estimate(fault9.pmu, start)
    assert np.abs(estimate.speeds - fault9.truth.speeds)[:170].max() < 0.001
    assert np.abs(estimate["delta_2_1"] - fault9.truth["delta_2_1"])[10:170].max() < 0.01
    assert estimate.coverage(fault9.truth.to_frame()[:20], 0)["delta"] > 0.9


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
@pytest.mark.parametrize("structure", ["central", "decentralized"])
@pytest.mark.parametrize("change", [0.3, -0.3])
def test_a_step_that_only_one_channel_shows_goes_to_the_load(andes_cases, structure, change):
    case = ndae.load_case(andes_cases / "ieee14/ieee14.raw", dyr=andes_cases / "ieee14/ieee14.dyr")
    run = ndae.simulate(case, ndae.Scenario(9, (ndae.LoadStep(time=5.004, bus=3, change=change),), 30))
    estimate = ndae.design(case, rate=30, structure=structure).estimate(run.pmu)
    assert np.abs(estimate["delta_3_1"] - run.truth["delta_3_1"])[153:].max() < 0.015


@pytest.mark.parametrize("structure", ["central", "decentralized"])
@pytest.mark.parametrize("frames", [1, 20])
def test_a_pmu_that_drops_out_in_a_swing_leaves_no_step_in_a_load(ieee39, structure, frames):
    run = ndae.simulate(ieee39, ndae.Scenario(10, (ndae.BusFault(time=3.004, bus=5, x=0.05),), 30))
    phasors = run.pmu.phasors.copy()
    phasors[180 : 180 + frames, [name.split("_")[1] == "6" for name in run.pmu.channels]] = np.nan
    estimate = ndae.design(ieee39, rate=30, structure=structure).estimate(replace(run.pmu, phasors=phasors))
    assert np.abs(estimate["delta_31_1"] - run.truth["delta_31_1"])[240:].max() < 0.003


@pytest.mark.parametrize("structure", ["central", "decentralized"])
@pytest.mark.parametrize("trips", [False, True])
def test_a_fault_at_a_units_terminals_is_followed_by_a_trip_only_if_there_is_one(wscc9, real_day, structure, trips):
    staged = [ndae.BusFault(time=3.004, bus=1, x=0.002), *[ndae.GeneratorTrip(time=3.104, bus=1)] * trips]
    estimate = ndae.design(wscc9, rate=30, structure=structure).estimate(real_day(wscc9, 4.5, *staged).pmu)
    assert [event.action for event in estimate.events] == ["fault", *["trip"] * trips] and not estimate.lost_track


@pytest.mark.parametrize("bus", [1, 3, 5])
def test_no_trip_is_made_up_while_the_estimates_recover_from_a_fault_that_was_not_located(wscc9, monkeypatch, bus):
    def without_faults(*arguments, best=explanation._single_event):
        found = best(*arguments)
        return None if found and found.cause is explanation.FrameCause.FAULT else found

    monkeypatch.setattr(explanation, "_single_event", without_faults)
    scenario = ndae.Scenario(6, (ndae.BusFault(time=3.004, bus=bus, x=0.02, duration=0.2),), 30)
    estimate = ndae.design(wscc9, rate=30).estimate(ndae.simulate(wscc9, scenario).pmu)
    assert estimate.events == ()


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
@pytest.mark.parametrize("seed", range(6))
def test_of_the_units_on_one_bus_only_one_that_has_tripped_is_said_to(wscc9, real_day, severe, seed):
    case, staged = severe.at_a_shared_bus(wscc9, seed)
    run = real_day(case, 7, staged, seed=seed, load_variation=0.01)
    events = ndae.design(case, rate=30).estimate(run.pmu, dispatch=run.dispatch).events
    trips = [event.candidates for event in events if event.action == "trip"]
    assert len(trips) == isinstance(staged, ndae.GeneratorTrip)
    assert all(f"{staged.bus}_{staged.id}" in candidates for candidates in trips)
