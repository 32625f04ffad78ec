"""From a live stream's phasors to channels in per unit."""

import cmath
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from grid._errors import InputError
from grid._network.case import Case
from grid._recordings.channel_map import ChannelMap, MappedChannel
from grid._recordings.conversion import THIRD_TURN, is_to_ground, to_per_unit, undecided_voltages
from grid._recordings.sheet import Sheet, sheet_of
from grid.support.base_voltages import base_voltages
from grid.support.c37118.columns import column_labels, current_flags, is_per_unit, is_standard, phasor_names
from grid.support.c37118.stream import Batch


class StreamChannels:
    """The `names` of those `wanted` channels that one configuration gives, through a map or by its phasors' own names.

    `batch` must have a valid voltage, if the stream has any, to show its units.
    """

    def __init__(self, batch: Batch, case: Case, channel_map: ChannelMap | None, wanted: Sequence[str]) -> None:
        configuration, in_per_unit = batch.layout.configuration, bool(is_per_unit(batch))
        labels, self._layout = column_labels(configuration, in_per_unit), batch.layout
        sheet, count = sheet_of(Path("the stream"), labels, pd.DataFrame(columns=labels)), len(batch.layout.station_of)
        by_name = [
            MappedChannel(name, 2 * k + 2, 2 * k + 3, unit="pu" if in_per_unit else "A" if is_current else "V")
            for k, (name, is_current) in enumerate(
                zip(phasor_names(configuration), current_flags(configuration), strict=True)
            )
            if is_standard(name)
        ]
        mapped = [channel for channel in channel_map.channels if _has(sheet, channel)] if channel_map else []
        known = {name.upper() for name in wanted}
        channels = list({c.name.upper(): c for c in (*by_name, *mapped) if c.name.upper() in known}.values())
        self.names = tuple(channel.name.upper() for channel in channels)
        # A channel is a weighted sum of one phasor or of three phases. `_firsts` says where each one's terms begin.
        terms, weights, firsts = list[int](), list[complex](), list[int]()
        for channel, kv in zip(channels, base_voltages(channels, case), strict=True):
            try:
                if channel.magnitude is None or channel.angle_unit.lower() != "deg":
                    raise InputError("a stream's phasor is mapped by its magnitude and its angle in degrees")
                factor = to_per_unit(channel, kv, case.base_mva)
                phases = [
                    _phasor_at(sheet, pair, count)
                    for pair in (channel.columns, channel.phase_b, channel.phase_c)
                    if pair
                ]
            except InputError as error:
                raise InputError(f"channel {channel.name}: {error}") from None
            weight = factor * cmath.rect(1, math.radians(channel.shift)) / len(phases)
            firsts.append(len(terms))
            terms += phases
            weights += [weight * THIRD_TURN**turns for turns in range(len(phases))]
        self._terms, self._firsts = np.array(terms, np.intp), np.array(firsts, np.intp)
        self._weights, self._factors = np.array(weights, complex), np.ones(len(channels))
        self._undecided = undecided_voltages(channels)

    def phasors(self, batch: Batch) -> NDArray[np.complex128]:
        """A row for each frame, with NaN for a sample that is missing or that STAT rules out."""
        phasors = self._layout.valid_phasors(batch.samples).take(self._terms, axis=1) * self._weights
        if len(self._terms) > len(self._firsts):
            phasors = np.add.reduceat(phasors, self._firsts, axis=1)
        for k in self._undecided.copy():
            if (to_ground := is_to_ground(phasors[:, k])) is not None:
                self._undecided.remove(k)
                self._factors[k] = math.sqrt(3) if to_ground else 1.0
        return np.asarray(phasors * self._factors)


def _has(sheet: Sheet, channel: MappedChannel) -> bool:
    """A map may also name the columns of other streams."""
    try:
        sheet.place(channel.columns[0])
    except InputError:
        return False
    return True


def _phasor_at(sheet: Sheet, pair: Sequence[str | int], count: int) -> int:
    magnitude, angle = map(sheet.place, pair)
    if magnitude % 2 == 0 or angle != magnitude + 1 or angle > 2 * count:
        raise InputError("its two columns are not the magnitude and the angle of one of the stream's phasors")
    return magnitude // 2
