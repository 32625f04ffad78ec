import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import grid
import ndae
from ndae._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::grid.DataWarning")

FAULT = ndae.BusFault(time=2.004, bus=7, x=0.05)
DYR = "".join(
    f"{bus} 'GENROU' 1 8 0.03 0.4 0.05 6.5 0 1.8 1.7 0.3 0.55 0.25 0.2 0 0 / unit {bus}\n"
    f"{bus} 'SEXS' 1 0.1 10 100 0.05 -5 5 /\n{bus} 'TGOV1' 1 0.05 0.4 1.2 0 2 7 0 /\n"
    for bus in (1, 2, 3, 4)
)
WRONG = {"H": 7.8, "Xq": 1.45, "Xdp": 0.34}


def changed(case, model, bus=1, **values):
    parameters = {name.lower(): value for name, value in values.items()}
    records = (
        replace(r, parameters=r.parameters | parameters) if (r.model, r.bus) == (model, bus) else r
        for r in case.dynamics
    )
    return replace(case, dynamics=tuple(records))


def without(case, *models):
    return replace(case, dynamics=tuple(record for record in case.dynamics if record.model not in models))


def holds(parameter, truth, within):
    return abs(parameter.value - truth) < parameter.uncertainty < within * truth


@pytest.fixture(scope="module")
def dyr(tmp_path_factory):
    (path := tmp_path_factory.mktemp("validation") / "case.dyr").write_text(DYR)
    return path


@pytest.fixture(scope="module")
def catalogue(dyr):
    return ndae.load_case("kundur", dyr=dyr)


@pytest.fixture(scope="module")
def event(catalogue, real_day):
    return real_day(changed(catalogue, "GENROU", **WRONG), 10, FAULT, noise=ndae.Noise(sigma=3e-4), pmus=(5, 6, 10, 11))


def test_a_wrong_unit_fails_with_its_causes_and_a_right_one_passes(catalogue, event):
    wrong, right = ndae.validate(catalogue, event.terminals, units=[1, 2]).machines.values()
    assert (wrong.verdict, right.verdict) == ("fail", "pass") and not right.suspects and not wrong.parameters
    assert set(wrong.suspects) == set(WRONG)
    assert wrong.mismatch["p"] > 3 * max(wrong.fitted_mismatch["p"], right.mismatch["p"])


def test_calibration_across_the_transformer_mends_a_design_and_narrows_its_bars(
    catalogue, event, dyr, tmp_path, capsys
):
    event.pmu.save(tmp_path / "pmu.csv")
    new, report = tmp_path / "new.dyr", tmp_path / "r.html"
    line = f"validate kundur {tmp_path}/pmu.csv --dyr {dyr} --units 1 --calibrate h,Xq,X'd --write-dyr {new} --json"
    assert main([*line.split(), "--report", str(report)]) == 0
    found = json.loads(capsys.readouterr().out)["machines"]["1_1"]
    for name, truth in WRONG.items():
        assert abs(found[name] - truth) < found[f"{name}_uncertainty"] < 0.08 * truth
    assert found["verdict"] == "fail" and "Unit 1_1: fail" in report.read_text()
    assert (
        new.read_text().splitlines()[0].endswith("% unit 1")
        and new.read_text().splitlines()[1:] == DYR.splitlines()[1:]
    )

    ndae.design(ndae.load_case("kundur", dyr=new), event.pmu).save(tmp_path / "d.npz")
    before, after = (
        design.estimate(event.pmu)
        for design in (ndae.design(catalogue, event.pmu), ndae.load_design(tmp_path / "d.npz"))
    )
    errors = [np.abs(estimate["delta_1_1"] - event.truth["delta_1_1"]).mean() for estimate in (before, after)]
    assert errors[1] < 0.015 < 0.05 < errors[0]
    assert after.uncertainty["delta_1_1"].median() < 0.7 * before.uncertainty["delta_1_1"].median()


