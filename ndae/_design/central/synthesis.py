"""Making a central design: the gain, then the proof for its sampled form, then the one for a region."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import lmi
from grid import InputError
from grid.support.messages import listing
from lmi.support.gains import Checked, find_gain
from lmi.support.goal import Goal
from lmi.support.polytope import find_common_gain
from lmi.support.solution import Solution
from ndae._dae.matrices import Matrices
from ndae._dae.region import Region
from ndae._design.central.design import CentralDesign
from ndae._design.central.gain_structure import GainStructure
from ndae._design.central.regions import MOST_NONLINEAR_STATES, with_own_bound, with_region
from ndae._design.central.ringing import without_ringing
from ndae._design.central.vertices import list_vertices, polytope_fits, with_steady_step
from ndae._design.conditions import OperatingConditions
from ndae._numerics.arrays import Real
from ndae._observer.estimate.error_flow import ErrorFlow
from ndae._observer.estimate.prediction import least_substeps
from ndae._observer.estimate.sampling import Sampling

Progress = Callable[[str], None]

_MOST_SCREENED_STATES = 1000  # beyond this, undetectable states are looked for only once the synthesis has failed


def design_central(
    matrices: Matrices,
    integral: bool,
    goal: Goal,
    discrete: bool,
    region: Region | None,
    fit: str,
    over: OperatingConditions | None,
    progress: Progress,
    G: Real | None = None,
) -> CentralDesign:
    """`fit` is "exact" if the whole region must be certified, "largest" to scale it freely, or else "within".

    The user's own `G` may stand in place of a region.
    """
    size = len(matrices.estimated(integral))
    is_nonlinear = region is not None or G is not None
    if is_nonlinear and (discrete or size > MOST_NONLINEAR_STATES):
        raise InputError(
            f"a central nonlinear certificate is for continuous time and up to {MOST_NONLINEAR_STATES} states; the "
            "decentralized structure has one in discrete time, at any size"
        )
    if size <= _MOST_SCREENED_STATES:
        _require_detectable(matrices, integral, goal.decay)
    error = without_ringing(ErrorFlow(matrices, matrices.estimated(integral)))
    try:
        if discrete:
            made = _discrete_design(error, integral, goal, progress)
        else:
            made = _continuous_design(error, integral, _linear_goal(goal, is_nonlinear, over, size), over, progress)
    except lmi.UndetectableError as weak:
        _require_detectable(matrices, integral, goal.decay)
        raise lmi.UndetectableError(f"the PMUs at {listing(matrices.pmus)} are too few: {weak}") from None
    if region:
        made = with_region(made, region, fit, goal, keeps_gain=over is not None, progress=progress)
    elif G is not None:
        made = with_own_bound(made, G, goal, keeps_gain=over is not None, progress=progress)
    if not discrete:
        progress("certifying the sampled observer")
        made = made._with_sampled_proof()
    return made


def _linear_goal(goal: Goal, is_nonlinear: bool, over: OperatingConditions | None, size: int) -> Goal:
    """The goal for the linear model. Its method is "sdp" where one Lyapunov matrix is to serve all the conditions."""
    if over and goal.method == "auto" and polytope_fits(size):
        return replace(goal, method="sdp")
    if is_nonlinear and not over and goal.method == "sdp":  # this gain is only what the region's own SDP has to beat
        return replace(goal, method="auto")
    return goal


def _discrete_design(error: ErrorFlow, integral: bool, goal: Goal, progress: Progress) -> CentralDesign:
    matrices = error.matrices
    substeps = least_substeps(matrices.rate)
    sampling = Sampling(error, 1 / (matrices.rate * substeps))
    options = {name: getattr(goal, name) for name in ("method", "backoff", "decay", "gain_limit", "solver")}
    found = lmi.synthesize_sampled(sampling.system, progress=progress, **options)
    made = _design_of(error, integral, goal, sampling.gain_for(found.L), found.X, found.gamma)
    made = made._changed(discrete=True, substeps=substeps, gamma_optimal=found.gamma_optimal, method=found.method)
    return made._knowing(_sampling=sampling)._with_least_gamma()


def _continuous_design(
    error: ErrorFlow, integral: bool, goal: Goal, over: OperatingConditions | None, progress: Progress
) -> CentralDesign:
    structure = GainStructure(error.matrices, integral)

    def check(found: Solution) -> Checked:
        gain = error.gain_for(np.asarray(found.K))
        certificate = _design_of(error, integral, goal, gain, found.X, found.gamma)._linear
        return Checked(gain, found.X, structure.norm(gain), certificate)

    vertices = list_vertices(error, over, progress) if over and goal.method == "sdp" else []
    if vertices:
        found = find_common_gain(error.problem, [vertex.variant(error) for vertex in vertices], goal, check, progress)
    else:
        found = find_gain(error.problem, goal, check, progress)
    made = _design_of(error, integral, goal, found.L, found.X, found.gamma)
    made = made._changed(gamma_optimal=found.gamma_optimal, method=found.method)._knowing(_linear=found.certificate)
    return with_steady_step(made, vertices) if vertices else made._with_least_gamma()


def _design_of(error: ErrorFlow, integral: bool, goal: Goal, gain: Any, X: Any, gamma: float) -> CentralDesign:
    return CentralDesign(
        matrices=error.matrices,
        integral=integral,
        gain=gain,
        X=X,
        gamma=gamma,
        gamma_optimal=gamma,
        decay=goal.decay,
        pole_limit=goal.pole_limit,
        damping=goal.damping,
        method=goal.method,
        seconds=0.0,
        _leads_stiff_units=False,
    )._knowing(_error=error)


def _require_detectable(matrices: Matrices, integral: bool, decay: float) -> None:
    try:
        unseen = lmi.undetectable_states(matrices.system(integral), decay)
    except lmi.UndetectableError as error:
        unseen = error.states
    if unseen:
        model = matrices.model
        states = [name for name in unseen if name not in model.algebraic_labels]
        buses = [bus for bus in model.buses if {f"vre_{bus}", f"vim_{bus}"} & set(unseen)]
        voltages = f", nor the voltage at bus {listing(buses)}" if buses else ""
        message = f"the PMUs at {listing(matrices.pmus)} do not see {listing(states)}{voltages}"
        raise lmi.UndetectableError(f"{message}; add a PMU near those units", unseen)
