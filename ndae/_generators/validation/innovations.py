"""A unit's prediction errors on a stretch, made white by an extended Kalman filter.

The current drives a machine, and the error in its voltage corrects it; for a grid-following inverter it is the other
way round. The filter allows for the noise on both phasors, for steps whose time is unknown, for a start that is not at
rest, and for whatever drives Pm and Efd beyond the model. So what is left of the errors is news of the parameters, and
its sum of squares is their likelihood.
"""

import copy
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ndae._dae.unit import Unit, input_scale
from ndae._generators.validation.playback import Playback, make_playback, observe, play, predict
from ndae._generators.validation.smoother import Filter, jump_scores
from ndae._generators.validation.stretch import CURRENT, VOLTAGE, Stretch
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.kalman import kalman_update

# By the kind of variable, in pu of the unit's size or rad: how far it may be from rest at the start, and how far it
# wanders in a second. A set-point hardly does; an Efd or Pm that no model gives does much more.
_OFF_REST = {"angle": 0.05, "speed": 0.002, "flux": 0.02, "vref": 0.02, "pref": 0.05, "efd": 0.3, "emf": 0.02}
_OFF_REST |= {"pm": _OFF_REST["pref"], "current": _OFF_REST["pref"]}
_CONTROLLER_OFF_REST = 0.03  # of the state's own value
_DRIFT = {"flux": 1e-4, "vref": 1e-4, "pref": 1e-3, "pm": 1e-3, "efd": 0.2, "emf": 1e-3, "current": 1.0}
_UNKNOWN_GOVERNOR = 0.005  # the drift of the set-point of a stand-in
_EXCITER_RATE = 60.0  # 1/√s; how fast an unknown exciter moves Efd for each pu that the voltage is off
# Of its move at a step, whose blurred form meets a limit or saturation otherwise than the true one.
_STEP_ERROR = {"control": 0.5, "flux": 0.15}
_TRIM_NUDGE, _MOST_TRIM = 1e-5, 1e-3  # pu of a voltage set-point
STEP_SPREAD = 0.05  # pu; the usual size of a set-point's step in a plant test
_LOOSENED = 30.0  # times the drift, to see whether a controller's model holds


class Step(NamedTuple):
    """An unrecorded step in the set-point of this `name`, after this `frame`. The filter refines its `size`."""

    name: str
    frame: int
    size: float


class Phasors(NamedTuple):
    """V and I at the frames, both at each half step `between` them, and both at rest at the `start`."""

    voltage: Complex
    current: Complex
    between: list[Complex]
    start: tuple[complex, complex]


