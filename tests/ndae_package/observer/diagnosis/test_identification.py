import numpy as np
import pytest


@pytest.mark.parametrize("name", ["V_6", "I_6_5_1", "I_9_8_2"])
def test_a_gross_error_is_blamed_and_does_not_move_the_fit(network, fitted, name):
    matrices = network.matrices
    channel, frame = [channel.name for channel in matrices.channels].index(name), matrices.at_rest.copy()
    frame[channel] += 0.3
    stepper = fitted(network, frame)
    assert stepper.blamed_channels == [channel]
    assert np.abs(stepper.workspace.fit.xi - matrices.model.xi0.view(float)).max() < 1e-4


def test_a_sound_frame_does_not_misfit(network, fitted):
    assert fitted(network, network.matrices.at_rest).workspace.detector.state["misfit_frames"] == 0
