"""From a descriptor system to a certified observer gain."""

import math
from collections.abc import Callable

import numpy as np

from lmi._certificate import verify
from lmi._errors import SynthesisError
from lmi._problem.detectability import require_detectable
from lmi._problem.elimination import split
from lmi._problem.reduction import Reduction
from lmi._problem.system import DescriptorSystem, absorb_terms
from lmi._result import Synthesis
from lmi.support.gains import Checked, find_gain
from lmi.support.goal import DEFAULT_SOLVER, PAPER_WEIGHTS, Goal, Method, Problem
from lmi.support.limits import choose_method
from lmi.support.norms import spectral_norm
from lmi.support.solution import Solution


def synthesize(
    system: DescriptorSystem,
    *,
    method: Method = "auto",
    problem: Problem = "P1",
    backoff: float = 1.5,
    decay: float = 0.0,
    gain_limit: float = math.inf,
    gamma_limit: float = math.inf,
    pole_limit: float = math.inf,
    damping: float = 0.0,
    p2_weights: tuple[float, float, float] = PAPER_WEIGHTS,
    solver: str = DEFAULT_SOLVER,
    progress: Callable[[str], None] = lambda message: None,
) -> Synthesis:
    """Find L so that the observer Z·dx̂/dt = A·x̂ + F·f(x̂) + Bu·u + L·(y - C·x̂) has ‖Gamma·(x - x̂)‖ < γ·‖w‖ in L2.

    P2, a pole limit, a damping ratio and a Lipschitz term need the SDP.

    Args:
        system: The system to observe.
        method: "sdp" solves a semidefinite programme and "riccati" a Riccati equation. "auto" takes the latter, which
            is much faster, wherever both give the same gain.
        problem: "P1" minimises γ. "P2" minimises a weighted sum of γ² and the sizes of the Lyapunov matrix and of the
            gain. "H2" minimises the expected error under white noise, with γ up to `gamma_limit`, or else up to
            `backoff` times the smallest.
        backoff: The gain is for this multiple of the smallest γ, at which it would be infinite.
        decay: The error must also die away at this rate or faster, in 1/s.
        gain_limit: The largest singular value that the gain may have.
        gamma_limit: The largest γ to accept.
        pole_limit: The largest size of a pole of the linearised error, in 1/s.
        damping: The least damping ratio of such a pole.
        p2_weights: For P2, the weights on the Lyapunov matrix, on γ² and on the gain.
        solver: The cvxpy solver for an SDP. Unless it is given, a large one goes to SCS, a first-order solver.
        progress: Is called with a line of text as the work goes on.

    Returns:
        The gain with its proof, which `verify` has accepted.

    Examples:
        For dx/dt = -x + w and y = x + v, the smallest γ is 1/√2.

        >>> import lmi
        >>> found = lmi.synthesize(lmi.DescriptorSystem(A=[[-1]], Bw=[[1, 0]], C=[[1]], Dw=[[0, 1]]))
        >>> print(f"{found.gamma_optimal:.2f}", found.certificate.holds)
        0.71 True
    """
    goal = Goal(
        method=method,
        problem=problem,
        backoff=backoff,
        decay=decay,
        gain_limit=gain_limit,
        gamma_limit=gamma_limit,
        pole_limit=pole_limit,
        damping=damping,
        p2_weights=p2_weights,
        solver=solver,
    )
    if system.term_count and gain_limit < math.inf:
        raise SynthesisError("a gain limit needs a system with no Lipschitz term; P2 also keeps the gain small")
    parts = split(system.Z)
    choose_method(
        method, parts.right1.shape[1], goal.needs_sdp or system.term_count > 0, solver=solver
    )  # refuses before any work
    progress("reducing the system")
    reduction = Reduction(system)
    require_detectable(reduction, decay)

    def check(found: Solution) -> Checked:
        source, K = reduction, found.K
        if K is None:  # the terms count as more noise, which also changes the algebraic rows of the best L
            source = Reduction(absorb_terms(system, found.gamma, found.multipliers))
            K = np.asarray(np.linalg.solve(found.X, source.problem.c.T), float)
        L, X = source.descriptor_gain(K), parts.publish(found.X)
        certificate = verify(system, L, X, found.gamma, decay=decay, multipliers=found.multipliers)
        return Checked(L, X, spectral_norm(parts.left1 @ L), certificate)

    return find_gain(reduction.problem, goal, check, progress)
