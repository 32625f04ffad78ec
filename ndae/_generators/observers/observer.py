"""Per-generator observers on the common stepping interface."""

import math
import warnings
from collections.abc import Sequence
from copy import deepcopy
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from grid import DataWarning, InputError
from grid.support.inputs import CaseLike, Fields, RecordingLike, as_options, as_recording
from grid.support.messages import listing
from ndae._dae.accuracy import Accuracy
from ndae._dae.model import Model
from ndae._generators.observers import drem, rotor
from ndae._generators.observers.error_bars import RunningErrors, SteadyErrors, Variances
from ndae._generators.observers.estimate import LocalEstimate
from ndae._generators.observers.methods import Frames, Method, Windings
from ndae._generators.observers.reference import with_absolute_angles
from ndae._generators.observers.speed import SPEED, immerse_speed, track_speed
from ndae._generators.observers.terminals import metered_units, terminal_channels, warn_of_reversed_units
from ndae._generators.published.observers import HIGH_GAIN_POLE, ByPowers, HighGain, Iterated, OpenLoop
from ndae._numerics.arrays import Complex, Real
from ndae._observer.estimator import Estimator
from ndae._results.sample_flags import MISSING
from ndae._results.trajectory import Trajectory

METHODS = ("auto", "drift-free", "algebraic", "algebraic-power", "partial-input", "full-input", "high-gain", "iekf")
SPEEDS = ("tracker", "ii", "adaptive")
_LEVELS = {"auto": "best", "drift-free": "two-axis", "algebraic": "one-axis"}  # the most machine detail that each uses
_PHASOR_ERROR = 0.004  # pu; four times the usual noise
_TRACKER_BANDWIDTH, _IMMERSION_BANDWIDTH = 5.0, 2.0  # rad/s
_DREM_POLE = 4.0  # rad/s; near the swings, so that a few of them determine H
_ANGLE_AND_FLUXES = [rotor.DELTA, rotor.EQ1, rotor.ED1]


