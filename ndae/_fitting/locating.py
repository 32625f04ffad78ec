"""Weighing what could have happened in the grid, against the loads as they were just before.

Loads are uncertain, but they rarely jump. So this fit holds each to its recent value, which shows a switched branch
even where the main fit would take it for a change in load.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grid._network.admittance import two_port
from ndae._arrays import Index, Real, real_form
from ndae._fitting.anomalies import Anomalies, freed_data, likeliest, list_anomalies, removed_by, screen_causes
from ndae._fitting.frame import Frame
from ndae._fitting.least_squares import factorise_anew, keep_only, least_squares, make_fit, residuals
from ndae._runtime.jit import inner, kernel, zero
from ndae._runtime.linear import Rows, dot, rows
from ndae._system.matrices import Matrices

CANDIDATES = 24
NOTICEABLE = 100.0  # a misfit, beyond that of noise, worth explaining
_STEADY = {"load": 0.005, "bus": 0.002}  # the weights of what changes in a fraction of a second
_PREDICTION = 0.003  # pu; the error in an internal voltage just after an event


class Locator(NamedTuple):
    """`flows` has four rows for each branch: the change in the currents at its ends if it were switched.

    `weigh` leaves a shortlist in `causes`, and in `misfits` what is left with each one free, and with it switched.
    """

    anomalies: Anomalies
    flows: Rows
    data: Real
    causes: Index
    misfits: Real


def make_locator(matrices: Matrices, deviations: Real) -> Locator:
    """For the grid as it stands, whose main fit has these deviations."""
    case, loose = matrices.case, deviations.copy()
    buses, index = 2 * len(case.buses), case.bus_index
    loose[:buses] = np.minimum(loose, replace(matrices, weights=replace(matrices.weights, **_STEADY)).deviations)[
        :buses
    ]
    stators = matrices.stator_rows
    loose[stators] = np.maximum(loose[stators], _PREDICTION)

    ends = np.array([(index[b.from_bus], index[b.to_bus]) for b in case.branches], np.intp).reshape(-1, 2)
    ports = [two_port(replace(b, in_service=True)) * (-1 if b.in_service else 1) for b in case.branches]
    places = np.repeat(np.arange(2 * len(ends)), 2), ends[:, [0, 1, 0, 1]].ravel()
    flows = real_form(sparse.csr_array((np.ravel(ports), places), shape=(2 * len(ends), stators.stop // 2)))
    freed = freed_data(case, matrices.channels)
    # Entries too small to matter keep a place in the factors for the branches that are open.
    room = 1e-30 * (abs(freed[freed.shape[0] - flows.shape[0] :]).T @ abs(flows))
    fit = make_fit(matrices.fit_matrix + room, loose)
    results = np.zeros(CANDIDATES, np.intp), np.zeros((CANDIDATES, 2))
    return Locator(list_anomalies(case, freed, fit), rows(flows), np.zeros(len(loose)), *results)


@kernel
def weigh(locator: Locator, f: Frame, trust: float) -> float:
    """The latest frame's misfit, beyond that of noise. If it is noticeable, also weigh the likeliest causes.

    The stators are taken at their predicted voltages, with their weight scaled by `trust`.
    """
    a, data = locator.anomalies, locator.data
    for j in range(len(data)):
        data[j], a.left[j] = f.given[j] + (f.usual[j] if j < len(f.usual) else 0.0), f.present[j]
    for j in range(len(f.predicted)):
        data[len(f.usual) + j], a.left[len(f.usual) + j] = f.predicted[j], trust
    keep_only(a.loose, a.left)
    least_squares(a.loose, data, a.xi)
    residuals(a.loose, data, a.xi, a.left)
    noise = len(data) - len(f.xi)
    whole = dot(a.left, a.left) - noise
    if not whole > NOTICEABLE:
        return whole
    screen_causes(a)
    for k in range(CANDIDATES):
        cause = locator.causes[k] = likeliest(a, whole / 3)
        locator.misfits[k, 0] = whole - removed_by(a, f, cause, zero()) if cause >= 0 else np.inf
    first = len(a.rough) - (len(locator.flows.starts) - 1) // 4
    for k in range(CANDIDATES):
        locator.misfits[k, 1] = np.inf
        if locator.causes[k] >= first and locator.misfits[k, 0] < whole / 4:
            _switch(a, locator.flows, locator.causes[k], locator.causes[k] - first, 1.0)
            a.loose.root[0] = a.loose.precision[0]
            factorise_anew(a.loose)
            least_squares(a.loose, data, a.xi)
            residuals(a.loose, data, a.xi, a.left)
            locator.misfits[k, 1] = dot(a.left, a.left) - noise
            _switch(a, locator.flows, locator.causes[k], locator.causes[k] - first, -1.0)
            a.loose.root[0] = 0.0  # the factors are stale, and `keep_only` will now renew them
    return whole


@inner
def _switch(a: Anomalies, flows: Rows, cause: int, branch: int, sign: float) -> None:
    """Change the fit's matrix as switching this branch does, or change it back."""
    for part in range(4):
        for k in range(a.freed.starts[4 * cause + part], a.freed.starts[4 * cause + part + 1]):
            for j in range(flows.starts[4 * branch + part], flows.starts[4 * branch + part + 1]):
                change = sign * a.freed.values[k] * flows.values[j]
                _add(a.loose.rows, a.freed.columns[k], flows.columns[j], change)
                _add(a.loose.columns, flows.columns[j], a.freed.columns[k], change)


@inner
def _add(matrix: Rows, row: int, column: int, change: float) -> None:
    for k in range(matrix.starts[row], matrix.starts[row + 1]):
        if matrix.columns[k] == column:
            matrix.values[k] += change
