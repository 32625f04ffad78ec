"""Running one gain for the whole grid."""

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real
from ndae._observer.gain import Gain
from ndae._observer.sampling import Sampling
from ndae._observer.stages.central_correction import CentralCorrection


class CentralGain(Gain):
    """The implicit `gain` of a `sampling`, with the Lyapunov matrix X that was found with it."""

    def __init__(self, sampling: Sampling, gain: Real, X: Real) -> None:
        super().__init__(sampling.matrices, sampling.h)
        self._sampling, self._gain, self._variances = sampling, gain, sampling.variances(X)

    @property
    def spectral_radius(self) -> float:
        """The factor by which the slowest linearised error shrinks in a step."""
        return self._sampling.spectral_radius(self._gain)

    def deviations(self, matrices: Matrices) -> Real:
        return matrices.deviations

    def correction(self, matrices: Matrices) -> CentralCorrection:
        sampling = self._sampling
        if matrices is not self.designed:
            sampling = Sampling(matrices, sampling.estimated, self.h)
        return sampling.correction(self._gain, self._variances)
