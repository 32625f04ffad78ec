import numpy as np
import pytest

from ndae._observer.estimate.thrown_gain import thrown_gain


@pytest.mark.parametrize("k", range(4))
@pytest.mark.parametrize("synchronising", [1, 0, -1])
def test_the_error_decays_whichever_way_the_synchronising_torque_acts(network, k, synchronising):
    error, model = network.gain.error, network.matrices.model
    rows, emf_rows = slice(*model.offsets[k : k + 2]), slice(2 * k, 2 * k + 2)
    flow = error.flow.copy()
    flow[model.speed_states[k], model.angle_states[k]] *= synchronising
    seen = error.information[emf_rows, emf_rows] @ error.emf[emf_rows, rows].toarray()
    assert np.linalg.eigvals(flow[rows, rows] + thrown_gain(error, k)[0] @ seen).real.max() < 0
