"""Dividing a grid into overlapping areas, with borders that the PMUs choose.

Each bus belongs to the *cell* of its nearest PMU. The cells are shared out among *homes* of about equal size, with as
few branches between them as can be. An area is its home, the buses next to that or near its stiff machines, and the
way from each of those to its PMU. So the PMUs fix every voltage in the home's equations.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from grid import InputError
from grid.support.messages import listing
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._numerics.arrays import Index, Real

_UNMEASURED = 3.0  # the length of a branch whose current is not measured, where a measured one has 1
_STATES_PER_BUS = 0.1  # as work in a frame; keeps an area with few units from taking in very many buses
# Branches. The noise in a stiff machine's terminal voltage drives its estimate, and the fit averages that over the PMUs
# around it. On 2,000 buses, those within this reach give nearly all that the whole grid's do.
_AROUND_UNITS = 4
_STIFF = 2 * math.pi * 2.5  # rad/s against its terminals; an ordinary machine, with H = 4 s and X = 0.25, has 2.2 Hz
_NO_HOME = -1


class Area(NamedTuple):
    """The numbers of its `buses`, and of those among them that are its `home` and take their estimates from it."""

    home: tuple[int, ...]
    buses: tuple[int, ...]


def balanced_areas(matrices: Matrices, estimated: Index, size: int) -> list[Area]:
    """Areas whose homes have about this `size`, in `estimated` states."""
    import pymetis

    model, links = matrices.model, _links(matrices)
    cell_of = np.unique(_nearest_pmus(matrices, links)[0], return_inverse=True)[1]
    states = np.bincount(np.repeat(model.unit_bus, np.diff(model.offsets))[estimated], minlength=len(cell_of))
    between, part_of_cell = _links_between(links, cell_of), np.zeros(cell_of.max() + 1, np.intp)
    cell_states, work = np.bincount(cell_of, states), np.bincount(cell_of, states / _STATES_PER_BUS + 1)
    count, island_of = connected_components(between, directed=False)
    for island in range(count):
        cells = np.flatnonzero(island_of == island)
        parts, graph = min(math.ceil(cell_states[cells].sum() / size), len(cells)), between[cells][:, cells]
        part_of_cell[cells] = part_of_cell.max() + 1
        if parts > 1:
            part_of_cell[cells] += pymetis.part_graph(
                parts,
                pymetis.CSRAdjacency(graph.indptr, graph.indices),
                vweights=work[cells].astype(int),
                eweights=graph.data.astype(int),
                recursive=False,
                options=pymetis.Options(contig=1, seed=0),
            ).vertex_part
    return _widened(matrices, links, part_of_cell[cell_of])


def given_areas(matrices: Matrices, homes: Iterable[Iterable[int]]) -> list[Area]:
    """Areas with these homes. A bus that is in none goes to the nearest."""
    model, links = matrices.model, _links(matrices)
    home_of = np.full(len(model.buses), _NO_HOME)
    for k, home in enumerate(map(list, homes)):
        model.source.require_buses(home)
        buses = [model.case.bus_index[bus] for bus in home if bus in model.case.bus_index]
        if twice := [model.buses[bus] for bus in buses if home_of[bus] != _NO_HOME]:
            raise InputError(f"bus {listing(twice)} is in two areas; give each bus once, and the overlap is added")
        home_of[buses] = k
    if (home_of == _NO_HOME).all():
        raise InputError("give at least one area, with a bus that is in service")
    nearest = _nearest(links, np.flatnonzero(home_of != _NO_HOME))
    return _widened(matrices, links, np.where(nearest >= 0, home_of[nearest.clip(0)], home_of.max() + 1))


def filed_homes(model: Model) -> list[list[int]]:
    """The buses of each of the case's own areas."""
    homes: dict[int, list[int]] = {}
    for bus in model.source.buses:
        if bus.area:
            homes.setdefault(bus.area, []).append(bus.number)
    if len(homes) < 2:
        raise InputError(f"{model.source.name} is not divided into areas; give their buses, or leave them to be chosen")
    return [homes[number] for number in sorted(homes)]


