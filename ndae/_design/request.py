"""What a design is asked for, and the steps from a grid's matrices to its verified gain."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import lmi
from grid import DataWarning, Recording, UnitOutput
from grid.support.messages import listing
from lmi.support.goal import Goal
from ndae._calibration.coverage import find_reference_units
from ndae._calibration.recording import calibrate_on_recording
from ndae._dae.matrices import Matrices
from ndae._design.conditions import OperatingConditions
from ndae._design.one_observer import OneObserverDesign
from ndae._numerics.threads import threads_for
from ndae._results.calibration import Calibration
from ndae._statistics.tuning import Tuning

Progress = Callable[[str], None]

_LIMIT_TRIALS = 6  # to bring the running observer's γ within a limit that its continuous form meets
_LIMIT_MARGIN = 0.995


@dataclass(frozen=True)
class Request:
    """The options of `ndae.design` that every structure takes. The operating point is the `recording`'s, if any."""

    goal: Goal
    integral: bool
    discrete: bool
    over: OperatingConditions | None
    recording: Recording | None
    dispatch: Sequence[UnitOutput]
    tuning: Tuning


def calibrated(matrices: Matrices, request: Request, progress: Progress) -> tuple[Matrices, Calibration | None]:
    """The matrices to design for, and what the recording has shown."""
    if request.recording is None:
        return matrices, None
    progress("fitting the operating point to the recording")
    calibration = calibrate_on_recording(matrices, request.recording, request.dispatch, tuning=request.tuning)
    if calibration is None:
        return matrices, None
    if calibration.warning:
        warnings.warn(f"{request.recording.source}: {calibration.warning}", DataWarning, 3)
    # A unit that is off is designed for as idle, so that the gain also serves a day on which it runs.
    return replace(calibration.matrices, tripped=frozenset()), calibration


def with_reference_units(matrices: Matrices) -> Matrices:
    return replace(matrices, leaders=find_reference_units(matrices))


def warn_of_hidden_units(matrices: Matrices) -> None:
    units, name = matrices.model.units, matrices.model.source.name
    if matrices.leaders:
        names = listing((units[k].name for k in matrices.leaders), 40)
        note = "units that the PMUs barely see are kept in step with the rest, and their estimates say little"
        warnings.warn(f"{name}: {note}: {names}", DataWarning, 3)
    if matrices.tied_units:
        groups = listing("+".join(units[k].name for k in group) for group in matrices.tied_units)
        note = "units that share a bus are taken to share each change, unless their currents are measured"
        warnings.warn(f"{name}: {note}: {groups}", DataWarning, 3)


def verified(
    synthesise: Callable[[Goal], OneObserverDesign],
    states: int,
    request: Request,
    calibration: Calibration | None,
    progress: Progress,
) -> OneObserverDesign:
    """A design whose γ holds for the observer as it runs, and is within the goal's limit."""
    with threads_for(states):
        made = _within_limit(synthesise, request.goal, progress)
    if calibration:
        calibration = replace(calibration, matrices=replace(made.matrices, tripped=calibration.matrices.tripped))
    return made._changed(calibration=calibration, over=request.over)


def _within_limit(synthesise: Callable[[Goal], OneObserverDesign], goal: Goal, progress: Progress) -> OneObserverDesign:
    limit, made = goal.gamma_limit, synthesise(goal)
    for trials_left in reversed(range(_LIMIT_TRIALS)):
        progress("verifying the design")
        made = made._with_true_gamma()
        if not made.certificate.holds:
            raise lmi.SynthesisError(
                f"the PMUs see some states too weakly for a certificate: {made.certificate.reason}"
            )
        if made.gamma <= limit:
            return made
        try:
            if trials_left:
                made = synthesise(replace(goal, gamma_limit=_LIMIT_MARGIN * made.gamma_synthesis * limit / made.gamma))
        except lmi.SynthesisError:
            break
    raise lmi.SynthesisError(
        f"at {made.rate:g} frames/s the observer's γ is {made.gamma:.4g}, above the limit of {limit:.4g}; "
        "raise the limit, or use a higher frame rate"
    )
