"""An estimate's files, plot and report."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ndae
from ndae._cli.main import main


@pytest.fixture(scope="module")
def recording(fault9):
    """On a calendar, with a gap and a channel that freezes."""
    phasors = fault9.pmu.phasors.copy()
    phasors[100:110] = np.nan
    phasors[300:, 0] = phasors[300, 0]
    return replace(fault9.pmu, time=fault9.pmu.time + 1710417600, phasors=phasors)


def test_the_command_writes_what_the_api_gives(design9, recording, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ndae._cli.estimate._PART_VALUES", 2000)  # so that the finding spans several parts
    design9.save("d.npz")
    recording.save("pmu.csv")
    files = "--out e.csv --uncertainty u.csv --residuals r.csv --report r.html --plot p.png"
    assert main(f"estimate d.npz pmu.csv {files} --machine-error 0.1 --plot-units 2 --json".split()) == 0
    printed, estimate = (
        json.loads(capsys.readouterr().out),
        design9.estimate(recording, accuracy=ndae.Accuracy(machine=0.1)),
    )
    assert printed["verdict"] == "doubtful" and printed["weak_units"] == {}
    assert [(finding["kind"], finding["subject"]) for finding in printed["findings"]] == [
        ("frozen", recording.channels[0])
    ]
    assert np.allclose(pd.read_csv("u.csv"), estimate.uncertainty, rtol=1e-2)
    assert list(pd.read_csv("r.csv")) == ["time", "objective", *estimate.channels]
    page = Path("r.html").read_text(encoding="utf-8")
    parts = ["Verdict: doubtful", "<h2>Events", "fault at bus 5", "<h2>States", "<h2>Channel health", "<td>frozen"]
    assert [page.index(part) for part in parts] == sorted(page.index(part) for part in parts)
    assert main(["estimate", "d.npz", "pmu.csv", "--out", "e.csv", "--uncertainty", "pmu.csv"]) != 0


def test_a_plot_keeps_colours_marks_events_and_gaps_and_reads_as_a_clock(design9, recording):
    figure = design9.estimate(recording).plot(units=["3_1", "2"], window=(1, 4))
    figure.draw_without_rendering()
    assert [text.get_text() for text in figure.legends[0].texts] == ["3_1", "2_1"]
    for axes in figure.axes:
        assert [line.get_color() for line in axes.lines[:2]] == ["C0", "C1"] and len(axes.lines) == 3
        assert len(axes.collections) == 3 and np.ptp(axes.get_xlim()) * 86400 == pytest.approx(3, abs=0.04)
    assert all(label.get_text().startswith("12:00:0") for label in figure.axes[-1].get_xticklabels())


@pytest.mark.parametrize(
    ("choice", "problem"),
    [({"units": ["7"]}, "no unit 7"), ({"window": (50, 60)}, "no frame"), ({"window": (2, 1)}, "end")],
)
def test_a_choice_that_shows_nothing_is_refused(fault9, choice, problem):
    with pytest.raises(ndae.InputError, match=problem):
        fault9.truth.plot(**choice)


def test_the_report_of_a_trajectory(design9, fault9, tmp_path):
    ndae.write_report(design9.estimate(fault9.pmu), tmp_path / "r.html")
    assert "Verdict: good" in (tmp_path / "r.html").read_text(encoding="utf-8")
    with pytest.raises(ndae.InputError, match="only an estimate"):
        ndae.write_report(fault9.truth, tmp_path / "r.html")
