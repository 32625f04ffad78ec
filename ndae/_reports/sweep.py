"""A sweep's page."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ndae._reports.page import Page
from ndae._reports.results import HEADINGS
from ndae._studies.sweeps.run import METRICS
from ndae._studies.sweeps.sweep import FACTORS, Sweep

_MOST_PLOTTED = 60  # combinations of the factors
_WORST_SHOWN = 10  # runs


def conclusion(result: Sweep) -> list[str]:
    """How the runs ended, and each estimator's typical and worst angle error."""
    runs, names = result.runs, result.study.estimators
    unstable = (runs["status"] == "unstable").sum() // len(names)
    lines = [
        f"{len(runs) // len(names)} runs"
        + (f", of which the grid itself does not survive {unstable}." if unstable else ".")
    ]
    for name, rows in runs.groupby("estimator", sort=False):
        counts, angles = rows["status"].value_counts(), rows.loc[rows["status"] == "ok", "delta"]
        ending = f"diverged in {counts.get('diverged', 0) or 'none'}" + (
            f" and failed in {counts['failed']}" if "failed" in counts else ""
        )
        errors = f"; its angle error has a median of {angles.median():.2g} rad and is at most {angles.max():.2g}"
        lines.append(f"{name} {ending}{errors * (len(angles) > 0)}.")
    if any(name.startswith(("lav", "central")) for name in names):
        lines.append(
            "The Kalman baselines keep the topology of the start, while the observer follows a branch that opens."
        )
    return lines


def sweep_page(result: Sweep) -> Page:
    """The conclusion, the distribution of errors, the summary, and the runs that need a look."""
    runs = result.runs
    page = Page(f"Sweep of {result.case}", conclusion(result))
    varied = [name for name in FACTORS if runs[name].nunique() > 1 or name == "estimator"]
    if (runs["status"] == "ok").any():
        page.heading("Distribution of the errors")
        page.figure(
            _plot(runs[runs["status"] == "ok"], varied), "Each dot is one run's RMS error. The bar is the median."
        )
    page.heading("Summary")
    page.text("Over the contingencies and seeds whose status is ok, with a 95 % bootstrap interval for the mean.")
    for metric, rows in result.summary.groupby("metric", sort=False):
        page.text(f"RMS error in {HEADINGS[metric]}:")
        page.table(rows[[*varied, "ok", "diverged", "mean", "ci_low", "ci_high", "median", "max"]])
    shown = [*varied, "contingency", "seed"]
    page.heading("The worst runs")
    page.table(
        runs[runs["status"] == "ok"].nlargest(_WORST_SHOWN, "delta")[[*shown, *METRICS]].rename(columns=HEADINGS)
    )
    if (runs["status"] != "ok").any():
        page.heading("Runs with no result")
        page.table(runs.loc[runs["status"] != "ok", [*shown, "status", "message"]])
    return page


def _plot(runs: pd.DataFrame, varied: list[str]) -> Figure:
    groups = list(runs.groupby(varied, sort=False))[:_MOST_PLOTTED]
    figure = Figure(figsize=(11, 1.2 + 0.42 * len(groups)), layout="constrained")
    panels, colours = figure.subplots(1, len(METRICS), sharey=True), list(runs["estimator"].unique())
    for axes, metric in zip(panels, METRICS, strict=True):
        for k, (_, group) in enumerate(groups):
            spread = np.random.default_rng(k).uniform(-0.25, 0.25, len(group))
            colour = f"C{colours.index(group['estimator'].iloc[0])}"
            axes.plot(group[metric], k + spread, ".", color=colour, alpha=0.5, markersize=5)
            axes.vlines(group[metric].median(), k - 0.38, k + 0.38, color="black", zorder=3)
        axes.set(xscale="log" if runs[metric].notna().any() else "linear", xlabel=f"error in {HEADINGS[metric]}")
        axes.tick_params(
            axis="x",
            which="minor",
            labelbottom=np.log10(runs[metric].max() / runs[metric].min()) < 1,
            labelsize=7,
            labelrotation=45,
        )
        axes.grid(alpha=0.3, axis="x")
    words = {
        "placement": "PMUs {:.24}",
        "noise": "noise {:g}",
        "parameter_error": "parameters ±{:.0%}",
        "estimator": "{}",
    }
    labels = [
        ", ".join(words[name].format(value) for name, value in zip(varied, key, strict=True)) for key, _ in groups
    ]
    panels[0].set_yticks(range(len(groups)), labels)
    panels[0].invert_yaxis()
    return figure
