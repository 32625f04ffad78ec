"""Files that a release wrote still open, verify and run.

`run.npz` holds three seconds of 9-bus frames, with a gross error, a gap, a line fault and its clearing. Beside them
is every fifth estimate that release 3656d38 made of them with each design. Its central step left out a term of salient
rotors that the certificate counted, so those estimates differ in the fault's swing, by less than their own error.

`run-b77cf26.npz` has that release's estimates with each design of format 3. The calibrated one ran on the frames that
it was made from, `day_phasors`, which are of another day and have a bus fault.

Those releases predicted a central design's states as if the terminals stood still, which is wrong off nominal
frequency. The estimates are compared with that left in, and then held near those that the observer now gives.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ndae
from ndae._observer.estimate import sampling

HERE = Path(__file__).parent


@pytest.fixture
def without_slip(monkeypatch):
    """With no variable taken for an angle, the prediction makes no allowance for a slip."""
    make = sampling.make_integrator
    monkeypatch.setattr(sampling, "make_integrator", lambda jacobians, is_angle, h: make(jacobians, 0 * is_angle, h))


def test_a_design_of_format_1():
    design = ndae.load_design(HERE / "design-format-1.npz")
    run = ndae.simulate(design.model.source, ndae.Scenario(duration=4, pmus=design.pmus))
    assert design.verify().holds and design.estimate(run.pmu).errors(run.truth)["delta"] < 0.001


@pytest.mark.parametrize("kind", ["continuous", "discrete", "box", "decentralized", "controllers"])
def test_a_design_of_format_2_gives_the_released_estimates_and_can_be_saved_again(kind, tmp_path, without_slip):
    design, stored = ndae.load_design(HERE / f"design-format-2-{kind}.npz"), np.load(HERE / "run.npz")
    design.save(tmp_path / "again.npz")
    for opened in (design, ndae.load_design(tmp_path / "again.npz")):
        estimate = opened.estimate(ndae.Recording(np.arange(90) / 30, opened.channels, stored["phasors"]))
        assert opened.verify().holds
        tolerances = np.select([opened.model.kinds == "speed", opened.model.kinds == "angle"], [1e-5, 1e-3], 5e-3)
        assert (
            np.abs(estimate.variables[::5] - stored[kind]) < (1e-6 if kind == "decentralized" else tolerances)
        ).all()
        assert [event.action for event in estimate.events] == ["fault", "open"]
        assert estimate.bad_data == {"I_4_9_1": 1}


@pytest.mark.parametrize(
    "kind",
    ["continuous", "discrete", "box", "decentralized", "controllers", "conditions", "poles", "calibrated", "area"],
)
def test_a_design_of_format_3_gives_the_released_estimates_and_can_be_saved_again(kind, tmp_path, without_slip):
    design, stored = ndae.load_design(HERE / f"design-format-3-{kind}.npz"), np.load(HERE / "run-b77cf26.npz")
    phasors = stored["day_phasors"] if kind == "calibrated" else np.load(HERE / "run.npz")["phasors"]
    every_channel = ndae.load_design(HERE / "design-format-3-continuous.npz").channels
    own_columns = [every_channel.index(name) for name in design.channels]
    recording = ndae.Recording(np.arange(90) / 30, design.channels, phasors[:, own_columns])
    design.save(tmp_path / "again.npz")
    for opened in (design, ndae.load_design(tmp_path / "again.npz")):
        assert opened.verify().holds
        assert np.abs(opened.estimate(recording).variables[::5] - stored[kind]).max() < 1e-6


@pytest.mark.parametrize("kind", ["continuous", "discrete", "controllers"])
def test_the_allowance_for_a_slip_changes_the_released_estimates_by_less_than_their_error(kind):
    design, released = ndae.load_design(HERE / f"design-format-3-{kind}.npz"), np.load(HERE / "run-b77cf26.npz")[kind]
    recording = ndae.Recording(np.arange(90) / 30, design.channels, np.load(HERE / "run.npz")["phasors"])
    change = np.abs(design.estimate(recording).variables[::5] - released)
    assert change[:13].max() < 1e-6  # up to the fault, the grid is at its nominal frequency
    assert change[:, design.model.angle_states].max() < 1e-3


def test_a_channel_map_of_format_2_reads_what_it_read_and_can_be_saved_again(tmp_path):
    columns = {"t": [0, 20, 40], "Ire": 50.0, "Iim": -10.0, "STAT": [0, 0x8000, 0]}
    for phase, angle in zip("abc", (10, -110, 130), strict=True):
        columns |= {f"V{phase}": 200.0, f"V{phase} angle": angle}
    mapping = ndae.read_channel_map(HERE / "map-format-2.toml")
    mapping.save(tmp_path / "again.toml")
    assert ndae.read_channel_map(tmp_path / "again.toml") == mapping
    recording = ndae.read_recording(pd.DataFrame(columns), mapping, "wscc9")
    voltage, base_amperes = 200 * 3**0.5 / 345 * np.exp(1j * np.radians(40)), 1e5 / (3**0.5 * 345)
    assert recording.rate == 50
    assert recording["V_4"] == pytest.approx([voltage, np.nan, voltage], nan_ok=True)
    assert recording["I_4_5_1"] == pytest.approx([-2 * (50 - 10j) / base_amperes] * 3)


def test_the_attributes_that_objects_get_when_they_are_made():
    design = ndae.load_design(HERE / "design-format-2-continuous.npz")
    model = "source options units case buses unit_bus renewables consumption demand gross_demand voltage offsets z0 xi0"
    expected = [
        (design.model, f"{model} labels kinds is_input"),
        (design.observer(), "model channels rate substeps spectral_radius"),
    ]
    assert [name for instance, names in expected for name in names.split() if not hasattr(instance, name)] == []


@pytest.mark.parametrize("name", ["", "-day"])
def test_a_finished_study_is_not_run_again(name, tmp_path):
    shutil.copy(HERE / f"journal{name}.jsonl", tmp_path / "journal.jsonl")
    result = ndae.sweep(ndae.read_study(HERE / f"study{name}.toml"), tmp_path, workers=1)
    assert result.resumed == 2 and list(result.runs["status"]) == ["ok", "ok"]
