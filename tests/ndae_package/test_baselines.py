import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

import grid
import ndae
from ndae._cli.main import main
from ndae._studies.baselines.lav import LeastAbsoluteValue


def test_lav_solves_the_primal_programme(design9, fault9):
    m = design9.matrices
    lav, C = LeastAbsoluteValue(m), m.measured.toarray()[:, :18]
    for frame in fault9.pmu.phasors[[0, 1, 183]]:
        y, slack = frame.view(float), np.eye(len(C))
        cost, bounds = np.r_[np.zeros(18), np.ones(2 * len(C))], [(None, None)] * 18 + [(0, None)] * 2 * len(C)
        best = optimize.linprog(cost, A_eq=np.c_[C, slack, -slack], b_eq=y, bounds=bounds).fun
        assert np.abs(y - C @ lav.solve(frame)[:9].view(float)).sum() == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "hekf", "central"])
def test_baselines_track_a_fault_and_step_like_they_run(design9, fault9, kind):
    m = design9.matrices
    estimator = ndae.CentralEkf(m) if kind == "central" else ndae.TwoStage(m, kind, integral=True)
    whole = estimator.run(fault9.pmu, m.model.z0 * np.where(m.model.kinds == "speed", 1, 1.05))
    errors = whole.errors(fault9.truth)
    assert errors["delta"] < 0.003 and errors["omega"] < 1.5e-4
    estimator.reset(whole.variables[0])
    assert np.vstack([estimator.step(frame).values for frame in fault9.pmu.phasors[:9]]) == pytest.approx(
        whole.values[:9]
    )


def test_published_form_holds_the_inputs(design9, fault9):
    assert np.ptp(ndae.TwoStage(design9.matrices).run(fault9.pmu)["efd_2_1"]) == 0 < np.ptp(fault9.truth["efd_2_1"])


def test_lav_is_left_out_without_a_cover(wscc9, fault9):
    names = tuple(c.name for c in grid.pmu_channels(wscc9, [4, 8]))
    recording = replace(fault9.pmu, channels=names, phasors=fault9.pmu.select(names))
    with pytest.warns(grid.DataWarning, match="do not fix bus 3, 6"):
        result = ndae.compare(wscc9, recording, fault9.truth, estimators=["ndae", "lav+ekf"])
    assert list(result.table.index) == ["ndae"]


def test_simulate_then_compare(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text("duration = 8\n[[events]]\ntype = 'load_step'\ntime = 2.5\nchange = 0.05\n")
    assert main(["simulate", "kundur", "--scenario", "s.toml", "--out", "run", "--plot"]) == 0
    capsys.readouterr()
    assert main(["compare", "kundur", "--recording", "run", "--out", "out", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["estimators"]
    for kind in ("delta", "omega"):
        assert rows["ndae"][kind] < min(rows[f"lav+{name}"][kind] for name in ("ekf", "ukf", "hekf"))
        assert rows["ndae"][kind] < 1.5 * rows["central-ekf"][kind]
    assert (tmp_path / "out/errors.png").exists()


def test_reproduce_reports_ours_beside_the_published(tmp_path, monkeypatch, capsys):
    from ndae._studies.published import nadeem

    monkeypatch.setattr(nadeem, "_runs", lambda every=nadeem._runs: [run for run in every() if run.name == "step-3"])
    assert main(["reproduce", "nadeem", "--out", str(tmp_path), "--json"]) == 0
    ours = json.loads(capsys.readouterr().out)["results"][0]
    assert ours["published_rmse"] == 0.403 and 0 < ours["delta"] < 0.01
    assert "Case step-3" in (tmp_path / "report.html").read_text(encoding="utf-8")
