"""From the topology test's weighed hypotheses to the explanation of a frame."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ndae._dae.weights import EMF_SWING
from ndae._numerics.jit import entry_point
from ndae._observer.diagnosis.bad_data import NONE
from ndae._observer.diagnosis.events import branch_event, switching_event, trip_event
from ndae._observer.diagnosis.ranking import Ranking, Weighed, least, weighed_in
from ndae._observer.diagnosis.switching_search import CURRENT_ERROR, SwitchingSearch, cost_of
from ndae._observer.diagnosis.topology import (
    DOUBTED_STATORS,
    STATOR_AFTER_EVENT,
    UNKNOWN_STATORS,
    most_left_by_event,
    objective_without,
    refit,
    weigh_candidates,
    weigh_switchings,
)
from ndae._observer.network import Network
from ndae._results.event import Event
from ndae._statistics.likelihood import variance_factor

_FAR_OFF = 3 * STATOR_AFTER_EVENT / DOUBTED_STATORS  # pu; an outlier even for a doubted stator
_IDLE = 0.1  # of a unit's current at rest; what a relay takes for an open breaker
_USUAL_ERROR = CURRENT_ERROR / 3  # one standard deviation; a load or a bad sample seldom matches a switching so well
_BEYOND_STATES = 3000.0  # a J that the error in a machine's estimate does not reach


class FrameCause(Enum):
    """What a frame shows."""

    NOTHING = auto()  # or nothing but bad data
    LOAD = auto()  # one load has changed
    FAULT = auto()
    SWITCHING = auto()  # of one branch or of several
    TRIP = auto()
    STATES = auto()  # the network is right, but some machines' estimates are far off
    IDLE = auto()  # a unit has no current, as in a swing for a moment; it has tripped if the next look agrees
    UNKNOWN = auto()


class Explanation(NamedTuple):
    """A `cause` with its `events`, or the `units` whose states it is.

    The frame has an excess J of `objective`, of which that `left` is unexplained.
    """

    cause: FrameCause
    objective: float
    left: float
    events: tuple[Event, ...] = ()
    units: tuple[int, ...] = ()


class Circumstances(NamedTuple):
    """Of a look at the time `now`, in a disturbance that began at `onset`.

    The frame `is_settling` while the PMUs' filters may still be mixing both sides of a step. Only a grid that
    `is_sagging` has a fault; one is known to be on at the `faulted` buses. The `blamed` channels have been taken for
    bad data. The states `may_be_off` soon after another event, out of step, and once a known fault's end has settled.
    They `were_misled` if that event was not explained, and can then be far enough off to look like a trip.
    """

    onset: float
    now: float
    is_settling: bool
    is_sagging: bool
    faulted: tuple[int, ...]
    blamed: list[int]
    may_be_off: bool
    were_misled: bool


class Explainer:
    """Explains the frames that a network's topology test holds."""

    def __init__(self, network: Network) -> None:
        self._idle: list[int] = []
        arguments = network.topology_test, network.allowance
        self._weigh = entry_point(weigh_candidates, *arguments, 1.0)
        # These are seldom needed, but an event is no time to compile or load them.
        entry_point(refit, *arguments, 1.0)
        entry_point(weigh_switchings, *arguments, np.zeros(1, np.intp), np.zeros((1, 1), np.intp), np.zeros(1))

    def explain(self, network: Network, known: Circumstances) -> Explanation:
        found = self._by_likelihood(network, known)
        were_idle, self._idle = self._idle, []
        if found.cause in (FrameCause.NOTHING, FrameCause.LOAD, FrameCause.STATES) and not known.is_settling:
            self._idle = _idle_units(network)
        if tripped := [unit for unit in self._idle if unit in were_idle]:
            return found._replace(
                cause=FrameCause.TRIP, events=(trip_event(network.case, tripped[:1], *known[:2]),), units=()
            )
        return found._replace(cause=FrameCause.IDLE) if self._idle else found

    def _by_likelihood(self, network: Network, known: Circumstances) -> Explanation:
        # A large event can throw the machines' estimates off, and a small one shows only against them.
        test, limits = network.topology_test, network.thresholds
        objective = self._weigh(test, network.allowance, DOUBTED_STATORS)
        left_by_any, is_load = objective, False
        single = found = None
        if _has_candidates(network):
            weighed = weighed_in(network)
            single = found = _single_event(network, weighed, objective, known.is_sagging, known)
            left_by_any = min(least(weighed.free), objective)
            is_on_branch = found is not None and found.events[0].bus is None  # and then others may have switched too
            if not found or is_on_branch or found.left > min(limits.branch, left_by_any + limits.tie):
                left_by_load = least([bus for bus in weighed.buses if network.matrices.model.gross_demand[bus[1]] > 0])
                is_load = left_by_load < min(limits.objective, left_by_any + limits.room)
                if is_load and not found and known.is_settling and objective > _BEYOND_STATES:
                    return Explanation(FrameCause.LOAD, objective, objective)  # the searches wait for a settled frame
                if objective > limits.branch or objective - left_by_any > limits.bus:
                    found = _with_several_branches(network, weighed, found, objective, known)
        if found and _is_premature(network, found, known):
            return Explanation(FrameCause.UNKNOWN, objective, objective)
        if found and found.cause is FrameCause.TRIP and known.were_misled:
            found = None
        misfits = objective > limits.objective or objective - left_by_any > limits.bus
        if misfits and known.may_be_off and (not found or found.cause is FrameCause.FAULT):
            found = _by_states(network, objective) or found
        if not found or (not single and len(found.events) == 1):  # a unit's trip looks like its only branch's opening
            found = self._faint_event(network, objective, known) or found
        if found:
            return found
        if not misfits or (known.blamed and _left_without(network, known.blamed) < limits.objective):
            return Explanation(FrameCause.NOTHING, objective, objective)
        return Explanation(FrameCause.LOAD if is_load else FrameCause.UNKNOWN, objective, objective)

    def _faint_event(self, network: Network, objective: float, known: Circumstances) -> Explanation | None:
        """One that shows only if the states are right. A trip looks just like an error in that unit's."""
        strict = self._weigh(network.topology_test, network.allowance, 1.0)
        if not _has_candidates(network):
            return None
        found = _single_event(network, weighed_in(network), strict, known.is_sagging and strict > _BEYOND_STATES, known)
        if not found or (known.may_be_off and found.cause is not FrameCause.SWITCHING):
            return None
        if found.cause is FrameCause.TRIP and _is_at_tied_units(network, found):  # `load_steps` tells those apart
            return None
        return None if _is_premature(network, found, known) else found._replace(objective=objective)


