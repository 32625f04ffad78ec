"""`validate`."""

import argparse
import contextlib
from argparse import ArgumentParser
from typing import Any

import ndae
from ndae._cli.common import Arguments, Command, Outcome, read_accuracy, write_report
from ndae._cli.local import case_and_recordings, parameter_data
from ndae._cli.options import (
    RECORDING,
    RESULTS,
    accuracy_options,
    case_options,
    map_option,
    report_option,
    section,
    terminals_design_option,
    window_option,
)
from ndae._cli.terminal import progress
from ndae._cli.values import items


def _options(parser: ArgumentParser) -> None:
    case_options(parser, needs_network=False)
    add = section(parser, RECORDING)
    add(
        "recording", metavar="PMU.csv", nargs="+", help="a recording of each event; several files of one go in a folder"
    )
    window_option(parser)
    map_option(parser)
    terminals_design_option(parser)
    add("--step-up", type=_impedance, metavar="[R,]X", help="a transformer before the PMU, in pu on the machine's base")
    add = section(parser, "the review")
    meaning = "fit these parameters; with no list, those that the events can tell apart"
    add("--calibrate", nargs="?", const=True, default=False, type=items, metavar="H,Xd,KA", help=meaning)
    add("--units", type=items, default=[], metavar="1_1,2", help="review only these units or buses")
    section(parser, RESULTS)("--write-dyr", metavar="F", help="write the dynamic data with the calibrated values")
    report_option(parser)
    accuracy_options(parser, machine=True, settings=False)


def _impedance(text: str) -> complex:
    with contextlib.suppress(ValueError):
        *resistance, reactance = map(float, items(text))
        if len(resistance) < 2 and sum(resistance) >= 0 and 0 < reactance < 1:
            return complex(sum(resistance), reactance)
    raise argparse.ArgumentTypeError(f"`{text}` is not an impedance in per unit, such as 0.12 or 0.003,0.12")


def _validate(arguments: Arguments) -> Outcome:
    case, recordings = case_and_recordings(arguments, arguments.recording)
    found = ndae.validate(
        case,
        recordings,
        calibrate=arguments.calibrate or bool(arguments.write_dyr),
        design=ndae.load_design(arguments.design) if arguments.design else None,
        units=arguments.units,
        step_up=arguments.step_up,
        accuracy=read_accuracy(arguments),
        progress=progress(),
    )
    lines = [line for unit, review in found.machines.items() for line in _describe(unit, review)]
    if any(review.parameters or review.suspects for review in found.machines.values()):
        trusted = f"{read_accuracy(arguments).machine:.0%}"
        lines.append("Values are on each unit's base, with two standard deviations.")
        lines.append(f"They take the parameters that were not fitted to be right to about {trusted} (--machine-error).")
    if arguments.write_dyr:
        found.write_dyr(arguments.write_dyr)
        lines.append(f"Wrote {arguments.write_dyr}; what was not identified keeps its catalogue value.")
    write_report(arguments, found, arguments.report)
    return Outcome({"machines": {unit: _data(review) for unit, review in found.machines.items()}}, "\n".join(lines))


def _describe(unit: str, review: Any) -> list[str]:
    lines = [f"{unit}: {review.verdict}. {' '.join(review.notes)}"]
    if review.mismatch:
        before, after = (
            "{p:.0%} in P and {q:.0%} in Q".format(**mismatch) for mismatch in (review.mismatch, review.fitted_mismatch)
        )
        lines.append(
            f"  The play-in is off by {before}, as shares of their swings; with the fitted values, by {after}."
        )
    if review.suspects:
        causes = (
            f"{name} {review.catalogue[name]:.4g}, where {fitted} would fit" for name, fitted in review.suspects.items()
        )
        lines.append(f"  Likeliest causes: {'; '.join(causes)}.")
    return lines + [
        f"  {name} {fitted}; the catalogue has {review.catalogue[name]:.4g}"
        for name, fitted in review.parameters.items()
    ]


def _data(review: Any) -> dict[str, Any]:
    data = {name: getattr(review, name) for name in ("verdict", "notes", "mismatch", "fitted_mismatch", "catalogue")}
    return data | {"suspects": list(review.suspects)} | parameter_data(review.suspects | review.parameters)


COMMANDS = (
    Command("validate", "check each plant's model against recorded events, and calibrate it", _options, _validate),
)