class Replay:
    """A stretch, for any unit whose fastest pole suits `steps` Runge-Kutta steps in a frame."""

    set_point_steps: tuple[Step, ...] = ()

    def __init__(self, stretch: Stretch, steps: int) -> None:
        self.stretch, self._steps = stretch, steps
        self._fine, self._corrections = stretch.between_frames(2 * steps), np.full(1, np.nan)

    def with_steps(self, steps: Sequence[Step]) -> "Replay":
        other = copy.copy(self)
        other.set_point_steps = tuple(steps)
        return other

    def corrected(self, corrections: Real) -> Phasors:
        """Without so many standard deviations of each of the stretch's errors."""
        if not np.array_equal(corrections, self._corrections):
            stretch, present = self.stretch, np.flatnonzero(self.stretch.is_present)
            changes = np.tensordot(corrections, stretch.errors, 1)
            points = np.arange(len(self._fine[0])) / (2 * self._steps)
            between = [
                fine + np.interp(points, present, change[present])
                for fine, change in zip(self._fine, changes, strict=True)
            ]
            start = complex(stretch.start[0] + changes[0, 0]), complex(stretch.start[1] + changes[1, 0])
            self._phasors = Phasors(stretch.voltage + changes[0], stretch.current + changes[1], between, start)
            self._corrections = corrections.copy()
        return self._phasors

    def play_voltage(self, unit: Unit, corrections: Real, off_rest: dict[str, float]) -> Complex:
        """The current that the unit gives for the recorded voltage, with nothing to correct it on the way.

        Its variables start so far `off_rest`. A high gain turns the least error in the exciter's set-point into a drift
        of Q. So that is trimmed to fit, by no more than the voltage's noise explains.
        """
        nothing = np.zeros((len(self.stretch.time), len(unit.start)), complex)
        set_point, is_present = 1.0 * (np.array(unit.type.kinds) == "vref"), self.stretch.is_present
        start = np.array([off_rest.get(name, 0.0) for name in unit.type.names])

        def played(trim: float) -> Complex:
            return self._play(unit, corrections, nothing, by_voltage=True, offset=start + trim * set_point)[0]

        plain = played(0.0)
        slope = (played(_TRIM_NUDGE) - plain)[is_present] / _TRIM_NUDGE
        if not 0 < (size := np.vdot(slope, slope).real) < math.inf:
            return plain
        trim = np.vdot(slope, (self.corrected(corrections).current - plain)[is_present]).real / size
        return played(float(np.clip(trim, -_MOST_TRIM, _MOST_TRIM)))

    def innovations(self, unit: Unit, corrections: Real, kalman: Filter) -> Real:
        """Two for each frame, in standard deviations. The filter may have been made for slightly other parameters."""
        errors = self._play(unit, corrections, kalman.gains, by_voltage=unit.type.follows_grid)[1]
        return np.asarray((kalman.whitening[:, 0] * errors + kalman.whitening[:, 1] * errors.conj()).view(float))

    def make_filter(self, unit: Unit, corrections: Real, has_stand_in: bool, loosened: Collection[str] = ()) -> Filter:
        """The `loosened` set-points are given much more drift."""
        stretch, n, by_voltage = self.stretch, len(unit.start), unit.type.follows_grid
        playback, measured = self._playback(unit, corrections, by_voltage)
        given, impedance = VOLTAGE if by_voltage else CURRENT, max(unit.xd, unit.xq)
        output_variance = stretch.output_error(1 - given, 1 / impedance if by_voltage else impedance) ** 2
        drive_variance = stretch.drive_error(given) ** 2
        drift = _drift(unit, stretch, has_stand_in, loosened) ** 2 * stretch.period
        for step in self._steps_of(unit):
            drift[max(step.frame - 1, 0), unit.type.names.index(step.name)] += STEP_SPREAD**2
        z, P, diagonal = _running_start(unit, stretch), _start_covariance(unit), np.diag_indices(n)
        (gains, output_slopes), transitions = np.zeros((2, len(measured), n), complex), np.zeros((len(measured), n, n))
        whitening, white = np.zeros((len(measured), 2), complex), np.zeros(len(measured), complex)
        slopes, cost, has_move = np.zeros((n + 2, n)), 0.0, np.count_nonzero(playback.moves, axis=1)
        at_step = np.array([_STEP_ERROR.get(kind, 0.0) for kind in unit.type.kinds])
        for k, phasor in enumerate(measured):
            if stretch.is_present[k]:
                error = phasor * np.exp(-1j * z[0]) - observe(playback, z, k, output_slopes[k])
                C = output_slopes[k].view(float).reshape(n, 2)
                cross = P @ C
                (a, b), (_, d) = (C.T @ cross).tolist()
                W = _inverse_root(a + output_variance[k], b, d + output_variance[k])
                gains[k] = kalman_update(P, cross, W.T @ W) @ (1, -1j)
                z += (gains[k] * error).real
                whitening[k] = complex(W[0, 0] + W[1, 1], W[1, 0]) / 2, complex(W[0, 0] - W[1, 1], W[1, 0]) / 2
                white[k] = complex(*W @ (error.real, error.imag))
                cost += abs(white[k]) ** 2 - 2 * math.log(W[0, 0] * W[1, 1])
            if k + 1 < len(measured):
                before = z.copy()
                predict(playback, z, k, slopes)
                transitions[k] = F = slopes[:n].T
                P = F @ P @ F.T + drive_variance[k] * slopes[n:].T @ slopes[n:]
                P[diagonal] += drift[k] + stretch.is_rough[k] * (at_step * (z - before)) ** 2
                if has_move[k]:  # it may have come a frame earlier or later
                    effect = F @ playback.moves[k] - playback.moves[k]
                    P += np.outer(effect, effect)
        return Filter(gains, whitening, white, float(cost), output_slopes, transitions)

    def _steps_of(self, unit: Unit) -> list[Step]:
        return [step for step in self.set_point_steps if step.name in unit.type.names]

    def _playback(self, unit: Unit, corrections: Real, by_voltage: bool) -> tuple[Playback, Complex]:
        """With the phasors that it should give. Between two frames, a recorded set-point has their mean."""
        stretch, (voltage, current, between, _) = self.stretch, self.corrected(corrections)
        moves = np.zeros((len(voltage), len(unit.start)))
        for name in stretch.set_points.keys() & unit.type.names:
            values = stretch.set_points[name]
            moves[:-1, unit.type.names.index(name)] = np.diff((values[:-1] + values[1:]) / 2, prepend=values[0])
        for step in self._steps_of(unit):
            moves[step.frame, unit.type.names.index(step.name)] += step.size
        given, measured = (between[VOLTAGE], current) if by_voltage else (between[CURRENT], voltage)
        return make_playback(unit, given, moves, self._steps, stretch.period, by_voltage=by_voltage), measured

    def _play(
        self, unit: Unit, corrections: Real, gains: Complex, by_voltage: bool, offset: Real | float = 0.0
    ) -> tuple[Complex, Complex]:
        playback, measured = self._playback(unit, corrections, by_voltage)
        outputs, errors = np.zeros((2, len(measured)), complex)
        play(playback, _running_start(unit, self.stretch) + offset, measured, gains, outputs, errors)
        return outputs, errors