def _is_premature(network: Network, found: Explanation, known: Circumstances) -> bool:
    """Whether it may be no more than a frame that mixes both sides of a step.

    Such a frame of a fault at a unit's bus can look just like that unit's trip, and one of a large unit's trip like
    that of a small unit beside it. One of a switching can favour the wrong branches, but those then leave more than
    noise and wrong impedances do. A trip cannot be taken back, so it never counts if it leaves that much.
    """
    leaves_much = found.left > max(network.thresholds.objective, CURRENT_ERROR**2 * found.objective)
    if found.cause is FrameCause.TRIP:
        is_mixed = known.is_settling and (known.is_sagging or _is_at_tied_units(network, found))
        return bool(known.faulted) or is_mixed or leaves_much
    return found.cause is FrameCause.SWITCHING and known.is_settling and leaves_much


def _is_at_tied_units(network: Network, trip: Explanation) -> bool:
    return bool(network.matrices.is_tied[[unit.bus == trip.events[0].bus for unit in network.case.generators]].any())


def _idle_units(network: Network) -> list[int]:
    """The doubted units that have next to no current, as the PMUs show it. There is no other sign of their trip."""
    test, matrices, model = network.topology_test, network.matrices, network.matrices.model
    trusts = test.most_trust[test.layout.stators][::2]
    if min(trusts.tolist()) == 1:
        return []
    refit(test, network.allowance, DOUBTED_STATORS)
    currents, at_rest = (
        np.abs(phasors[len(model.buses) :]) for phasors in (test.hypotheses.xi.view(complex), model.xi0)
    )
    is_seen = test.may_trip & network.visibility.buses[model.unit_bus] & ~matrices.is_tied
    return list(np.flatnonzero((trusts < 1) & is_seen & (currents < _IDLE * at_rest)).tolist())


def _has_candidates(network: Network) -> bool:
    return bool(network.topology_test.candidates[0] != NONE)


