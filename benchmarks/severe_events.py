"""Severe events on ANDES's 14-bus, two-area and NPCC grids: python benchmarks/severe_events.py [FIRST_SEED [COUNT]]

Each run is another day of our simulator with imperfect PMUs and wandering loads, at 30 or 60 frames/s. It is estimated
untold, told of the switchings, and untold with each kind of hypothesis switched off. It takes about ten minutes.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from unittest.mock import patch

import andes
import numpy as np
import pandas as pd
from days import INSTRUMENTS, TODAY
from severe_scenarios import KINDS, parts_without, pole_slip, stage, switchings_of
from targets import report

import ndae
from ndae._numerics.threads import one_thread
from ndae._observer import network
from ndae._observer.diagnosis import hypotheses, identification, topology
from ndae._results.selection import runs

GRIDS = {
    "IEEE 14": ("ieee14/ieee14.raw", "ieee14/ieee14.dyr"),
    "two-area": ("kundur/kundur.raw", "kundur/kundur_full.dyr"),
    "NPCC": ("npcc/npcc.raw", "npcc/npcc_full.dyr"),
}
HYPOTHESES = ("stray current", "bad sample", "changed branch", "trip")
FIRST_SEED, COUNT = 2000, 100  # the observer was developed on lower seeds


@cache
def case_of(name):
    raw, dyr = map(andes.get_case, GRIDS[name])
    return ndae.load_case(raw, dyr=dyr)


@cache
def design_of(name, rate, structure):
    return ndae.design(case_of(name), rate=rate, structure=structure)


def staged(seed):
    name, kind = list(GRIDS)[seed % len(GRIDS)], KINDS[seed // len(GRIDS) % len(KINDS)]
    rate = (30, 60)[seed // (len(GRIDS) * len(KINDS)) % 2]
    scenario = ndae.Scenario(10, rate=rate, seed=seed, day=TODAY, instruments=INSTRUMENTS, load_variation=0.01)
    return name, kind, *stage(case_of(name), kind, seed, scenario)


def switched_off(hypothesis):
    """A context in which the running observer cannot think of this kind of cause."""

    def freed_data(matrices):
        counts = len(matrices.case.buses), len(matrices.channels), len(matrices.case.branches)
        is_on = np.repeat([kind != hypothesis for kind in HYPOTHESES[:3]], counts)
        freed = hypotheses.freed_data(matrices).multiply(np.repeat(is_on, hypotheses.MOST_FREED)[:, None]).tocsr()
        freed.eliminate_zeros()
        return freed

    def make_topology_test(*arguments):
        test = topology.make_topology_test(*arguments)
        return test._replace(may_trip=test.may_trip & (hypothesis != "trip"))

    def find_visibility(matrices, find=network.find_visibility):
        seen = find(matrices)
        return seen._replace(branches=seen.branches & (hypothesis != "changed branch"))

    stack = ExitStack()
    for module in (identification, topology):
        stack.enter_context(patch.object(module, "freed_data", freed_data))
    stack.enter_context(patch.multiple(network, make_topology_test=make_topology_test, find_visibility=find_visibility))
    return stack


def angle_errors(estimate, run):
    """From 2 s on, each wrapped to half a turn, and their standard deviations."""
    late, names = estimate.time >= 2, [f"delta_{unit.name}" for unit in estimate.model.units]
    errors = np.column_stack([np.angle(np.exp(1j * (estimate[name] - run.truth[name]))) for name in names])
    return np.abs(errors[late]), estimate.uncertainty[names].to_numpy()[late]


def coverage(errors, deviations, rate):
    """The share within 2σ, and the longest time for which one error stays above 5σ."""
    spans = [np.ptp(span) + 1 for is_out in (errors > 5 * deviations).T for span in runs(is_out)]
    return np.mean(errors <= 2 * deviations), max(spans, default=0) / rate


def have_load(case, events):
    """For each unit. One that is left with none has tripped in effect, so only its error bars are judged."""
    opened = [case.branches[case.find_branch(s.from_bus, s.to_bus, s.circuit)] for s in switchings_of(events)]
    fed = [part for part in parts_without(case, opened) if part & {load.bus for load in case.loads}]
    return [any(unit.bus in part for part in fed) for unit in case.generators]


def are_found(estimate, events, case):
    """Whether each switching is among one event's candidates within 0.1 s, and no other is reported."""
    found = [event for event in estimate.events if event.action in ("open", "close")]
    for switching in switchings_of(events):
        name = case.branches[case.find_branch(switching.from_bus, switching.to_bus, switching.circuit)].name
        fits = [e for e in found if e.action == switching.action and name in e.candidates]
        if not (fits := [event for event in fits if abs(event.time - switching.time) <= 0.1]):
            return False
        found.remove(min(fits, key=lambda event: event.candidates.index(name)))
    return not found


