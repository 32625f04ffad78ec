import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import grid
import ndae
from ndae._cli.main import main
from ndae._generators.observers.drem import Drem
from ndae._generators.published.delayed_drem import delayed_drem

WS, H, A1 = 120 * np.pi, 4.0, 0.5
FOURTH = {"xd": 1.8, "xdp": 0.3, "xq": 1.7, "xqp": 0.55, "ra": 0.003, "td0p": 8, "tq0p": 0.4}
KINDS = {"fourth": FOURTH, "third": FOURTH | {"xqp": 1.7}, "round": FOURTH | {"xq": 0.3, "xqp": 0.3, "ra": 0}}


@cache
def plant(kind, has_speed=False):
    """One machine with an AVR behind j0.3 to a moving bus, integrated by SciPy with its own equations.

    Unless it `has_speed`, its internal voltage is its flux alone, as in the published methods.
    """
    p, random = KINDS[kind], np.random.default_rng(0)
    w, phase = 2 * np.pi * np.geomspace(0.01, 1, 20), random.uniform(0, 7, (2, 20))
    shapes = np.sin(np.arange(0, 120, 0.02)[:, None, None] * w + phase) @ w**-0.5
    swing, ripple = np.array([[2 * np.pi * 0.05], [0.005]]) / np.abs(shapes).max(axis=0)[:, None] * w**-0.5
    i0 = 0.8 - 0.2j
    d0 = np.angle(1 + (p["ra"] + 1j * p["xq"]) * i0)
    eq0, turned = ((1 + (p["ra"] + 1j * p["xdp"]) * i0) * np.exp(-1j * d0)).real, i0 * np.exp(-1j * d0)
    efd0, pm = eq0 - (p["xd"] - p["xdp"]) * turned.imag, 0.8 + p["ra"] * abs(i0) ** 2
    impedance = np.linalg.inv([[p["ra"], p["xdp"] + 0.3], [-p["xqp"] - 0.3, p["ra"]]])

    def terminal(t, x):
        angle = swing / w @ (np.cos(phase[0]) - np.cos(w * t + phase[0]))
        bus = (
            (1 - 0.3j * i0) * (1 + ripple @ (np.sin(w * t + phase[1]) - np.sin(phase[1]))) * np.exp(1j * (angle - x[0]))
        )
        speed = 1 + has_speed * x[1] / WS
        iq, i_d = impedance @ [speed * x[2] - bus.real, speed * x[3] + bus.imag]
        return bus + 0.3j * (iq - 1j * i_d), iq - 1j * i_d

    def flow(t, x):
        v, i = terminal(t, x)
        pe = (v * np.conj(i)).real + p["ra"] * abs(i) ** 2
        fluxes = (x[4] - x[2] + (p["xd"] - p["xdp"]) * i.imag) / 8, ((p["xq"] - p["xqp"]) * i.real - x[3]) / 0.4
        return [x[1], WS / (2 * H) * (pm - pe) - A1 * x[1], *fluxes, (efd0 + 30 * (1 - abs(v)) - x[4]) / 0.05]

    time, start = np.arange(7200) / 60, [d0, 0, eq0, (p["xq"] - p["xqp"]) * turned.real, efd0]
    states = solve_ivp(flow, (0, 120), start, "DOP853", time, rtol=1e-10, atol=1e-11).y
    phasors = np.array([terminal(t, x) for t, x in zip(time, states.T, strict=True)]) * np.exp(1j * states[0])[:, None]
    record = grid.DynamicRecord("TWOAXIS", 1, parameters=p | {"h": H, "d": 2 * H * A1})
    case = grid.Case("one", (grid.Bus(1, "slack"),), (), (grid.Generator(1),), (grid.Load(1, 0.8, 0.2),), (), (record,))
    return case, ndae.Recording(time, ("V_1", "IG_1_1", "EFD_1_1"), np.c_[phasors, states[4]]), states, pm


def noisy(recording, snr, seed=0):
    phasors = ndae.Noise(snr=snr).add(recording.phasors[:, :2], np.random.default_rng(seed))
    return replace(recording, phasors=np.c_[phasors, recording.phasors[:, 2:]])


