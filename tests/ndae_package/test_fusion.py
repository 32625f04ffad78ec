import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import grid
import ndae
from ndae._cli.main import main

EXACT = ndae.Accuracy(machine=0)
FAULT = ndae.BusFault(time=3.004, bus=16, x=0.03)


@pytest.fixture(scope="module")
def design(ieee39):
    return ndae.design(ieee39, rate=30)


@pytest.fixture(scope="module")
def day(ieee39, real_day, design):
    """The run, the network's estimate and the local one."""
    run = real_day(ieee39, 6, FAULT, seed=1)
    return run, design.estimate(run.pmu, accuracy=EXACT), ndae.estimate_locally(ieee39, run.terminals, accuracy=EXACT)


def error(estimate, truth, name):
    return np.sqrt(np.mean((estimate[name] - truth[name])[60:] ** 2))


def test_it_refines_every_state_and_its_bars_hold(ieee39, real_day, design):
    gains, within, at_load = [], [], []
    for seed in range(4):
        run = real_day(ieee39, 6, FAULT, seed=seed)
        network = design.estimate(run.pmu, accuracy=EXACT)
        fused = ndae.fuse(network, ndae.estimate_locally(ieee39, run.terminals, accuracy=EXACT))
        names = [[f"{kind}_{bus}_1" for bus in range(31, 40)] for kind in ("delta", "omega", "eq1", "ed1")]
        gains.append([[sum(error(e, run.truth, n) ** 2 for n in kind) for kind in names] for e in (network, fused)])
        within.append([[abs(fused[n] - run.truth[n]) < 2 * fused.uncertainty[n] for n in kind] for kind in names])
        at_load.append([error(e, run.truth, "delta_39_1") for e in (network, fused)])
        assert (fused.uncertainty["delta_39_1"] < network.uncertainty["delta_39_1"])[60:].all()
    before, after = np.sum(gains, axis=0)
    assert (after < before).all() and np.mean(np.array(within)[..., 60:], axis=(0, 2, 3)).min() > 0.9
    assert np.sum(at_load, axis=0)[1] < 0.5 * np.sum(at_load, axis=0)[0]


def test_stepping_equals_fusing(day, design):
    run, _, local = day
    observer, fusion = design.observer(accuracy=EXACT), ndae.Fusion()
    whole = ndae.fuse(observer.run(run.pmu), local)
    own = ndae.LocalObserver(design.model, run.terminals.channels, 30, accuracy=EXACT)
    observer.reset()
    frames = zip(observer.phasors_of(run.pmu)[:120], run.terminals.phasors, strict=False)
    steps = [fusion.step(observer.step(frame), own.step(terminals)) for frame, terminals in frames]
    assert np.vstack([step.variables for step in steps]) == pytest.approx(whole.variables[:120], abs=1e-7)
    assert np.allclose(steps[-1].uncertainty.iloc[0], whole.uncertainty.iloc[119], rtol=1e-4)


@pytest.mark.parametrize("rate", [10, 50, 120])
def test_terminals_at_another_rate(day, ieee39, real_day, rate):
    run, network, _ = day
    terminals = real_day(ieee39, 6, FAULT, seed=1, rate=rate).terminals
    fused = ndae.fuse(network, ndae.estimate_locally(ieee39, terminals, accuracy=EXACT))
    assert fused.errors(run.truth)["delta"] < 0.8 * network.errors(run.truth)["delta"]
    assert fused.errors(run.truth)["omega"] < 1.1 * network.errors(run.truth)["omega"]


def test_a_turned_terminal_pmu_is_left_out_and_named(day, ieee39):
    run, network, _ = day
    turn = np.exp(0.3j * np.isin(run.terminals.channels, ["V_33", "IG_33_1"]))
    local = ndae.estimate_locally(ieee39, replace(run.terminals, phasors=run.terminals.phasors * turn))
    with pytest.warns(grid.DataWarning, match="unit 33_1's own PMU puts its rotor 0.3 rad"):
        fused = ndae.fuse(network, local)
    assert (
        fused["delta_33_1"] == pytest.approx(network["delta_33_1"]) and fused.uncertainty["delta_33_1"].iloc[-1] > 0.1
    )
    with pytest.raises(ndae.InputError, match="do not overlap"):
        ndae.fuse(network, replace(local, time=local.time + 100))


def test_the_command_fuses_part_by_part(day, design, ieee39, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ndae._cli.estimate._PART_FRAMES", 50)
    run, network, local = day
    run.save(".")
    design.save("d.npz")
    line = "estimate d.npz pmu.csv --terminals terminals.csv --machine-error 0 --out e.csv --uncertainty u.csv --json"
    assert main([*line.split(), "--report", "r.html"]) == 0 and json.loads(capsys.readouterr().out)["verdict"] == "good"
    fused = ndae.fuse(network, local)
    assert pd.read_csv("e.csv")["delta_39_1"].to_numpy() == pytest.approx(fused["delta_39_1"], abs=1e-4)
    assert pd.read_csv("u.csv")["delta_39_1"].iloc[-1] == pytest.approx(
        fused.uncertainty["delta_39_1"].iloc[-1], rel=0.02
    )


def test_a_live_estimate_is_refined_by_a_second_stream(day, design, ieee39, real_day):
    run, network, _ = day
    start = 1_800_000_000
    pmu = replace(run.pmu, time=run.pmu.time + start)
    terminals = real_day(ieee39, 6, FAULT, seed=1, rate=60).terminals
    with (
        ndae.replay(pmu, ieee39, port=0, speed=4) as server,
        ndae.replay(replace(terminals, time=terminals.time + start), ieee39, port=0, speed=8) as own,
    ):
        last = list(ndae.live(design, server.address, frames=85, wait=5, terminals=own.address, accuracy=EXACT))[-1]
    true, unfused = run.truth["delta_39_1"][84], network["delta_39_1"][84]
    assert abs(last["delta_39_1"][0] - true) < 0.7 * abs(unfused - true)
    assert last.uncertainty["delta_39_1"][0] < 0.7 * network.uncertainty["delta_39_1"][84]
