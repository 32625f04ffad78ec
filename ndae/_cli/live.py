"""`live` and `replay`."""

import contextlib
import math
import signal
import sys
import threading
import time
from argparse import ArgumentParser
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import ndae
from ndae._cli.common import Arguments, Command, Outcome, read_accuracy, read_dispatch, read_recording, read_tuning
from ndae._cli.design import verified_design
from ndae._cli.estimate_output import describe_estimate
from ndae._cli.options import (
    GRID,
    RESULTS,
    accuracy_options,
    design_file,
    dispatch_option,
    map_option,
    no_calibration_option,
    recording_argument,
    section,
    tuning_options,
)

_WRITE_INTERVAL = 0.25  # s; rows are written together, which costs far less than one by one
_MOST_UNWRITTEN = 600  # frames


def _live_options(parser: ArgumentParser) -> None:
    design_file(parser)
    add = section(parser, "the streams")
    meaning = "a device: tcp://HOST:PORT or udp://HOST:PORT; or udp://@:PORT to listen. Repeat it for several"
    add("--connect", action="append", required=True, metavar="ADDRESS", help=meaning)
    meaning = "a stream of the generators' own PMUs, which refines the estimate; /ID may follow. Repeat it for several"
    add("--terminals", action="append", default=[], metavar="ADDRESS", help=meaning)
    add("--id", type=int, action="append", metavar="N", help="the stream's IDCODE (1); once for all, or once for each")
    add("--wait", type=float, default=0.1, metavar="S", help="how long a frame waits for its late parts (0.1)")
    add("--patience", type=float, default=30, metavar="S", help="give up if no data come within this of the start (30)")
    add("--frames", type=int, metavar="N", help="stop after so many frame periods (go on until Ctrl-C)")
    map_option(parser, "the streams")
    add = section(parser, RESULTS)
    add("--out", metavar="EST.csv", help="append the estimates to this file; with none or -, print them as JSON lines")
    add("--roll", type=float, metavar="S", help="begin a new file, named by its time, after so many seconds")
    dispatch_option(parser)
    no_calibration_option(parser)
    accuracy_options(parser, machine=False)
    tuning_options(parser)


def _live(arguments: Arguments) -> Outcome:
    from ndae._cli.live_display import LiveDisplay
    from ndae._live.log import CsvLog
    from ndae._results.summary import Summary

    log = CsvLog(arguments.out, arguments.roll) if arguments.out not in (None, "-") else None
    if log is None and (arguments.json or arguments.roll):
        raise ndae.InputError("--json and --roll go with --out FILE; with no file, the estimates are JSON lines")
    design, summary, unwritten = verified_design(arguments), Summary(), list[Any]()
    with contextlib.ExitStack() as stack:
        display = stack.enter_context(LiveDisplay())
        estimates = stack.enter_context(_connect(arguments, design, display.say))
        stop, written = stack.enter_context(_stop_signal(lambda: bool(summary.frames or unwritten))), 0.0
        if log:
            stack.callback(log.close)
        stack.callback(_write, unwritten, log, summary)
        for estimate in estimates:
            unwritten.append(estimate)
            if not log or len(unwritten) == _MOST_UNWRITTEN or time.monotonic() - written > _WRITE_INTERVAL:
                display.show(_write(unwritten, log, summary), estimates)
                written = time.monotonic()
            if stop.is_set():
                break
    status = estimates.status
    data, text, _ = describe_estimate(summary, log.files[-1] if log else "JSON lines")
    counts = f"Frames that came late: {status.late}; twice: {status.repeated}; damaged: {status.damaged}."
    if log is None:
        print(text, counts, sep="\n", file=sys.stderr)
    return Outcome(data | {"stream": asdict(status)}, f"{text}\n{counts}" if log else "")


