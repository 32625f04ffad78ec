"""Calibrating on the start of a stored recording."""

import warnings
from collections.abc import Sequence

import numpy as np

from grid import DataWarning, InputError, Recording, UnitOutput
from ndae._calibration.agreement import agrees, is_quieter
from ndae._calibration.calibrate import Context, calibrate
from ndae._calibration.conclusions import rivals_of
from ndae._calibration.expectation import place_dispatch
from ndae._calibration.plausibility import find_mistakes, refuse
from ndae._calibration.snapshot import possible_samples, take_snapshot
from ndae._calibration.wiring import wiring_causes
from ndae._calibration.wording import trouble_of
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex
from ndae._results.calibration import Calibration
from ndae._statistics.tuning import Tuning, window_length


def calibrate_on_recording(
    matrices: Matrices,
    recording: Recording,
    dispatch: Sequence[UnitOutput] = (),
    accuracy: Accuracy | None = None,
    tuning: Tuning | None = None,
) -> Calibration | None:
    """The calibration on a recording's first window, or None if the matrices suit that as they are.

    It is also None, with a warning, if the window fits no state of the grid.
    """
    given, names = {name.upper() for name in recording.channels}, [channel.name for channel in matrices.channels]
    frames = np.full((len(recording.time), len(names)), np.nan, complex)
    frames[:, [name.upper() in given for name in names]] = recording.select([n for n in names if n.upper() in given])
    known = Context(
        place_dispatch(matrices.model, dispatch), accuracy=accuracy or Accuracy(), tuning=tuning or Tuning()
    )
    try:
        refuse(find_mistakes(matrices, frames, known.tuning), recording.source)
        return _first_calibration(matrices, frames, recording, known)
    except InputError as error:
        reason = str(error).removeprefix(f"{recording.source}: ")
        message = f"{recording.source} gives no operating point, so the case is taken as filed: {reason}"
        warnings.warn(message, DataWarning, 3)
        return None


def check_recording(
    matrices: Matrices, frames: Complex, recording: Recording, known: Context, calibrates: bool
) -> None:
    """Raise `InputError`, naming each mistake in a recording's first frames that the observer would not correct.

    Unless it `calibrates`, that includes any in the wiring.
    """
    problems = find_mistakes(matrices, frames, known.tuning)
    if not problems and not calibrates:
        try:
            found = _first_calibration(matrices, frames, recording, known)
        except InputError:  # the verdict will say that the frames misfit
            return
        if found and (diagnosis := found._diagnosis):
            troubles = [
                trouble_of(cause, rivals_of(cause, diagnosis.alternatives), matrices, is_corrected=False)
                for cause in wiring_causes(diagnosis.causes)
            ]
            problems = [trouble.text for trouble in troubles if trouble.kind == "wiring"]
    refuse(problems, recording.source)


def _first_calibration(matrices: Matrices, frames: Complex, recording: Recording, known: Context) -> Calibration | None:
    first, tuning = int(np.isfinite(possible_samples(matrices, frames)).any(axis=1).argmax()), known.tuning
    snapshot = take_snapshot(matrices, frames[first:][: window_length(recording.rate, tuning)], recording.rate, tuning)
    if agrees(matrices, snapshot, known.dispatch, tuning) and not is_quieter(matrices, snapshot, tuning):
        return None
    return calibrate(matrices, snapshot, float(recording.time[first + snapshot.stretch.start]), "start", known)
