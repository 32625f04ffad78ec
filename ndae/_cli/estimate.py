"""`estimate` and `map`."""

import warnings
from argparse import ArgumentParser
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

import ndae
from ndae._cli.common import Arguments, Command, Outcome, dispatch_option, map_option, progress, read_dispatch
from ndae._cli.design import design_file, verified_design, weak_units_line

_PART_VALUES = 2_000_000
_MOST_PLOTTED = 10_000  # frames
_MOST_SPANS = 1000


def _estimate_options(parser: ArgumentParser) -> None:
    design_file(parser)
    parser.add_argument("recording", metavar="PMU.csv", help="the PMU recording: CSV, Excel or Parquet")
    parser.add_argument("--out", required=True, metavar="EST.csv", help="the table of estimates to write")
    parser.add_argument("--events", metavar="E.csv", help="branches that are known to open or close")
    map_option(parser)
    dispatch_option(parser)
    parser.add_argument("--no-calibration", action="store_true", help="keep the design's operating point and noise")
    parser.add_argument("--plot", metavar="F.png", help="also draw the estimates")
    parser.add_argument("--no-check", action="store_true", help="do not look for wrong units and reversed currents")
    parser.add_argument("--terminals", metavar="T.csv", help="fuse in the local estimates from these generator PMUs")


