"""From time stamps as they were saved to frame numbers."""

import numpy as np
from numpy.typing import NDArray

from grid._errors import InputError

_USUAL_RATES = np.array([10, 12, 15, 20, 25, 30, 40, 48, 50, 60, 100, 120, 200, 240])


def frame_rate(stamps: NDArray[np.float64], source: object) -> float:
    """The frames per second that fit these stamps, which may be rounded, jittered, repeated or have gaps."""
    stamps = np.unique(stamps)
    if len(stamps) < 2:
        raise InputError(f"{source}: a recording needs at least two frames with different times")
    steps = np.diff(stamps)
    period = float(np.median(steps))
    for _ in range(4):
        counts = np.round(steps / period)
        if (near := counts <= 2).any() and counts[near].sum():
            period = steps[near].sum() / counts[near].sum()
    usual = _USUAL_RATES[np.abs(np.log(_USUAL_RATES * period)).argmin()]
    if abs(usual * period - 1) < 0.02 and abs(np.exp(2j * np.pi * usual * (stamps - stamps[0])).mean()) > 0.2:
        return float(usual)
    return float(1 / np.polyfit(np.r_[0, np.cumsum(np.round(steps / period))], stamps - stamps[0], 1)[0])
