"""`oscillations`."""

import cmath
import math
from argparse import ArgumentParser
from dataclasses import asdict
from pathlib import Path
from typing import Any

import ndae
from ndae._cli.common import Arguments, Command, Outcome, read_dispatch, read_recording, write_report
from ndae._cli.design import verified_design
from ndae._cli.options import (
    RECORDING,
    RESULTS,
    dispatch_option,
    map_option,
    report_option,
    section,
    window_option,
)
from ndae._cli.terminal import progress


def _options(parser: ArgumentParser) -> None:
    meaning = "a design, which is needed to name sources, and then the recording"
    section(parser, RECORDING)("recording", metavar="[D.npz] PMU.csv", nargs="+", help=meaning)
    window_option(parser)
    map_option(parser)
    dispatch_option(parser)
    report_option(parser)
    section(parser, RESULTS)("--plot", metavar="F.png", help="also draw the spectrum over time")


def _oscillations(arguments: Arguments) -> Outcome:
    if Path(arguments.recording[0]).suffix.lower() == ".npz":
        arguments.design, *arguments.recording = arguments.recording
        design = verified_design(arguments)
        case = design.model.source
        dispatch = read_dispatch(arguments, case)
        found = ndae.find_oscillations(read_recording(arguments, case), design, dispatch=dispatch, progress=progress())
    elif arguments.dispatch:
        raise ndae.InputError("--dispatch goes with a design, which comes before the recording")
    else:
        recording = ndae.inspect_recording(arguments.recording, arguments.map, window=arguments.window).recording
        found = ndae.find_oscillations(recording, progress=progress())
    write_report(arguments, found, arguments.report)
    if arguments.plot:
        found.plot(arguments.plot)
    return Outcome({"oscillations": [_data(oscillation) for oscillation in found]}, str(found))


def _data(oscillation: Any) -> dict[str, Any]:
    shape = {
        name: {"size": abs(phasor), "degrees": math.degrees(cmath.phase(phasor))}
        for name, phasor in oscillation.shape.items()
    }
    return asdict(oscillation) | {"shape": shape}


COMMANDS = (Command("oscillations", "find oscillations, and the source of a forced one", _options, _oscillations),)
