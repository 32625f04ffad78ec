"""Gains that were designed offline, on days that differ from the case: python benchmarks/days.py"""

import time
import warnings
from dataclasses import replace

import numpy as np

import ndae

TODAY = ndae.Day(load_level=0.9, load_error=0.1, dispatch_error=0.1, line_error=0.03)
INSTRUMENTS = ndae.Instruments(ratio_error=0.005, phase_error=0.3, filter_cycles=2, noise_spread=2, lost_frames=0.003)
FAULTED_BUS = {"wscc9": 5, "kundur": 8, "ieee39": 16}
DAYS = 20


def stage(case, duration, events=(), seed=0, day=TODAY, **more):
    return ndae.simulate(case, ndae.Scenario(duration, events, 30, seed=seed, day=day, instruments=INSTRUMENTS, **more))


def other_days(name, case, design):
    errors = {"with the dispatch": [], "without": [], "with no calibration": []}
    for seed in range(DAYS):
        run = stage(case, 12, (ndae.BusFault(time=6.004, bus=FAULTED_BUS[name], x=0.03),), seed)
        for samples, options in zip(
            errors.values(), ({"dispatch": run.dispatch}, {}, {"calibrate": False}), strict=True
        ):
            found = design.estimate(run.pmu, **options).errors(run.truth)
            samples.append((found["delta"], found["omega"]))
    for how, samples in errors.items():
        (delta, omega), worst = np.median(samples, axis=0), np.max(samples, axis=0)[0]
        print(f"{name}, {DAYS} days, {how}: median δ {delta:.4f} rad and ω {omega:.1e} pu; worst δ {worst:.4f}")


def outages(name, case, design):
    lines = [{"branches_out": (outage.name.split()[-1],)} for outage in ndae.Every("line_trip").contingencies(case)]
    found = tried = 0
    for seed, out in enumerate([*lines, *({"units_out": (unit.name,)} for unit in case.generators)]):
        try:
            run = stage(case, 3, seed=seed, day=replace(TODAY, load_level=0.8, **out))
        except ndae.InputError:  # the grid has no power flow without it
            continue
        estimate = design.estimate(run.pmu)
        named = [event.candidates for event in estimate.events]
        named += [(unit,) for calibration in estimate.calibrations for unit in calibration.to_dict()["units_off"]]
        tried += 1
        found += len(named) == 1 and next(iter(out.values()))[0] in named[0]
    print(f"{name}: {found} of {tried} lines and units that are out at the start are named, with nothing else")


def an_hour_of_drift(case, design):
    ramp = tuple(ndae.LoadStep(time=10.0 + 20 * k, change=0.15 / 180) for k in range(180))
    run = stage(case, 3600, ramp, load_variation=0.003)
    began = time.perf_counter()
    estimate, truth = design.estimate(run.pmu, dispatch=run.dispatch), run.truth.to_frame()
    seconds, minutes = time.perf_counter() - began, 5 * 60 * 30
    first, last = (estimate.errors(window)["delta"] for window in (truth[:minutes], truth[-minutes:]))
    print(f"ieee39, loads rising 15 % in an hour: δ {first:.4f} rad in the first five minutes, {last:.4f} in the last")
    print(f"  {len(estimate.calibrations)} calibrations took {estimate.calibration_seconds:.1f} of {seconds:.1f} s")
    print(f"  {len(estimate.events)} events and {sum(estimate.bad_data.values())} gross errors are reported")


def main():
    for name in FAULTED_BUS:
        case = ndae.load_case(name)
        design = ndae.design(case, rate=30)
        other_days(name, case, design)
        outages(name, case, design)
    an_hour_of_drift(case, design)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ndae.DataWarning)
    main()
