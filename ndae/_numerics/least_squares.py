"""Sparse weighted least squares (WLS) that compiled code can solve, and factorise again when the weights change.

With the matrix H and the weights W, the solution x obeys the normal equations Hᵀ·W·H·x = Hᵀ·W·data. The data
and the unknowns come in pairs, the two parts of a phasor.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ndae._numerics import blocks, quads
from ndae._numerics.arrays import Index, Real
from ndae._numerics.blocks import BlockRows, block_rows, row_product
from ndae._numerics.jit import inner, kernel
from ndae._numerics.linear import Unsigned, factorise, rows

_DOMINANCE = 1e-3  # any positive number makes the pattern's matrix diagonally dominant


class NormalFactors(NamedTuple):
    """The normal matrix as (I + lower)·(pivots⁻¹ + upper), with its pairs of unknowns in this `order`.

    `place` is the inverse of `order`. `is_stale` marks the rows that must be worked out again.
    """

    lower: BlockRows
    upper: BlockRows
    pivots: Real
    order: Unsigned
    place: Unsigned
    is_stale: np.ndarray
    row: Real
    vector: Real


class LeastSquares(NamedTuple):
    """H by `rows` and by `columns`, the `factors` of the normal matrix, and the normal equations' `right` side.

    `precision` is one over each datum's standard deviation. `root_weight` is the root of the weight now in use, which
    is zero for a missing datum.
    """

    rows: BlockRows
    columns: BlockRows
    precision: Real
    root_weight: Real
    factors: NormalFactors
    right: Real


def make_least_squares(matrix: sparse.csr_array, deviations: Real) -> LeastSquares:
    """The problem of fitting `matrix`·x to data with these standard deviations."""
    by_row = block_rows(matrix)
    problem = LeastSquares(
        rows=by_row,
        columns=block_rows(matrix.T),
        precision=1 / deviations,
        root_weight=np.zeros(len(deviations)),
        factors=_empty_factors(by_row, matrix.shape[1] // 2),
        right=np.zeros(matrix.shape[1]),
    )
    reweigh(problem, np.ones(len(deviations)))
    return problem


def _empty_factors(matrix: BlockRows, pairs: int) -> NormalFactors:
    """Room for the factors at any weights, in an order that keeps them sparse."""
    pattern = sparse.csr_array(
        (np.ones(len(matrix.columns)), matrix.columns, matrix.starts), (len(matrix.starts) - 1, pairs)
    )
    links = (pattern.T @ pattern > 0).astype(float)
    # No entry of a diagonally dominant M-matrix's factors cancels, so they show the whole pattern.
    model = factorise(sparse.diags_array(links.sum(axis=1) + _DOMINANCE) - links, positive=True)
    filled = sparse.csr_array((np.ones(len(model.lower.columns)), model.lower.columns, model.lower.starts), links.shape)
    by_level = np.argsort(_levels(filled), kind="stable")
    filled, order = filled[by_level][:, by_level], model.row_order[by_level]
    lower, upper = (BlockRows(*rows(half)[:2], np.zeros((half.nnz, 4))) for half in (filled, filled.T))
    return NormalFactors(
        lower=lower,
        upper=upper,
        pivots=np.zeros((pairs, 4)),
        order=order,
        place=np.argsort(order).astype(np.uint32),
        is_stale=np.ones(pairs, bool),
        row=np.zeros((pairs, 4)),
        vector=np.zeros(2 * pairs),
    )


def _levels(lower: sparse.csr_array) -> Index:
    """Each row's height in the elimination tree.

    Rows of one height do not depend on each other, so in this order the processor works on several at once.
    """
    levels = np.zeros(lower.shape[0], np.intp)
    for i, earlier in enumerate(np.split(lower.indices, lower.indptr[1:-1])):
        levels[i] = levels[earlier].max(initial=-1) + 1
    return levels


@kernel
def reweigh(problem: LeastSquares, trust: Real) -> None:
    """Scale each datum's precision by its entry of `trust`, and factorise if that is a change."""
    changed = False
    for j in range(len(trust)):
        root_weight = problem.precision[j] * trust[j]
        if root_weight != problem.root_weight[j]:
            problem.root_weight[j], changed = root_weight, True
            _mark_stale(problem, j)
    if changed:
        refactorise(problem)


@inner
def change_entry(problem: LeastSquares, row: int, column: int, change: float) -> None:
    """Change an entry of H that has a place in it. `refactorise` must follow."""
    blocks.add_to_entry(problem.rows, row, column, change)
    blocks.add_to_entry(problem.columns, column, row, change)
    _mark_stale(problem, row)