def without_speed(case):
    return ndae.Model(case, ndae.ModelOptions(speed_voltage=False))


def errors(kind, method, snr=None, **options):
    case, recording, states, _ = plant(kind)
    ours = ndae.estimate_locally(without_speed(case), noisy(recording, snr) if snr else recording, method, **options)
    got = np.array([ours["delta_1_1"], WS * (ours["omega_1_1"] - 1), ours["eq1_1_1"]])
    return np.sqrt(((got - states[:3])[:, 3000:] ** 2).mean(axis=1))


@pytest.mark.parametrize(("kind", "method"), [("third", "algebraic"), ("round", "algebraic-power"), ("third", "auto")])
def test_the_algebraic_observer_is_exact(kind, method):
    assert errors(kind, method)[[0, 2]].max() < 1e-12


@pytest.mark.parametrize(
    ("kind", "method", "snr", "options", "delta", "omega"),
    [
        ("fourth", "partial-input", None, {}, 2e-6, 1e-4),
        ("fourth", "full-input", None, {}, 2e-6, 1e-4),
        ("fourth", "drift-free", None, {"speed": "ii"}, 2e-7, 1.4e-5),
        ("fourth", "partial-input", 45, {}, 0.007, 0.04),
        ("fourth", "full-input", 45, {}, 0.008, 0.04),
        ("fourth", "drift-free", 45, {"speed": "ii", "bandwidth": 1}, 0.0056, 0.02),
        ("third", "algebraic", 45, {"bandwidth": 3}, 0.0056, 0.018),
        ("third", "algebraic", 45, {"speed": "adaptive", "bandwidth": 1}, 0.0056, 0.021),
    ],
)
def test_reference_errors_within_a_factor_of_two(kind, method, snr, options, delta, omega):
    found = errors(kind, method, snr, **options)
    assert found[0] < 2 * delta and found[1] < 2 * omega, found


def test_noise_bounds_of_a_worked_example():
    case = plant("third")[0]
    row = ndae.LocalObserver(ndae.Model(case), ["V_1", "IG_1_1"], 60, "algebraic", error_bounds=(0.01,) * 4).step(
        [1, 0.8 - 0.2j]
    )
    got = [row[f"{name}_1_1"][0] for name in ("delta", "eq1", "bound_delta", "bound_eq1", "bound_pe")]
    assert got == pytest.approx([0.79169, 0.91683, 0.01898, 0.02940, 0.02492], abs=1e-5)


@given(st.integers(0, 10**6), st.tuples(*[st.floats(0, 0.1)] * 4))
def test_noise_never_breaks_the_bound(seed, bounds):
    random, model = np.random.default_rng(seed), ndae.Model(plant("third")[0])
    polar = random.uniform([0.5, -3, 0.11, -3], [1.2, 3, 1.5, 3], (300, 4))
    runs = []
    for p in (polar, polar + random.choice([-1, 1, 0.5], polar.shape) * bounds):
        recording = ndae.Recording(np.arange(300) / 600, ("V_1", "IG_1_1"), p[:, ::2] * np.exp(1j * p[:, 1::2]))
        with pytest.warns(grid.DataWarning, match="lost track"):  # the frames are unrelated, so no speed fits them
            runs.append(ndae.estimate_locally(model, recording, "algebraic", error_bounds=bounds, bandwidth=1e3))
    for name in ("delta", "eq1", "pe"):
        error = runs[1][f"{name}_1_1"] - runs[0][f"{name}_1_1"]
        error = np.angle(np.exp(1j * error)) if name == "delta" else error
        assert (abs(error) <= runs[1][f"bound_{name}_1_1"] + 1e-9).all()


