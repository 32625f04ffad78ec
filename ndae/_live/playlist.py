"""A recording as the frames of a concentrator, with a station for each bus."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from grid import Case, InputError, Recording, find_channels
from grid.support.c37118.configuration import UNIT, Configuration, Signal, Station, encode_configuration
from grid.support.c37118.data import ABSENT, DataLayout, Samples
from grid.support.c37118.frames import Frame, Kind
from grid.support.clock import is_date
from grid.support.frame_rates import is_same_rate
from ndae._live.address import IDS

_LARGEST_INTEGER = 32_000  # leaves room for rounding
_MOST_TIME_BASE = 2**24 - 1
_CHUNK = 240  # frames that are encoded at once


@dataclass(frozen=True)
class StreamFormat:
    """How `replay` writes its frames.

    Attributes:
        id: The stream's IDCODE.
        standard: 2005 or 2011.
        configuration: 2 for CFG-2, or 3 for CFG-3, which allows names of over 16 letters.
        integers: Send 16-bit integers in place of floats.
        polar: Send magnitudes and angles in place of real and imaginary parts.
        time_base: The count of the time stamps in one second.
    """

    id: int = 1
    standard: int = 2011
    configuration: int = 2
    integers: bool = False
    polar: bool = False
    time_base: int = 1_000_000

    def __post_init__(self) -> None:
        if (self.standard, self.configuration) not in ((2005, 2), (2011, 2), (2011, 3)):
            raise InputError("the standard is 2005 or 2011, and the configuration 2, or in 2011 also 3")
        if self.id not in IDS or not 1000 <= self.time_base <= _MOST_TIME_BASE:
            raise InputError(f"the id is from 1 to {IDS[-1]}, and the time base from 1,000 to {_MOST_TIME_BASE:,}")


class Playlist:
    """In volts to ground and amperes, or in per unit if the case lacks a bus's voltage."""

    def __init__(self, recording: Recording, case: Case, form: StreamFormat) -> None:
        self.rate, self._form, self._first_time = round(recording.rate), form, float(recording.time[0])
        if not is_same_rate(recording.rate, self.rate):
            raise InputError(f"{recording.source} has {recording.rate:g} frames/s; a stream needs a whole number")
        at_bus = defaultdict(list)
        for channel in find_channels(case, recording.channels):
            at_bus[channel.bus].append(channel)
        channels = [channel for group in at_bus.values() for channel in group]
        kv = np.array([case.buses[case.bus_index[sent.bus]].base_kv for sent in channels])
        is_voltage = [sent.kind == "V" for sent in channels]
        bases = np.where(is_voltage, kv, case.base_mva / kv) * 1000 / math.sqrt(3) if kv.all() else 1.0
        self._phasors = recording.on_base(case.base_mva).select([sent.name for sent in channels]) * bases
        steps = np.ceil(np.nan_to_num(np.abs(self._phasors)).max(axis=0) / _LARGEST_INTEGER / UNIT).clip(1)
        scales = iter(steps * UNIT if form.integers else np.ones(len(channels)))
        floats = not form.integers
        stations = []
        for k, (bus, bus_channels) in enumerate(at_bus.items(), 1):
            phasors = tuple(Signal(c.name, float(next(scales)), 0.0, c.kind != "V", "positive") for c in bus_channels)
            stations.append(
                Station(
                    f"BUS {bus}",
                    k,
                    phasors,
                    nominal=case.frequency,
                    is_polar=form.polar,
                    has_float_phasors=floats,
                    has_float_analogs=floats,
                    has_float_frequency=floats,
                )
            )
        self._layout = DataLayout(Configuration(form.time_base, self.rate, tuple(stations)))
        self._station_starts = np.unique(self._layout.station_of, return_index=True)[1]
        first = self._phasors[:, self._station_starts]
        turns = pd.DataFrame(np.angle(first[1:] * first[:-1].conj()) / (2 * math.pi)).fillna(0).to_numpy()
        self._frequency = case.frequency + self.rate * np.vstack([turns[:1], turns])
        # Encoding one frame of each kind refuses now what the standard cannot hold.
        self.configuration_frames()
        next(self.data_frames(False))

    def configuration_frames(self) -> list[bytes]:
        kind = Kind.CFG3 if self._form.configuration == 3 else Kind.CFG2
        return encode_configuration(self._layout.configuration, self._frame(kind, int(time.time()), 0, b""))

    def header_frame(self) -> bytes:
        return self._frame(Kind.HEADER, int(time.time()), 0, b"A recording, replayed by ndae").to_bytes()

    def data_frames(self, loops: bool) -> Iterator[bytes]:
        """A recording with dates keeps its times. Any other begins at the present second."""
        index = round((self._first_time if is_date(self._first_time) else int(time.time())) * self.rate)
        while True:
            for first in range(0, len(self._phasors), _CHUNK):
                phasors, frequency = self._phasors[first : first + _CHUNK], self._frequency[first : first + _CHUNK]
                present = np.add.reduceat(np.isfinite(phasors), self._station_starts, axis=1)
                samples = Samples(np.where(present, 0, ABSENT), phasors, frequency, np.zeros((len(phasors), 0)))
                for payload in self._layout.encode(samples):
                    second, count = divmod(index, self.rate)
                    yield self._frame(
                        Kind.DATA, second, round(count / self.rate * self._form.time_base), payload
                    ).to_bytes()
                    index += 1
            if not loops:
                return

    def _frame(self, kind: Kind, second: int, fraction: int, payload: bytes) -> Frame:
        return Frame(kind, self._form.id, second, fraction, payload, 1 if self._form.standard == 2005 else 2)
