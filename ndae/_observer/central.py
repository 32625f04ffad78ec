"""Running one gain for the whole grid."""

import numpy as np
from scipy import sparse

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real, real_form
from ndae._observer.gain import Gain
from ndae._observer.sampling import Sampling
from ndae._observer.stages.central_correction import CentralCorrection

_MOST_BOOST = 1000.0  # makes up for 30 times the noise; a channel that is worse than that is better ignored
_NEGLIGIBLE = 1e-4  # of what the prediction knows; where the frames say less than this, the gain stays as it is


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
        """The gain that closes the same loop as this one.

        The loop is gain·information·e, for an error e in the internal voltages. Each unit's e turns with its rotor, so
        the gain is turned to the new angles. Noisier channels give less information, which would slow the loop until
        it became unstable, so the gain makes up for that too.
        """
        old, new = self.designed.model, matrices.model
        sampling = Sampling(matrices, self._sampling.estimated, self.h)
        turn = real_form(sparse.diags_array(np.exp(1j * (new.z0 - old.z0)[new.angle_states])))
        is_running = np.repeat(matrices.is_running, 2)
        before, after = (
            np.where(np.outer(is_running, is_running), information, 0)
            for information in (self._sampling.information, sampling.information)
        )
        after = (after + before / _MOST_BOOST) / (1 + 1 / _MOST_BOOST)
        negligible = np.diag(_NEGLIGIBLE / (self.h * np.repeat(self._variances, 2)))
        boost = np.linalg.solve(after + negligible, before + negligible).T
        shrinkage = (np.diag(before + negligible) / np.diag(after + negligible)).reshape(-1, 2).mean(axis=1)
        return CentralGain(sampling, self._gain @ turn.T @ boost, self._variances * shrinkage)

    def deviations(self, matrices: Matrices) -> Real:
        return matrices.deviations

    def correction(self, matrices: Matrices) -> CentralCorrection:
        sampling = self._sampling
        if matrices is not self.designed:
            sampling = Sampling(matrices, sampling.estimated, self.h)
        is_running, counts = matrices.is_running, np.diff(matrices.model.offsets)
        gain = np.where(np.outer(np.repeat(is_running, counts), np.repeat(is_running, 2)), self._gain, 0)
        return sampling.correction(gain, self._variances)
