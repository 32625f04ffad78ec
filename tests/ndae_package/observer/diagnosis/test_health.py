import numpy as np

from ndae._numerics.packing import Packed
from ndae._observer.diagnosis.health import IS_BIASED, make_health, watch
from ndae._observer.output import empty_output
from ndae._results.sample_flags import BAD_DATA, MISSING
from ndae._results.trajectory import row_size


def test_it_stops_when_a_channel_falls_silent_and_when_a_block_has_blamed_one(network):
    matrices, health = network.matrices, Packed(make_health(network.matrices, 30, 1.0))
    out = empty_output(90, row_size(matrices.model), len(matrices.channels), len(matrices.model.z0))
    for table in out:
        table[:] = 0
    out.flags[:, 2], out.flags[:, 4] = MISSING, BAD_DATA
    frames = matrices.at_rest + 1e-4 * np.random.default_rng(0).standard_normal(out.flags.shape)
    assert watch(health, frames, *out, False) == 30
    assert np.flatnonzero(health.contents.is_silent).tolist() == [2]
    assert watch(health, frames[30:], *out.rows(30), False) == 30
    assert np.flatnonzero(health.contents.troubles == IS_BIASED).tolist() == [4]
