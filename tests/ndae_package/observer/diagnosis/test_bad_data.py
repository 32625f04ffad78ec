from dataclasses import replace

import numpy as np
import pytest

import ndae


@pytest.fixture(scope="module")
def kundur():
    case = ndae.load_case("kundur")
    fault = ndae.BusFault(time=3.004, bus=8, x=0.03)
    return ndae.design(case), ndae.simulate(case, ndae.Scenario(duration=10, events=(fault,)))


@pytest.mark.parametrize("seed", range(4))
def test_gaps_gross_errors_and_a_silent_pmu(kundur, seed):
    (design, run), draws = kundur, np.random.default_rng(seed)
    phasors = run.pmu.phasors.copy()
    gross = draws.random(phasors.shape) < 0.005
    phasors += 0.4 * gross * np.exp(2j * np.pi * draws.random(phasors.shape))
    phasors[draws.random(phasors.shape) < 0.03] = np.nan
    phasors[300:330, [channel.bus == design.pmus[seed] for channel in design.matrices.channels]] = np.nan
    clean, dirty = design.estimate(run.pmu), design.estimate(replace(run.pmu, phasors=phasors))
    for kind, factor in {"delta": 2, "omega": 2, "voltage": 3}.items():
        assert dirty.errors(run.truth)[kind] < factor * clean.errors(run.truth)[kind]
    assert np.array_equal(dirty["missing"], np.isnan(phasors).sum(axis=1))
    present = dict(zip(design.channels, (gross & np.isfinite(phasors)).sum(axis=0), strict=True))
    assert all(count <= present[name] for name, count in dirty.bad_data.items())
    assert sum(dirty.bad_data.values()) > 0.8 * sum(present.values())
    assert [event.action for event in dirty.events] == ["fault"] and not clean.bad_data


def test_a_channel_that_sticks_is_named_and_left_out(kundur):
    design, run = kundur
    phasors, k = run.pmu.phasors.copy(), 0
    phasors[300:, k] = phasors[300, k]
    estimate = design.estimate(replace(run.pmu, phasors=phasors))
    assert list(estimate.bad_data) == [design.channels[k]] and estimate.errors(run.truth)["voltage"] < 0.002


@pytest.mark.parametrize("seconds", [0.3, 16])
def test_it_recovers_at_once_from_a_gap_in_which_the_angle_drifts(wscc9, design9, seconds):
    step = ndae.LoadStep(time=2.1, change=0.05)
    run = ndae.simulate(wscc9, ndae.Scenario(duration=seconds + 4, events=(step,), pmus=(4, 6, 8)))
    gap = (run.pmu.time >= 2) & (run.pmu.time < 2 + seconds)
    estimate = design9.estimate(replace(run.pmu, phasors=np.where(gap[:, None], np.nan, run.pmu.phasors)))
    assert np.isfinite(estimate.values).all() and not estimate.events
    assert estimate.errors(run.truth, 2 + seconds)["voltage"] < 0.001
    assert estimate.errors(run.truth, 2.7 + seconds)["delta"] < 0.003


def test_a_pmu_that_the_file_lacks_is_missing_throughout(design9, fault9):
    with pytest.warns(ndae.DataWarning, match="no channel I_8_9_1"):
        estimate = design9.estimate(ndae.Recording(fault9.pmu.time, design9.channels[:-1], fault9.pmu.phasors[:, :-1]))
    assert estimate.missing.min() == 1 and estimate.errors(fault9.truth)["delta"] < 0.003


def test_each_reversed_current_is_named_and_corrected_or_else_refused(design9, fault9):
    for k, name in enumerate(design9.channels):
        wrong = replace(fault9.pmu, phasors=fault9.pmu.phasors * np.where(np.arange(12) == k, -1, 1))
        with pytest.warns(ndae.DataWarning, match=f"channel {name} looks reversed"):
            assert design9.estimate(wrong).errors(fault9.truth)["delta"] < 0.003
        with pytest.raises(ndae.InputError, match=f"channel {name} looks reversed"):
            design9.estimate(wrong, calibrate=False)


def with_changed(recording, prefix, change):
    touched = [name.startswith(prefix) for name in recording.channels]
    return replace(recording, phasors=np.where(touched, change(recording.phasors), recording.phasors))


@pytest.mark.parametrize(
    ("prefix", "change", "message"),
    [
        ("V", lambda y: 345 * y, "V_4.*V_8.*looks in kV"),
        ("I", lambda y: y / 167.3, "currents are about 1.. times smaller"),
        ("", lambda y: abs(y) * np.exp(1j * np.radians(np.angle(y))), "radians"),
    ],
)
def test_a_file_in_wrong_units_is_refused(design9, fault9, prefix, change, message):
    with pytest.raises(ndae.InputError, match=message):
        design9.estimate(with_changed(fault9.pmu, prefix, change))


@pytest.mark.parametrize(
    ("prefix", "factor", "message"),
    [
        ("V_6", 3**-0.5, "V_6.*√3 times too small"),
        ("I", -1, "every current looks reversed"),
        ("I_6", -1, "every current at bus 6.*reversed"),
        ("I_4_5", 167.3, "I_4_5_1 looks to be in amperes"),
    ],
)
def test_some_channels_in_wrong_units_are_named_and_corrected(design9, fault9, prefix, factor, message):
    with pytest.warns(ndae.DataWarning, match=message):
        estimate = design9.estimate(with_changed(fault9.pmu, prefix, lambda y: factor * y))
    assert estimate.errors(fault9.truth)["delta"] < 0.003


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_another_operating_point_is_no_mistake(wscc9, design9, seed):
    draw = np.random.default_rng(seed).uniform
    loads = tuple(replace(load, p=load.p * draw(0.7, 1.3), q=load.q * draw(0.7, 1.3)) for load in wscc9.loads)
    units = tuple(replace(unit, p=unit.p * draw(0.6, 1.1)) for unit in wscc9.generators)
    run = ndae.simulate(replace(wscc9, loads=loads, generators=units), ndae.Scenario(duration=8, pmus=(4, 6, 8)))
    estimate = design9.estimate(run.pmu)
    assert not estimate.events and estimate.errors(run.truth, 5)["delta"] < 0.003
