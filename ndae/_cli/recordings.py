"""`inspect` and `map`: the commands that look at a recording before it is used."""

from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import ndae
from ndae._cli.common import Arguments, Command, Outcome
from ndae._cli.options import (
    GRID,
    RESULTS,
    map_option,
    recording_argument,
    section,
)

_PATIENCE = 10.0  # s


def _case_option(parser: ArgumentParser) -> None:
    section(parser, GRID)("--case", help="tie the columns to this case's buses, by number or name")


def _stream_options(parser: ArgumentParser) -> None:
    add = section(parser, "with an address such as tcp://HOST:PORT in place of the file")
    add("--id", type=int, default=1, metavar="N", help="the stream's IDCODE (1)")
    add("--seconds", type=float, default=2, metavar="S", help="how much of the stream to take (2)")


def _also_from_a_device(run: Callable[[Arguments], Outcome]) -> Callable[[Arguments], Outcome]:
    """The command, with each address among its files replaced by a short capture of that stream."""

    def run_on_captures(arguments: Arguments) -> Outcome:
        if not any("://" in name for name in arguments.recording):
            return run(arguments)
        from ndae._live.address import parse_address
        from ndae._live.receiver import capture

        with TemporaryDirectory() as folder:
            addresses = [parse_address(name, arguments.id) for name in arguments.recording]
            arguments.recording = [Path(folder) / "stream.bin"]
            arguments.recording[0].write_bytes(
                b"".join(capture(address, arguments.seconds, _PATIENCE) for address in addresses)
            )
            return run(arguments)

    return run_on_captures


def _read_case(arguments: Arguments) -> Any:
    return ndae.load_case(arguments.case) if arguments.case else None


def _inspect_options(parser: ArgumentParser) -> None:
    recording_argument(parser, "a recording, with any column names")
    map_option(parser)
    _case_option(parser)
    _stream_options(parser)
    section(parser, RESULTS)("--out", metavar="F.csv", help="also write each frame's phasors, P, Q and frequency")
    section(parser, RESULTS)("--plot", metavar="F.png", help="also draw them")


def _inspect(arguments: Arguments) -> Outcome:
    from ndae._results.plots import check_figure_path

    if arguments.plot:
        check_figure_path(arguments.plot)
    found = ndae.inspect_recording(arguments.recording, arguments.map, _read_case(arguments), window=arguments.window)
    recording, lines = found.recording, [str(found)]
    if not arguments.map and any(c.unit != "pu" or "?" in c.name for c in found.channel_map.channels):
        lines.append("Names, units and bases that the file does not state are guessed; `ndae map` lists the guesses.")
    for path, write in ((arguments.out, found.save), (arguments.plot, found.plot)):
        if path:
            write(path)
            lines.append(f"Wrote {path}.")
    data = {
        "frames": len(recording.time),
        "rate": recording.rate,
        "start": recording.time[0],
        "end": recording.time[-1],
        "channels": found.channels.to_dict("index"),
        "frequency_deviation": found.frequency.stack().median(),
        "gaps": found.gaps.to_dict("records"),
    }
    return Outcome(data, "\n".join(lines))


def _map_options(parser: ArgumentParser) -> None:
    recording_argument(parser, "a recording with your own column names")
    _case_option(parser)
    _stream_options(parser)
    section(parser, RESULTS)("--out", required=True, metavar="MAP.toml", help="the draft to write")


def _map(arguments: Arguments) -> Outcome:
    case = _read_case(arguments)
    draft = ndae.draft_channel_map(arguments.recording, case)
    draft.save(arguments.out)
    frames = missing = 0
    for part in ndae.stream_recording(arguments.recording, draft, case, window=arguments.window):
        frames, missing = frames + len(part.time), missing + int((part.phasors != part.phasors).sum())
    names = [channel.name for channel in draft.channels]
    unnamed = [name for name in names if "?" in name]
    guesses = f". {len(unnamed)} of the names have a question mark: remove it where the guess is right, or correct it"
    lines = [
        f"{frames:,} frames at {part.rate:g}/s in {len(names)} channels; {missing / frames / len(names):.1%} missing.",
        f"Wrote {arguments.out}. Check what each channel's note says{guesses if unnamed else ''}.",
    ]
    return Outcome({"channels": names, "unnamed": unnamed, "frames": frames, "rate": part.rate}, "\n".join(lines))


COMMANDS = (
    Command("inspect", "summarise and plot a recording, with no case", _inspect_options, _also_from_a_device(_inspect)),
    Command(
        "map", "draft a channel map for a recording with your own column names", _map_options, _also_from_a_device(_map)
    ),
)
