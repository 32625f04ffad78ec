"""Solving the static estimate, and finding on the way what is wrong with the case and the PMUs.

1. A loose, linear fit shows the gross causes, such as a PMU that is half a turn off, and gives a start.
2. Gauss-Newton iterations solve the real rows, with the causes that have been found so far left free.
3. The search runs at that solution. A branch that it blames is switched if the grid then fits as well.
4. The residuals say how likely each tap and shunt is to be off, and whether the stated errors are too small.

Steps 2 to 4 are repeated until nothing changes.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
from scipy import sparse

from grid import Case, islands
from ndae._calibration.kinds import OUTPUT, SHUNT, SWITCHED, TAP
from ndae._calibration.problem import StaticProblem
from ndae._calibration.settings import Evidence
from ndae._calibration.static_estimate import Linearisation, StaticEstimator
from ndae._numerics.arrays import Index, Real
from ndae._results.diagnosis import Leeway
from ndae._statistics.causes import Cause, Key, keys_of
from ndae._statistics.explanation import Explanation, SearchSpace
from ndae._statistics.likelihood import threshold
from ndae._statistics.linear_fit import LinearFit
from ndae._statistics.search import explain
from ndae._statistics.tuning import rival_margin

_SETTLED = 1e-4  # rad or pu; Gauss-Newton's next step would be far smaller still, and change no estimate visibly
_MOST_ITERATIONS, _MOST_ROUGH_ROUNDS, _MOST_ROUNDS, _MOST_SWITCHINGS = 30, 8, 8, 24  # these only bound the work
_MOST_BLAMED_TAPS = 8  # if more are expected to be off, a few of them would stand in for the rest
_STATED_FREEDOM = 10.0  # the residuals that a stated error counts as: it is taken to be right to about a fifth
_LARGEST_SCALE, _SAME_SCALE = 10.0, 0.03
_NEARLY_OFF = 0.25  # of a generator's expected power; the data must have drawn its output below this


@dataclass(frozen=True)
class State:
    """A guess at the grid: the unknowns `x`, which branches are `closed` and units `running`, and what is wrong."""

    x: Real
    closed: np.ndarray
    running: np.ndarray
    causes: tuple[Cause, ...]
    leeway: Leeway


@dataclass(frozen=True)
class ConvergedFit:
    """A `state` at which the fit has converged, with the rows and the `explanation` there."""

    state: State
    estimator: StaticEstimator
    point: Linearisation
    space: SearchSpace
    explanation: Explanation


@dataclass
class Findings:
    """The last `solution`, what its residuals say of the `taps` and the `shunts`, and each cause's `rivals`."""

    solution: ConvergedFit
    taps: Evidence
    shunts: Evidence
    rivals: dict[Key, list[Cause]]
    blamed_taps: list[Cause]


def find_gross_causes(
    problem: StaticProblem, closed: np.ndarray, running: np.ndarray, causes: Sequence[Cause]
) -> tuple[StaticProblem, State]:
    """From these causes on. The problem comes back with its phasors turned to the model's angle reference."""
    matrices = problem.matrices
    for _ in range(_MOST_ROUGH_ROUNDS):  # a correction changes the weights, and the angle that the majority shows
        corrected = np.where(problem.readings.is_present, problem.readings.corrected(causes), np.nan)
        turned = problem.readings.phasors * np.exp(-1j * matrices.angle_ahead(corrected, matrices.at_rest))
        problem = problem.changed(readings=replace(problem.readings, phasors=turned))
        space, estimator, point = problem.rough_space(causes, closed, running)
        before, explanation = keys_of(causes), explain(space, causes)[0]
        causes = explanation.refitted()
        if keys_of(causes) == before:
            break
    x = estimator.with_voltages_moved(point.x, explanation.step)
    return problem, State(x, closed, running, tuple(causes), problem.leeway())


