import numpy as np
import pytest

from ndae._observer.estimate.reference_frames import angles_ahead, island_means


def opened(network, is_chosen):
    return network.with_branches({k: False for k, branch in enumerate(network.case.branches) if is_chosen(branch)})


def test_the_main_island_has_the_most_load_and_each_has_its_own_angle(network):
    split = opened(network, lambda branch: {branch.from_bus, branch.to_bus} == {7, 8})
    islands, matrices = split.islands, split.matrices
    assert islands.of_unit.tolist() == [1, 1, 0, 0]
    assert island_means(islands, np.array([2.0, 2, 5, 5])) == pytest.approx([5, 2])
    frame = matrices.at_rest * np.exp(1j * np.array([0.3, -2.0]))[islands.of_channel]
    assert angles_ahead(matrices, islands, frame, matrices.at_rest) == pytest.approx([0.3, -2])


def test_a_dead_bus_is_no_island(network):
    islands = opened(network, lambda branch: 8 in (branch.from_bus, branch.to_bus)).islands
    assert islands.total == 2
    assert np.flatnonzero(~islands.is_fed).tolist() == [network.case.bus_index[8]]
