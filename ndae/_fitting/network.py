"""The network's voltages and currents from one frame, given the machines' internal voltages.

The fit's data are minus the sources of the algebraic equations, and then the measurements.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ndae._arrays import Complex, Index, Real
from ndae._fitting.anomalies import MOST_CAUSES, Anomalies, choose_causes, list_anomalies, remove_causes
from ndae._fitting.least_squares import Fit, keep_only, least_squares, make_fit, residuals
from ndae._runtime.jit import finite, kernel
from ndae._runtime.plant import Plant, sources
from ndae._system.matrices import Matrices

_LOOSE_STATOR = 0.02  # pu; a prediction of an internal voltage is not six times this far off


class Network(NamedTuple):
    """What is fixed for one topology."""

    fit: Fit
    anomalies: Anomalies


class Frame(NamedTuple):
    """The fit of the latest frame. `allowance` is the seconds for which a cause may still hide a machine."""

    xi: Real
    causes: Index
    allowance: Real
    s: Real
    given: Real
    present: Real
    correction: Real
    data: Real
    residual: Real


def make_network(matrices: Matrices, stator: Real | None = None) -> Network:
    """The fit with the design's weights, or with this deviation for each unit's internal voltage."""
    m, buses = matrices, 2 * len(matrices.model.buses)
    matrix = sparse.vstack([m.network, m.measured], format="csr")
    deviations = m.deviations
    stators = slice(buses, m.network.shape[0])
    if stator is not None:
        deviations[stators] = np.repeat(stator, 2)
    fit = make_fit(matrix, deviations)
    deviations[stators] = np.maximum(deviations[stators], _LOOSE_STATOR)
    return Network(fit, list_anomalies(m.case, m.channels, make_fit(matrix, deviations)))


def first_frame(network: Network, xi: Complex) -> Frame:
    """The memory before any frame, with ξ at these phasors."""
    size, start = len(network.fit.root), xi.view(float).copy()
    given, correction, data, residual = np.zeros((4, size))
    causes = np.full((2, MOST_CAUSES), -1)
    return Frame(start, causes, np.zeros(1), np.zeros(len(start)), given, np.ones(size), correction, data, residual)


@kernel
def fit_frame(plant: Plant, network: Network, f: Frame, phasors: Complex, emf: Complex, angle: float, h: float) -> int:
    """Fit ξ and the residuals to new phasors, in the frame at `angle`. Returns how many causes were taken out."""
    first, back = len(f.xi), complex(math.cos(angle), -math.sin(angle))
    for c in range(len(phasors)):
        there, row = finite(phasors[c].real) and finite(phasors[c].imag), first + 2 * c
        turned = phasors[c] * back if there else 0j
        f.given[row], f.given[row + 1] = turned.real, turned.imag
        f.present[row] = f.present[row + 1] = there
    for j in range(len(f.correction)):
        f.correction[j] = 0.0
    keep_only(network.fit, f.present)
    refit(plant, network.fit, f, emf)
    residuals(network.fit, f.data, f.xi, f.residual)
    count = choose_causes(network.anomalies, f.data, f.present, f.residual, f.causes, f.allowance, h)
    if count:
        remove_causes(network.anomalies, f.causes[0, :count], network.fit, f.residual, f.correction)
        refit(plant, network.fit, f, emf)
        residuals(network.fit, f.data, f.xi, f.residual)
    return count


@kernel
def refit(plant: Plant, fit: Fit, f: Frame, emf: Complex) -> None:
    """Fit ξ to the same frame for other internal voltages."""
    sources(plant, emf, f.xi, f.s)
    for j in range(len(f.s)):
        f.given[j] = -f.s[j]
    for j in range(len(f.data)):
        f.data[j] = f.given[j] + f.correction[j]
    least_squares(fit, f.data, f.xi)
