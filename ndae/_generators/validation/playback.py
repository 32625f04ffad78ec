"""One unit with its controllers, driven by one of its terminal phasors, in compiled code.

Driven by its voltage, the unit gives its current: that is the play-in of a model review. Driven by its current it gives
its voltage, which is how the fit uses it, since a PMU knows the current far better than the stator's drop.
"""

import cmath
from typing import NamedTuple

import numpy as np

from ndae._dae.stator import Impedances
from ndae._dae.terminal import RATES, Units, compile_units, drive, evaluate
from ndae._dae.unit import Unit
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import finite, inner, kernel

_NUDGE = 1e-6  # for slopes by differences


class Playback(NamedTuple):
    """`drive` is the driving phasor at every half step, of which a frame has 2·`steps`.

    After each frame, the variables change by its row of `moves`, as set-points do. `scratch` holds five states.
    """

    units: Units
    stator: Impedances
    by_voltage: bool
    drive: Complex
    moves: Real
    steps: int
    step: float
    scratch: Real


def make_playback(unit: Unit, phasor: Complex, moves: Real, steps: int, period: float, *, by_voltage: bool) -> Playback:
    """For frames that are `period` seconds apart."""
    return Playback(
        units=compile_units([unit], has_jacobians=False),
        stator=unit.stator,
        by_voltage=by_voltage,
        drive=phasor,
        moves=moves,
        steps=steps,
        step=period / steps,
        scratch=np.zeros((5, len(unit.start))),
    )


@kernel
def play(playback: Playback, z: Real, measured: Complex, gains: Complex, outputs: Complex, errors: Complex) -> None:
    """Run from the state z, and write the other phasor at each frame, and its error in the rotor's frame.

    That error corrects the state by the real part of its product with the frame's row of `gains`.
    """
    for frame in range(len(outputs)):
        outputs[frame] = _terminal(playback, z, playback.drive[2 * playback.steps * frame])
        error = (measured[frame] - outputs[frame]) * cmath.exp(-1j * z[0])
        errors[frame] = error if finite(measured[frame].real) else 0
        for j in range(len(z)):
            z[j] += (gains[frame, j] * errors[frame]).real
        if frame + 1 < len(outputs):
            _advance(playback, z, frame, 0j)


@kernel
def observe(playback: Playback, z: Real, frame: int, slopes: Complex) -> complex:
    """The other phasor at this frame, and its `slopes` by the state. Both are in the rotor's frame."""
    given, back = playback.drive[2 * playback.steps * frame], cmath.exp(-1j * z[0])
    output = _terminal(playback, z, given)
    for j in range(len(z)):
        kept = z[j]
        z[j] += _NUDGE
        slopes[j] = (_terminal(playback, z, given) - output) * back / _NUDGE
        z[j] = kept
    return output * back


@kernel
def predict(playback: Playback, z: Real, frame: int, slopes: Real) -> None:
    """Move z to the next frame. The rows of `slopes` are for each old state, and for each part of the drive's error."""
    n, before = len(z), playback.scratch[3]
    for j in range(n):
        before[j] = z[j]
    _advance(playback, z, frame, 0j)
    for k in range(n + 2):
        nudged = playback.scratch[4]
        for j in range(n):
            nudged[j] = before[j] + (_NUDGE if j == k else 0.0)
        _advance(playback, nudged, frame, complex(_NUDGE if k == n else 0.0, _NUDGE if k == n + 1 else 0.0))
        for j in range(n):
            slopes[k, j] = (nudged[j] - z[j]) / _NUDGE


@inner
def _advance(playback: Playback, z: Real, frame: int, offset: complex) -> None:
    """Classical Runge-Kutta over one frame period, with `offset` added to the drive."""
    trial, total, h = playback.scratch[0], playback.scratch[1], playback.step
    for j in range(len(z)):
        z[j] += playback.moves[frame, j]
    for step in range(playback.steps):
        first = 2 * (playback.steps * frame + step)
        for j in range(len(z)):
            trial[j], total[j] = z[j], 0.0
        for stage in range(4):
            _terminal(playback, trial, playback.drive[first + (stage + 1) // 2] + offset)
            evaluate(playback.units, 0, RATES)
            weight, reach = (h / 3 if 0 < stage < 3 else h / 6), (h / 2 if stage < 2 else h)
            for j in range(len(z)):
                total[j] += weight * playback.units.results[j]
                trial[j] = z[j] + reach * playback.units.results[j]
        for j in range(len(z)):
            z[j] += total[j]


@inner
def _terminal(playback: Playback, z: Real, given: complex) -> complex:
    """Hand the unit its state and one phasor, and return the other."""
    return drive(playback.units, 0, z, playback.stator, given, playback.by_voltage)
