"""Accuracy and error bars on recordings that ANDES makes: python benchmarks/accuracy.py

Each of three grids is recorded through a fault by a minimum cover of PMUs: once as filed with ideal PMUs, and on five
other days with realistic ones. ndae sees only the case as filed, and runs with its default options. Errors are RMS from
2 s on. It takes about four minutes.
"""

import logging
import warnings

import andes
import numpy as np
import pandas as pd
from andes_recordings import record
from targets import report

import grid
import ndae

GRIDS = {
    "two-area": ("kundur/kundur.raw", "kundur/kundur_full.dyr", 8),
    "IEEE 14": ("ieee14/ieee14.raw", "ieee14/ieee14.dyr", 9),
    "NPCC": ("npcc/npcc.raw", "npcc/npcc_full.dyr", 30),
}
DAYS = range(1, 6)


def score(case, run, bus, dispatch=(), structure="central"):
    design = ndae.design(case, run.pmu, dispatch=dispatch, structure=structure)
    estimate = design.estimate(run.pmu, dispatch=dispatch, accuracy={"machine": 0})
    errors, coverage = estimate.errors(run.truth), estimate.coverage(run.truth)
    return {
        "delta": errors["delta"],
        "omega": errors["omega"],
        "sigma": np.median(estimate.uncertainty.filter(like="delta_")),
        "delta %": 100 * coverage["delta"],
        "omega %": 100 * coverage["omega"],
        "located": [(event.action, event.bus) for event in estimate.events] == [("fault", bus)],
        "good": estimate.verdict == "good",
    }


def rows_of(name, raw, dyr, bus):
    raw, dyr = andes.get_case(raw), andes.get_case(dyr)
    case = ndae.load_case(raw, dyr=dyr)
    channels = [channel.name for channel in grid.pmu_channels(case, ndae.minimum_cover(case).buses)]
    ideal = record(raw, dyr, channels, bus)
    yield {"grid": name, "run": "ideal"} | score(case, ideal, bus)
    yield {"grid": name, "run": "ideal, decentralized"} | score(case, ideal, bus, structure="decentralized")
    for seed in DAYS:
        run = record(raw, dyr, channels, bus, seed)
        yield {"grid": name, "run": "another day"} | score(case, run, bus)
        yield {"grid": name, "run": "another day, with the dispatch"} | score(case, run, bus, run.dispatch)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("andes").setLevel(logging.CRITICAL)
    table = pd.DataFrame([row for name, grid_spec in GRIDS.items() for row in rows_of(name, *grid_spec)])
    figures = {"delta": ["median", "max"], "omega": "median", "sigma": "median"}
    figures |= {"delta %": "mean", "omega %": "mean", "located": "sum", "good": ["sum", "count"]}
    summary = table.groupby(["grid", "run"], sort=False).agg(figures)
    print(summary.to_string(float_format="{:.3g}".format))
    report("% outside 2σ in the worst row", 100 - summary[["delta %", "omega %"]].to_numpy().min(), 10)
