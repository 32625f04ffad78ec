"""Staging PMUs that are miswired, mistimed or silent. Each mistake holds from its `time`, by default from the start."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grid import Channel, InputError
from grid.support.messages import listing
from ndae._numerics.arrays import Complex, Real
from ndae._simulation.events import Conditions, Disturbance


class Recorder(NamedTuple):
    """What records the `channels` at these times, on a grid of this nominal `frequency`."""

    channels: Sequence[Channel]
    time: Real
    frequency: float

    def column(self, name: str) -> int:
        names = [channel.name.upper() for channel in self.channels]
        if name.upper() not in names:
            raise InputError(
                f"no PMU records channel {name}; there are {listing(channel.name for channel in self.channels)}"
            )
        return names.index(name.upper())


def columns_at(channels: Sequence[Channel], bus: int) -> np.ndarray:
    """The places of one PMU's channels."""
    buses = np.array([channel.bus for channel in channels])
    if bus not in buses:
        raise InputError(f"bus {bus} has no PMU; they are at buses {listing(dict.fromkeys(buses.tolist()))}")
    return np.flatnonzero(buses == bus)


@dataclass(frozen=True, kw_only=True)
class PmuMistake(Disturbance):
    """It changes the recording, and leaves the grid as it is."""

    time: float = 0.0

    def apply(self, conditions: Conditions, now: float) -> None:
        """Nothing changes in the grid."""

    @abstractmethod
    def _spoil(self, phasors: Complex, recorder: Recorder) -> None:
        """Change a whole recording's phasors in place."""

    def _first_frame(self, recorder: Recorder) -> int:
        return int(np.searchsorted(recorder.time, self.time))


@dataclass(frozen=True, kw_only=True)
class TurnedPmu(PmuMistake):
    """All the phasors of the PMU at `bus` are `degrees` ahead. Rotated phases give ±120."""

    bus: int
    degrees: float

    def _spoil(self, phasors: Complex, recorder: Recorder) -> None:
        phasors[self._first_frame(recorder) :, columns_at(recorder.channels, self.bus)] *= np.exp(
            1j * np.radians(self.degrees)
        )


@dataclass(frozen=True, kw_only=True)
class WrongRatio(PmuMistake):
    """A `channel` reads `factor` times what it should. A factor of -1 is a reversed current."""

    channel: str
    factor: float

    def _spoil(self, phasors: Complex, recorder: Recorder) -> None:
        phasors[self._first_frame(recorder) :, recorder.column(self.channel)] *= self.factor


@dataclass(frozen=True, kw_only=True)
class SwappedChannels(PmuMistake):
    """Each of two `channels` is recorded under the other's name."""

    channels: tuple[str, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.channels) != 2 or len({name.upper() for name in self.channels}) != 2:
            raise InputError("a swap needs the names of two channels")

    def _spoil(self, phasors: Complex, recorder: Recorder) -> None:
        first, columns = self._first_frame(recorder), list(map(recorder.column, self.channels))
        phasors[first:, columns] = phasors[first:, columns[::-1]]


@dataclass(frozen=True, kw_only=True)
class DriftingClock(PmuMistake):
    """The clock of the PMU at `bus` loses `ppm` microseconds in each second, so that its angles run ahead."""

    bus: int
    ppm: float

    def _spoil(self, phasors: Complex, recorder: Recorder) -> None:
        lost = 1e-6 * self.ppm * np.maximum(recorder.time - self.time, 0)
        phasors[:, columns_at(recorder.channels, self.bus)] *= np.exp(2j * np.pi * recorder.frequency * lost)[:, None]


@dataclass(frozen=True, kw_only=True)
class LatePmu(PmuMistake):
    """The PMU at `bus` shows everything `seconds` after the others, to the nearest frame; or before, if negative."""

    bus: int
    seconds: float

    def _spoil(self, phasors: Complex, recorder: Recorder) -> None:
        rows, columns = np.arange(self._first_frame(recorder), len(phasors)), columns_at(recorder.channels, self.bus)
        sources = rows - round(self.seconds / (recorder.time[1] - recorder.time[0]))
        # The grid rests before the run, and nothing is known of it afterwards.
        shifted = phasors[np.ix_(np.clip(sources, 0, len(phasors) - 1), columns)]
        phasors[np.ix_(rows, columns)] = np.where(sources[:, None] < len(phasors), shifted, np.nan)


@dataclass(frozen=True, kw_only=True)
class SilentPmu(PmuMistake):
    """The PMU at `bus` sends nothing for `duration` seconds."""

    bus: int
    duration: float = math.inf

    def _spoil(self, phasors: Complex, recorder: Recorder) -> None:
        is_silent = (recorder.time >= self.time) & (recorder.time < self.time + self.duration)
        phasors[np.ix_(is_silent, columns_at(recorder.channels, self.bus))] = np.nan


def mistime(phasors: Complex, events: Sequence[Disturbance], recorder: Recorder) -> None:
    """Stage the late PMUs, in place. This comes before the noise, which is new in each frame."""
    for event in events:
        if isinstance(event, LatePmu):
            event._spoil(phasors, recorder)


def miswire(phasors: Complex, events: Sequence[Disturbance], recorder: Recorder) -> None:
    """Stage all the other mistakes, in place and in their order."""
    for event in events:
        if isinstance(event, PmuMistake) and not isinstance(event, LatePmu):
            event._spoil(phasors, recorder)
