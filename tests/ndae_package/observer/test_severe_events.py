"""Several switchings, islands, pole slips and what nothing explains, from the frames to the events and error bars."""

from dataclasses import replace

import numpy as np
import pytest

import ndae
from ndae._observer.diagnosis import explanation

pytestmark = pytest.mark.filterwarnings("ignore:the machines lose synchronism")
TIE = [ndae.LineTrip(time=3.004, from_bus=7, to_bus=8, circuit=circuit) for circuit in "12"]


@pytest.fixture(scope="module", params=["central", "decentralized"])
def design(request):
    return ndae.design("kundur", rate=30, structure=request.param)


def run_of(*events, duration=7, **options):
    return ndae.simulate("kundur", ndae.Scenario(duration, events, **{"rate": 30} | options))


def angles(states):
    return states.variables[:, states.model.angle_states]


def angle_errors(estimate, run):
    return np.angle(np.exp(1j * (angles(estimate) - angles(run.truth))))


@pytest.mark.parametrize("seed", range(8))
def test_two_lines_or_a_cleared_bus_are_each_named_in_time(ieee39, severe, seed):
    kind = (severe.parallel_circuits, severe.cleared_bus)[seed % 2]
    events, run = severe.stage(ieee39, kind, seed, ndae.Scenario(6, rate=30, seed=seed))
    found = [event for event in ndae.design(ieee39, rate=30).estimate(run.pmu).events if event.action == "open"]
    opened = severe.switchings_of(events)
    assert len(found) == len(opened)
    for switching in opened:
        name = f"{switching.from_bus}_{switching.to_bus}_{switching.circuit}"
        assert any(name in event.candidates and abs(event.time - switching.time) < 0.1 for event in found)


def test_islands_are_followed_at_their_own_frequencies(design):
    run = run_of(*TIE, duration=9)
    estimate = design.estimate(run.pmu)
    assert [event.action for event in estimate.events] == ["open", "open", "island"]
    assert estimate.events[2].candidates == ("1", "2", "5", "6", "7")
    assert np.ptp(run.truth.speeds[-1]) > 0.01
    assert estimate.verdict == "good"
    assert estimate.errors(run.truth)["delta"] < 0.002


def test_an_island_ends_when_it_is_joined_again(design, severe):
    run = run_of(*(replace(trip, reclose=0.5) for trip in TIE))
    estimate = design.estimate(run.pmu)
    assert [event.action for event in estimate.events] == ["open", "open", "island", "close", "close"]
    assert estimate.events[2].end == pytest.approx(3.504, abs=0.04)
    assert "become an island, until 3.5" in str(estimate.events[2])
    told = design.estimate(run.pmu, events=severe.switchings_of([replace(trip, reclose=0.5) for trip in TIE]))
    assert estimate.errors(run.truth)["delta"] < 1.5 * told.errors(run.truth)["delta"]


def test_a_unit_is_followed_through_a_solid_fault_at_its_terminals_and_its_slip(design, severe):
    (staged,), run = severe.stage(design.model.source, severe.pole_slip, 0, ndae.Scenario(10, rate=30))
    estimate = design.estimate(run.pmu)
    fault, slip = estimate.events[:2]
    assert (fault.action, fault.bus, slip.action) == ("fault", staged.bus, "out_of_step")
    gaps = np.diff(np.sort(angles(run.truth)), axis=1).max(axis=1)
    assert len(slip.candidates) <= 2
    assert slip.time == pytest.approx(run.truth.time[(gaps > np.pi).argmax()], abs=0.1)
    assert not estimate.lost_track
    assert np.sqrt(np.mean(angle_errors(estimate, run)[60:] ** 2, axis=0)).max() < 0.05


@pytest.mark.parametrize("rate", [10, 30])
def test_steps_equal_a_whole_run_with_their_events_and_error_bars(rate):
    design = ndae.design("kundur", rate=rate)
    fault = ndae.BusFault(time=2.904, bus=7, x=0.01)
    run = run_of(fault, *(replace(trip, reclose=1.5) for trip in TIE), rate=rate)
    whole, observer = design.estimate(run.pmu), design.observer()
    steps = [observer.step(frame) for frame in run.pmu.phasors]
    assert "island" in [event.action for event in whole.events]
    assert [event for step in steps for event in step.events] == list(whole.events)
    assert np.allclose(np.vstack([step.values for step in steps]), whole.values, rtol=0, atol=1e-7)
    for k in (3 * rate, 4 * rate):
        assert np.allclose(steps[k].uncertainty.iloc[0], whole.uncertainty.iloc[k], rtol=1e-4)


@pytest.mark.parametrize("hertz", [-2, 0.5])
def test_the_frequency_changes_neither_the_verdict_nor_the_errors(design, hertz):
    run = run_of(ndae.BusFault(time=3.004, bus=8, x=0.03))
    turn = 2 * np.pi * hertz * run.pmu.time[:, None]
    nominal = design.estimate(run.pmu)
    turned = design.estimate(replace(run.pmu, phasors=run.pmu.phasors * np.exp(1j * turn)))
    assert (turned.verdict, turned.events) == ("good", nominal.events)
    assert np.abs(angles(turned) - angles(nominal) - turn)[60:].max() < 3e-4


