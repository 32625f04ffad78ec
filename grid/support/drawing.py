"""A picture of a network, on which no two buses overlap."""

import math
from collections.abc import Iterable
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from grid._errors import InputError
from grid._network.case import Case

MOST_BUSES = 2500
_MOST_NUMBERED = 400  # more are drawn as dots
_CELLS_PER_BUS = 3.0
_ROW_HEIGHT, _DIGIT_WIDTH, _GAP = 0.34, 0.07, 0.24  # inches
_LEAST_SIZE, _DOTS_SIZE = (6.0, 4.5), (11.0, 8.5)  # inches
_FONT_SIZE = 7.5


class NetworkDrawing:
    """Where each bus lies, and the `size` in inches that the axes need. Raises `InputError` for too large a case."""

    def __init__(self, case: Case) -> None:
        if len(case.buses) > MOST_BUSES:
            raise InputError(
                f"a network plot is limited to {MOST_BUSES:,} buses, and {case.name} has {len(case.buses):,}"
            )
        self._graph = nx.Graph((branch.from_bus, branch.to_bus) for branch in case.branches if branch.in_service)
        self._graph.add_nodes_from(bus.number for bus in case.buses if bus.kind != "isolated")
        self._generators = {unit.bus for unit in case.generators if unit.in_service} & set(self._graph)
        self.is_numbered = len(self._graph) <= _MOST_NUMBERED
        joined = self._graph.copy()
        nx.add_path(joined, [min(island) for island in nx.connected_components(self._graph)])
        free = nx.kamada_kawai_layout(joined) if self.is_numbered else nx.spring_layout(joined, seed=0)
        points = np.array([free[bus] for bus in self._graph])
        points = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9)
        self.size = _DOTS_SIZE
        if self.is_numbered:
            points, self.size = _on_lattice(points, max(len(str(bus)) for bus in self._graph))
        self.places = dict(zip(self._graph, points, strict=True))

    def draw(self, axes: Axes, colours: dict[int, Any], outlines: dict[int, Any]) -> list[Line2D]:
        """Each bus in its colour or else white, perhaps with an outline. Returns the legend's entry for generators."""
        lines = [(self.places[first], self.places[second]) for first, second in self._graph.edges]
        axes.add_collection(LineCollection(lines, colors="0.6", linewidths=0.9 if self.is_numbered else 0.4, zorder=1))
        if self.is_numbered:
            for bus, place in self.places.items():
                box = {"facecolor": colours.get(bus, "white"), "edgecolor": outlines.get(bus, "0.45")}
                box |= {"boxstyle": "round,pad=0.22", "linewidth": 2.2 if bus in outlines else 0.6}
                label = axes.text(
                    place[0], place[1], str(bus), size=_FONT_SIZE, ha="center", va="center", bbox=box, zorder=3
                )
                if bus in self._generators:
                    axes.annotate(
                        "●",
                        (1, 1),
                        xycoords=label,
                        xytext=(2, 2),
                        textcoords="offset points",
                        size=7,
                        ha="center",
                        va="center",
                        zorder=4,
                    )
        else:
            edges = [outlines.get(bus, "0.45") for bus in self.places]
            sizes = [40 if bus in outlines else 12 for bus in self.places]
            x, y = self.at(self.places)
            axes.scatter(x, y, sizes, [colours.get(bus, "white") for bus in self.places], edgecolors=edges, zorder=3)
            axes.plot(*self.at(self._generators), "ko", markersize=1.5, zorder=4)
        axes.set(xlim=(-0.04, 1.04), ylim=(-0.04, 1.04))
        axes.set_axis_off()
        return [Line2D([], [], label="has a generator", marker="o", color="black", linestyle="", markersize=5)]

    def at(self, buses: Iterable[int]) -> np.ndarray:
        """The x and the y of these buses."""
        return np.array([self.places[bus] for bus in buses]).reshape(-1, 2).T


def _on_lattice(points: np.ndarray, digits: int) -> tuple[np.ndarray, tuple[float, float]]:
    """Each at its own cell of a lattice whose rows are staggered, as near as can be; and that lattice's size."""
    width = _DIGIT_WIDTH * digits + _GAP
    cells = _CELLS_PER_BUS * len(points)
    columns = max(math.ceil(math.sqrt(1.4 * cells * _ROW_HEIGHT / width)), math.ceil(_LEAST_SIZE[0] / width))
    rows = max(math.ceil(cells / columns), math.ceil(_LEAST_SIZE[1] / _ROW_HEIGHT))
    column, row = np.divmod(np.arange(columns * rows), rows)
    lattice = np.column_stack([(column + row % 2 / 2) / (columns - 0.5), row / (rows - 1)])
    chosen = linear_sum_assignment(cdist(points, lattice, "sqeuclidean"))[1]
    return lattice[chosen], (1.08 * columns * width, 1.08 * rows * _ROW_HEIGHT)
