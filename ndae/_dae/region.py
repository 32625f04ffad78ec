"""The box around the operating point on which a nonlinear certificate holds."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from grid import InputError
from ndae._dae.model import Model
from ndae._numerics.arrays import Complex, Real

SPEED_PER_ANGLE = 1 / 40  # a swing at 1.5 Hz
_SPARE = 1.1  # times the runs' reach, for a region that is made around them
_LEAST_WIDTH = 1e-3  # is added, so that what did not move in those runs has room for noise


@dataclass(frozen=True)
class Box:
    """Half-widths around the operating point: `voltage` and `flux` in pu, `angle` in rad.

    `flux` also covers the controllers' states. `current` is a share of each unit's current, or of half its size if
    that is more. In a central design its default is whatever the other three allow through the stator. In a
    decentralized one the default is the number given for `voltage`, and the rotor angle is free.
    """

    voltage: float
    angle: float | None = None
    flux: float | None = None
    current: float | None = None

    def __post_init__(self) -> None:
        if not all(size is None or 0 < size < math.inf for size in asdict(self).values()):
            raise InputError("a box's half-widths must be positive and finite")


@dataclass(frozen=True)
class Region:
    """Half-widths for each variable, and for both parts of each bus's voltage and each unit's current.

    A central region is in the frame that turns with the grid. A `local` one has a voltage for each unit, and is in
    each rotor's own frame.
    """

    local: bool
    variables: Real
    voltage: Real
    current: Real

    @classmethod
    def of_box(cls, model: Model, box: Box, local: bool) -> "Region":
        """The region that a box stands for."""
        angle, flux = box.angle or box.voltage, box.flux or box.voltage
        current = (box.current or box.voltage) * current_scale(model)
        if box.current is None and not local:
            stator = np.array([(unit.r, min(unit.xd, unit.xq), max(unit.xd, unit.xq)) for unit in model.units]).T
            internal = np.abs(model.voltage[model.unit_bus]) + (stator[2] + stator[0]) * np.abs(_currents(model))
            current = (math.sqrt(2) * flux + angle * internal + box.voltage) / np.hypot(stator[0], stator[1])
        sizes = np.select([model.kinds == "angle", model.kinds == "speed"], [angle, SPEED_PER_ANGLE * angle], flux)
        voltage = np.full(len(model.units if local else model.buses), box.voltage)
        return cls(local, np.where(_matters(model, local), sizes, np.inf), voltage, current)

    @classmethod
    def around(cls, model: Model, runs: Sequence[tuple[Real, Complex]], local: bool) -> "Region":
        """The least region that holds these runs of the variables and the phasors, with a tenth to spare."""
        reach = [[part.max(axis=0) for part in _excursions(model, *run, local)] for run in runs]
        variables, voltage, current = (
            _SPARE * np.max(part, axis=0) + _LEAST_WIDTH for part in zip(*reach, strict=True)
        )
        return cls(local, np.where(_matters(model, local), variables, np.inf), voltage, current)

    def scaled(self, model: Model, share: float | Real) -> "Region":
        """This region times a number, or, if it is local, times a number for each unit."""
        each = np.repeat(share, np.diff(model.offsets)) if np.ndim(share) else share
        return Region(self.local, self.variables * each, self.voltage * share, self.current * share)

    def outside(self, model: Model, variables: Real, phasors: Complex) -> np.ndarray:
        """Whether each frame has left the region."""
        parts = zip(_excursions(model, variables, phasors, self.local), self._widths, strict=True)
        return np.asarray(~np.all([(moved <= width).all(axis=1) for moved, width in parts], axis=0))

    def fits(self, model: Model) -> bool:
        """Whether it has a positive half-width for everything in this model."""
        shapes = [model.z0.shape, (len(model.units if self.local else model.buses),), (len(model.units),)]
        return [width.shape for width in self._widths] == shapes and all((width > 0).all() for width in self._widths)

    def extent(self, model: Model) -> dict[str, tuple[float, float]]:
        """The least and the greatest half-width of each kind, in the terms of `Box`."""
        widths = {
            "angle": self.variables[model.kinds == "angle"],
            "flux": self.variables[np.isin(model.kinds, ["flux", "emf"])],
            "voltage": self.voltage,
            "current": self.current / current_scale(model),
        }
        bounded = {kind: width[np.isfinite(width)] for kind, width in widths.items()}
        return {kind: (float(width.min()), float(width.max())) for kind, width in bounded.items() if len(width)}

    def describe(self, model: Model) -> str:
        """Its extent in words."""
        words = {
            "angle": "rad in rotor angle",
            "flux": "pu in flux",
            "voltage": "pu in voltage",
            "current": "% in current",
        }
        parts = []
        for kind, ends in self.extent(model).items():
            sizes = dict.fromkeys(f"{end * (100 if kind == 'current' else 1):.3g}" for end in ends)
            parts.append(f"±{' to '.join(sizes)} {words[kind]}")
        if np.isfinite(speed := self.variables[model.kinds == "speed"].min()):
            parts.insert(0, f"±{speed:.3g} pu in speed")
        return f"{', '.join(parts[:-1])} and {parts[-1]}"

    @property
    def _widths(self) -> tuple[Real, Real, Real]:
        return self.variables, self.voltage, self.current


def current_scale(model: Model) -> Real:
    """What a share of each unit's current is a share of."""
    return np.maximum(np.abs(_currents(model)), model.sizes / 2)


def _currents(model: Model) -> Complex:
    return model.xi0[len(model.buses) :]


def _matters(model: Model, local: bool) -> np.ndarray:
    """Which variables the slopes of the equations depend on."""
    return np.concatenate([unit.type.curved(local) for unit in model.units])


def _excursions(model: Model, variables: Real, phasors: Complex, local: bool) -> tuple[Real, Real, Real]:
    moved, rotors = variables - model.z0, model.angle_states
    turn = moved[:, rotors] if local else moved[:, rotors] @ model.sizes[:, None] / model.sizes.sum()
    moved[:, rotors] -= turn
    axes = np.exp(-1j * model.z0[rotors]) if local else 1
    buses = model.unit_bus if local else np.arange(len(model.buses))
    changes = (
        (phasors[:, places] * np.exp(-1j * turn) - model.xi0[places]) * axes
        for places in (buses, len(model.buses) + np.arange(len(rotors)))
    )
    voltage, current = (np.maximum(np.abs(change.real), np.abs(change.imag)) for change in changes)
    return np.abs(moved), voltage, current
