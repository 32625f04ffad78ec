"""What is known of the PMUs' clocks, and taking their errors out of the frames."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from grid.support.messages import listing
from ndae._calibration.clock_test import ClockError, undo
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Real
from ndae._results.diagnosis import Trouble

_MOST_DRIFTS = 8  # that are kept apart for one PMU; older ones are long past their onsets, and add up to one
_MOST_ONE_FRAME_OFF = 3  # PMUs; so many faulty clocks are far less likely than two sorts of filter


@dataclass(frozen=True)
class KnownClocks:
    """What an earlier run over the same frames has found.

    The PMUs at some buses are `retimed` by so many frames before the observer gets them. The `staggered` ones are not.
    """

    retimed: Mapping[int, int] = field(default_factory=dict)
    drifts: tuple[ClockError, ...] = ()
    staggered: Mapping[int, int] = field(default_factory=dict)


class Clocks:
    """For each PMU's bus: the `lags` in frames, and the `drifts`, which add up.

    A drift is taken out as the frames come. A late PMU's samples are not there yet when they are needed, so its
    channels are `left_out`, unless they are `known` to have been retimed.

    If many PMUs are one frame off, they are *staggered*: their filters differ in their delay. That is no whole number
    of frames, and no majority says which are right, so those are reported and left as they are.
    """

    def __init__(self, matrices: Matrices, rate: float, known: KnownClocks) -> None:
        self._matrices, self._rate, self.retimed = matrices, rate, known.retimed
        self._buses = np.array([channel.bus for channel in matrices.channels])
        self.lags: dict[int, int] = {}
        self.drifts = list(known.drifts)
        self._one_frame_off = {bus: lag for bus, lag in known.retimed.items() if abs(lag) == 1} | dict(known.staggered)
        self._unsettled: dict[int, ClockError] = {}

    @property
    def are_corrected(self) -> bool:
        """Whether `corrected` changes anything."""
        return bool(self.lags or self.drifts)

    @property
    def left_out(self) -> np.ndarray:
        return np.isin(self._buses, list(self.lags))

    @property
    def errors(self) -> tuple[ClockError, ...]:
        """All that are settled, in the frames as they were recorded."""
        return (*(ClockError(*entry) for entry in (*self.retimed.items(), *self.lags.items())), *self.drifts)

    @property
    def found(self) -> KnownClocks:
        """For another run over the same frames."""
        lags = {bus: self.retimed.get(bus, 0) + self.lags.get(bus, 0) for bus in {**self.retimed, **self.lags}}
        retimed = {bus: lag for bus, lag in lags.items() if lag and not (self._staggered and abs(lag) == 1)}
        return KnownClocks(retimed, tuple(self.drifts), self._staggered)

    @property
    def _staggered(self) -> dict[int, int]:
        return dict(self._one_frame_off) if len(self._one_frame_off) > _MOST_ONE_FRAME_OFF else {}

    def corrected(self, frames: Complex, time: Real) -> Complex:
        for error in self.drifts:
            frames = undo(error, self._matrices, frames, time)[0]
        return np.where(self.left_out, np.nan, frames) if self.lags else frames

    def realigned(self, frames: Complex, time: Real) -> tuple[Complex, Real]:
        """Past frames, with the late PMUs moved to their places and not left out."""
        for error in (*self.drifts, *(ClockError(bus, lag) for bus, lag in self.lags.items())):
            frames, time = undo(
                error._replace(lag=int(np.clip(error.lag, -len(time), len(time)))), self._matrices, frames, time
            )
        return frames, time

    def add(self, errors: Iterable[ClockError]) -> bool:
        """Take in what a test of `realigned` frames has found. Returns whether that changes the corrections."""
        errors, before = list(errors), (dict(self.lags), list(self.drifts))
        self._unsettled |= {error.bus: error for error in errors if error.rivals}
        for error in (error for error in errors if not error.rivals):
            self._unsettled = {
                bus: doubt for bus, doubt in self._unsettled.items() if error.bus not in (bus, *doubt.rivals)
            }
            if lag := self.lags.pop(error.bus, 0) + error.lag:
                self.lags[error.bus] = lag
            if error.drift:
                self._add_drift(error)
        self._one_frame_off |= {bus: lag for bus, lag in self.lags.items() if abs(lag) == 1}
        if self._staggered:
            self.lags = {bus: lag for bus, lag in self.lags.items() if abs(lag) != 1}
            self._unsettled = {bus: error for bus, error in self._unsettled.items() if abs(error.lag) != 1}
        return (self.lags, self.drifts) != before

    def are_fewer(self, afresh: Iterable[ClockError], further: Iterable[ClockError]) -> bool:
        """Whether the errors that are found `afresh` are simpler than the known ones with some `further` ones."""

        def count(errors: Iterable[ClockError]) -> int:
            return len({(error.bus, bool(error.lag)) for error in errors})

        return 0 < count(afresh) < count([*self.drifts, *(ClockError(*entry) for entry in self.lags.items()), *further])

    def replace(self, errors: Iterable[ClockError]) -> bool:
        """As `add`, for a test of the frames as they came."""
        before, self.lags, self.drifts = (self.lags, self.drifts), {}, []
        self.add(errors)
        return (self.lags, self.drifts) != before

    def troubles(self) -> list[Trouble]:
        """One for each PMU whose clock is wrong."""
        texts: dict[int, list[str]] = {}
        for bus in {**self.retimed, **self.lags}:
            cure = "it is left out" if bus in self.lags else "that is corrected"
            texts[bus] = [
                f"{self._describe(ClockError(bus, self.retimed.get(bus, 0) + self.lags.get(bus, 0)))}; {cure}"
            ]
        for bus in dict.fromkeys(error.bus for error in self.drifts):
            drift = sum(error.drift for error in self.drifts if error.bus == bus)
            texts.setdefault(bus, []).append(f"{self._describe(ClockError(bus, 0, drift))}; that is corrected")
        troubles = [Trouble("clock", str(bus), ", and ".join(parts)) for bus, parts in texts.items()]
        for bus, error in self._unsettled.items():
            text = f"{self._describe(error)}; or else the clock at bus {listing(error.rivals)} is wrong the other way"
            troubles.append(Trouble("clock", str(bus), text, tuple(map(str, (bus, *error.rivals)))))
        if staggered := self._staggered:
            ways = {
                way: [bus for bus, found in staggered.items() if found == lag]
                for lag, way in ((-1, "early"), (1, "late"))
            }
            which = "; ".join(f"{way} at bus {listing(sorted(buses))}" for way, buses in ways.items() if buses)
            cause = "classes P and M are probably mixed, with their filters' delays left in; that is not corrected"
            troubles.append(Trouble("clock", "", f"several PMUs are about one frame apart ({which}): {cause}"))
        return troubles

    def _add_drift(self, error: ClockError) -> None:
        drifts = [drift for drift in self.drifts if drift.bus == error.bus]
        if len(drifts) == _MOST_DRIFTS and (total := drifts[0].drift + drifts[1].drift):
            # Two ramps that have both begun are one, if that had begun early enough.
            onset = (drifts[0].drift * drifts[0].onset + drifts[1].drift * drifts[1].onset) / total
            if onset <= drifts[2].onset:
                self.drifts[self.drifts.index(drifts[0])] = ClockError(error.bus, 0, total, onset)
                self.drifts.remove(drifts[1])
        self.drifts.append(error)

    def _describe(self, error: ClockError) -> str:
        if error.drift:
            ppm, way = (
                1e6 * error.drift / (2 * math.pi * self._matrices.case.frequency),
                "ahead" if error.drift > 0 else "back",
            )
            turn = f"{abs(math.degrees(error.drift)):.2g}° {way} each second"
            return f"the clock of the PMU at bus {error.bus} drifts by {abs(ppm):.2g} µs/s, which turns it {turn}"
        frames = f"{abs(error.lag)} frame{'s' if abs(error.lag) != 1 else ''} ({abs(error.lag) / self._rate:.3g} s)"
        return f"the PMU at bus {error.bus} is {frames} {'late' if error.lag > 0 else 'early'}"
