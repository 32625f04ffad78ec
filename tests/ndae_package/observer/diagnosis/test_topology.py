from dataclasses import replace

import numpy as np
import pytest

import ndae


@pytest.fixture(scope="module")
def design39():
    return ndae.design(ndae.load_case("ieee39"))


def simulate(design, *events, **options):
    return ndae.simulate(
        design.model.source, ndae.Scenario(**{"duration": 5} | options, events=events, pmus=design.pmus)
    )


@pytest.mark.parametrize("ends", [(1, 2), (3, 4), (5, 6), (8, 9), (13, 14), (16, 17), (21, 22), (26, 28)])
def test_a_trip_is_located_in_time_whether_measured_or_not(design39, ends):
    run = simulate(design39, ndae.LineTrip(time=2.504, from_bus=ends[0], to_bus=ends[1]))
    found, told = design39.estimate(run.pmu), design39.estimate(run.pmu, events=[ndae.Switching(2.504, "open", *ends)])
    (event,) = found.events
    assert event.action == "open" and "{}_{}_1".format(*ends) in event.candidates and event.detected < 2.504 + 0.25
    assert [event.detected for event in told.events] == [None]
    assert told.errors(run.truth)["voltage"] < 0.001 and found.errors(run.truth, 2.75)["voltage"] < 0.001


def test_parallel_circuits_that_no_pmu_separates_are_all_listed():
    design = ndae.design(ndae.load_case("kundur"), [5, 6, 10, 11, 9])
    run = simulate(design, ndae.LineTrip(time=2.504, from_bus=7, to_bus=8, circuit="2"))
    (event,) = design.estimate(run.pmu).events
    assert {"7_8_1", "7_8_2"} <= set(event.candidates) and "cannot tell" in str(event)


@pytest.mark.parametrize("options", [{}, {"structure": "decentralized"}, {"rate": 10}])
def test_a_line_fault_its_clearing_and_the_reclosure(wscc9, options):
    design = ndae.design(wscc9, [4, 6, 8], **options)
    fault = ndae.LineFault(time=2.504, from_bus=7, to_bus=8, position=0.5, clear_near=0.1, x=0.05, reclose=1.0)
    run = simulate(design, fault, rate=design.rate)
    estimate = design.estimate(run.pmu)
    assert [event.action for event in estimate.events] == ["fault", "open", "close"]
    assert [(event.from_bus, event.to_bus) for event in estimate.events[1:]] == [(7, 8)] * 2
    assert not estimate.bad_data and estimate.errors(run.truth, 3)["voltage"] < 0.003


def test_a_fault_at_a_bus_with_no_load(design39):
    run = simulate(design39, ndae.BusFault(time=2.504, bus=14, x=0.01))
    estimate = design39.estimate(run.pmu)
    (event,) = estimate.events
    assert (event.action, event.bus, event.time, event.end) == (
        "fault",
        14,
        pytest.approx(151 / 60),
        pytest.approx(157 / 60),
    )
    assert estimate.errors(run.truth)["voltage"] < 0.004


def test_a_line_that_is_open_from_the_start(wscc9, design9):
    run = ndae.simulate(wscc9.with_branch(wscc9.find_branch(5, 6), False), ndae.Scenario(duration=6, pmus=(4, 6, 8)))
    phasors = np.insert(run.pmu.phasors, design9.channels.index("I_6_5_1"), 0, axis=1)
    estimate = design9.estimate(ndae.Recording(run.pmu.time, design9.channels, phasors))
    assert [event.candidates for event in estimate.events] == [("5_6_1",)]
    assert estimate.errors(run.truth)["voltage"] < 0.001


def test_ten_quiet_minutes_and_load_steps_give_no_event(design39):
    steps = [ndae.LoadStep(time=100.0 * k, bus=bus, change=0.15) for k, bus in enumerate((4, 16, None, 39), 1)]
    steps[2] = replace(steps[2], change=-0.03)
    estimate = design39.estimate(simulate(design39, *steps, duration=600, load_variation=0.01).pmu)
    assert estimate.events == () and not estimate.bad_data


def test_parts_and_steps_equal_a_whole_run(design9):
    run = simulate(design9, ndae.LineFault(time=1.004, from_bus=5, to_bus=6, x=0.05), duration=2)
    phasors = run.pmu.phasors.copy()
    phasors[29, 3] += 0.4
    phasors[40:50] = np.nan
    recording = replace(run.pmu, phasors=phasors)
    whole, observer = design9.estimate(recording), design9.observer()
    parts = list(
        design9.stream(
            ndae.Recording(recording.time[k : k + 30], recording.channels, phasors[k : k + 30]) for k in (0, 30, 60, 90)
        )
    )
    for pieces in (parts, [observer.step(frame) for frame in phasors]):
        assert np.allclose(np.vstack([piece.values for piece in pieces]), whole.values, rtol=0, atol=1e-9)
        assert [event for piece in pieces for event in piece.events] == list(whole.events) != []


@pytest.mark.filterwarnings("ignore:the machines lose synchronism")
@pytest.mark.parametrize("ends", [(16, 19), (2, 30)])
def test_the_main_island_is_tracked_when_the_grid_splits(design39, ends):
    run = simulate(design39, ndae.LineTrip(time=2.504, from_bus=ends[0], to_bus=ends[1]), duration=4)
    estimate = design39.estimate(run.pmu)
    first = ("30_1", "2_30_1") if ends == (2, 30) else ("16_19_1",)  # to the PMUs, unit 30 might have tripped
    assert estimate.events[0].candidates[: len(first)] == first
    assert np.abs(estimate["delta_32_1"] - run.truth["delta_32_1"]).max() < 0.01


def test_on_a_calendar_a_known_event_in_seconds_counts_from_the_first_frame(design9):
    run = simulate(design9, ndae.LineTrip(time=2.504, from_bus=5, to_bus=6), duration=3)
    dated = replace(run.pmu, time=run.pmu.time + 1710417600)
    (event,) = design9.estimate(dated, events=[ndae.Switching(2.504, "open", 5, 6)]).events
    assert str(event) == "2024-03-14 12:00:02.504 UTC: branch 5-6 circuit 1 opens (given)"
