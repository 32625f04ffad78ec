"""Making a central design: the gain, then the proof for its sampled form, then the one for a region."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import lmi
from grid import DataWarning, InputError
from grid.support.messages import listing
from lmi import Proof, certify_sampled
from lmi.support.robustness import Robustness
from ndae._dae.matrices import Matrices
from ndae._dae.region import Region
from ndae._design.central.design import SUBSTEP_FACTORS, CentralDesign
from ndae._design.central.gain_structure import GainStructure
from ndae._design.central.nonlinear_terms import nonlinear_system
from ndae._observer.sampling import Sampling
from ndae._observer.stages.prediction import least_substeps

MOST_NONLINEAR_STATES = 200
_LOAD = 0.9  # of what the gain tolerates; γ grows without limit towards 1
_LOAD_TOLERANCE = 0.03  # close enough to stop the search
_UNBOUNDED_LOAD = 4.0  # stands for a trial region with no finite bound, so that the next one is much smaller
_STEP_DAMPING = 0.85  # the load grows a little faster than the region, so a full step would overshoot


def design_central(
    matrices: Matrices,
    integral: bool,
    region: Region | None,
    fit: str,
    progress: Callable[[str], None],
    discrete: bool,
    **options: Any,
) -> CentralDesign:
    """`fit` is "exact" if the whole region must be certified, "largest" to scale it freely, or else "within"."""
    estimated, substeps = matrices.estimated(integral), least_substeps(matrices.rate)
    if region and (discrete or len(estimated) > MOST_NONLINEAR_STATES):
        raise InputError(
            f"a central certificate on a box is for continuous time and up to {MOST_NONLINEAR_STATES} states; the "
            "decentralized structure has one in discrete time, at any size"
        )
    try:
        if discrete:
            sampling = Sampling(matrices, estimated, 1 / (matrices.rate * substeps))
            if len(estimated) <= 1000 and (unseen := lmi.undetectable_states(matrices.system(integral))):
                raise lmi.UndetectableError("", unseen)
            found = lmi.synthesize_sampled(sampling.system, progress=progress, **options)
            gain = sampling.gain_for(found.L)
        else:
            found = lmi.synthesize(matrices.system(integral), progress=progress, **options)
            gain = GainStructure(matrices, integral).compress(found.L)
    except lmi.UndetectableError as error:
        raise lmi.UndetectableError(_unseen(matrices, error), error.states) from None
    figures = {name: getattr(found, name) for name in ("X", "gamma", "gamma_optimal", "method", "seconds")}
    made = CentralDesign(
        matrices=matrices,
        integral=integral,
        gain=gain,
        decay=options["decay"],
        discrete=discrete,
        substeps=substeps,
        **figures,
    )
    del found
    if not discrete:
        progress("certifying the sampled observer")
        made = with_sampled_proof(made)
    if region:
        region, proof = _nonlinear_proof(made, region, fit, progress)
        made = replace(made, region=region, nonlinear=proof)
    return made


def with_sampled_proof(design: CentralDesign) -> CentralDesign:
    """A continuous design with the proof for the longest step that has one."""
    for factor in SUBSTEP_FACTORS:
        trial = replace(design, substeps=factor * least_substeps(design.rate))
        try:
            return replace(trial, sampled=certify_sampled(*trial.sampled_loop(), design.gamma, design.decay))
        except lmi.SynthesisError as error:
            reason = error
    raise lmi.SynthesisError(f"at {design.rate:g} frames/s {reason}; design in discrete time")


def _nonlinear_proof(
    design: CentralDesign, region: Region, fit: str, progress: Callable[[str], None]
) -> tuple[Region, Proof]:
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
        share *= min(max((_LOAD / load) ** _STEP_DAMPING, 0.1), 10)
        share = share if fit == "largest" else min(share, 1)
    if best is None:
        raise lmi.SynthesisError("no region could be certified: a limit or a switch acts at the operating point")
    share, region, loop = best
    if share < 1 and fit != "largest":
        note = f"this gain can be certified on {share:.1%} of the region, which is {region.describe(model)}"
        if fit == "exact":
            raise lmi.SynthesisError(f"{note}; the decentralized structure reaches much further")
        warnings.warn(f"{model.case.name}: {note}", DataWarning, 4)
    progress("finding the nonlinear certificate")
    return region, loop.proof()


def _unseen(matrices: Matrices, error: lmi.UndetectableError) -> str:
    model = matrices.model
    where = f"the PMUs at {listing(matrices.pmus)}"
    if not error.states:
        return f"{where} are too few: {error}"
    states = [name for name in error.states if name not in model.algebraic_labels]
    buses = [bus for bus in model.buses if {f"vre_{bus}", f"vim_{bus}"} & set(error.states)]
    voltages = f", nor the voltage at bus {listing(buses)}" if buses else ""
    return f"{where} do not see {listing(states)}{voltages}; add a PMU near those units"
