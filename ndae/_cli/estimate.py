"""`estimate`."""

from argparse import ArgumentParser
from collections.abc import Callable
from typing import Any

import ndae
from ndae._cli.common import Arguments, Command, Outcome
from ndae._cli.design import design_file, verified_design


def _estimate_options(parser: ArgumentParser) -> None:
    design_file(parser)
    parser.add_argument("recording", metavar="PMU.csv", help="the PMU recording")
    parser.add_argument("--out", required=True, metavar="EST.csv", help="the table of estimates to write")
    parser.add_argument("--plot", metavar="F.png", help="also draw the estimates")
    parser.add_argument("--terminals", metavar="T.csv", help="fuse in the local estimates from these generator PMUs")


def _estimate(arguments: Arguments) -> Outcome:
    def compute() -> Any:
        design = verified_design(arguments)
        estimate = design.estimate(ndae.read_recording(arguments.recording))
        if arguments.terminals:
            return ndae.fuse(estimate, ndae.estimate_locally(design.model, ndae.read_recording(arguments.terminals)))
        return estimate

    return write_estimate(arguments, compute)


def write_estimate(arguments: Arguments, compute: Callable[[], Any]) -> Outcome:
    """Check the plot's name, compute an estimate, and write it."""
    if arguments.plot:
        from ndae._plots import check_figure_path

        check_figure_path(arguments.plot)
    estimate = compute()
    estimate.save(arguments.out)
    if arguments.plot:
        estimate.plot(arguments.plot)
    frames, cost = len(estimate.time), estimate.seconds_per_frame
    data = {"frames": frames, "seconds_per_frame": cost, "events": estimate.events}
    lines = [f"Estimated {frames} frames at {cost * 1e6:.1f} µs each. Wrote {arguments.out}."]
    if estimate.region:
        spans, count = estimate.spans(estimate.outside_region), int(estimate.outside_region.sum())
        data["outside_region"] = {"frames": count, "spans": spans}
        when = ", ".join(f"{first:.2f} to {last:.2f} s" for first, last in spans[:6]) + " and more" * (len(spans) > 6)
        lines.append(
            f"{count} frames left the certified region: {when}." if count else "No frame left the certified region."
        )
    return Outcome(data, "\n".join(lines))


COMMANDS = (Command("estimate", "run a design's observer over a PMU recording", _estimate_options, _estimate),)
