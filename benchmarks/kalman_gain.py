"""What the convex design buys over a steady Kalman gain in the same observer: python benchmarks/kalman_gain.py

The gain for 1,000 times the smallest γ is Kalman's. Each figure is a design's error over that gain's, as the median of
five seeds of our own simulator, on the grid as filed with Gaussian noise.
"""

import warnings

import numpy as np
import pandas as pd

import ndae

FAULTED_BUS = {"wscc9": 5, "kundur": 8, "ieee39": 16}
LOAD_BUS = {"wscc9": 5, "kundur": 7, "ieee39": 16}
DESIGNS = {"P1": {}, "H2": {"problem": "H2"}, "P2": {"problem": "P2"}}
SEEDS = range(5)


def rows_of(name):
    kalman = ndae.design(name, backoff=1000)
    designs = {label: ndae.design(name, **options) for label, options in DESIGNS.items()}
    stagings = {
        "at rest": (),
        "fault": (ndae.BusFault(time=3.004, bus=FAULTED_BUS[name], x=0.02),),
        "load step": (ndae.LoadStep(time=3.004, bus=LOAD_BUS[name], change=0.2),),
    }
    runs = {
        staging: [ndae.simulate(name, ndae.Scenario(12, events, seed=seed)) for seed in SEEDS]
        for staging, events in stagings.items()
    }
    for label, design in designs.items():
        row = {"grid": name, "design": label, "γ": design.gamma / kalman.gamma}
        for staging, several in runs.items():
            errors = np.array([[errors_of(made, run) for made in (design, kalman)] for run in several])
            row[f"δ {staging}"], row[f"ω {staging}"] = np.median(errors[:, 0] / errors[:, 1], axis=0)
        yield row


def errors_of(design, run):
    errors = design.estimate(run.pmu).errors(run.truth)
    return errors["delta"], errors["omega"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(pd.DataFrame([row for name in FAULTED_BUS for row in rows_of(name)]).round(2).to_string(index=False))