def diagnose(problem: StaticProblem, state: State, may_be_off: np.ndarray, is_provisional: bool) -> Findings:
    """Go on from the gross causes to all the others. The generators that `may_be_off` are tried so."""
    rivals, banned = dict[Key, list[Cause]](), set[Key]()
    for count in range(1 if is_provisional else _MOST_ROUNDS):
        before = keys_of(state.causes)
        solution = _with_switchings(problem, state, banned, rivals)
        is_unchanged = keys_of(solution.state.causes) == before
        solution = _with_units_off(problem, converge(problem, _with_settings_freed(solution.state)), may_be_off)
        taps, shunts, leeway = _weigh_leeway(problem, solution)
        if not is_unchanged or count == 0:
            blamed_taps = _blamed_taps(problem, replace(solution.state, leeway=leeway))
        unplaced = sum(leeway.tap_chances[place[0]] < 0.5 for _, place in blamed_taps)
        leeway.tap_chances[:] = problem.settings(leeway)[0].chances_given(taps, unplaced)
        for (_, place), others in blamed_taps.items():
            places = [place[0], *(rival.place[0] for rival in others)]
            leeway.tap_chances[places] = np.maximum(leeway.tap_chances[places], 1 / len(places))
        is_settled = np.allclose(astuple(leeway)[2:], astuple(state.leeway)[2:], rtol=_SAME_SCALE)
        state = replace(solution.state, leeway=leeway)
        if is_unchanged and is_settled and count > 0:
            break
    return Findings(converge(problem, state), taps, shunts, rivals | blamed_taps, [Cause(*key) for key in blamed_taps])


def _blamed_taps(problem: StaticProblem, state: State) -> dict[Key, list[Cause]]:
    """The fewest taps that would explain what the fit has put down to taps, each with its rivals.

    Two transformers in one loop show only their difference, so neither need be likely to be off while one surely is.
    """
    chances = state.leeway.tap_chances
    if not chances.max(initial=0) > TAP.prior or chances.sum() > _MOST_BLAMED_TAPS:
        return {}
    estimator = problem.estimator(state.causes, replace(state.leeway, tap_chances=0 * state.leeway.tap_chances))
    space = problem.space(estimator, estimator.evaluate(state.x, state.closed, state.running))
    return {key: rivals for key, rivals in explain(space.only(TAP), state.causes)[1].items() if key[0] == TAP.name}


def converge(problem: StaticProblem, state: State, banned: set[Key] | None = None) -> ConvergedFit:
    """Gauss-Newton from this state, with its causes free."""
    for _ in range(_MOST_ITERATIONS):
        estimator = problem.estimator(state.causes, state.leeway)
        point = estimator.evaluate(state.x, state.closed, state.running)
        space = problem.space(estimator, point, banned or ())
        solution = ConvergedFit(state, estimator, point, space, Explanation(space, state.causes))
        x, length = estimator.moved(state.x, solution.explanation.step)
        state = replace(state, x=x, causes=tuple(solution.explanation.refitted()))
        if not length > _SETTLED:
            break
    return replace(solution, state=state)


def _explained(problem: StaticProblem, state: State, banned: set[Key]) -> tuple[ConvergedFit, dict[Key, list[Cause]]]:
    """Converge, and search there."""
    solution = converge(problem, replace(state, causes=tuple(c for c in state.causes if c.key not in banned)), banned)
    explanation, rivals = explain(solution.space, solution.state.causes)
    state = replace(solution.state, causes=tuple(explanation.refitted()))
    return replace(solution, state=state, explanation=explanation), rivals


def _with_switchings(
    problem: StaticProblem, state: State, banned: set[Key], rivals: dict[Key, list[Cause]]
) -> ConvergedFit:
    """Search, and settle each branch that is blamed: switch it, or add it to the `banned`. Updates the `rivals`."""
    solution, found = _explained(problem, state, banned)
    for _ in range(_MOST_SWITCHINGS):
        blamed = next((cause for cause in solution.state.causes if cause.kind == SWITCHED.name), None)
        if blamed is None:
            break
        state = replace(solution.state, causes=tuple(cause for cause in solution.state.causes if cause != blamed))
        tried = [
            cause for cause in (blamed, *found[blamed.key]) if cause.kind == SWITCHED.name and cause not in state.causes
        ]
        topologies = [state.closed ^ (np.arange(len(state.closed)) == cause.place[0]) for cause in tried]
        trials = [
            _explained(problem, replace(state, closed=closed), banned | {cause.key})
            for cause, closed in zip(tried, topologies, strict=True)
            if keeps_grid_whole(solution.estimator.case, state.closed, closed)
        ]
        best = min(trials, key=lambda trial: trial[0].explanation.cost, default=None)
        most = solution.explanation.cost - solution.space.price(SWITCHED) + rival_margin(problem.tuning)
        if best and best[0].explanation.cost < most:
            solution, found = best
        else:
            banned |= {cause.key for cause in tried}
            solution, found = _explained(problem, state, banned)
    rivals |= found
    causes = tuple(cause for cause in solution.state.causes if cause.kind != SWITCHED.name)
    return replace(solution, state=replace(solution.state, causes=causes))


