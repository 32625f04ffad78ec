"""Where the observer writes what it makes of some frames."""

from typing import NamedTuple

import numpy as np

from ndae._numerics.arrays import Real
from ndae._results.checks import FIRST_RESIDUAL

_MARK, _CHECK = np.dtype(np.uint8), np.dtype(np.float32)


class Output(NamedTuple):
    """A row for each frame: of a `Trajectory`'s values, of the samples' marks, and as in `ndae._results.checks`."""

    estimates: Real
    marks: np.ndarray
    checks: np.ndarray

    def rows(self, first: int, after: int | None = None) -> "Output":
        return Output(self.estimates[first:after], self.marks[first:after], self.checks[first:after])


def empty_output(frames: int, width: int, channels: int, variables: int) -> Output:
    checks = np.empty((frames, FIRST_RESIDUAL + 2 * channels + variables), _CHECK)
    return tuple.__new__(Output, (np.empty((frames, width)), np.empty((frames, channels), _MARK), checks))  # quicker
