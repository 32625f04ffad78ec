"""Sparse products and solves for the compiled loops."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from ndae._numerics import quads
from ndae._numerics.arrays import Real
from ndae._numerics.jit import inner, kernel

Unsigned = NDArray[np.uint32]  # spares the compiled code its test for negative indices
_STRIP = 8  # rows; two quads, whose sums the processor can work on side by side


class Rows(NamedTuple):
    """A sparse matrix, row after row."""

    starts: Unsigned
    columns: Unsigned
    values: Real


class Strips(NamedTuple):
    """A matrix whose entries cluster, in strips of eight rows. A row of `values` is one column of one strip."""

    starts: Unsigned
    columns: Unsigned
    values: Real


class Factors(NamedTuple):
    """Sparse LU factors, with room for one solve."""

    lower: Rows
    upper: Rows
    pivots: Real
    row_order: Unsigned
    column_order: Unsigned
    work: Real


def rows(matrix: sparse.sparray) -> Rows:
    """A matrix in the form that `add_product` takes."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return Rows(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data.astype(float))


def strips(matrix: sparse.sparray | Real) -> Strips:
    """A matrix in the form that `add_strip_product` takes."""
    padded = sparse.csr_array(matrix, copy=True)
    padded.eliminate_zeros()
    padded.resize((math.ceil(matrix.shape[0] / _STRIP) * _STRIP, matrix.shape[1]))
    blocks = padded.tobsr((_STRIP, 1))
    values = np.array(blocks.data, float).reshape(-1, _STRIP)
    return Strips(blocks.indptr.astype(np.uint32), blocks.indices.astype(np.uint32), values)


def factorise(matrix: sparse.sparray, positive: bool = False) -> Factors:
    """Factorise a matrix with a symmetric pattern. A `positive` definite one needs no pivoting."""
    options = {"SymmetricMode": True, "Equil": False}
    lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0 if positive else 0.01, options=options)
    return Factors(
        rows(sparse.tril(lu.L, -1)),
        rows(sparse.triu(lu.U, 1)),
        1 / lu.U.diagonal(),
        np.argsort(lu.perm_r).astype(np.uint32),
        np.argsort(lu.perm_c).astype(np.uint32),
        np.zeros(matrix.shape[0]),
    )


@inner
def add_product(matrix: Rows, vector: Real, total: Real) -> None:
    """total += matrix·vector"""
    starts, columns, values = matrix
    for i in range(len(starts) - 1):
        value = total[i]
        for k in range(starts[i], starts[i + 1]):
            value += values[k] * vector[columns[k]]
        total[i] = value


@inner
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Write `source` into the start of `target`. Assigning to a slice would need Numba's runtime."""
    for j in range(len(source)):
        target[j] = source[j]


@inner
def dot(a: Real, b: Real) -> float:
    """aᵀ·b"""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@kernel
def add_strip_product(matrix: Strips, vector: Real, total: Real) -> None:
    """total += matrix·vector"""
    starts, columns, values = matrix
    for strip in range(len(starts) - 1):
        upper = lower = quads.zeros()
        for k in range(starts[strip], starts[strip + 1]):
            factor = quads.repeated(vector[columns[k]])
            upper = quads.multiply_add(quads.quad(values, 2 * k), factor, upper)
            lower = quads.multiply_add(quads.quad(values, 2 * k + 1), factor, lower)
        part = total[_STRIP * strip :]
        if len(part) >= _STRIP:
            quads.add_to(part, 0, upper)
            quads.add_to(part, 1, lower)
        else:
            sums = quads.numbers(upper) + quads.numbers(lower)
            for j in range(len(part)):
                part[j] += sums[j]


@inner
def solve(factors: Factors, right: Real, result: Real) -> None:
    """result = matrix⁻¹·right"""
    work = factors.work
    starts, columns, values = factors.lower
    for i in range(len(work)):
        value = right[factors.row_order[i]]
        for k in range(starts[i], starts[i + 1]):
            value -= values[k] * work[columns[k]]
        work[i] = value
    starts, columns, values = factors.upper
    for i in range(len(work) - 1, -1, -1):
        value = work[i]
        for k in range(starts[i], starts[i + 1]):
            value -= values[k] * work[columns[k]]
        work[i] = result[factors.column_order[i]] = value * factors.pivots[i]
