"""`estimate`."""

import warnings
from argparse import ArgumentParser
from collections.abc import Iterable
from functools import partial
from typing import Any

import ndae
from ndae._cli.common import Arguments, Command, Outcome, read_accuracy, read_dispatch, read_tuning
from ndae._cli.design import verified_design
from ndae._cli.estimate_output import write_estimate
from ndae._cli.options import (
    DAY,
    RECORDING,
    RESULTS,
    accuracy_options,
    design_file,
    dispatch_option,
    estimates_option,
    map_option,
    no_calibration_option,
    plot_options,
    recording_argument,
    report_option,
    section,
    tuning_options,
    uncertainty_option,
)

_PART_FRAMES, _PART_VALUES = 3600, 2_000_000  # the most that are estimated at once, which bounds the memory


def _estimate_options(parser: ArgumentParser) -> None:
    design_file(parser)
    recording_argument(parser, "the PMU recording: CSV, Excel, Parquet or COMTRADE")
    map_option(parser)
    add = section(parser, RECORDING)
    add("--no-check", action="store_true", help="do not stop at a mistake in the whole file, such as its units")
    add("--terminals", metavar="T.csv", help="refine the estimate with this recording of the generators' own PMUs")
    estimates_option(parser, required=False)
    uncertainty_option(parser)
    add = section(parser, RESULTS)
    add("--residuals", metavar="R.csv", help="also write how well each frame and each channel fit")
    add("--write-map", metavar="M.toml", help="also write the channel map, with the corrections that were settled")
    report_option(parser)
    plot_options(parser)
    dispatch_option(parser)
    section(parser, DAY)("--events", metavar="E.csv", help="branches that are known to open or close")
    no_calibration_option(parser)
    accuracy_options(parser, machine=True)
    tuning_options(parser)


def _estimate(arguments: Arguments) -> Outcome:
    if not (arguments.out or arguments.report or arguments.write_map):
        raise ndae.InputError("give --out for the estimates, or --report, or --write-map")
    design = verified_design(arguments)

    def compute() -> Iterable[Any]:
        case = design.model.source if design.model.area else design.model.case
        options = {
            "events": ndae.read_events(arguments.events, case) if arguments.events else (),
            "check": not arguments.no_check,
            "dispatch": read_dispatch(arguments, design.model.source),
            "calibrate": not arguments.no_calibration,
            "accuracy": read_accuracy(arguments),
            "tuning": read_tuning(arguments),
        }
        frames = min(_PART_FRAMES, _PART_VALUES // (len(design.model.z0) + 2 * len(case.buses)))
        stream = partial(ndae.stream_recording, case=case, frames=frames, window=arguments.window)
        parts = design.stream(stream(arguments.recording, arguments.map), **options)
        if arguments.terminals:
            from ndae._generators.fusion.fusion import fuse_in_parts

            parts = fuse_in_parts(parts, stream(arguments.terminals), read_accuracy(arguments))
        unused = len(options["events"])
        for part in parts:
            unused -= sum(event.detected is None for event in part.events)
            yield part
        if unused:
            warnings.warn(f"{arguments.events}: {unused} of its events come after the last frame", ndae.DataWarning, 1)

    data, text, _ = write_estimate(arguments, compute)
    lines = [text]
    if design.calibration and not data["calibration"]:
        data["calibration"] = design.calibration.to_dict()
        lines += ["The design's own calibration was used.", str(design.calibration)]
    return Outcome(data, "\n".join(lines))


COMMANDS = (Command("estimate", "run a design's observer over a PMU recording", _estimate_options, _estimate),)
