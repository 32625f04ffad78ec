"""A central design's nonlinear certificate: for the linear model's gain, or for one made for its bound."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import lmi
from grid import DataWarning
from lmi import Proof
from lmi.support.goal import Goal
from lmi.support.limits import why_too_large
from lmi.support.lipschitz import synthesize_with_fixed_fit
from lmi.support.loops import least_proof
from lmi.support.robustness import Robustness
from ndae._dae.region import Region
from ndae._design.central.design import CentralDesign
from ndae._design.central.gain_structure import GainStructure
from ndae._design.central.nonlinear_terms import nonlinear_system
from ndae._numerics.arrays import Real

MOST_NONLINEAR_STATES = 200
_LOAD = 0.9  # of what the gain tolerates; γ grows without limit towards 1
_LOAD_TOLERANCE = 0.03  # close enough to stop the search
_UNBOUNDED_LOAD = 4.0  # stands for a trial region with no finite bound, so that the next one is much smaller
_STEP_DAMPING = 0.85  # the load grows a little faster than the region, so a full step would overshoot
_GROWTHS = (2.0, 1.41, 1.19)  # a bisection on the region's size, in ratios; each trial is an SDP
_SIZE_WITH_TERMS = 2  # the terms make an LMI about as large as this many times the states would
_LONGEST_STEP = 10  # the most by which one trial multiplies or divides the region's size

Progress = Callable[[str], None]


class _Certified(NamedTuple):
    """A design with a nonlinear proof on this `share` of the region that was asked for."""

    share: float
    design: CentralDesign


def with_region(
    linear: CentralDesign, region: Region, fit: str, goal: Goal, keeps_gain: bool, progress: Progress
) -> CentralDesign:
    """With the sdp method, and unless it `keeps_gain`, the design gets a new gain that is made for the region."""
    model = linear.model
    found = _certify_gain(linear, region, fit, progress)
    if goal.method == "sdp" and not keeps_gain:
        if reason := why_too_large("sdp", _SIZE_WITH_TERMS * len(linear.X), solver=goal.solver):
            note = "the gain is made for the linear model, and then certified on the region"
            warnings.warn(f"{model.case.name}: {note}: with the nonlinear terms, {reason}", DataWarning, 4)
        else:
            afterwards, found = found, _synthesise(found, region, fit, goal, progress)
            if found is afterwards:
                note = (
                    "the SDP with the nonlinear terms gave no better gain, so the linear model's is certified instead"
                )
                warnings.warn(f"{model.case.name}: {note}", DataWarning, 4)
    share, made = found
    if share < 1 and fit != "largest" and made.region:
        note = f"this gain can be certified on {share:.1%} of the region, which is {made.region.describe(model)}"
        if fit == "exact":
            raise lmi.SynthesisError(f"{note}; the decentralized structure reaches much further")
        warnings.warn(f"{model.case.name}: {note}", DataWarning, 4)
    return made


def _certify_gain(design: CentralDesign, region: Region, fit: str, progress: Progress) -> _Certified:
    """The terms grow about as the region does, so each trial tells how far to scale it."""
    model, share, best = design.model, 1.0, None
    for _ in range(12):
        trial = region.scaled(model, share)
        progress(f"trying {trial.describe(model)}")
        try:
            loop = Robustness(nonlinear_system(design.matrices, design.integral, trial), design.L, design.decay)
            load = loop.load
        except lmi.SynthesisError:
            load = _UNBOUNDED_LOAD
        if load < _LOAD + _LOAD_TOLERANCE and (best is None or share > best[0]):
            best = share, trial, loop
            if load > _LOAD - _LOAD_TOLERANCE or (share == 1 and fit != "largest"):
                break
        share *= min(max((_LOAD / load) ** _STEP_DAMPING, 1 / _LONGEST_STEP), _LONGEST_STEP)
        share = share if fit == "largest" else min(share, 1)
    if best is None:
        raise lmi.SynthesisError("no region could be certified: a limit or a switch acts at the operating point")
    share, region, loop = best
    progress("finding the nonlinear certificate")
    return _Certified(share, design._changed(region=region, nonlinear=loop.proof()))


def _synthesise(afterwards: _Certified, region: Region, fit: str, goal: Goal, progress: Progress) -> _Certified:
    """A gain from the LMI with the terms in it. Neither its region nor its γ is worse than `afterwards` has.

    Where the whole region is out of the linear gain's reach and within this one's, any γ is an improvement.
    """
    linear, best = afterwards.design, afterwards
    assert linear.nonlinear
    within_gamma = replace(goal, gamma_limit=min(goal.gamma_limit, linear.nonlinear.gamma))

    def attempt(share: float, trial_goal: Goal) -> _Certified | None:
        trial = region.scaled(linear.model, share)
        progress(f"solving the SDP for {trial.describe(linear.model)}")
        with suppress(lmi.SynthesisError):
            return _Certified(share, _design_for(linear._changed(region=trial), trial_goal))
        return None

    if fit != "largest" and afterwards.share < 1 and (whole := attempt(1.0, goal)):
        return whole
    if fit == "largest" or afterwards.share < 1:
        for growth in _GROWTHS:
            if best.share * growth < (math.inf if fit == "largest" else 1):
                best = attempt(best.share * growth, within_gamma) or best
    return best if best is not afterwards else attempt(best.share, within_gamma) or best


def with_own_bound(linear: CentralDesign, G: Real, goal: Goal, keeps_gain: bool, progress: Progress) -> CentralDesign:
    """Certified for this G. It gets a new gain with the sdp method, or if its own does not tolerate so much."""
    bounded = linear._changed(lipschitz=G)
    if goal.method != "sdp" or keeps_gain:
        progress("finding the nonlinear certificate")
        try:
            return bounded._changed(nonlinear=Robustness(bounded._nonlinear_system, linear.L, linear.decay).proof())
        except lmi.SynthesisError:
            if keeps_gain or goal.method == "riccati":
                raise
    progress("solving the SDP with G")
    return _design_for(bounded, goal)


def _design_for(linear: CentralDesign, goal: Goal) -> CentralDesign:
    """With a new gain, for the nonlinear terms that this design names."""
    found = synthesize_with_fixed_fit(linear._nonlinear_system, goal, lambda message: None)
    gain, error = GainStructure(linear.matrices, linear.integral).compress(found.L), linear._error
    proof = least_proof(error.loop(gain), goal.decay, linear.gamma)
    nonlinear = Proof(found.X, found.gamma, goal.decay, found.multipliers)
    made = replace(linear, gain=gain, X=proof.X, gamma=proof.gamma, method="sdp", nonlinear=nonlinear, _variances=None)
    if not (verdict := made._knowing(_error=error)._proof_verdict).holds:
        raise lmi.SynthesisError(verdict.reason)
    return made
