"""A seeded generator of the ways in which a network and its PMUs differ from their description."""

import math
from collections.abc import Sequence

import numpy as np

from grid import Channel
from ndae._dae.model import Model
from ndae._simulation.events import Disturbance, ShuntSwitch, TapChange
from ndae._simulation.mistakes import DriftingClock, LatePmu, SwappedChannels, TurnedPmu, WrongRatio

KINDS = ("tap", "shunt", "turned", "reversed", "ratio", "swapped", "drift", "late")
_TAP_STEP, _TAP_STEPS = 0.00625, (2, 8)  # the usual step of 5/8 %, and how many of them
_SHUNT_SIZES = (0.15, 0.5)  # of the median load
_LARGEST_SHUNT = 150.0  # Mvar
_USUAL_TURNS = (30.0, 120.0, 180.0)  # degrees: a delta winding, rotated phases, and reversed polarity
_ANY_TURN = (3.0, 180.0)
_RATIOS = (1.2, 1.5, math.sqrt(3), 2.0, 10.0)  # or their inverses
_DRIFTS = (2.0, 50.0)  # ppm; from a disciplined oscillator that has lost its signal to a plain crystal
_MOST_LATE_FRAMES, _LATE_SECONDS = 6, (1.0, 2.0)


def draw_mistakes(
    model: Model, channels: Sequence[Channel], rate: float, count: int, draws: np.random.Generator
) -> tuple[Disturbance, ...]:
    """So many mistakes that hold from the start, of kinds that are drawn evenly; fewer if the grid has no room.

    No two are on one transformer, bus or channel. Fewer than half of the PMUs are turned or mistimed, since it is the
    majority that says what the angle and the time are.
    """
    pmus = list(dict.fromkeys(channel.bus for channel in channels))
    free = _Places(model, channels, [int(bus) for bus in draws.permutation(pmus)[: (len(pmus) - 1) // 2]], draws)
    mistakes: list[Disturbance] = []
    kinds = list(KINDS)
    while kinds and len(mistakes) < count:
        kind = kinds[draws.integers(len(kinds))]
        try:
            mistakes.append(_draw(kind, free, rate, draws))
        except IndexError:  # no place is left for it
            kinds.remove(kind)
    return tuple(mistakes)


class _Places:
    """What has no mistake yet, in a random order."""

    def __init__(self, model: Model, channels: Sequence[Channel], pmus: list[int], draws: np.random.Generator) -> None:
        case, plants = model.case, {unit.bus for unit in model.flow.case.generators}
        transformers = [branch for branch in case.branches if branch.transformer and branch.in_service]
        buses = [bus.number for bus in case.buses if not bus.internal and bus.number not in plants]
        self.transformers = [transformers[k] for k in draws.permutation(len(transformers))]
        self.buses = [buses[k] for k in draws.permutation(len(buses))]
        self.channels = [channels[k] for k in draws.permutation(len(channels))]
        self.pmus, self.median_load = pmus, model.typical_load * case.base_mva

    def pop_current(self) -> str:
        current = [channel for channel in self.channels if channel.kind != "V"][0]
        self.channels.remove(current)
        return current.name

    def pop_pair(self) -> tuple[str, str]:
        """Two currents of one PMU."""
        currents = [channel for channel in self.channels if channel.kind != "V"]
        first, second = [(a, b) for a in currents for b in currents if a.bus == b.bus and a != b][0]
        self.channels = [channel for channel in self.channels if channel not in (first, second)]
        return first.name, second.name


def _draw(kind: str, free: _Places, rate: float, draws: np.random.Generator) -> Disturbance:
    sign, is_usual = int(draws.choice([-1, 1])), draws.random() < 0.5
    if kind == "tap":
        branch, change = free.transformers.pop(), sign * _TAP_STEP * int(draws.integers(*_TAP_STEPS, endpoint=True))
        return TapChange(from_bus=branch.from_bus, to_bus=branch.to_bus, circuit=branch.circuit, change=change)
    if kind == "shunt":
        size = min(free.median_load * draws.uniform(*_SHUNT_SIZES), _LARGEST_SHUNT)
        return ShuntSwitch(bus=free.buses.pop(), mvar=sign * size)
    if kind == "turned":
        degrees = draws.choice(_USUAL_TURNS) if is_usual else draws.uniform(*_ANY_TURN)
        return TurnedPmu(bus=free.pmus.pop(), degrees=sign * float(degrees))
    if kind == "reversed":
        return WrongRatio(channel=free.pop_current(), factor=-1.0)
    if kind == "ratio":
        return WrongRatio(channel=free.channels.pop().name, factor=float(draws.choice(_RATIOS)) ** sign)
    if kind == "swapped":
        return SwappedChannels(channels=free.pop_pair())
    if kind == "drift":
        return DriftingClock(bus=free.pmus.pop(), ppm=sign * math.exp(draws.uniform(*np.log(_DRIFTS))))
    frames = int(draws.integers(1, _MOST_LATE_FRAMES, endpoint=True))
    return LatePmu(
        bus=free.pmus.pop(), seconds=sign * (frames / rate if is_usual else float(draws.choice(_LATE_SECONDS)))
    )
