"""Finding a reduced problem's gain, by Riccati equations or by SDP."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmi._certificate import Certificate
from lmi._errors import SynthesisError
from lmi._problem.system import Matrix
from lmi._result import Synthesis, limit_gain
from lmi._solvers.routes import Progress, RiccatiRoute, Route, SdpRoute
from lmi.support.goal import Goal
from lmi.support.limits import choose_method, choose_solver
from lmi.support.loops import least_proof, why_outside_region
from lmi.support.reduced import Reduced, Variant
from lmi.support.solution import Solution

_H2_TOLERANCE = 0.01  # the search ends once γ is within this share of its limit
_H2_TRIALS = 8
_KALMAN_LEVEL = 100.0  # times the limit on γ; a gain for such a level is Kalman's to four digits


class Checked(NamedTuple):
    """A solution in the caller's own terms, with the verdict on it."""

    L: Matrix
    X: Matrix
    gain_norm: float
    certificate: Certificate


Check = Callable[[Solution], Checked]


def find_gain(
    problem: Reduced,
    goal: Goal,
    check: Check,
    progress: Progress,
    others: Sequence[Variant] = (),
    keeps_gain: bool = False,
) -> Synthesis:
    """The first gain for this goal that passes the caller's `check`. The last two arguments are `SdpRoute`'s."""
    started = time.perf_counter()
    needs_sdp = goal.needs_sdp or problem.term_count > 0 or len(others) > 0
    method = choose_method(goal.method, problem.size, needs_sdp, 1 + len(others), goal.solver)
    goal = replace(goal, solver=choose_solver(goal.solver, problem.size, 1 + len(others)))

    def attempt(inflation: float) -> Synthesis:
        def with_more_noise(reduced: Reduced) -> Reduced:
            return replace(reduced, c=reduced.c / inflation) if inflation > 1 else reduced

        noisier, variants = with_more_noise(problem), [Variant(with_more_noise(p), mixing) for p, mixing in others]
        progress(f"minimising γ over {problem.size} states")
        route: Route = (
            RiccatiRoute(noisier, goal, progress)
            if method == "riccati"
            else SdpRoute(noisier, goal, variants, keeps_gain)
        )
        for decay in route.decays():
            progress("computing the gain")
            try:
                found = route.solve(route.level, decay) if others else _solve(route, noisier, goal, decay)
            except SynthesisError as error:
                reason = str(error)
                continue
            progress("checking the certificate")
            L, X, norm, certificate = check(found if found.K is None else replace(found, K=found.K / inflation))
            reason = certificate.reason
            if certificate.holds and found.K is not None and goal.has_pole_region:
                reason = why_outside_region(noisier.linear().closed(found.K).a, goal.pole_limit, goal.damping)
            if not reason and found.gamma > goal.gamma_limit:
                reason = f"its γ is {found.gamma:.4g}, above the limit"
            if not reason:
                return Synthesis(
                    L=L,
                    X=X,
                    multipliers=found.multipliers,
                    gamma=found.gamma,
                    gamma_optimal=route.best,
                    gain_norm=norm,
                    method=method,
                    seconds=time.perf_counter() - started,
                    certificate=certificate,
                )
        raise SynthesisError(f"the {method} result could not be certified: {reason}")

    return limit_gain(attempt, goal.gain_limit)


def _solve(route: Route, problem: Reduced, goal: Goal, decay: float) -> Solution:
    """The goal's solution with an X for this decay rate."""
    if problem.term_count or (goal.problem == "P1" and not goal.has_pole_region and route.proves):
        return route.solve(route.level, decay)
    if goal.problem == "H2":
        return _least_error(route, problem, goal, decay)
    return _tightened(route.solve(route.level, decay), problem, goal, route.proves)


def _tightened(found: Solution, problem: Reduced, goal: Goal, is_proof: bool) -> Solution:
    """An X that must also meet other constraints proves less than the gain has, so find the gain's own."""
    proof = least_proof(problem.closed(np.asarray(found.K)), goal.decay, found.gamma)
    return replace(found, X=proof.X, gamma=proof.gamma) if proof.gamma < found.gamma or not is_proof else found


def _least_error(route: Route, problem: Reduced, goal: Goal, decay: float) -> Solution:
    """Mixed H2/H∞. A gain's own γ is below the level that it was designed for, so the level can be raised.

    As it rises, the expected error falls to that of Kalman's gain. This searches, by regula falsi in μ = level⁻², for
    the highest level whose gain still has a γ within the limit.
    """

    def trial(mu: float) -> Solution:
        return _tightened(route.solve(mu**-0.5, decay), problem, goal, route.proves)

    limit = route.level
    tight, loose = limit**-2, (_KALMAN_LEVEL * limit) ** -2
    if (beyond := trial(loose)).gamma <= limit:
        return beyond
    within = trial(tight)
    for _ in range(_H2_TRIALS):
        if within.gamma > limit * (1 - _H2_TOLERANCE):
            break
        aim = limit * (1 - _H2_TOLERANCE / 2)
        mu = tight + (loose - tight) * (aim - within.gamma) / (beyond.gamma - within.gamma)
        if (found := trial(mu)).gamma <= limit:
            tight, within = mu, found
        else:
            loose, beyond = mu, found
    return within