def _connect(arguments: Arguments, design: Any, say: Any) -> Any:
    from ndae._live.address import parse_address

    ids = arguments.id or [1]
    if len(ids) not in (1, len(arguments.connect)):
        raise ndae.InputError("give --id once for all the sources, or once for each")
    addresses = [parse_address(text, ids[k % len(ids)]) for k, text in enumerate(arguments.connect)]
    return ndae.live(
        design,
        [f"{address}/{address.id}" for address in addresses],
        arguments.map,
        wait=arguments.wait,
        frames=arguments.frames,
        patience=arguments.patience,
        dispatch=read_dispatch(arguments, design.model.source),
        calibrate=not arguments.no_calibration,
        accuracy=read_accuracy(arguments),
        tuning=read_tuning(arguments),
        terminals=arguments.terminals,
        progress=say,
    )


def _write(unwritten: list[Any], log: Any, summary: Any) -> Any:
    """Write these estimates and empty their list. Returns them as one."""
    from ndae._live.log import write_json_lines
    from ndae._results.joining import join_estimates

    if not unwritten:
        return None
    parts, unwritten[:] = unwritten.copy(), []
    summary.add(whole := join_estimates(parts))
    if log:
        log.write(whole.to_frame())
    else:
        write_json_lines(
            whole.to_frame(), [{"verdict": part.verdict, "events": list(map(asdict, part.events))} for part in parts]
        )
    return whole


@contextlib.contextmanager
def _stop_signal(is_running: Any) -> Iterator[threading.Event]:
    """Ctrl-C or SIGTERM sets this, so that the run ends between two frames. Before the first, it ends at once."""
    stop = threading.Event()

    def handle(*details: object) -> None:
        if stop.is_set() or not is_running():
            raise KeyboardInterrupt
        stop.set()

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _replay_options(parser: ArgumentParser) -> None:
    recording_argument(parser, "the recording to serve")
    section(parser, GRID)("--case", required=True, help="its grid, for the bases of volts and amperes")
    map_option(parser)
    add = section(parser, "the server")
    add("--host", default="127.0.0.1", help="the address to listen on (127.0.0.1, which only this machine can reach)")
    add("--port", type=int, metavar="N", help="the port (4712, or 4713 for UDP); 0 takes any that is free")
    add("--udp", action="store_true", help="serve over UDP in place of TCP")
    add("--speed", type=float, default=1, metavar="TIMES", help="faster than real time by this (1); 0 for no limit")
    add("--loop", action="store_true", help="begin again at the end, with time stamps that run on")
    add = section(parser, "the frames")
    add("--id", type=int, default=1, metavar="N", help="the stream's IDCODE (1)")
    add("--standard", type=int, choices=(2005, 2011), default=2011, help="the version of IEEE C37.118 (2011)")
    add("--configuration", type=int, choices=(2, 3), default=2, help="CFG-2, or CFG-3 for long names (2)")
    add("--integers", action="store_true", help="send 16-bit integers in place of floats")
    add("--polar", action="store_true", help="send magnitudes and angles in place of real and imaginary parts")
    add("--time-base", type=int, default=1_000_000, metavar="N", help="the time stamps' count in a second (1000000)")


def _replay(arguments: Arguments) -> Outcome:
    case = ndae.load_case(arguments.case)
    names = ("id", "standard", "configuration", "integers", "polar", "time_base")
    form = ndae.StreamFormat(**{name: getattr(arguments, name) for name in names})
    options = {name: getattr(arguments, name) for name in ("host", "port", "udp", "loop")}
    recording = read_recording(arguments, case)
    with ndae.replay(recording, case, speed=arguments.speed or math.inf, form=form, **options) as server:
        print(
            f"Serving {len(recording.time):,} frames at {server.address}. Stop with Ctrl-C.",
            file=sys.stderr,
            flush=True,
        )
        with _stop_signal(lambda: True) as stop:
            while not stop.wait(_WRITE_INTERVAL):
                pass
    return Outcome({"address": server.address}, "Stopped.")


COMMANDS = (
    Command("live", "run a design's observer on IEEE C37.118 streams", _live_options, _live),
    Command("replay", "serve a recording as an IEEE C37.118 stream", _replay_options, _replay),
)
