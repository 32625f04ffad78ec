"""The published observers, as methods of `LocalObserver`."""

from collections.abc import Sequence

import numpy as np

from grid import InputError
from ndae._dae.unit import Unit
from ndae._generators.observers.methods import Frames, Method, Windings
from ndae._generators.observers.rotor import DELTA, EQ1, OMEGA, PE, PM
from ndae._generators.published.classical import LEAST_FILTER_NOISE, HighGainObserver, IteratedEkf
from ndae._generators.published.open_loop import open_loop_record, track_open_loop
from ndae._generators.published.powers import track_by_powers
from ndae._numerics.arrays import Real

_TWO_AXIS = {"Td0p", "Xd", "Xq", "Xdp"}  # what the observers with inputs need
HIGH_GAIN_POLE = 40.0  # rad/s, which is 1/ε. The paper gives none; this follows a swing of 1 Hz to a tenth


class ByPowers(Method):
    def __init__(self, units: Sequence[Unit]) -> None:
        self._reactances = np.array([unit.machine_alone("one-axis").xd * unit.rating for unit in units])
        self._delta = np.zeros(len(units))

    def take(self, frames: Frames, values: Real) -> None:
        track_by_powers(self._reactances, self._delta, frames.voltage, frames.current, values)


class OpenLoop(Method):
    gives_speed = True

    def __init__(self, units: Sequence[Unit], h: float, is_full: bool) -> None:
        if plain := [unit.name for unit in units if _TWO_AXIS - unit.machine.keys()]:
            name = "full-input" if is_full else "partial-input"
            raise InputError(f"the {name} observer needs a two-axis machine's data, and unit {plain[0]} has none")
        self._machines = np.array([open_loop_record(unit, unit.nominal_speed) for unit in units])
        self._h, self._is_full = h, is_full

    def take(self, frames: Frames, values: Real) -> None:
        values[:, :, PM] = frames.pm
        track_open_loop(self._machines, frames.voltage, frames.current, frames.efd, self._h, self._is_full, values)


class HighGain(Method):
    """On the angle of the voltage behind X'd, which it holds through a gap."""

    gives_speed = True

    def __init__(self, units: Sequence[Unit], h: float, pole: float) -> None:
        self._classical = Windings(units, h, "classical")
        self._observers = [HighGainObserver(h, 1 / pole) for _ in units]
        self._latest = np.full((len(units), PE + 1), np.nan)

    def take(self, frames: Frames, values: Real) -> None:
        self._classical.take(frames, values)
        for frame in values[:, :, : PE + 1]:
            self._latest = frame[:] = np.where(np.isnan(frame), self._latest, frame)
        values[:, :, PM] = frames.pm
        for k, observer in enumerate(self._observers):
            values[:, k, [DELTA, OMEGA]] = observer.take(values[:, k, DELTA])[:, :2]


class Iterated(Method):
    """It takes only X'd from the catalogue, as its first guess."""

    gives_speed = True

    def __init__(self, units: Sequence[Unit], h: float) -> None:
        reactances = [unit.machine_alone("classical").xd * unit.rating for unit in units]
        self._filters = [IteratedEkf(None, h, units[0].nominal_speed, LEAST_FILTER_NOISE, x) for x in reactances]

    def take(self, frames: Frames, values: Real) -> None:
        values[:, :, PM], values[:, :, PE] = frames.pm, (frames.voltage * frames.current.conj()).real
        for k, kalman in enumerate(self._filters):
            voltage, current = frames.voltage[:, k], frames.current[:, k]
            states = kalman.take(voltage, current, frames.pm[:, k])
            values[:, k, [DELTA, OMEGA]] = states[:, :2]
            values[:, k, EQ1] = np.abs(voltage + 1j * states[:, 4] * current)
