"""Data frames, many at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grid.support.c37118.configuration import Configuration

# The bits of STAT that make a sample useless: a data error or test mode, a clock that is not synchronised, and a time
# stamp that is only that of arrival. The others, such as a trigger's, leave it valid.
INVALID = 0xF000
ABSENT = 0x8000
CONFIGURATION_CHANGES = 0x0400
_NO_INTEGER = -0x8000  # stands for a missing value, as NaN does among floats
_ANGLE_UNIT, _FREQUENCY_UNIT = 1e-4, 1e-3  # rad and Hz
_MOST_DEVIATION = 10.0  # Hz; a float below this is a deviation, which some devices send against the standard


class Samples(NamedTuple):
    """A row for each frame. `stat` and `frequency` (in Hz) have a column for each station.

    `phasors` are in volts and amperes, as they were sent, whatever STAT says of them.
    """

    stat: NDArray[np.int64]
    phasors: NDArray[np.complex128]
    frequency: NDArray[np.float64]
    analogs: NDArray[np.float64]


class DataLayout:
    """Where each number of a configuration lies in a data frame's payload, which has this `size`."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration, self.size, stations = configuration, 0, configuration.stations
        self._types, self._offsets = list[str](), list[int]()
        stat, parts, frequency, analogs = list[int](), list[int](), list[int](), list[int]()
        for station in stations:
            stat.append(self._add(">u2"))
            whole = (">u2" if station.is_polar else ">i2", ">i2")
            for _ in station.phasors:
                parts += [self._add(">f4" if station.has_float_phasors else integer_type) for integer_type in whole]
            frequency_type = ">f4" if station.has_float_frequency else ">i2"
            frequency.append(self._add(frequency_type))
            self._add(frequency_type)  # its rate of change, which is not used
            analogs += [self._add(">f4" if station.has_float_analogs else ">i2") for _ in station.analogs]
            self.size += 2 * station.digital_words
        self._stat, self._parts, self._frequency, self._analogs = (
            np.array(places, int) for places in (stat, parts, frequency, analogs)
        )
        types, offsets = np.array(self._types), np.array(self._offsets)
        self.stat_offsets = offsets[self._stat].tolist()
        self._groups = [
            (kind, np.flatnonzero(types == kind), (offsets[types == kind, None] + np.arange(int(kind[-1]))).ravel())
            for kind in set(self._types)
        ]
        self.station_of = np.repeat(np.arange(len(stations)), [len(station.phasors) for station in stations])
        """For each phasor."""
        self._is_polar = np.array([station.is_polar for station in stations])[self.station_of]
        self._has_polar = bool(self._is_polar.any())
        is_whole = ~np.array([station.has_float_phasors for station in stations])[self.station_of]
        self._angle_unit = np.where(is_whole, _ANGLE_UNIT, 1.0)
        self._factors = np.array(
            [phasor.scale * np.exp(-1j * phasor.offset) for station in stations for phasor in station.phasors]
        )
        self._nominal = np.array([station.nominal for station in stations])
        self._is_absolute = np.array([station.has_float_frequency for station in stations])
        self._analog_scales = (
            np.array([(analog.scale, analog.offset) for s in stations for analog in s.analogs]).reshape(-1, 2).T
        )

    def _add(self, kind: str) -> int:
        self._types.append(kind)
        self._offsets.append(self.size)
        self.size += int(kind[-1])
        return len(self._types) - 1

    def decode(self, payloads: Sequence[bytes], phasors_only: bool = False) -> Samples:
        """Each must have the layout's size. With `phasors_only`, the frequency and the analogs get no columns."""
        raw = np.frombuffer(b"".join(payloads), np.uint8).reshape(len(payloads), self.size)
        numbers = np.empty((len(raw), len(self._types)))
        frequency = analogs = numbers[:, :0]
        with np.errstate(all="ignore"):
            for kind, places, indices in self._groups:
                values = raw.take(indices, axis=1).view(kind)
                numbers[:, places] = np.where(values == _NO_INTEGER, np.nan, values) if kind == ">i2" else values
            phasors = numbers.take(self._parts, axis=1).view(complex)
            if self._has_polar:
                phasors = np.where(self._is_polar, phasors.real * np.exp(1j * self._angle_unit * phasors.imag), phasors)
            phasors *= self._factors
            if not phasors_only:
                sent = numbers.take(self._frequency, axis=1) * np.where(self._is_absolute, 1, _FREQUENCY_UNIT)
                frequency = sent + self._nominal * (~self._is_absolute | (np.abs(sent) < _MOST_DEVIATION))
                analogs = numbers.take(self._analogs, axis=1) * self._analog_scales[0] + self._analog_scales[1]
        phasors[~np.isfinite(phasors)] = np.nan
        return Samples(numbers.take(self._stat, axis=1).astype(np.int64), phasors, frequency, analogs)

    def valid_phasors(self, samples: Samples) -> NDArray[np.complex128]:
        """With NaN where STAT says that they are useless."""
        return np.where((samples.stat & INVALID).take(self.station_of, axis=1), np.nan, samples.phasors)

    def encode(self, samples: Samples) -> list[bytes]:
        """A payload for each row. The rate of change of frequency is sent as 0."""
        numbers, phasors = np.zeros((len(samples.stat), len(self._types))), samples.phasors / self._factors
        polar = np.abs(phasors) + 1j * np.angle(phasors) / self._angle_unit
        sent = np.where(np.isnan(phasors), complex(np.nan, np.nan), np.where(self._is_polar, polar, phasors))
        numbers[:, self._stat], numbers[:, self._parts] = samples.stat, np.ascontiguousarray(sent).view(float)
        deviation = (samples.frequency - self._nominal) / _FREQUENCY_UNIT
        numbers[:, self._frequency] = np.where(self._is_absolute, samples.frequency, deviation)
        numbers[:, self._analogs] = (samples.analogs - self._analog_scales[1]) / self._analog_scales[0]
        raw = np.zeros((len(numbers), self.size), np.uint8)
        for kind, places, indices in self._groups:
            values = numbers.take(places, axis=1)
            if kind != ">f4":
                limits = np.iinfo(kind)
                values = np.nan_to_num(
                    np.clip(np.round(values), limits.min + (kind == ">i2"), limits.max), nan=limits.min
                )
            raw[:, indices] = values.astype(kind).view(np.uint8)
        return [row.tobytes() for row in raw]
