"""The figures of a recording's oscillations."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import signal

from grid import Case
from grid.support.drawing import NetworkDrawing
from ndae._oscillations.result import Oscillation
from ndae._oscillations.signals import Signals
from ndae._results.time_axis import EVENT_COLOUR, TimeAxis, plain
from ndae._results.trajectory import Trajectory

_WINDOW = 12.0  # s, of each spectrum
_DECIBELS = 50
_LEAST_HERTZ = 2.0  # that the spectrum shows
_MOST_ARROWS, _MOST_BANDS = 8, 3
_BAND = 1.2  # times a frequency, and over it
_SOURCE, _RIVAL = "black", "#7b3294"


def plot_overview(signals: Signals, oscillations: Sequence[Oscillation]) -> Figure:
    """One signal over time, the band of each of the first oscillations, and the spectrum of all the signals."""
    banded, axis = oscillations[:_MOST_BANDS], TimeAxis(signals.time)
    figure = Figure(figsize=(11, 6 + 1.3 * len(banded)), layout="constrained")
    above, *bands, below = figure.subplots(2 + len(banded), sharex=True, height_ratios=[1, *[0.6] * len(banded), 1.6])
    for axes, oscillation in zip(bands, banded, strict=True):
        _plot_band(axes, axis, signals, oscillation)
    columns = signals.currents or signals.angles
    name = oscillations[0].largest_in if oscillations and signals.currents else next(iter(columns))
    above.plot(axis.at(signals.time), signals.values[:, columns[name]], linewidth=0.8)
    above.set_title(plain(f"{name}, without its drift and its steps"), size=10)
    above.set_ylabel("active current (pu)" if signals.currents else "angle (rad)")
    above.grid(alpha=0.3)

    length = min(round(_WINDOW * signals.rate), len(signals.time) // 2)
    overlap = length - max(length // 8, len(signals.time) // 1000)
    padded = np.pad(signals.components.T, ((0, 0), (length // 2, length - overlap + length // 2)))  # to reach both ends
    hertz, time, power = signal.spectrogram(padded, signals.rate, "hann", length, max(overlap, 0), 4 * length)
    time = time - time[0]
    is_shown = hertz < max([_LEAST_HERTZ, *(1.15 * found.hertz for found in oscillations)])
    level = 10 * np.log10(power.sum(axis=0)[is_shown] + 1e-30)
    picture = below.pcolormesh(
        axis.at(signals.time[0] + time), hertz[is_shown], level - level.max(), vmin=-_DECIBELS, cmap="Blues"
    )
    figure.colorbar(picture, ax=below, label="power (dB)")
    for oscillation in oscillations:
        below.plot(
            axis.at([oscillation.start, oscillation.end]),
            [oscillation.hertz] * 2,
            "-" if oscillation.forced else ":",
            color=EVENT_COLOUR,
            linewidth=1,
        )
    below.set_title("All the channels; forced oscillations are red lines, and the grid's modes dotted", size=10)
    below.set_ylabel("frequency (Hz)")
    below.set_xlim(axis.at(signals.time[[0, -1]]))
    axis.label(below)
    return figure


def _plot_band(axes: Axes, axis: TimeAxis, signals: Signals, oscillation: Oscillation) -> None:
    name = oscillation.largest_in or max(oscillation.shape, key=lambda voltage: abs(oscillation.shape[voltage]))
    edges = np.minimum(oscillation.hertz * np.array([1 / _BAND, _BAND]), 0.49 * signals.rate)
    band = signal.butter(2, edges, "bandpass", fs=signals.rate, output="sos")
    trace = signal.sosfiltfilt(
        band, signals.values[:, (signals.currents | signals.angles)[name]], padlen=len(signals.time) - 1
    )
    axes.plot(axis.at(signals.time), trace, linewidth=0.8, color=EVENT_COLOUR if oscillation.forced else "C0")
    axes.set_title(plain(f"{name} from {edges[0]:.2f} to {edges[1]:.2f} Hz"), size=10)
    axes.set_ylabel("pu" if oscillation.largest_in else "rad")
    axes.grid(alpha=0.3)


def plot_shape(oscillation: Oscillation) -> Figure:
    """An arrow for each voltage's angle, with the largest ones named."""
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes, shape = figure.add_subplot(projection="polar"), _relative_shape(oscillation)
    for k, name in enumerate(sorted(shape, key=lambda name: -abs(shape[name]))):
        style = {"color": f"C{k}", "label": plain(name), "zorder": 3} if k < _MOST_ARROWS else {"color": "0.7"}
        axes.plot([np.angle(shape[name])] * 2, [0, abs(shape[name])], marker="o", markevery=[1], markersize=4, **style)
    axes.set_yticks([0.5, 1], ["", ""])
    figure.legend(loc="outside right center", frameon=False, fontsize=8)
    return figure


def plot_on_network(case: Case, oscillation: Oscillation) -> Figure:
    """The shape at the PMUs' buses, and the sources."""
    drawing = NetworkDrawing(case)
    figure = Figure(figsize=(drawing.size[0] + 1.2, drawing.size[1] + 0.6), layout="constrained")
    axes = figure.subplots()
    pale = LinearSegmentedColormap.from_list("pale", colormaps["RdYlBu_r"](np.linspace(0.15, 0.85, 9)))
    scale = ScalarMappable(Normalize(-1, 1), pale)
    colours = {
        int(name[2:]): pale((phasor.real + 1) / 2)
        for name, phasor in _relative_shape(oscillation).items()
        if name[2:].isdecimal()
    }
    outlines = {source.bus: _SOURCE if source.rival_of is None else _RIVAL for source in reversed(oscillation.sources)}
    keys = drawing.draw(axes, colours, outlines)
    for bus in (bus for bus, colour in outlines.items() if colour == _SOURCE):
        axes.plot(*drawing.at([bus]), "o", markersize=34, color=EVENT_COLOUR, alpha=0.35, zorder=0.5)
    named = {_SOURCE: "source", _RIVAL: "cannot be told from a source"}
    patches = [
        Patch(facecolor="white", edgecolor=colour, linewidth=2, label=named[colour])
        for colour in named
        if colour in outlines.values()
    ]
    figure.legend(handles=[*patches, *keys], loc="outside lower center", ncols=3, frameon=False)
    figure.colorbar(scale, ax=axes, shrink=0.5, label="swing at a PMU: with the largest (+) or against it (−)")
    return figure


def plot_inputs(estimate: Trajectory, unit: str) -> Figure:
    """What the observer estimates to drive a unit."""
    table, axis = estimate.to_frame(), TimeAxis(estimate.time)
    labels = {"pm": "Pm (pu)", "efd": "Efd (pu)"} if f"pm_{unit}" in table else {"p": "P (pu)", "q": "Q (pu)"}
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    for axes, (kind, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        axes.plot(axis.at(estimate.time), table[f"{kind}_{unit}"], linewidth=0.8)
        axes.set_ylabel(label)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.3)
        axis.label(axes)
    return figure


def _relative_shape(oscillation: Oscillation) -> dict[str, complex]:
    largest = max(oscillation.shape.values(), key=abs, default=0) or 1
    return {name: phasor / largest for name, phasor in oscillation.shape.items()}
