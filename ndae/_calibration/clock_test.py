"""Finding the PMUs whose clocks are wrong, from some seconds of frames.

The network's equations are linear, so the phasors' changes obey them in each frame, whatever the machines do. Those of
a PMU that is late, or whose angle drifts, do not. Undoing each lag and each drift is a hypothesis for the
likelihood-ratio test, summed over the frames. Four things keep that honest:

- A frame that misfits for another reason, as in a fault, counts as in an F test; see `variance_factor`.
- Errors in the model change as slowly as the swings do, so the frames of half a second count as one.
- A hypothesis must fit better than one sudden change in the PMU's readings would, as when a tap beside it moves.
- It must fit about as well as leaving out any one channel would, since a clock's error is in all of a PMU's.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ndae._calibration.coverage import terminal_deviations
from ndae._calibration.snapshot import bridge_gaps, long_runs, possible_samples, without_frozen
from ndae._calibration.terminal_fit import TerminalFit
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Real
from ndae._results.selection import runs
from ndae._statistics.likelihood import LOCAL_ROWS, ROUGH_MARGIN, Kind, thresholds, variance_factor
from ndae._statistics.linear_fit import SMALLEST_SHARE, UNUSED
from ndae._statistics.tuning import Tuning, rival_margin, window_length

_LATE, _DRIFT = Kind("late", 0.01, 1), Kind("drift", 0.01, 1)
_CORRELATION_TIME = 0.5  # s; half a period of a swing
_LOAD_CHANGE = 0.05  # of a load; how far it moves within seconds, by itself and with its voltage
_SHORTLIST, _MOST_ERRORS = 3, 3  # PMUs that are tried by each rough score, and errors in one test; they bound the work
_REWEIGHTINGS = 3
_LONGEST_BRIDGE = 4  # frames; a straight line across a longer gap would not obey the network in a swing
_SCREENING_RATE = 10.0  # frames/s; a swing changes little between these, so they show a suspect as well as all do


class ClockError(NamedTuple):
    """The PMU at `bus` shows everything `lag` frames late; or its angles run ahead by `drift` rad/s from `onset` on.

    `rivals` are the buses of the PMUs that could as well be wrong in its place.
    """

    bus: int
    lag: int = 0
    drift: float = 0.0
    onset: float = 0.0
    rivals: tuple[int, ...] = ()


def undo(error: ClockError, matrices: Matrices, frames: Complex, time: Real) -> tuple[Complex, Real]:
    """The frames and their times with this error taken out. A lag costs as many frames at one end."""
    is_own = np.array([channel.bus == error.bus for channel in matrices.channels])
    shifted, others = _overlap(len(frames), error.lag)
    turn = np.exp(-1j * error.drift * np.maximum(time[others] - error.onset, 0))
    return np.where(is_own, frames[shifted] * turn[:, None], frames[others]), time[others]


def find_clock_errors(
    matrices: Matrices, frames: Complex, time: Real, rate: float, tuning: Tuning, is_calm: bool = False
) -> tuple[list[ClockError], float]:
    """Those that explain these frames' misfit, found one at a time, and the variance factor for what they leave.

    The frames' wiring must be right. A drift that was there from their first on has an onset of minus infinity. If
    the grid `is_calm`, a few of the frames are screened for suspects first. In a step, a lag shows in one frame alone.
    """
    found, at_first = list[tuple[ClockError, float]](), math.inf
    frames, time = _without_long_gaps(without_frozen(possible_samples(matrices, frames)), time)
    stride = int(rate / _SCREENING_RATE)
    if is_calm and stride > 1 and len(frames) >= stride * window_length(rate / stride, tuning):
        screening = _Test(matrices, frames[::stride], time[::stride], rate / stride, tuning)
        if not screening.suspects:
            return [], screening.variance_factor
    while len(frames) >= window_length(rate, tuning):
        test = _Test(matrices, frames, time, rate, tuning)
        at_first = at_first if found else test.variance_factor
        if len(found) == _MOST_ERRORS or not (likeliest := test.likeliest()):
            passed = [error for error, times_threshold in found if times_threshold > test.variance_factor]
            return passed, test.variance_factor if len(passed) == len(found) else at_first
        error, times_threshold = likeliest
        found.append((error._replace(onset=-math.inf) if error.onset <= time[0] else error, times_threshold))
        frames, time = undo(error, matrices, frames, time)
    return [], at_first


def _without_long_gaps(frames: Complex, time: Real) -> tuple[Complex, Real]:
    """The longest stretch in which no channel has one; or all, without those channels, if that stretch is short."""
    in_gap = long_runs(np.isnan(frames), _LONGEST_BRIDGE + 1)
    is_used = in_gap.mean(axis=0) < 0.5
    first, last = max(runs(np.asarray(~in_gap[:, is_used].any(axis=1))), key=np.ptp, default=(0, 0))
    if last - first < len(frames) / 2:
        return np.where(in_gap.any(axis=0), np.nan, frames), time
    return np.where(is_used, frames[first : last + 1], np.nan), time[first : last + 1]


class _Test:
    """The fit of each frame's change. The rows of its arrays are frames."""

    def __init__(self, matrices: Matrices, frames: Complex, time: Real, rate: float, tuning: Tuning) -> None:
        self._time, self._rate, self._tuning = time, rate, tuning
        self._buses = np.array([channel.bus for channel in matrices.channels])
        is_used = np.isfinite(frames).mean(axis=0) > 0.5
        # Gaps are bridged in a frame of reference that turns with the grid, in which the phasors hardly move.
        turns = np.nansum(
            (frames[1:] * frames[:-1].conj())[:, matrices.is_voltage | ~matrices.is_voltage.any()], axis=1
        )
        self._back = np.exp(-1j * np.r_[0, np.cumsum(np.angle(turns))])[:, None]
        turned = np.where(is_used, bridge_gaps(frames * self._back), 0)
        self._back *= np.exp(-1j * matrices.angle_ahead(np.where(is_used, turned[0], np.nan), matrices.at_rest))
        self._frames = turned / self._back * self._back[0]
        turned = self._frames * self._back

        change = turned.std(axis=0) * (matrices.channel_errors.allowance if matrices.channel_errors else 0)
        deviations = terminal_deviations(replace(matrices, weights=replace(matrices.weights, load=_LOAD_CHANGE)))
        self._deviations = np.where(is_used, np.hypot(matrices.channel_noise, change), UNUSED)
        self._fit = TerminalFit(matrices, deviations, self._deviations)
        self._rows = self._fit.channel_rows
        self._freedom = float((self._fit.probes[self._rows.ravel()] ** 2).mean(axis=1).sum())  # the noise's share of J

        residuals = self._fit.residuals_of(turned - turned[0])
        self._residuals, self._weights = self._centred(residuals, np.zeros(len(frames)))
        self._objectives = (self._residuals**2).sum(axis=1)
        self._turns = 1j * turned / self._deviations
        pmus = len(set(self._buses))
        places = {_LATE: pmus * 2 * self._longest_lag, _DRIFT: pmus * len(self._onsets)}
        self._limits = thresholds(places, tuning.false_alarm)
        self.suspects = self._find_suspects(min(self._limits.values()))

    @property
    def variance_factor(self) -> float:
        """For what is left in a typical frame."""
        return variance_factor(float(self._costs(self._objectives).mean()) - self._freedom)

    def likeliest(self) -> tuple[ClockError, float] | None:
        """The error that passes its test by most, if any, and how many times its threshold it has reached."""
        limits, suspects = self._limits, self.suspects
        by_one_channel = max(map(self._ratio_of_one_channel, suspects), default=0.0)
        weighed = [
            (ratio - limits[kind], ratio / limits[kind], error)
            for bus in suspects
            for kind, ratio, gain, error in self._weigh(bus)
            if ratio > limits[kind] and gain > by_one_channel - limits[kind]
        ]
        if not weighed:
            return None
        evidence, times_threshold, best = max(weighed)
        rivals = (
            error.bus for rival_evidence, _, error in weighed if rival_evidence > evidence - rival_margin(self._tuning)
        )
        return best._replace(rivals=tuple(sorted(set(rivals) - {best.bus}))), times_threshold

    def _find_suspects(self, least: float) -> list[int]:
        """The PMUs that are furthest from the fit in their angle, and in any one row; none if that is all noise."""
        residuals, probes = self._residuals[:, self._rows.ravel()], self._fit.probes[self._rows.ravel()]
        pmus, pmu_of = np.unique(np.repeat(self._buses, 2), return_inverse=True)
        turns = sparse.csr_array((self._turns.mean(axis=0).view(float), (pmu_of, np.arange(len(pmu_of)))))
        suspects = []
        for buses, slopes, draws in ((pmus, residuals @ turns.T, turns @ probes), (pmus[pmu_of], residuals, probes)):
            scale = np.maximum((draws**2).mean(axis=1), SMALLEST_SHARE) * self._frames_as_one
            scores = self._weights @ slopes**2 / scale
            lasting = self._weights[1:] @ (slopes[1:] * slopes[:-1]) / scale  # white noise adds nothing to this
            is_suspect = (scores > least) & (lasting > least / ROUGH_MARGIN)
            ranked = (int(buses[k]) for k in np.argsort(-scores) if is_suspect[k])
            suspects += list(dict.fromkeys(ranked))[:_SHORTLIST]
        return list(dict.fromkeys(suspects))

    def _ratio_of_one_channel(self, bus: int) -> float:
        """The largest t for one of a PMU's channels being wrong in any way, less what its noise alone would give."""
        ratios = []
        for rows in self._rows[self._buses == bus]:
            _, seen = self._coordinates(rows)
            objectives = self._objectives - (seen**2).sum(axis=1) + seen.shape[1]
            ratios.append(float((self._costs(self._objectives) - self._costs(objectives)).sum()))
        return max(ratios) / self._frames_as_one

    def _coordinates(self, rows: np.ndarray) -> tuple[Real, Real]:
        """Those in which a change in these rows' data adds to the residuals, and leaves the rest of J as it is.

        Returns the matrix that takes such a change there, and the residuals there.
        """
        units = np.zeros((self._residuals.shape[1], len(rows)))
        units[rows, np.arange(len(rows))] = 1
        _, sizes, axes = np.linalg.svd(self._fit.left(units), full_matrices=False)
        sizes, axes = sizes[sizes**2 > SMALLEST_SHARE], axes[sizes**2 > SMALLEST_SHARE]
        return axes.T * sizes, self._residuals[:, rows] @ axes.T / sizes

    def _weigh(self, bus: int) -> Iterator[tuple[Kind, float, float, ClockError]]:
        """The best lag and the best drift of one PMU, each with its t against a step and against no change at all."""
        at_bus = self._buses == bus
        to_seen, seen = self._coordinates(self._rows[at_bus].ravel())
        rest, frames = self._objectives - (seen**2).sum(axis=1), self._frames[:, at_bus] / self._deviations[at_bus]
        unchanged = seen - np.ascontiguousarray(frames * self._back).view(float) @ to_seen

        with_step = self._costs(rest + (self._less_step(seen, rest) ** 2).sum(axis=1))
        by_step = (self._costs(self._objectives) - with_step) / self._frames_as_one

        def costs(changed: Complex, span: slice) -> Real:
            left, weights = unchanged[span] + (changed * self._back[span]).view(float) @ to_seen, self._weights[span]
            return self._costs(rest[span] + ((left - weights @ left / weights.sum()) ** 2).sum(axis=1))

        def ratio(changed: Complex, span: slice = slice(None)) -> float:
            return float((with_step[span] - costs(changed, span)).sum() / self._frames_as_one)

        frames = np.ascontiguousarray(frames)
        spans = {lag: _overlap(len(frames), lag) for lag in range(-self._longest_lag, self._longest_lag + 1)}
        best, lag = max((ratio(frames[shifted], others), lag) for lag, (shifted, others) in spans.items() if lag)
        at_bus, span = spans[lag]
        # Moving a PMU in time can also push a trouble of its own out of sight. A true lag makes it follow the grid's
        # motion, and so fits better than the PMU would if it stood still.
        follows = float((costs(0 * frames[at_bus], span) - costs(frames[at_bus], span)).sum() / self._frames_as_one)
        gain = (best + by_step[span].sum()) * len(frames) / len(frames[span])
        yield _LATE, min(best, follows), gain, ClockError(bus, lag)

        def drifted(onset: float) -> tuple[float, float, float]:
            ramp, drift, weights = np.maximum(self._time - onset, 0)[:, None], 0.0, self._weights / self._weights.sum()
            for _ in range(_REWEIGHTINGS):  # Gauss-Newton
                turned = frames * self._back * np.exp(-1j * drift * ramp)
                left, slope = unchanged + turned.view(float) @ to_seen, (-1j * ramp * turned).view(float) @ to_seen
                slope -= weights @ slope
                drift -= weights @ (slope * left).sum(axis=1) / max(weights @ (slope**2).sum(axis=1), SMALLEST_SHARE)
            return ratio(frames * np.exp(-1j * drift * ramp)), float(drift), onset

        # A drift that was there all along is simpler than one that has begun, which must therefore fit clearly better.
        always, later = drifted(self._onsets[0]), max(map(drifted, self._onsets))
        best, drift, onset = later if later[0] > always[0] + rival_margin(self._tuning) else always
        yield _DRIFT, best, best + by_step.sum(), ClockError(bus, 0, drift, onset)

    def _less_step(self, residuals: Real, rest: Real) -> Real:
        """Less one level before some frame, and another from there on. Each frame has the `rest` of J beside them."""
        count, bounded = len(residuals), residuals * np.sqrt(self._weights)[:, None]
        sums, before = np.cumsum(bounded - bounded.mean(axis=0), axis=0)[:-1], np.arange(1, count)
        step = 1 + int(((sums**2).sum(axis=1) / (before * (count - before))).argmax())
        return np.vstack([self._centred(residuals[part], rest[part])[0] for part in (np.s_[:step], np.s_[step:])])

    def _centred(self, residuals: Real, rest: Real) -> tuple[Real, Real]:
        """Less their robust mean, with each frame's weight in that."""
        centred = residuals - np.median(residuals, axis=0)
        for _ in range(_REWEIGHTINGS):
            weights = 1 / (1 + np.maximum(rest + (centred**2).sum(axis=1) - self._freedom, 0) / LOCAL_ROWS)
            centred = centred - weights @ centred / weights.sum()
        return centred, weights

    def _costs(self, objectives: Real) -> Real:
        """J up to what noise gives, and from there on the integral of one over the variance factor."""
        excess = np.maximum(objectives - self._freedom, 0)
        return np.asarray(objectives - excess + LOCAL_ROWS * np.log1p(excess / LOCAL_ROWS))

    @property
    def _frames_as_one(self) -> float:
        return max(_CORRELATION_TIME * self._rate, 1)

    @property
    def _longest_lag(self) -> int:
        """In frames. It leaves at least half of them to compare."""
        return min(math.ceil(self._tuning.longest_lag * self._rate), len(self._time) // 2)

    @property
    def _onsets(self) -> list[float]:
        return list(self._time[: -round(self._frames_as_one) : round(self._frames_as_one)].tolist() or self._time[:1])


def _overlap(count: int, lag: int) -> tuple[slice, slice]:
    """The frames of a PMU that is so late, and those of the others that show the same moments."""
    return slice(max(lag, 0), count + min(lag, 0)), slice(max(-lag, 0), count - max(lag, 0))
