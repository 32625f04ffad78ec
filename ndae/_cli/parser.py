"""The commands, and their help."""

import argparse
import os
from collections.abc import Sequence

import ndae
from ndae._cli import (
    demo,
    design,
    estimate,
    live,
    local,
    oscillations,
    place,
    powerflow,
    recordings,
    studies,
    sweep,
    validate,
)
from ndae._cli.examples import EXAMPLES
from ndae._cli.options import GRID, RESULTS, section

COMMANDS = (
    *demo.COMMANDS,
    *powerflow.COMMANDS,
    *recordings.COMMANDS,
    *place.COMMANDS,
    *design.COMMANDS,
    *estimate.COMMANDS,
    *live.COMMANDS,
    *local.COMMANDS,
    *validate.COMMANDS,
    *oscillations.COMMANDS,
    *studies.COMMANDS,
    *sweep.COMMANDS,
)

_START = "New here? Try `ndae demo`.\n`ndae COMMAND --help` explains a command, with examples."


def build_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The parser, and each command's own."""
    verbatim = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "ndae", description="Dynamic state estimation for power systems.", epilog=_START, formatter_class=verbatim
    )
    parser.add_argument("--version", action="version", version=f"ndae {ndae.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        examples = (f"  # {what}\n  ndae {command.name} {how}" for what, how in EXAMPLES[command.name].items())
        subparser = commands.add_parser(
            command.name,
            help=command.summary,
            description=f"{command.summary[0].upper()}{command.summary[1:]}.\nDefaults are in brackets.",
            epilog="examples:\n" + "\n".join(examples),
            formatter_class=verbatim,
        )
        command.options(subparser)
        section(subparser, RESULTS)("--json", action="store_true", help="print the result as one JSON object")
        meaning = "run this Python file, to add the machine or controller models in it"
        section(subparser, GRID)("--models", metavar="FILE.py", action="append", default=[], help=meaning)
        subparser.usage = _short_usage(subparser)
        subparser.set_defaults(
            run=command.run, placeholders={action.dest: action.metavar for action in subparser._actions}
        )
    return parser, commands.choices


def _short_usage(parser: argparse.ArgumentParser) -> str:
    """Only what is required, since the options follow in their sections."""
    plain = [str(action.metavar) for action in parser._actions if not action.option_strings]
    named = [
        f"{action.option_strings[0]} {action.metavar}"
        for action in parser._actions
        if action.option_strings and action.required
    ]
    return " ".join(["%(prog)s", *plain, *named, "[options]"])


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """`--pmus-from` takes one value, so that CASE may follow it. Files left over are the rest of its recording."""
    parser = build_parser()[0]
    arguments, rest = parser.parse_known_args(argv)
    if rest and getattr(arguments, "pmus_from", None) and all(map(os.path.isfile, rest)):
        arguments.pmus_from = [arguments.pmus_from, *rest]
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return arguments
