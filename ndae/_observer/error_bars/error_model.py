"""Which error bars apply to which frames of an estimate."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real
from ndae._observer.error_bars.guarantee import GainsInUse
from ndae._observer.error_bars.periods import Period
from ndae._observer.error_bars.variances import ErrorBars
from ndae._observer.output import Output
from ndae._results.trajectory import Trajectory

Stretch = tuple[int, ErrorBars, bool, tuple[Period, ...], GainsInUse]
"""Its first frame, the bars that apply from there on, whether the track is lost, its periods, and its gains."""


class EstimateErrors(list[Stretch]):
    """The stretches of one estimate, in order."""

    def gamma(self) -> float:
        return float(np.max([stretch[-1].gamma for stretch in self]))

    def deviations(self, estimate: Trajectory) -> tuple[Real, Real, Real]:
        assert estimate.marks is not None and estimate.checks is not None
        parts = []
        ends = [*(stretch[0] for stretch in self[1:]), len(estimate.time)]
        for (first, bars, is_lost, periods, _), after in zip(self, ends, strict=True):
            starts = first + np.searchsorted(estimate.time[first:after], [period.began for period in periods])
            for period, rows in zip(periods, map(slice, starts, [*starts[1:], after]), strict=True):
                output = Output(estimate.values[rows], estimate.marks[rows], estimate.checks[rows])
                parts.append(bars.variances(output, is_lost, period, estimate.time[rows] - period.began))
        states, sizes, angles = (np.sqrt(np.vstack(variances)) for variances in zip(*parts, strict=True))
        return states, sizes, angles

    def steady_variances(self, estimate: Trajectory) -> tuple[Real, Real]:
        n, lengths = len(estimate.model.z0), np.diff([*(stretch[0] for stretch in self), len(estimate.time)])
        errors = np.array([[bars.steady.by_network[:n], bars.steady.by_machine_data[:n]] for _, bars, *_ in self])
        by_network, by_machine_data = np.repeat(errors**2, lengths, axis=0).swapaxes(0, 1)
        return by_network, by_machine_data + self[0][1].by_speed(estimate.values)

    def followed_by(self, others: Sequence["EstimateErrors"], lengths: Sequence[int]) -> "EstimateErrors":
        joined = EstimateErrors()
        for offset, part in zip(accumulate(lengths, initial=0), [self, *others], strict=False):
            for first, *applies in part:
                if not joined or list(joined[-1][1:]) != applies:
                    joined.append((offset + first, *applies))  # type: ignore[arg-type]
        return joined

    def matrices_at(self, frame: int) -> Matrices:
        """The grid as the observer took it to be in this frame."""
        return [bars for first, bars, *_ in self if first <= frame][-1].matrices

    def weak_units(self) -> dict[str, str]:
        return self[-1][1].weak_units

    def least_seen_errors(self) -> Real:
        return self[-1][1].least_seen_errors