def test_with_no_list_it_picks_what_the_event_tells_apart(catalogue, event):
    found = ndae.validate(catalogue, event.terminals, calibrate=True, units=[1]).machines["1_1"].parameters
    assert all(holds(found[name], truth, 0.1) for name, truth in WRONG.items())
    assert found["Xl"].value is None and found["Td0pp"].value is None and found["Xl"].reason


def test_a_wrong_value_that_is_not_listed_does_not_bend_the_listed_one(catalogue, event):
    found = ndae.validate(catalogue, event.terminals, calibrate=["Xd"], units=[1]).machines["1_1"].parameters["Xd"]
    assert found.value is None or holds(found, 1.8, 0.25)


def test_a_controllers_parameter_over_two_events(catalogue):
    true = changed(catalogue, "TGOV1", R=0.08)
    steps = [ndae.LoadStep(time=1, bus=7, change=change) for change in (0.2, -0.2)]
    scenarios = [
        ndae.Scenario(20, (step,), rate=30, seed=k, noise=ndae.Noise(sigma=2e-4)) for k, step in enumerate(steps)
    ]
    events = [ndae.simulate(true, scenario).terminals for scenario in scenarios]
    review = ndae.validate(catalogue, events, calibrate=["TGOV1.R"], units=[1]).machines["1_1"]
    assert review.verdict == "fail" and "R" in review.suspects and len(review._play_ins) == 2
    assert holds(review.parameters["R"], 0.08, 0.2)


def test_an_exciters_gain_is_not_taken_for_a_time_constant(catalogue):
    run = ndae.simulate(changed(catalogue, "SEXS", K=50), ndae.Scenario(12, (FAULT,), rate=30))
    review = ndae.validate(catalogue, run.terminals, calibrate=True, units=[1]).machines["1_1"]
    assert review.verdict == "fail" and "K" in review.suspects
    assert review.parameters["Td0p"].value is None or holds(review.parameters["Td0p"], 8, 0.25)


def test_with_no_controllers_it_fits_what_does_not_depend_on_them(catalogue, event):
    review = ndae.validate(
        without(catalogue, "SEXS", "TGOV1"), event.terminals, calibrate=["H", "Xq", "Td0p"], units=[1]
    )
    found = review.machines["1_1"].parameters
    assert holds(found["H"], 7.8, 0.15) and holds(found["Xq"], 1.45, 0.15)
    assert found["Td0p"].value is None and "exciter" in found["Td0p"].reason


def test_a_unit_with_no_pmu_nearby_is_reviewed_through_a_design(catalogue, real_day):
    run = real_day(changed(catalogue, "GENROU", **WRONG), 10, FAULT, noise=ndae.Noise(sigma=3e-4), pmus=(6, 10, 11))
    with pytest.raises(ndae.InputError, match="unit 1_1; a design"):
        ndae.validate(catalogue, run.pmu, units=[1])
    review = ndae.validate(catalogue, run.pmu, calibrate=["H"], design=ndae.design(catalogue, run.pmu), units=[1])
    assert holds(review.machines["1_1"].parameters["H"], 7.8, 0.1) and "network's" in review.machines["1_1"].notes[-1]


