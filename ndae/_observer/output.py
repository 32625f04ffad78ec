"""Where the observer writes what it makes of some frames."""

from typing import NamedTuple

import numpy as np

from ndae._numerics.arrays import Real
from ndae._results.frame_log import FIRST_RESIDUAL

_FLAGS, _LOG = np.dtype(np.uint8), np.dtype(np.float32)


class Output(NamedTuple):
    """A row for each frame: of a `Trajectory`'s values, of the samples' flags, and as in `ndae._results.frame_log`."""

    estimates: Real
    flags: np.ndarray
    log: np.ndarray

    def rows(self, first: int, after: int | None = None) -> "Output":
        return Output(self.estimates[first:after], self.flags[first:after], self.log[first:after])


def empty_output(frames: int, width: int, channels: int, variables: int) -> Output:
    log = np.empty((frames, FIRST_RESIDUAL + 2 * channels + variables), _LOG)
    return tuple.__new__(Output, (np.empty((frames, width)), np.empty((frames, channels), _FLAGS), log))  # quicker
