"""What the units' own PMUs add to a network estimate: through `fuse`, and in a central design that has them too.

Run `python benchmarks/fusion.py [FIRST_SEED [COUNT]]`. Each day has a fault, and exact machine data.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from loky import get_reusable_executor
from targets import report

import ndae

FAULTS = {"wscc9": (5, 0.05), "kundur": (8, 0.03), "ieee39": (16, 0.03)}  # the bus, and the fault's reactance
REALISTIC = {
    "day": ndae.Day(load_level=0.9, load_error=0.08, dispatch_error=0.08, line_error=0.03),
    "instruments": ndae.Instruments(
        ratio_error=0.005, phase_error=0.3, filter_cycles=2, noise_spread=2, lost_frames=0.003
    ),
    "rate": 30,
}
ACCURACY = ndae.Accuracy(machine=0)
SETTLED = 2.0  # s


def errors_and_bars(estimate, truth, kind, units):
    names, late = [f"{kind}_{unit}" for unit in units], estimate.time >= SETTLED
    errors = np.array([estimate[name] - truth[name] for name in names]).T[late]
    return np.angle(np.exp(1j * errors)), estimate.uncertainty[names].to_numpy()[late]


def one_day(name, day, seed):
    warnings.simplefilter("ignore")
    case, (bus, x) = ndae.load_case(name), FAULTS[name]
    scenario = ndae.Scenario(10, (ndae.BusFault(time=5.004, bus=bus, x=x),), seed=seed)
    run = ndae.simulate(case, replace(scenario, **REALISTIC) if day == "realistic" else scenario)
    more = [channel for channel in run.terminals.channels if channel not in run.pmu]
    every = ndae.Recording(run.pmu.time, (*run.pmu.channels, *more), np.c_[run.pmu.phasors, run.terminals.select(more)])
    network, limit = (ndae.design(case, pmus).estimate(pmus, accuracy=ACCURACY) for pmus in (run.pmu, every))
    local = ndae.estimate_locally(case, run.terminals, accuracy=ACCURACY)
    estimates = {"network": network, "local": local, "fused": ndae.fuse(network, local), "all PMUs": limit}
    loads = {load.bus for load in case.loads if load.p}
    units = [unit.name for unit in case.generators]
    at_loads = [unit.name for unit in case.generators if unit.bus in loads]
    row = {"grid": name, "day": day}
    for label, estimate in estimates.items():
        for kind in ("delta", "omega"):
            errors, bars = errors_and_bars(estimate, run.truth, kind, units)
            row[f"{kind} {label}"] = np.sqrt(np.mean(errors**2))
            row[f"{kind} {label} within"] = 100 * np.mean(np.abs(errors) < 2 * bars)
        for unit in at_loads:
            row[f"{unit} {label}"] = np.sqrt(np.mean(errors_and_bars(estimate, run.truth, "delta", [unit])[0] ** 2))
    return row


if __name__ == "__main__":
    first, count = (*map(int, sys.argv[1:]), *(1000, 20)[len(sys.argv) - 1 :])
    jobs = [
        (name, day, seed) for name in FAULTS for day in ("ideal", "realistic") for seed in range(first, first + count)
    ]
    rows = get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"}).map(one_day, *zip(*jobs, strict=True))
    means = pd.DataFrame(rows).groupby(["grid", "day"], sort=False).mean()
    print(means.T.to_string(float_format="{:.3g}".format))
    for kind in ("delta", "omega"):
        report(f"{kind}: fused over network, at worst", (means[f"{kind} fused"] / means[f"{kind} network"]).max(), 1)
        report(f"{kind}: outside 2σ, at worst", 100 - means[f"{kind} fused within"].min(), 10, "%")
    shared = means.loc["ieee39", "realistic"]
    report("unit 39_1, beside a load: fused over network", shared["39_1 fused"] / shared["39_1 network"], 0.5)
