"""From a sampled system to a certified observer gain."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from lmi._certificate import Proof
from lmi._errors import SynthesisError, UndetectableError
from lmi._problem.system import Matrix
from lmi._result import Synthesis, limit_gain
from lmi._sampled.system import SampledSystem
from lmi._solvers import riccati
from lmi._solvers.doubling import doubling, is_positive
from lmi.support.goal import Goal, Method
from lmi.support.limits import choose_method
from lmi.support.norms import spectral_norm
from lmi.support.sampled_certificate import decay_rate, supply, verify_sampled

_SPARE_DECAYS = np.array([0.04, 0.004, 0.0004])  # shares of what the slowest pole has to spare, in order of trial
_LEAST_PROCESS_NOISE = 1e-8  # of the variance that drives a state; one with none would get no gain


def synthesize_sampled(
    system: SampledSystem,
    *,
    method: Method = "auto",
    backoff: float = 1.5,
    decay: float = 0.0,
    gain_limit: float = math.inf,
    solver: str = "CLARABEL",
    progress: Callable[[str], None] = lambda message: None,
) -> Synthesis:
    """Find the L that gives ‖Gamma·e‖ < γ·‖(w, v)‖ in ℓ2, as `synthesize` does in continuous time.

    Args:
        system: The system to observe.
        method: "sdp" solves a semidefinite programme and "riccati" a Riccati equation. "auto" takes the latter, which
            is much faster, wherever both give the same gain.
        backoff: The gain is for this multiple of the smallest γ, at which it would be infinite.
        decay: The error must also die away at this rate or faster, in 1/s.
        gain_limit: The largest singular value that the gain may have.
        solver: The cvxpy solver for an SDP.
        progress: Is called with a line of text as the work goes on.

    Returns:
        The gain with its proof, which `verify_sampled` has accepted.
    """
    Goal(method=method, backoff=backoff, decay=decay, gain_limit=gain_limit)  # refuses bad options
    method = choose_method(method, len(system.A), system.term_count > 0)
    if not is_positive(system.Dw @ system.Dw.T):
        raise SynthesisError("each measurement needs a disturbance of its own")
    started = time.perf_counter()

    def attempt(inflation: float) -> Synthesis:
        noisier, h = replace(system, Dw=inflation * system.Dw), system.period
        equation = _Riccati(replace(noisier, state_terms=(), output_terms=()), np.zeros(0), decay)
        if (known := equation.solve(math.inf)) is None:
            raise UndetectableError(f"the measurements miss a mode that does not decay at {decay:g}/s or faster")
        kalman = linalg.inv(known)
        variance = ((system.Gamma @ kalman) * system.Gamma).sum(axis=1).max()
        guess = 2 * math.sqrt(variance * len(kalman) / (np.sum(equation.S * kalman) or len(kalman))) or 1.0
        radius = np.abs(np.linalg.eigvals(system.A - kalman @ equation.S @ system.A)).max()
        multipliers = np.zeros(0)

        def room(gamma: float) -> float:
            progress(f"trying γ = {gamma:.5g}")
            X = equation.solve(gamma)
            return 0.0 if X is None else riccati.smallest_ratio(equation.left(X, gamma), equation.kept * known)

        if method == "sdp":
            from lmi._sampled.sdp import smallest_gamma  # cvxpy takes a second to import

            best, multipliers = smallest_gamma(noisier, kalman, guess, decay, solver)
            equation = _Riccati(noisier, multipliers, decay)
        else:
            drift = np.eye(len(kalman)) - system.A
            low = 0.0 if decay else riccati.steady_bound(drift, equation.Q, equation.S, system.Gamma)
            best = riccati.least_gamma(room, guess, len(kalman), low)

        # With γ and the multipliers fixed, the Riccati equation gives the LMI's largest X, and so the gentlest gain.
        reason, slowest = "the Riccati equation has no solution", decay_rate(radius, h) - decay
        for spare in slowest * min(backoff - 1, 0.5) * _SPARE_DECAYS:
            if (X := equation.solve(best * backoff, spare)) is None:
                continue
            progress("checking the certificate")
            L = _gain(noisier, Proof(X, best * backoff, decay, multipliers))
            check = verify_sampled(system, L, X, best * backoff, decay=decay, multipliers=multipliers)
            if check.holds:
                seconds = time.perf_counter() - started
                return Synthesis(
                    L,
                    X,
                    multipliers,
                    gamma=check.gamma,
                    gamma_optimal=best,
                    gain_norm=spectral_norm(L),
                    method=method,
                    seconds=seconds,
                    certificate=check,
                )
            reason = check.reason
        raise SynthesisError(f"the {method} result could not be certified: {reason}")

    return limit_gain(attempt, gain_limit)


class _Riccati:
    """X = S + (Q + A·(kept·X - weight)⁻¹·Aᵀ)⁻¹. Each term adds to the noise, and takes from the information."""

    def __init__(self, system: SampledSystem, multipliers: Matrix, decay: float) -> None:
        n, first = len(system.A), len(system.state_terms)
        self._period, self._by_gamma = system.period, system.Gamma.T @ system.Gamma
        self.kept = math.exp(-2 * decay * system.period)
        self._A, self.Q, self._weight = system.A, system.Bw @ system.Bw.T, np.zeros((1, 1))
        variances = np.diag(self.Q)
        self.Q[range(n), range(n)] = variances + _LEAST_PROCESS_NOISE * np.where(
            variances > 0, variances, variances.max() or 1.0
        )
        if first:
            form = np.tensordot(multipliers[:first], system.term_forms()[:first], 1)[: n + first, : n + first]
            F, inverse = system.predicted[:, n : n + first], np.linalg.inv(form[n:, n:])
            self._A, self.Q = system.A - F @ inverse @ form[n:, :n], self.Q + F @ inverse @ F.T
            self._weight = form[:n, n:] @ inverse @ form[n:, :n] - form[:n, :n]
        terms = list(zip(system.output_terms, multipliers[first:], strict=True))
        noise = system.Dw @ system.Dw.T + sum(np.outer(term.column, term.column) / epsilon for term, epsilon in terms)
        self.S = system.C.T @ np.linalg.solve(noise, system.C)
        self.S -= sum(epsilon * np.atleast_2d(term.bound).T @ np.atleast_2d(term.bound) for term, epsilon in terms)

    def solve(self, gamma: float, spare: float = 0.0) -> Matrix | None:
        """The largest X with which V also shrinks at the rate `spare`, if there is one."""
        grown = math.exp(2 * spare * self._period)
        G = self.S / grown - (self._weight + self._by_gamma / gamma**2) / self.kept
        ahead = doubling(self._A.T * math.sqrt(grown / self.kept), G, grown * self.Q)
        if ahead is None:
            return None
        X = linalg.inv(ahead) + self.S / grown
        return (X + X.T) / 2 if is_positive(self.left(X, gamma)) else None

    def left(self, X: Matrix, gamma: float) -> Matrix:
        """What a step has of X to spend."""
        return np.asarray(self.kept * X - self._weight - self._by_gamma / gamma**2)


def _gain(system: SampledSystem, proof: Proof) -> Matrix:
    """The gain that makes the most of a proof: the least-squares one, with the supply as the weight."""
    form = supply(system, proof.X, proof.gamma, proof.decay, proof.multipliers)
    scale = np.sqrt(np.abs(np.diag(form)))[:, None]
    weighted = system.innovation.T.copy()
    weighted[: len(form)] = np.linalg.solve(form / scale / scale.T, weighted[: len(form)] / scale) / scale
    return np.asarray(np.linalg.solve(system.innovation @ weighted, (system.predicted @ weighted).T).T)
