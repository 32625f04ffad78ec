"""The observer's LMI in cvxpy, in coordinates where Kalman's covariance is the identity.

With V = eᵀ·X·e the inequality is dV/dt + ‖z‖²/γ² + Σ ε·(‖G·x‖² - ‖f‖²) ≤ ‖w‖², for all errors, terms and noises.
Where the gain is free it is projected out, and R = X·K is no variable.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import linalg

from lmi._errors import SynthesisError
from lmi._problem.reduction import Reduced
from lmi._problem.system import DescriptorSystem, Matrix


@dataclass(frozen=True)
class Solution:
    """What the solver returned, in the problem's own coordinates. `K` is None where the gain was projected out."""

    X: Matrix
    gamma: float
    multipliers: Matrix
    K: Matrix | None = None


class Programme:
    """The LMI of one problem, to be solved for several objectives."""

    def __init__(self, system: DescriptorSystem, problem: Reduced, kalman: Matrix, unit: float, solver: str) -> None:
        self._solver, self._system, self._unit = solver, system, unit
        self._T = linalg.cholesky(kalman, lower=True)
        scaled = problem.transformed(self._T)
        n, p = scaled.size, system.Gamma.shape[0]
        self._directions, c = _compress(scaled.c)
        sizes = np.sqrt(np.maximum(np.diag(scaled.noise), 1e-300))
        values, vectors = linalg.eigh(scaled.noise / np.outer(sizes, sizes))
        root = sizes[:, None] * (vectors * np.sqrt(np.abs(values)))[:, values > 1e-13 * values[-1]]

        # Each block below acts on (e, f, w).
        self._rate = np.hstack([scaled.a, root[:n]])
        self._c = np.hstack([c, np.zeros((len(c), root.shape[1]))])
        out = np.hstack([scaled.out, root[n:]])
        self._z, bounds = out[:p] / unit, out[p:]
        identity = np.eye(self._rate.shape[1])
        self._e, terms, self._w = np.split(identity, [n, scaled.a.shape[1]])
        self._terms, self._term_scale = [], np.ones(system.term_count)
        for k in range(system.term_count):
            g, f = bounds[system.g_terms == k], terms[system.f_terms == k]
            reach = linalg.norm(np.vstack([self._rate, self._c]) @ f.T, 2)
            self._term_scale[k] = (reach or 1.0) / (linalg.norm(g, 2) or reach or 1.0)
            self._terms.append((g.T @ g - f.T @ f) * self._term_scale[k])
        self._balance = np.ones(len(identity))
        self._balance[n : scaled.a.shape[1]] = self._term_scale[system.f_terms] ** -0.5

    def smallest_gamma(self, decay: float) -> float:
        """Problem P1."""
        mu = cp.Variable()
        X, epsilon, form = self._form(decay, 1.0, mu)
        self._solve(cp.Maximize(mu), [X >> 0, self._negative(form - self._c.T @ self._c)])
        if not mu.value > 0:
            raise _infeasible("only an unbounded γ satisfies it", bool(self._terms))
        return self._unit / math.sqrt(mu.value)

    def smallest_error(self, gamma: float, decay: float) -> Solution:
        """At a given γ, the largest X: the one with the smallest error covariance and the gentlest gain."""
        X, epsilon, form = self._form(decay, 1.0, (self._unit / gamma) ** 2, spare=1e-5)
        floor = cp.Variable()
        constraints = [X >> floor * np.eye(len(self._T)), self._negative(form - self._c.T @ self._c)]
        self._solve(cp.Maximize(cp.trace(X) / len(self._T) + floor), constraints)
        return self._solution(X.value, gamma, epsilon.value[1:])

    def weighted(self, weights: tuple[float, float, float], best: float, decay: float) -> Solution:
        """Problem P2: minimise c1·κ + c2·γ² + c3·‖R‖ with X ≺ κ·I, where γ counts in units of the best one."""
        n, m = len(self._T), len(self._c)
        square, kappa, R = cp.Variable(), cp.Variable(), cp.Variable((n, m))
        X, epsilon, form = self._form(decay, square, (self._unit / best) ** 2, spare=1e-5)
        fed = self._e.T @ R
        form = form - fed @ self._c - self._c.T @ fed.T
        constraints = [
            X >> 1e-4 * np.eye(n),
            X << kappa * np.eye(n),
            self._negative(cp.bmat([[form, -fed], [-fed.T, -square * np.eye(m)]])),
        ]
        self._solve(cp.Minimize(weights[0] * kappa + weights[1] * square + weights[2] * cp.sigma_max(R)), constraints)
        K = self._T @ linalg.solve(X.value, R.value) @ self._directions.T
        level = float(square.value) * (1 + 1e-4)
        return self._solution(X.value / level, best * math.sqrt(level) * (1 + 1e-4), epsilon.value[1:] / level, K)

    def _form(self, decay: float, on_w: Any, on_z: Any, spare: float = 0.0) -> tuple[Any, Any, Any]:
        """The quadratic form without its measurement terms. `spare` keeps it strictly negative in w and f."""
        X = cp.Variable((len(self._T),) * 2, symmetric=True)
        epsilon = cp.Variable(1 + len(self._terms), nonneg=True)  # cvxpy has no empty variable
        half = self._e.T @ X @ (self._rate + decay * self._e)
        form = half + half.T + on_z * (self._z.T @ self._z) - on_w * (self._w.T @ self._w)
        if self._terms:
            stacked = np.column_stack([term.ravel() for term in self._terms])
            form = form + cp.reshape(stacked @ epsilon[1:], form.shape, order="C")
        form = form + spare * (np.diag(self._balance**-2) - self._e.T @ self._e)
        self._fixed = epsilon[0] == 0
        return X, epsilon, form

    def _negative(self, form: Any) -> Any:
        balance = np.r_[self._balance, np.ones(form.shape[0] - len(self._balance))]
        return cp.multiply(np.outer(balance, balance), form) << 0

    def _solve(self, objective: Any, constraints: list[Any]) -> None:
        solve_programme(objective, [*constraints, self._fixed], self._solver, bool(self._terms))

    def _solution(self, X: Matrix, gamma: float, epsilon: Matrix, K: Matrix | None = None) -> Solution:
        inverse = linalg.inv(self._T)
        return Solution(inverse.T @ X @ inverse, gamma, np.maximum(epsilon, 1e-12) * self._term_scale, K)


