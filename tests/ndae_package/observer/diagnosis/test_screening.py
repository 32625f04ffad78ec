import numpy as np
import pytest

from ndae._numerics.packing import Packed
from ndae._observer.diagnosis.screening import SETTLED, STEP, make_screen, screen_frames
from ndae._results.sample_flags import AFTER_OUTLIER, SUSPECT


def screened(matrices, change, hertz):
    frames = matrices.at_rest + 0.001 * np.random.default_rng(0).standard_normal((150, len(matrices.channels)))
    change(frames)
    frames *= np.exp(2j * np.pi * hertz * np.arange(150) / 30)[:, None]
    flags, signals = np.zeros(frames.shape, np.uint8), np.zeros(150, np.intp)
    screen_frames(Packed(make_screen(matrices, 30)), frames, frames.copy(), flags, signals)
    return flags, signals


@pytest.mark.parametrize("hertz", [0, -2, 2])
def test_a_spike_is_flagged_and_is_no_step(network, hertz):
    def spike(frames):
        frames[60, 3] += 0.1

    flags, signals = screened(network.matrices, spike, hertz)
    assert np.argwhere(flags).tolist() == [[60, 3], [61, 3]]
    assert flags[60:62, 3].tolist() == [SUSPECT, AFTER_OUTLIER]
    assert not signals.any()


@pytest.mark.parametrize("hertz", [0, -2, 2])
def test_a_small_step_is_seen_half_a_second_after_a_large_one(network, hertz):
    def steps(frames):
        frames[60:] *= 0.6
        frames[75:] *= 1.1

    flags, signals = screened(network.matrices, steps, hertz)
    assert np.flatnonzero(signals & STEP).tolist() == [60, 75]
    assert np.flatnonzero(signals & SETTLED).tolist() == [62, 77]
    assert not flags.any()
