"""From a system to a certified observer gain."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from lmi._certificate import Certificate, verify
from lmi._errors import SynthesisError, UndetectableError
from lmi._problem.detectability import name_undetectable
from lmi._problem.elimination import split
from lmi._problem.reduction import Reduced, Reduction
from lmi._problem.system import DescriptorSystem, Matrix, absorb_terms
from lmi._solvers import riccati
from lmi.support.limits import Method, Problem, check_options, choose_method
from lmi.support.norms import spectral_norm


@dataclass(frozen=True)
class Synthesis:
    """A gain `L` with its Lyapunov matrix `X`, the bound `gamma` that they prove, and the smallest possible bound.

    X acts on the differential states when Z is diagonal, and on the whole state otherwise. `gain_norm` is the
    largest singular value of L's differential rows.
    """

    L: Matrix = field(repr=False)
    X: Matrix = field(repr=False)
    multipliers: Matrix = field(repr=False)
    gamma: float
    gamma_optimal: float
    gain_norm: float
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
    gain_limit: float = math.inf,
    p2_weights: tuple[float, float, float] = (1.0, 1.0, 1 / 3),
    solver: str = "CLARABEL",
    progress: Callable[[str], None] = lambda message: None,
) -> Synthesis:
    """Find L so that the observer Z·dx̂/dt = A·x̂ + F·f(x̂) + Bu·u + L·(y - C·x̂) has ‖Gamma·(x - x̂)‖ < γ·‖w‖ in L2.

    P1 finds the smallest γ and designs for `backoff` times it, because the gain grows without limit at the optimum.
    P2 minimises the sum of the Lyapunov matrix's size, γ² and the gain's size, weighted by `p2_weights`. The error
    also decays at the rate `decay`, and `gain_norm` stays within `gain_limit`. `method` "auto" takes the Riccati route
    unless P2 or a Lipschitz term needs the SDP, which goes to the cvxpy `solver`. A result is returned only after
    `verify` has accepted it.
    """
    started = time.perf_counter()
    check_options(backoff, decay, gain_limit)
    if problem not in ("P1", "P2"):
        raise SynthesisError("the problem must be P1 or P2")
    if system.term_count and gain_limit < math.inf:
        raise SynthesisError("a gain limit needs a system with no Lipschitz term; P2 also keeps the gain small")
    parts = split(system.Z)
    method = choose_method(method, parts.right1.shape[1], problem == "P2" or system.term_count > 0)
    progress("reducing the system")
    reduction = Reduction(system)

    def attempt(inflation: float) -> Synthesis:
        noisier = replace(reduction.problem, c=reduction.problem.c / inflation)
        linear = noisier.linear(system.Gamma.shape[0])
        kalman = _kalman_covariance(reduction, linear, decay)
        guess = riccati.gamma_guess(linear, kalman)
        progress(f"minimising γ over {linear.size} states")
        if method == "riccati":
            best = _search(linear.shifted(decay), kalman, guess, progress)
        else:
            from lmi._solvers.sdp import Programme  # cvxpy takes a second to import

            programme = Programme(system, noisier, kalman, guess, solver)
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
                    K = np.asarray(np.linalg.solve(X, source.problem.c.T / inflation), float)
            L, X = source.descriptor_gain(np.asarray(K) / inflation), parts.publish((X + X.T) / 2)
            progress("checking the certificate")
            check = verify(system, L, X, gamma, decay=decay, multipliers=multipliers)
            if check.holds:
                norm, seconds = spectral_norm(parts.left1 @ L), time.perf_counter() - started
                return Synthesis(L, X, multipliers, gamma, best, norm, method, seconds, check)
            reason = check.reason
        raise SynthesisError(f"the {method} result could not be certified: {reason}")

    return limit_gain(attempt, gain_limit)


def limit_gain(attempt: Callable[[float], Synthesis], limit: float) -> Synthesis:
    """Design for ever noisier measurements until the gain is within the limit. Less noise keeps the guarantee."""
    free = found = attempt(1.0)
    inflation, least = 1.0, free.gain_norm
    while found.gain_norm > limit:
        inflation *= min(max(1.05, found.gain_norm / limit), 10)
        try:
            found = attempt(inflation)
        except SynthesisError:
            inflation = math.inf
        least = min(least, found.gain_norm)
        if least > limit and inflation > 1e4:
            raise SynthesisError(f"found no gain within the limit of {limit:g}; the smallest had a norm of {least:.4g}")
    return replace(found, gamma_optimal=free.gamma_optimal)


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


def _search(problem: Reduced, kalman: Matrix, guess: float, progress: Callable[[str], None]) -> float:
    def room(gamma: float) -> float:
        progress(f"trying γ = {gamma:.5g}")
        sigma = riccati.covariance(problem, gamma)
        return 0.0 if sigma is None else riccati.smallest_ratio(kalman, sigma)

    direct = problem.noise[problem.size :].any()
    low = 0.0 if direct else riccati.steady_bound(problem.a, problem.Q, problem.S, problem.out)
    return riccati.least_gamma(room, guess, problem.size, low)
