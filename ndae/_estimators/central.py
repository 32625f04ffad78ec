"""The observer with one gain for the whole grid."""

from ndae._arrays import Real
from ndae._estimators.observer import Observer
from ndae._estimators.observer_kernel import Gains, advance
from ndae._estimators.sampling import Sampling
from ndae._fitting.frame import network_fit
from ndae._fitting.least_squares import Fit
from ndae._regions.region import Region
from ndae._system.matrices import Matrices


class CentralObserver(Observer):
    """Runs the implicit `gain` of `sampling`."""

    def __init__(
        self, matrices: Matrices, sampling: Sampling, gain: Real, X: Real, rate: float, region: Region | None
    ) -> None:
        self._nominal, self._sampling = matrices, sampling
        self._gain, self._variances = gain, sampling.variances(X)
        super().__init__(matrices, rate, round(1 / (rate * sampling.h)), region, advance)

    @property
    def spectral_radius(self) -> float:
        """The factor by which the slowest linearised error shrinks in a step."""
        return self._sampling.spectral_radius(self._gain)

    def _prepare(self, matrices: Matrices) -> tuple[Fit, Gains]:
        sampling = self._sampling
        if matrices is not self._nominal:
            sampling = Sampling(matrices, sampling.estimated, sampling.h)
        return network_fit(matrices), sampling.gains(self._gain, self._variances)