def test_one_unit_with_no_network_on_the_high_side(event, dyr, tmp_path, capsys):
    voltage, current = event.pmu.select(["V_5", "I_5_1_1"]).T
    grid.Recording(event.pmu.time, ("V_1", "IG_1_1"), np.column_stack([voltage, -current / 9])).save(tmp_path / "p.csv")
    assert main(["validate", str(dyr), str(tmp_path / "p.csv"), "--step-up", "0.15", "--calibrate", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["machines"]["1_1"]
    assert [found[name] for name in WRONG] == pytest.approx(list(WRONG.values()), rel=0.05)


def test_no_event_gives_no_verdict_and_no_number(catalogue):
    quiet = ndae.simulate(changed(catalogue, "GENROU", H=8), ndae.Scenario(10, rate=30)).terminals
    review = ndae.validate(catalogue, quiet, calibrate=True, units=[1]).machines["1_1"]
    assert review.verdict == "inconclusive" and all(parameter.value is None for parameter in review.parameters.values())
    with pytest.raises(ndae.InputError, match="no unit has a parameter Hx to calibrate; they have Td0p"):
        ndae.validate(catalogue, quiet, calibrate=["Hx"])


@pytest.fixture(scope="module")
def fast_governors(catalogue):
    for bus in (1, 2, 3, 4):
        catalogue = changed(catalogue, "TGOV1", bus, T1=0.08, T2=0, T3=0.2)
    return catalogue


def test_identify_holds_the_inertia_under_a_fast_governor(fast_governors):
    found = []
    for seed in range(4):
        scenario = ndae.Scenario(60, load_variation=0.02, noise=ndae.Noise(sigma=3e-4), rate=30, seed=seed)
        found += [
            parameters["H"]
            for parameters in ndae.identify(
                fast_governors, ndae.simulate(fast_governors, scenario).terminals
            ).machines.values()
        ]
    assert sum(holds(inertia, 6.5, 0.2) for inertia in found) >= 15


def test_the_speed_tracker_learns_a_fast_governor_that_it_is_not_told_of(fast_governors):
    run = ndae.simulate(fast_governors, ndae.Scenario(12, (FAULT,)))
    estimate = ndae.estimate_locally(without(fast_governors, "TGOV1"), run.terminals)
    assert np.polyfit(run.truth["omega_1_1"][120:], estimate["omega_1_1"][120:], 1)[0] == pytest.approx(1, abs=0.04)


def test_the_published_options_of_the_classical_method(wscc9):
    scenario = ndae.Scenario(events=(ndae.BusFault(time=0.008, bus=7, x=0.02),), noise=ndae.Noise(sigma=1e-4))
    run = ndae.simulate(wscc9, replace(scenario, model=ndae.ModelOptions("classical"))).terminals
    later = grid.Recording(run.time[10:], run.channels, run.phasors[10:])
    plain, genetic, high_gain = (
        ndae.identify(wscc9, later, method="classical", **options).machines["2_1"]
        for options in ({}, {"search": "genetic", "emf": 1.0502}, {"differentiator": "high-gain"})
    )
    assert genetic["Xdp"].value == pytest.approx(0.1198, rel=0.01) and genetic["Xdp"] != plain["Xdp"]
    assert high_gain["H"].value != plain["H"].value and holds(high_gain["H"], 6.4, 0.3)
    with pytest.raises(ndae.InputError, match="options of the classical method"):
        ndae.identify(wscc9, later, search="genetic")


def test_a_fast_exciter_does_not_turn_the_first_frames_noise_into_a_mismatch():
    run = ndae.simulate("kundur", ndae.Scenario(12, (ndae.BusFault(time=3, bus=8, x=0.03),)))
    assert ndae.validate("kundur", run.terminals, units=["1_1"]).machines["1_1"].mismatch["q"] < 0.6


def plant_test(case, name, steps, seed=0):
    """Unit 1 behind a reactance to a stiff bus, while a set-point steps. SciPy integrates it."""
    unit = ndae.Model(case, ndae.ModelOptions(controllers=True)).units[0]
    line, (r, xd, xq), z = 0.04j, unit.stator, unit.start.copy()
    bus, time, rows = unit.voltage - line * unit.current, np.arange(450) / 30, []

    def terminals(z):
        (ed, eq), turn = unit.type.emf(unit.arguments(z)), np.exp(1j * z[0])
        drop = eq - 1j * ed - bus / turn
        iq, less_id = np.linalg.solve([[r, -xd - line.imag], [xq + line.imag, r]], [drop.real, drop.imag])
        current = complex(iq, less_id) * turn
        return bus + line * current, current

    for (begin, size), end in zip([(0, 0), *steps], [*(when for when, _ in steps), 15], strict=True):
        z[unit.type.names.index(name)] += size
        run = solve_ivp(
            lambda t, z: unit.residual(z, *terminals(z))[:-2], (begin, end), z, dense_output=True, rtol=1e-7
        )
        rows += [
            (*terminals(x), x[unit.type.names.index(name)]) for x in run.sol(time[(time >= begin) & (time < end)]).T
        ]
        z = run.y[:, -1].copy()
    phasors = np.array(rows)
    phasors[:, :2] = ndae.Noise(sigma=5e-4).add(phasors[:, :2], np.random.default_rng(seed))
    table = grid.Recording(time, ("V_1", "IG_1_1"), phasors[:, :2]).to_frame()
    return table, {f"{name.upper()}_1_1": phasors[:, 2].real * (unit.rating if name == "pref" else 1)}


@pytest.mark.parametrize(
    ("name", "steps", "model", "wrong"),
    [("vref", [(3.01, 0.03), (9.52, -0.03)], "SEXS", {"K": 150}), ("pref", [(4.02, 0.08)], "GENROU", {"H": 9})],
)
def test_a_step_in_a_set_point_recorded_or_not(catalogue, name, steps, model, wrong):
    table, set_point = plant_test(catalogue, name, steps)
    unrecorded = ndae.validate(catalogue, table, units=[1]).machines["1_1"]
    found = re.findall(r"step by (\S+) pu at (\S+) s", " ".join(unrecorded.notes))
    assert unrecorded.verdict == "pass" and len(found) == len(steps)
    for (size, when), (true_time, true_size) in zip(found, steps, strict=True):
        assert float(size) == pytest.approx(true_size, rel=0.15) and float(when) == pytest.approx(true_time, abs=0.15)
    recorded = ndae.validate(catalogue, table.assign(**set_point), units=[1]).machines["1_1"]
    assert recorded.verdict == "pass" and "step by" not in " ".join(recorded.notes)
    review = ndae.validate(changed(catalogue, model, **wrong), table.assign(**set_point), units=[1]).machines["1_1"]
    assert review.verdict == "fail" and wrong.keys() <= review.suspects.keys()
    assert not any(fitting.holds(review.catalogue[suspect]) for suspect, fitting in review.suspects.items())


@pytest.mark.parametrize("has_speed", [False, True])
def test_a_sound_unit_passes_wherever_the_simulator_has_the_speed(catalogue, has_speed):
    options, fall = ndae.ModelOptions(controllers=True, speed_voltage=has_speed), ndae.LoadStep(time=2, change=0.25)
    run = ndae.simulate(catalogue, ndae.Scenario(15, (fall,), 30, model=options, noise=ndae.Noise(sigma=3e-4)))
    review = ndae.validate(catalogue, run.terminals, calibrate=True, units=[1]).machines["1_1"]
    assert run.truth["omega_1_1"].min() < 0.99 and review.verdict == "pass"
    assert all(review.parameters[name].holds(review.catalogue[name]) for name in ("H", "Xq", "Td0p"))


SOLAR = {
    "REGCA1": {"tg": 0.02},
    "REECB1": {"imax": 1.3},
    "REPCA1": {"refflag": 1, "kp": 2, "ki": 10, "fflag": 1, "kpg": 0.5, "kig": 2, "ddn": 20, "dup": 20},
}


@pytest.mark.parametrize(
    ("models", "model", "wrong"),
    [(SOLAR, "REPCA1", {"Dup": 30}), ({"GFMDROOP": {"mp": 0.04, "mq": 0.05}}, "GFMDROOP", {"Mp": 0.05})],
)
def test_inverter_plants(wscc9, models, model, wrong):
    records = tuple(grid.DynamicRecord(name, 3, "1", parameters=values) for name, values in models.items())
    case = replace(wscc9, dynamics=tuple(record for record in wscc9.dynamics if record.bus != 3) + records)
    events = ndae.LoadStep(time=1.01, change=0.1), ndae.BusFault(time=4.004, bus=7, x=0.3)
    terminals = ndae.simulate(case, ndae.Scenario(7, events, 30, noise=ndae.Noise(sigma=5e-4))).terminals
    assert ndae.validate(case, terminals, units=[3]).machines["3_1"].verdict == "pass"
    review = ndae.validate(changed(case, model, 3, **wrong), terminals, units=[3]).machines["3_1"]
    assert review.verdict == "fail" and wrong.keys() <= review.suspects.keys()
