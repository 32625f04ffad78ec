"""The continuous-time gain as a step between frames, and the check that this step is stable."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ndae._arrays import Index, Real
from ndae._estimators.anomalies import Anomalies, list_anomalies
from ndae._estimators.observer_kernel import Fit, Gains
from ndae._runtime.linear import factorise, rows
from ndae._system.matrices import Matrices


class Sampling:
    """The observer's linearisation: dz/dt = flow·z + gain·λ, with λ = information·emf·z for an error z."""

    def __init__(self, matrices: Matrices) -> None:
        self._matrices = m = matrices
        model = m.model
        n, count = len(model.z0), 2 * len(model.units)
        self._network = model.network()
        self._weight = m.equation_noise**-2
        self._weighted = sparse.csr_array(sparse.diags_array(self._weight) @ self._network)
        self._stator = self._weighted[-count:]
        self._emf = model.jacobian[-count:, :n]
        self._factors = splu(self._normal(m.measured).tocsc())
        by_emf = -self._factors.solve(self._stator.T.toarray())
        # Formed from the residuals, as a sum of squares, because subtracting from the weights would cancel.
        residuals = np.vstack([self._network @ by_emf, m.measured @ by_emf / m.measurement_noise])
        residuals[len(self._weight) - count : len(self._weight)] += np.eye(count)
        residuals[: len(self._weight)] /= m.equation_noise[:, None]
        self._information = residuals.T @ residuals
        self._flow = (model.jacobian[:n, :n] + m.ties).toarray() + model.jacobian[:n, n:] @ by_emf @ self._emf

    def _normal(self, measured: sparse.csr_array) -> sparse.csr_array:
        return self._network.T @ self._weighted + measured.T @ measured / self._matrices.measurement_noise**2

    def fit(self, present: np.ndarray) -> Fit:
        """The least-squares fit to the channels that are `present`."""
        m, buses = self._matrices, 2 * len(self._matrices.model.buses)
        kept = np.repeat(present, 2).astype(float)
        measured = sparse.diags_array(kept) @ m.measured
        by_frame = measured.T / m.measurement_noise**2
        return Fit(
            factorise(self._normal(measured), positive=True),
            rows(by_frame),
            rows(-self._weighted.T),
            rows(self._stator),
            self._weight[buses:],
            rows(sparse.hstack([self._weighted[:buses].T, by_frame])),
            np.r_[self._weight[:buses], kept / m.measurement_noise**2] / m.rate,
        )

    def anomalies(self, gains: Gains) -> Anomalies:
        """The explanations of a misfit. Stator directions that the PMUs barely see do not count as hidden."""
        known = self._information + np.diag(np.repeat(1e-3 * gains.prior, 2))
        return list_anomalies(self._matrices, self._factors, np.linalg.inv(known))

    def step(self, gain: Real, X: Real, estimated: Index, h: float) -> tuple[Gains, float]:
        """The matrices of a step of length h, and the spectral radius of its error dynamics.

        The correction is implicit, so a gain far faster than the frames becomes a deadbeat one.
        """
        first, second = (sparse.block_diag(blocks, format="csr") for blocks in zip(*self._integrators(h), strict=True))
        local = sparse.block_diag([self._flow[own, own] for own in self._units], format="csr")
        predicted = first @ self._flow
        transition = np.eye(len(gain)) + predicted + second @ ((self._flow - local) @ predicted)
        seen = self._information @ self._emf
        ahead = h * transition @ gain
        sampled = np.linalg.solve((np.eye(len(seen)) - seen @ ahead).T, ahead.T).T
        closed = transition + sampled @ (seen @ transition)

        # λ becomes an estimate of each internal voltage's error, which can be turned with its own rotor.
        emf = self._emf[:, estimated].toarray()
        variance = (emf.T * linalg.solve(X, emf.T, assume_a="gen")).sum(axis=0).reshape(-1, 2).sum(axis=1)
        prior = 1 / (h * variance)
        blended = self._information + np.diag(np.repeat(prior, 2))
        unpredict = -second - second @ local @ first
        dense = (np.ascontiguousarray(matrix) for matrix in (np.linalg.inv(blended), sampled @ blended))
        gains = Gains(h, rows(first), rows(second), rows(unpredict), rows(self._matrices.ties), prior, *dense)
        return gains, float(np.abs(np.linalg.eigvals(closed[np.ix_(estimated, estimated)])).max())

    @cached_property
    def _units(self) -> list[slice]:
        offsets = self._matrices.model.offsets
        return [slice(*ends) for ends in zip(offsets[:-1], offsets[1:], strict=True)]

    def _integrators(self, h: float) -> list[tuple[Real, Real]]:
        """h·φ1(hJ) and h·φ2(hJ) for each unit's own block J of the flow."""
        pairs = []
        for own in self._units:
            n = own.stop - own.start
            chain = np.eye(3 * n, k=n)
            chain[:n, :n] = h * self._flow[own, own]
            top = h * linalg.expm(chain)[:n]
            pairs.append((top[:, n : 2 * n], top[:, 2 * n :]))
        return pairs
