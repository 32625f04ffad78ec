"""`local` and `identify`: the commands that work generator by generator."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import ndae
from ndae._cli.common import Arguments, Command, Outcome, load_case, read_accuracy
from ndae._cli.estimate_output import write_estimate
from ndae._cli.options import (
    RESULTS,
    accuracy_options,
    case_options,
    estimates_option,
    map_option,
    plot_options,
    recording_argument,
    section,
    terminals_design_option,
    uncertainty_option,
)
from ndae._cli.terminal import progress


def _common_options(parser: ArgumentParser) -> None:
    case_options(parser, needs_network=False)
    recording_argument(parser, "a recording with V_<bus> and IG_<bus>_<id> channels")
    map_option(parser)


def case_and_recordings(arguments: Arguments, paths: list[Any]) -> tuple[Any, list[Any]]:
    """If CASE is only dynamic data, the case is made from those and the first recording."""
    case = None if Path(arguments.case).suffix.lower() in (".csv", ".dyr") else load_case(arguments)
    recordings = [
        ndae.read_recording(path, arguments.map, case, window=arguments.window, signals=True) for path in paths
    ]
    options = {"frequency": arguments.frequency or 60, "base_mva": arguments.base_mva}
    if not all(value is None or value > 0 for value in options.values()):
        raise ndae.InputError("--frequency and --base-mva must be positive")
    return case or ndae.standalone_case(arguments.case, recordings[0], **options), recordings


def _inputs(arguments: Arguments) -> tuple[Any, Any]:
    case, (recording,) = case_and_recordings(arguments, [arguments.recording])
    return case, recording


def parameter_data(parameters: dict[str, Any]) -> dict[str, Any]:
    """Each one's value under its name, and the rest under names such as `H_uncertainty`."""
    return {
        name if key == "value" else f"{name}_{key}": value
        for name, parameter in parameters.items()
        for key, value in vars(parameter).items()
    }


def _local_options(parser: ArgumentParser) -> None:
    _common_options(parser)
    estimates_option(parser)
    uncertainty_option(parser)
    plot_options(parser)
    add = section(parser, "the observer")
    methods = "auto, drift-free, algebraic, algebraic-power, partial-input, full-input, high-gain or iekf (auto)"
    add("--method", type=str.lower, default="auto", metavar="NAME", help=methods)
    meaning = "for the speed; ii (immersion and invariance) needs Pm, and adaptive finds H and D (tracker)"
    add("--speed", choices=("tracker", "ii", "adaptive"), default="tracker", help=meaning)
    add("--bandwidth", type=float, metavar="RAD_S", help="the speed observer's pole (tracker 5, high-gain 40, else 2)")
    meaning = "for the algebraic method, the largest errors in the phasors' sizes (pu) and angles"
    add("--error-bounds", nargs=4, type=float, metavar=("V", "V_RAD", "I", "I_RAD"), help=meaning)
    accuracy_options(parser, machine=True, settings=False, lines=False)


def _local(arguments: Arguments) -> Outcome:
    options = {name: getattr(arguments, name) for name in ("method", "speed", "bandwidth", "error_bounds")}
    options["accuracy"] = read_accuracy(arguments)
    return write_estimate(arguments, lambda: [ndae.estimate_locally(*_inputs(arguments), **options)])


def _identify_options(parser: ArgumentParser) -> None:
    _common_options(parser)
    terminals_design_option(parser)
    section(parser, RESULTS)("--write-dyr", metavar="F", help="write the dynamic data with the identified H and D")
    add = section(parser, "the method")
    methods = "auto, drem, drem-published, classical or iekf; only auto allows for a governor (auto)"
    add("--method", type=str.lower, default="auto", metavar="NAME", help=methods)
    add("--search", choices=("joint", "genetic"), default="joint", help="how the classical method finds X'd (joint)")
    add("--emf", type=float, metavar="PU", help="the internal voltage, for the genetic search (fitted)")
    meaning = "how the classical method finds the acceleration (filter)"
    add("--differentiator", choices=("filter", "high-gain"), default="filter", help=meaning)


def _identify(arguments: Arguments) -> Outcome:
    design = ndae.load_design(arguments.design) if arguments.design else None
    options = {name: getattr(arguments, name) for name in ("method", "search", "differentiator", "emf")}
    found = ndae.identify(*_inputs(arguments), design=design, **options, progress=progress())
    machines = {unit: parameter_data(machine) for unit, machine in found.machines.items()}
    lines = ["On each machine's base, with about two standard deviations:"]
    for unit, parameters in found.machines.items():
        lines.append(f"{unit}: " + "; ".join(f"{name} {parameter}" for name, parameter in parameters.items()))
    if arguments.write_dyr:
        found.write_dyr(arguments.write_dyr)
        lines.append(f"Wrote {arguments.write_dyr}; what was not identified keeps its catalogue value.")
    return Outcome({"machines": machines}, "\n".join(lines))


COMMANDS = (
    Command("local", "observe each generator from its terminal PMU", _local_options, _local),
    Command("identify", "estimate each machine's inertia and damping", _identify_options, _identify),
)
