"""Writing an estimate's files part by part, and saying what it holds."""

import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from ndae._cli.common import Arguments, Outcome, write_report
from ndae._cli.terminal import progress

_MOST_NAMED = 5  # weak units, or spans outside the certified region


def write_estimate(arguments: Arguments, compute: Callable[[], Iterable[Any]]) -> Outcome:
    """Check the plot's name, compute an estimate part by part, and write the files that were asked for."""
    from grid.support.table_writers import table_in_parts
    from ndae._results.summary import PlotBuffer, Summary

    given = vars(arguments)
    if arguments.plot:
        from ndae._results.plots import check_figure_path, save_figure

        check_figure_path(arguments.plot)
    plot_buffer = PlotBuffer(arguments.plot_units, arguments.plot_window)
    summary, report = Summary(plot_buffer if arguments.plot or given.get("report") else None), progress()
    tables: dict[str, Callable[[Any], Any]] = {
        "out": lambda part: part.to_frame(),
        "uncertainty": lambda part: part.uncertainty,
        "residuals": _residual_table,
    }
    with ExitStack() as stack:
        files = {name: stack.enter_context(table_in_parts(given[name])) for name in tables if given.get(name)}
        for part in compute():
            for name, append in files.items():
                append(tables[name](part))
            summary.add(part)
            if part.error_model:
                summary.note_gamma(part)
            report(f"{summary.frames:,} frames estimated")
    if arguments.plot:
        save_figure(plot_buffer.plot(summary.events), arguments.plot)
    write_report(arguments, summary, given.get("report"))
    if given.get("write_map"):
        _write_map(arguments, summary.latest)
    written = [given[name] for name in ("out", "report", "write_map") if given.get(name)]
    return describe_estimate(summary, ", ".join(written))


def _write_map(arguments: Arguments, latest: Any) -> None:
    from grid import DataWarning
    from grid.support.maps import map_in_use

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the recording was read
        mapping = map_in_use(arguments.recording, arguments.map)
    latest.corrected_map(mapping).save(arguments.write_map)


def describe_estimate(summary: Any, file: object) -> Outcome:
    """What a summary holds, whose estimates went to this file."""
    parts = [_frames(summary, file), _calibrations(summary), _region(summary)]
    if summary.latest.error_model:
        parts = [_verdict(summary), *parts, _gamma(summary.gamma), _weak_units(summary.latest.weak_units)]
    data = {key: value for part in parts for key, value in part.data.items()}
    return Outcome(data, "\n".join(part.text for part in parts if part.text))


def _residual_table(part: Any) -> Any:
    import pandas as pd

    sizes = dict(zip(part.channels, abs(part.residuals).T, strict=True))
    return pd.DataFrame({"time": part.time, "objective": part.objective} | sizes)


def _verdict(summary: Any) -> Outcome:
    data = {"verdict": summary.verdict, "findings": list(map(asdict, summary.findings))}
    data["unchecked"] = summary.latest.unchecked
    return Outcome(data, "\n".join(summary.verdict_lines()))


def _gamma(gamma: float | None) -> Outcome:
    if gamma is None:
        return Outcome({}, "")
    if math.isfinite(gamma):
        return Outcome({"gamma": gamma}, f"The observer as it ran, with its calibrations, has a gamma of {gamma:.4g}.")
    reason = "has too many states to be certified again" if math.isnan(gamma) else "has no certificate"
    return Outcome({"gamma": None}, f"The observer as it ran, with its calibrations, {reason}.")


def _weak_units(weak: dict[str, str]) -> Outcome:
    lines = [f"Weak unit {name} {advice}." for name, advice in weak.items()]
    if len(lines) > _MOST_NAMED:
        lines[_MOST_NAMED:] = [f"{len(lines) - _MOST_NAMED} more units are weak; --report and --json list them all."]
    return Outcome({"weak_units": weak}, "\n".join(lines))


def _frames(summary: Any, file: object) -> Outcome:
    cost = summary.seconds / summary.frames
    data = {"frames": summary.frames, "seconds_per_frame": cost, "events": list(map(asdict, summary.events))}
    data |= {"frames_with_missing_data": summary.incomplete, "bad_data": dict(summary.bad_data)}
    lines = [f"Estimated {summary.frames} frames at {cost * 1e6:.1f} µs each. Wrote {file}.", *map(str, summary.events)]
    if summary.incomplete:
        lines.append(f"{summary.incomplete} frames lacked a channel; the column `missing` marks them.")
    if summary.bad_data:
        counts = ", ".join(f"{name} ({count})" for name, count in summary.bad_data.most_common())
        lines.append(f"Gross errors rejected: {counts}.")
    return Outcome(data, "\n".join(lines))


def _calibrations(summary: Any) -> Outcome:
    from grid.support.clock import clock_text
    from grid.support.messages import listing

    data = {
        "calibration": summary.first_calibration and summary.first_calibration.to_dict(),
        "calibration_times": summary.calibration_times,
        "calibration_seconds": summary.calibration_seconds,
        "provisional_frames": summary.provisional,
        "lost_track": summary.lost_track,
    }
    lines = []
    if summary.first_calibration:
        when = listing(map(clock_text, summary.calibration_times), 4)
        lines.append(str(summary.first_calibration))
        lines.append(f"Calibrated at {when}, in {summary.calibration_seconds:.2f} s.")
    if summary.lost_track:
        lines.append(f"Lost track at {listing(map(clock_text, summary.lost_track))}, and started again.")
    if summary.provisional:
        lines.append(f"{summary.provisional} frames came before a calibration; the column `provisional` marks them.")
    return Outcome(data, "\n".join(lines))


def _region(summary: Any) -> Outcome:
    from grid.support.messages import listing

    if summary.outside_spans is None:
        return Outcome({}, "")
    data = {"outside_region": {"frames": summary.outside, "spans": summary.outside_spans}}
    if not summary.outside_spans:
        return Outcome(data, "No frame left the certified region.")
    when = listing((f"{first:.2f} to {last:.2f} s" for first, last in summary.outside_spans), _MOST_NAMED)
    return Outcome(data, f"{summary.outside} frames left the certified region: {when}.")
