"""Sparse weighted least squares that compiled code can solve, and factorise again when data go missing."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ndae._arrays import Real
from ndae._runtime.jit import inner, kernel
from ndae._runtime.linear import Factors, Rows, Unsigned, add_product, factorise, rows, solve


class Fit(NamedTuple):
    """Minimises ‖root·(data - rows·ξ)‖. `root` is `precision` where the data are present, and zero elsewhere."""

    rows: Rows
    columns: Rows
    precision: Real
    root: Real
    factors: Factors
    place: Unsigned
    weighted: Real
    right: Real


def make_fit(matrix: sparse.csr_array, deviations: Real) -> Fit:
    """The fit of `matrix`·ξ to data with these standard deviations."""
    links = (abs(matrix).T @ abs(matrix) > 0).astype(float)
    # No entry of a diagonally dominant M-matrix's factors cancels, so they show the pattern for any weights.
    factors = factorise(sparse.diags_array(links.sum(axis=1) + 1e-3) - links, positive=True)
    for part in (factors.lower, factors.upper):
        for first, last in zip(part.starts[:-1], part.starts[1:], strict=True):
            part.columns[first:last].sort()
    place = np.argsort(factors.row_order).astype(np.uint32)
    scratch = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1])
    fit = Fit(rows(matrix), rows(matrix.T), 1 / deviations, np.zeros(len(deviations)), factors, place, *scratch)
    keep_only(fit, np.ones(len(deviations)))
    return fit


@kernel
def keep_only(fit: Fit, present: Real) -> None:
    """Scale each datum's precision by its entry of `present`, and factorise if that is a change."""
    changed = False
    for j in range(len(present)):
        changed |= fit.root[j] != fit.precision[j] * present[j]
        fit.root[j] = fit.precision[j] * present[j]
    if changed:
        factorise_anew(fit)


@inner
def factorise_anew(fit: Fit) -> None:
    """Form each row of the normal matrix, and eliminate it with the rows before it."""
    lower, upper, pivots, order, _, work = fit.factors
    for i in range(len(work)):
        work[i] = 0.0
    for i in range(len(work)):
        for k in range(fit.columns.starts[order[i]], fit.columns.starts[order[i] + 1]):
            row = fit.columns.columns[k]
            weighted = fit.columns.values[k] * fit.root[row] ** 2
            for j in range(fit.rows.starts[row], fit.rows.starts[row + 1]):
                work[fit.place[fit.rows.columns[j]]] += weighted * fit.rows.values[j]
        for k in range(lower.starts[i], lower.starts[i + 1]):
            row = lower.columns[k]
            share = lower.values[k] = work[row] * pivots[row]
            work[row] = 0.0
            for j in range(upper.starts[row], upper.starts[row + 1]):
                work[upper.columns[j]] -= share * upper.values[j]
        pivots[i], work[i] = 1 / work[i], 0.0
        for k in range(upper.starts[i], upper.starts[i + 1]):
            upper.values[k] = work[upper.columns[k]]
            work[upper.columns[k]] = 0.0


@kernel
def least_squares(fit: Fit, data: Real, xi: Real) -> None:
    """Set ξ to the best fit."""
    for j in range(len(data)):
        fit.weighted[j] = fit.root[j] ** 2 * data[j]
    for j in range(len(xi)):
        fit.right[j] = 0.0
    add_product(fit.columns, fit.weighted, fit.right)
    solve(fit.factors, fit.right, xi)


@kernel
def residuals(fit: Fit, data: Real, xi: Real, result: Real) -> None:
    """What ξ leaves of the data, in standard deviations."""
    starts, columns, values = fit.rows
    for i in range(len(data)):
        value = data[i]
        for k in range(starts[i], starts[i + 1]):
            value -= values[k] * xi[columns[k]]
        result[i] = fit.root[i] * value


def fitted_noise(fit: Fit, deviations: Real, draws: int) -> tuple[Real, Real]:
    """Seeded samples of ξ and of the residuals, a row for each, when the data are noise of these deviations.

    They give covariances to a few per cent at a cost that grows only as the grid does.
    """
    noise = deviations * np.random.default_rng(0).standard_normal((draws, len(deviations)))
    xi, left = np.zeros((draws, len(fit.right))), np.zeros_like(noise)
    for data, solution, residual in zip(noise, xi, left, strict=True):
        least_squares(fit, data, solution)
        residuals(fit, data, solution, residual)
    return xi, left
