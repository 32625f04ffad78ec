"""The network's voltages and currents from one frame, given the machines' internal voltages.

The fit's data are minus the sources of the algebraic equations, and then the measurements.
"""

import math
from typing import NamedTuple

import numpy as np

from ndae._arrays import Complex, Index, Real
from ndae._fitting.least_squares import Fit, keep_only, least_squares, make_fit, residuals
from ndae._runtime.jit import finite, inner, zero
from ndae._runtime.linear import dot, solve
from ndae._runtime.plant import Plant, sources
from ndae._system.matrices import Matrices

SURPRISE = 6.0**2  # a squared residual, in standard deviations, that noise does not reach
MOST_CAUSES = 4
CALM, LEARNT, MISFITS, FITS, DIRECTIONS = range(5)
"""The counters: 1 while the grid is settled; the frames that `usual` was learnt from; the frames in a row that did
not fit; the frames that did fit since the last that did not; and the rows of `basis` to take out of this frame."""
_LOAD_MEMORY = 0.25  # s
_MILD_FEEDBACK, _REPEATS = 0.4, 3


class Frame(NamedTuple):
    """The fit of the latest frame, and what carries over to the next.

    `usual` is how far the loads have lately been from the case's, and `predicted` the stators' data before the
    states were corrected. Each row of `changes` to the data leaves that row of `basis` as its residuals.
    """

    xi: Real
    counters: Index
    usual: Real
    predicted: Real
    s: Real
    given: Real
    present: Real
    correction: Real
    data: Real
    residual: Real
    basis: Real
    changes: Real


def network_fit(matrices: Matrices, stator: Real | None = None) -> Fit:
    """The fit with the design's weights, or with this deviation for each unit's internal voltage."""
    deviations = matrices.deviations
    if stator is not None:
        deviations[matrices.stator_rows] = np.repeat(stator, 2)
    return make_fit(matrices.fit_matrix, deviations)


def first_frame(matrices: Matrices) -> Frame:
    """The memory before any frame, at the operating point."""
    size, xi = matrices.fit_matrix.shape[0], matrices.model.xi0.view(float).copy()
    usual, predicted = np.split(np.zeros(len(xi)), [matrices.stator_rows.start])
    given, correction, data, residual = np.zeros((4, size))
    basis, changes = np.zeros((2, 4 * MOST_CAUSES, size))
    counters, s = np.array([1, -1, 0, 0, 0]), np.zeros(len(xi))
    return Frame(xi, counters, usual, predicted, s, given, np.ones(size), correction, data, residual, basis, changes)


@inner
def fit_frame(plant: Plant, fit: Fit, f: Frame, phasors: Complex, emf: Complex, angle: float, h: float) -> bool:
    """Fit ξ and the residuals to new phasors, in the frame at `angle`. Returns whether they fit."""
    first, back = len(f.xi), complex(math.cos(angle), -math.sin(angle))
    if f.counters[CALM] and not f.counters[MISFITS]:
        f.counters[LEARNT] += 1
        if f.counters[LEARNT] % 2:  # every other frame is enough
            _learn_loads(fit, f, max(2 * h / _LOAD_MEMORY, 2 / (f.counters[LEARNT] + 1)))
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
    refit(plant, fit, f, emf, zero() == 0)
    residuals(fit, f.data, f.xi, f.residual)
    for j in range(len(f.predicted)):
        f.predicted[j] = f.given[len(f.usual) + j]
    surprises = f.counters[DIRECTIONS] = 0
    for j in range(len(f.residual)):
        surprises += (f.residual[j] ** 2 > SURPRISE) & ((j < len(f.usual)) | (j >= first))
    f.counters[MISFITS] = f.counters[MISFITS] + 1 if surprises else 0
    f.counters[FITS] += not surprises
    return not surprises


@inner
def _learn_loads(fit: Fit, f: Frame, share: float) -> None:
    starts, columns, values = fit.rows
    for j in range(len(f.usual)):
        error = -f.data[j]
        for k in range(starts[j], starts[j + 1]):
            error += values[k] * f.xi[columns[k]]
        f.usual[j] += share * (f.correction[j] == 0) * (error - f.usual[j])


@inner
def fit_again(plant: Plant, fit: Fit, f: Frame, emf: Complex) -> None:
    """Fit ξ and the residuals to the same frame, without its causes, for these internal voltages."""
    for again in range(1 + (f.counters[DIRECTIONS] > 0)):
        for i in range(again * f.counters[DIRECTIONS]):
            amount = dot(f.basis[i], f.residual)
            for j in range(len(f.correction)):
                f.correction[j] -= amount * f.changes[i, j]
        refit(plant, fit, f, emf, zero() == 0)
        residuals(fit, f.data, f.xi, f.residual)


@inner
def refit(plant: Plant, fit: Fit, f: Frame, emf: Complex, anew: bool) -> None:
    """Fit ξ to the same frame for other internal voltages. Unless `anew`, only they have changed since the last fit.

    A salient rotor's source depends on its own current. Near its place at rest, the last fit's current will do. Far
    from there the fit is repeated, damped so that it converges.
    """
    worst = 0.0
    for k in range(len(emf)):
        worst = max(worst, _feedback(plant, k))
    for again in range(1 + _REPEATS * (worst > _MILD_FEEDBACK)):
        sources(plant, emf, f.xi, f.s)
        for k in range(len(emf) * (again > 0)):
            kept = 1 - 1 / (1 + _feedback(plant, k))
            for j in range(len(f.usual) + 2 * k, len(f.usual) + 2 * k + 2):
                f.s[j] -= kept * (f.given[j] + f.s[j])
        for j in range(len(f.s)):
            if not anew and f.given[j] != -f.s[j]:
                change = fit.root[j] ** 2 * (-f.s[j] - f.given[j])
                for k in range(fit.rows.starts[j], fit.rows.starts[j + 1]):
                    fit.right[fit.rows.columns[k]] += fit.rows.values[k] * change
            f.given[j] = -f.s[j]
        for j in range(len(f.data)):
            f.data[j] = f.given[j] + f.correction[j]
        if anew:
            least_squares(fit, f.data, f.xi)
        else:
            solve(fit.factors, fit.right, f.xi)


@inner
def _feedback(plant: Plant, unit: int) -> float:
    """The most by which an error in the current that a unit's source takes comes back in the fit."""
    return 2 * plant.softness[unit] * abs((plant.turn[unit] * plant.turn0[unit].conjugate()).imag)
