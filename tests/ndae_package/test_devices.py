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
import ndae.models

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


# Typical values of what a model needs, and of the switches that bring its gains into play.
TYPICAL = {
    "machine": "Td0p=6 Td0pp=0.04 Tq0p=0.6 Tq0pp=0.05 H=4 D=1 Xd=1.8 Xq=1.7 Xdp=0.3 Xqp=0.5 Xdpp=0.22 "
    "Xqpp=0.22 Xl=0.15 Mp=0.04 Mq=0.05",
    "exciter": "TR=0.02 KA=50 K=50 TA=0.05 TB=2 TC=0.5 TATB=0.2 TE=0.5 KE=1 KF=0.05 TF=1 KC=0.05 KD=0.3 KP=6 "
    "KG=0.5 KM=5 TM=0.3 KPR=3 KIR=3 KPM=1 KIM=0.5",
    "stabiliser": "K=5 KT=5 KS=5 KS1=5 KS2=0.5 KS3=1 K1=5 K2=1 TW=5 TW1=5 TW2=5 TW3=5 T=5 T1=0.2 T2=0.05 T3=0.2 "
    "T4=0.05 T5=3 T6=3 T7=2 T8=0.3 T9=0.1 T10=0.1 T1T3=2 T2T4=2 HLIM=0.1",
    "governor": "R=0.05 K=20 K1=0.5 K2=0.3 K3=0.5 T1=0.3 T2=0.2 T3=0.5 T4=0.3 T5=4 T6=0.4 Rt=0.3 Tr=5 Tf=0.05 "
    "Tg=0.5 Tw=1 Kpgov=5 Kigov=1 Kdgov=0.5 Tact=0.4 Kturb=1.5 Wfnl=0.2 Tb=0.2 Kimw=0.02",
    "converter control": "QFLAG=1 Kqv=1 Kqp=0.3 Kqi=0.5 Kvp=1 Kvi=5 Imax=1.5",
    "plant control": "RefFlag=1 Fflag=1 Kp=1 Ki=2 Kpg=0.5 Kig=1 Ddn=20 Dup=20 Kc=0.02",
}
BESIDE = {
    "exciter": ["GENROU"],
    "stabiliser": ["GENROU", "SEXS"],
    "governor": ["GENROU"],
    "converter control": ["REGCA1"],
    "plant control": ["REGCA1", "REECB1"],
}


# The zeros that mean something else; docs/reference/models.md has them.
LEAD_WITH_NO_LAG = {"TB", "TF", "TGOV1.T3", "IEEEST.T2", "IEEEST.T4", "ST2CUT.T6", "ST2CUT.T8", "PSS.T2", "PSS.T4"}
LEAD_WITH_NO_LAG |= {"IEEEG1.T1", "IEEEST.T6"}
NO_SUCH_WINDING = {"Td0p", "Tq0p", "Td0pp", "Tq0pp"}
AS_IN_PSSE = {"IEEEST.T5", "ST2CUT.T3", "PSS2A.TW1", "PSS2A.TW2", "PSS2A.TW3", "GGOV1.Trate"}


def typical_record(name, **changes):
    model = ndae.models.MODELS[name]
    values = dict(pair.split("=") for pair in TYPICAL[model.role].split())
    given = {key.lower(): float(value) for key, value in (values | changes).items() if key in model.declared()}
    return grid.DynamicRecord(name, 1, parameters=given)


def small_signal_answer(names, **changes):
    """A unit's current by its voltage at 0.1 and 2 rad/s, and whether it rests within its limits."""
    records = (*map(typical_record, names[:-1]), typical_record(names[-1], **changes))
    records += (grid.DynamicRecord("GENCLS", 1, "2", parameters={"h": 5}),)
    units = grid.Generator(1, "1", 0.7, x_source=0.3), grid.Generator(1, "2", 0.7, x_source=0.3)
    case = grid.Case("one", (grid.Bus(1, "slack"),), (), units, (grid.Load(1, 1.4, 0.4),), (), records)
    unit = ndae.Model(case, ndae.ModelOptions(controllers=True)).units[0]
    J, n, states = unit.jacobian(unit.start), len(unit.start), unit.type.state_count
    rows, free = np.r_[:states, n : n + 2], np.r_[:states, n + 2 : n + 4]
    slopes = [J[np.ix_(rows, free)] - 1j * w * np.diag(np.r_[np.ones(states), 0, 0]) for w in (0.1, 2)]
    return np.array([np.linalg.solve(slope, J[rows, n : n + 2])[-2:] for slope in slopes]), unit.beyond_limits


@pytest.mark.parametrize("name", [name for name, model in ndae.models.MODELS.items() if model.role in TYPICAL])
def test_zero_in_a_gain_or_a_time_is_like_a_very_small_value(name):
    model, differ = ndae.models.MODELS[name], set()
    names = [*BESIDE.get(model.role, []), name]
    assert not small_signal_answer(names)[1]
    for parameter in (key for key in model.declared() if key[0] in "KT"):
        try:
            zero, is_beyond = small_signal_answer(names, **{parameter: 0})
        except grid.InputError as error:
            assert "must be positive" in str(error) or parameter == "KP"  # a source of no voltage
            continue
        if not {parameter, f"{name}.{parameter}"} & (LEAD_WITH_NO_LAG | NO_SUCH_WINDING | AS_IN_PSSE):
            tiny = small_signal_answer(names, **{parameter: 1e-5})[0]
            if is_beyond or np.abs(zero - tiny).max() > 3e-3 * np.abs(tiny).max():
                differ.add(parameter)
    assert differ == set()


def test_the_load_reset_of_ggov1_stops_at_its_limit(bare9):
    case = replace(bare9, dynamics=(*bare9.dynamics, replace(typical_record("GGOV1", Kimw=1), bus=3)))
    truth = ndae.simulate(case, ndae.Scenario(20, (ndae.LoadStep(time=1, change=0.2),))).truth
    assert np.abs(truth["loadreset_3_1"] - truth["loadreset_3_1"][0]).max() == pytest.approx(1.1 * 0.05, rel=0.01)
