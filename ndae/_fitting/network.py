"""The network's voltages and currents from one frame, given the machines' internal voltages.

The fit's data are minus the sources of the algebraic equations, and then the measurements.
"""

import math
from typing import NamedTuple

import numpy as np

from ndae._arrays import Complex, Index, Real
from ndae._fitting.anomalies import MOST_CAUSES, Anomalies, choose_causes, freed_data, list_anomalies, remove_causes
from ndae._fitting.least_squares import Fit, keep_only, least_squares, make_fit, residuals
from ndae._fitting.screen import BLAMED
from ndae._runtime.jit import finite, kernel
from ndae._runtime.plant import Plant, sources
from ndae._system.matrices import Matrices

_LOOSE_STATOR = 0.02  # pu; a prediction of an internal voltage is not six times this far off
_LOAD_MEMORY = 0.25  # s
_LOOK_AFTER, _LOOK_EVERY = 0.15, 1.0  # s of lasting misfit


class Network(NamedTuple):
    """What is fixed for one topology."""

    fit: Fit
    anomalies: Anomalies


class Frame(NamedTuple):
    """The fit of the latest frame, and what carries over to the next.

    `usual` is how far the loads have lately been from the case's; it is learnt while `calm` is set. `counters` holds
    the frames in a row that did not fit, and those learnt from. `allowance` is the seconds for which a cause may
    still hide a machine.
    """

    xi: Real
    causes: Index
    counters: Index
    calm: Index
    allowance: Real
    usual: Real
    predicted: Real
    s: Real
    given: Real
    present: Real
    correction: Real
    data: Real
    residual: Real


def make_network(matrices: Matrices, stator: Real | None = None) -> Network:
    """The fit with the design's weights, or with this deviation for each unit's internal voltage."""
    m, deviations = matrices, matrices.deviations
    stators = slice(2 * len(m.model.buses), m.network.shape[0])
    if stator is not None:
        deviations[stators] = np.repeat(stator, 2)
    fit = make_fit(m.fit_matrix, deviations)
    deviations[stators] = np.maximum(deviations[stators], _LOOSE_STATOR)
    return Network(fit, list_anomalies(m.case, freed_data(m.case, m.channels), make_fit(m.fit_matrix, deviations)))


def first_frame(network: Network, xi: Complex) -> Frame:
    """The memory before any frame, with ξ at these phasors."""
    size, start = len(network.fit.root), xi.view(float).copy()
    given, correction, data, residual = np.zeros((4, size))
    carried = np.full((2, MOST_CAUSES), -1), np.array([0, -1]), np.ones(1, np.intp), np.zeros(1)
    usual, predicted = np.split(np.zeros(len(start)), network.anomalies.stators[:1])
    return Frame(
        start, *carried, usual, predicted, np.zeros(len(start)), given, np.ones(size), correction, data, residual
    )


@kernel
def fit_frame(
    plant: Plant, network: Network, f: Frame, phasors: Complex, marks: np.ndarray, emf: Complex, angle: float, h: float
) -> bool:
    """Fit ξ and the residuals to new phasors, in the frame at `angle`. Returns whether a misfit is lasting."""
    fit, first, back = network.fit, len(f.xi), complex(math.cos(angle), -math.sin(angle))
    if f.calm[0] and not f.counters[0]:
        f.counters[1] += 1
        residuals(fit, f.data[: len(f.usual)], f.xi, f.residual)
        share = max(h / _LOAD_MEMORY, 1 / max(f.counters[1], 1))
        for j in range(len(f.usual)):
            f.usual[j] -= share * (f.correction[j] == 0) * (f.residual[j] / fit.precision[j] + f.usual[j])
    for j in range(len(f.correction)):
        f.correction[j] = 0.0
    for c in range(len(phasors)):
        there, row = finite(phasors[c].real + phasors[c].imag), first + 2 * c
        turned = phasors[c] * back if there else 0j
        f.given[row], f.given[row + 1] = turned.real, turned.imag
        f.present[row] = f.present[row + 1] = there
        if not there:  # the buses that it showed lean on their recent loads
            for k in range(fit.rows.starts[row], fit.rows.starts[row + 2]):
                if fit.rows.columns[k] < len(f.usual):
                    f.correction[fit.rows.columns[k]] = f.usual[fit.rows.columns[k]]
    keep_only(fit, f.present)
    refit(plant, fit, f, emf)
    residuals(fit, f.data, f.xi, f.residual)
    for j in range(len(f.predicted)):
        f.predicted[j] = f.given[len(f.usual) + j]
    count = choose_causes(network.anomalies, f.data, f.present, f.residual, f.causes, f.allowance, h)
    f.counters[0] = 0 if count < 0 else f.counters[0] + 1
    if count > 0:
        causes, buses = f.causes[0, :count], len(f.usual) // 2
        fit_again(plant, network, f, emf)
        blame = f.calm[0] > 0
        for cause in causes:
            blame &= buses <= cause < buses + len(phasors)
        for cause in causes[: count * blame]:
            marks[cause - buses] |= BLAMED
    return count >= 0 and f.counters[0] % math.ceil(_LOOK_EVERY / h) == math.ceil(_LOOK_AFTER / h)


@kernel
def fit_again(plant: Plant, network: Network, f: Frame, emf: Complex) -> None:
    """Fit ξ and the residuals to the same frame, without its causes, for these internal voltages."""
    refit(plant, network.fit, f, emf)
    residuals(network.fit, f.data, f.xi, f.residual)
    count = 0
    for cause in f.causes[0]:
        count += cause >= 0
    if count:
        remove_causes(network.anomalies, f.causes[0, :count], network.fit, f.residual, f.correction)
        refit(plant, network.fit, f, emf)
        residuals(network.fit, f.data, f.xi, f.residual)


@kernel
def refit(plant: Plant, fit: Fit, f: Frame, emf: Complex) -> None:
    """Fit ξ to the same frame for other internal voltages."""
    sources(plant, emf, f.xi, f.s)
    for j in range(len(f.s)):
        f.given[j] = -f.s[j]
    for j in range(len(f.data)):
        f.data[j] = f.given[j] + f.correction[j]
    least_squares(fit, f.data, f.xi)