def solve_programme(objective: Any, constraints: list[Any], solver: str, nonlinear: bool, **settings: Any) -> None:
    """Solve, or raise `SynthesisError`. The accuracy is left for the certificate to judge."""
    programme, solver = cp.Problem(objective, constraints), solver.upper()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            programme.solve(solver=solver, **settings)
    except cp.SolverError:
        if solver not in cp.installed_solvers():
            raise SynthesisError(f"cvxpy has no solver {solver}; it has {', '.join(cp.installed_solvers())}") from None
        raise _infeasible(f"{solver} failed", nonlinear) from None
    if programme.value is None or not np.isfinite(programme.value):
        raise _infeasible(f"{solver} reports it {programme.status}", nonlinear)


def _infeasible(reason: str, nonlinear: bool) -> SynthesisError:
    hint = "; the Lipschitz bound may be too large" if nonlinear else ""
    return SynthesisError(f"found no solution of the LMI ({reason}){hint}")


def _compress(c: Matrix) -> tuple[Matrix, Matrix]:
    """c = directions·smaller, with orthonormal directions: the other measurements hold only noise."""
    u, sizes, vt = linalg.svd(c, full_matrices=False)
    keep = sizes >= 1e-9 * sizes[0]
    return u[:, keep], sizes[keep, None] * vt[keep]
