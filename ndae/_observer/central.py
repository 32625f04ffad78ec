"""Running one gain for the whole grid."""

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real
from ndae._observer.gain import Gain
from ndae._observer.sampling import Sampling
from ndae._observer.stages.central_correction import CentralCorrection


class CentralGain(Gain):
    """The implicit `gain` of a `sampling`, and the `variances` of the units' internal voltages that go with it."""

    def __init__(self, sampling: Sampling, gain: Real, variances: Real) -> None:
        super().__init__(sampling.matrices, sampling.h)
        self._sampling, self._gain, self._variances = sampling, gain, variances

    @property
    def spectral_radius(self) -> float:
        """The factor by which the slowest linearised error shrinks in a step."""
        return self._sampling.spectral_radius(self._gain)

    def is_stable(self) -> bool:
        return self.spectral_radius < 1

    def carried_to(self, matrices: Matrices) -> "CentralGain":
        """The gain acts like a covariance of the states, times their effect on the internal voltages.

        That effect turns with each rotor, so the gain's columns are turned too. Noisier channels would slow the loop
        until it became unstable, so each unit's part of the covariance grows by as much as its information has shrunk.
        """
        old, new = self.designed.model, matrices.model
        sampling = Sampling(matrices, self._sampling.estimated, self.h)
        growth = np.maximum(self._sampling.information_by_unit / sampling.information_by_unit, 1)
        growth = np.where(matrices.is_running, growth, 1)
        turn = np.exp(1j * (new.z0 - old.z0)[new.angle_states])
        turned = (np.ascontiguousarray(self._gain).view(complex) * turn).view(float)
        return CentralGain(sampling, self._scaled(turned, np.sqrt(growth)), self._variances * growth)

    def deviations(self, matrices: Matrices) -> Real:
        return matrices.deviations

    def correction(self, matrices: Matrices) -> CentralCorrection:
        sampling = self._sampling
        if matrices is not self.designed:
            sampling = Sampling(matrices, sampling.estimated, self.h)
        return sampling.correction(self._scaled(self._gain, 1.0 * matrices.is_running), self._variances)

    def _scaled(self, gain: Real, factors: Real) -> Real:
        """A gain with each unit's rows, and each unit's columns, times its factor."""
        return np.asarray(
            np.repeat(factors, np.diff(self.designed.model.offsets))[:, None] * gain * np.repeat(factors, 2)
        )
