"""Finding the branches and the generators whose state is not the expected one, by trying the likeliest in turn."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from grid import islands
from ndae._calibration.static_estimate import Solution, StaticEstimator, factorised
from ndae._numerics.arrays import Real

_CONVINCING = 30.0  # the fall in the objective that proves a switched branch; chance gives it once in 20 million
_CONSISTENT = 9.0  # the rise in the objective that still fits a generator being off: its P and Q are then not free
_NEARLY_OFF = 0.25  # of a generator's expected power; the data must have drawn its output below this
_SHORTLIST = 4  # branches that are tried in each round, at one estimate each
_MOST_ROUNDS = 12
_PROBES = 64  # gives the scores to about a fifth


def solve_with_outages(
    estimator: StaticEstimator,
    x: Real,
    closed: np.ndarray,
    running: np.ndarray,
    may_switch: np.ndarray,
    may_be_off: np.ndarray,
) -> Solution:
    """The estimate from x, with each branch that `may_switch` and each generator that `may_be_off` as it fits best."""
    rough, best = _solve(estimator, x, closed, running)
    for _ in range(_MOST_ROUNDS):
        trials = [
            _solve(estimator, rough.x, switched, running)
            for switched in _likely_topologies(estimator, rough, may_switch)
        ]
        likeliest = min(trials, key=lambda trial: trial[1].objective, default=None)
        if likeliest is None or not likeliest[1].objective < best.objective - _CONVINCING:
            break
        rough, best = likeliest

    found = estimator.unpack(best.x)
    is_nearly_off = np.hypot(found.p, found.q) < _NEARLY_OFF * estimator.expected.output.real
    for unit in np.flatnonzero(is_nearly_off & may_be_off & running):
        without = best.running & (np.arange(len(running)) != unit)
        trial = estimator.solve(best.x, best.closed, without, "cauchy")
        if without.any() and trial.objective < best.objective + _CONSISTENT:
            best = trial
    return best


def keeps_grid_whole(estimator: StaticEstimator, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the grid has no more islands with the branches `after` closed than with those `before`."""

    def count(closed: np.ndarray) -> int:
        pairs = zip(estimator.case.branches, closed, strict=True)
        branches = tuple(own if own.in_service == on else replace(own, in_service=on) for own, on in pairs)
        return int(islands(replace(estimator.case, branches=branches)).max())

    return count(after) <= count(before)


def _solve(estimator: StaticEstimator, x: Real, closed: np.ndarray, running: np.ndarray) -> tuple[Solution, Solution]:
    """The estimate with Huber's loss, in which an outage still shows, and the one with Cauchy's."""
    rough = estimator.solve(x, closed, running, "huber")
    return rough, estimator.solve(rough.x, closed, running, "cauchy")


def _likely_topologies(estimator: StaticEstimator, solution: Solution, may_switch: np.ndarray) -> Iterator[np.ndarray]:
    """The states of the branches with each of the likeliest one switched.

    A branch's score is the Lagrange multiplier test of its admittance: the fall in J if that were free. The test's
    variance comes from the residuals that seeded noise leaves.
    """
    root = sparse.diags_array(np.sqrt(estimator.robust_weights(solution.residuals, "huber")))
    jacobian, effects = root @ solution.jacobian, root @ estimator.switching_effects(solution)
    noise = np.random.default_rng(0).standard_normal((len(solution.residuals), _PROBES))
    left = noise - jacobian @ factorised(jacobian.T @ jacobian).solve(jacobian.T @ noise)
    variance, slope = ((effects.T @ left) ** 2).mean(axis=1), effects.T @ (root @ solution.residuals)
    helps = may_switch & (slope < 0)
    scores = np.where(helps, slope**2 / np.maximum(variance, 1e-12), 0)
    tried = 0
    for branch in np.argsort(-scores):
        if tried == _SHORTLIST or scores[branch] < _CONVINCING / 2:
            return
        closed = solution.closed ^ (np.arange(len(scores)) == branch)
        if keeps_grid_whole(estimator, solution.closed, closed):
            tried += 1
            yield closed
