"""Configuration frames, which say what each data frame holds."""

import math
import struct
from dataclasses import dataclass
from typing import Any

from grid._errors import InputError
from grid.support.c37118.frames import MOST_BYTES, OVERHEAD, Frame, Kind

NAME_BYTES = 16  # in CFG-1 and CFG-2
UNIT = 1e-5  # V or A; their scale factors are whole multiples of this
LAST_PART = 0xFFFF  # the index of the last part of a CFG-3 that is sent in several frames
_LOW_24_BITS = 0xFFFFFF
_BITS_PER_WORD = 16
_IS_CURRENT = 8  # in a CFG-3 phasor's type, whose lower bits give its component
_COMPONENTS = {0: "zero", 1: "positive", 2: "negative", 4: "a", 5: "b", 6: "c"}
_SITE = struct.Struct(">3fc2i")  # a CFG-3 station's position, its class, its window and its delay
_UNKNOWN_SITE = _SITE.pack(math.inf, math.inf, math.inf, b"P", 0, 0)


@dataclass(frozen=True)
class Signal:
    """A phasor or an analog value, which is `scale` times what is sent.

    A phasor is then turned back by `offset` rad, and an analog value gets `offset` added. Only a CFG-3 says which phase
    or sequence a phasor is: its `component`.
    """

    name: str
    scale: float = 1.0
    offset: float = 0.0
    is_current: bool = False
    component: str = ""


@dataclass(frozen=True)
class Station:
    """One PMU's block of a data frame. It ends with so many `digital_words`."""

    name: str
    id: int
    phasors: tuple[Signal, ...]
    analogs: tuple[Signal, ...] = ()
    digital_words: int = 0
    nominal: float = 60.0
    is_polar: bool = False
    has_float_phasors: bool = True
    has_float_analogs: bool = True
    has_float_frequency: bool = True

    @property
    def format(self) -> int:
        """The word that states those four."""
        flags = self.is_polar, self.has_float_phasors, self.has_float_analogs, self.has_float_frequency
        return sum(flag << bit for bit, flag in enumerate(flags))


@dataclass(frozen=True)
class Configuration:
    """A stream of `rate` frames a second, whose fractions of a second count up to `time_base`."""

    time_base: int
    rate: float
    stations: tuple[Station, ...]


class _Cursor:
    def __init__(self, payload: bytes) -> None:
        self._payload, self._at = payload, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(">" + layout, self._payload, self._at)
        except struct.error:
            raise InputError("a configuration frame ends before all that it announces") from None
        self._at += struct.calcsize(">" + layout)
        return values

    def name(self, is_cfg3: bool) -> str:
        (text,) = self.take(f"{self.take('B')[0] if is_cfg3 else NAME_BYTES}s")
        printable = (
            letter if letter.isprintable() else " " for letter in text.partition(b"\0")[0].decode(errors="replace")
        )
        return "".join(printable).strip()


def decode_configuration(payload: bytes, is_cfg3: bool) -> Configuration:
    """A CFG-3's payload is that of all its parts, without their indices. Raises `InputError` if it is not sound."""
    cursor = _Cursor(payload)
    time_base, count = cursor.take("IH")
    stations = tuple(_decode_station(cursor, is_cfg3) for _ in range(count))
    (rate,) = cursor.take("h")
    if not (rate and time_base & _LOW_24_BITS and stations):
        raise InputError("a configuration frame has no frame rate, no time base or no PMU")
    return Configuration(time_base & _LOW_24_BITS, float(rate) if rate > 0 else -1 / rate, stations)


