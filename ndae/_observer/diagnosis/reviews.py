"""Looking back over the latest frames for what has changed since the calibration.

A review tests the clocks, and then asks the calibrator whether the network is still as it was found. Reviews come soon
after the start and after each disturbance, and then at intervals that double up to `Tuning.drift_interval`.
"""

import math
from collections.abc import Sequence

from ndae._calibration.clock_test import ClockError, find_clock_errors
from ndae._calibration.wiring import wiring_of
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.threads import one_thread
from ndae._observer.diagnosis.clocks import Clocks
from ndae._observer.diagnosis.history import History
from ndae._statistics.causes import Cause
from ndae._statistics.tuning import Tuning, window_length

_CLEARLY_BETTER = 1.5  # as a ratio of variance factors; two fits of different stretches of frames differ by less


class Reviews:
    """Keeps the `history`, and says when a review is due."""

    def __init__(self, rate: float, tuning: Tuning) -> None:
        self._rate, self._tuning = rate, tuning
        window = window_length(rate, tuning)
        self.history = History(2 * max(math.ceil(tuning.longest_lag * rate), window))
        self._shortest = window / rate
        self._interval, self._last, self._last_disturbance = self._shortest, -math.inf, -math.inf
        self._switched_at = -math.inf
        self._calibrations: list[tuple[float, Matrices, Sequence[Cause]]] = []

    def note_calibration(self, time: float, matrices: Matrices, causes: Sequence[Cause]) -> None:
        """These hold from this time on."""
        self._calibrations.append((time, matrices, causes))
        self._last = max(self._last, time + self._shortest)

    def note_switching(self, time: float, matrices: Matrices) -> None:
        """The frames before this time are of another network."""
        self._switched_at = time
        self._calibrations = [(time, matrices, causes) for _, _, causes in self._calibrations[-1:]]

    def is_due(self, now: float, last_disturbance: float) -> bool:
        """If so, the next one is planned."""
        if last_disturbance > self._last_disturbance:
            self._last_disturbance, self._interval = last_disturbance, self._shortest
        if not self._calibrations or now < self._last + self._interval - 0.5 / self._rate:
            return False
        self._last, self._interval = now, min(2 * self._interval, self._tuning.drift_interval)
        return True

    def review_clocks(self, clocks: Clocks) -> bool:
        """Tell them what the history shows, and return whether their corrections have changed.

        A lag looks like a drift until the grid has moved enough, so what was found before is put in doubt by any news.
        """
        frames, time = self.history.since(self._switched_at)
        errors, left = self._clock_errors(*clocks.realigned(frames, time))
        if clocks.are_corrected and (errors or left > _CLEARLY_BETTER):
            afresh, left_afresh = self._clock_errors(frames, time)
            if left_afresh * _CLEARLY_BETTER < left or (
                left_afresh < left * _CLEARLY_BETTER and clocks.are_fewer(afresh, errors)
            ):
                return clocks.replace(afresh)
        return clocks.add(errors)

    def _clock_errors(self, frames: Complex, time: Real) -> tuple[list[ClockError], float]:
        """By the calibration that held as the frames began. A later one may have taken in a clock's error."""
        if not len(time) or not self._calibrations:
            return [], math.inf
        while len(self._calibrations) > 1 and self._calibrations[1][0] <= time[0]:
            del self._calibrations[0]
        calibrated_at, matrices, causes = self._calibrations[0]
        frames = wiring_of(causes, frames.shape[1]).corrected(frames)
        is_calm = self._last_disturbance < time[0]
        with one_thread():
            errors, left = find_clock_errors(matrices, frames, time, self._rate, self._tuning, is_calm)
        # A drift that is older than these frames has been going on since the phasors last agreed.
        return [
            error._replace(onset=min(calibrated_at, time[0])) if error.onset == -math.inf else error for error in errors
        ], left
