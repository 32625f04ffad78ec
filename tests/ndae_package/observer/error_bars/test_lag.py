import numpy as np
import pytest

from ndae._observer.error_bars.lag import follow_lag, make_lag
from ndae._observer.error_bars.periods import Period
from ndae._observer.estimate.prediction import make_states


def test_an_angle_that_keeps_needing_a_correction_shows_the_error_in_its_speed(network, from_python):
    model, follow = network.matrices.model, from_python(follow_lag)
    lag, states = make_lag(network.matrices, 1 / 30), make_states(np.zeros(len(model.z0)), len(model.units))
    states.z[model.angle_states[0]] = 2 * np.pi * 60 * 1e-4 / 30
    for _ in range(300):
        follow(lag, states, True, 1 / 30)
    assert np.sqrt(lag.square[model.speed_states]) == pytest.approx([1e-4, 0, 0, 0], rel=1e-3)


def test_a_fault_hides_the_unit_at_its_bus_and_no_other(network):
    usual = Period(0, network.matrices, network.islands).frame_errors
    internal, _ = Period(0, network.matrices, network.islands, (network.case.bus_index[2],)).added_errors(usual)
    assert internal[1] > 0.1
    assert np.delete(internal, 1).max() < 0.005
