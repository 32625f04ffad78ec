"""What a placement sees, and where it is weak."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from grid import InputError, find_channels
from grid.support.inputs import (
    CaseLike,
    as_case,
)
from grid.support.messages import listing
from grid.support.notebook import summary_html
from pmu_placement._model import LinearModel
from pmu_placement._observability import Network
from pmu_placement._placement import Placement

_MOST_ADVISED = 3


@dataclass(frozen=True)
class Audit:
    """The `rank` of the voltage measurements out of `bus_count`, and what each single loss would hide.

    `critical_pmus` and `critical_lines` give the buses hidden by each loss, and `sightings` how many channels show each
    bus. With dynamics it has the `undetectable` states, the smallest `gamma`, and the `weakest` machines: each one's
    expected rotor angle error in rad, largest first. `error` is the RMS of those. `next_pmus` and `next_channels` are
    the further PMUs and unit currents that would each buy most, best first, with the `error` that each would leave.
    """

    pmus: tuple[int, ...]
    rank: int
    bus_count: int
    unobserved: tuple[int, ...]
    critical_pmus: dict[int, tuple[int, ...]]
    critical_channels: tuple[str, ...]
    critical_lines: dict[str, tuple[int, ...]]
    sightings: dict[int, int]
    undetectable: tuple[str, ...] | None = None
    gamma: float | None = None
    weakest: dict[str, float] | None = None
    error: float | None = None
    next_pmus: dict[int, float] | None = None
    next_channels: dict[str, float] | None = None

    @property
    def observable(self) -> bool:
        """Whether one frame fixes every bus voltage."""
        return self.rank == self.bus_count

    @property
    def passed(self) -> bool:
        """Whether an estimator can work: the states are detectable or, with no dynamics given, the voltages fixed."""
        return self.observable if self.undetectable is None else not self.undetectable

    def __str__(self) -> str:
        lines = [f"The voltage measurements have rank {self.rank} of {self.bus_count}."]
        found: dict[str, Iterable[Any]] = {
            "Buses that one frame does not fix": self.unobserved,
            "PMUs whose loss hides a bus": self.critical_pmus,
            "Channels whose loss hides a bus": self.critical_channels,
            "Branches whose loss hides a bus": self.critical_lines,
            "Undetectable states": self.undetectable or (),
        }
        lines += [f"{title}: {listing(items)}" for title, items in found.items() if items]
        if self.weakest:
            worst = listing((f"{unit} ({error:.2g} rad)" for unit, error in self.weakest.items()), 5)
            lines.append(f"The dynamic states are detectable, with a best gamma of {self.gamma:.4g}. Weakest: {worst}")
        if self.error is not None:
            size = f"{self.error:.2g} rad ({math.degrees(self.error):.2g}°)"
            lines.append(f"Expected RMS error in the rotor angles: {size}, with exact machine data.")
        advice: dict[str, Any] = {"PMUs": self.next_pmus, "channels": self.next_channels}
        for what, errors in advice.items():
            if errors:
                best = ", ".join(f"{place} ({error:.2g} rad)" for place, error in errors.items())
                lines.append(f"The best further {what}, with the error that each would leave: {best}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return summary_html(f"Audit of {len(self.pmus)} PMUs", [self])


def audit(
    case: CaseLike,
    pmus: Placement | Iterable[int] | Iterable[str],
    *,
    zero_injection: bool = False,
    model: LinearModel | None = None,
) -> Audit:
    """Check what some PMUs see, and where they are weak.

    Args:
        case: A case, a built-in case's name, or a case file.
        pmus: Buses, channel names, or a placement.
        zero_injection: Count Kirchhoff's current law at each bus with no load and no generator.
        model: From `ndae.linear_model`. With it, the machines' states are checked too.

    Returns:
        The findings. Print them for a summary.

    Examples:
        >>> import ndae
        >>> ndae.audit("wscc9", [4, 6]).unobserved
        (2, 8)
    """
    case = as_case(case)
    network = Network(case, zero_injection)
    items: list[Any] = list(dict.fromkeys(pmus.channels if isinstance(pmus, Placement) else pmus))
    if not items:
        raise InputError("give at least one PMU")
    channels = find_channels(case, items) if isinstance(items[0], str) else network.channels(items)
    sites = {channel.bus for channel in channels if channel.kind == "V"}
    if odd := [c.name for c in channels if c.kind == "IG" or c.bus not in sites]:
        raise InputError(f"the audit takes PMUs with their bus voltage and branch currents, and not {listing(odd)}")
    channels = [channel for channel in channels if channel.kind == "V" or channel.element in network.lines]
    seen = network.sightings(channels)
    blind = network.blind(seen)
    unobserved = {bus for group in blind for bus in group.buses}
    by_pmu: dict[Any, set[int]] = defaultdict(set)
    by_line: dict[Any, set[int]] = defaultdict(set)
    for group in network.pmu_losses(channels):
        by_pmu[group.pmu] |= group.buses - unobserved
    for group in network.line_losses(channels):
        by_line[case.branches[group.line or 0].name] |= group.buses - unobserved

    at = defaultdict(list)
    for channel in channels:
        at[channel.bus].append(channel)
    critical = []
    for channel in channels:
        # A PMU that loses its voltage keeps its currents, which still fix its buses if one of them is known otherwise.
        lost = at[channel.bus] if channel.kind == "V" else [channel]
        hidden = {bus for group in network.blind(seen, lost) for bus in group.buses} - unobserved
        if hidden >= set(map(network.shown, lost)):
            critical.append(channel.name)
    by_loss = [{key: tuple(sorted(buses)) for key, buses in found.items() if buses} for found in (by_pmu, by_line)]
    count, free = len(network.graph), set(network.graph) - network.internal - sites
    dynamic = {} if model is None else _dynamic_findings(model, {channel.name for channel in channels}, free)
    return Audit(
        tuple(sorted(sites)),
        count - sum(group.nullity for group in blind),
        count,
        tuple(sorted(unobserved)),
        by_loss[0],
        tuple(critical),
        by_loss[1],
        {bus: seen[bus] for bus in network.graph},
        **dynamic,
    )


def _dynamic_findings(model: LinearModel, names: set[str], free: set[int]) -> dict[str, Any]:
    rows, system = model.rows(lambda channel: channel.name in names), model.system
    if hidden := model.sensors.undetectable(rows) if rows else system.states:
        return {"undetectable": hidden, "gamma": math.inf}
    found = {"undetectable": (), "gamma": model.sensors.gamma(rows)}
    if model.errors is None:
        return found | {"weakest": _largest_first(_kalman_errors(model, rows))}
    names = names & {channel.name for channel in model.channels}
    variances = model.errors.variances(names, [()])[0]
    errors = dict(zip(model.errors.units, map(math.sqrt, variances), strict=True))

    def best(additions: dict[Any, list[str]]) -> dict[Any, float]:
        left = zip(additions, model.rms_errors(names, list(additions.values())), strict=True)
        return dict(sorted(left, key=lambda item: item[1])[:_MOST_ADVISED])

    return found | {
        "weakest": _largest_first(errors),
        "error": math.sqrt(variances.mean()),
        "next_pmus": best({bus: model.names([bus]) for bus in sorted(free)}),
        "next_channels": best({f"IG_{unit}": [f"IG_{unit}"] for unit in errors}),
    }


def _kalman_errors(model: LinearModel, rows: list[int]) -> dict[str, float]:
    """For a model with no error model of its own: each rotor angle's deviation in a Kalman filter."""
    weights, variances, states = model.system.Gamma.tocoo(), model.sensors.variances(rows), model.system.states
    return {
        states[column].removeprefix("delta_"): float(math.sqrt(variances[row]) / abs(weight))
        for row, column, weight in zip(weights.row, weights.col, weights.data, strict=True)
        if states[column].startswith("delta_")
    }


def _largest_first(errors: dict[str, float]) -> dict[str, float]:
    return dict(sorted(errors.items(), key=lambda item: -item[1]))
