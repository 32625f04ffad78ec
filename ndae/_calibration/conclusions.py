"""From a solved static estimate to what is reported of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace

import numpy as np

from ndae._calibration.kinds import IMPEDANCE, KINDS, NONSENSE, SHUNT, SWITCHED, TAP
from ndae._calibration.problem import StaticProblem
from ndae._calibration.settings import Evidence
from ndae._calibration.solution import Findings
from ndae._calibration.wiring import wiring_causes
from ndae._calibration.wording import trouble_of
from ndae._dae.accuracy import Accuracy
from ndae._numerics.arrays import Real
from ndae._results.calibration import Calibration
from ndae._results.diagnosis import Diagnosis, Leeway, Trouble
from ndae._statistics.causes import Cause
from ndae._statistics.likelihood import threshold

_BEYOND_STATED = 3.0  # times the stated errors; instruments of class 1 where 0.5 is stated, the usual slip, give twice


def conclude(problem: StaticProblem, findings: Findings, earlier: Diagnosis | None) -> Diagnosis:
    """A fit that went on from an `earlier` one has seen only what changed since, so it keeps what that left unknown."""
    estimator, state = findings.solution.estimator, findings.solution.state
    tap_errors, all_shunts = estimator.unpack(state.x).tap_error, _all_shunts(findings)
    new_taps = _changed(problem, findings.taps, state.leeway.tap_chances)
    new_shunts = _changed(problem, findings.shunts, state.leeway.shunt_chances)
    taps = _differing(problem, new_taps, tap_errors, earlier.taps if earlier else {})
    shunts = _differing(problem, new_shunts, all_shunts, earlier.shunts if earlier else {})
    settings = [Cause(kind.name, (k,)) for kind, own in ((TAP, taps), (SHUNT, shunts)) for k in own]

    doubts, troubles, unsettled = list[Cause](), list[Trouble](), list[Cause]()
    reported = [*wiring_causes(state.causes), *(c for c in state.causes if c.kind in (NONSENSE.name, IMPEDANCE.name))]
    from_start = {trouble.subject for trouble in earlier.troubles if trouble.kind == "wiring"} if earlier else set()
    for cause in (*state.causes, *settings):
        others = [own for own in findings.rivals.get(cause[:2], ()) if own.kind != SWITCHED.name]
        rivals = [own for own in others if not (own.place == cause.place and _of_channels(own) and _of_channels(cause))]
        doubts += [cause, *others] if rivals else others
        unsettled += [cause] if rivals else []
        if cause in reported:
            trouble = trouble_of(cause, rivals, problem.matrices, is_new=False)
            is_new = problem.keeps_errors and trouble.subject not in from_start
            troubles.append(trouble_of(cause, rivals, problem.matrices, is_new))

    leeway = state.leeway
    if earlier:
        leeway = Leeway(*map(np.maximum, astuple(leeway), astuple(earlier.leeway)))
    for what, scale in (("channels", leeway.channel_scale), ("lines", leeway.line_scale)):
        if scale > _BEYOND_STATED:
            text = f"the errors of the {what} are {scale:.0f} times the stated ones, so the case may be wrong"
            troubles.append(Trouble("misfit", "", text))
    return Diagnosis(
        leeway=leeway,
        causes=state.causes,
        doubts=tuple(dict.fromkeys(doubts)),
        unsettled=tuple(unsettled),
        troubles=tuple(troubles),
        taps=taps,
        shunts=shunts,
        has_changes=bool(new_taps or new_shunts)
        or _is_rewired(problem, state.causes, earlier.causes if earlier else ()),
    )


def without_wiring(calibration: Calibration) -> Calibration:
    """For another recording than its own, whose wiring may have been mended."""
    if not (diagnosis := calibration._diagnosis) or not (wiring := wiring_causes(diagnosis.causes)):
        return calibration
    causes = tuple(cause for cause in diagnosis.causes if cause not in wiring)
    troubles = tuple(own for own in diagnosis.troubles if own.kind == "misfit" or own.subject in calibration.distrusted)
    return replace(
        calibration, _diagnosis=replace(diagnosis, causes=causes, doubts=(), unsettled=(), troubles=troubles)
    )


def found_shunts(findings: Findings, diagnosis: Diagnosis) -> Real:
    """Each bus's susceptance beyond the case's. What is too small to be sure of stays a part of its load."""
    shunts = _all_shunts(findings)
    return np.where(np.isin(np.arange(len(shunts)), list(diagnosis.shunts)), shunts, 0)


def _all_shunts(findings: Findings) -> Real:
    """With what is wrong with each bus's Q, as far as that is likely to be a shunt's."""
    estimator = findings.solution.estimator
    sizes = estimator.unpack(findings.solution.state.x).size
    change = findings.solution.state.leeway.shunt_chances * findings.shunts.error / sizes**2
    return np.asarray(estimator.expected.added_shunts - change)


def _changed(problem: StaticProblem, seen: Evidence, chances: Real) -> dict[int, float]:
    """The settings that are surely not as the fit had expected, each with the standard deviation of its value."""
    odds = problem.tuning.rival_odds
    # On a day with many that are off, a high chance alone says nothing of the value.
    is_changed = (chances > odds * (1 - chances)) & (seen.ratio > threshold(1 / odds, 1))
    return {k: float(np.sqrt(seen.variance[k])) for k in np.flatnonzero(is_changed).tolist()}


def _differing(
    problem: StaticProblem, changed: Mapping[int, float], errors: Real, earlier: Mapping[int, float]
) -> dict[int, float]:
    """Those that have changed now or `earlier`, but for any that has changed back."""
    both = {k: math.hypot(changed[k], earlier[k]) for k in changed.keys() & earlier.keys()}
    limit = threshold(problem.tuning.false_alarm, 1)
    deviations = sorted({**earlier, **changed, **both}.items())
    return {k: deviation for k, deviation in deviations if k not in both or errors[k] ** 2 > limit * deviation**2}


def _is_rewired(problem: StaticProblem, causes: Sequence[Cause], earlier: Sequence[Cause]) -> bool:
    """Whether the two corrections differ by more than a channel's error does."""
    now, before = (problem.readings.corrected(own) for own in (causes, earlier))
    return bool((np.abs(now - before) > Accuracy.channel * np.abs(now)).any())


def _of_channels(cause: Cause) -> bool:
    """Two causes in the same channels differ only in their values, so they are no rivals."""
    return KINDS[cause.kind].is_factor or cause.kind == NONSENSE.name
