"""The page of an estimate."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from grid import InputError
from grid.support.clock import clock_text
from ndae._reports.page import Page
from ndae._results.event import event_label
from ndae._results.summary import MOST_RESIDUAL, Summary
from ndae._results.time_axis import EVENT_COLOUR, TimeAxis, plain
from ndae._results.trajectory import UNCHECKED

_MOST_BARS = 25
_FINDING_COLOUR = "#e08214"


def estimate_page(summary: Summary) -> Page:
    """The verdict, the time line, the states with their bands, and each channel's health."""
    latest = summary.latest
    if latest.error_model is None or summary.plot_buffer is None:
        raise InputError("only an estimate of the network observer has a report")
    weak = latest.weak_units
    caution = [f"The PMUs give the rotor angle of {len(weak)} of the units poorly; see Weak units."] if weak else []
    page = Page(f"State estimate for {latest.model.case.name}", [*summary.verdict_lines(), *caution])
    page.text(f"{summary.frames:,} frames from {clock_text(summary.first_time)} to {clock_text(latest.time[-1])}.")
    page.heading("Events")
    if summary.events or summary.findings:
        page.figure(_time_line(summary), "Events in red, and findings in orange for as long as they held.")
    page.items([str(event) for event in summary.events] or ["No fault, switching or trip was found."])
    page.heading("States")
    page.figure(summary.plot_buffer.plot(summary.events), "The estimates, with bands of two standard deviations.")
    if weak:
        page.heading("Weak units")
        errors = latest.uncertainty[[f"delta_{name}" for name in weak]].median().to_numpy()
        page.table(pd.DataFrame({"unit": list(weak), "σ of δ (rad)": errors, "cause and cure": list(weak.values())}))
    page.heading("Channel health")
    page.text(
        f"A sound channel's residual is below {MOST_RESIDUAL:g}, over the frames with no disturbance. "
        f"An unchecked one could be {UNCHECKED:.0%} off unseen, since nothing else measures what it does."
    )
    page.table(summary.channel_health())
    if summary.first_calibration:
        page.heading("The first calibration")
        page.items(str(summary.first_calibration).splitlines())
    return page


def _time_line(summary: Summary) -> Figure:
    last = float(summary.latest.time[-1])
    bars = [(e.time, e.end or e.time, event_label(e), EVENT_COLOUR) for e in summary.events]
    for finding in summary.findings:
        end = last if finding.end is None else finding.end
        bars.append((finding.time, end, f"{finding.kind} {finding.subject}", _FINDING_COLOUR))
    rows = list(dict.fromkeys(name for _, _, name, _ in sorted(bars)))
    shown = rows[:_MOST_BARS]
    figure = Figure(figsize=(12, 1.0 + 0.28 * len(shown)), layout="constrained")
    axes, axis = figure.subplots(), TimeAxis(np.array([summary.first_time, last]))
    for begin, end, name, colour in (bar for bar in bars if bar[2] in shown):
        axes.plot(axis.at([begin, end]), [shown.index(name)] * 2, "|-", color=colour, lw=5, ms=12, mew=2)
    axes.set_yticks(range(len(shown)), map(plain, shown))
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.set_title(f"The first {len(shown)} of {len(rows)}" if len(shown) < len(rows) else "", fontsize=10)
    axes.grid(alpha=0.3)
    axis.label(axes)
    return figure