def keeps_grid_whole(case: Case, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the grid has no more islands with the branches `after` closed than with those `before`."""

    def count(closed: np.ndarray) -> int:
        pairs = zip(case.branches, closed, strict=True)
        branches = tuple(branch if branch.in_service == on else replace(branch, in_service=on) for branch, on in pairs)
        return int(islands(replace(case, branches=branches)).max())

    return count(after) <= count(before)


def _with_units_off(problem: StaticProblem, solution: ConvergedFit, may_be_off: np.ndarray) -> ConvergedFit:
    """Take each unit to be off whose output the data have drawn to nearly nothing, unless they rule that out."""
    found, allowed = solution.estimator.unpack(solution.state.x), threshold(problem.tuning.false_alarm, 2)
    is_nearly_off = np.hypot(found.p, found.q) < _NEARLY_OFF * solution.estimator.expected.output.real
    for unit in np.flatnonzero(is_nearly_off & may_be_off & solution.state.running):
        running = solution.state.running & (np.arange(len(may_be_off)) != unit)
        causes = tuple(cause for cause in solution.state.causes if cause.key != (OUTPUT.name, (unit,)))
        if running.any():
            trial = converge(problem, replace(solution.state, running=running, causes=causes))
            solution = trial if trial.explanation.objective < solution.explanation.objective + allowed else solution
    return solution


def _with_settings_freed(state: State) -> State:
    """A tap or a shunt that has passed its test is surely off, which its chance says from here on."""
    chances = {TAP.name: state.leeway.tap_chances.copy(), SHUNT.name: state.leeway.shunt_chances.copy()}
    for cause in state.causes:
        if cause.kind in chances:
            chances[cause.kind][cause.place[0]] = 1.0
    leeway = replace(state.leeway, tap_chances=chances[TAP.name], shunt_chances=chances[SHUNT.name])
    return replace(state, causes=tuple(cause for cause in state.causes if cause.kind not in chances), leeway=leeway)


def _weigh_leeway(problem: StaticProblem, solution: ConvergedFit) -> tuple[Evidence, Evidence, Leeway]:
    """What the residuals say of the taps and the shunts, and the leeway that follows."""
    estimator, explanation, leeway = solution.estimator, solution.explanation, solution.state.leeway
    fit, residuals = solution.space.fit.freeing(sparse.csr_array(explanation.signatures)), explanation.residuals
    taps, shunts = problem.settings(leeway)
    of_taps, of_shunts = (settings.evidence(fit, residuals, estimator.deviations()) for settings in (taps, shunts))

    def scale(rows: Index, name: str) -> float:
        found = _variance_component(fit, residuals, rows, getattr(leeway, name), 1 / problem.tuning.rival_odds)
        return max(found, float(getattr(problem.leeway(), name)))

    return (
        of_taps,
        of_shunts,
        Leeway(
            tap_chances=taps.chances_given(of_taps),
            shunt_chances=shunts.chances_given(of_shunts),
            channel_scale=scale(estimator.channel_rows.ravel(), "channel_scale"),
            line_scale=scale(np.r_[estimator.prior_rows.r_error, estimator.prior_rows.x_error], "line_scale"),
            load_scale=scale(estimator.load_rows[estimator.expected.load != 0].ravel(), "load_scale"),
        ),
    )


def _variance_component(fit: LinearFit, residuals: Real, rows: Index, scale: float, chance: float) -> float:
    """How many times larger than stated these rows' errors are, by Helmert's method; 1 if chance could explain them.

    The fit has taken them to be `scale` times larger.
    """
    squares, freedom = scale**2 * float(residuals[rows] @ residuals[rows]), float((fit.probes[rows] ** 2).mean(1).sum())
    if squares < threshold(chance, freedom):
        return 1.0
    return min(math.sqrt(max((_STATED_FREEDOM + squares) / (_STATED_FREEDOM + freedom), 1)), _LARGEST_SCALE)
