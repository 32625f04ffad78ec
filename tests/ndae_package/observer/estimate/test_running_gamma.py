"""The printed γ holds for the observer as it runs, against a grid that moves in continuous time."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ndae

STRUCTURES = {"continuous": {}, "discrete": {"discrete": True}, "decentralized": {"structure": "decentralized"}}


def largest_measured_gain(worst_case, design):
    observer, matrices = design.observer(calibrate=False), design.matrices
    frequencies = 0.1, *worst_case.swing_frequencies(matrices), 0.45 * design.rate
    return max(worst_case.measured_gain(observer, matrices, hertz) for hertz in frequencies)


@pytest.mark.parametrize("rate", [10, 20, 25, 30, 60, 120])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_worst_sinusoid_stays_under_gamma(wscc9, worst_case, structure, rate):
    design = ndae.design(wscc9, [4, 6, 8], rate=rate, **STRUCTURES[structure])
    measured = largest_measured_gain(worst_case, design)
    assert measured < design.gamma and measured < design.certificates["sampled"].gamma
    assert measured == pytest.approx(design._response.peak, rel=0.06)
    assert f"0.1 to {rate / 2:g} Hz is below {design.certificates['sampled'].gamma:.4g}" in design.guarantee


def test_a_file_of_format_2_opens_with_its_true_gamma(wscc9, worst_case, tmp_path):
    design = ndae.design(wscc9, [4, 6, 8], rate=10)
    design.save(tmp_path / "new.npz")
    stored = dict(np.load(tmp_path / "new.npz"))
    np.savez(tmp_path / "old.npz", **stored | {"format_version": 2, "gamma": stored.pop("gamma_synthesis")})
    opened = ndae.load_design(tmp_path / "old.npz")
    assert opened.verify().holds and opened.gamma == pytest.approx(design.gamma)
    assert 3 * opened.gamma_synthesis < largest_measured_gain(worst_case, opened) < opened.gamma

    understated = replace(design, gamma=design.gamma_synthesis).verify()
    assert not understated.holds
    assert "1.32 Hz" in replace(design, gamma=0.9 * design.gamma).verify().reason


@pytest.mark.parametrize("kind", ["continuous", "discrete", "decentralized"])
def test_released_files_keep_their_printed_bound(worst_case, kind):
    design = ndae.load_design(Path(__file__).parents[3] / f"released/design-format-2-{kind}.npz")
    assert largest_measured_gain(worst_case, design) < design.gamma


def test_an_undamped_model_gets_no_bound_that_it_cannot_have(bare9):
    undamped = tuple(replace(record, parameters=record.parameters | {"d": 0.0}) for record in bare9.dynamics)
    design = ndae.design(replace(bare9, dynamics=undamped), [4, 6, 8], model=ndae.ModelOptions("classical"))
    assert "not counting the step's own error" in design.guarantee and "has no damping" in design.guarantee
