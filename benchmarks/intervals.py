"""How often the intervals of `identify` and of `validate` hold the truth: python benchmarks/intervals.py [RUNS [PARTS]]

Each run is the two-area grid with its own machine data, governors of one class, one kind of event, noise and frame
rate. `identify` gets all four units and the true reactances. `validate` gets one unit, with a catalogue whose H, Xd,
Xq, X'd and T'd0 are up to 25 % off, and in every fourth run with no governor's record. 320 runs take about eight
minutes on two cores.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
from targets import report

import grid
import ndae
import ndae.models

CALIBRATED = ("H", "Xd", "Xq", "Xdp", "Td0p")
GOVERNORS = {
    "none": lambda draw: None,
    "fast": lambda draw: ("TGOV1", (0.05, draw(0.05, 0.1), 1.2, 0, 0, draw(0.1, 0.3), 0)),
    "reheat": lambda draw: ("TGOV1", (0.05, draw(0.2, 0.6), 1.2, 0, draw(1.5, 3), draw(6, 9), 0)),
    "gas": lambda draw: ("GAST", (0.05, draw(0.2, 0.5), draw(0.1, 0.3), 3, 1.2, 2, 1.2, 0, 0)),
    "hydro": lambda draw: (
        "HYGOV",
        (0.05, draw(0.4, 0.8), 8, 0.05, draw(0.2, 0.5), 0.2, 1, 0, draw(0.8, 1.6), 1.2, 0.3, 0.08),
    ),
}
EVENTS = {
    "fault": lambda draw: {"duration": 12, "events": (ndae.BusFault(time=draw(2, 3), bus=8, x=draw(0.02, 0.1)),)},
    "load step": lambda draw: {
        "duration": 12,
        "events": (ndae.LoadStep(time=draw(2, 3), bus=7, change=draw(0.05, 0.15)),),
    },
    "line trip": lambda draw: {
        "duration": 12,
        "events": (ndae.LineTrip(time=draw(2, 3), from_bus=8, to_bus=9, circuit="1"),),
    },
    "ambient": lambda draw: {"duration": 60, "load_variation": draw(0.01, 0.03), "variation_time": draw(0.3, 2)},
}


def stage(seed):
    """The governors' class, the event, the catalogue's case, the true one, and the terminals' recording."""
    random = np.random.default_rng(seed)
    kind, event = list(GOVERNORS)[seed % len(GOVERNORS)], list(EVENTS)[seed // len(GOVERNORS) % len(EVENTS)]
    case = ndae.load_case("kundur")
    records = [record for record in case.dynamics if record.model != "TGOV1"]
    for unit in case.generators:
        if governor := GOVERNORS[kind](random.uniform):
            records.append(grid.DynamicRecord(governor[0], unit.bus, unit.id, governor[1]))
    catalogue = replace(case, dynamics=tuple(records))
    true = replace(case, dynamics=tuple(scaled(record, random) for record in records))
    instruments = ndae.Instruments(ratio_error=0.005, phase_error=0.3, filter_cycles=2, lost_frames=0.003)
    options = {
        "seed": seed,
        "rate": float(random.choice([30, 60])),
        "noise": ndae.Noise(sigma=10 ** random.uniform(-4, -3)),
    }
    options |= {"instruments": instruments} if random.random() < 0.5 else {}
    run = ndae.simulate(true, ndae.Scenario(**EVENTS[event](random.uniform), **options))
    return kind, event, catalogue, true, run.terminals


def scaled(record, random):
    if record.model != "GENROU":
        return record
    values = ndae.models.MODELS["GENROU"].read(record)
    factors = dict(
        zip(CALIBRATED, random.uniform([0.75, 0.85, 0.85, 0.9, 0.75], [1.25, 1.15, 1.15, 1.2, 1.25]), strict=True)
    )
    return replace(
        record, parameters=record.parameters | {name.lower(): values[name] * factors[name] for name in CALIBRATED}
    )


def one_run(seed, parts=("identify", "validate")):
    warnings.simplefilter("ignore", ndae.DataWarning)
    kind, event, catalogue, true, recording = stage(seed)
    truth, found = {unit.name: unit.machine for unit in ndae.Model(true).units}, []
    if "identify" in parts:
        found += [
            ("identify", unit, "H", parameters["H"])
            for unit, parameters in ndae.identify(true, recording).machines.items()
        ]
    if "validate" in parts:
        unit = list(truth)[seed // 3 % len(truth)]
        if np.random.default_rng([seed, 1]).random() < 0.25:
            known = (record for record in catalogue.dynamics if ndae.models.MODELS[record.model].role != "governor")
            catalogue = replace(catalogue, dynamics=tuple(known))
        review = ndae.validate(catalogue, recording, calibrate=CALIBRATED, units=[unit]).machines[unit]
        found += [("validate", unit, name, parameter) for name, parameter in review.parameters.items()]
    rows = []
    for command, unit, name, fitted in found:
        error, reach = (
            (np.nan, np.nan) if fitted.value is None else (fitted.value - truth[unit][name], fitted.uncertainty)
        )
        rows.append((command, seed, kind, event, name, error / truth[unit][name], reach / truth[unit][name]))
    return rows


def summary(group):
    given = group.dropna()
    return pd.Series(
        {
            "given %": 100 * len(given) / len(group),
            "held %": 100 * (given["error"].abs() <= given["reach"]).mean(),
            "median ± %": 100 * given["reach"].median(),
            "RMS error/σ": np.sqrt(((2 * given["error"] / given["reach"]) ** 2).mean()),
        }
    )


if __name__ == "__main__":
    runs, parts = int(sys.argv[1]) if sys.argv[1:] else 320, sys.argv[2:] or ("identify", "validate")
    with ProcessPoolExecutor() as pool:
        rows = [row for run_rows in pool.map(one_run, range(runs), [parts] * runs) for row in run_rows]
    table = pd.DataFrame(rows, columns=["command", "seed", "governor", "event", "parameter", "error", "reach"])
    for by in ("governor", "event", "parameter"):
        print(table.groupby(["command", by], sort=False)[["error", "reach"]].apply(summary).sort_index().round(2), "\n")
    held = table.groupby(["command", "governor"])[["error", "reach"]].apply(summary)["held %"]
    for command, least in held.groupby("command").min().items():
        report(f"{command}: % missed in the worst class", 100 - least, 10)
