"""The central observer's step between frames: its matrices, and the linear system that its error follows."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import lmi
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Index, Real
from ndae._numerics.linear import rows
from ndae._observer.stages.central_correction import CentralCorrection
from ndae._observer.stages.prediction import make_integrator


class Sampling:
    """Steps of length h for dz/dt = flow·z + gain·λ, where λ = information·emf·z for an error z.

    The correction is implicit, z += h·gain·λ with λ taken after it, so a gain far faster than the frames becomes a
    deadbeat one, and the same gain still suits the grid after a branch has switched.
    """

    def __init__(self, matrices: Matrices, estimated: Index, h: float) -> None:
        self.matrices, self.estimated, self.h = matrices, estimated, h
        m, model = matrices, matrices.model
        n, count = len(model.z0), 2 * len(model.units)
        weighted = sparse.csr_array(sparse.diags_array(m.equation_noise**-2) @ m.network)
        measured = sparse.csr_array(sparse.diags_array(1 / m.output_noise) @ m.measured)
        self.emf = sparse.csr_array(model.jacobian[-count:, :n] * np.repeat(m.is_running, 2)[:, None])
        self._by_xi = model.jacobian[:n, n:]
        self._normal = splu((m.network.T @ weighted + measured.T @ measured).tocsc())
        by_emf = -self._normal.solve(weighted[-count:].T.toarray())
        # Formed from the residuals, as a sum of squares, because subtracting from the weights would cancel.
        residuals = np.vstack([m.network @ by_emf, measured @ by_emf])
        residuals[len(by_emf) - count : len(by_emf)] += np.eye(count)
        residuals[: len(by_emf)] /= m.equation_noise[:, None]
        self.information = residuals.T @ residuals
        flow = (model.jacobian[:n, :n] + m.ties).toarray() + self._by_xi @ by_emf @ self.emf
        units = [slice(*ends) for ends in zip(model.offsets[:-1], model.offsets[1:], strict=True)]
        self._integrator, (first, self._second, back) = make_integrator([flow[own, own] for own in units], h)
        self._by_old_rate = first + back + self._second @ (flow @ first)
        self.transition = np.eye(n) + (first + back) @ flow + self._second @ (flow + flow @ (first @ flow))
        self._seen = self.information @ self.emf

    def correction(self, gain: Real, variances: Real) -> CentralCorrection:
        """The compiled step's matrices. `variances` are those of the units' internal voltages."""
        m, units = self.matrices, len(variances)
        prior = 1 / (self.h * variances)
        blended = self.information + np.diag(np.repeat(prior, 2))
        return CentralCorrection(
            integrator=self._integrator,
            ties=rows(m.ties),
            to_multiplier=-np.sqrt(m.rate) / m.equation_noise[m.layout.stators][::2],
            prior=prior,
            to_error=np.ascontiguousarray(np.linalg.inv(blended)),
            gain=np.ascontiguousarray(self._explicit(gain) @ blended),
            deviation=np.zeros(len(gain)),
            refined_emf=np.zeros(units, complex),
            multipliers=np.zeros(2 * units),
            errors=np.zeros(2 * units),
        )

    def variances(self, X: Real) -> Real:
        """The variance of each unit's internal voltage, if the states' covariance is the inverse of X."""
        emf = self.emf[:, self.estimated].toarray()
        return np.asarray((emf.T * np.linalg.solve(X, emf.T)).sum(axis=0).reshape(-1, 2).sum(axis=1))

    def spectral_radius(self, gain: Real) -> float:
        """The factor by which the slowest error shrinks in a step."""
        closed = self.transition + self._explicit(gain) @ (self._seen @ self.transition)
        is_running = np.repeat(self.matrices.is_running, np.diff(self.matrices.model.offsets))
        own = self.estimated[is_running[self.estimated]]
        return float(np.abs(np.linalg.eigvals(closed[np.ix_(own, own)])).max())

    @cached_property
    def system(self) -> lmi.SampledSystem:
        """The error's dynamics, with w and Gamma scaled so that γ means what it does in continuous time.

        The part of a frame's noise that the stators do not show drives the rates at the end of one step and at the
        start of the next. Each step is charged with half of its energy.
        """
        m, own = self.matrices, self.estimated
        fitted = self._by_xi @ self._normal.solve(self._by_xi.T.toarray()) / self.h
        noise = 2 * sum(part @ (part @ fitted).T for part in (self._by_old_rate, self._second))
        noise += self.h * np.diag(m.drift**2)
        return lmi.SampledSystem(
            self.transition[np.ix_(own, own)],
            linalg.cholesky(noise[np.ix_(own, own)], lower=True),
            self._root @ self.emf[:, own],
            np.eye(len(self._root)),
            np.sqrt(self.h) * m.error_weights(own).toarray(),
            self.h,
        )

    def system_gain(self, gain: Real) -> Real:
        """The L of `system` that this gain amounts to."""
        return np.asarray(-self._explicit(gain)[self.estimated] @ self._root / self.h)

    def gain_for(self, L: Real) -> Real:
        """The inverse of `system_gain`."""
        explicit = np.zeros(self._seen.T.shape)
        explicit[self.estimated] = -L @ linalg.pinvh(self._root, rtol=1e-7)
        return np.asarray(np.linalg.solve((np.eye(len(self._seen)) + self.h * self._seen @ explicit).T, explicit.T).T)

    def _explicit(self, gain: Real) -> Real:
        return np.linalg.solve((np.eye(len(self._seen)) - self.h * self._seen @ gain).T, self.h * gain.T).T

    @cached_property
    def _root(self) -> Real:
        sizes, axes = np.linalg.eigh(self.h * self.information)
        return np.asarray(axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T)
