"""From a system to a certified observer gain."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import linalg

from lmi._certificate import Certificate, verify
from lmi._errors import SynthesisError, UndetectableError
from lmi._problem.detectability import name_undetectable
from lmi._problem.reduction import Reduced, Reduction
from lmi._problem.system import DescriptorSystem, Matrix, absorb_terms
from lmi._solvers import riccati

Method = Literal["auto", "sdp", "riccati"]
Problem = Literal["P1", "P2"]
_MOST_STATES = {"sdp": 80, "riccati": 2000}


@dataclass(frozen=True)
class Synthesis:
    """A gain `L` with its Lyapunov matrix `X`, the bound `gamma` that they prove, and the smallest possible bound.

    X acts on the differential states when Z is diagonal, and on the whole state otherwise.
    """

    L: Matrix = field(repr=False)
    X: Matrix = field(repr=False)
    multipliers: Matrix = field(repr=False)
    gamma: float
    gamma_optimal: float
    method: str
    seconds: float
    certificate: Certificate


def synthesize(
    system: DescriptorSystem,
    *,
    method: Method = "auto",
    problem: Problem = "P1",
    backoff: float = 1.5,
    decay: float = 0.0,
    p2_weights: tuple[float, float, float] = (1.0, 1.0, 1 / 3),
    solver: str = "CLARABEL",
    progress: Callable[[str], None] = lambda message: None,
) -> Synthesis:
    """Find L so that the observer Z·dx̂/dt = A·x̂ + F·f(x̂) + Bu·u + L·(y - C·x̂) has ‖Gamma·(x - x̂)‖ < γ·‖w‖ in L2.

    P1 finds the smallest γ and designs for `backoff` times it, because the gain grows without limit at the optimum.
    P2 minimises the sum of the Lyapunov matrix's size, γ² and the gain's size, weighted by `p2_weights`. The error
    also decays at the rate `decay`. `method` "auto" takes the Riccati route unless P2 or a Lipschitz term needs the
    SDP, which goes to the cvxpy `solver`. A result is returned only after `verify` has accepted it.
    """
    started = time.perf_counter()
    method = _choose_method(system, method, problem)
    if not (1 < backoff < math.inf and 0 <= decay < math.inf):
        raise SynthesisError("backoff must be above 1, and decay must not be negative")
    progress("reducing the system")
    reduction = Reduction(system)
    linear = reduction.problem.linear(system.Gamma.shape[0])
    kalman = _kalman_covariance(reduction, linear, decay)
    guess = riccati.gamma_guess(linear, kalman)
    progress(f"minimising γ over {linear.size} states")
    if method == "riccati":
        best = _bisect(linear.shifted(decay), guess, 1e-5 if linear.size <= 150 else 1e-3, progress)
    else:
        from lmi._solvers.sdp import Programme  # cvxpy takes a second to import

        programme = Programme(system, reduction.problem, kalman, guess, solver)
        best = programme.smallest_gamma(decay)

    # Asking for a little more decay than promised leaves the inequality a slack that rounding cannot erase.
    slowest = -np.linalg.eigvals(linear.a - kalman @ linear.S).real.max() - decay
    reason = "the Riccati equation has no solution"
    for spare in slowest * min(backoff - 1, 0.5) * np.array([0.04, 0.4, 0.004]):
        gamma, multipliers, source, K = best * backoff, np.zeros(0), reduction, None
        progress("computing the gain")
        if method == "riccati":
            sigma = riccati.covariance(linear.shifted(decay + spare), gamma)
            if sigma is None:
                continue
            X, K = linalg.inv(sigma), sigma @ linear.c.T
        else:
            found = (
                programme.weighted(p2_weights, best, decay + spare)
                if problem == "P2"
                else programme.smallest_error(gamma, decay + spare)
            )
            X, gamma, multipliers, K = found.X, found.gamma, found.multipliers, found.K
            if K is None:
                source = Reduction(absorb_terms(system, gamma, multipliers)) if system.term_count else reduction
                K = np.asarray(np.linalg.solve(X, source.problem.c.T), float)
        L, X = source.descriptor_gain(np.asarray(K)), reduction.elimination.split.publish((X + X.T) / 2)
        progress("checking the certificate")
        certificate = verify(system, L, X, gamma, decay=decay, multipliers=multipliers)
        if certificate.holds:
            return Synthesis(L, X, multipliers, gamma, best, method, time.perf_counter() - started, certificate)
        reason = certificate.reason
    raise SynthesisError(f"the {method} result could not be certified: {reason}")


def _choose_method(system: DescriptorSystem, method: Method, problem: Problem) -> Method:
    if method not in ("auto", "sdp", "riccati") or problem not in ("P1", "P2"):
        raise SynthesisError("method must be auto, sdp or riccati, and problem P1 or P2")
    needs_sdp = problem == "P2" or system.term_count > 0
    if method == "riccati" and needs_sdp:
        raise SynthesisError("P2 and Lipschitz terms need the sdp method")
    method = "sdp" if method == "sdp" or needs_sdp else "riccati"
    size = int((abs(system.Z).sum(axis=1) > 0).sum())
    if size > _MOST_STATES[method]:
        instead = "; the riccati method solves P1 without a Lipschitz term" if method == "sdp" else ""
        raise SynthesisError(
            f"{size} differential states are over the {method} limit of {_MOST_STATES[method]}{instead}"
        )
    return method


def _kalman_covariance(reduction: Reduction, linear: Reduced, decay: float) -> Matrix:
    """Kalman's covariance, which exists exactly when some gain gives the decay rate."""
    hidden = name_undetectable(reduction, decay)
    kalman = None if hidden else riccati.covariance(linear.shifted(decay))
    if kalman is None:
        slow = f"decays slower than {decay:g}/s" if decay else "does not decay"
        if not hidden:
            raise UndetectableError(f"a mode that {slow} is measured too weakly for a gain to be computed")
        names = ", ".join(hidden[:12]) + (f" and {len(hidden) - 12} more" if len(hidden) > 12 else "")
        raise UndetectableError(f"the measurements miss a mode that {slow}, in {names}", hidden)
    return kalman


def _bisect(problem: Reduced, guess: float, tolerance: float, progress: Callable[[str], None]) -> float:
    def possible(gamma: float) -> bool:
        progress(f"trying γ = {gamma:.5g}")
        return riccati.covariance(problem, gamma) is not None

    best = riccati.smallest_gamma(possible, guess, tolerance)
    if best == math.inf:
        raise SynthesisError("no finite γ solves the Riccati equation")
    return best
