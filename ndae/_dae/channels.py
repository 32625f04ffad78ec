"""The ways to say which PMUs there are, and what is known of their errors."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from grid import Case, Channel, DataWarning, InputError, Recording, all_channels, find_channels, pmu_channels
from grid.support.messages import listing
from ndae._dae.model import Model
from ndae._numerics.arrays import Complex, Real
from pmu_placement import Placement, minimum_cover

Pmus = Iterable[int] | Iterable[str] | Recording | Placement | None


@dataclass(frozen=True)
class ChannelErrors:
    """What a recording has shown of each channel.

    `noise` is the standard deviation of its real and its imaginary part. It reads `ratio` times the model's phasor.
    That holds at the operating point; of a change since, it may be off by the further share `allowance`.
    """

    noise: Real
    ratio: Complex
    allowance: Real


def resolve_channels(model: Model, pmus: Pmus) -> list[Channel]:
    """The channels meant by buses, names, a recording or a placement, or those of a minimum cover."""
    case = model.case
    if pmus is None:
        return pmu_channels(case, _cover(model))
    items: list[Any] = list(pmus.channels if isinstance(pmus, Recording | Placement) else dict.fromkeys(pmus))
    beyond = outside_area(model)
    if outside := [item for item in items if (item.upper() if isinstance(item, str) else item) in beyond]:
        items = [item for item in items if item not in outside]
        warnings.warn(f"{case.name}: PMU data outside the area are left out: {listing(outside)}", DataWarning, 3)
    if not items:
        raise InputError("give at least one PMU" + (" in the area" if model.area else ""))
    if all(isinstance(item, str) for item in items):
        return find_channels(case, items)
    model.source.require_buses(items)
    if dead := [bus for bus in items if bus not in case.bus_index]:
        raise InputError(f"{case.name}: no generator feeds bus {listing(dead)}, so a PMU there measures nothing")
    return pmu_channels(case, items)


def outside_area(model: Model) -> set[int | str]:
    """The buses, and the channels' names in upper case, that the whole case has but the model's area does not."""

    def items(case: Case) -> set[int | str]:
        return {*case.bus_index, *(channel.name.upper() for channel in all_channels(case))}

    return items(model.source) - items(model.case) if model.area else set()


def _cover(model: Model) -> tuple[int, ...]:
    """A minimum cover, with no PMU beyond an area's border."""
    border = [bus for bus, is_border in zip(model.buses, model.is_border, strict=True) if is_border]
    return minimum_cover(model.case, forbidden=border).buses