def _left_without(network: Network, channels: list[int]) -> float:
    rows = network.matrices.layout.first_channel_row + 2 * np.array(channels)
    return objective_without(network.topology_test, network.allowance, np.r_[rows, rows + 1])


def _by_states(network: Network, objective: float) -> Explanation | None:
    """If the frame fits with the internal voltages unknown: the units whose predicted ones are outliers then.

    A rotor may be anywhere, but its flux cannot be far from the predicted one.
    """
    test, stators = network.topology_test, network.topology_test.layout.stators
    left = refit(test, network.allowance, UNKNOWN_STATORS)
    errors = (test.hypotheses.residuals[stators] / test.hypotheses.wls.root_weight[stators]).view(complex)
    units = np.flatnonzero(np.abs(errors) > _FAR_OFF)
    if left > min(network.thresholds.objective, objective - network.thresholds.bus) or not len(units):
        return None
    predicted = test.data[stators].view(complex)[units]
    if np.abs(np.abs(predicted - errors[units]) - np.abs(predicted)).max() > 2 * EMF_SWING:
        return None
    return Explanation(FrameCause.STATES, objective, left, units=tuple(units.tolist()))


def _with_several_branches(
    network: Network, weighed: Weighed, single: Explanation | None, objective: float, known: Circumstances
) -> Explanation | None:
    """The switching of several branches, if that is likelier than the `single` event; and else that."""
    room, first_branch = network.thresholds.room, network.topology_test.hypotheses.first_branch
    by_branch = min(least(weighed.branches), objective)
    by_others = min(least([pair for pair in weighed.free if pair[1] < first_branch]), objective)
    search = SwitchingSearch(network, known.faulted)
    found = search.best()
    if not found or found.left > min(
        search.most_left(by_branch, room), search.most_left(by_others, room, _USUAL_ERROR)
    ):
        return single
    is_better = len(found.branches) > 1 and single is not None and found.cost < cost_of(network, single.left, 1)
    if single and single.cause is not FrameCause.FAULT and not is_better:
        return single
    rivals = ([k, *search.rivals(found, k)] for k in sorted(found.branches))
    events = (switching_event(network.case, branches, known.onset, known.now) for branches in rivals)
    return Explanation(FrameCause.SWITCHING, objective, found.left, tuple(events))


def _single_event(
    network: Network, weighed: Weighed, objective: float, is_sagging: bool, known: Circumstances
) -> Explanation | None:
    """The one switching, trip or fault that best explains the `objective`."""
    case, limits = network.case, network.thresholds
    most_left, best_free = most_left_by_event(limits.branch, objective), least(weighed.free)
    best_switched, best_tripped = least(weighed.switched), least(weighed.tripped)
    if (best_free if is_sagging else min(best_switched, best_tripped)) > most_left:
        return None
    tie, room = limits.tie * variance_factor(best_free), limits.room * variance_factor(best_free)

    def best_of(ranking: Ranking) -> list[int]:
        return [place for left, place in ranking if left < ranking[0][0] + tie]

    def switching() -> Event:
        return switching_event(case, best_of(weighed.switched), known.onset, known.now)

    # A switching or a trip has four unknowns fewer than freeing a branch, so it may leave a little more.
    most_left = min(best_free + room, most_left)
    if best_tripped < min(most_left, best_switched + tie):  # a unit is likelier to trip than its transformer alone
        trip = trip_event(case, best_of(weighed.tripped), known.onset, known.now)
        trip.candidates += switching().candidates if best_switched < best_tripped + tie else ()
        return Explanation(FrameCause.TRIP, objective, best_tripped, (trip,))
    if best_switched < most_left:
        return Explanation(FrameCause.SWITCHING, objective, best_switched, (switching(),))
    if is_sagging and least(weighed.buses) < best_free + tie:
        buses = [case.buses[k].number for k in best_of(weighed.buses)]
        fault = Event(known.onset, "fault", bus=buses[0], candidates=tuple(map(str, buses)), detected=known.now)
        return Explanation(FrameCause.FAULT, objective, least(weighed.buses), (fault,))
    if is_sagging and least(weighed.branches) == best_free:
        fault = branch_event(known.onset, "fault", [case.branches[k] for k in best_of(weighed.branches)], known.now)
        return Explanation(FrameCause.FAULT, objective, best_free, (fault,))
    return None
