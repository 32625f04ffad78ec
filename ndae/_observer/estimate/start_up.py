"""Starting from states that are far off.

The constant gain expects small errors in the angles and fluxes. It would take a large one for a sudden change in
speed. So while the start is being forgotten, a Kalman filter's gain stands in for it: one whose covariance begins
large, and shrinks frame by frame towards the one that the constant gain is for.
"""

from collections.abc import Callable

import numpy as np

from ndae._dae.weights import start_deviation
from ndae._numerics.arrays import Real
from ndae._numerics.kalman import kalman_update
from ndae._observer.estimate.sampling import Sampling

FAR_OFF = 0.01  # pu; an error in an internal voltage that neither noise nor a calibration leaves
_DURATION = 0.5  # s; Pm and Efd are known as well by then as they ever will be
_ITERATIONS = 4  # of the first correction, since an error of a tenth is not linear; later ones need one
_MOST_STATES = 1000  # beyond this a covariance takes too long to carry, so only the first frame is corrected


class StartUp:
    """An iterated Kalman filter on a sampling's linear model, for `frames_left` more frames."""

    def __init__(self, sampling: Sampling, rate: float) -> None:
        self._sampling, self._own = sampling, sampling.estimated
        self._steps = round(1 / (rate * sampling.h))
        self._emf = sampling.error.emf[:, self._own].toarray()
        self._covariance = np.diag(start_deviation(sampling.matrices.model)[self._own] ** 2)
        self._is_first = True
        self.frames_left = round(_DURATION * rate) if len(self._own) <= _MOST_STATES else 1

    def correct(self, z: Real, multipliers: Real, fit_again: Callable[[], Real]) -> None:
        """Correct the predicted z in place. `fit_again` gives the `multipliers` λ anew, for z as it then stands."""
        if not self._is_first:
            system = self._sampling.system
            for _ in range(self._steps):
                self._covariance = system.A @ self._covariance @ system.A.T + system.Bw @ system.Bw.T
        information, h = self._sampling.error.information, self._sampling.h
        seen, cross = information @ self._emf, self._covariance @ self._emf.T
        kalman_update(self._covariance, cross, np.linalg.solve(np.eye(len(seen)) + h * seen @ cross, h * information))
        gain = h * self._covariance @ self._emf.T  # the multipliers are innovations that are weighted already
        predicted = z[self._own]
        for _ in range(_ITERATIONS if self._is_first else 1):
            z[self._own] = predicted - gain @ (multipliers + seen @ (predicted - z[self._own]))
            multipliers = fit_again()
        self._is_first, self.frames_left = False, self.frames_left - 1

    def note_variances(self, lags: np.ndarray) -> None:
        """Put the filter's variances in place of a frame's squared lags, for the error bars."""
        lags[self._own] = self._covariance.diagonal()
