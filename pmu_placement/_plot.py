"""A picture of a placement."""

import math
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from grid import Case, InputError
from pmu_placement._audit import Audit
from pmu_placement._observability import Network
from pmu_placement._placement import Placement

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BUSES = 2500


def plot_placement(case: Case, audit: Audit, placement: Placement | None = None) -> "Figure":
    """Draw the network with its PMUs, coverage and weak spots, and γ along the roll-out if the placement has one."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    graph = nx.Graph(Network(case).graph)
    if len(graph) > _MOST_BUSES:
        raise InputError(f"a network plot is limited to {_MOST_BUSES:,} buses, and {case.name} has {len(graph):,}")
    joined = graph.copy()
    nx.add_path(joined, [min(island) for island in nx.connected_components(graph)])
    place = nx.kamada_kawai_layout(joined) if len(graph) <= 400 else nx.spring_layout(joined, seed=0)
    rollout = placement.rollout if placement else ()
    figure = Figure(figsize=(13 if rollout else 9, 8), layout="constrained")
    panels = figure.subplots(1, 1 + bool(rollout), width_ratios=[2, 1][: 1 + bool(rollout)], squeeze=False)[0]
    axes, size = panels[0], min(380, 30_000 / len(graph))
    nx.draw_networkx_edges(graph, place, ax=axes, edge_color="0.6", width=min(1.2, size / 100 + 0.3))

    def role(bus: int) -> tuple[str, str, str]:
        if bus in audit.pmus:
            return "PMU", "#56b4e9", "s"
        if bus in audit.unobserved:
            return "not fixed by one frame", "#f4a6a0", "o"
        return ("seen twice or more", "#a6dba0", "o") if audit.sightings[bus] > 1 else ("seen once", "#fee8a8", "o")

    def mark(buses: list[int], label: str, scale: float = 1, **style: object) -> None:
        if buses:
            x, y = np.array([place[bus] for bus in buses]).T
            axes.scatter(x, y, s=size * scale, label=label, zorder=2, **style)

    for label, colour, marker in sorted(set(map(role, graph))):
        mark([bus for bus in graph if role(bus)[0] == label], label, c=colour, marker=marker, edgecolors="0.3")
    ring = {"facecolors": "none", "linewidths": 1.6}
    mark(list(audit.critical_pmus), "PMU whose loss hides a bus", 1.5, marker="s", edgecolors="#d55e00", **ring)
    weakest = [int(unit.split("_")[0]) for unit in list(audit.weakest or {})[:3]]
    mark(weakest, "weakest machines", 2.8, marker="o", edgecolors="#7b3294", **ring)
    if len(graph) <= 150:
        nx.draw_networkx_labels(graph, place, ax=axes, font_size=8)
    axes.set_title(f"{case.name}: {len(audit.pmus)} PMUs, rank {audit.rank} of {audit.bus_count}", parse_math=False)
    axes.set_axis_off()
    figure.legend(loc="outside lower center", ncols=6, frameon=False, markerscale=min(1, 8 / size**0.5), fontsize=9)
    if rollout:
        stages = [(k, bus, gamma) for k, (bus, gamma) in enumerate(rollout, 1) if gamma < math.inf]
        panels[1].semilogy([stage[0] for stage in stages], [stage[2] for stage in stages], "o-")
        for k, bus, gamma in stages:
            panels[1].annotate(f"+{bus}", (k, gamma), xytext=(4, 5), textcoords="offset points", fontsize=8)
        panels[1].set(xlabel="PMUs installed", ylabel="best γ", title="Roll-out, from the first detectable stage")
        panels[1].xaxis.set_major_locator(MaxNLocator(integer=True))
        panels[1].margins(0.08)
        panels[1].grid(alpha=0.3, which="both")
    return figure
