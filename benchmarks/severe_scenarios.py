"""Seeded severe events, for the benchmark and the tests. Each kind draws the disturbances of one scenario."""

from dataclasses import replace

import networkx as nx
import numpy as np

import ndae

START = 4.004  # s
_MOST_AT_ONCE = 5  # branches of a bus or a cut


def graph_of(case):
    """With an edge for each branch in service, whose key is the branch."""
    return nx.MultiGraph(
        [(branch.from_bus, branch.to_bus, branch, {}) for branch in case.branches if branch.in_service]
    )


def parts_without(case, branches):
    graph = graph_of(case)
    graph.remove_edges_from((branch.from_bus, branch.to_bus, branch) for branch in branches)
    return list(nx.connected_components(graph))


def pick(draws, choices):
    choices = list(choices)
    return choices[draws.integers(len(choices))]


def trips(branches, time, **more):
    return [ndae.LineTrip(time=time, from_bus=b.from_bus, to_bus=b.to_bus, circuit=b.circuit, **more) for b in branches]


def with_or_without_fault(draws, branches, bus=None, **more):
    """The branches open together: at once, or to clear a fault at the `bus`, or else half the time at one's end."""
    if bus is None and draws.random() < 0.5:
        return trips(branches, START, **more)
    duration = draws.uniform(0.06, 0.15)
    fault = ndae.BusFault(time=START, bus=bus or branches[0].from_bus, x=pick(draws, [1e-4, 0.01]), duration=duration)
    return [fault, *trips(branches, START + duration, **more)]


def neighbouring_lines(case, draws, count):
    """Each within two buses of the first, and such that the grid stays whole without them."""
    graph = graph_of(case)
    while True:
        near = nx.ego_graph(graph, pick(draws, graph), 2)
        lines = [branch for _, _, branch in near.edges(keys=True)]
        chosen = [lines[k] for k in draws.permutation(len(lines))[:count]]
        if len(chosen) == count and len(parts_without(case, chosen)) == 1:
            return chosen


def cut_of(case, draws):
    """The branches around a connected set of buses, with generation and load on either side."""
    graph = graph_of(case)
    units, loads = {unit.bus for unit in case.generators}, {load.bus for load in case.loads}
    while True:
        inside = {pick(draws, graph)}
        for _ in range(draws.integers(1, min(len(graph) - 2, 12))):
            inside.add(pick(draws, sorted(nx.node_boundary(graph, inside))))
        inside = set(graph) - max(nx.connected_components(graph.subgraph(set(graph) - inside)), key=len)
        cut = [branch for a, b, branch in graph.edges(keys=True) if (a in inside) != (b in inside)]
        if len(cut) <= _MOST_AT_ONCE and all(part & units and part & loads for part in (inside, set(graph) - inside)):
            return cut


def parallel_circuits(case, draws):
    """Two circuits between the same buses, or else two lines near each other."""
    graph = graph_of(case)
    pairs = [list(graph[a][b])[:2] for a, b in nx.Graph(graph).edges if len(graph[a][b]) > 1]
    pairs = [pair for pair in pairs if len(parts_without(case, pair)) == 1]
    return with_or_without_fault(draws, pick(draws, pairs) if pairs else neighbouring_lines(case, draws, 2))


def cleared_bus(case, draws):
    graph, units = graph_of(case), {unit.bus for unit in case.generators}
    bus = pick(draws, [bus for bus in graph if bus not in units and graph.degree[bus] <= _MOST_AT_ONCE + 1])
    return with_or_without_fault(draws, [branch for _, _, branch in graph.edges(bus, keys=True)], bus)


def cut(case, draws):
    return with_or_without_fault(draws, cut_of(case, draws))


def reclosing(case, draws):
    """Of two lines, or of a cut, which joins its islands again."""
    branches = cut_of(case, draws) if draws.random() < 0.5 else neighbouring_lines(case, draws, 2)
    return with_or_without_fault(draws, branches, reclose=draws.uniform(0.3, 1.0))


