"""The fewest PMUs that see every bus, by mixed-integer programming."""

import time
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from grid import Case, InputError


@dataclass(frozen=True)
class Placement:
    """PMU buses. `optimal` says that no smaller set exists; `gap` is the share by which one still might be smaller."""

    buses: tuple[int, ...]
    optimal: bool
    gap: float

    @property
    def count(self) -> int:
        """The number of PMUs."""
        return len(self.buses)


def minimum_cover(case: Case, *, time_limit: float = 60.0) -> Placement:
    """Place the fewest PMUs such that each bus in service has one, or is next to one.

    Among covers of that size it prefers the one that sees the buses most often.
    """
    if not time_limit > 0:
        raise InputError("the time limit must be positive")
    deadline = time.monotonic() + time_limit
    graph = nx.Graph()
    graph.add_nodes_from(bus.number for bus in case.buses if bus.kind != "isolated")
    graph.add_edges_from(
        (b.from_bus, b.to_bus) for b in case.branches if b.in_service and b.from_bus in graph and b.to_bus in graph
    )
    internal = {bus.number for bus in case.buses if bus.internal}
    graph.remove_nodes_from([bus for bus in nx.isolates(graph) if bus in internal])
    if not graph:
        raise InputError(f"{case.name} has no bus in service")
    buses = np.array(list(graph))
    sees = nx.to_scipy_sparse_array(graph, dtype=float) + sparse.eye_array(len(buses))
    allowed, ones = Bounds(0, [bus not in internal for bus in graph]), np.ones(len(buses))
    covered = LinearConstraint(sees, lb=1)
    options = {"time_limit": time_limit, "mip_rel_gap": 0}
    fewest = milp(ones, constraints=covered, integrality=ones, bounds=allowed, options=options)
    if fewest.x is None:
        raise InputError(f"{case.name}: no cover was found in {time_limit:g} s; raise the time limit")
    chosen, count = fewest.x, round(fewest.fun)
    if (left := deadline - time.monotonic()) > 0:
        same_size = [covered, LinearConstraint(ones, ub=count)]
        options |= {"time_limit": left, "mip_rel_gap": 1e-3}
        richest = milp(-sees.sum(axis=0), constraints=same_size, integrality=ones, bounds=allowed, options=options)
        if richest.x is not None and (sees @ richest.x).sum() > (sees @ chosen).sum():
            chosen = richest.x
    gap = max(0.0, 1 - float(np.ceil(fewest.mip_dual_bound - 1e-6)) / count)
    return Placement(tuple(sorted(buses[chosen > 0.5].tolist())), gap == 0, gap)