@pytest.mark.parametrize("method", ["auto", "full-input", "high-gain", "iekf"])
def test_stepping_equals_running_and_gaps_are_bridged(method):
    case, recording, states, _ = plant("fourth")
    phasors = recording.phasors[:400].copy()
    phasors[200:210] = np.nan
    observer = ndae.LocalObserver(ndae.Model(case), recording.channels, 60, method, speed="adaptive")
    whole = observer.run(ndae.Recording(recording.time[:400], recording.channels, phasors))
    observer.reset()
    steps = [observer.step(frame) for frame in phasors]
    assert np.array_equal(np.vstack([step.values for step in steps]), whole.values, equal_nan=True)
    assert np.allclose(steps[205].uncertainty.iloc[0], whole.uncertainty.iloc[205], equal_nan=True)
    if method in ("auto", "full-input"):  # the other two have the classical machine's angle
        assert whole["delta_1_1"][100:] == pytest.approx(states[0, 100:400], abs=0.02)


@pytest.mark.parametrize("known", [False, True])
def test_drem_is_exact_without_noise(known):
    case, recording, _, pm = plant("third")
    ours = ndae.estimate_locally(without_speed(case), recording)
    signals = ours["delta_1_1"], ours["pe_1_1"], np.full(7200, pm)
    found = Drem(1, 1 / 60, WS, pm_known=known).update(*(signal[:, None] for signal in signals))
    assert found[-1, 0, :3] == pytest.approx([H, 2 * H * A1, pm], rel=1e-3)
    for gain in (0, 1e16):
        found = delayed_drem(*signals[:2], signals[2] if known else None, 1 / 60, gain)
        assert found[-1] == pytest.approx([A1, WS / (2 * H)], rel=1e-3)


def test_the_speed_in_the_stator_is_followed_and_the_field_voltage_is_found():
    case, recording, states, _ = plant("fourth", True)
    right, wrong = (ndae.estimate_locally(model, recording) for model in (case, without_speed(case)))
    assert 10 * np.std(right["delta_1_1"] - states[0]) < np.std(wrong["delta_1_1"] - states[0])
    assert np.std(right["efd_1_1"] - states[4]) < 0.4 * np.std(states[4])


@pytest.mark.parametrize("method", ["auto", "algebraic", "high-gain", "iekf"])
def test_the_bars_count_the_instruments_and_a_simpler_methods_bias(method, real_day):
    case, within = ndae.load_case("kundur"), []
    for seed in range(3):
        run = real_day(case, 8, ndae.BusFault(time=3.004, bus=8, x=0.03), seed=seed)
        estimate = ndae.estimate_locally(case, run.terminals, method, accuracy={"machine": 0})
        names = [f"{kind}_{bus}_1" for kind in ("delta", "omega", "eq1", "efd") for bus in (1, 2, 3, 4)]
        within.append([np.abs(estimate[n] - run.truth[n])[60:] < 2 * estimate.uncertainty[n][60:] for n in names])
    assert np.reshape(within, (3, 4, -1)).mean(axis=(0, 2)).min() > 0.9
    assert (estimate.uncertainty["delta_1_1"].median() < 0.005) == (method in ("auto", "algebraic"))


def test_the_adaptive_speed_shows_its_inertia_and_leaves_a_wrong_catalogue():
    case = ndae.load_case("kundur")
    run = ndae.simulate(case, ndae.Scenario(20, (ndae.BusFault(time=3.004, bus=8, x=0.02),), load_variation=0.02))
    heavy = ndae.Identification(case, {"1_1": {"H": ndae.Parameter(13, 0)}}).case
    fixed, adaptive = (ndae.estimate_locally(heavy, run.terminals, speed=speed) for speed in ("ii", "adaptive"))
    assert "H_1_1" not in fixed and np.isnan(adaptive["H_1_1"][60])
    assert abs(adaptive["H_1_1"][-1] - 6.5) < 2 * adaptive.uncertainty["H_1_1"].iloc[-1] < 1.3
    before, after = (np.std((e["omega_1_1"] - run.truth["omega_1_1"])[420:]) for e in (fixed, adaptive))
    assert after < 0.4 * before


@pytest.mark.parametrize("method", ["high-gain", "iekf"])
def test_the_classical_observers_give_the_angle_and_the_speed(wscc9, method):
    fault, classical = ndae.BusFault(time=1.008, bus=7, x=0.1), ndae.ModelOptions("classical")
    run = ndae.simulate(wscc9, ndae.Scenario(events=(fault,), noise=ndae.Noise(sigma=1e-4), model=classical))
    estimate = ndae.estimate_locally(run.truth.model, run.terminals, method)
    angle, speed = (np.std((estimate[name] - run.truth[name])[240:]) for name in ("delta_2_1", "omega_2_1"))
    assert angle < 0.005 and speed < 0.15 * np.std(run.truth["omega_2_1"][240:])


