"""Identifying topology errors and faults: testing buses, branches and units against the loads as they were just before.

The network fit allows each load a wide error, so it can take an opened branch for a change in two loads. This fit
holds each load to its recent value instead. It runs only after a step, or when a misfit lasts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grid import two_port
from ndae._dae.layout import RowLayout
from ndae._dae.matrices import LEAK, Matrices
from ndae._dae.weights import EMF_SWING
from ndae._numerics.arrays import Index, Real, real_form
from ndae._numerics.jit import inner, kernel
from ndae._numerics.least_squares import change_entry, fit_data, make_least_squares, refactorise, reweigh
from ndae._numerics.linear import Rows, copy, rows
from ndae._observer.diagnosis.allowance import Allowance, update_allowance
from ndae._observer.diagnosis.bad_data import MOST_FREED, NONE, Removal, make_removal
from ndae._observer.diagnosis.hypotheses import (
    Hypotheses,
    doubt_stators,
    excess_objective,
    fit_for_testing,
    freed_data,
    make_hypotheses,
    pop_likeliest,
    score_exactly,
    score_roughly,
    threshold_of,
)
from ndae._observer.diagnosis.kinds import Thresholds
from ndae._observer.estimate.load_bias import LoadBias
from ndae._observer.estimate.network_fit import NetworkFit
from ndae._statistics.likelihood import LOCAL_ROWS, ROUGH_MARGIN

_CANDIDATES = 32  # enough for every branch and bus around a large substation
_ALWAYS_TRIED = 12  # of those; a rough score can be far too low where the allowance is large
_STEADY_WEIGHTS = {"load": 0.005, "bus": 0.002}  # how far the loads move in a fraction of a second
STATOR_AFTER_EVENT = 0.003  # pu; the error in a predicted internal voltage just after an event
DOUBTED_STATORS = 0.15  # of their precision, while a large event may have thrown the machines' estimates off
UNKNOWN_STATORS = STATOR_AFTER_EVENT / EMF_SWING  # the same for knowing nothing of the machines
_OPEN_BREAKER = 100.0  # times a stator's precision; a unit that is off has no current, whatever its states are
_FREED = 1e-4  # the trust in a row that is as good as left out
_SAG = 0.9  # of a bus's usual voltage; the usual threshold of a voltage dip
_NEGLIGIBLE = 1e-30  # an entry that changes no result, but keeps a place in the factors


class TopologyTest(NamedTuple):
    """`flows` has `MOST_FREED` rows for each branch: the change in the currents at its ends if it were switched.

    `weigh_candidates` lists the likeliest hypotheses, with the excess J that is left when each one's data are
    free, and when its branch is switched. For each unit at their buses, it also gives what is left when that unit has
    tripped. A free branch has its higher threshold added. All are infinite where they were not tried.
    """

    layout: RowLayout
    hypotheses: Hypotheses
    branch_ends: Index
    flows: Rows
    data: Real
    trust: Real
    most_trust: Real
    trial: Removal
    candidates: Index
    objective_if_free: Real
    objective_if_switched: Real
    unit_bus: Index
    sagged: Real
    may_trip: np.ndarray
    objective_if_tripped: Real


def make_topology_test(matrices: Matrices, thresholds: Thresholds, is_fed: np.ndarray) -> TopologyTest:
    """For the grid as it stands."""
    layout, deviations = matrices.layout, matrices.deviations
    steady = replace(matrices, weights=replace(matrices.weights, **_STEADY_WEIGHTS)).deviations
    deviations[layout.balances] = np.minimum(deviations, steady)[layout.balances]
    deviations[layout.stators] = np.maximum(deviations[layout.stators], STATOR_AFTER_EVENT)
    deviations[layout.stators] /= np.repeat(np.where(matrices.is_running, 1, _OPEN_BREAKER), 2)

    index = matrices.case.bus_index
    ends = np.array([(index[b.from_bus], index[b.to_bus]) for b in matrices.case.branches], np.intp).reshape(-1, 2)
    freed, flows = freed_data(matrices), _switching_flows(matrices, ends)
    freed_by_branches = freed[freed.shape[0] - flows.shape[0] :]
    room_for_open_branches = _NEGLIGIBLE * (abs(freed_by_branches).T @ abs(flows))
    leak = sparse.csr_array(LEAK * sparse.eye_array(layout.first_stator_row))
    leak.resize(matrices.fit_matrix.shape)
    wls = make_least_squares(sparse.csr_array(matrices.fit_matrix + room_for_open_branches - leak), deviations)
    return TopologyTest(
        layout=layout,
        hypotheses=make_hypotheses(matrices, freed, wls, thresholds),
        branch_ends=ends,
        flows=rows(flows),
        data=np.zeros(layout.row_count),
        trust=np.ones(layout.row_count),
        most_trust=np.ones(layout.row_count),
        trial=make_removal(layout),
        candidates=np.zeros(_CANDIDATES, np.intp),
        objective_if_free=np.zeros(_CANDIDATES),
        objective_if_switched=np.zeros(_CANDIDATES),
        unit_bus=matrices.model.unit_bus,
        sagged=np.where(is_fed, _SAG * np.abs(matrices.model.voltage), 0),
        may_trip=matrices.is_running & (matrices.is_running.sum() > 1),  # a grid that has a voltage has a unit
        objective_if_tripped=np.zeros(len(matrices.model.units)),
    )


def _switching_flows(matrices: Matrices, ends: Index) -> sparse.csr_array:
    ports = [two_port(replace(b, in_service=True)) * (-1 if b.in_service else 1) for b in matrices.case.branches]
    places = np.repeat(np.arange(2 * len(ends)), 2), ends[:, [0, 1, 0, 1]].ravel()
    return real_form(sparse.csr_array((np.ravel(ports), places), shape=(2 * len(ends), len(matrices.model.xi0))))


def most_left_by_event(limit: float, objective: float) -> float:
    """The most that an event may leave of an excess J, for its t to pass this limit times the variance factor."""
    return min(objective - limit, (objective - limit) / (1 + limit / LOCAL_ROWS))


_most_left_by_event = inner(most_left_by_event)


@kernel
def is_sagging(sagged: Real, xi: Real) -> bool:
    """Whether a bus's voltage is below its entry of a test's `sagged`."""
    is_below = False
    for bus in range(len(sagged)):
        is_below |= xi[2 * bus] ** 2 + xi[2 * bus + 1] ** 2 < sagged[bus] ** 2
    return is_below


@kernel
def load_frame(test: TopologyTest, allowance: Allowance, fit: NetworkFit, bias: LoadBias) -> None:
    """Take the latest frame, with the loads as they just were and the stators at their predicted voltages."""
    layout = fit.layout
    for row in range(layout.row_count):
        test.data[row], test.trust[row] = fit.given[row], fit.present[row]
    for row in range(layout.first_stator_row):
        test.data[row] += bias.current[row]
    for row in range(layout.first_stator_row, layout.first_channel_row):
        test.data[row] = fit.predicted_stators[row - layout.first_stator_row]
    copy(fit.present, test.most_trust)
    doubt_stators(test.hypotheses, fit, test.most_trust)
    update_allowance(allowance, fit)


@kernel
def refit(test: TopologyTest, allowance: Allowance, stator_trust: float) -> float:
    """The excess J with the test's `trust` in each row, and with the stators' precision scaled by `stator_trust`."""
    for row in range(test.layout.first_stator_row, test.layout.first_channel_row):
        test.trust[row] = min(stator_trust, test.most_trust[row])
    return fit_for_testing(test.hypotheses, test.data, test.trust, allowance)


def objective_without(test: TopologyTest, allowance: Allowance, rows: Index) -> float:
    """The excess J with these rows left out, and the stators doubted."""
    trust = test.trust[rows]
    test.trust[rows] *= _FREED
    objective = refit(test, allowance, DOUBTED_STATORS)
    test.trust[rows] = trust
    refit(test, allowance, DOUBTED_STATORS)
    return objective


@kernel
def weigh_candidates(test: TopologyTest, allowance: Allowance, stator_trust: float) -> float:
    """As `refit`. If an event could pass its test, also weigh the likeliest hypotheses; else the first is NONE."""
    hypotheses, layout = test.hypotheses, test.layout
    objective = refit(test, allowance, stator_trust)
    most_left = _most_left_by_event(hypotheses.thresholds.branch, objective)
    if not most_left > layout.first_channel_row - layout.row_count:  # J is never less than 0
        test.candidates[0] = NONE
        return objective

    score_roughly(hypotheses, allowance)
    scores = hypotheses.rough_score
    for branch in range(len(test.branch_ends)):  # a bus may fit as well as a branch at it, with fewer unknowns
        for bus in test.branch_ends[branch]:
            scores[bus] = max(scores[bus], scores[hypotheses.first_branch + branch])
    for k in range(_CANDIDATES):
        test.candidates[k] = pop_likeliest(
            hypotheses, max(objective, hypotheses.thresholds.bus) / ROUGH_MARGIN if k >= _ALWAYS_TRIED else 0.0
        )
        test.objective_if_free[k] = test.objective_if_switched[k] = np.inf
        if test.candidates[k] != NONE:
            price = threshold_of(hypotheses, test.candidates[k]) - hypotheses.thresholds.bus
            test.objective_if_free[k] = objective - score_exactly(hypotheses, test.trial, test.candidates[k]) + price
    has_switched = False
    for k in range(_CANDIDATES):
        if test.candidates[k] >= hypotheses.first_branch and test.objective_if_free[k] < most_left:
            _switch(test, test.candidates[k], 1.0)
            test.objective_if_switched[k] = _objective_now(test)
            _switch(test, test.candidates[k], -1.0)
            has_switched = True
    for unit in range(len(test.unit_bus)):
        test.objective_if_tripped[unit] = np.inf
        if test.may_trip[unit] and _is_at_candidate(test, test.unit_bus[unit], most_left):
            test.objective_if_tripped[unit] = _objective_if_tripped(test, unit, layout.first_stator_row + 2 * unit)
            has_switched = True
    if has_switched:
        refactorise(hypotheses.wls)
    return objective


@kernel
def weigh_switchings(
    test: TopologyTest, allowance: Allowance, switched: Index, moves: Index, objectives: Real
) -> float:
    """With these branches `switched`, give each hypothesis its rough score, and return the excess J.

    Also find the `objectives` with the branches in each row of `moves` switched as well. NONE pads those rows.
    """
    hypotheses = test.hypotheses
    _switch_all(test, switched, 1.0)
    for k in range(len(moves)):
        _switch_all(test, moves[k], 1.0)
        objectives[k] = _objective_now(test)
        _switch_all(test, moves[k], -1.0)
    objective = _objective_now(test)
    score_roughly(hypotheses, allowance)
    _switch_all(test, switched, -1.0)
    refactorise(hypotheses.wls)
    return objective


@inner
def _switch_all(test: TopologyTest, branches: Index, sign: float) -> None:
    for branch in branches:
        if branch != NONE:
            _switch(test, test.hypotheses.first_branch + branch, sign)


@inner
def _objective_now(test: TopologyTest) -> float:
    refactorise(test.hypotheses.wls)
    fit_data(test.hypotheses.wls, test.data, test.hypotheses.xi, test.hypotheses.residuals)
    return excess_objective(test.hypotheses)


@inner
def _is_at_candidate(test: TopologyTest, bus: int, most_left: float) -> bool:
    """Whether a candidate that leaves less than this frees the bus's balance."""
    freed = test.hypotheses.freed
    for k in range(_CANDIDATES):
        if test.objective_if_free[k] < most_left:
            first = MOST_FREED * test.candidates[k]
            for j in range(freed.starts[first], freed.starts[first + MOST_FREED]):
                if freed.columns[j] == 2 * bus:
                    return True
    return False


