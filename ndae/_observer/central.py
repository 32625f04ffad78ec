"""Running one gain for the whole grid."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real, real_form
from ndae._observer.gain import Gain
from ndae._observer.sampling import Sampling
from ndae._observer.stages.central_correction import CentralCorrection
from ndae._observer.start_up import StartUp

_TOLERATED_NOISE = 1.4  # times the designed noise; an optimal gain stays stable with half its information
_MOST_NOISE = 30.0  # the most that is made up for; a channel that is worse than that is better ignored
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
        """The loop is gain·information·e, for an error e in the internal voltages.

        Each unit's e turns with its rotor, so the gain is turned to the new angles. Much noisier channels give less
        information, which would slow the loop until it became unstable, so the gain makes up for those.
        """
        old, new, errors = self.designed.model, matrices.model, matrices.channel_errors
        sampling = Sampling(matrices, self._sampling.estimated, self.h)
        turn = real_form(sparse.diags_array(np.exp(1j * (new.z0 - old.z0)[new.angle_states])))
        gain, tolerated = self._gain @ turn.T, _TOLERATED_NOISE * self.designed.channel_noise
        if errors is None or (errors.noise <= tolerated).all():
            return CentralGain(sampling, gain, self._variances)

        noise = np.clip(tolerated, errors.noise / _MOST_NOISE, errors.noise)
        quieter = replace(matrices, channel_errors=replace(errors, noise=noise))
        negligible = np.diag(_NEGLIGIBLE / (self.h * np.repeat(self._variances, 2)))
        wanted = Sampling(quieter, sampling.estimated, self.h).information + negligible
        actual = sampling.information + negligible
        shrinkage = (np.diag(wanted) / np.diag(actual)).reshape(-1, 2).mean(axis=1)
        return CentralGain(sampling, gain @ np.linalg.solve(actual, wanted).T, self._variances * shrinkage)

    def start_up(self, rate: float) -> StartUp:
        return StartUp(self._sampling, rate)

    def deviations(self, matrices: Matrices) -> Real:
        return matrices.deviations

    def correction(self, matrices: Matrices) -> CentralCorrection:
        sampling = self._sampling
        if matrices is not self.designed:
            sampling = Sampling(matrices, sampling.estimated, self.h)
        is_running, counts = matrices.is_running, np.diff(matrices.model.offsets)
        gain = np.where(np.outer(np.repeat(is_running, counts), np.repeat(is_running, 2)), self._gain, 0)
        return sampling.correction(gain, self._variances)