@pytest.mark.parametrize("layout", ["own angle", "no angle"])
def test_angles_against_the_units_own_bus_need_its_frequency(layout, wscc9):
    run = ndae.simulate(
        wscc9, ndae.Scenario(12, (ndae.LoadStep(time=2, bus=5, change=0.5),), noise=ndae.Noise(sigma=0))
    )
    voltage, current = run.terminals.select(["V_3", "IG_3_1"]).T
    angle, power = np.unwrap(np.angle(voltage)), voltage * current.conj()
    table = pd.DataFrame({"time": run.truth.time, "V_3_mag": abs(voltage)})
    if layout == "own angle":
        table = table.assign(V_3_ang=0.0, IG_3_1_mag=abs(current), IG_3_1_ang=-np.angle(power, deg=True))
    else:
        table = table.assign(IG_3_1_p=power.real, IG_3_1_q=power.imag)
    inertia = ndae.identify(wscc9, table).machines["3_1"]["H"]
    assert inertia.value is None and "F_<bus>" in inertia.reason
    review = ndae.validate(wscc9, table, units=[3]).machines["3_1"]
    assert review.verdict == "inconclusive" and "never moves" in review.notes[0]
    with pytest.warns(grid.DataWarning, match="its speed is wrong"):
        ndae.estimate_locally(wscc9, table)
    table["F_3 (Hz)"] = 60 + np.gradient(angle, run.truth.time) / (2 * np.pi)
    assert ndae.identify(wscc9, table).machines["3_1"]["H"].holds(3.01)
    assert ndae.validate(wscc9, table, units=[3]).machines["3_1"].verdict == "pass"


@pytest.mark.parametrize("method", ["auto", "drem", "drem-published"])
def test_identification_ignores_the_catalogue_and_knows_its_error(method):
    case, recording, *_ = plant("fourth", True)
    record = replace(case.dynamics[0], parameters=FOURTH | {"h": 9, "d": 0})
    found = ndae.identify(case, recording, method=method).machines["1_1"]
    assert found["H"].value == pytest.approx(H, rel=1e-3) and found["D"].value == pytest.approx(2 * H * A1, rel=1e-2)
    other = ndae.identify(replace(case, dynamics=(record,)), recording, method=method).machines["1_1"]
    assert [vars(parameter) for parameter in other.values()] == [pytest.approx(vars(p)) for p in found.values()]
    for seed, snr in enumerate([62, 62, 55, 45, 45, 35]):
        got = ndae.identify(case, noisy(recording, snr, seed), method=method).machines["1_1"]
        assert snr < 60 or got["H"].value is not None
        for p, true in ((got["H"], H), (got["D"], 2 * H * A1)):
            assert p.value is None or abs(p.value - true) < 1.5 * p.uncertainty


@pytest.mark.parametrize("method", ["auto", "drem", "classical"])
def test_a_quiet_record_gives_no_number(method):
    case, recording, *_ = plant("third")
    still = replace(recording, phasors=np.tile(recording.phasors[0], (7200, 1)))
    for record in [still, *(noisy(still, 45, seed) for seed in range(8))]:
        assert all(p.value is None for p in ndae.identify(case, record, method=method).machines["1_1"].values())


