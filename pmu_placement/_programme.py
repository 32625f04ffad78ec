"""The mixed-integer programme of a cover.

A variable stands for each PMU and, under a channel limit, for each current channel. Each zero-injection bus may be
matched to one bus of its equation. That counts equations, so each solution is then checked by rank, and under every
loss; a group of buses found hidden adds the constraint that something must look at it.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from grid import Channel
from pmu_placement._observability import Blind, Network

_INFEASIBLE = 2  # the status that SciPy's milp gives


@dataclass(frozen=True)
class Rules:
    """What a cover must survive, and what it may use."""

    redundancy: int
    line_loss: bool
    existing: frozenset[int]
    forbidden: frozenset[int]
    channel_limit: int | None
    costs: Mapping[int, float] = field(default_factory=dict)

    def failures(self, network: Network, channels: list[Channel]) -> list[Blind]:
        """The groups of buses that these channels leave hidden, now or after a loss."""
        found = network.blind(network.sightings(channels))
        if not found and self.redundancy > 1:
            found += network.pmu_losses(channels)
        if not found and self.line_loss:
            found += network.line_losses(channels)
        return found


class Programme:
    """The constraints found so far, for one network and one set of rules."""

    def __init__(self, network: Network, rules: Rules) -> None:
        self._network, self._rules = network, rules
        self.sites = [bus for bus in network.graph if bus not in network.internal and bus not in rules.forbidden]
        self.channels = network.channels(self.sites)
        self._site = {bus: k for k, bus in enumerate(self.sites)}
        self._rows: list[tuple[dict[int, float], float, float]] = []
        self._variable, self._showing, size = {}, defaultdict(list), len(self.sites)
        currents = defaultdict(list)
        for channel in self.channels:
            self._variable[channel] = self._site[channel.bus]
            self._showing[network.shown(channel)].append(channel)
            if rules.channel_limit is not None and channel.kind == "I":
                self._variable[channel], size = size, size + 1
                currents[self._site[channel.bus]].append(size - 1)
        for site, site_currents in currents.items():
            self.require(dict.fromkeys(site_currents, 1.0) | {site: -(rules.channel_limit or 0)}, high=0)
            for variable in site_currents:
                self.require({variable: 1, site: -1}, high=0)
        self._integers, matched = size, defaultdict(list)
        for equation in network.balances.values():
            self.require(dict.fromkeys(range(size, size + len(equation)), 1.0), high=1)
            for bus in equation:
                matched[bus].append(size)
                size += 1
        for bus in network.graph:
            alone = not matched[bus]
            self.require(self._looking_at([bus]) | dict.fromkeys(matched[bus], 1.0), rules.redundancy if alone else 1)
            for *_, line in network.graph.edges(bus, keys=True) if rules.line_loss and alone else ():
                self.require(self._looking_at([bus], line=line), 1)
        self.cost, self.sightings = np.zeros(size), np.zeros(size)
        self.cost[: len(self.sites)] = [(bus not in rules.existing) * rules.costs.get(bus, 1) for bus in self.sites]
        for bus in network.graph:
            self.sightings[list(self._looking_at([bus]))] += 1

    def require(self, terms: dict[int, float], low: float = -math.inf, high: float = math.inf) -> None:
        self._rows.append((terms, low, high))

    def exclude(self, buses: Iterable[int]) -> None:
        """Rule out this set of PMUs, and any that holds it."""
        terms = {self._site[bus]: 1.0 for bus in buses}
        self.require(terms, high=len(terms) - 1)

    def _looking_at(self, buses: Iterable[int], pmu: int | None = None, line: int | None = None) -> dict[int, float]:
        channels = (channel for bus in buses for channel in self._showing[bus])
        return {self._variable[c]: 1.0 for c in channels if c.bus != pmu and (c.kind == "V" or c.element != line)}

    def solve(self, objective: np.ndarray, deadline: float, gap: float = 0) -> tuple[list[Channel] | None, float]:
        """The channels of the best solution, and a bound on the objective that is infinite if there is none.

        At the deadline the channels may be missing, or may still break the rules.
        """
        low, integral = np.zeros(len(objective)), np.arange(len(objective)) < self._integers
        low[[self._site[bus] for bus in self._rules.existing]] = 1
        chosen, bound = None, -math.inf
        while (left := deadline - time.monotonic()) > 0:
            entries = [(k, column, value) for k, row in enumerate(self._rows) for column, value in row[0].items()]
            rows, columns, values = np.array(entries).T
            matrix = sparse.csr_array((values, (rows.astype(int), columns.astype(int))), (len(self._rows), len(low)))
            constraints = LinearConstraint(matrix, [row[1] for row in self._rows], [row[2] for row in self._rows])
            options = {"time_limit": left, "mip_rel_gap": gap}
            result = milp(
                objective, constraints=constraints, integrality=integral, bounds=Bounds(low, 1), options=options
            )
            if result.x is None:
                return (None, math.inf) if result.status == _INFEASIBLE else (chosen, bound)
            chosen = [channel for channel in self.channels if result.x[self._variable[channel]] > 0.5]
            bound = max(bound, result.mip_dual_bound)
            failures = self._rules.failures(self._network, chosen)
            for blind in failures:
                self.require(self._looking_at(blind.buses, blind.pmu, blind.line), 1)
                if blind.line is None:
                    self.require(self._looking_at(blind.buses), self._rules.redundancy)
            if not failures:
                break
        return chosen, bound
