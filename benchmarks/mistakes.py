"""Wrong taps, shunts, wiring and clocks, and days with none: python benchmarks/mistakes.py [--days 200] [--seed 1000]

Each day is simulated twice with one seed: as it is, and with up to five random mistakes. The gain is designed offline.
"""

import argparse
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from days import FAULTED_BUS, INSTRUMENTS, TODAY
from targets import report

import ndae
from ndae._calibration.steady_errors import StaticErrorModel
from ndae._dae.settings import transformers
from ndae._numerics.threads import one_thread
from ndae._simulation.mistakes import PmuMistake, Recorder, miswire
from ndae._simulation.random_mistakes import draw_mistakes
from ndae._statistics.linear_fit import LinearFit

GRIDS = FAULTED_BUS | {"npcc": 30}
RATES = (10, 20, 30, 50, 60)
EXACT_MACHINES = ndae.Accuracy(machine=0)
VISIBLE = 6.0  # standard deviations; the thresholds are about 5, so a mistake of this size passes five times in six


@cache
def true_model(name):
    if name != "npcc":
        return ndae.Model(name, {"controllers": True})
    import andes

    folder = Path(andes.__file__).parent / "cases/npcc"
    return ndae.Model(ndae.load_case(folder / "npcc.raw", dyr=folder / "npcc_full.dyr"), {"controllers": True})


@cache
def design(name, rate):
    return ndae.design(true_model(name).source, rate=rate)


def stage(name, seed, rate, events, **changes):
    made = design(name, rate)
    scenario = ndae.Scenario(16, events, rate, made.pmus, seed=seed, day=TODAY, instruments=INSTRUMENTS)
    run = ndae.simulate(
        true_model(name), replace(scenario, **{"load_variation": 0.01, "common_variation": 0.004} | changes)
    )
    return run, made.estimate(run.pmu, dispatch=run.dispatch, accuracy=EXACT_MACHINES)


def is_visible(mistake, calibration):
    """Whether it would stand out from the stated errors, if it were the only one and nothing else could be wrong.

    That is worked out from the clean day's rows, with no search. A clock's error always counts, since there is a fault.
    """
    if isinstance(mistake, ndae.LatePmu | ndae.DriftingClock):
        return True
    matrices, case = calibration.matrices, calibration.matrices.case
    static = StaticErrorModel(matrices, ndae.Accuracy(tap=0, shunt=0), ndae.Tuning(), calibration)
    estimator, change = static._estimator, np.zeros(static._fit.rows.shape[0])
    if isinstance(mistake, PmuMistake):
        frame = matrices.at_rest[None].copy()
        miswire(frame, [mistake], Recorder(matrices.channels, np.zeros(1), case.frequency))
        change[estimator.channel_rows] = (frame[0] - matrices.at_rest).view(float).reshape(-1, 2)
    elif isinstance(mistake, ndae.ShuntSwitch):
        change[estimator.load_rows[case.bus_index[mistake.bus], 1]] = mistake.mvar / case.base_mva
    else:
        branch = case.find_branch(mistake.from_bus, mistake.to_bus, mistake.circuit)
        change[estimator.prior_rows.tap_error[transformers(case) == branch]] = mistake.change
    return np.linalg.norm(LinearFit(static._fit.rows).left(change / estimator.deviations())) > VISIBLE


def signs_of(mistake):
    """The kind of finding that names a PMU's mistake, the subjects that it may have, and a word of its text."""
    match mistake:
        case ndae.TurnedPmu(bus=bus):
            return "wiring", {str(bus)}, "the PMU"
        case ndae.WrongRatio(channel=channel, factor=factor):
            return "wiring", {channel}, "reversed" if factor < 0 else "too large" if factor > 1 else "too small"
        case ndae.SwappedChannels(channels=channels):
            return "wiring", set(channels), " and ".join(channels)
        case ndae.DriftingClock(bus=bus):
            return "clock", {str(bus)}, "drift"
    return "clock", {str(mistake.bus)}, "late" if mistake.seconds > 0 else "early"


def naming(mistake, estimate):
    """Whether it is "named" first, is among the "rivals" that the data cannot tell apart, or is "missed"."""
    if not isinstance(mistake, PmuMistake):
        found = estimate.calibrations[0].to_dict() if estimate.calibrations else {"taps": {}, "shunts": {}}
        if isinstance(mistake, ndae.ShuntSwitch):
            error = found["shunts"].get(str(mistake.bus), {}).get("mvar", 0) / mistake.mvar
            place = f"bus {mistake.bus} has a shunt"
        else:
            tap = found["taps"].get(f"{mistake.from_bus}_{mistake.to_bus}_{mistake.circuit}")
            error = (tap["ratio"] / tap["filed_ratio"] - 1) / mistake.change if tap else 0
            place = f"tap of branch {mistake.from_bus}_{mistake.to_bus}_"
        notes = " ".join(estimate.calibrations[0]._diagnosis.notes) if estimate.calibrations else ""
        return "named" if abs(error - 1) < 0.5 else "rivals" if place in notes else "missed"
    kind, subjects, words = signs_of(mistake)
    for finding in (finding for finding in estimate.findings if finding.end is None):
        text = finding.text.partition("The data do not settle")[0]
        is_pair = len(subjects) == 2 and "swapped" in text and all(name in text for name in subjects)
        if finding.kind == kind and finding.subject in subjects and (words in text or is_pair):
            return "named"
    return "rivals" if any(subjects & set(finding.candidates[1:]) for finding in estimate.findings) else "missed"