def _widened(matrices: Matrices, links: sparse.csr_array, home_of: Index) -> list[Area]:
    """A unit beyond the home that hangs on one bus stays outside: it tells the home nothing, and has many states."""
    model, numbers = matrices.model, np.array(matrices.model.buses)
    home_of, towards_pmu = _with_a_machine_each(model, links, home_of), _nearest_pmus(matrices, links)[1]
    is_spur = np.isin(np.arange(len(numbers)), model.unit_bus) & (np.diff(links.indptr) == 1)
    in_home = _members(home_of)
    near_units = in_home @ sparse.diags_array(1.0 * np.isin(np.arange(len(numbers)), _stiff_plants(model)))
    for _ in range(_AROUND_UNITS):
        near_units = near_units + near_units @ links
    touched, areas = sparse.csr_array(in_home + in_home @ links + near_units), []
    touched.eliminate_zeros()
    for k in range(in_home.shape[0]):
        home, buses = (np.sort(matrix[[k]].indices) for matrix in (in_home, touched))
        on_the_way = buses = buses[~is_spur[buses] | (home_of[buses] == k)]
        while len(on_the_way := _step_to_pmus(on_the_way, towards_pmu)):
            buses = np.union1d(buses, on_the_way)
        areas.append(Area(tuple(numbers[home].tolist()), tuple(numbers[buses[~model.is_border[buses]]].tolist())))
    return areas


def _stiff_plants(model: Model) -> Index:
    """The buses of the machines that swing fast against a fixed terminal voltage."""
    inertias = np.array([2 * unit.machine.get("H", math.inf) * unit.rating for unit in model.units])
    squares = 2 * math.pi * model.case.frequency / (inertias * model.stators[:, 1:].min(axis=1))
    return np.asarray(model.unit_bus[squares > _STIFF**2])


def _step_to_pmus(buses: Index, towards_pmu: Index) -> Index:
    """One step on from each of these. A PMU's own bus is left out, since it shows its tie line from the border too."""
    ahead = towards_pmu[buses]
    ahead = ahead[ahead >= 0]
    return np.asarray(ahead[towards_pmu[ahead] >= 0])


def _with_a_machine_each(model: Model, links: sparse.csr_array, home_of: Index) -> Index:
    """The buses of a home that has none go to the nearest that has one. The homes are then numbered from 0."""
    machines = model.unit_bus[[not unit.type.follows_grid for unit in model.units]]
    nearest = _nearest(links, np.flatnonzero(np.isin(home_of, home_of[machines])))
    home_of = home_of[np.where(nearest >= 0, nearest, machines[0])]
    nearest = _nearest(links, np.flatnonzero(~model.is_border))  # a border bus is only the end of a tie line
    return np.asarray(np.unique(home_of[nearest], return_inverse=True)[1])


def _links(matrices: Matrices) -> sparse.csr_array:
    """Between the buses, with each link's length."""
    case, index = matrices.case, matrices.case.bus_index
    measured = {channel.element for channel in matrices.channels if channel.kind == "I"}
    lengths: dict[tuple[int, int], float] = {}
    for k, branch in enumerate(case.branches):
        if branch.in_service:
            first, second = sorted((index[branch.from_bus], index[branch.to_bus]))
            lengths[first, second] = 1.0 if k in measured else lengths.get((first, second), _UNMEASURED)
    ends = np.array(list(lengths), np.intp).reshape(-1, 2).T
    upper = sparse.csr_array((list(lengths.values()), tuple(ends)), shape=(len(index),) * 2)
    return sparse.csr_array(upper + upper.T)


def _nearest_pmus(matrices: Matrices, links: sparse.csr_array) -> tuple[Index, Index]:
    """For each bus: that PMU's bus, and the next one on the way there, which is negative at a PMU."""
    pmus = [matrices.case.bus_index[bus] for bus in matrices.pmus]
    _, towards, nearest = dijkstra(links, False, pmus, return_predecessors=True, min_only=True)
    if (nearest < 0).any():
        unseen = (matrices.model.buses[k] for k in np.flatnonzero(nearest < 0))
        raise InputError(f"{matrices.case.name}: no PMU is connected to bus {listing(unseen)}")
    return nearest, towards


def _nearest(links: sparse.csr_array, chosen: Sequence[int] | Index) -> Index:
    """For each bus, the nearest of the chosen ones; negative if none is connected to it."""
    return np.asarray(dijkstra(links, False, chosen, return_predecessors=True, min_only=True)[2])


def _members(group_of: Index) -> sparse.csr_array:
    """A row for each group, which marks its buses."""
    ones: Real = np.ones(len(group_of))
    return sparse.csr_array((ones, (group_of, np.arange(len(group_of)))))


def _links_between(links: sparse.csr_array, group_of: Index) -> sparse.csr_array:
    """How many links join each two groups."""
    between = _members(group_of) @ (links > 0).astype(float) @ _members(group_of).T
    between = sparse.csr_array(between - sparse.diags_array(between.diagonal()))
    between.eliminate_zeros()
    return between
