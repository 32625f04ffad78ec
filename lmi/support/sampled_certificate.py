"""Checking a sampled observer's guarantee, and finding the guarantee of a given gain."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.linalg import blas

from lmi._certificate import Certificate, Proof, number_fault
from lmi._errors import SynthesisError
from lmi._problem.system import Matrix
from lmi._sampled.system import SampledSystem
from lmi._solvers.doubling import doubling
from lmi.support.norms import largest_eigenvalue

_LADDER = (1, 1.02, 1.15, 1.5, 3, 10, 100, 1000)  # multiples of the γ that was hoped for; most gains need the first
_TOLERANCE = 1.025  # bisect until γ is known to this ratio
_LEAST_RADIUS = 1e-3  # a deadbeat observer is taken to shrink its error by this much in a step
_REACHABLE_DECAY = 0.99  # of the slowest pole's; a proof of more would need a huge γ
_FALLBACK_DECAY = 0.9  # of the same, which is proved in its place
_SPARE_DECAY = 0.02  # of what the poles have beyond the proved decay; makes the inequality strict


def decay_rate(radius: float, period: float) -> float:
    """In 1/s, of an error that shrinks by this factor in each step."""
    return -math.log(max(radius, _LEAST_RADIUS)) / period


def supply(system: SampledSystem, X: Matrix, gamma: float, decay: float, multipliers: Matrix) -> Matrix:
    """The form in (e, terms, w, v) that the next eᵀ·X·e must stay below. With no terms, its block in e alone."""
    kept = math.exp(-2 * decay * system.period) * X - system.Gamma.T @ system.Gamma / gamma**2
    if not system.term_count:
        return np.asarray(kept)
    form = linalg.block_diag(kept, np.zeros((system.term_count,) * 2), np.eye(system.Bw.shape[1] + system.Dw.shape[1]))
    return np.asarray(form + np.tensordot(multipliers, system.term_forms(), 1))


def verify_sampled(
    system: SampledSystem, L: ArrayLike, X: ArrayLike, gamma: float, *, decay: float = 0, multipliers: ArrayLike = ()
) -> Certificate:
    """Check a sampled gain and its proof, with no solver.

    V = eᵀ·X·e must obey `V[k] < exp(-2·decay·period)·V[k-1] + ‖w‖² + ‖v‖² - ‖Gamma·e[k-1]‖²/γ²`.

    Args:
        system: The system.
        L: The observer's gain.
        X: The Lyapunov matrix.
        gamma: The bound to check.
        decay: The decay rate to check, in 1/s.
        multipliers: One for each nonlinear term.

    Returns:
        Whether that holds, and by what margin.
    """
    L, X, epsilon = (np.asarray(value, float) for value in (L, X, multipliers))
    nonlinear, n = system.term_count > 0, len(system.A)

    def fail(reason: str) -> Certificate:
        return Certificate(False, gamma, decay, nonlinear, reason=reason)

    if fault := number_fault(L, X, gamma, decay, epsilon, (system.C.T.shape, (n, n), (system.term_count,))):
        return fail(fault)
    X = np.asarray((X + X.T) / 2, float)
    try:
        with np.errstate(over="raise", invalid="raise"):
            root = linalg.cholesky(X)
            form = supply(system, X, gamma, decay, epsilon)
            room = linalg.cholesky(form)
            step = blas.dtrmm(1.0, root, system.predicted - L @ system.innovation)
            step[:, : len(room)] = blas.dtrsm(1.0, room, step[:, : len(room)], side=1)
            growth = largest_eigenvalue(blas.dsyrk(1.0, step), expected_below=1.0)
    except (linalg.LinAlgError, FloatingPointError, ValueError):
        return fail("the Lyapunov matrix is not positive definite, or is too small for γ")
    margin = -math.log(max(growth, 1e-300)) / (2 * system.period)
    cancellation = max((np.diag(whole) / np.diag(part) ** 2).max() for whole, part in ((X, root), (form, room)))
    rounding = float(len(room) * np.finfo(float).eps * math.sqrt(cancellation) / system.period)
    return Certificate.from_slack(gamma, decay, nonlinear, margin, rounding)


def certify_sampled(system: SampledSystem, L: Matrix, gamma: float, decay: float) -> Proof:
    """Find a proof for a given gain.

    Args:
        system: A system with no nonlinear terms.
        L: The observer's gain.
        gamma: The bound to try first.
        decay: The decay rate to try first, in 1/s.

    Returns:
        A proof at that γ and decay rate if they hold, and else at a somewhat larger γ or a smaller rate.
    """
    return prove_sampled(system, L, gamma, decay)[0]


def prove_sampled(system: SampledSystem, L: Matrix, gamma: float, decay: float) -> tuple[Proof, Certificate]:
    """As `certify_sampled`, with the verdict of `verify_sampled`."""
    A, B = np.split(system.predicted - L @ system.innovation, [len(L)], axis=1)
    slowest = decay_rate(np.abs(np.linalg.eigvals(A)).max(), system.period)
    if slowest <= 0:
        raise SynthesisError("the sampled observer is unstable")
    decay = decay if decay < _REACHABLE_DECAY * slowest else _FALLBACK_DECAY * slowest
    spare = math.exp(_SPARE_DECAY * (slowest - decay) * system.period)
    kept = math.exp(-decay * system.period)
    noise, weight = spare**2 * B @ B.T, system.Gamma.T @ system.Gamma / kept**2

    def attempt(level: float) -> tuple[Proof, Certificate] | None:
        if (sigma := doubling(spare / kept * A.T, -weight / level**2, noise)) is None:
            return None
        X = linalg.inv(sigma)
        certificate = verify_sampled(system, L, X, level, decay=decay)
        return (Proof((X + X.T) / 2, level, decay), certificate) if certificate.holds else None

    low = gamma
    for factor in _LADDER:
        if found := attempt(factor * gamma):
            break
        low = factor * gamma
    else:
        raise SynthesisError("the sampled observer is stable, but too weakly for a certificate")
    while found[0].gamma > _TOLERANCE * low:
        middle = math.sqrt(low * found[0].gamma)
        found, low = (closer, low) if (closer := attempt(middle)) else (found, middle)
    return found


def kalman_gain(system: SampledSystem) -> tuple[Matrix, Matrix]:
    """The steady L for a linear system with Dw = I, and the inverse of the covariance that it leaves."""
    information = system.C.T @ system.C
    if (predicted := doubling(system.A.T, information, system.Bw @ system.Bw.T)) is None:
        raise SynthesisError("the measurements miss a mode that does not decay")
    X = linalg.inv(predicted) + information
    return np.linalg.solve(X, system.C.T), X