def measure(seed, name, kind, events, run, structure="central", off=HYPOTHESES):
    case, rate = case_of(name), round(run.pmu.rate)
    design, is_judged = design_of(name, rate, structure), have_load(case, events)

    def estimate(**options):
        return design.estimate(run.pmu, dispatch=run.dispatch, accuracy={"machine": 0}, **options)

    untold = estimate()
    errors, deviations = angle_errors(untold, run)
    told = angle_errors(estimate(events=switchings_of(events)), run)[0] if switchings_of(events) else errors
    row = {"seed": seed, "grid": name, "kind": kind.__name__, "verdict": untold.verdict}
    squares = np.mean(errors**2, axis=0)[is_judged]
    row |= {"δ": np.sqrt(squares.mean()), "worst unit": np.sqrt(squares.max())}
    row |= {"ratio": row["δ"] / np.sqrt(np.mean(told[:, is_judged] ** 2)), "found": are_found(untold, events, case)}
    row |= {"slips": run.out_of_step is not None, "said": any(e.action == "out_of_step" for e in untold.events)}
    row["within"], row["longest"] = coverage(errors, deviations, rate)
    for hypothesis in off:
        with switched_off(hypothesis):
            figures = coverage(*angle_errors(estimate(), run), rate)
        row[f"within, no {hypothesis}"], row[f"longest, no {hypothesis}"] = figures
    return row


def summarise(table):
    groups = table.groupby("kind", sort=False)
    print(groups.agg({"δ": "median", "ratio": ["median", "max"], "found": "mean", "within": "mean"}).round(4))
    print(f"verdicts: {table.verdict.value_counts().to_dict()}; every switching found in {table.found.sum()} runs")
    slips = table[table.kind == pole_slip.__name__]
    print(f"out_of_step is reported in {slips.said.sum()} of the {len(slips)} staged slips")
    report("% of the runs over 1.5 times the told δ", 100 * (table.ratio > 1.5).mean(), 10)
    report("a slipping unit's RMS error, at worst", 1000 * slips["worst unit"].max(), 50, "mrad")
    for within in table.filter(like="within"):
        longest, which = table[within.replace("within", "longest")], within.removeprefix("within")
        report(f"% beyond 2σ{which}", 100 * (1 - table[within].mean()), 10)
        report(f"  longest beyond 5σ; {(longest > 0.5).sum()} runs over", longest.max(), 0.5, "s")


def run_seed(seed):
    warnings.simplefilter("ignore")
    with one_thread():
        return measure(seed, *staged(seed))


def main():
    first, count = (*map(int, sys.argv[1:]), *(FIRST_SEED, COUNT)[len(sys.argv) - 1 :])
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(run_seed, range(first, first + count)))
    is_missed = (table.ratio > 1.5) | (table.filter(like="longest").max(axis=1) > 0.5)
    print(table[is_missed].filter(regex="seed|grid|kind|ratio|longest").round(2).to_string(index=False))
    summarise(table)


if __name__ == "__main__":
    main()