def day_with_mistakes(seed):
    name, draws = list(GRIDS)[seed % len(GRIDS)], np.random.default_rng(seed)
    fault, matrices = ndae.BusFault(time=6.004, bus=GRIDS[name], x=0.03), design(name, 30).matrices
    mistakes = draw_mistakes(matrices.model, matrices.channels, 30, int(draws.integers(1, 5, endpoint=True)), draws)
    clean_run, clean = stage(name, seed, 30, (fault,))
    run, estimate = stage(name, seed, 30, (fault, *mistakes))
    named = {mistake: naming(mistake, estimate) for mistake in mistakes if is_visible(mistake, clean.calibrations[0])}
    subjects = {subject for mistake in mistakes if isinstance(mistake, PmuMistake) for subject in signs_of(mistake)[1]}
    blamed = [finding for finding in estimate.findings if not subjects & {finding.subject, *finding.candidates}]
    return {
        "grid": name,
        "mistakes": mistakes,
        "named": named,
        "findings": estimate.findings,
        "blamed": len(blamed),
        "true events": [event.action for event in estimate.events] == ["fault"],
        "delta": estimate.errors(run.truth)["delta"],
        "clean": clean.errors(clean_run.truth)["delta"],
        "within": estimate.coverage(run.truth)["delta"],
    }


def sound_day(seed):
    """Half are realistic days with wandering loads, and half the case as filed with white noise."""
    name, rate = list(GRIDS)[seed % len(GRIDS)], RATES[seed // len(GRIDS) % len(RATES)]
    ideal = {"day": ndae.Day(), "instruments": ndae.Instruments(), "load_variation": 0, "common_variation": 0}
    estimate = stage(name, seed, rate, (), **ideal if seed // (len(GRIDS) * len(RATES)) % 2 else {})[1]
    return [f"{name} at {rate} frames/s: {alarm}" for alarm in (*estimate.findings, *estimate.events)]


def quietly(job):
    warnings.simplefilter("ignore")
    with one_thread():
        return job[0](job[1])


def summarise(days):
    outcomes = Counter((type(mistake).__name__, how) for day in days for mistake, how in day["named"].items())
    for kind in sorted({kind for kind, _ in outcomes}):
        print(f"{kind:16}", ", ".join(f"{outcomes[kind, how]} {how}" for how in ("named", "rivals", "missed")))
    for name in GRIDS:
        on_grid = [day for day in days if day["grid"] == name]
        named = [how == "named" for day in on_grid for how in day["named"].values()]
        ratios, within = [day["delta"] / day["clean"] for day in on_grid], np.mean([day["within"] for day in on_grid])
        print(
            f"{name}: {sum(named)} of {len(named)} named; δ over the clean day's: median {np.median(ratios):.2f}, "
            f"within 1.5 on {np.mean(np.less(ratios, 1.5)):.0%} of the days; {within:.1%} within 2σ"
        )
    staged, visible = sum(len(day["mistakes"]) for day in days), outcomes.total()
    print(f"{visible} of {staged} mistakes can be seen")
    print(f"{sum(day['blamed'] > 0 for day in days)} days have a finding on something sound")
    print(f"{sum(not day['true events'] for day in days)} days have other events than the fault")
    ratios, errors = [day["delta"] / day["clean"] for day in days], [(day["delta"], day["clean"]) for day in days]
    report(
        "% of the visible mistakes not named first",
        100 * sum(n for k, n in outcomes.items() if k[1] != "named") / visible,
        10,
    )
    report("δ over the clean day's: median", np.median(ratios), 1.5)
    report("δ over the clean day's: of the means", np.divide(*np.mean(errors, axis=0)), 1.5)
    seen = [error for error, day in zip(errors, days, strict=True) if len(day["named"]) == len(day["mistakes"])]
    print(f"δ is within 1.5 times the clean day's on {np.mean(np.less(ratios, 1.5)):.0%} of all days")
    print(
        f"and on {np.mean([error < 1.5 * clean for error, clean in seen]):.0%} of the {len(seen)} "
        "with no unseen mistake"
    )
    print(f"{sum(day['delta'] > 0.05 for day in days)} days have an error in δ above 0.05 rad")
    report("% of the errors in δ beyond 2σ", 100 - 100 * np.mean([day["within"] for day in days]), 10)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000, help="of the first day")
    parser.add_argument("--only", choices=("mistakes", "sound"))
    parser.add_argument("--verbose", action="store_true", help="list each day that goes wrong")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.days)
    with ProcessPoolExecutor() as pool:
        if arguments.only != "sound":
            days = list(pool.map(quietly, [(day_with_mistakes, seed) for seed in seeds]))
            for seed, day in zip(seeds, days, strict=True):
                is_wrong = day["blamed"] or set(day["named"].values()) - {"named"} or not day["true events"]
                if arguments.verbose and (is_wrong or day["delta"] > 3 * day["clean"]):
                    print(f"seed {seed}, {day['grid']}: δ {day['delta']:.4f} for {day['clean']:.4f}")
                    print(
                        *(f"  {day['named'].get(mistake, 'unseen')}: {mistake}" for mistake in day["mistakes"]),
                        sep="\n",
                    )
                    print(*(f"    {finding}" for finding in day["findings"]), sep="\n")
            summarise(days)
        if arguments.only != "mistakes":
            alarms = [
                day_alarms for day_alarms in pool.map(quietly, [(sound_day, seed) for seed in seeds]) if day_alarms
            ]
            print(*(line for day_alarms in alarms for line in day_alarms), sep="\n")
            report("% of the sound days with a finding or an event", 100 * len(alarms) / len(seeds), 2)


if __name__ == "__main__":
    main()
