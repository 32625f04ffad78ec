import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest

import grid
import ndae

s = control.tf("s")
DC = 50 / (1 + 0.04 * s) / (1 + 0.5 * s)
FEEDBACK = 0.08 * s / (1 + 1.2 * s)
GATE = (1 + 5 * s) / (0.3 * 5 * s * (1 + 0.05 * s))
PM0 = 0.85
CASES = [
    ("IEEET1", (0, 50, 0.04, 9, -9, 1, 0.5, 0.08, 1.2, 0, 0, 0, 0, 0), "vref", control.feedback(DC, FEEDBACK)),
    (
        "IEEEX1",
        (0.02, 50, 0.04, 3, 1, 9, -9, 1, 0.5, 0.08, 1.2, 0, 0, 0, 0, 0),
        "vref",
        control.feedback(DC * (1 + s) / (1 + 3 * s), FEEDBACK),
    ),
    ("SEXS", (0.1, 10, 100, 0.05, -5, 5), "vref", 100 * (1 + s) / (1 + 10 * s) / (1 + 0.05 * s)),
    ("TGOV1", (0.05, 0.5, 9, 0, 2, 7, 0.3), "omega", -20 * (1 + 2 * s) / (1 + 0.5 * s) / (1 + 7 * s) - 0.3),
    (
        "HYGOV",
        (0.05, 0.3, 5, 0.05, 0.5, 0.2, 1, 0, 1.5, 1, 0, 0),
        "omega",
        -control.feedback(GATE, 0.05) / (1 + 0.5 * s) * (1 - 1.5 * PM0 * s) / (1 + 0.75 * PM0 * s),
    ),
    (  # with its droop on the valve, and no limiter near
        "GGOV1",
        (-1, 0, 0.04, 1, 0.05, -0.05, 10, 2, 1, 0.5, 1, 0, 0.4, 1.5, 0.2, 0.5, 0.1, 0, 3, 2, 0.67, 1.2, 0, 9, -9, 0, 9)
        + (10, 0.1, 0, 0, 4, 5, 99, -99),
        "omega",
        -control.feedback((10 + 2 / s + s / (1 + 0.5 * s)) / (1 + 0.4 * s), 0.04) * 1.5 * (1 + 0.1 * s) / (1 + 0.5 * s),
    ),
]


def with_records(case, *records):
    return replace(case, dynamics=case.dynamics + tuple(grid.DynamicRecord(name, 3, "1", v) for name, v in records))


def response(case, source, frequency):
    """From a variable to Pm or Efd, with the machine itself held still."""
    unit = ndae.Model(case, ndae.ModelOptions(controllers=True)).units[2]
    controls, given = np.flatnonzero(np.array(unit.type.kinds) == "control"), unit.type.names.index(source)
    nudges = 1e-6 * np.eye(len(unit.start))
    up, down = ([unit.type.rates(unit.arguments(unit.start + sign * d)) for d in nudges] for sign in (1, -1))
    J = np.subtract(up, down).T / 2e-6
    states = np.linalg.solve(1j * frequency * np.eye(len(controls)) - J[np.ix_(controls, controls)], J[controls, given])
    return J[-2:, controls] @ states + J[-2:, given]


@pytest.mark.parametrize(("name", "values", "source", "expected"), CASES, ids=[case[0] for case in CASES])
def test_controllers_have_their_transfer_functions(bare9, name, values, source, expected):
    for w in (0.1, 1, 10):
        got = response(with_records(bare9, (name, values)), source, w)[int(source == "vref")]
        assert got == pytest.approx(expected(1j * w), rel=1e-5)


def test_stabiliser_transfer_function(bare9):
    case = with_records(bare9, ("SEXS", (1, 0, 100, 0, -5, 5)), ("STAB1", (2, 10, 2.5, 0.02, 0.5, 5.4, 0.1)))
    expected = 100 * 20 * s / (1 + 10 * s) * (1 + 0.05 * s) / (1 + 0.02 * s) * (1 + 2.7 * s) / (1 + 5.4 * s)
    assert response(case, "omega", 3)[1] == pytest.approx(expected(3j), rel=1e-5)


