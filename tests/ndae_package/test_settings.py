"""Taps and shunts that are not the case's."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case39, ppoption, runpf

import grid
import ndae

EXACT_MACHINES = ndae.Accuracy(machine=0)
FAULT = ndae.BusFault(time=7.004, bus=16, x=0.03)


@pytest.fixture(scope="module")
def design39(ieee39):
    return ndae.design(ieee39, rate=30)


@pytest.mark.parametrize("change", [0.075, -0.04, 0.03])
def test_a_tap_and_a_capacitor_in_pypowers_flow_are_found(ieee39, design39, change):
    data, buses = case39(), (19, 20)
    (row,) = np.flatnonzero((data["branch"][:, :2] == buses).all(axis=1))
    data["branch"][row, 8] *= 1 + change
    data["bus"][13, 5] = 120
    solved = runpf(data, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    voltage = solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))
    branches = list(ieee39.branches)
    k = ieee39.find_branch(*buses)
    branches[k] = replace(branches[k], tap=data["branch"][row, 8])
    frame = grid.measurement_matrix(replace(ieee39, branches=tuple(branches)), design39.matrices.channels)
    phasors = ndae.Noise().add(np.tile(frame @ np.r_[voltage, np.zeros(10)], (60, 1)), np.random.default_rng(0))
    dispatch = [ndae.UnitOutput(int(bus), "1", p, q) for bus, p, q in solved["gen"][:, :3]]
    estimate = design39.estimate(ndae.Recording(np.arange(60) / 30, design39.channels, phasors), dispatch=dispatch)

    found = estimate.calibrations[0].to_dict()
    ((name, tap),), ((bus, shunt),) = found["taps"].items(), found["shunts"].items()
    assert (name, bus) == (branches[k].name, "14") and not estimate.findings and not estimate.events
    assert abs(tap["ratio"] - branches[k].tap) < tap["uncertainty"] < abs(change) / 2
    assert abs(shunt["mvar"] - 120) < shunt["uncertainty"] < 30
    assert f"taps that differ: {name}" in str(estimate.calibrations[0])
    assert np.abs([estimate[f"vm_{bus}"][-10:].mean() for bus in range(1, 40)] - np.abs(voltage)).max() < 0.005


def test_two_transformers_in_one_loop_are_rivals(ieee39, design39, real_day):
    run = real_day(ieee39, 3, ndae.TapChange(from_bus=12, to_bus=11, change=0.075))
    estimate = design39.estimate(run.pmu, dispatch=run.dispatch)
    assert not estimate.findings and estimate.coverage(run.truth)["delta"] > 0.9
    assert all(f"tap of branch {name} is not" in str(estimate.calibrations[0]) for name in ("12_11_1", "12_13_1"))


def test_a_tap_that_moves_during_the_run_is_followed(ieee39, design39, real_day):
    run = real_day(ieee39, 10, ndae.TapChange(time=3.5, from_bus=19, to_bus=20, change=0.05), FAULT)
    estimate = design39.estimate(run.pmu, dispatch=run.dispatch)
    first, last = (estimate.calibrations[k].to_dict()["taps"] for k in (0, -1))
    assert not first and last["19_20_1"]["ratio"] / last["19_20_1"]["filed_ratio"] == pytest.approx(1.05, abs=0.015)
    assert [event.action for event in estimate.events] == ["fault"] and estimate.errors(run.truth, 8)["delta"] < 0.005


def test_with_every_tap_off_nothing_is_blamed_and_the_bars_hold(ieee39, design39, real_day):
    allowed, ruled_out = [], []
    for seed in range(4):
        run = real_day(ieee39, 4, out={"tap_error": 0.04}, seed=seed)
        estimate = design39.estimate(run.pmu, dispatch=run.dispatch, accuracy=EXACT_MACHINES)
        assert not estimate.findings and not estimate.events
        allowed.append(estimate.coverage(run.truth)["delta"])
        exact = design39.estimate(run.pmu, dispatch=run.dispatch, accuracy=replace(EXACT_MACHINES, tap=0))
        ruled_out.append(exact.coverage(run.truth)["delta"])
    assert np.mean(allowed) > 0.9 > np.mean(ruled_out)


@pytest.mark.parametrize("structure", ["central", "decentralized"])
def test_a_stored_design_keeps_its_taps_and_its_shunts(ieee39, real_day, tmp_path, structure):
    changes = ndae.TapChange(from_bus=19, to_bus=20, change=0.05), ndae.ShuntSwitch(bus=14, mvar=120)
    run = real_day(ieee39, 3, *changes)
    made = ndae.design(ieee39, run.pmu, dispatch=run.dispatch, structure=structure)
    made.save(tmp_path / "design.npz")
    opened = ndae.load_design(tmp_path / "design.npz")
    found = opened.calibration.to_dict()
    assert found == made.calibration.to_dict() and (list(found["taps"]), list(found["shunts"])) == (["19_20_1"], ["14"])
    before, after = made.estimate(run.pmu), opened.estimate(run.pmu)
    assert np.allclose(before.values, after.values, atol=1e-9) and np.allclose(before.uncertainty, after.uncertainty)
