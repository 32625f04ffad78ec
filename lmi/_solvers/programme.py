"""The semidefinite programmes: an objective under the LMIs of `sdp`, for one plant or several."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import linalg, sparse

from lmi._errors import SynthesisError
from lmi._solvers import sdp
from lmi._solvers.scaling import Scaling
from lmi._solvers.sdp import Expression, ScaledPlant, Supply
from lmi.support.goal import Goal
from lmi.support.loops import why_outside_region
from lmi.support.solution import Solution

_SLACK = 1e-5  # by which a solution must meet its LMI, so that the solver's tolerance cannot break the certificate
_REGION_MARGIN = 2e-3  # the same, as a share of the pole limit and of the damping ratio
_LEVEL_MARGIN = 1e-4  # the same, as a share of a γ that is a variable
_ROUGH_MARGINS = 1e-3, 0.02  # the first two of those, for a first-order solver
_LEAST_X = 1e-4  # of Kalman's; X = 0 would meet a pole region's LMIs with any gain
# These give γ to six digits in the scaled coordinates, in 60 % of the time that the defaults take.
_CLARABEL = {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7, "iterative_refinement_enable": False}
# Its first factorisation may break down on a badly scaled LMI, which more regularisation mends.
_CLARABEL_RETRIES: list[dict[str, Any]] = [{}, {"static_regularization_constant": 1e-7}]
_SCS_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6)  # the first gives γ to three digits, in a few hundred iterations
_SCS_ITERATIONS = 5000  # for each of those; by then it has stalled


class Programme:
    """One X and one gain for all the `plants`, which are in the coordinates of `scaling`.

    The gain is projected out of a single plant's LMI, which makes that smaller, unless the goal constrains the gain or
    `keeps_gain` is set.

    A first-order solver starts from Kalman's solution. It goes on from each result at a tighter tolerance, until that
    serves. A single linear plant needs only a gain with the right poles, since its proof can be found from the gain.
    """

    def __init__(self, plants: Sequence[ScaledPlant], scaling: Scaling, goal: Goal, keeps_gain: bool = False) -> None:
        self._plants, self._scaling, self._goal = plants, scaling, goal
        self._keeps_gain = keeps_gain or len(plants) > 1 or goal.needs_sdp
        first = plants[0]
        self._identity = np.eye(len(first.A))
        self._X: Expression = cp.Variable(first.A.shape, symmetric=True)
        self._R: Expression = cp.Variable(first.C.T.shape)
        if goal.is_first_order:
            self._X, self._R = self._X + self._identity, self._R + first.C.T
        self.proves = not goal.is_first_order or len(plants) > 1 or bool(first.G)
        self._slack, self._margin = _ROUGH_MARGINS if goal.is_first_order else (_SLACK, _REGION_MARGIN)
        self._proofs: list[Expression] = []
        self._epsilon, self._eta = (
            cp.Variable(count, nonneg=True) if first.G else None for count in (len(first.G), first.F.shape[1])
        )

    def smallest_gamma(self, decay: float) -> float:
        """P1: maximise μ = γ⁻²."""
        mu, floor = cp.Variable(), _LEAST_X if self._goal.has_pole_region else 0.0
        self._solve(cp.Maximize(mu), [self._X >> floor * self._identity, *self._lmis(decay, mu, 1.0, False)], False)
        if not mu.value > 0:
            raise _infeasible("only an unbounded γ satisfies it", self._is_nonlinear)
        return self._scaling.unit / math.sqrt(mu.value)

    def largest_x(self, gamma: float, decay: float) -> Solution:
        """At a given γ, the largest X: the one with the smallest error covariance and the gentlest gain."""
        X, floor = self._X, cp.Variable()
        lmis = self._lmis(decay, (self._scaling.unit / gamma) ** 2, 1.0)
        self._solve(cp.Maximize(cp.trace(X) / len(self._identity) + floor), [X >> floor * self._identity, *lmis])
        return self._solution(gamma)

    def smallest_variance(self, gamma: float, decay: float) -> Solution:
        """H2 under H∞: at a given γ, minimise trace(W), which bounds the expected square of the error."""
        first = self._plants[0]
        if len(self._plants) == 1 and not (self._keeps_gain or self._is_nonlinear):
            return self.largest_x(gamma, decay)  # that X is above all others, so it also has the smallest W
        rows = linalg.qr(first.Gamma[:, : len(first.A)], mode="economic")[1]
        W = cp.Variable((len(rows),) * 2, symmetric=True)
        bound = sdp.covariance_bound(first._replace(Gamma=rows / linalg.norm(rows)), self._X, W)
        lmis = self._lmis(decay, (self._scaling.unit / gamma) ** 2, 1.0)
        self._solve(cp.Minimize(cp.trace(W)), [bound << 0, self._X >> _LEAST_X * self._identity, *lmis])
        return self._solution(gamma)

    def weighted(self, best: float, decay: float) -> Solution:
        """P2: minimise c1·κ + c2·γ² + c3·‖R‖ with I ⪯ X ⪯ κ·I, where γ counts in units of the `best` one.

        X ⪰ I makes ‖R‖ a bound on the gain K = X⁻¹·R. With no such floor, X shrinks and K grows while R stays small.
        """
        X, kappa, square = self._X, cp.Variable(), cp.Variable()
        c1, c2, c3 = self._goal.p2_weights
        constraints = [X >> self._identity, X << kappa * self._identity]
        constraints += self._lmis(decay, (self._scaling.unit / best) ** 2, square)
        if self._goal.gamma_limit < math.inf:
            constraints.append(square <= (self._goal.gamma_limit / best / (1 + 2 * _LEVEL_MARGIN)) ** 2)
        self._solve(cp.Minimize(c1 * kappa + c2 * square + c3 * cp.sigma_max(self._R)), constraints)
        on_noise = float(square.value) * (1 + _LEVEL_MARGIN)
        return self._solution(best * math.sqrt(on_noise) * (1 + _LEVEL_MARGIN), on_noise)

    @property
    def _is_nonlinear(self) -> bool:
        return self._epsilon is not None

    def _lmis(self, decay: float, on_error: Expression, on_noise: Expression, is_strict: bool = True) -> list[Any]:
        X, R, goal, matrices, self._proofs = self._X, self._R, self._goal, [], []
        slack, margin = self._slack * is_strict, self._margin
        supply = Supply(decay, on_error, on_noise, self._epsilon, self._eta)
        for plant in self._plants:
            if self._keeps_gain:
                form = sdp.bounded_real(plant, X, R, supply)
            else:
                form = sdp.bounded_real_for_best_gain(plant, X, supply)
            # The slack in e comes from asking for more decay than is promised.
            matrices.append(form + slack * np.diag(np.arange(form.shape[0]) >= len(plant.A)))
            self._proofs.append(form - 2 * (decay - goal.decay) * _padded(X, form.shape[0]))
            if goal.pole_limit < math.inf:
                matrices.append(sdp.poles_in_disc(plant, X, R, goal.pole_limit * (1 - margin)))
            if goal.damping:
                matrices.append(sdp.poles_in_cone(plant, X, R, goal.damping + margin * (1 - goal.damping)))
        return [*(matrix << 0 for matrix in matrices), *self._shared_entries()]

    def _shared_entries(self) -> list[Any]:
        """1/η ≥ Σ weight/ε for each entry of f."""
        if self._eta is None or self._epsilon is None:
            return []
        bounds = [
            self._epsilon[terms[0]]
            if len(terms) == 1
            else cp.harmonic_mean(self._epsilon[terms] / weights) / len(terms)
            for terms, weights in self._scaling.shares
        ]
        return [self._eta <= cp.hstack(bounds)]

    def _solve(self, objective: Any, constraints: list[Any], must_serve: bool = True) -> None:
        programme, solver = cp.Problem(objective, constraints), self._goal.solver.upper()
        if not self._goal.is_first_order:
            return solve_programme(programme, solver, self._is_nonlinear, **(_CLARABEL if solver == "CLARABEL" else {}))
        for tolerance in _SCS_TOLERANCES:
            settings = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": _SCS_ITERATIONS, "warm_start": True}
            solve_programme(programme, solver, self._is_nonlinear, **settings)
            if not must_serve or programme.status != cp.OPTIMAL or self._serves():
                break

    def _serves(self) -> bool:
        """Whether the latest result is accurate enough."""
        goal = self._goal
        if self.proves and any(np.linalg.eigvalsh(form.value)[-1] >= 0 for form in self._proofs):
            return False
        if self._is_nonlinear and not self._keeps_gain:
            return True
        gain = np.linalg.solve(self._X.value, self._R.value if self._keeps_gain else self._plants[0].C.T)
        loops = [plant.A - gain @ plant.C for plant in self._plants]
        return not any(
            np.linalg.eigvals(loop).real.max() >= -goal.decay or why_outside_region(loop, goal.pole_limit, goal.damping)
            for loop in loops
        )

    def _solution(self, gamma: float, on_noise: float = 1.0) -> Solution:
        X, K = self._X.value, None
        if self._keeps_gain or not self._is_nonlinear:
            K = np.linalg.solve(X, self._R.value if self._keeps_gain else self._plants[0].C.T)
        epsilon = np.zeros(0) if self._epsilon is None else self._epsilon.value
        return self._scaling.solution(K, X / on_noise, gamma, epsilon / on_noise)


def _padded(X: Expression, size: int) -> Expression:
    """In the first corner of a larger matrix of zeros."""
    first = sparse.eye_array(X.shape[0], size)
    return first.T @ X @ first


def solve_programme(programme: Any, solver: str, nonlinear: bool, **settings: Any) -> None:
    """Solve, or raise `SynthesisError`. The accuracy is left for the certificate to judge."""
    solver = solver.upper()
    for more in _CLARABEL_RETRIES if solver == "CLARABEL" else [{}]:
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            programme.solve(solver=solver, **settings | more)
            break
    else:
        if solver not in cp.installed_solvers():
            raise SynthesisError(f"cvxpy has no solver {solver}; it has {', '.join(cp.installed_solvers())}")
        raise _infeasible(f"{solver} failed", nonlinear)
    if programme.value is None or not np.isfinite(programme.value):
        raise _infeasible(f"{solver} reports it {programme.status}", nonlinear)


def _infeasible(reason: str, nonlinear: bool) -> SynthesisError:
    hint = "; the Lipschitz bound may be too large" if nonlinear else ""
    return SynthesisError(f"found no solution of the LMI ({reason}){hint}")
