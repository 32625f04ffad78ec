"""From a solved static estimate to what is reported of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace

import numpy as np

from ndae._calibration.kinds import CLOCK, IMPEDANCE, KINDS, NONSENSE, SHUNT, SWITCHED, TAP, TURNED
from ndae._calibration.problem import StaticProblem
from ndae._calibration.settings import Evidence
from ndae._calibration.solution import Findings
from ndae._calibration.wiring import followed_by, wiring_causes
from ndae._calibration.wording import doubt_of, trouble_of
from ndae._numerics.arrays import Real
from ndae._results.calibration import Calibration
from ndae._results.diagnosis import Diagnosis, Leeway, Trouble
from ndae._statistics.causes import Cause, Key, Place, keys_of
from ndae._statistics.likelihood import threshold

_BEYOND_STATED = 3.0  # times the stated errors; instruments of class 1 where 0.5 is stated, the usual slip, give twice


def conclude(
    problem: StaticProblem, findings: Findings, given: Sequence[Cause], earlier: Diagnosis | None
) -> Diagnosis:
    """The `given` causes were taken out of the phasors before the fit.

    One that went on from an `earlier` fit has seen only what changed since, so it keeps what that left unknown.
    """
    estimator, state, matrices = findings.solution.estimator, findings.solution.state, problem.matrices
    new_taps = _changed(problem, findings.taps, state.leeway.tap_chances)
    new_shunts = _changed(problem, findings.shunts, state.leeway.shunt_chances)
    taps = _differing(problem, new_taps, estimator.unpack(state.x).tap_error, earlier.taps if earlier else {})
    shunts = _differing(problem, new_shunts, _all_shunts(findings), earlier.shunts if earlier else {})
    sure = [Cause(kind.name, (k,)) for kind, places in ((TAP, taps), (SHUNT, shunts)) for k in places]
    unsure = [cause for cause in findings.blamed_taps if cause not in sure]

    found, others = state.causes, dict(earlier.alternatives if earlier else {}) | findings.rivals
    if problem.keeps_errors:
        found = tuple(cause._replace(kind=CLOCK.name) if cause.kind == TURNED.name else cause for cause in found)
        others |= {
            (CLOCK.name, place): turns for (kind, place), turns in findings.rivals.items() if kind == TURNED.name
        }
    causes = followed_by(given, found)
    others |= _turned_the_other_way(problem, causes)
    alternatives = {
        cause.key: kept
        for cause in (*causes, *sure, *unsure)
        if (kept := tuple(rival for rival in others.get(cause.key, ()) if rival.kind != SWITCHED.name))
    }
    reported = [*wiring_causes(causes), *(cause for cause in causes if cause.kind in (NONSENSE.name, IMPEDANCE.name))]
    troubles = [trouble_of(cause, rivals_of(cause, alternatives), matrices) for cause in reported]
    doubted = [cause for cause in sure if cause.key in alternatives] + unsure

    leeway = Leeway(*map(np.maximum, astuple(state.leeway), astuple(earlier.leeway))) if earlier else state.leeway
    for what, scale in (("channels", leeway.channel_scale), ("lines", leeway.line_scale)):
        if scale > _BEYOND_STATED:
            text = f"the errors of the {what} are {scale:.0f} times the stated ones, so the case may be wrong"
            troubles.append(Trouble("misfit", "", text))
    return Diagnosis(
        leeway=leeway,
        causes=causes,
        alternatives=alternatives,
        troubles=tuple(troubles),
        notes=tuple(doubt_of(cause, rivals_of(cause, alternatives), matrices) for cause in doubted),
        taps=taps,
        shunts=shunts,
        has_changes=bool(new_taps or new_shunts or findings.blamed_taps or wiring_causes(found)),
    )


def _turned_the_other_way(problem: StaticProblem, causes: Sequence[Cause]) -> dict[Key, list[Cause]]:
    """Only the majority says what the true angle is. If half of the PMUs are turned, the rest are rivals."""
    buses = np.array([channel.bus for channel in problem.matrices.channels])
    turned = [cause for cause in causes if KINDS[cause.kind].sites == TURNED.sites]
    rest = sorted(set(buses[problem.readings.is_present]) - {buses[cause.place[0]] for cause in turned})
    if not 0 < len(rest) <= len(turned):
        return {}
    places = [tuple(np.flatnonzero(buses == bus).tolist()) for bus in rest]
    return {cause.key: [Cause(cause.kind, place, 1 / (1 + cause.value) - 1) for place in places] for cause in turned}


def rivals_of(cause: Cause, alternatives: Mapping[Key, Sequence[Cause]]) -> list[Cause]:
    """Those that leave it unsettled. One in the same channels differs only in its value, and is none."""

    def channels(candidate: Cause) -> Place:
        return candidate.place if KINDS[candidate.kind].is_factor or candidate.kind == NONSENSE.name else ()

    return [
        rival for rival in alternatives.get(cause.key, ()) if not channels(rival) or channels(rival) != channels(cause)
    ]


def without_wiring(calibration: Calibration) -> Calibration:
    """For another recording than its own, whose wiring may have been mended."""
    if not (diagnosis := calibration._diagnosis) or not (wiring := wiring_causes(diagnosis.causes)):
        return calibration
    mended = replace(
        diagnosis,
        causes=tuple(cause for cause in diagnosis.causes if cause not in wiring),
        alternatives={key: rivals for key, rivals in diagnosis.alternatives.items() if key not in keys_of(wiring)},
        troubles=tuple(
            trouble
            for trouble in diagnosis.troubles
            if trouble.kind == "misfit" or trouble.subject in calibration.distrusted
        ),
    )
    return replace(calibration, _diagnosis=mended)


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
