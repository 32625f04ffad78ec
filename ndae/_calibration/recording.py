"""Calibrating on the start of a stored recording."""

import warnings
from collections.abc import Sequence

import numpy as np

from grid import DataWarning, InputError, Recording, UnitOutput
from ndae._calibration.agreement import agrees, is_quieter
from ndae._calibration.calibrate import Knowledge, calibrate
from ndae._calibration.expectation import place_dispatch
from ndae._calibration.plausibility import check_recording
from ndae._calibration.snapshot import possible_samples, take_snapshot, window_length
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._results.calibration import Calibration


def calibrate_on_recording(
    matrices: Matrices, recording: Recording, dispatch: Sequence[UnitOutput] = (), accuracy: Accuracy | None = None
) -> Calibration | None:
    """The calibration on a recording's first window, or None if the matrices suit that as they are.

    It is also None, with a warning, if the window fits no state of the grid.
    """
    given, placed = {name.upper() for name in recording.channels}, place_dispatch(matrices.model, dispatch)
    names = [channel.name for channel in matrices.channels]
    frames = np.full((len(recording.time), len(names)), np.nan, complex)
    frames[:, [name.upper() in given for name in names]] = recording.select([n for n in names if n.upper() in given])
    try:
        check_recording(matrices, frames, recording.source)
        first = int(np.isfinite(possible_samples(matrices, frames)).any(axis=1).argmax())
        snapshot = take_snapshot(matrices, frames[first : first + window_length(recording.rate)], recording.rate)
        if agrees(matrices, snapshot, placed) and not is_quieter(matrices, snapshot):
            return None
        known = Knowledge(placed, accuracy=accuracy or Accuracy())
        return calibrate(matrices, snapshot, float(recording.time[first + snapshot.stretch.start]), "start", known)
    except InputError as error:
        reason = str(error).removeprefix(f"{recording.source}: ")
        message = f"{recording.source} gives no operating point, so the case is taken as filed: {reason}"
        warnings.warn(message, DataWarning, 3)
        return None