class LocalObserver(Estimator):
    """Observes each unit whose `V_` and `IG_` phasors are among `channels`, from those alone.

    `method` gives the angle and fluxes; "auto" is the drift-free observer on the unit's best model. `speed` is
    "tracker" (needs no Pm), "ii" (immersion and invariance) or "adaptive" (the same, with DREM's parameters), and
    `bandwidth` is its pole in rad/s. Methods that need Pm or Efd take the channels `PM_<unit>` and `EFD_<unit>` if
    they exist, and else the case's initial values. `error_bounds` limits the errors in |V|, arg V, |I| and arg I,
    for the algebraic observer's worst-case bounds; by default it is that of a phasor within 0.004 pu. The error bars
    are for instruments and machine data of this `accuracy`.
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
        accuracy: Accuracy | Fields | None = None,
    ) -> None:
        if method not in METHODS or speed not in SPEEDS:
            raise InputError(f"the methods are {', '.join(METHODS)}, and the speed observers {', '.join(SPEEDS)}")
        if (bandwidth is not None and not 0 < bandwidth < math.inf) or not all(w >= 0 for w in error_bounds or ()):
            raise InputError("the bandwidth must be positive, and the error bounds must not be negative")
        self._units = units = [model.units[k] for k in metered_units(model, tuple(channels))]
        if not units:
            raise InputError("no unit has both its V_<bus> and its IG_<bus>_<id> channel; these methods need the pair")
        super().__init__(model, channels, rate)
        self.method, self.speed, self._bounds = method, speed, error_bounds
        self._bandwidth = bandwidth or (_TRACKER_BANDWIDTH if speed == "tracker" else _IMMERSION_BANDWIDTH)
        self._width = len(units) * len(rotor.COLUMNS)
        place = {name.upper(): k for k, name in enumerate(channels)}
        names = [(*terminal_channels(u.name), f"PM_{u.name}", f"EFD_{u.name}") for u in units]
        self._places = np.array([[place.get(name.upper(), -1) for name in unit_channels] for unit_channels in names]).T
        self._rating = np.array([unit.rating for unit in units])
        self._sizes = np.array([unit.size for unit in units]) / self._rating
        self._initial = np.array([u.type.rates(u.arguments(u.start))[-2:] for u in units]).T
        self._nominal = 2 * math.pi * model.case.frequency
        self._swing = self._swing_of(*np.array([[u.machine["H"], u.machine["D"]] for u in units]).T)
        self._steady = SteadyErrors(units, as_options(Accuracy, accuracy))
        # Another method's distance from the best one is its bias, and only the best one gives Efd.
        best = None if method == "auto" else Windings(units, 1 / rate, "best")
        self._fresh = self._make_method(bandwidth), best
        self._is_adaptive = speed == "adaptive" and not self._fresh[0].gives_speed

    def _make_method(self, bandwidth: float | None) -> Method:
        units, h = self._units, 1 / self.rate
        if self.method in _LEVELS:  # the algebraic observer and its bounds leave the speed out, as published
            return Windings(units, h, _LEVELS[self.method], has_speed=self.method != "algebraic")
        if self.method == "algebraic-power":
            return ByPowers(units)
        if self.method == "high-gain":
            return HighGain(units, h, bandwidth or HIGH_GAIN_POLE)
        return Iterated(units, h) if self.method == "iekf" else OpenLoop(units, h, self.method == "full-input")

    def _swing_of(self, inertia: Real, damping: Real) -> Real:
        """a1 and a2, along a last axis."""
        return np.stack([damping / (2 * inertia), self._nominal / (2 * inertia)], axis=-1)

    def _begin(self, z: Real) -> None:
        """These observers start from their first frame, whatever `z` is."""
        count, h, is_pm_known = len(self._units), 1 / self.rate, bool((self._places[2] >= 0).all())
        (self._method, self._best), self._speeds = deepcopy(self._fresh), np.zeros(count, SPEED)
        self._field = self._initial[1]
        self._drem = drem.Drem(count, h, self._nominal, pm_known=is_pm_known, has_governor=True, pole=_DREM_POLE)
        self._errors = RunningErrors(self._swing[:, 1].copy(), self._sizes, h, self._bandwidth)

    def _take(self, phasors: Complex, time: Real) -> Trajectory:
        values = np.zeros((len(time), self._width))
        cube = values.reshape(len(phasors), len(self._units), -1)
        v, i = phasors.take(self._places[0], axis=1), phasors.take(self._places[1], axis=1) / self._rating
        frames = Frames(v, i, self._input(phasors, 0) / self._rating, self._input(phasors, 1))
        self._method.take(frames, cube)
        bias = self._compare_with_best(self._best, frames, cube) if self._best else None
        kinds = rotor.COLUMNS[: rotor.DAMPING + 1 if self._is_adaptive else rotor.INERTIA]
        if isinstance(self._method, Windings) and self.method == "algebraic":
            stators, kinds = (
                self._method.machines.stators * self._rating[:, None],
                kinds + rotor.COLUMNS[rotor.BOUNDS :],
            )
            cube[:, :, rotor.BOUNDS :] = rotor.noise_bounds(stators, v, i, cube[:, :, rotor.DELTA], self._limits(v, i))
            cube[:, :, -1] *= self._rating
        deviations = None if self._method.gives_speed else self._find_speed(frames, cube)
        running = self._errors.take(cube, is_seen := np.isfinite(v + i))
        cube[:, :, rotor.OMEGA] = 1 + cube[:, :, rotor.OMEGA] / self._nominal
        cube[:, :, rotor.PM] *= self._rating
        cube[:, :, rotor.PE] *= self._rating
        return LocalEstimate(
            self.model,
            time,
            values,
            channels=self.channels,
            marks=MISSING * np.isnan(phasors).astype(np.uint8),
            units=tuple(unit.name for unit in self._units),
            kinds=kinds,
            is_seen=is_seen,
            _find_variances=partial(_variances, self._steady, frames, cube, running, bias, self._to_outputs),
            _parameter_deviations=deviations,
        )

    @cached_property
    def _to_outputs(self) -> Real:
        """For each unit and state, the factor from the kernels' units to the estimate's."""
        factors = np.ones((len(self._units), len(rotor.STATES)))
        factors[:, rotor.OMEGA], factors[:, rotor.PM] = 1 / self._nominal, self._rating
        return factors

    def _compare_with_best(self, best: Method, frames: Frames, cube: Real) -> Real:
        """Take Efd from the best method, and return the distance from it in δ and the fluxes."""
        theirs = np.zeros_like(cube)
        best.take(frames, theirs)
        cube[:, :, rotor.EFD] = pd.DataFrame(np.vstack([self._field, theirs[:, :, rotor.EFD]])).ffill()[1:]
        self._field = cube[-1, :, rotor.EFD].copy()  # which it keeps through a gap
        bias = (cube - theirs)[:, :, _ANGLE_AND_FLUXES]
        bias[:, :, 0] = np.angle(np.exp(1j * bias[:, :, 0]))
        return np.nan_to_num(bias)

    def _input(self, phasors: Complex, which: int) -> Real:
        places = self._places[2 + which]
        given = phasors.take(places, axis=1).real
        return np.where((places >= 0) & np.isfinite(given), given, self._initial[which])

    def _limits(self, v: Complex, i: Complex) -> Real:
        """The bounds on the errors in |V|, arg V, |I| and arg I, on each machine's base."""
        if self._bounds is not None:
            return np.array(self._bounds) / self._rating[:, None] ** np.array([0, 0, 1, 0])
        parts = []
        for size, radius in ((abs(v), _PHASOR_ERROR), (abs(i), _PHASOR_ERROR / self._rating)):
            parts += [radius, np.where(radius < size, np.arcsin(radius / np.maximum(size, radius)), np.pi)]
        return np.stack(np.broadcast_arrays(*parts), axis=-1)

    def _find_speed(self, frames: Frames, cube: Real) -> Real | None:
        """Write the speed and Pm. Returns the deviations of H and D, if those are estimated."""
        h, swing, deviations = 1 / self.rate, np.broadcast_to(self._swing, (*cube.shape[:2], 2)), None
        if self.speed == "tracker":
            return track_speed(self._speeds, self._swing, self._sizes, self._bandwidth, h, cube)
        cube[:, :, rotor.PM] = frames.pm
        if self._is_adaptive:
            sizes = self._sizes  # its priors are for a machine on its own rating
            found = self._drem.update(cube[:, :, rotor.DELTA], cube[:, :, rotor.PE] / sizes, frames.pm / sizes)
            found *= sizes[:, None]
            cube[:, :, [rotor.INERTIA, rotor.DAMPING, rotor.PM]] = found[:, :, [drem.H, drem.D, drem.PM]]
            adapted = self._swing_of(found[:, :, drem.H], found[:, :, drem.D])
            # A negative damping must leave the observer stable.
            swing = np.where(np.isfinite(adapted), np.maximum(adapted, -self._bandwidth / 2), swing)
            deviations = found[:, :, [drem.H_DEVIATION, drem.D_DEVIATION]]
        immerse_speed(self._speeds, np.array(swing, order="C"), self._bandwidth, h, cube)
        return deviations


