"""The base voltage of each mapped channel."""

from collections.abc import Sequence

from grid._network.case import Case
from grid._recordings.channel_map import MappedChannel


def base_voltages(channels: Sequence[MappedChannel], case: Case | None) -> list[float | None]:
    """In kV, for each channel: its own, or else that of its bus's voltage channel, or else the case's."""
    at_bus = {str(bus.number): bus.base_kv for bus in case.buses} if case else {}
    at_bus |= {channel.bus: channel.base_kv for channel in channels if channel.kind == "V" and channel.base_kv}
    return [channel.base_kv or at_bus.get(channel.bus) for channel in channels]
