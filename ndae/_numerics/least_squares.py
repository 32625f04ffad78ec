"""Sparse weighted least squares (WLS) that compiled code can solve, and factorise again when the weights change.

With the matrix H and the weights W, the solution x obeys the normal equations Hᵀ·W·H·x = Hᵀ·W·data.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ndae._numerics.arrays import Real
from ndae._numerics.jit import inner, kernel
from ndae._numerics.linear import Factors, Rows, Unsigned, add_product, factorise, rows, solve

_DOMINANCE = 1e-3  # any positive number makes the pattern's matrix diagonally dominant


class LeastSquares(NamedTuple):
    """H by `rows` and by `columns`, and the `factors` of the normal matrix.

    `precision` is one over each datum's standard deviation. `root_weight` is the root of the weight now in use, which
    is zero for a missing datum. `place` is each unknown's position in the factors, and `right` the normal equations'
    right side.
    """

    rows: Rows
    columns: Rows
    precision: Real
    root_weight: Real
    factors: Factors
    place: Unsigned
    weighted: Real
    right: Real


def make_least_squares(matrix: sparse.csr_array, deviations: Real) -> LeastSquares:
    """The problem of fitting `matrix`·x to data with these standard deviations."""
    links = (abs(matrix).T @ abs(matrix) > 0).astype(float)
    # No entry of a diagonally dominant M-matrix's factors cancels, so they show the pattern for any weights.
    factors = factorise(sparse.diags_array(links.sum(axis=1) + _DOMINANCE) - links, positive=True)
    problem = LeastSquares(
        rows=rows(matrix),
        columns=rows(matrix.T),
        precision=1 / deviations,
        root_weight=np.zeros(len(deviations)),
        factors=factors,
        place=np.argsort(factors.row_order).astype(np.uint32),
        weighted=np.zeros(matrix.shape[0]),
        right=np.zeros(matrix.shape[1]),
    )
    reweigh(problem, np.ones(len(deviations)))
    return problem


@kernel
def reweigh(problem: LeastSquares, trust: Real) -> None:
    """Scale each datum's precision by its entry of `trust`, and factorise if that is a change."""
    changed = False
    for j in range(len(trust)):
        root_weight = problem.precision[j] * trust[j]
        changed |= root_weight != problem.root_weight[j]
        problem.root_weight[j] = root_weight
    if changed:
        refactorise(problem)


@inner
def refactorise(problem: LeastSquares) -> None:
    """Form each row of the normal matrix, and eliminate it with the rows before it."""
    lower, upper, pivots, order, _, work = problem.factors
    by_row, by_column = problem.rows, problem.columns
    for i in range(len(work)):
        work[i] = 0.0
    for i in range(len(work)):
        for k in range(by_column.starts[order[i]], by_column.starts[order[i] + 1]):
            row = by_column.columns[k]
            weighted = by_column.values[k] * problem.root_weight[row] ** 2
            for j in range(by_row.starts[row], by_row.starts[row + 1]):
                work[problem.place[by_row.columns[j]]] += weighted * by_row.values[j]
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


@inner
def set_data(problem: LeastSquares, data: Real) -> None:
    """Form the right side, Hᵀ·W·data."""
    for j in range(len(data)):
        problem.weighted[j] = problem.root_weight[j] ** 2 * data[j]
    for j in range(len(problem.right)):
        problem.right[j] = 0.0
    add_product(problem.columns, problem.weighted, problem.right)


@inner
def change_datum(problem: LeastSquares, row: int, change: float) -> None:
    """Update the right side for a change in one datum."""
    starts, columns, values = problem.rows
    weighted = problem.root_weight[row] ** 2 * change
    for k in range(starts[row], starts[row + 1]):
        problem.right[columns[k]] += values[k] * weighted


@inner
def fitted_value(problem: LeastSquares, row: int, x: Real) -> float:
    """One entry of H·x."""
    starts, columns, values = problem.rows
    value = 0.0
    for k in range(starts[row], starts[row + 1]):
        value += values[k] * x[columns[k]]
    return value


@inner
def weigh_residuals(problem: LeastSquares, data: Real, x: Real, residuals: Real) -> None:
    """What x leaves of each datum, in standard deviations."""
    for j in range(len(data)):
        residuals[j] = problem.root_weight[j] * (data[j] - fitted_value(problem, j, x))


@kernel
def fit_data(problem: LeastSquares, data: Real, x: Real, residuals: Real) -> None:
    """Set x to the best fit, and give its weighted residuals."""
    set_data(problem, data)
    solve(problem.factors, problem.right, x)
    weigh_residuals(problem, data, x, residuals)


def fitted_noise(problem: LeastSquares, deviations: Real, draws: int) -> tuple[Real, Real]:
    """Seeded samples of x and of the residuals, a row for each, when the data are noise of these deviations.

    They give covariances to a few per cent at a cost that grows only as the grid does.
    """
    noise = deviations * np.random.default_rng(0).standard_normal((draws, len(deviations)))
    solutions, residuals = np.zeros((draws, len(problem.right))), np.zeros_like(noise)
    for data, x, own in zip(noise, solutions, residuals, strict=True):
        fit_data(problem, data, x, own)
    return solutions, residuals
