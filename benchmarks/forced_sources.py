"""How often the source of a forced oscillation comes first: python benchmarks/forced_sources.py

Each unit of the 39-bus grid is forced through its governor and through its exciter, and each load that is not at a
unit's bus, at three frequencies. Every run is another day with imperfect PMUs on a minimum cover and wandering loads,
and its machine data are up to 10 % off. The same days are also run with a fault in place of the forcing. It takes about
a minute.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
from targets import PMUS_39, report

import ndae
from ndae._simulation.machine_data import with_scaled_machines

BANDS = ((0.25, 0.5), (0.55, 1.0), (1.0, 1.8))  # Hz: below the grid's modes, and among them
AMPLITUDES = {"governor": 0.2, "exciter": 0.02, "load": 0.05}
DAY = ndae.Day(load_level=0.9, load_error=0.08, dispatch_error=0.08, line_error=0.03)
INSTRUMENTS = ndae.Instruments(ratio_error=0.005, phase_error=0.3, filter_cycles=2, noise_spread=2, lost_frames=0.003)


@cache
def designed():
    case = ndae.load_case("ieee39")
    return case, ndae.design(case, PMUS_39, rate=30)


def oscillations_in(event, seed):
    warnings.simplefilter("ignore", ndae.DataWarning)
    (case, design), random = designed(), np.random.default_rng(seed)
    true = with_scaled_machines(case, lambda *_: random.uniform(0.9, 1.1))
    staging = {"day": DAY, "instruments": INSTRUMENTS, "noise": ndae.Noise(sigma=3e-4), "load_variation": 0.002}
    run = ndae.simulate(true, ndae.Scenario(45, (event,), pmus=PMUS_39, rate=30, seed=seed, **staging))
    return ndae.find_oscillations(run.pmu, design)


def forced_run(seed, bus, through, band):
    hertz = np.random.default_rng([seed, 1]).uniform(*band)
    event = ndae.ForcedOscillation(time=10, bus=bus, hertz=hertz, amplitude=AMPLITUDES[through], through=through)
    found = next(
        (
            oscillation
            for oscillation in oscillations_in(event, seed)
            if oscillation.forced and abs(oscillation.hertz / hertz - 1) < 0.03
        ),
        None,
    )
    ranked = [(source.bus, source.through) for source in found.sources] if found else []
    row = {"through": through, "bus": bus, "hertz": hertz, "found": found is not None, "ranked": ranked}
    return row | {"first": ranked[:1] == [(bus, through)], "first or a rival": (bus, through) in ranked}


def fault_run(seed, bus):
    return any(oscillation.forced for oscillation in oscillations_in(ndae.BusFault(time=10, bus=bus, x=0.03), seed))


if __name__ == "__main__":
    case = ndae.load_case("ieee39")
    units = [unit.bus for unit in case.generators]
    places = [(bus, through) for bus in units for through in ("governor", "exciter")]
    places += [(load.bus, "load") for load in case.loads if load.bus not in units and load.p > 1]
    runs = [
        (seed, *place, band) for seed, (place, band) in enumerate((site, band) for site in places for band in BANDS)
    ]
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(forced_run, *zip(*runs, strict=True)))
        alarms = list(pool.map(fault_run, range(29), range(1, 30)))
    print(table[~table["first"]].round(2).to_string(index=False), "\n")
    print(
        table.groupby("through")[["found", "first", "first or a rival"]].agg(
            lambda hits: f"{hits.sum()} of {len(hits)}"
        )
    )
    report(f"ring-downs of {len(alarms)} called forced", sum(alarms), 0)
