"""The latest frames, as they were recorded."""

import numpy as np

from ndae._numerics.arrays import Complex, Real


class History:
    """Keeps at least the latest `length` frames. Adding costs almost nothing, since they are joined only when read."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._frames: list[Complex] = []
        self._times: list[Real] = []

    def add(self, frames: Complex, time: Real) -> None:
        self._frames.append(frames)
        self._times.append(time)

    def trim(self) -> None:
        """Let go of what is no longer needed."""
        surplus, count = sum(map(len, self._times)) - self._length, 0
        while surplus > 0 and surplus >= len(self._times[count]):
            surplus, count = surplus - len(self._times[count]), count + 1
        del self._frames[:count], self._times[:count]

    def since(self, begin: float, most: int | None = None) -> tuple[Complex, Real]:
        """The frames from this time on, and their times; of more than the `most`, the latest."""
        frames, time = np.vstack(self._frames), np.concatenate(self._times)
        self._frames[:], self._times[:] = [frames[-self._length :]], [time[-self._length :]]
        first = max(int(np.searchsorted(time, begin)), len(time) - (most or self._length), 0)
        return frames[first:], time[first:]
