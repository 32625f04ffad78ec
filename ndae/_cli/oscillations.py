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
    meaning = (
        "a design, which is needed to name sources, and then the recording. A design alone gives its model's modes"
    )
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
        if not arguments.recording:
            return _model_modes(arguments, design)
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
    return Outcome({"oscillations": list(map(_data, found)), "notes": found.notes}, str(found))


def _model_modes(arguments: Arguments, design: Any) -> Outcome:
    if arguments.plot or arguments.report or arguments.dispatch:
        raise ndae.InputError("--plot, --report and --dispatch need a recording, which comes after the design")
    modes = ndae.model_modes(design)
    text = "\n".join(["The model's modes, least damped first:", *map(str, modes)])
    data = [_data(mode) | {"forced": False, "sources": []} for mode in modes]
    return Outcome({"oscillations": data}, text if modes else "The model has no mode with a damping under 30%.")


def _data(oscillation: Any) -> dict[str, Any]:
    shape = {
        name: {"size": abs(phasor), "degrees": math.degrees(cmath.phase(phasor))}
        for name, phasor in oscillation.shape.items()
    }
    beside = {"model_mode": _data(mode)} if (mode := getattr(oscillation, "model_mode", None)) else {}
    return asdict(oscillation) | {"shape": shape} | beside


COMMANDS = (Command("oscillations", "find oscillations, and the source of a forced one", _options, _oscillations),)