def smoothed_start(unit: Unit, kalman: Filter) -> dict[str, float]:
    """How far each variable was from rest at the start, by all the frames of this filter."""
    return dict(zip(unit.type.names, _start_covariance(unit) @ jump_scores(kalman).at_start, strict=True))


def _inverse_root(a: float, b: float, d: float) -> Real:
    """The inverse of the Cholesky factor of [[a, b], [b, d]]. Raises `ValueError` if the filter has diverged."""
    rest = d - b * b / a
    if not (0 < a < math.inf and 0 < rest < math.inf):
        raise ValueError("the filter diverged")
    return np.array([[1 / math.sqrt(a), 0], [-b / a / math.sqrt(rest), 1 / math.sqrt(rest)]])


def _running_start(unit: Unit, stretch: Stretch) -> Real:
    """The state of rest, moved to the speed that the grid has at the start."""
    n, slip = len(unit.start), stretch.start[2] / unit.nominal_speed
    jacobian = np.delete(unit.jacobian(unit.start)[:, :n], 0, axis=0)  # the angle does not rest
    scale = 1 / np.maximum(np.abs(jacobian).max(axis=1, keepdims=True), 1e-12)
    change = np.linalg.lstsq(np.delete(jacobian * scale, 1, axis=1), -slip * (jacobian * scale)[:, 1])[0]
    return np.asarray(unit.start + np.insert(change, 1, slip))


def _sizes(unit: Unit) -> Real:
    return np.array([input_scale(unit, kind) for kind in unit.type.kinds])


def _start_covariance(unit: Unit) -> Real:
    by_kind = np.array([_OFF_REST.get(kind, 0.0) for kind in unit.type.kinds]) * _sizes(unit)
    is_control = np.array(unit.type.kinds) == "control"
    return np.diag(np.where(is_control, _CONTROLLER_OFF_REST * unit.start, by_kind) ** 2)


def _drift(unit: Unit, stretch: Stretch, has_stand_in: bool, loosened: Collection[str]) -> Real:
    """For each frame and variable, per √s."""
    by_kind = _DRIFT | ({"pref": _UNKNOWN_GOVERNOR} if has_stand_in else {})
    drift = np.array([by_kind.get(kind, 0.0) for kind in unit.type.kinds])
    drift[np.isin(unit.type.names, list(loosened))] *= _LOOSENED
    size = np.abs(stretch.bridged[0])
    by_voltage = _EXCITER_RATE * np.outer(np.abs(size - np.median(size)), np.array(unit.type.kinds) == "efd")
    return np.asarray(drift * _sizes(unit) + by_voltage)
