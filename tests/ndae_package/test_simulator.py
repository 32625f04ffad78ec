from dataclasses import replace

import andes
import numpy as np
import pytest

import grid
import ndae

QUIET = ndae.Noise(sigma=0)


def run(case, *events, **options):
    return ndae.simulate(case, ndae.Scenario(events=events, **{"noise": QUIET, "duration": 4} | options))


@pytest.mark.filterwarnings("ignore::grid.DataWarning")
def test_follows_andes_through_the_kundur_fault(andes_cases):
    raw, dyr = andes_cases / "kundur/kundur.raw", andes_cases / "kundur/kundur_full.dyr"
    peer = andes.load(str(raw), addfile=str(dyr), setup=False, no_output=True, default_config=True)
    peer.add("Fault", {"bus": 8, "tf": 1.0, "tc": 1.1, "xf": 0.02})
    peer.setup()
    peer.Toggle.u.v[:] = 0
    peer.PFlow.run()
    peer.TDS.config.tf, peer.TDS.config.tstep, peer.TDS.config.no_tqdm = 10, 1 / 240, 1
    assert peer.TDS.run()
    as_in_andes = ndae.ModelOptions(controllers=True, speed_voltage=False)
    ours = run(grid.load_case(raw, dyr=dyr), ndae.BusFault(time=1, bus=8, x=0.02), duration=10, model=as_in_andes).truth
    errors = {}
    for kind in ("delta", "omega"):
        theirs = peer.dae.ts.x[:, getattr(peer.GENROU, kind).a].T
        errors[kind] = np.array(
            [ours[f"{kind}_{k}_1"] - np.interp(ours.time, peer.dae.ts.t, x) for k, x in enumerate(theirs, 1)]
        )
    print(np.ptp(errors["delta"], axis=0).max(), np.abs(errors["omega"]).max())
    assert np.ptp(ours["omega_3_1"]) > 0.003
    assert np.ptp(errors["delta"], axis=0).max() < 0.005 and np.abs(errors["omega"]).max() < 2e-5


@pytest.mark.parametrize("name", grid.BUILT_IN_CASES)
def test_stays_still_and_is_stable(name):
    case = ndae.load_case(name)
    assert np.ptp(run(case, duration=30).truth.variables, axis=0).max() < 1e-6
    speed = run(case, ndae.LoadStep(time=1, change=0.01), duration=90).truth.to_frame().filter(like="omega")
    assert np.ptp(speed[-300:]) < 0.1 * np.ptp(speed[:600])


def test_order_of_accuracy_is_four():
    case = ndae.load_case("kundur")
    smooth, fault = ndae.ModelOptions(), ndae.BusFault(time=0.2, bus=8, x=0.02)
    ends = [
        run(case, fault, rate=10, step=h, model=smooth).truth.variables[-1] for h in (0.005, 0.0025, 0.00125, 0.0002)
    ]
    errors = np.linalg.norm(np.array(ends[:3]) - ends[3], axis=1)
    print(np.log2(errors[:-1] / errors[1:]))
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(4, abs=0.3)


def test_droop_sets_the_final_frequency_and_constant_power_holds(wscc9):
    options = ndae.ModelOptions(controllers=True, zip=(0, 0, 1))
    result = run(wscc9, ndae.LoadStep(time=1, bus=5, change=0.1), duration=90, model=options, pmus=(5,))
    table = result.truth.to_frame()
    extra = table.filter(like="pm_").sum(axis=1)
    assert table["omega_1_1"].iloc[-1] - 1 == pytest.approx(-(extra.iloc[-1] - extra[0]) / (50 + 40 + 25), rel=0.01)
    voltage, *currents = result.pmu.phasors[-1]
    assert -voltage * np.conj(sum(currents)) == pytest.approx(1.1 * (0.9 + 0.3j), abs=1e-6)


def test_a_line_fault_clears_at_each_end_in_turn(wscc9):
    fault = ndae.LineFault(time=1, from_bus=9, to_bus=4, clear_near=0.05, clear_far=0.2, x=0.02, reclose=1)
    result = run(wscc9, fault, pmus=(4, 9))
    near, far = np.abs(result.pmu.select(["I_9_4_1", "I_4_9_1"])[[62, 66, 80, 130]]).T
    assert near[0] > 1 and far[0] > 1 and near[1] < 1e-9 and far[1] > 1 and near[2] == far[2] == 0 and near[3] > 0.01
    at_bus = run(wscc9, ndae.BusFault(time=1, bus=9, x=0.02)).truth
    assert result.truth.voltage[62] == pytest.approx(at_bus.voltage[62], abs=1e-4)


def test_trips(wscc9):
    result = run(wscc9, ndae.GeneratorTrip(time=1, bus=3), ndae.LineTrip(time=2, from_bus=5, to_bus=6), pmus=(6,))
    assert np.abs(result.terminals.select(["IG_3_1"])[61:]).max() < 1e-12 and result.truth["omega_1_1"][100] < 0.999
    assert list(np.abs(result.pmu.select(["I_6_5_1"])[[119, 120], 0]) > 0) == [True, False]


def test_a_renewable_is_a_negative_load(wscc9):
    case = replace(wscc9, generators=(*wscc9.generators, grid.Generator(5, "W", 0.45, 0.15)))
    with pytest.warns(grid.DataWarning, match="negative loads: 5_W"):
        rising = run(case, ndae.RenewableStep(time=1, change=0.2)).truth
        falling = run(case, ndae.LoadStep(time=1, bus=5, change=-0.1)).truth
    assert rising.values == pytest.approx(falling.values, abs=1e-7) and rising["omega_1_1"][-1] > 1.0001


def test_seeds_repeat(wscc9):
    a, b, c = (run(wscc9, seed=s, load_variation=0.02, process_noise=1).truth.values for s in (1, 1, 2))
    assert np.array_equal(a, b) and not np.allclose(a, c)


@pytest.mark.parametrize(("name", "median"), [("gaussian", 0.6745), ("laplace", 0.4901), ("cauchy", 1)])
def test_noise_distributions(name, median):
    clean, random = np.full(40_000, 3j), np.random.default_rng(0)
    added = ndae.Noise(name, 0.01).add(clean, random).real
    relative = np.abs(ndae.Noise(name, snr=60).add(clean, random)) / 3 - 1
    assert [np.median(abs(added)) / 0.01, np.median(abs(relative)) / 0.001] == pytest.approx([median] * 2, rel=0.03)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("durration = 5", "no key `durration`"),
        ("duration = '5'", "duration must be a number"),
        ("[[events]]\ntype = 'bus_fault'\ntime = 1", "events 1 needs `bus`"),
        ("[[events]]\ntype = 'storm'", "needs a type"),
        ("[[events]]\ntype = 'load_step'\ntime = 11\nchange = 1", "not within the duration"),
        ("[[events]]\ntype = 'line_trip'\ntime = 1\nfrom_bus = 1\nto_bus = 2", "no branch between"),
        ("duration = 1e9", "limit"),
        ("[noise", "line 1|end of document"),
    ],
)
def test_bad_scenarios_are_named(wscc9, tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text, encoding="utf-8-sig")
    with pytest.raises(ndae.InputError, match=message):
        ndae.simulate(wscc9, ndae.read_scenario(tmp_path / "s.toml"))


def test_goes_on_when_a_trip_splits_the_grid():
    with pytest.warns(grid.DataWarning, match="lose synchronism"):
        truth = run(ndae.load_case("ieee39"), ndae.LineTrip(time=1, from_bus=16, to_bus=19)).truth
    assert truth["omega_33_1"][-1] > 1.005 and truth["omega_39_1"][-1] < 1
