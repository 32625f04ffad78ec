"""Per-generator observers on the common stepping interface."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from grid import InputError
from grid.support.inputs import (
    CaseLike,
    RecordingLike,
    as_recording,
)
from ndae._dae.model import Model
from ndae._generators.observers import rotor
from ndae._generators.observers.drem import Drem
from ndae._generators.observers.open_loop import open_loop_record, track_open_loop
from ndae._generators.observers.speed import SPEED, immerse_speed, track_speed
from ndae._generators.observers.terminals import metered_units, terminal_channels, warn_of_reversed_units
from ndae._generators.observers.windings import make_machines, track_rotors
from ndae._numerics.arrays import Complex, Real
from ndae._observer.estimator import Estimator
from ndae._results.sample_flags import MISSING
from ndae._results.trajectory import Trajectory

# The most machine detail that each method uses.
METHODS = {
    "auto": "best",
    "drift-free": "two-axis",
    "algebraic": "one-axis",
    "algebraic-power": "one-axis",
    "partial-input": "two-axis",
    "full-input": "two-axis",
}
_TWO_AXIS = {"Td0p", "Xd", "Xq", "Xdp"}  # what the observers with inputs need
_PHASOR_ERROR = 0.004  # pu; four times the usual noise
SPEEDS = ("tracker", "ii", "adaptive")
_TRACKER_BANDWIDTH, _IMMERSION_BANDWIDTH = 5.0, 2.0  # rad/s


@dataclass(frozen=True, repr=False, kw_only=True)
class LocalEstimate(Trajectory):
    """The states of the metered `units`; it has no bus voltages."""

    units: tuple[str, ...]
    kinds: tuple[str, ...]

    @property
    def speeds(self) -> Real:
        return self.values[:, rotor.OMEGA :: len(rotor.COLUMNS)]

    @property
    def variables(self) -> Real:
        raise AttributeError("pick a per-generator estimate's states by name")

    @property
    def _phasors(self) -> Complex:
        raise AttributeError("a per-generator estimate has no bus voltages or currents")

    @cached_property
    def _columns(self) -> dict[str, Real]:
        cube = self.values.reshape(len(self.time), len(self.units), -1)
        columns = {"time": self.time}
        for kind in self.kinds:
            name = "_".join(reversed(kind.split("_")))  # `bound_delta_`, so that no bound is taken for a state
            columns |= zip((f"{name}_{u}" for u in self.units), cube[:, :, rotor.COLUMNS.index(kind)].T, strict=True)
        return columns | {"missing": self.missing}


class LocalObserver(Estimator):
    """Observes each unit whose `V_` and `IG_` phasors are among `channels`, from those alone.

    `method` gives the angle and fluxes; "auto" is the drift-free observer on the unit's best model. `speed` is
    "tracker" (needs no Pm), "ii" (immersion and invariance) or "adaptive" (the same, with DREM's parameters), and
    `bandwidth` is its pole in rad/s. Methods that need Pm or Efd take the channels `PM_<unit>` and `EFD_<unit>` if
    they exist, and else the case's initial values. `error_bounds` limits the errors in |V|, arg V, |I| and arg I,
    for the algebraic observer's worst-case bounds; by default it is that of a phasor within 0.004 pu.
    """

    def __init__(
        self,
        model: Model,
        channels: Sequence[str],
        rate: float,
        method: str = "auto",
        *,
        speed: str = "tracker",
        bandwidth: float | None = None,
        error_bounds: tuple[float, float, float, float] | None = None,
    ) -> None:
        if method not in METHODS or speed not in SPEEDS:
            raise InputError(f"the methods are {', '.join(METHODS)}, and the speed observers {', '.join(SPEEDS)}")
        if (bandwidth is not None and not 0 < bandwidth < math.inf) or not all(w >= 0 for w in error_bounds or ()):
            raise InputError("the bandwidth must be positive, and the error bounds must not be negative")
        self._units = [model.units[k] for k in metered_units(model, tuple(channels))]
        if not self._units:
            raise InputError("no unit has both its V_<bus> and its IG_<bus>_<id> channel; these methods need the pair")
        if method.endswith("input") and (plain := [u.name for u in self._units if _TWO_AXIS - u.machine.keys()]):
            raise InputError(f"the {method} observer needs a two-axis machine's data, and unit {plain[0]} has none")
        super().__init__(model, channels, rate)
        self.method, self.speed, self._bounds = method, speed, error_bounds
        self._bandwidth = bandwidth or (_TRACKER_BANDWIDTH if speed == "tracker" else _IMMERSION_BANDWIDTH)
        self._width = len(self._units) * len(rotor.COLUMNS)
        place = {name.upper(): k for k, name in enumerate(channels)}
        names = [(*terminal_channels(u.name), f"PM_{u.name}", f"EFD_{u.name}") for u in self._units]
        self._places = np.array([[place.get(name.upper(), -1) for name in unit_channels] for unit_channels in names]).T
        self._rating = np.array([unit.rating for unit in self._units])
        self._initial = np.array([u.type.rates(u.arguments(u.start))[-2:] for u in self._units]).T
        self._nominal = 2 * math.pi * model.case.frequency
        self._swing = np.array([[u.machine["D"], self._nominal] for u in self._units])
        self._swing /= [[2 * unit.machine["H"]] for unit in self._units]
        self._fresh: Any
        if method.endswith("input"):
            self._fresh = np.array([open_loop_record(unit, self._nominal) for unit in self._units])
        else:
            self._fresh = make_machines([unit.machine_alone(METHODS[method]) for unit in self._units], 1 / rate)
            self._stators = self._fresh.stator[:, :3] * self._rating[:, None]

    def _begin(self, z: Real) -> None:
        """These observers start from their first frame, whatever `z` is."""
        self._machines, self._speeds = deepcopy(self._fresh), np.zeros(len(self._units), SPEED)
        self._drem = Drem(len(self._units), 1 / self.rate, pm_known=bool((self._places[2] >= 0).all()))

    def _take(self, phasors: Complex, time: Real) -> Trajectory:
        values = np.zeros((len(time), self._width))
        h, cube = 1 / self.rate, values.reshape(len(phasors), len(self._units), -1)
        v, i = phasors.take(self._places[0], axis=1), phasors.take(self._places[1], axis=1) / self._rating
        if self.speed != "tracker" or self.method.endswith("input"):
            cube[:, :, rotor.PM] = self._input(phasors, 0) / self._rating
        if self.method.endswith("input"):
            track_open_loop(self._machines, v, i, self._input(phasors, 1), h, self.method == "full-input", cube)
        else:
            if self.method == "algebraic-power":
                rotor.track_by_powers(self._stators[:, 1].copy(), self._machines.delta, v, i, cube)
            else:
                track_rotors(self._machines, v, i, cube)
            if self.method == "algebraic":
                bounds = rotor.noise_bounds(self._stators, v, i, cube[:, :, rotor.DELTA], self._errors(v, i))
                cube[:, :, rotor.BOUNDS :] = bounds
                cube[:, :, -1] *= self._rating
            self._find_speed(cube, h)
        cube[:, :, rotor.OMEGA] = 1 + cube[:, :, rotor.OMEGA] / self._nominal
        cube[:, :, rotor.PM : rotor.PE + 1] *= self._rating[:, None]
        kinds = rotor.COLUMNS if self.method == "algebraic" else rotor.COLUMNS[: rotor.BOUNDS]
        names, sample_flags = tuple(unit.name for unit in self._units), MISSING * np.isnan(phasors).astype(np.uint8)
        return LocalEstimate(
            self.model, time, values, channels=self.channels, marks=sample_flags, units=names, kinds=kinds
        )

    def _input(self, phasors: Complex, which: int) -> Real:
        places = self._places[2 + which]
        given = phasors.take(places, axis=1).real
        return np.where((places >= 0) & np.isfinite(given), given, self._initial[which])

    def _errors(self, v: Complex, i: Complex) -> Real:
        """The bounds on the errors in |V|, arg V, |I| and arg I, on each machine's base."""
        if self._bounds is not None:
            return np.array(self._bounds) / self._rating[:, None] ** np.array([0, 0, 1, 0])
        parts = []
        for size, radius in ((abs(v), _PHASOR_ERROR), (abs(i), _PHASOR_ERROR / self._rating)):
            parts += [radius, np.where(radius < size, np.arcsin(radius / np.maximum(size, radius)), np.pi)]
        return np.stack(np.broadcast_arrays(*parts), axis=-1)

    def _find_speed(self, cube: Real, h: float) -> None:
        if self.speed == "tracker":
            return track_speed(self._speeds, self._swing, self._bandwidth, h, cube)
        known = np.concatenate([np.broadcast_to(self._swing, (*cube.shape[:2], 2)), cube[:, :, [rotor.PM]]], axis=2)
        if self.speed == "adaptive":
            found = self._drem.update(*(cube[:, :, column] for column in (rotor.DELTA, rotor.PE, rotor.PM)))
            known = np.where(np.isfinite(found), np.maximum(found, [0, 0, -np.inf]), known)
            cube[:, :, rotor.PM] = known[:, :, 2]
        immerse_speed(self._speeds, np.ascontiguousarray(known), self._bandwidth, h, cube)


def estimate_locally(
    case: CaseLike | Model,
    recording: RecordingLike,
    method: str = "auto",
    *,
    speed: str = "tracker",
    bandwidth: float | None = None,
    error_bounds: tuple[float, float, float, float] | None = None,
) -> Trajectory:
    """Estimate each generator's states from its own PMU alone.

    Args:
        case: A case with dynamic data, a built-in case's name, or a `Model`.
        recording: A recording, its file or files, or a DataFrame with the standard column names. Each unit needs its
            `V_` and `IG_` channels.
        method: How the angle and the fluxes are found: "auto", "drift-free", "algebraic", "algebraic-power",
            "partial-input" or "full-input".
        speed: The speed's observer: "tracker", "ii" (immersion and invariance) or "adaptive".
        bandwidth: That observer's pole in rad/s; by default 5 for the tracker and 2 for the others.
        error_bounds: For the algebraic method, the largest errors in |V|, arg V, |I| and arg I. By default they are
            those of phasors within 0.004 pu.

    Returns:
        The metered units' states. It has no bus voltages.

    Examples:
        >>> import ndae
        >>> run = ndae.simulate("kundur", {"duration": 3})
        >>> "delta_1_1" in ndae.estimate_locally("kundur", run.terminals)
        True
    """
    model = case if isinstance(case, Model) else Model(case)
    recording = as_recording(recording, model.source)
    if not metered_units(model, recording.channels):
        raise InputError(f"{recording.source}: no unit has both its V_<bus> and its IG_<bus>_<id> channel")
    warn_of_reversed_units(model, recording.on_base(model.case.base_mva))
    return LocalObserver(
        model, recording.channels, recording.rate, method, speed=speed, bandwidth=bandwidth, error_bounds=error_bounds
    ).run(recording)
