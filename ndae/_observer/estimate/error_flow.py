"""The central observer's linearised error in continuous time, once the network fit has removed the algebraic states."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lmi.support.reduced import Reduced
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Index, Real

_LEAST_INFORMATION = 1e-7  # of the largest, as a root; below this a direction of λ holds only rounding errors


class ErrorFlow:
    """dz/dt = flow·z + gain·λ, where λ = information·emf·z for an error z in the model's variables.

    λ holds the weighted residuals of the stator equations in the fit. Only the `estimated` variables have an error.
    The fit has no samples from the PMU at bus `lost_pmu`, if that is given.
    """

    def __init__(self, matrices: Matrices, estimated: Index, lost_pmu: int | None = None) -> None:
        self.matrices, self.estimated = matrices, estimated
        m, model = matrices, matrices.model
        n, count = len(model.z0), 2 * len(model.units)
        self._precision = np.repeat([channel.bus != lost_pmu for channel in m.channels], 2) / m.output_noise
        weighted = sparse.csr_array(sparse.diags_array(m.equation_noise**-2) @ m.network)
        self._measured = sparse.csr_array(sparse.diags_array(self._precision) @ m.measured)
        self.emf = sparse.csr_array(model.jacobian[-count:, :n] * np.repeat(m.is_running, 2)[:, None])
        self._by_xi, self._stators = model.jacobian[:n, n:], weighted[-count:]
        self._normal = splu((m.network.T @ weighted + self._measured.T @ self._measured).tocsc())
        by_emf = -self._normal.solve(self._stators.T.toarray())
        # Formed from the residuals, as a sum of squares, because subtracting from the weights would cancel.
        residuals = np.vstack([m.network @ by_emf, self._measured @ by_emf])
        residuals[len(by_emf) - count : len(by_emf)] += np.eye(count)
        residuals[: len(by_emf)] /= m.equation_noise[:, None]
        self.information = residuals.T @ residuals
        self.flow = (model.jacobian[:n, :n] + m.ties).toarray() + self._by_xi @ by_emf @ self.emf

    @cached_property
    def fit_noise(self) -> tuple[sparse.csr_array, Real]:
        """dz/dt by the terminal phasors, and the intensity of the noise that the fit leaves in those."""
        terminals = np.unique(self._by_xi.indices)
        chosen = sparse.eye_array(self._by_xi.shape[1], format="csc")[:, terminals].toarray()
        return self._by_xi[:, terminals], self._normal.solve(chosen)[terminals]

    @cached_property
    def frequencies(self) -> Real:
        """That of each machine's error against its fitted terminals, in rad/s; 0 for an inverter that follows them."""
        model = self.matrices.model
        squares = -self.flow[model.angle_states, model.speed_states] * self.flow[model.speed_states, model.angle_states]
        return np.asarray(np.sqrt(np.maximum(squares, 0)) * [not unit.type.follows_grid for unit in model.units])

    @cached_property
    def by_frame(self) -> tuple[Real, Real]:
        """dz/dt and λ by a frame's deviation from rest."""
        fitted = self._normal.solve(self._measured.T.toarray() * self._precision)
        return self._by_xi @ fitted, self._stators @ fitted

    @cached_property
    def root(self) -> Real:
        """The symmetric square root of the information."""
        sizes, axes = self._axes
        return np.asarray(axes * sizes @ axes.T)

    @cached_property
    def inverse_root(self) -> Real:
        """Its pseudo-inverse."""
        sizes, axes = self._axes
        is_seen = sizes > _LEAST_INFORMATION * sizes.max()
        return np.asarray(axes[:, is_seen] / sizes[is_seen] @ axes[:, is_seen].T)

    @cached_property
    def problem(self) -> Reduced:
        """The same as a problem for `lmi`, in which the gain is K = -gain·root."""
        m, estimated = self.matrices, self.estimated
        by_terminal, covariance = self.fit_noise
        noise = by_terminal[estimated] @ (by_terminal[estimated] @ covariance).T + np.diag(m.drift[estimated] ** 2)
        seen = self.root @ self.emf[:, estimated]
        return Reduced.of_states(
            self.flow[np.ix_(estimated, estimated)], seen, m.error_weights(estimated).toarray(), (noise + noise.T) / 2
        )

    def loop(self, gain: Real) -> Reduced:
        """That problem, closed with this gain."""
        return self.problem.closed(-gain[self.estimated] @ self.root)

    def gain_for(self, K: Real) -> Real:
        """The gain on λ that is that problem's K."""
        gain = np.zeros((len(self.flow), len(self.root)))
        gain[self.estimated] = -K @ self.inverse_root
        return gain

    def variances(self, X: Real) -> Real:
        """The variance of each unit's internal voltage, if the states' covariance is the inverse of X."""
        emf = self.emf[:, self.estimated].toarray()
        return np.asarray((emf.T * np.linalg.solve(X, emf.T)).sum(axis=0).reshape(-1, 2).sum(axis=1))

    @cached_property
    def _axes(self) -> tuple[Real, Real]:
        sizes, axes = np.linalg.eigh(self.information)
        return np.sqrt(np.maximum(sizes, 0)), axes
