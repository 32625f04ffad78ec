"""The grid as it is on the day."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case39, ppoption, runpf

import grid
import ndae
from ndae._calibration.expectation import expect
from ndae._calibration.static_estimate import StaticEstimator

FAULT = ndae.BusFault(time=4.004, bus=16, x=0.03)


@pytest.fixture(scope="module")
def offline(ieee39):
    return ndae.design(ieee39, rate=30)


@pytest.fixture(scope="module")
def day39(ieee39, real_day):
    return real_day(ieee39, 9, FAULT)


def part(recording, frames):
    return ndae.Recording(recording.time[frames], recording.channels, recording.phasors[frames])


def test_the_fitted_operating_point_is_pypowers(ieee39):
    data, draws = case39(), np.random.default_rng(1)
    data["bus"][:, 2:4] *= 0.9 * draws.uniform(0.9, 1.1, (39, 1))
    data["gen"][:, 1] *= 0.9 * draws.uniform(0.9, 1.1, 10)
    solved = runpf(data, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    voltage = solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))
    channels = grid.pmu_channels(ieee39, ndae.minimum_cover(ieee39).buses)
    frame = grid.measurement_matrix(ieee39, channels) @ np.r_[voltage, np.zeros(10)]
    time = np.arange(60) / 30
    phasors = ndae.Noise().add(np.outer(np.exp(1j * (2 + 0.3 * time)), frame), draws)
    dispatch = [ndae.UnitOutput(int(bus), "1", p, q) for bus, p, q in solved["gen"][:, :3]]
    design = ndae.design(ieee39, ndae.Recording(time, tuple(c.name for c in channels), phasors), dispatch=dispatch)

    fitted, found = design.model.voltage, design.calibration.to_dict()
    assert np.abs(fitted * np.exp(1j * np.angle(np.vdot(fitted, voltage))) - voltage).max() < 5e-4
    assert [unit["p_mw"] for unit in found["units"].values()] == pytest.approx(solved["gen"][:, 1], rel=0.003)
    assert found["load_mw"] == pytest.approx(data["bus"][:, 2].sum(), rel=0.001)
    assert "no steady error" in str(design.calibration) and "recording's operating point" in design.guarantee


def test_the_static_estimate_has_the_exact_jacobian(wscc9):
    shifted = replace(wscc9.branches[1], tap=1.05, shift=0.1, g_from=0.01, transformer=True)
    case = replace(wscc9, branches=(wscc9.branches[0], shifted, *wscc9.branches[2:]), shunts=(grid.Shunt(5, 0.1, 0.2),))
    model = ndae.Model(case)
    matrices = ndae.Matrices(model, grid.all_channels(model.case))
    expected = expect(matrices, matrices.at_rest, np.full(30, 0.01), 0.003, 0.02)
    estimator = StaticEstimator(model.case, matrices.channels, expected)
    x, states = estimator.first_guess(model.flow), (np.arange(9) != 4, np.arange(3) != 2)
    assert np.abs(estimator.evaluate(x, np.ones(9, bool), np.ones(3, bool)).residuals).max() < 1e-5
    x = x + 0.05 * np.random.default_rng(0).standard_normal(len(x))
    ahead, behind = ([estimator.evaluate(x + d, *states).residuals for d in h * np.eye(len(x))] for h in (1e-6, -1e-6))
    exact = estimator.evaluate(x, *states).jacobian.toarray()
    assert np.allclose(np.subtract(ahead, behind).T / 2e-6, exact, rtol=1e-6, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_design_from_the_recording_and_one_made_offline_are_both_right(ieee39, offline, day39):
    fitted = ndae.design(ieee39, day39.pmu, dispatch=day39.dispatch)
    as_fitted, carried = fitted.estimate(day39.pmu), offline.estimate(day39.pmu, dispatch=day39.dispatch)
    for estimate in (as_fitted, carried):
        errors = estimate.errors(day39.truth)
        assert errors["delta"] < 0.004 and errors["omega"] < 5e-5 and not estimate.bad_data
        assert [(event.action, event.bus) for event in estimate.events] == [("fault", 16)]
    assert not as_fitted.calibrations and not as_fitted.provisional.any()
    assert len(carried.calibrations) == 1 and np.array_equal(carried["provisional"], carried.time < 1.5)
    assert offline.estimate(day39.pmu, calibrate=False).errors(day39.truth)["delta"] > 0.008


@pytest.mark.parametrize("structure", ["central", "decentralized"])
def test_on_another_day_steps_and_parts_equal_a_whole_run(wscc9, real_day, structure):
    run = real_day(wscc9, 5, ndae.LineTrip(time=3.004, from_bus=5, to_bus=6))
    design = ndae.design(wscc9, rate=30, structure=structure)
    whole, observer = design.estimate(run.pmu, dispatch=run.dispatch), design.observer(dispatch=run.dispatch)
    parts = design.stream((part(run.pmu, np.s_[k : k + 10]) for k in range(0, 150, 10)), dispatch=run.dispatch)
    for pieces in (list(parts), [observer.step(frame) for frame in run.pmu.phasors]):
        assert np.allclose(np.vstack([piece.values for piece in pieces]), whole.values, rtol=0, atol=1e-9)
        assert [event.candidates[0] for piece in pieces for event in piece.events] == ["5_6_1"]
    assert whole.errors(run.truth)["delta"] < 0.005


def test_the_dispatch_settles_a_machine_that_shares_its_bus_with_a_load(ieee39, offline, real_day):
    heavier = tuple(replace(load, p=1.25 * load.p) if load.bus == 39 else load for load in ieee39.loads)
    run = real_day(replace(ieee39, loads=heavier), 3)
    told, untold = (offline.estimate(run.pmu, dispatch=dispatch) for dispatch in (run.dispatch, ()))
    assert abs(told["delta_39_1"] - run.truth["delta_39_1"])[-1] < 0.005
    assert abs(untold["delta_39_1"] - run.truth["delta_39_1"])[-1] > 0.015


def test_a_dispatch_that_the_pmus_rule_out_is_named_and_does_no_harm(offline, day39):
    wrong = [replace(unit, p_mw=unit.p_mw / 2) if unit.bus == 32 else unit for unit in day39.dispatch]
    with pytest.warns(ndae.DataWarning, match="rule out the dispatch of unit 32_1"):
        estimate = offline.estimate(day39.pmu, dispatch=wrong)
    assert estimate.calibrations[0].contradicted == ("32_1",) and estimate.errors(day39.truth)["delta"] < 0.004
    with pytest.raises(ndae.InputError, match="names unit 32_9"):
        offline.observer(dispatch=[ndae.UnitOutput(32, "9", 1, 1)])
    with pytest.raises(ndae.InputError, match="goes with the recording"):
        ndae.design(offline.model.source, dispatch=day39.dispatch)


def test_each_channels_noise_is_measured_unless_the_user_sets_it(wscc9, real_day):
    run = ndae.simulate(wscc9, ndae.Scenario(3, noise=ndae.Noise(sigma=0)))
    noise = np.geomspace(5e-4, 0.02, len(run.pmu.channels))
    draws = np.random.default_rng(0).standard_normal((*run.pmu.phasors.shape, 2)).view(complex)[..., 0]
    recording = replace(run.pmu, phasors=run.pmu.phasors + noise * draws)
    assert ndae.design(wscc9, recording).matrices.channel_noise == pytest.approx(noise, rel=0.3)
    (calibration,) = ndae.design(wscc9).estimate(recording).calibrations
    assert calibration.matrices.channel_noise == pytest.approx(noise, rel=0.3)
    other_day = real_day(wscc9, 2).pmu
    stated = ndae.design(wscc9, other_day, weights=ndae.Weights(pmu=0.001))
    (carried,) = ndae.design(wscc9, weights=ndae.Weights(pmu=0.001)).estimate(other_day).calibrations
    assert all((fitted.matrices.channel_noise == 0.001).all() for fitted in (stated.calibration, carried))
    assert ndae.design(wscc9, recording, as_filed=True).calibration is None


def test_a_gain_stays_stable_on_pmus_that_are_far_noisier_than_it_was_designed_for(wscc9, design9):
    run = ndae.simulate(wscc9, ndae.Scenario(20, (ndae.LoadStep(time=3, change=0.05),), noise=ndae.Noise(sigma=0.02)))
    estimate = design9.estimate(run.pmu)
    assert estimate.errors(run.truth)["delta"] < 0.015 and not estimate.bad_data and not estimate.lost_track


def test_a_ratio_error_that_the_other_channels_show_is_found(ieee39):
    run = ndae.simulate(ieee39, ndae.Scenario(2, pmus=tuple(range(1, 40))))
    error = 1.008 * np.exp(1j * np.radians(0.4))
    skewed = replace(run.pmu, phasors=run.pmu.phasors * np.where(np.array(run.pmu.channels) == "V_4", error, 1))
    found = ndae.design(ieee39, skewed).calibration.to_dict()["channels"]["V_4"]
    assert (found["ratio_error"], found["phase_error_deg"]) == pytest.approx((0.008, 0.4), rel=0.15)


@pytest.mark.parametrize("first", [105, 118, 121, 126])
def test_a_start_before_in_or_just_after_a_fault(offline, day39, first):
    estimate = offline.estimate(part(day39.pmu, np.s_[first:]), dispatch=day39.dispatch)
    assert estimate.errors(day39.truth.to_frame()[first:])["delta"] < 0.007 and not estimate.lost_track
    assert not estimate.calibrations[0].distrusted and {event.action for event in estimate.events} <= {"fault"}


@pytest.mark.parametrize(
    "out", [{"branches_out": (name,)} for name in ("2_3_1", "16_17_1", "21_22_1", "4_5_1")] + [{"units_out": ("33_1",)}]
)
def test_a_line_or_a_unit_that_is_out_is_found_and_a_design_from_that_day_serves_another(
    ieee39, offline, real_day, day39, out, tmp_path
):
    run = real_day(ieee39, 7, FAULT, out=out | {"load_level": 0.8})
    ndae.design(ieee39, run.pmu).save(tmp_path / "d.npz")
    fitted, carried = ndae.load_design(tmp_path / "d.npz"), offline.estimate(run.pmu)
    for calibration in (fitted.calibration, *carried.calibrations):
        found = calibration.to_dict()
        assert found["branches_out"] + found["units_off"] == list(*out.values())
        assert next(iter(out.values()))[0] in str(calibration)
    own_day = fitted.estimate(run.pmu)
    assert [event.action for event in own_day.events] == ["fault"] and not own_day.calibrations
    for estimate, truth in ((own_day, run.truth), (carried, run.truth), (fitted.estimate(day39.pmu), day39.truth)):
        assert estimate.errors(truth)["delta"] < 0.008 and not estimate.bad_data


def test_the_loads_are_followed_through_an_hour_of_drift(ieee39, offline, real_day):
    ramp = [ndae.LoadStep(time=10.0 + 60 * k, change=0.15 / 60) for k in range(60)]
    run = real_day(ieee39, 3600, *ramp, instruments=ndae.Instruments(0.005, 0.3), step=1 / 120)
    estimate, end = offline.estimate(run.pmu, dispatch=run.dispatch), np.s_[-1000:]
    assert not estimate.events and not estimate.bad_data and 3 <= len(estimate.calibrations) <= 10
    assert np.abs(estimate["delta_39_1"] - run.truth["delta_39_1"])[end].max() < 0.01  # it shares its bus with a load
    assert np.abs(estimate.speeds - run.truth.speeds)[60:].max() < 2e-4  # no calibration makes a jump


def test_a_channel_that_is_silent_at_first_is_calibrated_later(wscc9, real_day):
    run = real_day(wscc9, 36)
    phasors = run.pmu.phasors.copy()
    phasors[:100, 4] = np.nan
    estimate = ndae.design(wscc9, rate=30).estimate(replace(run.pmu, phasors=phasors))
    assert [fitted.silent for fitted in estimate.calibrations] == [(run.pmu.channels[4],), ()] and not estimate.bad_data


def test_a_recording_in_the_wrong_unit_leaves_the_design_as_filed(wscc9, fault9):
    with pytest.warns(ndae.DataWarning, match="taken as filed: channel V_4.*in kV"):
        assert ndae.design(wscc9, replace(fault9.pmu, phasors=345 * fault9.pmu.phasors)).calibration is None


def test_a_calibrated_design_survives_a_file_and_tampering_does_not(ieee39, day39, tmp_path):
    design = ndae.design(ieee39, day39.pmu)
    design.save(tmp_path / "d.npz")
    again, stored = ndae.load_design(tmp_path / "d.npz"), dict(np.load(tmp_path / "d.npz"))
    assert str(again.calibration) == str(design.calibration)
    assert np.array_equal(again.estimate(day39.pmu).values, design.estimate(day39.pmu).values)
    np.savez(tmp_path / "t.npz", **stored | {"day_channels": stored["day_channels"] * [3, 1, 1, 1]})
    assert not ndae.load_design(tmp_path / "t.npz").verify().holds
    for name in ("day_voltage", "day_generation", "day_branches", "day_channels"):
        for damaged in (stored[name][1:], np.nan * stored[name]):
            np.savez(tmp_path / "t.npz", **stored | {name: damaged})
            with pytest.raises(ndae.InputError, match="damaged"):
                ndae.load_design(tmp_path / "t.npz")


def test_the_baselines_get_the_calibration_too(wscc9, real_day):
    run = real_day(wscc9, 6, ndae.LoadStep(time=3, change=0.05), out={"load_level": 0.6})
    names = ["ndae", "lav+ekf", "central-ekf"]
    result = ndae.compare(wscc9, run.pmu, run.truth, estimators=names, tune=False, as_filed=True, dispatch=run.dispatch)
    assert (result.table["delta"] < 0.01).all()
    uncalibrated = ndae.TwoStage(result.design.matrices).run(run.pmu)
    assert uncalibrated.errors(run.truth)["delta"] > 3 * result.table["delta"]["lav+ekf"]


def test_a_channel_that_is_far_off_is_named_and_corrected(offline, day39):
    skewed = replace(day39.pmu, phasors=day39.pmu.phasors * np.where(np.array(day39.pmu.channels) == "V_13", 1.1, 1))
    with pytest.warns(ndae.DataWarning, match=r"channel V_13 looks 1\.1 times too large"):
        estimate = offline.estimate(skewed, dispatch=day39.dispatch)
    assert estimate.errors(day39.truth)["delta"] < 0.004 and [event.bus for event in estimate.events] == [16]


@pytest.mark.parametrize(
    "options",
    [
        {"rate": 10},
        {"rate": 120, "discrete": True},
        {"rate": 30, "model": ndae.ModelOptions(controllers=True), "integral": False},
        {"rate": 30, "model": ndae.ModelOptions(zip=(0.2, 0.3, 0.5))},
    ],
)
def test_every_kind_of_design_is_carried_to_another_day(wscc9, real_day, options):
    step = ndae.LoadStep(time=3, bus=5, change=0.05)
    run = real_day(wscc9, 6, step, out={"load_level": 0.6}, rate=options["rate"])
    estimate = ndae.design(wscc9, **options).estimate(run.pmu)
    assert estimate.errors(run.truth)["delta"] < 0.005 and not estimate.events and len(estimate.calibrations) == 1


def test_a_later_calibration_keeps_a_reclosure_that_was_not_announced(wscc9, real_day):
    fault = ndae.LineFault(time=2.504, from_bus=5, to_bus=6, position=0.5, clear_near=0.1, x=0.2, reclose=2.0)
    run = real_day(wscc9, 36, fault, ndae.LoadStep(time=8, change=0.1))
    estimate = ndae.design(wscc9, rate=30).estimate(run.pmu, events=[ndae.Switching(2.62, "open", 5, 6)])
    assert estimate.events[-1].action == "close" and estimate.events[-1].time < 5
    assert [calibration.to_dict()["branches_out"] for calibration in estimate.calibrations] == [[], []]