def _variances(
    errors: SteadyErrors, frames: Frames, cube: Real, running: tuple[Real, Real], bias: Real | None, to_outputs: Real
) -> Variances:
    steady, machine = errors.variances(frames.voltage, frames.current, cube[:, :, rotor.OMEGA] - 1)
    if bias is not None:
        steady[:, :, _ANGLE_AND_FLUXES] += bias**2
    return Variances(*(part * to_outputs**2 for part in (*running, steady, machine)))


def estimate_locally(
    case: CaseLike | Model,
    recording: RecordingLike,
    method: str = "auto",
    *,
    speed: str = "tracker",
    bandwidth: float | None = None,
    error_bounds: tuple[float, float, float, float] | None = None,
    accuracy: Accuracy | Fields | None = None,
) -> Trajectory:
    """Estimate each generator's states from its own PMU alone.

    Args:
        case: A case with dynamic data, a built-in case's name, or a `Model`.
        recording: A recording, its file or files, or a DataFrame with the standard column names. Each unit needs its
            `V_` and `IG_` channels.
        method: How the angle and the fluxes are found: "auto", "drift-free", "algebraic", "algebraic-power",
            "partial-input", "full-input", "high-gain" or "iekf". The last four give their own speed.
        speed: The speed's observer: "tracker", "ii" (immersion and invariance) or "adaptive".
        bandwidth: That observer's pole in rad/s; by default 5 for the tracker, 2 for the other two, and 40 for the
            high-gain method.
        error_bounds: For the algebraic method, the largest errors in |V|, arg V, |I| and arg I. By default they are
            those of phasors within 0.004 pu.
        accuracy: How good the instruments and the machine data are, for the error bars.

    Returns:
        The metered units' states, with their `uncertainty`. It has no bus voltages.

    Examples:
        >>> import ndae
        >>> run = ndae.simulate("kundur", {"duration": 3})
        >>> "delta_1_1" in ndae.estimate_locally("kundur", run.terminals)
        True
    """
    model = case if isinstance(case, Model) else Model(case)
    recording = as_recording(recording, model.source, signals=True)
    if not metered_units(model, recording.channels):
        raise InputError(f"{recording.source}: no unit has both its V_<bus> and its IG_<bus>_<id> channel")
    warn_of_reversed_units(model, recording.on_base(model.case.base_mva))
    recording, unreferenced = with_absolute_angles(model, recording)
    if unreferenced:
        note = f"the voltage angle of unit {listing(unreferenced)} never moves, so the angles are against its own bus"
        warnings.warn(
            f"{recording.source}: {note}. Its δ is then the load angle, and its speed is wrong", DataWarning, 2
        )
    options: dict[str, Any] = {"speed": speed, "bandwidth": bandwidth, "error_bounds": error_bounds}
    return LocalObserver(model, recording.channels, recording.rate, method, accuracy=accuracy, **options).run(recording)
