"""Which error bars apply to which frames of an estimate."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real
from ndae._observer.error_bars.variances import ErrorBars
from ndae._results.frame_log import BLIND_TIME
from ndae._results.trajectory import Trajectory

Stretch = tuple[int, ErrorBars, bool]
"""Its first frame, the bars that apply from there on, and whether the track is lost."""


class EstimateErrors(list[Stretch]):
    """The stretches of one estimate, in order."""

    def deviations(self, estimate: Trajectory) -> tuple[Real, Real, Real]:
        assert estimate.marks is not None and estimate.checks is not None
        parts = []
        ends = [*(first for first, _, _ in self[1:]), None]
        for (first, bars, is_lost), after in zip(self, ends, strict=True):
            rows = slice(first, after)
            blind_time = estimate.checks[rows, BLIND_TIME] + (np.inf if is_lost else 0)
            parts.append(bars.variances(estimate.values[rows], estimate.marks[rows], estimate.checks[rows], blind_time))
        states, sizes, angles = (np.sqrt(np.vstack(own)) for own in zip(*parts, strict=True))
        return states, sizes, angles

    def followed_by(self, others: Sequence["EstimateErrors"], lengths: Sequence[int]) -> "EstimateErrors":
        joined = EstimateErrors()
        for offset, part in zip(accumulate(lengths, initial=0), [self, *others], strict=False):
            for first, bars, is_lost in part:
                if not joined or joined[-1][1:] != (bars, is_lost):
                    joined.append((offset + first, bars, is_lost))
        return joined

    def matrices_at(self, frame: int) -> Matrices:
        """The grid as the observer took it to be in this frame."""
        return [bars for first, bars, _ in self if first <= frame][-1].matrices

    def weak_units(self) -> dict[str, str]:
        _, latest_bars, _ = self[-1]
        return latest_bars.weak_units

    def least_seen_errors(self) -> Real:
        _, latest_bars, _ = self[-1]
        return latest_bars.least_seen_errors