def _decode_station(cursor: _Cursor, is_cfg3: bool) -> Station:
    name = cursor.name(is_cfg3)
    station_id, word, phasor_count, analog_count, words = cursor.take("H16x4H" if is_cfg3 else "5H")
    is_polar, has_float_phasors, has_float_analogs, has_float_frequency = (bool(word >> bit & 1) for bit in range(4))
    names = [cursor.name(is_cfg3) for _ in range(phasor_count + analog_count + _BITS_PER_WORD * words)]
    phasors, analogs = [], []
    for signal_name in names[:phasor_count]:
        if is_cfg3:
            kind, scale, offset = cursor.take("2xBx2f")
            component = _COMPONENTS.get(kind % _IS_CURRENT, "")
            phasors.append(Signal(signal_name, scale or 1.0, offset, bool(kind & _IS_CURRENT), component))
        else:
            (unit,) = cursor.take("I")
            scale = 1.0 if has_float_phasors else (unit & _LOW_24_BITS) * UNIT
            phasors.append(Signal(signal_name, scale, is_current=unit > _LOW_24_BITS))
    for signal_name in names[phasor_count : phasor_count + analog_count]:
        # Before CFG-3, what an analog value's scale means is up to the user, so it is left as it is sent.
        analogs.append(Signal(signal_name, *cursor.take("2f" if is_cfg3 else "4x")))
    (is_50_hertz,) = cursor.take(f"{4 * words + _SITE.size * is_cfg3}xH2x")
    flags = is_polar, has_float_phasors, has_float_analogs, has_float_frequency
    return Station(name, station_id, tuple(phasors), tuple(analogs), words, 50.0 if is_50_hertz & 1 else 60.0, *flags)


def encode_configuration(configuration: Configuration, like: Frame) -> list[bytes]:
    """As a frame of the kind, id and time of `like`. A CFG-3 that is too long for one takes several."""
    is_cfg3 = like.kind == Kind.CFG3
    payload = struct.pack(">IH", configuration.time_base, len(configuration.stations))
    payload += b"".join(_encode_station(station, is_cfg3) for station in configuration.stations)
    payload += struct.pack(">h", round(configuration.rate if configuration.rate >= 1 else -1 / configuration.rate))
    if not is_cfg3:
        return [like._replace(payload=payload).to_bytes()]
    room = MOST_BYTES - OVERHEAD - 2
    parts = [payload[first : first + room] for first in range(0, len(payload), room)]
    indices = [*range(1, len(parts)), LAST_PART] if len(parts) > 1 else [0]
    return [like._replace(payload=k.to_bytes(2) + part).to_bytes() for k, part in zip(indices, parts, strict=True)]


def _encode_station(station: Station, is_cfg3: bool) -> bytes:
    def name(text: str) -> bytes:
        if len(encoded := text.encode()) > (255 if is_cfg3 else NAME_BYTES):
            raise InputError(f"the name {text} is too long for a {'CFG-3' if is_cfg3 else 'CFG-2'} frame")
        return bytes([len(encoded)]) + encoded if is_cfg3 else encoded.ljust(NAME_BYTES)

    counts = len(station.phasors), len(station.analogs), station.digital_words
    parts = [name(station.name), struct.pack(">H16x4H" if is_cfg3 else ">5H", station.id, station.format, *counts)]
    parts += [name(signal.name) for signal in (*station.phasors, *station.analogs)]
    parts += [name("")] * _BITS_PER_WORD * station.digital_words
    codes = {component: code for code, component in _COMPONENTS.items()}
    for phasor in station.phasors:
        if is_cfg3:
            parts.append(
                struct.pack(
                    ">2xBx2f",
                    _IS_CURRENT * phasor.is_current + codes.get(phasor.component, 1),
                    phasor.scale,
                    phasor.offset,
                )
            )
        else:
            parts.append(struct.pack(">I", phasor.is_current << 24 | round(phasor.scale / UNIT)))
    parts += [
        struct.pack(">2f", analog.scale, analog.offset) if is_cfg3 else struct.pack(">I", 1)
        for analog in station.analogs
    ]
    parts += [bytes(4 * station.digital_words), _UNKNOWN_SITE if is_cfg3 else b""]
    return b"".join([*parts, struct.pack(">2H", station.nominal == 50, 0)])
