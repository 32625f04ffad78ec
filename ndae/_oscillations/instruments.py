"""Telling an instrument's periodic error from an oscillation of the grid.

A PMU whose clock wobbles turns all its phasors alike. So its powers and its sizes stay still, and so do the other PMUs.
"""

import numpy as np
import pandas as pd

from grid import Recording
from ndae._oscillations.signals import Signals
from ndae._oscillations.sustained import Line, amplitudes

_NEGLIGIBLE = 0.1  # of the swing in its angle; a real one reaches the next PMU, or moves a power, far more than this


def clock_at_fault(recording: Recording, signals: Signals, line: Line) -> str:
    """The voltage of the PMU that alone shows this line, as nothing but a turn; else nothing."""
    time = signals.time[line.frames]
    shape = np.abs(amplitudes(signals.values[line.frames], time, line.hertz))
    if not signals.angles:
        return ""
    voltage, count = max(signals.angles, key=lambda name: shape[signals.angles[name]]), len(signals.angles)
    turn, bus = shape[signals.angles[voltage]], voltage.upper().split("_")[1]
    if (np.delete(shape[: 2 * count], signals.angles[voltage]) > _NEGLIGIBLE * turn).any():
        return ""
    for name in (name for name in signals.currents if name.upper().split("_")[1] == bus):
        power = pd.Series((recording[voltage] * recording[name].conj())[line.frames]).ffill().bfill().to_numpy()
        if (
            np.linalg.norm(amplitudes(power[:, None].view(float), time, line.hertz))
            > _NEGLIGIBLE * turn * np.abs(power).mean()
        ):
            return ""
    return voltage
