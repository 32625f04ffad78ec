"""Whatever is changed in a design file, `verify` never accepts a claim that is false."""

import json
import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lmi
import ndae

KINDS = {
    "central": {"box": 0.01, "decay": 0.2, "rate": 20},
    "poles": {"pole_limit": 30, "damping": 0.5},
    "discrete": {"discrete": True, "rate": 20},
    "decentralized": {"structure": "decentralized"},
}
FACTORS = (100, 0.01, math.nan)
NOT_CHECKED = ("gamma_optimal", "seconds")


@pytest.fixture(scope="module", params=KINDS)
def stored(request, wscc9, tmp_path_factory):
    file = tmp_path_factory.mktemp("stored") / "d.npz"
    ndae.design(wscc9, [4, 6, 8], **KINDS[request.param]).save(file)
    arrays = dict(np.load(file))
    return file, json.loads(arrays.pop("description").tobytes()), arrays


def accepted(file, description, arrays):
    """The design in this file, if it opens and passes."""
    np.savez(file, description=np.frombuffer(json.dumps(description).encode(), np.uint8), **arrays)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            design = ndae.load_design(file)
        except ndae.InputError:
            return None
        return design if design.verify().holds else None


def assert_claims_are_true(design, worst_case):
    """By measuring the compiled observer, and by the poles."""
    claimed = min(design.gamma, design.certificates["sampled"].gamma)
    experiment = design.observer(calibrate=False), design.matrices, design._response.hertz
    if not worst_case.measured_gain(*experiment) < claimed:  # a weight that is 100 times smaller magnifies rounding
        assert worst_case.precise_gain(*experiment) < 1.005 * claimed
    assert claimed < math.inf
    if "linear" in design.certificates:
        poles = np.linalg.eigvals(lmi.closed_loop(design.system, design.L)[0])
        assert poles.real.max() < -design.decay and np.abs(poles).max() <= design.pole_limit
        assert (-poles.real / np.abs(poles)).min() >= design.damping


def has_same_system(design, other):
    """As for the weight of a kind of state that the grid does not have."""
    ours, theirs = design.matrices.system(), other.matrices.system()
    return (ours.Bw != theirs.Bw).nnz == (ours.Dw != theirs.Dw).nnz == 0


def test_each_entry_up_down_and_to_nan(stored, worst_case):
    file, description, arrays = stored
    original = accepted(file, description | {"is_noise_set": True}, arrays)
    assert_claims_are_true(original, worst_case)
    numbers = [name for name, value in description.items() if type(value) in (int, float) and value]
    for factor in FACTORS:
        changes = {name: (description, arrays | {name: factor * arrays[name]}) for name in arrays if arrays[name].size}
        changes |= {name: (description | {name: factor * description[name]}, arrays) for name in numbers}
        for name, value in description["weights"].items():
            weights = description["weights"] | {name: factor * value}
            changes[f"weight {name}"] = description | {"weights": weights, "is_noise_set": True}, arrays
        passed = {name: design for name, change in changes.items() if (design := accepted(file, *change))}
        if math.isnan(factor):
            assert list(passed) == []
        assert not {"gain", "X", "noise", "gamma" if factor < 1 else "weight pmu"} & passed.keys()
        for name, design in passed.items():
            if name not in NOT_CHECKED and not (name.startswith("weight") and has_same_system(design, original)):
                assert_claims_are_true(design, worst_case)


@settings(max_examples=12)
@given(st.data(), st.sampled_from([*FACTORS, 1.3, 0.7, -1]))
def test_any_one_number(stored, worst_case, data, factor):
    file, description, arrays = stored
    name = data.draw(st.sampled_from([name for name, values in arrays.items() if values.ndim and values.size]))
    changed = arrays[name].copy()
    changed.flat[data.draw(st.integers(0, changed.size - 1))] *= factor
    if design := accepted(file, description, arrays | {name: changed}):
        assert not math.isnan(factor)
        assert_claims_are_true(design, worst_case)


def test_what_is_not_checked_says_so(design9, tmp_path, capsys):
    from ndae._cli.main import main

    design9.save(tmp_path / "d.npz")
    assert main(["verify", str(tmp_path / "d.npz")]) == 0
    checked, not_checked = capsys.readouterr().out.split("Not checked")
    assert f"{design9.gamma_optimal:.4g}" in not_checked and f"{design9.gamma_optimal:.4g}" not in checked
