"""What finds the rotor angles and the fluxes for a `LocalObserver`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from ndae._dae.unit import Unit
from ndae._generators.observers.windings import make_machines, track_rotors
from ndae._numerics.arrays import Complex, Real


class Frames(NamedTuple):
    """Frames by units, on each unit's own base. Pm and Efd are recorded ones, or else those of the case."""

    voltage: Complex
    current: Complex
    pm: Real
    efd: Real


class Method(ABC):
    """It keeps its state from call to call. If it `gives_speed`, it also writes ω in rad/s, and Pm."""

    gives_speed = False

    @abstractmethod
    def take(self, frames: Frames, values: Real) -> None:
        """Write what it finds into `values`, which has frames by units by `rotor.COLUMNS`."""


class Windings(Method):
    """The drift-free observer, on machines with at most this `level` of detail."""

    def __init__(self, units: Sequence[Unit], h: float, level: str, has_speed: bool = True) -> None:
        self.machines = make_machines([unit.machine_alone(level) for unit in units], h, has_speed)

    def take(self, frames: Frames, values: Real) -> None:
        track_rotors(self.machines, frames.voltage, frames.current, values)
