from dataclasses import replace

import numpy as np
import pytest

import ndae


@pytest.fixture(scope="module")
def opening():
    trip = ndae.LineTrip(time=3.0, from_bus=7, to_bus=8, circuit="2")
    return ndae.simulate("kundur", ndae.Scenario(6, (trip,), 30))


@pytest.mark.parametrize("error", [-0.6, -0.04, 0.0, 0.001, 0.6])
def test_a_given_switching_is_reported_once_though_its_time_is_off(kundur_design, opening, error):
    estimate = kundur_design.estimate(opening.pmu, events=[ndae.Switching(3 + error, "open", 7, 8, "2")])
    assert [(event.action, event.circuit, event.detected) for event in estimate.events] == [("open", "2", None)]
    assert estimate.errors(opening.truth, 3.3)["voltage"] < 0.002


def test_so_it_is_with_stamps_that_are_cut_to_milliseconds(kundur_design, opening):
    cut = replace(opening.pmu, time=np.floor(1000 * opening.pmu.time - 1e-3) / 1000 + 1710417600)
    estimate = kundur_design.estimate(cut, events=[ndae.Switching(1710417603, "open", 7, 8, "2")])
    assert [(event.action, event.circuit, event.detected) for event in estimate.events] == [("open", "2", None)]


def test_one_that_never_happens_is_taken_back(kundur_design):
    run = ndae.simulate("kundur", ndae.Scenario(6, (), 30))
    estimate = kundur_design.estimate(run.pmu, events=[ndae.Switching(3, "open", 8, 9, "1")])
    assert [(event.action, event.detected is None) for event in estimate.events] == [("open", True), ("close", False)]
