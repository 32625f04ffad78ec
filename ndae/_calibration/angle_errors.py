"""The error in each rotor angle that a choice of channels would leave, by the error bars' own model."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import sparse

from ndae._calibration.steady_errors import LEAST_ANGLE_ERROR, StaticErrorModel
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real
from ndae._statistics.linear_fit import LinearFit
from ndae._statistics.tuning import Tuning


class StaticAngleErrors:
    """A `pmu_placement.AngleErrors` for any choice among the matrices' channels, with exact machine data."""

    def __init__(self, matrices: Matrices, accuracy: Accuracy) -> None:
        static, count = StaticErrorModel(matrices, accuracy, Tuning(), have_agreed=False), len(matrices.channels)
        self.units = tuple(unit.name for unit in matrices.model.units)
        self._place = {channel.name: k for k, channel in enumerate(matrices.channels)}
        self._channel_rows, self._prior_rows = static.rows[: 2 * count], static.rows[2 * count :]
        self._to_angles = static.to_states[matrices.model.angle_states].toarray().T

    def variances(self, channels: Collection[str], additions: Sequence[Collection[str]]) -> Real:
        """One factorisation serves all the additions, each as an update of low rank."""
        factors = LinearFit(sparse.vstack([self._rows(channels), self._prior_rows], format="csr")).factors
        covariance = factors.solve(self._to_angles)  # of the unknowns with the angles
        found = np.tile((self._to_angles * covariance).sum(axis=0), (len(additions), 1))
        for row, addition in zip(found, additions, strict=True):
            if addition:
                added = self._rows(addition)
                shared, spread = added @ covariance, added @ factors.solve(added.T.toarray())
                row -= (shared * np.linalg.solve(np.eye(len(spread)) + spread, shared)).sum(axis=0)
        return np.asarray(np.maximum(found, 0) + LEAST_ANGLE_ERROR**2)

    def _rows(self, channels: Collection[str]) -> sparse.csr_array:
        places = np.array(sorted(self._place[name] for name in channels), int)
        return self._channel_rows[np.r_[places, places + len(self._place)]]
