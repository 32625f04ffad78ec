"""Running one gain for the whole grid."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

import lmi
from lmi.support.frequency_response import Step
from lmi.support.sampled_certificate import kalman_gain
from ndae._calibration.coverage import find_reference_units
from ndae._dae.channels import ChannelErrors
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._numerics.arrays import Real, real_form
from ndae._observer.estimate.central_correction import CentralCorrection
from ndae._observer.estimate.error_flow import ErrorFlow
from ndae._observer.estimate.gain import Gain
from ndae._observer.estimate.sampling import Sampling
from ndae._observer.estimate.start_up import StartUp
from ndae._observer.estimate.thrown_gain import thrown_gain

_TOLERATED_NOISE = 1.4  # times the designed noise; an optimal gain stays stable with half its information
_MOST_NOISE = 30.0  # the most that is made up for; a channel that is worse than that is better ignored
_LOST_NOISE = 1e3  # pu; stands for a channel that is not there
_NEGLIGIBLE = 1e-4  # of what the prediction knows; where the frames say less than this, the gain stays as it is


class CentralGain(Gain):
    """The implicit `gain` of a `sampling`, and the `variances` of the units' internal voltages that go with it.

    `losable_pmus` are the buses of the PMUs whose loss it was designed for.
    """

    def __init__(self, sampling: Sampling, gain: Real, variances: Real, losable_pmus: tuple[int, ...] = ()) -> None:
        super().__init__(sampling.matrices, sampling.h, losable_pmus)
        self._sampling, self._gain, self._variances = sampling, gain, variances
        self._latest: tuple[Matrices, int | None, Sampling] | None = None  # which a thrown unit soon needs again

    @property
    def error(self) -> ErrorFlow:
        """The error in continuous time, of which this takes steps."""
        return self._sampling.error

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
        errors, sampling = matrices.channel_errors, self._sampling_in(matrices)
        gain = self._gain @ rotor_turn(self.designed.model, matrices.model).T
        tolerated = _TOLERATED_NOISE * self.designed.channel_noise
        if errors is None or (errors.noise <= tolerated).all():
            return CentralGain(sampling, gain, self._variances, self.losable_pmus)

        noise = np.clip(tolerated, errors.noise / _MOST_NOISE, errors.noise)
        quieter = replace(matrices, channel_errors=replace(errors, noise=noise))
        negligible = np.diag(_NEGLIGIBLE / (self.h * np.repeat(self._variances, 2)))
        wanted = ErrorFlow(quieter, sampling.estimated).information + negligible
        actual = sampling.error.information + negligible
        shrinkage = (np.diag(wanted) / np.diag(actual)).reshape(-1, 2).mean(axis=1)
        gain = gain @ np.linalg.solve(actual, wanted).T
        return CentralGain(sampling, gain, self._variances * shrinkage, self.losable_pmus)

    def start_up(self, rate: float) -> StartUp:
        return StartUp(self._sampling, rate)

    def deviations(self, matrices: Matrices) -> Real:
        return matrices.deviations

    def correction(
        self, matrices: Matrices, lost_pmu: int | None = None, thrown: tuple[int, ...] = ()
    ) -> CentralCorrection:
        is_running, counts = matrices.is_running, np.diff(matrices.model.offsets)
        gain = np.where(np.outer(np.repeat(is_running, counts), np.repeat(is_running, 2)), self._gain, 0)
        sampling, variances = self._sampling_in(matrices, lost_pmu), self._variances.copy()
        for k in thrown:
            if found := thrown_gain(sampling.error, k):
                rows, columns = slice(*matrices.model.offsets[k : k + 2]), slice(2 * k, 2 * k + 2)
                gain[rows] = gain[:, columns] = 0
                gain[rows, columns], variances[k] = found
        return sampling.correction(gain, variances)

    def without_pmu(self, bus: int | None) -> "CentralGain":
        """This gain as it runs while the PMU at this bus is lost.

        Unless it was designed for that, it keeps the explicit gain that it has with all the channels.
        """
        sampling, gain = self._sampling_in(self.designed, bus), self._gain
        if bus is not None and bus not in self.losable_pmus:
            gain = sampling.implicit(self._sampling.explicit(gain))
        return CentralGain(sampling, gain, self._variances)

    def without_channels(self, matrices: Matrices, is_lost: np.ndarray) -> "tuple[CentralGain, bool] | None":
        """This gain as it then runs, if that keeps half its decay rate; or else the steady Kalman gain for the rest.

        The latter takes one Riccati equation. A unit that the rest barely see is kept in step with its neighbours.
        """
        buses = np.array([channel.bus for channel in matrices.channels])
        if any(np.array_equal(is_lost, buses == bus) for bus in self.losable_pmus):
            return None
        noise = np.where(is_lost, _LOST_NOISE, matrices.channel_noise)
        errors = ChannelErrors(noise, matrices.channel_ratio, np.zeros(len(buses)))
        fewer = replace(matrices, channel_errors=errors, tripped=frozenset())
        sampling = Sampling(ErrorFlow(fewer, self._sampling.estimated), self.h)
        kept = CentralGain(sampling, sampling.implicit(self._sampling.explicit(self._gain)), self._variances)
        if kept.spectral_radius**2 <= self.spectral_radius < 1:
            return kept, False
        sampling = Sampling(ErrorFlow(replace(fewer, leaders=find_reference_units(fewer)), sampling.estimated), self.h)
        with suppress(lmi.SynthesisError, np.linalg.LinAlgError):
            L, X = kalman_gain(sampling.system)
            if (new := CentralGain(sampling, sampling.gain_for(L), sampling.error.variances(X))).is_stable():
                return new, True
        return kept, False

    def loop(self) -> tuple[lmi.SampledSystem, Real]:
        """The linearised error's dynamics from step to step, and their gain."""
        return self._sampling.system, self._sampling.system_gain(self._gain)

    def linear_step(self) -> Step:
        """One step, linearised at rest."""
        return self._sampling.linear_step(self._gain)

    def _sampling_in(self, matrices: Matrices, lost_pmu: int | None = None) -> Sampling:
        if matrices is self.designed and lost_pmu is None:
            return self._sampling
        if not self._latest or self._latest[0] is not matrices or self._latest[1] != lost_pmu:
            self._latest = matrices, lost_pmu, Sampling(ErrorFlow(matrices, self._sampling.estimated, lost_pmu), self.h)
        return self._latest[2]


def rotor_turn(old: Model, new: Model) -> sparse.csr_array:
    """Turns each unit's internal voltage by the angle between its rotor's two places at rest."""
    return real_form(sparse.diags_array(np.exp(1j * (new.z0 - old.z0)[new.angle_states])))