@inner
def _mark_stale(problem: LeastSquares, row: int) -> None:
    for k in range(problem.rows.starts[row // 2], problem.rows.starts[row // 2 + 1]):
        problem.factors.is_stale[problem.factors.place[problem.rows.columns[k]]] = True


@kernel
def refactorise(problem: LeastSquares) -> None:
    """Form each stale row of the normal matrix, and eliminate it with the rows before it.

    A row that is eliminated with a stale one is stale too. So a change in a few data touches only their path up the
    elimination tree, which is a small part of a large grid's factors.
    """
    lower, upper, pivots, order, place, is_stale, row, _ = problem.factors
    by_row, by_column, root_weight = problem.rows, problem.columns, problem.root_weight
    for i in range(len(order)):
        if not is_stale[i]:
            continue
        for k in range(by_column.starts[order[i]], by_column.starts[order[i] + 1]):
            data = by_column.columns[k]
            weights = root_weight[2 * data] ** 2, 0.0, 0.0, root_weight[2 * data + 1] ** 2
            weighted = blocks.product(blocks.load(by_column.values, k), weights)
            for j in range(by_row.starts[data], by_row.starts[data + 1]):
                blocks.add(row, place[by_row.columns[j]], 1.0, blocks.product(weighted, blocks.load(by_row.values, j)))
        for k in range(lower.starts[i], lower.starts[i + 1]):
            earlier = lower.columns[k]
            share = blocks.product(blocks.load(row, earlier), blocks.load(pivots, earlier))
            blocks.store(lower.values, k, share)
            blocks.store(row, earlier, blocks.ZERO)
            for j in range(upper.starts[earlier], upper.starts[earlier + 1]):
                blocks.add(row, upper.columns[j], -1.0, blocks.product(share, blocks.load(upper.values, j)))
        blocks.store(pivots, i, blocks.inverse(blocks.load(row, i)))
        blocks.store(row, i, blocks.ZERO)
        for k in range(upper.starts[i], upper.starts[i + 1]):
            blocks.store(upper.values, k, blocks.load(row, upper.columns[k]))
            blocks.store(row, upper.columns[k], blocks.ZERO)
            is_stale[upper.columns[k]] = True
        is_stale[i] = False


@inner
def set_data(problem: LeastSquares, data: Real) -> None:
    """Form the right side, Hᵀ·W·data. Most balances have no source, and cost nothing."""
    for j in range(len(problem.right)):
        problem.right[j] = 0.0
    for pair in range(len(data) // 2):
        change_data(problem, pair, data[2 * pair], data[2 * pair + 1])


@inner
def change_data(problem: LeastSquares, pair: int, first: float, second: float) -> None:
    """Update the right side for these changes in a pair of data."""
    if first == 0 and second == 0:
        return
    starts, columns, values = problem.rows
    first *= problem.root_weight[2 * pair] ** 2
    second *= problem.root_weight[2 * pair + 1] ** 2
    for k in range(starts[pair], starts[pair + 1]):
        at = np.uintp(2) * columns[k]
        x = problem.right[at] + values[k, 0] * first + values[k, 2] * second
        y = problem.right[at + np.uintp(1)] + values[k, 1] * first + values[k, 3] * second
        quads.store_pair(problem.right, columns[k], x, y)


@inner
def solve(problem: LeastSquares, x: Real) -> None:
    """Solve the normal equations for the right side as it stands."""
    lower, upper, pivots, order, _, _, _, vector = problem.factors
    for i in range(len(order)):
        first, second = row_product(lower, i, vector)
        quads.store_pair(vector, i, problem.right[2 * order[i]] - first, problem.right[2 * order[i] + 1] - second)
    for i in range(len(order) - 1, -1, -1):
        first, second = row_product(upper, i, vector)
        first, second = vector[2 * i] - first, vector[2 * i + 1] - second
        first, second = pivots[i, 0] * first + pivots[i, 1] * second, pivots[i, 2] * first + pivots[i, 3] * second
        quads.store_pair(vector, i, first, second)
        quads.store_pair(x, order[i], first, second)


@inner
def weigh_residuals(problem: LeastSquares, data: Real, x: Real, residuals: Real) -> None:
    """What x leaves of each datum, in standard deviations."""
    for pair in range(len(data) // 2):
        first, second = row_product(problem.rows, pair, x)
        residuals[2 * pair] = problem.root_weight[2 * pair] * (data[2 * pair] - first)
        residuals[2 * pair + 1] = problem.root_weight[2 * pair + 1] * (data[2 * pair + 1] - second)


@kernel
def fit_data(problem: LeastSquares, data: Real, x: Real, residuals: Real) -> None:
    """Set x to the best fit, and give its weighted residuals."""
    set_data(problem, data)
    solve(problem, x)
    weigh_residuals(problem, data, x, residuals)


def fitted_noise(problem: LeastSquares, deviations: Real, draws: int) -> tuple[Real, Real]:
    """Seeded samples of x and of the residuals, a row for each, when the data are noise of these deviations.

    They give covariances to a few per cent at a cost that grows only as the grid does.
    """
    noise = deviations * np.random.default_rng(0).standard_normal((draws, len(deviations)))
    solutions, residuals = np.zeros((draws, len(problem.right))), np.zeros_like(noise)
    for data, x, left in zip(noise, solutions, residuals, strict=True):
        fit_data(problem, data, x, left)
    return solutions, residuals
