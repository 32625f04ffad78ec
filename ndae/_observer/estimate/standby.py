"""The gain that stands in while some channels stay lost.

A gain counts on what all its channels show. With fewer, its loop is slower, and may be unstable.
"""

from dataclasses import replace

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._observer.estimate.gain import Gain
from ndae._observer.frame_loop import Correction


class Standby:
    """A `gain` for the frames that lack every channel that `is_lost`."""

    def __init__(self, gain: Gain, is_lost: np.ndarray) -> None:
        self.gain, self.is_lost = gain, is_lost
        self._latest: tuple[Matrices, tuple[int, ...], Correction] | None = None

    def correction(self, matrices: Matrices, thrown: tuple[int, ...]) -> Correction:
        """For the network as these matrices have it."""
        if not self._latest or self._latest[0] is not matrices or self._latest[1] != thrown:
            own = self.gain.designed
            fewer = replace(matrices, channel_errors=own.channel_errors, leaders=own.leaders)
            self._latest = matrices, thrown, self.gain.correction(fewer, None, thrown)
        return self._latest[2]
