"""A unit's trip, a step in the load on a unit's bus, and a start that is far off."""

import numpy as np
import pytest

import ndae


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
