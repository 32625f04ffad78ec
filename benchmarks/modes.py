"""Whether the modes' intervals hold the grid's eigenvalues: python benchmarks/modes.py [FIRST_SEED [AMBIENT RUNS]]

Each run is another day of a built-in grid with imperfect PMUs. An ambient one lasts 2 to 20 minutes, and there are half
as many ring-downs after a fault. The true modes are those of the simulated day.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from loky import get_reusable_executor
from targets import report

import ndae
from ndae._oscillations.model_modes import find_model_modes

GRIDS = ("kundur", "ieee39")
DAY = ndae.Day(load_level=0.9, load_error=0.08, dispatch_error=0.08, line_error=0.03)
INSTRUMENTS = ndae.Instruments(ratio_error=0.005, phase_error=0.3, filter_cycles=2, noise_spread=2, lost_frames=0.003)
INTER_AREA = 0.8  # Hz; slower modes are between areas


def one_run(seed, is_ambient):
    warnings.simplefilter("ignore")
    case, random = ndae.load_case(GRIDS[seed % len(GRIDS)]), np.random.default_rng(seed)
    if is_ambient:
        seconds, events = 60 * float(random.choice([2, 3, 5, 10, 10, 20])), ()
    else:
        bus = int(random.choice([load.bus for load in case.loads]))
        seconds, events = 25.0, (ndae.BusFault(time=5.004, bus=bus, x=random.uniform(0.03, 0.3)),)
    wander = {"load_variation": 0.01 if is_ambient else 0.002, "variation_time": random.uniform(0.3, 3)}
    staging = {"day": DAY, "instruments": INSTRUMENTS, "noise": ndae.Noise(sigma=3e-4), "rate": 30, "seed": seed}
    run = ndae.simulate(case, ndae.Scenario(seconds, events, **staging, **wander))
    return judged(run.pmu, find_model_modes(run.truth.model)) | {"grid": case.name, "ambient": is_ambient}


def judged(recording, true):
    found = ndae.find_oscillations(recording)
    modes = [mode for mode in found if not mode.forced]

    def holds(mode, eigenvalue):
        is_near = abs(mode.hertz - eigenvalue.hertz) <= mode.hertz_uncertainty
        return is_near and abs(mode.damping - eigenvalue.damping) <= mode.damping_uncertainty

    weakest = next(eigenvalue for eigenvalue in true if eigenvalue.hertz < INTER_AREA)
    return {
        "minutes": round(len(recording.time) / recording.rate / 60),
        "modes": len(modes),
        "held": sum(any(holds(mode, eigenvalue) for eigenvalue in true) for mode in modes),
        "forced": len(found) - len(modes),
        "inter-area found": any(abs(mode.hertz / weakest.hertz - 1) < 0.05 for mode in modes),
        "± in damping, %": 100 * min((mode.damping_uncertainty for mode in modes), default=np.nan),
    }


if __name__ == "__main__":
    first, count = (*map(int, sys.argv[1:]), *(1000, 100)[len(sys.argv) - 1 :])
    seeds, kinds = range(first, first + count + count // 2), [True] * count + [False] * (count // 2)
    table = pd.DataFrame(get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"}).map(one_run, seeds, kinds))
    totals = {"modes": "sum", "held": "sum", "forced": "sum", "inter-area found": "mean", "± in damping, %": "median"}
    print(table.groupby(["ambient", "grid", "minutes"]).agg(totals).round(2))
    for is_ambient, runs in table.groupby("ambient"):
        name = "ambient" if is_ambient else "ring-downs"
        report(f"{name}: intervals that miss", 100 * (1 - runs["held"].sum() / runs["modes"].sum()), 10, "%")
    report("called forced", table["forced"].sum(), 0)
    report(
        "ten minutes: inter-area mode not found",
        100 - 100 * table.query("minutes == 10")["inter-area found"].mean(),
        10,
        "%",
    )
