"""The figure of a model review."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from grid import Case
from ndae._generators.validation.review import PlayIn
from ndae._results.time_axis import TimeAxis, plain

_MOST_EVENTS = 4
_FREQUENCY_SPAN = 0.1  # s over which the angle's slope is taken
_LINES = {"recorded": ("0.25", 1.6), "catalogue": ("#d55e00", 1.0), "fitted": ("#0072b2", 1.0)}
_MARGIN = 1.3  # times the largest difference outside the steps


def plot_play_ins(unit: str, play_ins: Sequence[PlayIn], case: Case) -> Figure:
    """For each event: what was played in, the P and Q that came out, and how far those are from the recorded ones."""
    shown = play_ins[:_MOST_EVENTS]
    figure = Figure(figsize=(12, 7.4 * len(shown)), layout="constrained")
    rows = figure.subplots(3 * len(shown), 2, squeeze=False, height_ratios=[1, 1.5, 1.5] * len(shown)).reshape(-1, 6)
    labels = ["voltage played in (pu)", "its frequency (Hz)", "P (MW)", "Q (Mvar)"]
    labels += ["model less recording (MW)", "model less recording (Mvar)"]
    for play_in, row in zip(shown, rows, strict=True):
        axis, period = TimeAxis(play_in.time), play_in.time[1] - play_in.time[0]
        x, reach = axis.at(play_in.time), max(1, round(_FREQUENCY_SPAN / period / 2))
        turn = np.angle(play_in.voltage[2 * reach :] * play_in.voltage[: -2 * reach].conj())
        row[0].plot(x, np.abs(play_in.voltage), color="0.25", linewidth=1)
        row[1].plot(x[reach:-reach], case.frequency + turn / (4 * np.pi * reach * period), color="0.25", linewidth=1)
        for part, whole, difference in zip((np.real, np.imag), row[2:4], row[4:], strict=True):
            powers = {name: part(getattr(play_in, name)) * case.base_mva for name in _LINES}
            for name, (colour, width) in _LINES.items():
                whole.plot(x, powers[name], color=colour, linewidth=width, label=name)
                difference.plot(x, powers[name] - powers["recorded"], color=colour, linewidth=min(width, 1.0))
            # A fault's spike would flatten all the rest, so it runs off the scale.
            sizes = np.abs([power - powers["recorded"] for power in powers.values()])[:, play_in.is_smooth]
            if (largest := _MARGIN * sizes[np.isfinite(sizes)].max(initial=0)) > 0:
                difference.set_ylim(-largest, largest)
        for axes, label in zip(row, labels, strict=True):
            axes.set_ylabel(label)
            axes.ticklabel_format(axis="y", useOffset=False)
            axes.grid(alpha=0.3)
            axis.label(axes)
    figure.legend(*rows[0, 2].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    count = f", in the first {len(shown)} of {len(play_ins)} stretches" if len(shown) < len(play_ins) else ""
    figure.suptitle(
        plain(f"Unit {unit}: the recording beside the catalogue's model and the fitted one{count}"), size=10
    )
    return figure
