"""From the topology test's weighed hypotheses to the explanation of a frame."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ndae._numerics.arrays import Index, Real
from ndae._numerics.jit import entry_point
from ndae._observer.diagnosis.events import branch_event, trip_event
from ndae._observer.diagnosis.hypotheses import NONE
from ndae._observer.diagnosis.switching_search import SwitchingSearch, cost_of
from ndae._observer.diagnosis.topology import most_left_by_event, refit, weigh_candidates, weigh_switchings
from ndae._observer.network import Network
from ndae._results.event import Event
from ndae._statistics.likelihood import variance_factor

DOUBTED_STATORS = 0.15  # of their precision, while a large event may have thrown the machines' estimates off
_BEYOND_STATES = 3000.0  # a J that the error in a machine's estimate does not reach


class Cause(Enum):
    """What a frame shows."""

    NOTHING = auto()  # or nothing but bad data or a step in a load
    FAULT = auto()
    SWITCHING = auto()  # of one branch or of several
    TRIP = auto()
    UNKNOWN = auto()


class Explanation(NamedTuple):
    """A `cause` with its `events`. The frame has an excess J of `objective`, of which that `left` is unexplained."""

    cause: Cause
    objective: float
    left: float
    events: tuple[Event, ...] = ()


class Explainer:
    """Explains the frames that a network's topology test holds."""

    def __init__(self, network: Network) -> None:
        arguments = network.topology_test, network.allowance
        self._weigh = entry_point(weigh_candidates, *arguments, 1.0)
        # These are seldom needed, but an event is no time to compile or load them.
        entry_point(refit, *arguments, 1.0)
        entry_point(weigh_switchings, *arguments, np.zeros(1, np.intp), np.zeros((1, 1), np.intp), np.zeros(1))

    def explain(
        self, network: Network, is_sagging: bool, may_trust_states: bool, blamed: Index, time: float, now: float
    ) -> Explanation:
        """For a disturbance that began at `time`. Only a grid that `is_sagging` has a fault.

        The `blamed` channels have been taken for bad data. A trip looks just like an error in that unit's states, so a
        faint one counts only if it `may_trust_states`.
        """
        test, limits = network.topology_test, network.thresholds
        # A large event can throw the machines' estimates off, and a small one shows only against them.
        objective = self._weigh(test, network.allowance, DOUBTED_STATORS)
        found = _single_event(network, objective, is_sagging, time, now)
        if objective > limits.branch:
            left_by_any = float(np.fmin.reduce(test.objective_if_free))
            is_on_branch = found is not None and found.cause is Cause.FAULT and found.events[0].bus is None
            if found and not is_on_branch and found.left < min(limits.branch, left_by_any + limits.tie):
                return found
            left_by_load = _left_by_load_step(network)
            found = _with_several_branches(network, found, objective, left_by_any, time, now)
        if found:
            return found
        strict = self._weigh(test, network.allowance, 1.0)
        found = _single_event(network, strict, is_sagging and strict > _BEYOND_STATES, time, now)
        if found and (found.cause is not Cause.TRIP or may_trust_states):
            return found._replace(objective=objective)
        is_known = (
            objective < max(limits.objective, limits.branch)
            or left_by_load < limits.objective
            or _left_without(network, blamed) < limits.objective
        )
        return Explanation(Cause.NOTHING if is_known else Cause.UNKNOWN, objective, objective)


def _left_by_load_step(network: Network) -> float:
    test, demand = network.topology_test, network.matrices.model.gross_demand
    is_load = np.isin(test.candidates, np.flatnonzero(demand > 0))
    return float(test.objective_if_free[is_load].min(initial=np.inf))


def _left_without(network: Network, channels: Index) -> float:
    """They stay out of the test until it gets its next frame."""
    test = network.topology_test
    test.trust[test.layout.channels].reshape(-1, 2)[channels] = 0
    return refit(test, network.allowance, DOUBTED_STATORS)


