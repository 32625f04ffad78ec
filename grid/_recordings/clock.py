"""From time stamps as they were saved to frame numbers."""

import numpy as np
from numpy.typing import NDArray

from grid._errors import InputError
from grid._recordings.stamps import RATES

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


class Clock:
    """Numbers the frames of a recording, piece by piece, at the rate and phase of its first piece."""

    def __init__(self, stamps: NDArray[np.float64], phasors: NDArray[np.complex128], source: str) -> None:
        self._source, self._counted, self._drift = source, -1, 0.0
        self._resolution = _coarse_resolution(stamps, phasors, source)
        if self._resolution:
            ticks = np.flatnonzero(np.diff(stamps)) + 1
            rough = (ticks[-1] - ticks[0]) / (stamps[ticks[-1]] - stamps[ticks[0]])
            self.rate = float(_USUAL_RATES[np.abs(_USUAL_RATES - rough).argmin()])
        else:
            self.rate = frame_rate(stamps, source)
        if not 0.99 * RATES[0] <= self.rate <= 1.01 * RATES[1]:
            limits = f"{RATES[0]} to {RATES[1]}"
            raise InputError(f"{source}: its times give {self.rate:.3g} frames/s, outside {limits}; are they times?")
        self.start = float(stamps.min())
        if self._resolution:
            self.start = round(float(stamps[ticks[0]]) - ticks[0] / self.rate, 6)
        else:
            frames = self.frames(stamps)
            self.start, self._drift = round(float(np.median(stamps - (frames - frames.min()) / self.rate)), 6), 0.0

    def frames(self, stamps: NDArray[np.float64]) -> NDArray[np.intp]:
        """The frame of each row of the next piece."""
        position = (stamps - self.start) * self.rate
        if self._resolution:
            frames = self._counted + 1 + np.arange(len(stamps))
            self._counted = frames[-1]
            if np.abs(position - frames).max() > 1.05 * self._resolution * self.rate:
                note = f"its times are rounded to {self._resolution:g} s and rows are missing"
                raise InputError(f"{self._source}: {note}, so frames cannot be placed; save the times with more digits")
            return frames
        self._drift += np.angle(np.exp(2j * np.pi * (position - self._drift)).mean()) / (2 * np.pi)
        return np.asarray(np.round(position - self._drift), np.intp)


def _coarse_resolution(stamps: NDArray[np.float64], phasors: NDArray[np.complex128], source: str) -> float:
    """The step of times that are rounded more coarsely than the frames, or 0 if they are not."""
    steps, differ = np.diff(stamps), (np.nan_to_num(np.abs(np.diff(phasors, axis=0))) > 0).any(axis=1)
    if ((steps == 0) & differ).sum() < max(3, 0.1 * len(steps)) or (steps > 0).sum() < 2:
        return 0.0
    step = float(np.median(steps[steps > 0]))
    if abs(np.log10(step) - np.round(np.log10(step))) > 1e-3:
        raise InputError(f"{source}: several rows share a time and differ; give each PMU its own columns")
    return step
