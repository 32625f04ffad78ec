"""Fitting phasors to the network's equations alone, whatever the machines do."""

import numpy as np
from scipy import sparse

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Real
from ndae._statistics.linear_fit import LinearFit


class TerminalFit(LinearFit):
    """With these `deviations` for the balances and the stators, and the `noise` for the channels.

    `channel_rows` has the two rows of each channel.
    """

    def __init__(self, matrices: Matrices, deviations: Real, noise: Real) -> None:
        self._channel_noise = noise
        self.channel_rows = np.arange(len(deviations))[matrices.layout.channels].reshape(-1, 2)
        deviations = np.r_[deviations[: matrices.layout.first_channel_row], np.repeat(noise, 2)]
        super().__init__(sparse.csr_array(sparse.diags_array(1 / deviations) @ matrices.fit_matrix))

    def residuals_of(self, changes: Complex) -> Real:
        """A row of residuals for each row of changes in the phasors."""
        data = np.zeros((self.rows.shape[0], len(changes)))
        data[self.channel_rows.ravel()] = np.ascontiguousarray(changes / self._channel_noise).view(float).T
        return self.left(data).T
