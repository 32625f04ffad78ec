"""Names for the array types in use, the real form of complex matrices, and a quick median."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Index = NDArray[np.intp]


def real_form(linear: sparse.sparray, conjugate: sparse.sparray | None = None) -> sparse.csr_array:
    """The real matrix of v -> linear·v + conjugate·conj(v), with real and imaginary parts interleaved."""
    rows, columns, values = [], [], []
    for part, sign in ((linear, 1), *([] if conjugate is None else [(conjugate, -1)])):
        entries = sparse.coo_array(part)
        real, imaginary = entries.data.real, entries.data.imag
        for i, j, value in ((0, 0, real), (1, 0, imaginary), (0, 1, -sign * imaginary), (1, 1, sign * real)):
            rows.append(2 * entries.row + i)
            columns.append(2 * entries.col + j)
            values.append(value)
    places, shape = (np.concatenate(rows), np.concatenate(columns)), (2 * linear.shape[0], 2 * linear.shape[1])
    matrix = sparse.csr_array((np.concatenate(values), places), shape=shape, dtype=float)
    matrix.eliminate_zeros()
    return matrix


def column_medians(values: Real) -> Real:
    """As `numpy.nanmedian` along the first axis, which is several times slower and warns of an empty column."""
    ordered, counts = np.sort(values, axis=0), np.count_nonzero(~np.isnan(values), axis=0, keepdims=True)
    return np.asarray(np.take_along_axis(ordered, np.concatenate([(counts - 1) // 2, counts // 2]), 0).mean(axis=0))