@pytest.mark.parametrize("method", ["classical", "iekf"])
def test_classical_methods_on_a_simulated_swing(wscc9, method):
    run = ndae.simulate(
        wscc9,
        ndae.Scenario(
            events=(ndae.BusFault(time=0.008, bus=7, x=0.02),),
            noise=ndae.Noise(sigma=1e-4),
            model=ndae.ModelOptions("classical"),
        ),
    )
    later = ndae.Recording(run.truth.time[10:], run.terminals.channels, run.terminals.phasors[10:])
    found = ndae.identify(wscc9, later, method=method).machines["2_1"]
    assert [found["H"].value, found["Xdp"].value] == pytest.approx([6.4, 0.1198], rel=0.02)


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
def test_saturated_machines_and_fusion(andes_cases):
    case = grid.load_case(andes_cases / "ieee14/ieee14.raw", dyr=andes_cases / "ieee14/ieee14.dyr")
    run = ndae.simulate(case, ndae.Scenario(duration=6, events=(ndae.BusFault(time=3.004, bus=9, x=0.1),)))
    local = ndae.estimate_locally(case, run.terminals)
    network = ndae.design(case, model=ndae.ModelOptions("classical")).estimate(run.pmu)
    assert (
        local.errors(run.truth)["delta"]
        < 0.003
        < ndae.estimate_locally(case, run.terminals, "algebraic").errors(run.truth)["delta"]
    )
    assert ndae.fuse(network, local).errors(run.truth)["delta"] < 0.003 < network.errors(run.truth)["delta"]


def test_commands_refine_a_wrong_catalogue(tmp_path, monkeypatch, capsys):
    def result(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    case = ndae.load_case("kundur")
    run = ndae.simulate(case, ndae.Scenario(events=(ndae.BusFault(time=3.004, bus=8, x=0.02),)))
    run.save(".")
    ndae.Identification(case, {f"{k}_1": {"H": ndae.Parameter(8.5, 0)} for k in (1, 2, 3, 4)}).write_dyr("off.dyr")
    result("design kundur --dyr off.dyr --pmus-from pmu.csv --out d.npz")
    found = result("identify kundur pmu.csv --dyr off.dyr --design d.npz --write-dyr new.dyr")["machines"]
    assert [parameters["H"] for parameters in found.values()] == pytest.approx([6.5, 6.5, 6.175, 6.175], rel=0.08)
    before, after = (
        ndae.design(ndae.load_case("kundur", dyr=f), run.pmu).estimate(run.pmu).errors(run.truth)["omega"]
        for f in ("off.dyr", "new.dyr")
    )
    assert after < 0.5 * before
    assert result("estimate d.npz pmu.csv --terminals terminals.csv --out e.csv")["frames"] == 600
    assert result("local kundur terminals.csv --out e.csv --plot e.png")["frames"] == 600
    rows = result("compare kundur --recording . --out c --estimators local,ndae+local,local:algebraic")["estimators"]
    assert rows["ndae+local"]["delta"] < rows["local"]["delta"] < rows["local:algebraic"]["delta"]
    assert main(["identify", "kundur", "pmu.csv"]) == 1 and "--design" in capsys.readouterr().err


def test_one_generator_needs_no_network(tmp_path):
    _, recording, states, _ = plant("fourth", True)
    (tmp_path / "m.csv").write_text("bus,H," + ",".join(FOURTH) + "\n1,9," + ",".join(map(str, FOURTH.values())))
    case = ndae.standalone_case(tmp_path / "m.csv", recording)
    assert ndae.estimate_locally(case, recording)["delta_1_1"] == pytest.approx(states[0], abs=3e-5)
    assert ndae.identify(case, recording).machines["1_1"]["H"].value == pytest.approx(H, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "row", "expected"),
    [
        (
            "shakarami",
            5,
            {"H": pytest.approx(6.5, rel=0.01), "D": pytest.approx(0.05, rel=0.01), "Xdp": pytest.approx(0.375)},
        ),
        ("lorenz-meyer-noise", 1, {"a2_error_%": pytest.approx(0, abs=2)}),
        ("bobtsov", 8, {"delta_rad": pytest.approx(0, abs=1e-4)}),
    ],
)
def test_reproduced_studies_without_noise(tmp_path, capsys, name, row, expected):
    assert main(["reproduce", name, "--out", str(tmp_path), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["results"][row]
    assert {key: found[key] for key in expected} == expected


def test_a_published_table_is_met_only_from_both_sides():
    found = ndae.reproduce("lorenz-meyer-2020")
    findings = " ".join(found.findings)
    assert found.table["smape"][0] == pytest.approx(0, abs=1e-5)
    assert "not met at 45 dB of the fluctuation" in findings and "needs noise of 59 dB" in findings
