"""The two routes to a gain. Each first finds the smallest γ, and then solves for any level above it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from lmi._errors import SynthesisError, UndetectableError
from lmi._problem.detectability import slow_mode
from lmi._problem.system import Matrix
from lmi._solvers import riccati
from lmi.support.goal import Goal
from lmi.support.reduced import Reduced, Variant
from lmi.support.solution import Solution

Progress = Callable[[str], None]

_SPARE_DECAYS = (0.04, 0.4, 0.004)  # shares of what the slowest pole and the back-off have to spare, in order of trial
_LARGE = 1000  # states; beyond this each Riccati equation takes many seconds


class Route(ABC):
    """`best` is the smallest γ of any gain, and `level` the one that the goal asks to design for.

    Unless it `proves`, its X only nearly meets the LMI, and the proof must be found from the gain.
    """

    best: float
    level: float
    proves = True

    def __init__(self, problem: Reduced, goal: Goal, covariance: Matrix) -> None:
        self._goal, linear = goal, problem.linear()
        self._slowest = -np.linalg.eigvals(linear.a - covariance @ linear.c.T @ linear.c).real.max()

    def decays(self) -> list[float]:
        """The decay rates to try. A little more than is promised leaves a slack that rounding cannot erase."""
        spare = (self._slowest - self._goal.decay) * min(self.level / self.best - 1, 0.5)
        return [self._goal.decay + share * spare for share in _SPARE_DECAYS]

    @abstractmethod
    def solve(self, gamma: float, decay: float) -> Solution:
        """The goal's solution at this level. Raises `SynthesisError` if none is found."""


class RiccatiRoute(Route):
    """P1 and H2 for a linear problem, whose largest X is the inverse of a Riccati equation's solution."""

    def __init__(self, problem: Reduced, goal: Goal, progress: Progress) -> None:
        self._problem, shifted = problem, problem.shifted(goal.decay)
        low = 0.0 if problem.has_feedthrough else riccati.steady_bound(shifted.a, shifted.Q, shifted.S, shifted.out)

        def covariance(gamma: float) -> Matrix | None:
            progress(f"trying γ = {gamma:.5g}")
            return riccati.covariance(shifted, gamma)

        # On a large grid that bound is often the optimum, and then one equation does the work of a whole search.
        self.best = low * (1 + riccati.search_tolerance(problem.size))
        known = covariance(self.best) if low and problem.size > _LARGE else None
        if known is None:
            known = kalman = kalman_covariance(problem, goal.decay)

            def room(gamma: float) -> float:
                sigma = covariance(gamma)
                return 0.0 if sigma is None else riccati.smallest_ratio(kalman, sigma)

            self.best = riccati.least_gamma(room, riccati.gamma_guess(problem, kalman), problem.size, low)
        self.level = goal.level(self.best)
        super().__init__(problem, goal, known)

    def solve(self, gamma: float, decay: float) -> Solution:
        sigma = riccati.covariance(self._problem.shifted(decay), gamma)
        if sigma is None:
            raise SynthesisError("the Riccati equation has no solution")
        X = linalg.inv(sigma)
        return Solution(sigma @ self._problem.c.T, (X + X.T) / 2, gamma)


class SdpRoute(Route):
    """Any goal. X and the gain also serve each of the `others`.

    `keeps_gain` keeps K a variable of an LMI with Lipschitz terms.
    """

    def __init__(self, problem: Reduced, goal: Goal, others: Sequence[Variant] = (), keeps_gain: bool = False) -> None:
        from lmi._solvers.programme import Programme  # cvxpy takes a second to import
        from lmi._solvers.scaling import Scaling

        kalman = kalman_covariance(problem.linear(), goal.decay)
        scaling = Scaling(problem, kalman, riccati.gamma_guess(problem.linear(), kalman), goal.is_first_order)
        plants = [scaling.plant(problem), *(scaling.plant(*other) for other in others)]
        self._programme = Programme(plants, scaling, goal, keeps_gain)
        plain = replace(goal, problem="P1", pole_limit=math.inf, damping=0.0)
        self.proves = self._programme.proves
        if self.proves:
            self.best = least = Programme(plants, scaling, plain, keeps_gain).smallest_gamma(goal.decay)
        else:  # a first-order solver is slowest at that very limit, which the Riccati equation gives too
            self.best = least = RiccatiRoute(problem, replace(plain, gamma_limit=math.inf), lambda message: None).best
        if goal.has_pole_region:
            least = max(self._programme.smallest_gamma(goal.decay), self.best)
        self.level = goal.level(least)
        super().__init__(problem, goal, kalman)

    def solve(self, gamma: float, decay: float) -> Solution:
        if self._goal.problem == "P2":
            return self._programme.weighted(self.best, decay)
        if self._goal.problem == "H2":
            return self._programme.smallest_variance(gamma, decay)
        return self._programme.largest_x(gamma, decay)


def kalman_covariance(problem: Reduced, decay: float) -> Matrix:
    """Kalman's covariance, which exists exactly when some gain gives the decay rate."""
    kalman = riccati.covariance(problem.shifted(decay))
    if kalman is None:
        raise UndetectableError(f"{slow_mode(decay)} is measured too weakly for a gain to be computed")
    return kalman