def _estimate(arguments: Arguments) -> Outcome:
    design = verified_design(arguments)

    def compute() -> Iterable[Any]:
        case = design.model.source if design.model.area else design.model.case
        options = {
            "events": ndae.read_events(arguments.events, case) if arguments.events else (),
            "check": not arguments.no_check,
            "dispatch": read_dispatch(arguments, design.model.source),
            "calibrate": not arguments.no_calibration,
        }
        if arguments.terminals:
            estimate = design.estimate(ndae.read_recording(arguments.recording, arguments.map, case), **options)
            terminals = ndae.read_recording(arguments.terminals, case=case)
            parts = [ndae.fuse(estimate, ndae.estimate_locally(design.model, terminals))]
        else:
            frames = min(3600, _PART_VALUES // (len(design.model.z0) + 2 * len(case.buses)))
            parts = design.stream(ndae.stream_recording(arguments.recording, arguments.map, case, frames), **options)
        unused = len(options["events"])
        for part in parts:
            unused -= sum(event.detected is None for event in part.events)
            yield part
        if unused:
            warnings.warn(f"{arguments.events}: {unused} of its events come after the last frame", ndae.DataWarning, 1)

    data, text, _ = write_estimate(arguments, compute)
    lines = [text, *weak_units_line(design)]
    if design.calibration and not data["calibration"]:
        data["calibration"] = design.calibration.to_dict()
        lines += ["The design's own calibration was used.", str(design.calibration)]
    return Outcome(data | {"weak_units": design.weak_units}, "\n".join(lines))


class _Totals:
    """What is reported of an estimate, gathered part by part."""

    def __init__(self) -> None:
        self.frames, self.seconds, self.incomplete, self.outside = 0, 0.0, 0, 0
        self.events: list[Any] = []
        self.provisional, self.calibration_seconds = 0, 0.0
        self.calibrations: list[float] = []
        self.first_calibration: Any = None
        self.lost_track: list[float] = []
        self.bad_data: Counter[str] = Counter()
        self.spans: list[tuple[float, float]] | None = None

    def add(self, part: Any) -> None:
        self.frames += len(part.time)
        self.seconds += part.seconds_per_frame * len(part.time)
        self.incomplete += int((part.missing > 0).sum())
        self.events += part.events
        self.provisional += 0 if part.provisional is None else int(part.provisional.sum())
        self.calibration_seconds += part.calibration_seconds
        self.calibrations += [calibration.time for calibration in part.calibrations]
        self.first_calibration = self.first_calibration or next(iter(part.calibrations), None)
        self.lost_track += part.lost_track
        self.bad_data.update(part.bad_data)
        if part.region:
            self.outside += int(part.outside_region.sum())
            self.spans = [*(self.spans or []), *part.spans(part.outside_region)][:_MOST_SPANS]

    def outcome(self, file: str) -> Outcome:
        cost = self.seconds / self.frames
        data = {"frames": self.frames, "seconds_per_frame": cost, "events": list(map(asdict, self.events))}
        data |= {"frames_with_missing_data": self.incomplete, "bad_data": dict(self.bad_data)}
        lines = [f"Estimated {self.frames} frames at {cost * 1e6:.1f} µs each. Wrote {file}.", *map(str, self.events)]
        data |= {
            "calibration": self.first_calibration and self.first_calibration.to_dict(),
            "calibration_times": self.calibrations,
            "calibration_seconds": self.calibration_seconds,
            "provisional_frames": self.provisional,
            "lost_track": self.lost_track,
        }
        lines += self._calibration_lines()
        if self.incomplete:
            lines.append(f"{self.incomplete} frames lacked a channel; the column `missing` marks them.")
        if self.bad_data:
            lines.append(
                f"Gross errors rejected: {', '.join(f'{name} ({n})' for name, n in self.bad_data.most_common())}."
            )
        if self.spans is not None:
            data["outside_region"] = {"frames": self.outside, "spans": self.spans}
            when = ", ".join(f"{first:.2f} to {last:.2f} s" for first, last in self.spans[:6]) + " and more" * (
                len(self.spans) > 6
            )
            lines.append(
                f"{self.outside} frames left the certified region: {when}."
                if when
                else "No frame left the certified region."
            )
        return Outcome(data, "\n".join(lines))

    def _calibration_lines(self) -> list[str]:
        from grid.support.messages import listing
        from ndae._results.event import clock_text

        lines = []
        if self.first_calibration:
            lines.append(str(self.first_calibration))
            lines.append(
                f"Calibrated at {listing(map(clock_text, self.calibrations), 4)}, in {self.calibration_seconds:.2f} s. "
                "The design's certificate is for its own operating point and noise."
            )
        if self.lost_track:
            lines.append(f"Lost track at {listing(map(clock_text, self.lost_track))}, and started again.")
        if self.provisional:
            lines.append(f"{self.provisional} frames came before a calibration; the column `provisional` marks them.")
        return lines


def write_estimate(arguments: Arguments, compute: Callable[[], Iterable[Any]]) -> Outcome:
    """Check the plot's name, compute an estimate part by part, and write it. A long one is thinned for the plot."""
    import pandas as pd

    from grid.support.files import csv_in_parts

    if arguments.plot:
        from ndae._results.plots import check_figure_path, plot_states, save_figure

        check_figure_path(arguments.plot)
    totals, report, plotted, stride = _Totals(), progress(), None, 1
    with csv_in_parts(arguments.out) as append:
        for part in compute():
            append(table := part.to_frame())
            if arguments.plot:
                plotted = pd.concat([plotted, table[-totals.frames % stride :: stride]])
                while len(plotted) > _MOST_PLOTTED:
                    plotted, stride = plotted[::2].copy(), 2 * stride
            totals.add(part)
            report(f"{totals.frames:,} frames estimated")
    if arguments.plot:
        save_figure(plot_states(plotted, None), arguments.plot)
    return totals.outcome(arguments.out)


def _map_options(parser: ArgumentParser) -> None:
    parser.add_argument("recording", metavar="PMU.csv", help="a recording with your own column names")
    parser.add_argument("--case", help="tie the columns to this case's buses, by number or name")
    parser.add_argument("--out", required=True, metavar="MAP.toml", help="the draft to write")


def _map(arguments: Arguments) -> Outcome:
    case = ndae.load_case(arguments.case) if arguments.case else None
    draft = ndae.draft_channel_map(arguments.recording, case)
    draft.save(arguments.out)
    frames = missing = 0
    for part in ndae.stream_recording(arguments.recording, draft, case):
        frames, missing = frames + len(part.time), missing + int((part.phasors != part.phasors).sum())
    names = [channel.name for channel in draft.channels]
    unnamed = [name for name in names if "?" in name]
    lines = [
        f"{frames:,} frames at {part.rate:g}/s in {len(names)} channels; {missing / frames / len(names):.1%} missing.",
        f"Wrote {arguments.out}. Check what each channel's note says"
        + (f", and replace the {len(unnamed)} names that have a question mark." if unnamed else "."),
    ]
    return Outcome({"channels": names, "unnamed": unnamed, "frames": frames, "rate": part.rate}, "\n".join(lines))


COMMANDS = (
    Command("estimate", "run a design's observer over a PMU recording", _estimate_options, _estimate),
    Command("map", "draft a channel map for a recording with your own column names", _map_options, _map),
)