def test_pss2a_passes_the_speed_through_its_ramp_tracking_filter(bare9):
    record = "PSS2A", (1, 0, 3, 0, 5, 1, 2, 3, 0.02, 2, 0, 2, 0.2, 1, 0.5, 0.1, 15, 0.2, 0.03, 0.3, 0.04, 0.1, -0.1)
    case = with_records(bare9, ("SEXS", (1, 0, 100, 0, -5, 5)), record)
    washed = 2 * s / (1 + 2 * s) * 3 * s / (1 + 3 * s) / (1 + 0.02 * s)
    leads = (1 + 0.2 * s) / (1 + 0.03 * s) * (1 + 0.3 * s) / (1 + 0.04 * s)
    expected = 100 * 15 * washed * (1 + 0.5 * s) / (1 + 0.1 * s) ** 5 * leads
    assert response(case, "omega", 5)[1] == pytest.approx(expected(5j), rel=1e-5)


def test_limits_hold(bare9):
    case = with_records(bare9, ("SEXS", (1, 0, 200, 0.05, 0, 3)), ("TGOV1", (0.01, 0.1, 0.9, 0.8, 0, 0, 0)))
    events = ndae.BusFault(time=0.5, bus=6, x=0.05), ndae.LoadStep(time=2, change=0.1)
    truth = ndae.simulate(case, ndae.Scenario(duration=5, events=events)).truth
    assert [truth["efd_3_1"].max(), truth["pm_3_1"].max(), truth["pm_3_1"].min()] == pytest.approx(
        [3, 0.9, 0.8], abs=1e-4
    )


def test_gensal_rests_on_its_saturated_open_circuit_curve(wscc9):
    gensal = grid.DynamicRecord("GENSAL", 3, "1", (6, 0.05, 0.06, 3, 0, 1.3, 0.8, 0.3, 0.2, 0.1, 0.1, 0.4))
    for volts, saturation in ((1.0, 0.1), (1.2, 0.4)):
        case = grid.Case("open", (grid.Bus(3, "slack"),), (), (grid.Generator(3, v_set=volts),), dynamics=(gensal,))
        model = ndae.Model(case)
        assert model.z0[model.labels.index("efd_3_1")] == pytest.approx(volts * (1 + saturation))


def test_the_documented_user_model_works_in_every_command(tmp_path):
    page = (Path(__file__).parents[2] / "docs/how-to/add-model.md").read_text(encoding="utf-8")
    (tmp_path / "mine.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    (tmp_path / "m.csv").write_text("bus,H,Xdp,D\n1,23,0.06,5\n2,6,0.12,5\n3,3,0.18,5\n")
    (tmp_path / "a.dyr").write_text("".join(f"{k} 'DROOP' 1 0.05 2 /\n" for k in (1, 2, 3)))
    (tmp_path / "s.toml").write_text("duration = 3\n[[events]]\ntype = 'load_step'\ntime = 1\nchange = 0.05")
    line = "compare wscc9 --dyr a.dyr --machines m.csv --models mine.py --scenario s.toml --controllers --out o"
    done = subprocess.run([sys.executable, "-m", "ndae", *line.split()], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "not modelled" not in done.stderr, done.stderr
    assert all("servo_2_1" in (tmp_path / f"o/{name}.csv").read_text() for name in ("ndae", "lav+ukf", "central-ekf"))


def test_an_exciters_state_is_not_scored_as_a_voltages_angle(bare9):
    """IEEE calls the amplifier's output VA, and `va_<bus>` is a bus's angle."""
    exciter = grid.DynamicRecord("ESAC1A", 3, parameters={"ka": 50, "ta": 0.02, "te": 0.5})
    case = replace(bare9, dynamics=(*bare9.dynamics, exciter))
    run = ndae.simulate(case, ndae.Scenario(duration=3))
    estimate, truth = ndae.design(case, run.pmu).estimate(run.pmu), run.truth.to_frame()
    assert "amplifier_3_1" in truth and len(truth.filter(regex="^va_").columns) == 9
    assert estimate.errors(truth.assign(va_3_1=2.0))["voltage"] == estimate.errors(truth)["voltage"] < 0.002
