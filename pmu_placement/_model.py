"""What placement needs to know of a grid's dynamics."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

import lmi
from grid import Channel, InputError


class _AngleErrors(Protocol):
    """A model of the errors in the rotor angles of the `units`. It also knows each unit's own current, `IG_<unit>`."""

    units: tuple[str, ...]

    def variances(self, channels: Collection[str], additions: Sequence[Collection[str]]) -> NDArray[np.float64]:
        """A row for each addition to the channels, with a variance in rad² for each unit."""


class LinearModel:
    """A grid's linearised dynamics. The rows of the system's C are the real and imaginary part of each channel.

    `errors` gives the expected errors; `ndae.linear_model` supplies it.
    """

    def __init__(
        self, system: lmi.DescriptorSystem, channels: Sequence[Channel], errors: _AngleErrors | None = None
    ) -> None:
        if system.C.shape[0] != 2 * len(channels):
            raise InputError("the system needs two measurements for each channel")
        self.system, self.channels, self.sensors = system, tuple(channels), lmi.Sensors(system)
        self.errors, self._names_at = errors, defaultdict[int, list[str]](list)
        for channel in channels:
            self._names_at[channel.bus].append(channel.name)

    def rows(self, wanted: Callable[[Channel], bool]) -> list[int]:
        """The measurements of the channels that are `wanted`."""
        return [2 * k + part for k, channel in enumerate(self.channels) if wanted(channel) for part in (0, 1)]

    def names(self, buses: Iterable[int]) -> list[str]:
        """The channels of PMUs at these buses."""
        return [name for bus in buses for name in self._names_at[bus]]

    def rms_errors(self, channels: Collection[str], additions: Sequence[Collection[str]] = ((),)) -> list[float]:
        """The RMS over the units of the expected error in δ, with each addition to these channels."""
        if self.errors is None:
            raise InputError("this model has no expected errors; get one from `ndae.linear_model`")
        return list(map(float, np.sqrt(self.errors.variances(channels, additions).mean(axis=1))))