def cascade(case, draws):
    lines = neighbouring_lines(case, draws, 3)
    events = with_or_without_fault(draws, lines[:1])
    for line in lines[1:]:
        events += trips([line], events[-1].time + draws.uniform(0.05, 0.8))
    return events


def pole_slip(case, draws):
    """A solid fault at the terminals of a plant's only generator, which the caller lengthens until that slips."""
    buses = [unit.bus for unit in case.generators]
    return [ndae.BusFault(time=START, bus=pick(draws, [b for b in buses if buses.count(b) == 1]), duration=0.15)]


KINDS = (parallel_circuits, cleared_bus, cut, reclosing, cascade, pole_slip)
_FASTEST = 0.1  # pu from nominal speed; protection would have tripped a machine beyond that
_LONGEST_FAULT, _SHORTEST_AFTERMATH = 0.8, 0.5  # s


def stage(case, kind, seed, scenario):
    """The first draw of this kind that a real grid could go through, with its run up to any overspeed."""
    draws = np.random.default_rng(seed)
    while True:
        events = kind(case, draws)
        try:
            run = ndae.simulate(case, replace(scenario, events=tuple(events)))
            while kind is pole_slip and run.out_of_step is None and events[0].duration < _LONGEST_FAULT:
                events = [replace(events[0], duration=events[0].duration + 0.05)]
                run = ndae.simulate(case, replace(scenario, events=tuple(events)))
        except ndae.InputError:  # the voltage has collapsed
            continue
        last = run.out_of_step if kind is pole_slip else max(moment for event in events for moment in event.moments)
        is_sane = np.abs(run.truth.speeds - 1).max(axis=1) < _FASTEST
        if last is not None and is_sane[: round((last + _SHORTEST_AFTERMATH) * scenario.rate)].all():
            return events, until(run, len(is_sane) if is_sane.all() else is_sane.argmin())


def until(run, frames):
    truth = replace(run.truth, time=run.truth.time[:frames], values=run.truth.values[:frames])
    return replace(run, truth=truth, pmu=replace(run.pmu, time=run.pmu.time[:frames], phasors=run.pmu.phasors[:frames]))


def switchings_of(events):
    """What an observer that is told of the switchings gets."""
    return [
        ndae.Switching(time, action, event.from_bus, event.to_bus, event.circuit)
        for event in events
        if isinstance(event, ndae.LineTrip)
        for time, action in zip(event.moments, ("open", "close"), strict=False)
    ]


def at_a_shared_bus(case, seed):
    """The case with one plant split into two unequal units, and there a trip, a strong forcing or a fault nearby."""
    draws = np.random.default_rng(seed)
    unit, share = pick(draws, case.generators), draws.uniform(0.15, 0.45)
    halves = [
        replace(unit, id=name, p=part * unit.p, q=part * unit.q, base_mva=part * unit.base_mva)
        for name, part in ((unit.id, 1 - share), ("B", share))
    ]
    copies = [replace(record, id="B") for record in case.dynamics if (record.bus, record.id) == (unit.bus, unit.id)]
    others = [other for other in case.generators if other is not unit]
    through, amplitude = pick(draws, [("governor", 0.3), ("exciter", 0.5)])
    events = (
        ndae.GeneratorTrip(time=START, bus=unit.bus, id=pick(draws, [unit.id, "B"])),
        ndae.ForcedOscillation(
            time=START, bus=unit.bus, hertz=draws.uniform(0.3, 2), amplitude=amplitude, through=through
        ),
        ndae.BusFault(time=START, bus=pick(draws, graph_of(case)[unit.bus]), x=draws.uniform(0.01, 0.3)),
    )
    return replace(case, generators=(*others, *halves), dynamics=(*case.dynamics, *copies)), events[seed % 3]
