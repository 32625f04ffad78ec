from dataclasses import replace

import numpy as np
import pytest

import lmi
import ndae
from ndae._observer.estimate.decentralized import acceleration, terminal_jacobian
from ndae._observer.estimate.prediction import step_matrices


@pytest.fixture(scope="module")
def local9(wscc9):
    return ndae.design(wscc9, [4, 6, 8], structure="decentralized")


def test_nine_buses_are_certified_widely_and_tracked(local9, fault9):
    extent = local9.region.extent(local9.model)
    assert extent["voltage"][0] >= 0.4 and extent["current"][0] >= 0.4 - 1e-12
    estimate = local9.estimate(fault9.pmu)
    errors = estimate.errors(fault9.truth)
    assert errors["delta"] < 0.004 and errors["omega"] < 2e-4
    assert estimate.spans(estimate.outside_region)[0][0] == pytest.approx(181 / 60)


def saturated(case):
    records = (
        replace(r, parameters=r.parameters | {"s10": 0.05, "s12": 0.2}) if r.model == "TWOAXIS" else r
        for r in case.dynamics
    )
    return replace(case, dynamics=tuple(records))


def equations(unit, z, v, i):
    """The rates with the measured power, and the stator's residual in the rotor's frame."""
    *rates, real, imaginary = unit.residual(z, v, i)
    rates[1] += acceleration(unit) * (complex(real, imaginary) * np.conj(i)).real
    return np.array(rates), complex(real, imaginary)


@pytest.mark.filterwarnings("ignore:.*only a part")
@pytest.mark.parametrize(("name", "change"), [("wscc9", replace), ("wscc9", saturated), ("kundur", replace)])
def test_the_running_observer_never_breaks_its_bound(name, change):
    """From random starts, with load steps and noise. w is worked out from the truth and the fitted terminals."""
    case, draws = change(ndae.load_case(name)), np.random.default_rng(0)
    design = ndae.design(case, structure="decentralized")
    model, systems, checked = design.model, design.systems(), 0
    for sigma in (1e-6, 1e-3):
        events = (ndae.LoadStep(time=0.3, change=0.05), ndae.LoadStep(time=0.8, change=-0.1))
        run = ndae.simulate(case, ndae.Scenario(duration=1.5, events=events, noise=ndae.Noise(sigma=sigma)))
        truth = run.truth.to_frame()[list(model.labels)].to_numpy()
        size = np.select([model.kinds == "speed", model.kinds == "angle"], [0.002, 0.1], 0.03)
        estimate = design.estimate(run.pmu, model.z0 + size * draws.uniform(-1, 1, len(size)))
        inside = ~estimate.outside_region
        for k, (unit, system, proof) in enumerate(zip(model.units, systems, design.proofs, strict=True)):
            x, e = (a[:, model.offsets[k] : model.offsets[k + 1]] for a in (truth, truth - estimate.variables))
            terminals = np.c_[estimate.voltage[:, model.unit_bus[k]], estimate.current[:, k]]
            first, second, back = step_matrices(terminal_jacobian(unit)[:-2, :-4], system.period)
            for n in np.flatnonzero(inside[1:] & inside[:-1]) + 1:
                old = equations(unit, x[n - 1], *terminals[n - 1])[0]
                guess = x[n - 1] + first @ old
                ahead = guess + second @ equations(unit, guess, *terminals[n])[0] + back @ old
                w = np.linalg.solve(system.Bw, x[n] - ahead)
                v = abs(equations(unit, x[n], *terminals[n])[1]) / system.Dw[0, 0]
                spent = np.sum((system.Gamma @ e[n - 1]) ** 2) / proof.gamma**2
                assert e[n] @ proof.X @ e[n] + spent < e[n - 1] @ proof.X @ e[n - 1] + w @ w + v**2
                checked += 1
    assert checked > 80 * len(model.units)


def test_it_survives_a_file_and_tampering_does_not(local9, fault9, tmp_path):
    local9.save(tmp_path / "d.npz")
    again = ndae.load_design(tmp_path / "d.npz")
    assert np.array_equal(again.estimate(fault9.pmu).values, local9.estimate(fault9.pmu).values)
    stored = dict(np.load(tmp_path / "d.npz"))
    for name, factor in {"gain": 0.9, "X": 1.2, "gamma": 0.8, "region_voltage": 1.2, "noise": 1.5}.items():
        np.savez(tmp_path / "t.npz", **stored | {name: factor * stored[name]})
        assert not ndae.load_design(tmp_path / "t.npz").verify().holds, name


def test_machines_in_worker_processes_get_the_same_gains(wscc9, local9, monkeypatch):
    monkeypatch.setattr("ndae._design.decentralized.synthesis._WORTH_PROCESSES", 1)
    parallel = ndae.design(wscc9, [4, 6, 8], structure="decentralized")
    assert np.allclose(np.vstack(parallel.gains), np.vstack(local9.gains), rtol=1e-4, atol=1e-9)


def test_refusals(wscc9, local9):
    with pytest.raises(lmi.UndetectableError, match="terminal voltage of unit"):
        ndae.design(ndae.load_case("ieee39"), [2], structure="decentralized")
    with pytest.raises(lmi.SynthesisError, match=r"only a part .* 2_1"):
        ndae.design(wscc9, [4, 6, 8], structure="decentralized", box=0.9)
    with pytest.raises(ndae.InputError, match="--rate 30"):
        local9.observer(30)


def test_typical_machines_are_labelled_and_tracked(matpower_cases):
    with pytest.warns(ndae.DataWarning, match="typical data"):
        case = ndae.with_typical_machines(ndae.load_case(matpower_cases / "case30.m"))
    run = ndae.simulate(case, ndae.Scenario(duration=6, events=(ndae.BusFault(time=3.004, bus=7, x=0.1),)))
    assert "typical" in case.name
    assert ndae.design(case, structure="decentralized").estimate(run.pmu).errors(run.truth)["delta"] < 0.01
