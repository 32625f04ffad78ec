import numpy as np

import ndae
from ndae._observer.diagnosis.assessment import has_slipped
from ndae._observer.diagnosis.synchronism import slipped_turns


def test_a_slip_is_a_gap_of_half_a_turn_and_whole_turns_close_it(ieee39, from_python):
    network = ndae.design(ieee39, rate=30).observer()._designed.network
    model, assessment, is_found = network.matrices.model, network.assessment, from_python(has_slipped)
    outcomes = set()
    for from_rest in np.random.default_rng(0).normal(0, 3, (200, len(model.units))):
        z = model.z0.copy()
        z[model.angle_states] += from_rest
        widest = np.diff(np.sort(assessment.rest_position + from_rest)).max()
        turns, names = slipped_turns(assessment, network.islands, from_rest)
        assert is_found(assessment, network.plant, z) == (widest > np.pi) == bool(names)
        assert model.sizes[turns != 0].sum() <= model.sizes.sum() / 2
        outcomes.add(bool(names))
    assert outcomes == {False, True}
