"""Figures of states over time. They are drawn without pyplot, so they need no screen and change no global state."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from grid import InputError
from grid.support.files import PathLike, atomic_write
from ndae._numerics.arrays import Real

_PANELS = {
    "delta": "rotor angle from the mean (rad)",
    "omega": "speed (pu)",
    "eq1": "E′q (pu)",
    "pm": "Pm (pu)",
    "efd": "Efd (pu)",
    "vm": "bus voltage (pu)",
}
_MOST_LINES = 10


def plot_states(estimate: pd.DataFrame, truth: pd.DataFrame | None = None) -> Figure:
    """A panel for each kind of state, showing the ones that move most. The truth is dashed."""
    kinds = [kind for kind in _PANELS if any(name.startswith(kind + "_") for name in estimate)]
    figure = Figure(figsize=(12, 2.7 * ((len(kinds) + 1) // 2)), layout="constrained")
    panels = figure.subplots((len(kinds) + 1) // 2, 2, sharex=True, squeeze=False)
    for axes, kind in zip(panels.flat, kinds, strict=False):
        every = [name for name in estimate if name.startswith(kind + "_")]
        known = [name for name in every if truth is not None and name in truth]
        ours = _shown(estimate[every], kind, estimate[known or every])
        moving = set(ours.std().nlargest(_MOST_LINES).index)
        for name in (name for name in every if name in moving):
            axes.plot(
                estimate["time"], ours[name], linewidth=1, label=name.removeprefix(kind + "_").replace("$", r"\$")
            )
        if truth is not None and (both := [name for name in known if name in moving]):
            true = _shown(truth[known], kind, truth[known])
            axes.plot(truth["time"], true[both], "k--", linewidth=0.7)
        axes.set_ylabel(_PANELS[kind].replace(" from the mean", " from the mean" * (len(every) > 1)))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.3)
        title = ("bus" if kind == "vm" else "unit") + (f" ({len(moving)} of {len(every)})" * (len(moving) < len(every)))
        axes.legend(
            title=title, fontsize=7, title_fontsize=7, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
        )
    for axes in panels.flat[len(kinds) :]:
        axes.set_visible(False)
    for axes in panels[-1]:
        axes.set_xlabel("time (s)")
    if truth is not None:
        figure.suptitle("Estimates in colour, true states dashed", fontsize=10)
    return figure


def _shown(table: pd.DataFrame, kind: str, reference: pd.DataFrame) -> pd.DataFrame:
    """Angles are drawn from the mean of `reference`, because they all drift together."""
    return table.sub(reference.mean(axis=1), axis=0) if kind == "delta" and table.shape[1] > 1 else table


def check_figure_path(path: PathLike) -> None:
    """Refuse a file name whose format Matplotlib cannot write."""
    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: a plot's name must end in a picture format, such as .png, .svg or .pdf")


def save_figure(figure: Figure, path: PathLike | None) -> Figure:
    """Save a figure whole or not at all, if a path is given."""
    if path is not None:
        check_figure_path(path)
        with atomic_write(path) as scratch:
            figure.savefig(scratch, dpi=110)
    return figure


def plot_errors(time: Real, errors: dict[str, dict[str, Real]]) -> Figure:
    """For each estimator, the RMS over the machines or buses of its angle, speed and voltage errors."""
    labels = {"delta": "rotor angle error (rad)", "omega": "speed error (pu)", "voltage": "voltage error (pu)"}
    kinds = [kind for kind in labels if any(kind in error for error in errors.values())]
    figure = Figure(figsize=(11, 2.7 * len(kinds)), layout="constrained")
    panels = figure.subplots(len(kinds), 1, sharex=True, squeeze=False)[:, 0]
    for axes, kind in zip(panels, kinds, strict=True):
        for name, error in (pair for pair in errors.items() if kind in pair[1]):
            square = pd.Series((error[kind] ** 2).mean(axis=1)).rolling(5, min_periods=1).mean()
            style: dict[str, Any] = (
                {"color": "black", "linewidth": 1.4, "zorder": 3} if name == "ndae" else {"linewidth": 0.8}
            )
            axes.semilogy(time[1:], square[1:] ** 0.5, label=name, **style)
        axes.set_ylabel(labels[kind])
        axes.grid(alpha=0.3)
    panels[0].set_title("RMS over the machines or buses, and over five frames", fontsize=10)
    panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    panels[-1].set_xlabel("time (s)")
    return figure