@inner
def _objective_if_tripped(test: TopologyTest, unit: int, row: int) -> float:
    """The excess J when a unit's stator equation, which begins at `row`, says that it has no current."""
    hypotheses, column = test.hypotheses, 2 * test.unit_bus[unit]
    internal, trust = (test.data[row], test.data[row + 1]), hypotheses.trust[row]
    for part in range(2):
        change_entry(hypotheses.wls, row + part, column + part, 1.0)  # takes out the terminal voltage
        test.data[row + part], hypotheses.trust[row + part] = 0.0, _OPEN_BREAKER * DOUBTED_STATORS
    reweigh(hypotheses.wls, hypotheses.trust)
    objective = _objective_now(test)
    for part in range(2):
        change_entry(hypotheses.wls, row + part, column + part, -1.0)
        test.data[row + part], hypotheses.trust[row + part] = internal[part], trust
    reweigh(hypotheses.wls, hypotheses.trust)
    return objective


@inner
def _switch(test: TopologyTest, hypothesis: int, sign: float) -> None:
    """Change the fit's matrix as switching this hypothesis's branch does, or with a `sign` of -1 change it back."""
    freed, flows, wls = test.hypotheses.freed, test.flows, test.hypotheses.wls
    for part in range(MOST_FREED):
        datum = MOST_FREED * hypothesis + part
        flow = MOST_FREED * (hypothesis - test.hypotheses.first_branch) + part
        for k in range(freed.starts[datum], freed.starts[datum + 1]):
            for j in range(flows.starts[flow], flows.starts[flow + 1]):
                change_entry(wls, freed.columns[k], flows.columns[j], sign * freed.values[k] * flows.values[j])
