"""P2, mixed H2/H∞, pole regions, a gain made for its box, and what happens when a design does not fit."""

import json
import subprocess
import sys

import control
import numpy as np
import pytest

import lmi
import ndae
from lmi.support import limits
from ndae._cli.main import main
from ndae._design.areas import synthesis as areas_synthesis


def error_loop(design):
    return control.ss(*lmi.closed_loop(design.system, design.L))


def test_p2_gives_a_smaller_gain_and_its_weights_move_it(wscc9, design9, tmp_path, capsys):
    p2 = ndae.design(wscc9, design9.pmus, problem="P2")
    assert p2.gain_norm <= design9.gain_norm and p2.gamma <= 2 * design9.gamma
    command = "design wscc9 --pmus 4,6,8 --problem p2 --p2-weights 1 0.05 3 --json --out"
    assert main([*command.split(), str(tmp_path / "d.npz")]) == 0
    gentler = json.loads(capsys.readouterr().out)
    assert gentler["gain_norm"] < 0.9 * p2.gain_norm and gentler["gamma"] > p2.gamma


@pytest.mark.parametrize("method", ["riccati", "sdp"])
def test_h2_trades_the_worst_case_for_the_expected_error(wscc9, design9, method):
    shares = (1.25, 1.35, 3)
    designs = [
        ndae.design(wscc9, design9.pmus, problem="H2", gamma_limit=share * design9.gamma_optimal, method=method)
        for share in shares
    ]
    for share, design in zip(shares, designs, strict=True):
        assert design.gamma <= share * design9.gamma_optimal
        assert control.norm(error_loop(design), 2) == pytest.approx(design.expected_error, rel=1e-4)
    errors = [design.expected_error for design in designs]
    kalman = ndae.design(wscc9, design9.pmus, backoff=1e3).expected_error
    assert errors[0] > errors[1] > errors[2] == pytest.approx(kalman, rel=1e-3)
    assert errors[1] < ndae.design(wscc9, design9.pmus, gamma_limit=designs[1].gamma).expected_error


def test_a_limit_on_gamma_that_cannot_be_met_is_refused(wscc9, design9):
    with pytest.raises(lmi.SynthesisError, match=f"the best is {design9.gamma_optimal:.4g}"):
        ndae.design(wscc9, design9.pmus, gamma_limit=0.9 * design9.gamma_optimal)
    with pytest.raises(lmi.SynthesisError, match="at 10 frames/s the observer's γ is"):
        ndae.design(wscc9, design9.pmus, gamma_limit=3 * design9.gamma, rate=10)


def test_a_pole_region(wscc9, design9, fault9, tmp_path):
    design = ndae.design(wscc9, design9.pmus, decay=1, pole_limit=20, damping=0.6)
    for checked, is_inside in ((design9, False), (design, True)):
        _, damping, poles = control.damp(error_loop(checked), doprint=False)
        assert (np.abs(poles).max() <= 20, damping.min() >= 0.6) == (is_inside, is_inside)
    assert poles.real.max() < -1 and "no larger than 20/s and have a damping ratio of at least 0.6" in design.guarantee
    assert design.estimate(fault9.pmu).errors(fault9.truth)["delta"] < 0.01
    ndae.write_report(design, tmp_path / "r.html")
    assert "Worst case against expected error" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_gain_made_for_its_box_beats_one_certified_afterwards(wscc9, fault9):
    afterwards, made_for = (ndae.design(wscc9, [4, 6, 8], box=0.02, method=method) for method in ("auto", "sdp"))
    assert made_for.verify().holds and not np.allclose(made_for.gain, afterwards.gain, rtol=0.1)
    assert made_for.certificates["nonlinear"].gamma < 0.8 * afterwards.certificates["nonlinear"].gamma
    assert made_for.estimate(fault9.pmu).errors(fault9.truth)["delta"] < 0.01


def test_a_grid_too_large_for_a_central_design_gets_one_by_areas(wscc9, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(limits, "cost", lambda method, states, *_: (1.0, 1e15 if states > 10 else 1.0))
    monkeypatch.setattr(areas_synthesis, "_RICCATI_SIZE", 5)
    with pytest.warns(ndae.DataWarning, match="is by areas, since for a central one .* would need"):
        assert ndae.design(wscc9).structure == "areas"
    with pytest.warns(ndae.DataWarning, match="is decentralized, since"):
        assert ndae.design(wscc9, box=0.1).structure == "decentralized"
    command = ["design", "wscc9", "--out", str(tmp_path / "d.npz")]
    assert main(command) == 0 and "is by areas" in capsys.readouterr().err
    assert main([*command, "--structure", "central"]) == 1 and "would need" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit")
def test_an_sdp_beyond_ulimit_is_refused_and_does_not_abort(tmp_path):
    options = "--structure central --method sdp --solver CLARABEL"
    command = f'ulimit -v 2000000; exec "$0" -m ndae design ieee39 {options} --out "$1"'
    done = subprocess.run(["sh", "-c", command, sys.executable, tmp_path / "d.npz"], capture_output=True, text=True)
    assert done.returncode == 1 and "this process may use" in done.stderr and "Traceback" not in done.stderr