def test_what_no_hypothesis_explains_widens_the_bars_and_is_a_finding(ieee39, monkeypatch):
    monkeypatch.setattr(explanation, "_single_event", lambda *_: None)
    monkeypatch.setattr(explanation, "_with_several_branches", lambda *_: None)
    trips = [ndae.LineTrip(time=2.004, from_bus=a, to_bus=b) for a, b in ((21, 22), (2, 3))]
    run = ndae.simulate(ieee39, ndae.Scenario(7, tuple(trips), 30))
    estimate = ndae.design(ieee39, rate=30).estimate(run.pmu, calibrate=False)
    deviations = estimate.uncertainty.filter(like="delta_").to_numpy()
    assert estimate.events == ()
    assert any("nothing explains a change near bus" in finding.text for finding in estimate.findings)
    assert (np.abs(angle_errors(estimate, run)) < 2 * deviations)[70:].mean() > 0.95
    voltage_deviations = estimate.uncertainty["va_21"]
    assert voltage_deviations.iloc[-1] > 3 * voltage_deviations.iloc[50]
    assert abs(estimate["va_21"] - run.truth["va_21"])[-1] < 3 * voltage_deviations.iloc[-1]


def test_a_fault_beyond_the_pmus_has_its_bus_among_the_candidates_and_gets_its_end(kundur_design):
    instruments = ndae.Instruments(filter_cycles=2, class_m=kundur_design.pmus[::2])
    (fault,) = kundur_design.estimate(run_of(ndae.BusFault(time=3.004, bus=8), instruments=instruments).pmu).events
    assert 8 not in kundur_design.pmus
    assert "8" in fault.candidates
    assert fault.end == pytest.approx(3.104, abs=0.15)


@pytest.fixture(scope="module")
def npcc(andes_cases):
    case = ndae.load_case(andes_cases / "npcc/npcc.raw", dyr=andes_cases / "npcc/npcc_full.dyr")
    return case, ndae.design(case, rate=30)


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
def test_the_trip_of_one_of_two_units_on_a_bus_is_reported(npcc, real_day):
    case, design = npcc
    run = real_day(case, 5, ndae.GeneratorTrip(time=3.004, bus=23, id="2"))
    (trip,) = design.estimate(run.pmu, dispatch=run.dispatch).events
    assert trip.action == "trip"
    assert "23_2" in trip.candidates


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
def test_no_fast_mode_of_the_error_is_left_to_ring(npcc, tmp_path):
    npcc[1].save(tmp_path / "npcc.npz")
    system, gain = ndae.load_design(tmp_path / "npcc.npz").sampled_loop()
    poles = 30 * np.log(np.linalg.eigvals(system.A - gain @ system.C @ system.A) + 0j)
    fast = poles[(poles.imag > 2 * np.pi * 4) & (poles.imag < 2 * np.pi * 14)]
    assert len(fast) > 0
    assert (-fast.real / np.abs(fast)).min() > 0.05


@pytest.mark.parametrize("lost", range(92, 97))
def test_a_lost_frame_does_not_end_a_fault(kundur_design, lost):
    run = run_of(ndae.BusFault(time=3.004, bus=8, x=0.01, duration=0.3), duration=4)
    run.pmu.phasors[lost] = np.nan
    (fault,) = kundur_design.estimate(run.pmu).events
    assert fault.end == pytest.approx(3.304, abs=0.04)


def test_a_dead_bus_is_not_calibrated_and_is_right_again_once_it_is_back(ieee39):
    trips = [ndae.LineTrip(time=2.004, from_bus=bus, to_bus=15, reclose=6) for bus in (14, 16)]
    run = ndae.simulate(ieee39, ndae.Scenario(10, tuple(trips), 30))
    estimate = ndae.design(ieee39, rate=30).estimate(run.pmu, tuning={"drift_interval": 2})
    assert [event.action for event in estimate.events] == ["open", "open", "close", "close"]
    assert not [calibration for calibration in estimate.calibrations if 2 < calibration.time < 8]
    assert estimate.errors(run.truth, 8.5)["voltage"] < 0.002


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
def test_short_lines_do_not_crowd_out_an_opening_whose_current_is_not_measured(npcc, real_day):
    case, design = npcc
    run = real_day(case, 4, ndae.LineTrip(time=3.004, from_bus=130, to_bus=131))
    (opening,) = design.estimate(run.pmu, dispatch=run.dispatch).events
    assert not {130, 131} & set(design.pmus)
    assert (opening.action, opening.candidates[0]) == ("open", "130_131_1")
    assert opening.detected < 3.11


def test_the_bars_allow_for_a_rival_of_the_branch_that_is_taken_to_be_open(monkeypatch):
    def with_rival(case, positions, *times, event=explanation.switching_event):
        return event(case, [*positions, case.find_branch(3, 6, "1")], *times)

    run = ndae.simulate(
        "wscc9", ndae.Scenario(5, (ndae.LineTrip(time=3.004, from_bus=4, to_bus=5),), pmus=(4, 5, 7, 8))
    )
    design = ndae.design("wscc9", run.pmu)
    sure = design.estimate(run.pmu).uncertainty.iloc[-1]
    monkeypatch.setattr(explanation, "switching_event", with_rival)
    unsure = design.estimate(run.pmu).uncertainty.iloc[-1]
    assert sure["delta_3_1"] < 0.1 and unsure["delta_3_1"] > 1
    assert unsure["delta_1_1"] == pytest.approx(sure["delta_1_1"], rel=0.1)
