"""What can be said of the error's loop with a given gain: `Reduced.closed` of a linear problem."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from lmi._certificate import Certificate, Proof, number_fault
from lmi._errors import SynthesisError
from lmi._problem.system import Matrix
from lmi._solvers import riccati
from lmi.support.norms import largest_eigenvalue
from lmi.support.reduced import Reduced

_TOLERANCE = 2e-3  # of a loop's own γ
_LARGE_TOLERANCES = (1000, 0.035), (100, 0.015)  # the same from so many states on; each trial costs their cube
_SPARE_DECAY = 2e-3  # of what the slowest pole has to spare; the slack that a certificate needs, at little cost in γ


def verify_loop(loop: Reduced, X: Matrix, gamma: float, decay: float) -> Certificate:
    """As `lmi.verify`, for a loop with no feedthrough. It takes only a few products of the loop's size."""
    nothing = np.zeros(0)
    if fault := number_fault(loop.a, X, gamma, decay, nothing, (loop.a.shape, loop.a.shape, nothing.shape)):
        return Certificate(False, gamma, decay, False, reason=fault)
    try:
        with np.errstate(over="raise", invalid="raise"):
            root = linalg.cholesky((X + X.T) / 2)
            A = blas.dtrsm(1.0, root, blas.dtrmm(1.0, root, loop.a), side=1)
            C = blas.dtrsm(1 / gamma, root, loop.out, side=1)
            # In coordinates where X is the identity: A + Aᵀ + Q + Cᵀ·C, in the upper triangle.
            form = A + A.T + blas.dsyrk(1.0, C, 1.0, lapack.dsygst(loop.Q, root, itype=2)[0], trans=1)
            largest = largest_eigenvalue(form, expected_below=-2 * decay)
    except (linalg.LinAlgError, FloatingPointError, ValueError):
        return Certificate(False, gamma, decay, False, reason="the Lyapunov matrix is not positive definite")
    rounding = len(form) * np.finfo(float).eps * linalg.norm(A)
    return Certificate.from_slack(gamma, decay, False, float(-largest / 2 - decay), float(rounding))


def least_proof(loop: Reduced, decay: float, guess: float) -> Proof:
    """The X, not yet verified, for the smallest γ that this loop has. `guess` is that γ's order of magnitude."""
    spare = -np.linalg.eigvals(loop.a).real.max() - decay
    if not spare > 0:
        raise SynthesisError(f"the error decays slower than {decay:g}/s" if decay else "the error does not decay")
    faster = loop.shifted(decay + _SPARE_DECAY * spare)
    low = 0.0 if loop.has_feedthrough else riccati.steady_bound(faster.a, faster.Q, faster.S, faster.out)
    solutions: dict[float, Matrix | None] = {}

    def has_solution(gamma: float) -> bool:
        solutions[gamma] = riccati.covariance(faster, gamma)
        return solutions[gamma] is not None

    tolerance = next((share for states, share in _LARGE_TOLERANCES if loop.size >= states), _TOLERANCE)
    gamma = riccati.smallest_gamma(has_solution, guess / 2, tolerance, low)
    if gamma > low * (1 + tolerance):  # it may be at the very limit, where the Riccati equation is ill-conditioned
        gamma *= 1 + _TOLERANCE
    if gamma == math.inf or (gamma not in solutions and not has_solution(gamma)) or (sigma := solutions[gamma]) is None:
        raise SynthesisError("the error decays, but too weakly for a certificate")
    X = linalg.inv(sigma)
    return Proof((X + X.T) / 2, gamma, decay)


def expected_error(loop: Reduced) -> float:
    """The H2 norm: the RMS of ‖Gamma·e‖ when w is white noise of unit intensity."""
    covariance = linalg.solve_continuous_lyapunov(loop.a, -loop.Q)
    return math.sqrt(np.sum((loop.out @ covariance) * loop.out))


def why_outside_region(A: Matrix, pole_limit: float, damping: float) -> str:
    """Why the eigenvalues of A are not all within this size and above this damping ratio; empty if they are."""
    poles = np.linalg.eigvals(A)
    largest, least_damping = np.abs(poles).max(), (-poles.real / np.abs(poles)).min()
    if not largest <= pole_limit:
        return f"a pole of {largest:.4g}/s is beyond the limit of {pole_limit:g}/s"
    return "" if least_damping >= damping else f"a pole's damping ratio of {least_damping:.3g} is below {damping:g}"


def trade_off(problem: Reduced, levels: Iterable[float], decay: float) -> list[tuple[float, float]]:
    """The γ and the expected error of the gain that is designed for each of these levels, where there is one."""
    points = []
    for level in levels:
        if (sigma := riccati.covariance(problem.shifted(decay), level)) is not None:
            loop = problem.closed(sigma @ problem.c.T)
            points.append((least_proof(loop, decay, level).gamma, expected_error(loop)))
    return points