def _with_several_branches(
    network: Network, single: Explanation | None, objective: float, left_by_any: float, time: float, now: float
) -> Explanation | None:
    """The switching of several branches, if that is likelier than the `single` event; and else that."""
    search = SwitchingSearch(network, DOUBTED_STATORS)
    found = search.best()
    if not found or found.left > search.most_left(left_by_any, network.thresholds.room):
        return single
    if single and single.cause is not Cause.FAULT and cost_of(network, single.left, 1) <= found.cost:
        return single
    events = []
    for k in sorted(found.branches):
        branches = [network.case.branches[position] for position in (k, *search.rivals(found, k))]
        events.append(branch_event(time, "open" if branches[0].in_service else "close", branches, now))
    return Explanation(Cause.SWITCHING, objective, found.left, tuple(events))


def _single_event(network: Network, objective: float, is_sagging: bool, time: float, now: float) -> Explanation | None:
    """The one switching, trip or fault that best explains the `objective` that has just been weighed."""
    test, case, model, limits = network.topology_test, network.case, network.matrices.model, network.thresholds
    if not (most_left := most_left_by_event(limits.branch, objective)) > 0:
        return None
    candidates, hypotheses = test.candidates, test.hypotheses
    free, switched = np.fmin(test.objective_if_free, np.inf), np.fmin(test.objective_if_switched, np.inf)
    # Where the PMUs see little, some branch always fits, so none there is switched.
    is_branch = candidates >= hypotheses.first_branch
    is_visible = network.visibility.branches[candidates[is_branch] - hypotheses.first_branch]
    switched[np.flatnonzero(is_branch)[~is_visible]] = np.inf
    tripped = np.where(network.visibility.buses[model.unit_bus], np.fmin(test.objective_if_tripped, np.inf), np.inf)
    if (free.min() if is_sagging else min(switched.min(), tripped.min())) > most_left:
        return None
    tie, room = (limit * variance_factor(free.min()) for limit in (limits.tie, limits.room))

    def best_of(objectives: Real) -> list[int]:
        order = np.argsort(objectives, kind="stable")
        return list(candidates[order[objectives[order] < objectives.min() + tie]])

    def event_on_branch(action: str, objectives: Real) -> Event:
        branches = [case.branches[k - hypotheses.first_branch] for k in best_of(objectives)]
        if action == "fault":
            return branch_event(time, "fault", branches, now)
        return branch_event(time, "open" if branches[0].in_service else "close", branches, now)

    # A switching or a trip has four unknowns fewer than freeing a branch, so it may leave a little more.
    most_left = min(free.min() + room, most_left)
    if tripped.min() < min(most_left, switched.min() + tie):  # a unit is likelier to trip than its transformer alone
        units = [k for k in np.argsort(tripped, kind="stable").tolist() if tripped[k] < tripped.min() + tie]
        trip = trip_event(case, units, time, now)
        trip.candidates += (
            event_on_branch("switch", switched).candidates if switched.min() < tripped.min() + tie else ()
        )
        return Explanation(Cause.TRIP, objective, tripped.min(), (trip,))
    if switched.min() < most_left:
        return Explanation(Cause.SWITCHING, objective, switched.min(), (event_on_branch("switch", switched),))
    if not is_sagging:
        return None
    at_bus = np.where((candidates != NONE) & (candidates < hypotheses.first_channel), free, np.inf)
    if at_bus.min() < free.min() + tie:
        buses = [case.buses[k].number for k in best_of(at_bus)]
        fault = Event(time, "fault", bus=buses[0], candidates=tuple(map(str, buses)), detected=now)
        return Explanation(Cause.FAULT, objective, at_bus.min(), (fault,))
    on_branch = np.where(is_branch, free, np.inf)
    if on_branch.min() > free.min():
        return None
    return Explanation(Cause.FAULT, objective, free.min(), (event_on_branch("fault", on_branch),))
