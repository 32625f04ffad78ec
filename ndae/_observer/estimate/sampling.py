"""The central observer's step between frames: its matrices, and the linear system that its error follows."""

from functools import cached_property

import numpy as np
from scipy import linalg

import lmi
from lmi.support.frequency_response import Step
from ndae._numerics.arrays import Real
from ndae._numerics.linear import rows, strips
from ndae._observer.estimate.central_correction import CentralCorrection
from ndae._observer.estimate.error_flow import ErrorFlow
from ndae._observer.estimate.prediction import make_integrator


class Sampling:
    """Steps of length h for the `error` flow dz/dt = flow·z + gain·λ.

    The correction is implicit, z += h·gain·λ with λ taken after it, so a gain far faster than the frames becomes a
    deadbeat one, and the same gain still suits the grid after a branch has switched.
    """

    def __init__(self, error: ErrorFlow, h: float) -> None:
        self.error, self.h, self.matrices, self.estimated = error, h, error.matrices, error.estimated
        flow, offsets = error.flow, error.matrices.model.offsets
        units = [slice(*ends) for ends in zip(offsets[:-1], offsets[1:], strict=True)]
        jacobians, is_angle = [flow[unit, unit] for unit in units], error.matrices.model.kinds == "angle"
        self._integrator, (first, self._second, back) = make_integrator(jacobians, is_angle, h)
        self._by_old_rate = first + back + self._second @ (flow @ first)
        self.transition = np.eye(len(flow)) + self._by_old_rate @ flow + self._second @ flow
        self._seen = error.information @ error.emf

    def correction(self, gain: Real, variances: Real) -> CentralCorrection:
        """The compiled step's matrices. `variances` are those of the units' internal voltages."""
        m, units = self.matrices, len(variances)
        prior = 1 / (self.h * variances)
        blended = self.error.information + np.diag(np.repeat(prior, 2))
        return CentralCorrection(
            integrator=self._integrator,
            coupling=rows(m.ties),
            to_multiplier=-np.sqrt(m.rate) / m.equation_noise[m.layout.stators][::2],
            prior=prior,
            to_error=strips(np.linalg.inv(blended)),
            gain=strips(self.explicit(gain) @ blended),
            deviation=np.zeros(len(gain)),
            fitted_sources=np.zeros(units, complex),
            multipliers=np.zeros(2 * units),
            errors=np.zeros(2 * units),
        )

    def spectral_radius(self, gain: Real) -> float:
        """The factor by which the slowest error shrinks in a step."""
        closed = self._corrected(self.explicit(gain), self.transition)
        is_running = np.repeat(self.matrices.is_running, np.diff(self.matrices.model.offsets))
        estimated = self.estimated[is_running[self.estimated]]
        return float(np.abs(np.linalg.eigvals(closed[np.ix_(estimated, estimated)])).max())

    @cached_property
    def system(self) -> lmi.SampledSystem:
        """The error's dynamics, with w and Gamma scaled so that γ means what it does in continuous time.

        The part of a frame's noise that the stators do not show drives the rates at the end of one step and at the
        start of the next. Each step is charged with half of its energy.
        """
        m, estimated = self.matrices, self.estimated
        by_terminal, covariance = self.error.fit_noise
        parts = self._by_old_rate @ by_terminal, (self._second @ by_terminal).toarray()
        noise = 2 / self.h * np.sum([part @ covariance @ part.T for part in parts], axis=0)
        noise += self.h * np.diag(m.drift**2)
        return lmi.SampledSystem(
            self.transition[np.ix_(estimated, estimated)],
            linalg.cholesky(noise[np.ix_(estimated, estimated)], lower=True),
            np.sqrt(self.h) * self.error.root @ self.error.emf[:, estimated],
            np.eye(len(self._seen)),
            np.sqrt(self.h) * m.error_weights(estimated).toarray(),
            self.h,
        )

    def system_gain(self, gain: Real) -> Real:
        """The L of `system` that this gain amounts to."""
        return np.asarray(-self.explicit(gain)[self.estimated] @ self.error.root / np.sqrt(self.h))

    def gain_for(self, L: Real) -> Real:
        """The inverse of `system_gain`."""
        return self.implicit(self.error.gain_for(L) * np.sqrt(self.h))

    def linear_step(self, gain: Real) -> Step:
        """The whole step on the estimated variables, linearised at rest."""
        estimated, explicit = self.estimated, self.explicit(gain)
        rates, multipliers = self.error.by_frame
        return Step(
            transition=self._corrected(explicit, self.transition)[np.ix_(estimated, estimated)],
            by_old=self._corrected(explicit, self._by_old_rate @ rates)[estimated],
            by_new=(self._corrected(explicit, self._second @ rates) + explicit @ multipliers)[estimated],
        )

    def explicit(self, gain: Real) -> Real:
        """The matrix that does this gain's work on λ as it is before the correction."""
        return np.linalg.solve((np.eye(len(self._seen)) - self.h * self._seen @ gain).T, self.h * gain.T).T

    def implicit(self, explicit: Real) -> Real:
        """The inverse of `explicit`."""
        return np.asarray(np.linalg.solve((np.eye(len(self._seen)) + self._seen @ explicit).T, explicit.T).T / self.h)

    def _corrected(self, explicit: Real, predicted: Real) -> Real:
        return predicted + explicit @ (self._seen @ predicted)
