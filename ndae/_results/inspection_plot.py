"""The figure of what a recording holds."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from grid import Recording
from ndae._results.time_axis import TimeAxis, plain

_MOST_LINES = 10  # the colours that can be told apart
_LONGEST_LABEL = 32  # characters


def plot_inspection(
    recording: Recording,
    frequency: pd.DataFrame,
    power: pd.DataFrame,
    megawatt_channels: Collection[str],
    labels: Mapping[str, str],
) -> Figure:
    """The voltages and their frequencies above, and P and Q below, for the channels that move most."""
    names = list(frequency)
    voltages = pd.DataFrame(np.abs(recording.select(names)), columns=names)
    rows = []
    if names:
        rows.append(("voltages", {"voltage (pu)": voltages, "frequency from nominal (Hz)": frequency}))
    for in_megawatts, (active, reactive) in {True: ("MW", "Mvar"), False: ("pu", "pu")}.items():
        if in_unit := [name for name in power if (name in megawatt_channels) == in_megawatts]:
            parts = {f"P ({active})": power[in_unit].apply(np.real), f"Q ({reactive})": power[in_unit].apply(np.imag)}
            rows.append(("currents", parts))
    if not rows:
        currents = pd.DataFrame(recording.phasors, columns=list(recording.channels))
        parts = {"current (pu)": currents.abs(), "angle (degrees)": currents.apply(np.angle, deg=True)}
        rows.append(("currents", parts))

    axis, missing = TimeAxis(recording.time), pd.DataFrame({"missing": np.isnan(recording.phasors).any(axis=1)})
    figure = Figure(figsize=(13, 3.2 * len(rows)), layout="constrained")
    for panels, (kind, tables) in zip(figure.subplots(len(rows), 2, sharex=True, squeeze=False), rows, strict=True):
        first = next(iter(tables.values()))
        shown = [name for name in first if name in first.std().nlargest(_MOST_LINES).index] or list(first)[:_MOST_LINES]
        for axes, (title, table) in zip(panels, tables.items(), strict=True):
            for k, name in enumerate(shown):
                axes.plot(axis.at(recording.time), table[name], color=f"C{k}", linewidth=0.8)
            axes.set_ylabel(title)
            axes.ticklabel_format(axis="y", useOffset=False)
            axes.grid(alpha=0.3)
            axis.mark_gaps(axes, missing)
            axis.label(axes)
        count = f", the {len(shown)} of {first.shape[1]} that move most" if len(shown) < first.shape[1] else ""
        _add_legend(panels[1], kind + count, [labels[str(name)][:_LONGEST_LABEL] for name in shown])
    figure.suptitle(
        plain(recording.source) + (": frames that lack a channel in grey" if missing["missing"].any() else ""), size=10
    )
    return figure


def _add_legend(axes: Axes, title: str, labels: list[str]) -> None:
    lines = [Line2D([], [], color=f"C{k}") for k in range(len(labels))]
    style = {"bbox_to_anchor": (1, 1), "fontsize": 8, "title_fontsize": 8, "frameon": False}
    axes.legend(lines, map(plain, labels), title=title, loc="upper left", **style)
