from dataclasses import replace

import numpy as np
import pytest

import grid
import ndae

GOOD = {"delta": 0.003, "omega": 1.5e-4, "voltage": 0.001}


def assert_good(errors, factor=1):
    assert all(errors[kind] < factor * limit for kind, limit in GOOD.items()), errors


@pytest.mark.parametrize("name", grid.BUILT_IN_CASES)
@pytest.mark.parametrize("seed", range(3))
def test_converges_from_a_start_ten_percent_off(name, seed):
    case = ndae.load_case(name)
    design = ndae.design(case)
    run = ndae.simulate(case, ndae.Scenario(duration=8, events=(ndae.LoadStep(time=1, change=0.01),), seed=seed))
    model = design.model
    off = np.random.default_rng(seed).choice([-0.1, 0.1], len(model.z0)) * (model.kinds != "speed")
    estimate = design.estimate(run.pmu, model.z0 * (1 + off))
    assert np.abs(estimate.variables[0] - model.z0).max() > 0.05
    assert_good(estimate.errors(run.truth, start=4))


def test_ten_minutes_off_nominal_with_any_angle_reference(design9):
    model, time = design9.model, np.arange(36_000) / 60
    drift = 2.5 + 2 * np.pi * 0.2 * time
    at_rest = grid.measurement_matrix(model.case, design9.matrices.channels) @ model.xi0
    phasors = ndae.Noise().add(np.outer(np.exp(1j * drift), at_rest), np.random.default_rng(0))
    estimate = design9.estimate(ndae.Recording(time, design9.channels, phasors))
    for late in (np.s_[120:3600], np.s_[-3600:]):
        assert np.abs(estimate["delta_2_1"] - drift - model.z0[model.offsets[1]])[late].max() < 0.005
        assert estimate["omega_2_1"][late].mean() == pytest.approx(1 + 0.2 / 60, abs=1e-6)


def test_stepping_equals_a_whole_run(design9, fault9):
    observer, whole = design9.observer(), design9.estimate(fault9.pmu)
    for frame in fault9.pmu.phasors:
        last = observer.step(dict(zip(fault9.pmu.channels, frame, strict=True)))
    assert np.array_equal(last.values[0], whole.values[-1])
    assert_good(whole.errors(fault9.truth))


def test_the_running_step_has_the_checked_linearisation(wscc9):
    design = ndae.design(wscc9, [4, 6, 8], weights=ndae.Weights(pmu=0.02))
    model, observer = design.model, design.observer()
    at_rest = grid.measurement_matrix(model.case, design.matrices.channels) @ model.xi0
    recording = ndae.Recording(np.arange(2) / 60, design.channels, np.tile(at_rest, (2, 1)))
    ends = [
        [observer.run(recording, model.z0 + nudge).variables[1] for nudge in size * np.eye(len(model.z0))]
        for size in (1e-6, -1e-6)
    ]
    radius = np.abs(np.linalg.eigvals(np.subtract(*ends) / 2e-6)).max()
    assert radius == pytest.approx(observer.spectral_radius, abs=1e-5)


@pytest.mark.parametrize("rate", [10, 25, 240])
def test_other_frame_rates(wscc9, design9, rate):
    step = ndae.LoadStep(time=2.5, bus=5, change=0.05)
    run = ndae.simulate(wscc9, ndae.Scenario(duration=8, events=(step,), pmus=(4, 6, 8), rate=rate))
    assert_good(design9.estimate(run.pmu).errors(run.truth))


def test_missing_samples_are_left_out(design9, fault9):
    phasors = fault9.pmu.phasors.copy()
    phasors[np.random.default_rng(0).random(phasors.shape) < 0.03] = np.nan
    phasors[0] = phasors[300:306] = np.nan
    assert_good(design9.estimate(replace(fault9.pmu, phasors=phasors)).errors(fault9.truth), 2)


def test_units_on_one_bus_are_tied_and_all_reported(bare9):
    unit, record = bare9.generators[2], bare9.dynamics[2]
    halves = tuple(replace(unit, id=k, p=unit.p / 2, q=unit.q / 2) for k in "AB")
    records = tuple(replace(record, id=k, base_mva=50) for k in "AB")
    case = replace(bare9, generators=bare9.generators[:2] + halves, dynamics=bare9.dynamics[:2] + records, frequency=50)
    with pytest.warns(grid.DataWarning, match=r"3_A\+3_B"):
        design = ndae.design(case, [4, 6, 8])
    run = ndae.simulate(case, ndae.Scenario(events=(ndae.BusFault(time=3.01, bus=7, x=0.05),), pmus=(4, 6, 8)))
    estimate = design.estimate(run.pmu)
    assert {"delta_3_A", "delta_3_B"} <= set(estimate.to_frame())
    assert_good(estimate.errors(run.truth))


@pytest.mark.parametrize("bus", [16, 17, 32])
def test_a_fault_does_not_spoil_the_fit_at_a_load_a_junction_or_a_generator(bus):
    case = ndae.load_case("ieee39")
    run = ndae.simulate(case, ndae.Scenario(events=(ndae.BusFault(time=3.004, bus=bus, x=0.02),)))
    assert_good(ndae.design(case).estimate(run.pmu).errors(run.truth))


def test_rides_through_a_fault_on_a_measured_line_and_its_loss(wscc9, design9):
    fault = ndae.LineFault(time=3.004, from_bus=5, to_bus=6, clear_far=0.2, x=0.02)
    run = ndae.simulate(wscc9, ndae.Scenario(events=(fault,), pmus=(4, 6, 8)))
    errors = design9.estimate(run.pmu).errors(run.truth)
    assert errors["delta"] < 0.01 and errors["voltage"] < 0.003  # a plain least-squares fit gives 0.06 and 0.09


def test_divergence_is_not_silent(design9, fault9):
    with pytest.warns(grid.DataWarning, match="lost track"):
        design9.estimate(replace(fault9.pmu, phasors=345e3 * fault9.pmu.phasors), check=False)


@pytest.mark.filterwarnings("ignore:the machines lose synchronism")
@pytest.mark.parametrize("ends", [(21, 22), (28, 29)])
def test_salient_machines_are_tracked_through_wide_swings_and_out_of_step(ends):
    case = ndae.load_case("ieee39")
    fault = ndae.LineFault(time=2.504, from_bus=ends[0], to_bus=ends[1], position=0.5, clear_near=0.1)
    run = ndae.simulate(case, ndae.Scenario(duration=6, events=(fault,)))
    assert_good(ndae.design(case).estimate(run.pmu).errors(run.truth))
