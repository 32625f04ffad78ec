"""A unit's terminal phasors from its own PMU, from one across its transformer, or from the network's."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from grid import Branch, Recording, two_port
from grid.support.signals import is_signal
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._dae.unit import Unit
from ndae._generators.observers.network_terminals import DRAWS, NetworkTerminals
from ndae._generators.observers.terminals import terminal_channels
from ndae._generators.validation.stretch import Stretch, StretchPair, split_at_gaps
from ndae._numerics.arrays import Complex, Real
from ndae._statistics.noise import noise_level

_MOST_AUXILIARY_LOAD = 0.1  # of the unit's size; a larger load at its bus hides too much of its current
_LOAD_ERROR = 0.3  # of such a load
_MISFIT_ERROR = 0.3  # of the change in its current, where the network's balances do not fit, as in a fault


class Source(NamedTuple):
    """The `place` of the PMUs in words, and what they give: each stretch, and the same with as much noise again."""

    place: str
    pairs: list[StretchPair]


class Recorded:
    """One event. With the `matrices` of a design, the network's PMUs are used where no nearer ones are."""

    def __init__(self, recording: Recording, matrices: Matrices | None, accuracy: Accuracy, seed: int) -> None:
        levels = [
            0.0 if is_signal(name) else noise_level(series)
            for name, series in zip(recording.channels, recording.phasors.T, strict=True)
        ]
        noise = np.random.default_rng(seed).standard_normal((len(recording.time), 2 * len(levels))).view(complex)
        noisier = replace(recording, phasors=recording.phasors + levels * noise * (recording.phasors != 0))
        self._pairs = [
            (version, NetworkTerminals(matrices, version, accuracy) if matrices else None)
            for version in (recording, noisier)
        ]
        self._accuracy = accuracy

    def source(self, model: Model, k: int) -> Source | None:
        """For the model's k-th unit. None if no PMU gives its phasors."""
        plain, noisier = (_whole_stretch(model, k, *pair, self._accuracy) for pair in self._pairs)
        return Source(plain[0], split_at_gaps(plain[1], noisier[1])) if plain and noisier else None


def _whole_stretch(
    model: Model, k: int, recording: Recording, network: NetworkTerminals | None, accuracy: Accuracy
) -> tuple[str, Stretch] | None:
    unit, known = model.units[k], {name.upper() for name in recording.channels}
    names, doubt = terminal_channels(unit.name), np.zeros(len(recording.time))
    by_network, ratio = np.zeros((DRAWS, 2, len(doubt)), complex), accuracy.channel
    if known >= {name.upper() for name in names}:
        (voltage, current), place = recording.select(names).T, "its own PMU"
        reactance, load = unit.step_up["Xt"] / unit.rating, 0.0
    elif across := _across_branches(model, k, recording, known):
        voltage, current, reactance, load = across
        place = "the PMUs on its bus's branches"
    elif network and unit.name in network.units:
        (voltage, current), place = network.phasors.select(names).T, "the network's PMUs"
        reactance, load, by_network = 0.0, 0.0, network.error_draws(unit.name) / math.sqrt(DRAWS)
        turned = pd.Series(current * np.exp(-1j * np.angle(voltage)))
        doubt = _MISFIT_ERROR * network.misfits * np.nan_to_num(np.abs(turned - turned[~network.misfits].mean()))
    else:
        return None
    nothing = np.zeros(len(doubt))
    nearby = [
        (ratio * voltage, nothing),
        (nothing, ratio * current),
        (nothing, 1j * math.sqrt(2) * ratio * current),  # the angle between the two
        (1j * accuracy.line * reactance * current, nothing),
        (nothing, load * voltage),
        (nothing, 1j * load * voltage),
        (_transformer_voltage(unit, current, recording.rate), nothing),
    ]
    errors = np.nan_to_num(np.concatenate([nearby, by_network]))
    return place, Stretch(
        recording.time, voltage, current, np.asarray(doubt), errors, unit.size, _set_points(unit, recording)
    )


def _transformer_voltage(unit: Unit, current: Complex, rate: float) -> Complex:
    """The L·dI/dt of its stator, which a real machine has and a phasor simulation lacks.

    It is large in a fault. Off the nominal frequency, it makes the reactance follow that frequency.
    """
    inductance = 0.0 if unit.type.is_inverter else (unit.xd + unit.xq) / 2 / unit.nominal_speed
    return np.asarray(inductance * np.gradient(current) * rate)


def _set_points(unit: Unit, recording: Recording) -> dict[str, Real]:
    """Those that were recorded, on the unit's base. Each holds its value through a gap."""
    found = {}
    for name, base in (("vref", 1.0), ("pref", unit.rating), ("qref", unit.rating)):
        if (channel := f"{name}_{unit.name}") in recording and np.isfinite(recording[channel]).any():
            found[name] = pd.Series(recording[channel].real).ffill().bfill().to_numpy() / base
    return found


def _across_branches(
    model: Model, k: int, recording: Recording, known: set[str]
) -> tuple[Complex, Complex, float, float] | None:
    """V and I from the currents in all the branches at its bus, the reactance that they crossed, and I's error."""
    case, position = model.flow.case, model.unit_bus[k]
    bus, load = model.buses[position], model.load_admittance[position]
    if sum(unit.bus == bus for unit in case.generators) > 1 or abs(load) > _MOST_AUXILIARY_LOAD * model.units[k].size:
        return None
    voltage = recording.select([f"V_{bus}"])[:, 0] if f"V_{bus}" in known else None
    currents, reactance = [], 0.0
    for branch in (line for line in case.branches if line.in_service and bus in (line.from_bus, line.to_bus)):
        near, far = _ends(branch, bus)
        if near.upper() in known:
            currents.append(recording.select([near])[:, 0])
        elif known >= {name.upper() for name in far}:
            (self_admittance, mutual), (back, other) = (
                two_port(branch) if bus == branch.from_bus else np.flip(two_port(branch))
            )
            far_voltage, far_current = recording.select(far).T
            across = (far_current - other * far_voltage) / back
            currents.append(self_admittance * across + mutual * far_voltage)
            voltage, reactance = (across, abs(branch.x)) if voltage is None else (voltage, reactance)
        else:
            return None
    if voltage is None or not currents:
        return None
    shunt = sum(complex(device.g, device.b) for device in case.shunts if device.in_service and device.bus == bus)
    return voltage, sum(currents) + (load + shunt) * voltage, reactance, _LOAD_ERROR * abs(load)


def _ends(branch: Branch, bus: int) -> tuple[str, tuple[str, str]]:
    """The channel of its current at this bus, and those of the voltage and the current at its other end."""
    other = branch.to_bus if bus == branch.from_bus else branch.from_bus
    return f"I_{bus}_{other}_{branch.circuit}", (f"V_{other}", f"I_{other}_{bus}_{branch.circuit}")
