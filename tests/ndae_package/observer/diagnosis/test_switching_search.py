import numpy as np
import pytest

import ndae
from ndae._observer.diagnosis.safety_net import errors_to_add
from ndae._observer.diagnosis.switching_search import SwitchingSearch


@pytest.fixture(scope="module")
def network39(ieee39):
    return ndae.design(ieee39, rate=30).observer()._designed.network


@pytest.mark.parametrize(
    "names",
    [("16_17_1", "16_21_1"), ("2_3_1", "26_27_1"), ("3_4_1", "4_5_1", "4_14_1"), ("14_15_1", "16_17_1")],
)
def test_the_opened_set_is_found(network39, fitted, frame_after, names):
    fitted(network39, frame_after(network39, *names))
    found = SwitchingSearch(network39).best()
    assert {network39.case.branches[k].name for k in found.branches} == set(names)


def test_a_sound_frame_gives_no_set_and_needs_no_safety_net(network39, fitted):
    fitted(network39, network39.matrices.at_rest)
    assert SwitchingSearch(network39).best() is None
    assert errors_to_add(network39, None) is None


def test_the_safety_net_covers_the_lost_current_near_an_opening_and_nothing_far_away(network39, fitted, frame_after):
    fitted(network39, frame_after(network39, "21_22_1"))
    added, index = errors_to_add(network39, None), network39.case.bus_index
    assert min(added[2 * index[21]], added[2 * index[22]]) > 5  # the line carried 6 pu
    assert not added[[2 * index[bus] for bus in (1, 5, 9, 29)]].any()
    assert not added[network39.matrices.layout.channels][np.repeat(network39.matrices.is_voltage, 2)].any()
    assert errors_to_add(network39, added) is None
