"""Searching for the set of branches whose switching explains a frame.

A switching has no free parameter, so it is weighed by the J that the switched network leaves. A beam search adds one
*move* at a time: a branch, or a group that protection switches together. Each move counts as one cause, and must pass
the same F test as any other. Branches that turn out not to be needed are then dropped.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ndae._numerics.arrays import Real
from ndae._observer.diagnosis.bad_data import MOST_FREED, NONE
from ndae._observer.diagnosis.topology import DOUBTED_STATORS, objective_without, refit, weigh_switchings
from ndae._observer.network import Network
from ndae._statistics.likelihood import LOCAL_ROWS, threshold, variance_factor

Branches = frozenset[int]

# These three bound the work.
_BEAM = 3  # sets that are extended
_SHORTLIST = 12  # branches, and as many buses, that the moves are made from
_MOST_MOVES = 6  # within one settling time of the PMUs' filters; a cascade's later ones get a search of their own
# Of the currents that a switching takes away or adds. The impedances are off by some per cent, the PMUs' filters may
# not quite have settled, and each error is allowed three standard deviations.
CURRENT_ERROR = 0.15


class Switched(NamedTuple):
    """The positions of the `branches`, and the excess J that they leave. `cost` also counts the moves that it took."""

    cost: float
    left: float
    branches: Branches


class SwitchingSearch:
    """In the frame that the network's topology test holds, with the stators doubted.

    A fault has just been on at one of the `faulted` buses.
    """

    def __init__(self, network: Network, faulted: tuple[int, ...] = ()) -> None:
        self._network, self._test = network, network.topology_test
        self._objective = refit(self._test, network.allowance, DOUBTED_STATORS)
        self._ends = np.sort(self._test.branch_ends)
        self._is_closed = np.array([branch.in_service for branch in network.case.branches])
        self._dead = [network.matrices.channels[k].element for k in dead_channels(network)]
        self._bus_clearings = [self._closed_at(bus) for bus in faulted]

    def best(self) -> Switched | None:
        """The likeliest set, if it passes its test and fits about as well as leaving its branches' currents free."""
        best = self._beam_search()
        if not best.branches:
            return None
        best = self._with_first_circuits(self._pruned(best))
        freed, rows = self._objective_if_freed(best.branches)
        room = threshold(self._network.tuning.false_alarm, rows)
        return best if best.left < self.most_left(freed, room) else None

    def most_left(self, left_if_free: float, room: float, current_error: float = CURRENT_ERROR) -> float:
        """The most that a true set leaves, if free currents leave so much. Noise may add up to the `room`."""
        by_wrong_currents = current_error**2 * (self._objective - left_if_free)
        return left_if_free + room * variance_factor(left_if_free) + by_wrong_currents

    def rivals(self, found: Switched, branch: int) -> list[int]:
        """The branches that would do as well in place of this one of the set, the best first."""
        rest = found.branches - {branch}
        others = sorted({other for move in self._moves(rest) for other in move} - found.branches)
        objectives = self._objectives(rest, [frozenset({other}) for other in others])
        limit = found.left + self._network.thresholds.tie * variance_factor(found.left)
        return [others[k] for k in np.argsort(objectives, kind="stable") if objectives[k] < limit]

    def _beam_search(self) -> Switched:
        beam = [best := Switched(cost_of(self._network, self._objective, 0), self._objective, frozenset())]
        all_dead = frozenset(self._dead)
        for count in range(1, _MOST_MOVES + 1):
            if cost_of(self._network, min(best.left, 0), count) > best.cost:  # not even a perfect fit would pay
                break
            extended: dict[Branches, Switched] = {}
            for start in beam:
                moves = self._moves(start.branches)
                for move, left in zip(moves, self._objectives(start.branches, moves).tolist(), strict=True):
                    if left < start.left or move == all_dead:
                        branches = start.branches | move
                        extended[branches] = Switched(cost_of(self._network, left, count), left, branches)
            beam = sorted(extended.values(), key=lambda switched: (switched.left, len(switched.branches)))[:_BEAM]
            # Currents that have gone to nothing need no search, though alone they may even raise J.
            beam += (
                [extended[all_dead]] if count == 1 and all_dead in extended.keys() - {s.branches for s in beam} else []
            )
            best = min([best, *beam], key=lambda switched: switched.cost)
        return best

    def _pruned(self, found: Switched) -> Switched:
        while len(found.branches) > 1:
            smaller = [found.branches - {branch} for branch in sorted(found.branches)]
            objectives, tie = self._objectives(frozenset(), smaller), self._network.thresholds.tie
            # Protection opens all the branches of a faulted bus, so to leave one closed must fit clearly better.
            cleared = {k for group in self._bus_clearings if group <= found.branches for k in group}
            margins = np.where(np.isin(sorted(found.branches), list(cleared)), -tie, tie) * variance_factor(found.left)
            if (objectives - margins).min() > found.left:
                break
            best = (objectives - margins).argmin()
            found = found._replace(left=float(objectives[best]), branches=smaller[best])
        return found

    def _moves(self, switched: Branches) -> list[Branches]:
        """Single branches, parallel circuits, all that is at a bus, all dead currents, and all that has opened."""
        self._objectives(switched, [])
        hypotheses, ends, is_closed = self._test.hypotheses, self._ends, self._is_closed
        buses = np.argsort(-hypotheses.rough_score[: hypotheses.first_channel], kind="stable")[:_SHORTLIST]
        likeliest = np.argsort(-hypotheses.rough_score[hypotheses.first_branch :], kind="stable")[:_SHORTLIST]
        opened = np.flatnonzero(~is_closed & [branch.in_service for branch in self._network.unswitched.case.branches])
        groups: list[Iterable[int]] = [(dead := self._dead), opened]
        for branch in (*likeliest, *dead, *opened):
            others = [other for other in self._parallel_to(branch) if other != branch]
            groups += [[branch], [branch, *others], *([branch, other] for other in others)]
        groups += [*self._bus_clearings, *map(self._closed_at, sorted({*buses, *ends[dead].ravel()}))]
        is_visible = self._network.visibility.branches
        moves = (frozenset(int(branch) for branch in group if is_visible[branch]) - switched for group in groups)
        return [move for move in dict.fromkeys(moves) if move]

    def _closed_at(self, bus: int) -> Branches:
        return frozenset(np.flatnonzero((self._ends == bus).any(axis=1) & self._is_closed).tolist())

    def _parallel_to(self, branch: int) -> list[int]:
        """The circuits between its buses that stand as it does, with itself."""
        is_parallel = (self._ends == self._ends[branch]).all(axis=1) & (self._is_closed == self._is_closed[branch])
        return list(np.flatnonzero(is_parallel).tolist())

    def _with_first_circuits(self, found: Switched) -> Switched:
        """Among parallel circuits that the PMUs cannot tell apart, noise is not to choose."""
        for branch in sorted(found.branches):
            earlier = [other for other in self._parallel_to(branch) if other < branch and other not in found.branches]
            if alike := [other for other in earlier if other in self.rivals(found, branch)]:
                found = found._replace(branches=found.branches - {branch} | {alike[0]})
        return found

    def _objectives(self, switched: Branches, moves: list[Branches]) -> Real:
        """A network that has no solution leaves an infinite one."""
        table, objectives = np.full((len(moves), max(map(len, moves), default=1)), NONE), np.zeros(len(moves))
        for row, move in zip(table, moves, strict=True):
            row[: len(move)] = sorted(move)
        weigh_switchings(self._test, self._network.allowance, np.array(sorted(switched), np.intp), table, objectives)
        return np.fmin(objectives, np.inf)

    def _objective_if_freed(self, branches: Branches) -> tuple[float, int]:
        """With the rows left out that those branches' currents are in; and how many those are."""
        test, (starts, columns, _) = self._test, self._test.hypotheses.freed
        firsts = MOST_FREED * (test.hypotheses.first_branch + np.array(sorted(branches)))
        rows = np.unique(np.concatenate([columns[starts[first] : starts[first + MOST_FREED]] for first in firsts]))
        return objective_without(test, self._network.allowance, rows.astype(np.intp)), len(rows)


def dead_channels(network: Network) -> list[int]:
    """The currents of closed branches that have fallen to noise in the frame that the topology test holds."""
    matrices, test = network.matrices, network.topology_test
    noise = np.sqrt(network.thresholds.channel) * matrices.channel_noise
    is_dead = (np.abs(test.data[test.layout.channels].view(complex)) < noise) & (np.abs(matrices.at_rest) > noise)
    is_dead &= test.trust[test.layout.channels][::2] > 0
    currents = (k for k in np.flatnonzero(is_dead).tolist() if matrices.channels[k].kind == "I")
    return [k for k in currents if network.case.branches[matrices.channels[k].element].in_service]


def cost_of(network: Network, left: float, causes: int) -> float:
    """For an explanation that leaves this excess J. One more cause lowers the cost just if it passes its F test."""
    return (
        math.log(variance_factor(left))
        + min(left, 0) / LOCAL_ROWS
        + causes * math.log(variance_factor(network.thresholds.branch))
    )
