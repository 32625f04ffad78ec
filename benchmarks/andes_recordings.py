"""PMU recordings and true states from ANDES, an independent simulator. None of ndae's equations goes into them."""

from types import SimpleNamespace

import andes
import numpy as np
import pandas as pd

import grid

STEP = 1 / 120  # s
FAULT = {"tf": 5.004, "tc": 5.104, "xf": 0.03}
NOISE = 0.001  # pu
FILTER_CYCLES, RATIO_ERROR, PHASE_ERROR, LOST_FRAMES, SCADA_ERROR = 2, 0.005, np.radians(0.3), 0.003, 0.005


def record(raw, dyr, channels, faulted_bus, seed=None, duration=12):
    """An ideal recording at 60 frames/s, or with a `seed` a realistic one of another day at 30."""
    random = np.random.default_rng(seed or 0)
    system = andes.load(raw, addfile=dyr, setup=False, no_output=True, default_config=True)
    if seed is not None:
        move_to_another_day(system, random)
    system.add("Fault", {"bus": faulted_bus} | FAULT)
    system.setup()
    system.Toggle.u.v[:] = 0  # some of ANDES's cases come with events of their own
    system.TDS.config.tf, system.TDS.config.tstep, system.TDS.config.no_tqdm = duration, STEP, 1
    if not (system.PFlow.run() and system.TDS.run() and system.TDS.test_ok):
        raise RuntimeError(f"ANDES did not start at rest, or did not get through, {raw} with seed {seed}")

    rate, series = 60 if seed is None else 30, system.dae.ts
    time = np.arange(duration * rate) / rate
    voltages = series.y[:, system.Bus.v.a] * np.exp(1j * series.y[:, system.Bus.a.a])
    exact = np.column_stack([phasor(system, voltages, name) for name in channels])
    if seed is None:
        phasors = at_times(time, series.t, exact) + NOISE * complex_noise(random, (len(time), len(channels)))
    else:
        phasors = through_real_pmus(time, series.t, exact, channels, random)
    truth, dispatch = machines(system, time, random)
    return SimpleNamespace(pmu=grid.Recording(time, tuple(channels), phasors), truth=truth, dispatch=dispatch)


def move_to_another_day(system, random):
    """85 to 95 % of the load, each load and unit up to a further 8 % off, and each reactance up to 3 %."""
    level = random.uniform(0.85, 0.95)
    for parameters, share in (((system.PQ.p0, system.PQ.q0), 0.08), ((system.PV.p0,), 0.08)):
        factors = level * random.uniform(1 - share, 1 + share, len(parameters[0].v))
        for parameter in parameters:
            parameter.v = list(factors * parameter.v)
    # Some units are filed at their governors' lower limits, and would not start at rest with less output.
    system.TGOV1.VMIN.v, system.IEEEG1.PMIN.v = [0.0] * system.TGOV1.n, [0.0] * system.IEEEG1.n
    system.Line.x.v = list(random.uniform(0.97, 1.03, system.Line.n) * system.Line.x.v)


def phasor(system, voltages, channel):
    """A bus voltage, or the current into a branch by its pi section. Parallel circuits count in the file's order."""
    kind, near, *rest = channel.split("_")
    near_voltage = voltages[:, system.Bus.idx2uid(int(near))]
    if kind == "V":
        return near_voltage
    line, far = system.Line, int(rest[0])
    parallel = [k for k in range(line.n) if {line.bus1.v[k], line.bus2.v[k]} == {int(near), far}]
    k = parallel[int(rest[1]) - 1] if len(parallel) > 1 else parallel[0]
    other, ratio = voltages[:, system.Bus.idx2uid(far)], line.tap.v[k] * np.exp(1j * line.phi.v[k])
    if line.bus1.v[k] == int(near):
        return (near_voltage / ratio * (line.yh.v[k] + line.yhk.v[k]) - other * line.yhk.v[k]) / ratio.conjugate()
    return near_voltage * (line.yk.v[k] + line.yhk.v[k]) - other / ratio * line.yhk.v[k]


def through_real_pmus(time, steps, exact, channels, random):
    """A moving mean, a steady error and a noise level for each channel, and frames that each PMU loses."""
    offsets = np.linspace(-0.5, 0.5, 9) * FILTER_CYCLES / 60
    phasors = np.mean([at_times(time + offset, steps, exact) for offset in offsets], axis=0)
    ratio, phase, spread = random.uniform(-1, 1, (3, len(channels)))
    phasors *= (1 + RATIO_ERROR * ratio) * np.exp(1j * PHASE_ERROR * phase)
    phasors += NOISE * 2**spread * complex_noise(random, phasors.shape)
    sites = np.array([name.split("_")[1] for name in channels])
    for site in dict.fromkeys(sites):
        phasors[np.ix_(random.random(len(time)) < LOST_FRAMES, sites == site)] = np.nan
    return phasors


def machines(system, time, random):
    """The true angles and speeds, and the units' output at the start as SCADA would give it."""
    truth, dispatch, series = {"time": time}, [], system.dae.ts
    for model in (system.GENROU, system.GENCLS):
        for k, (bus, unit) in enumerate(zip(model.bus.v, model.gen.v, strict=True)):
            own_id = str(system.StaticGen.get("subidx", unit)).strip().removesuffix(".0")
            for name in ("delta", "omega"):
                truth[f"{name}_{bus}_{own_id}"] = np.interp(time, series.t, series.x[:, getattr(model, name).a[k]])
            power = system.config.mva * np.array([model.p0.v[k], model.q0.v[k]])
            dispatch.append(grid.UnitOutput(bus, own_id, *(power * (1 + SCADA_ERROR * random.uniform(-1, 1, 2)))))
    return pd.DataFrame(truth), dispatch


def at_times(time, steps, values):
    return np.column_stack([np.interp(time, steps, column) for column in values.T])


def complex_noise(random, shape):
    return random.standard_normal(shape) + 1j * random.standard_normal(shape)
