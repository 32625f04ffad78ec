"""Names for the array types in use, and the real form of complex matrices."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Index = NDArray[np.intp]


def real_form(linear: sparse.sparray, conjugate: sparse.sparray | None = None) -> sparse.csr_array:
    """The real matrix of v -> linear·v + conjugate·conj(v), with real and imaginary parts interleaved."""
    matrix = sparse.kron(linear.real, np.eye(2)) + sparse.kron(linear.imag, [[0, -1.0], [1, 0]])
    if conjugate is not None:
        matrix += sparse.kron(conjugate.real, [[1.0, 0], [0, -1]]) + sparse.kron(conjugate.imag, [[0, 1.0], [1, 0]])
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix
