"""Bad data, and every trip and fault of the built-in grids: python benchmarks/events.py"""

import warnings
from collections import Counter
from dataclasses import replace

import numpy as np

import grid
import ndae

KINDS = ("delta", "omega", "voltage")


def spoilt(design, recording, seed):
    """3 % of the samples missing, 0.5 % off by 0.4 pu, and one PMU silent for 0.5 s."""
    draws, phasors = np.random.default_rng(seed), recording.phasors.copy()
    phasors += 0.4 * (draws.random(phasors.shape) < 0.005) * np.exp(2j * np.pi * draws.random(phasors.shape))
    phasors[draws.random(phasors.shape) < 0.03] = np.nan
    first, bus = draws.integers(120, len(phasors) - 60), draws.choice(design.pmus)
    phasors[first : first + 30, [channel.bus == bus for channel in design.matrices.channels]] = np.nan
    return replace(recording, phasors=phasors)


def main():
    warnings.simplefilter("ignore", ndae.DataWarning)
    for name, bus in zip(grid.BUILT_IN_CASES, (5, 16, 8), strict=True):
        case = ndae.load_case(name)
        design, model = ndae.design(case), ndae.Model(case, ndae.ModelOptions(controllers=True))
        observer = design.observer()
        run = ndae.simulate(model, ndae.Scenario(12, (ndae.BusFault(time=3.004, bus=bus, x=0.02),)))
        recordings = [run.pmu, *(spoilt(design, run.pmu, seed) for seed in range(20))]
        clean, *dirty = ([*map(observer.run(recording).errors(run.truth).get, KINDS)] for recording in recordings)
        ratios = np.divide(dirty, clean)
        within = (ratios <= (2, 2, 3)).all(axis=1).sum()
        print(f"{name}: with bad data, {within} of 20 runs keep δ, ω and V within 2, 2 and 3 times the clean errors")
        print(f"  median {np.median(ratios, 0).round(2)}, worst {ratios.max(0).round(1)}")
        for family in ("line_trip", "line_fault", "bus_fault"):
            counts, worst = Counter(), 0
            for contingency in ndae.Every(family).contingencies(case):
                run = ndae.simulate(model, ndae.Scenario(5, contingency.events, pmus=design.pmus))
                if run.out_of_step is None:
                    estimate, action = observer.run(run.pmu), "fault" if family == "bus_fault" else "open"
                    found = [event for event in estimate.events if event.action == action]
                    counts[len(found) == 1 and contingency.name.split()[-1] in found[0].candidates] += 1
                    worst = max(worst, estimate.errors(run.truth)["voltage"])
            print(f"{name}: {family}: {counts[True]} of {counts.total()} located; worst voltage error {worst:.4f} pu")


if __name__ == "__main__":
    main()
