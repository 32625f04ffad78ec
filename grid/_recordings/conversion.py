"""From a file's columns to phasors in per unit."""

import cmath
import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid._errors import DataWarning, InputError
from grid._network.case import Case
from grid._recordings.channel_map import ChannelMap, Column, MappedChannel
from grid._recordings.clock import Complex
from grid._recordings.labels import UNITS
from grid._recordings.numbers import NumberReader
from grid._recordings.sheet import Sheet
from grid.support.base_voltages import base_voltages
from grid.support.c37118.data import INVALID
from grid.support.messages import raise_problems

_ROOT3 = math.sqrt(3)
THIRD_TURN = cmath.exp(2j * math.pi / 3)
_USUAL_VOLTAGES = (0.85, 1.2)  # pu; narrow enough that a factor of √3 leaves them


class Converter:
    """Applies a channel map to the pieces of one sheet."""

    def __init__(self, sheet: Sheet, mapping: ChannelMap, case: Case | None) -> None:
        self._sheet, self._channels = sheet, mapping.channels
        self.names = tuple(channel.name.upper() for channel in mapping.channels)
        base_mva = case.base_mva if case else mapping.base_mva
        is_converted = any(channel.kind != "V" and channel.unit.lower() != "pu" for channel in mapping.channels)
        self.base_mva = base_mva if is_converted else None
        """The base that the currents are on, if they had to be put on one."""
        self._numbers, self._is_order_checked = NumberReader(sheet.file, sheet.decimal), set[str]()
        kv = base_voltages(self._channels, case)
        voltages = {c.bus: k for k, c in enumerate(self._channels) if c.kind == "V"}
        self._voltage_of = np.array([voltages.get(channel.bus, -1) for channel in self._channels])
        self._factors, problems = np.ones(len(self.names)), []
        for k, channel in enumerate(self._channels):
            try:
                self._factors[k] = to_per_unit(channel, kv[k], base_mva)
                if channel.kind == "S" and channel.bus not in voltages:
                    raise InputError(f"p and q need the channel V_{channel.bus}")
                for column in (
                    *channel.columns,
                    *channel.phase_b,
                    *channel.phase_c,
                    *(flag_column for flag_column in (channel.status, channel.stat) if flag_column is not None),
                ):
                    sheet.place(column)
            except InputError as error:
                problems.append(f"channel {channel.name}: {error}")
        raise_problems(sheet.file, problems)
        self._undecided = undecided_voltages(self._channels)

    def phasors(self, table: pd.DataFrame) -> Complex:
        """A row for each of the table's. A voltage of exactly zero, or a negative magnitude, marks a drop-out."""
        phasors = np.empty((len(table), len(self.names)), complex)
        for series, channel, factor in zip(phasors.T, self._channels, self._factors, strict=True):
            series[:] = self._read_pair(table, channel, channel.columns)
            if channel.phase_b:
                series[:] = self._positive_sequence(table, channel, series)
            series *= factor * cmath.exp(1j * math.radians(channel.shift))
            if channel.status is not None:
                series[self._read(table, channel.status, allows_words=False) != 0] = np.nan
            if channel.stat is not None:
                series[self._read_stat(table, channel.stat) & INVALID > 0] = np.nan
        for k in self._undecided.copy():
            if (to_ground := is_to_ground(phasors[:, k])) is not None:
                self._undecided.remove(k)
                phasors[:, k] *= _ROOT3 if to_ground else 1
                self._factors[k] *= _ROOT3 if to_ground else 1
        voltage = np.where(self._voltage_of >= 0, phasors[:, self._voltage_of], 1)
        phasors[voltage == 0] = np.nan
        powers = np.array([channel.kind == "S" for channel in self._channels])
        with np.errstate(all="ignore"):
            phasors[:, powers] = (phasors[:, powers] / voltage[:, powers]).conj()
        return phasors

    def _read(self, table: pd.DataFrame, column: Column, allows_words: bool = True) -> NDArray[np.float64]:
        k = self._sheet.place(column)
        return self._numbers.read(table[k], self._sheet.labels[k], allows_words)

    def _read_stat(self, table: pd.DataFrame, column: Column) -> NDArray[np.int64]:
        """Decimal, or hexadecimal if any cell shows that. An empty cell says nothing against its row."""
        cells = table[self._sheet.place(column)]
        if cells.dtype.kind not in "fiu":
            text = cells.astype("string").fillna("0").str.strip().astype(object)
            if text.str.fullmatch("(0[xX])?[0-9a-fA-F]{1,8}").all() and not text.str.isdecimal().all():
                return np.array([int(cell, 16) for cell in text])
        return np.nan_to_num(self._read(table, column, allows_words=False)).astype(np.int64)

    def _read_pair(self, table: pd.DataFrame, channel: MappedChannel, columns: Sequence[Column]) -> Complex:
        if channel.value is not None:
            return self._read(table, channel.value).astype(complex)
        first, second = (self._read(table, column) for column in columns)
        if channel.magnitude is None:
            return np.asarray(first + 1j * second)
        angle = second if channel.angle_unit.lower() == "rad" else np.radians(second)
        return np.asarray(np.where(first < 0, np.nan, first) * np.exp(1j * angle))

    def _positive_sequence(self, table: pd.DataFrame, channel: MappedChannel, a: Complex) -> Complex:
        b, c = (self._read_pair(table, channel, columns) for columns in (channel.phase_b, channel.phase_c))
        positive, negative = ((a + turn * b + turn**2 * c) / 3 for turn in (THIRD_TURN, THIRD_TURN**2))
        if channel.name not in self._is_order_checked and np.nansum(abs(negative)) > 2 * np.nansum(abs(positive)):
            note = "its phases come in the order A, C, B, so that little is left of them; swap phase_b and phase_c"
            warnings.warn(f"{self._sheet.file}: channel {channel.name}: {note}", DataWarning, 2)
        self._is_order_checked.add(channel.name)
        return np.asarray(positive)


def undecided_voltages(channels: Sequence[MappedChannel]) -> list[int]:
    """The places of the voltages whose map does not say whether they are to ground, so that their size must."""
    return [
        k
        for k, mapped in enumerate(channels)
        if mapped.kind == "V" and mapped.unit.lower() != "pu" and not mapped.voltage
    ]


def is_to_ground(voltages: Complex) -> bool | None:
    """Whether voltages on a line-to-line base are near 1/√3 of it. None if there are none to show that."""
    sizes = np.abs(voltages)[np.abs(voltages) > 0]
    return bool(_USUAL_VOLTAGES[0] < _ROOT3 * np.median(sizes) < _USUAL_VOLTAGES[1]) if len(sizes) else None


def to_per_unit(channel: MappedChannel, base_kv: float | None, base_mva: float | None) -> float:
    """The factor for a channel's values, with its scale and its sign."""
    size, sign = UNITS[channel.kind][channel.unit.lower()], -channel.scale if channel.reverse else channel.scale
    if not size:
        return sign
    if (channel.kind != "S" and not base_kv) or (channel.kind != "V" and not base_mva):
        raise InputError(
            f"{channel.unit} needs a base; use a case that has its bus's voltage, or a map with base_kv and base_mva"
        )
    kv, mva = base_kv or 1.0, base_mva or 1.0
    to_ground = _ROOT3 if (channel.voltage or "").lower() == "phase" else 1
    return sign * size / {"V": kv / to_ground, "I": mva / (_ROOT3 * kv), "S": mva}[channel.kind]
