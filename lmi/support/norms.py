"""The size of a gain."""

import math

from scipy import linalg

from lmi._problem.system import Matrix


def spectral_norm(matrix: Matrix) -> float:
    """The largest singular value."""
    gram = matrix @ matrix.T if len(matrix) < len(matrix.T) else matrix.T @ matrix
    return math.sqrt(linalg.eigvalsh(gram, subset_by_index=[len(gram) - 1] * 2)[0])
