"""The ways to say which PMUs there are."""

from collections.abc import Iterable
from typing import Any

from grid import Channel, InputError, Recording, find_channels, pmu_channels
from grid.support.messages import listing
from ndae._dae.model import Model
from pmu_placement import Placement, minimum_cover

Pmus = Iterable[int] | Iterable[str] | Recording | Placement | None


def resolve_channels(model: Model, pmus: Pmus) -> list[Channel]:
    """The channels meant by buses, names, a recording or a placement, or those of a minimum cover."""
    case = model.case
    if pmus is None:
        return pmu_channels(case, minimum_cover(case).buses)
    items: list[Any] = list(pmus.channels if isinstance(pmus, Recording | Placement) else dict.fromkeys(pmus))
    if not items:
        raise InputError("give at least one PMU")
    if all(isinstance(item, str) for item in items):
        return find_channels(case, items)
    model.source.require_buses(items)
    if dead := [bus for bus in items if bus not in case.bus_index]:
        raise InputError(f"{case.name}: no generator feeds bus {listing(dead)}, so a PMU there measures nothing")
    return pmu_channels(case, items)
