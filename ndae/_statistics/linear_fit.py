"""A sparse least-squares problem whose rows are in standard deviations, and what it leaves of its data."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ndae._numerics.arrays import Index, Real

PROBES = 48  # draws of noise, which give a variance to about a fifth
UNUSED = 1e6  # pu; the deviation that leaves a row out
SMALLEST_SHARE = 1e-9  # of a row's error that stays in its residual; below this there is only rounding
_MOST_EXACT = 256  # rows whose redundancy is solved for one by one; more would cost the square of the grid's size
_DAMPING = 1e-6  # holds an island that nothing measures


class LinearFit:
    """Minimises the sum of the squares of data − `rows`·x."""

    def __init__(self, rows: sparse.csr_array) -> None:
        self.rows, self._columns = rows, rows.T.tocsr()
        normal = sparse.csc_array(self._columns @ rows + _DAMPING * sparse.eye_array(rows.shape[1]))
        self.factors = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        """Those of the normal matrix, whose inverse is the covariance of x."""

    def solve(self, data: Real) -> Real:
        """x, for a vector of data or for each column."""
        return np.asarray(self.factors.solve(self._columns @ data))

    def left(self, data: Real) -> Real:
        """The residuals."""
        return np.asarray(data - self.rows @ self.solve(data))

    def freeing(self, signatures: sparse.csr_array) -> "LinearFit":
        """With an unknown for each of these columns. Each also gets a last row, which expects it to be within 1."""
        if not signatures.shape[1]:
            return self
        priors = sparse.eye_array(signatures.shape[1])
        return LinearFit(sparse.block_array([[self.rows, signatures], [None, priors]], format="csr"))

    @cached_property
    def probes(self) -> Real:
        """The residuals of seeded draws of noise, a column for each."""
        return self.left(self._noise)

    def redundancy(self, rows: Index) -> tuple[Real, Real]:
        """The share of each of these rows' error that stays in its residual, and the share that goes into the fit.

        They add up to 1, but either may be too small to be found from the other.
        """
        if len(rows) > _MOST_EXACT:
            left, fitted = self.probes[rows], (self._noise - self.probes)[rows]
            return (left**2).mean(axis=1), (fitted**2).mean(axis=1)
        units = np.zeros((self.rows.shape[0], len(rows)))
        units[rows, np.arange(len(rows))] = 1
        left = self.left(units)
        return (left**2).sum(axis=0), ((units - left) ** 2).sum(axis=0)

    @cached_property
    def _noise(self) -> Real:
        return np.random.default_rng(0).standard_normal((self.rows.shape[0], PROBES))
