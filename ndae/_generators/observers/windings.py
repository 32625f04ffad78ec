"""The drift-free observer: the rotor angle and the fluxes from the terminal alone, for any machine model.

The stator's two equations fix δ and the unknown field voltage in each frame, and the windings' own equations carry the
fluxes from frame to frame. With no winding but the field's, this is the algebraic observer. Over a step, the windings'
linear part J is taken exactly, the rest g of their rates as a straight line, and the field voltage u as constant:

    x = kept·x₀ + before·g₀ + now·g + by_field·u

The speed in the stator's equation comes from following δ, so that no inertia enters.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ndae._dae.stator import impedances_in, stator_drop, stator_residual
from ndae._dae.terminal import RATES, Units, compile_units, evaluate, internal_voltage, set_terminal
from ndae._dae.unit import Unit
from ndae._generators.observers.filters import coast, correct, hold_weights, smooth_step, wrap
from ndae._generators.observers.rotor import CHECK, DELTA, ED1, EFD, EQ1, PE, air_gap_power
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.jit import inner, kernel

_SPEED, _FIRST = 1, 2  # where ω and the windings are among a unit's variables
_AT_REST, _RUNNING = 0, 1  # the first frame is taken as a state of rest, which is a step of infinite length
_MOST_PASSES = (60, 6)  # of each, for saturation and for the effect of δ on the d-axis
_SETTLED = 1e-7  # rad and pu
_MOTION_POLE = 40.0  # rad/s; follows the speed in a swing of 1 Hz to a tenth
_MOST_SLIP = 0.2  # pu; beyond any machine's, so that frames that are nonsense cannot make the flux so too
FIELD_POLE = 10.0  # rad/s, of two lags. One frame's field voltage has hundreds of times the noise of the flux


class Machines(NamedTuple):
    """A row for each machine, padded with zeros.

    `places` holds the number of windings, and where the field voltage, the terminal signals and E'd are among the
    arguments. `stators` holds r, xd and xq on the system base. `slopes` is J with the field's column last. `weights`
    has kept, before and now, `by_field` the column on u, and `gains` the slopes of ed by iq and of eq by u, each for
    both kinds of step. `memory` holds x₀, g₀ and room for two more such rows. `motion` is δ as it is followed, with
    its two derivatives, and `field` has the lags of u. `speed_per_rate` is 1/ωs, or 0 to leave the speed out.
    """

    units: Units
    places: Index
    stators: Real
    ratings: Real
    slopes: Real
    weights: Real
    by_field: Real
    gains: Real
    memory: Real
    motion: Real
    field: Real
    has_started: np.ndarray
    speed_per_rate: Real
    h: float


def make_machines(units: Sequence[Unit], h: float, has_speed: bool = True) -> Machines:
    """For units with no controllers, before any frame. Unless it `has_speed`, each stator is at nominal speed."""
    count, most = len(units), max(unit.type.state_count - _FIRST for unit in units)
    made = Machines(
        units=compile_units(units),
        places=np.zeros((count, 4), np.intp),
        stators=np.array([unit.stator for unit in units]),
        ratings=np.array([unit.rating for unit in units]),
        slopes=np.zeros((count, most, most + 1)),
        weights=np.zeros((count, 2, 3, most, most)),
        by_field=np.zeros((count, 2, most)),
        gains=np.zeros((count, 2, 2)),
        memory=np.zeros((count, 4, most)),
        motion=np.zeros((count, 3)),
        field=np.zeros((count, 2)),
        has_started=np.zeros(count, bool),
        speed_per_rate=np.array([has_speed * unit.has_speed_voltage / unit.nominal_speed for unit in units]),
        h=h,
    )
    for k, unit in enumerate(units):
        arguments, size, names = unit.arguments(unit.start), len(unit.start), unit.type.names
        states, field = np.arange(_FIRST, unit.type.state_count), np.isin(unit.type.kinds, ["efd", "emf"]).argmax()
        n, jacobian = len(states), unit.type.jacobian(arguments).reshape(size + 2, size + 4)
        J, (ed, eq), by_iq = jacobian[np.ix_(states, states)], jacobian[size:], jacobian[states, size + 3]
        made.places[k] = n, field, size, names.index("ed1") if "ed1" in names else -1
        made.slopes[k, :n, :n], made.slopes[k, :n, -1] = J, jacobian[states, field]
        steps = {_AT_REST: (0 * J, 0 * J, -np.linalg.inv(J)), _RUNNING: hold_weights(J, np.eye(n), h)}
        for kind, (kept, before, now) in steps.items():
            made.weights[k, kind, :, :n, :n] = kept, before, now
            made.by_field[k, kind, :n] = by_field = (before + now) @ jacobian[states, field]
            made.gains[k, kind] = ed[states] @ now @ by_iq, eq[states] @ by_field + eq[field]
    return made


@kernel
def track_rotors(machines: Machines, voltage: Complex, current: Complex, values: Real) -> None:
    """Write δ, E'q, E'd, Efd and Pe, for currents on each machine's base. A gap gives NaN.

    `check` is 1 where the stator equation had no solution.
    """
    h = machines.h
    motion_kept, field_kept = math.exp(-_MOTION_POLE * h), math.exp(-FIELD_POLE * h)
    for frame in range(len(voltage)):
        for k in range(len(machines.ratings)):
            row, motion, field = values[frame, k], machines.motion[k], machines.field[k]
            arguments, places = machines.units.arguments[k], machines.places[k]
            v, i = voltage[frame, k], current[frame, k] * machines.ratings[k]
            angle, rate = coast(motion[0], motion[1], motion[2], motion[2], 0.0, h)
            if not 0 < abs(v + stator_drop(impedances_in(machines.stators, k), i)) < math.inf:
                row[DELTA] = row[EQ1] = row[ED1] = row[EFD] = row[PE] = math.nan
                motion[0], motion[1], motion[2] = angle, rate, 0.0
                continue
            is_first = not machines.has_started[k]
            arguments[_SPEED] = 1 + min(max(machines.speed_per_rate[k] * rate, -_MOST_SLIP), _MOST_SLIP)
            back, row[CHECK] = _step(machines, k, v, i)
            error = wrap(-cmath.phase(back) - angle)
            row[DELTA], row[PE] = angle + error, air_gap_power(v, i, machines.stators[k, 0]) / machines.ratings[k]
            if is_first:
                motion[0], field[0], field[1] = row[DELTA], arguments[places[1]], arguments[places[1]]
            else:
                motion[0], motion[1], motion[2] = correct(angle, rate, motion[2], error, motion_kept, 1.0, h)
            row[EFD] = smooth_step(field, arguments[places[1]], field_kept)
            row[EQ1] = arguments[_FIRST if places[0] > 0 else places[1]]
            row[ED1] = arguments[places[3]] if places[3] >= 0 else 0.0


@inner
def _step(machines: Machines, k: int, v: complex, i: complex) -> tuple[complex, bool]:
    """Move a machine to this frame. Returns exp(-jδ), and whether no δ met the stator's equation."""
    kind = _RUNNING if machines.has_started[k] else _AT_REST
    n, field, arguments = machines.places[k, 0], machines.places[k, 1], machines.units.arguments[k]
    weights, memory, by_field = machines.weights[k, kind], machines.memory[k], machines.by_field[k, kind]
    old_x, old_g, g, carried = memory[0], memory[1], memory[2], memory[3]
    by_iq, eq_by_field = machines.gains[k, kind, 0], machines.gains[k, kind, 1]
    for a in range(n):
        total = 0.0
        for b in range(n):
            total += weights[0, a, b] * old_x[b] + weights[1, a, b] * old_g[b]
        carried[a] = total

    # The d-axis stator equation says that this phasor's d-component is what ed would be with no iq.
    stator = r, _, xq = impedances_in(machines.stators, k)
    behind = v + stator_drop((r, xq + by_iq, xq + by_iq), i)
    size = math.sqrt(behind.real**2 + behind.imag**2)
    along, sine = behind.conjugate() * (1 / size), 0.0
    back, change = along, math.inf
    for _ in range(_MOST_PASSES[kind]):
        turned_v, turned_i = v * back, i * back
        _find_rest(machines, k, turned_v, turned_i, g)
        for a in range(n):
            total = carried[a] + by_field[a] * arguments[field]
            for b in range(n):
                total += weights[2, a, b] * g[b]
            arguments[_FIRST + a] = total
        emf = internal_voltage(machines.units, k)
        lacking = -stator_residual(stator, emf, turned_v, turned_i).real / (eq_by_field * arguments[_SPEED])
        arguments[field] += lacking
        for a in range(n):
            arguments[_FIRST + a] += by_field[a] * lacking
        before, sine = sine, min(max((-emf.imag - by_iq * turned_i.real) / size, -1.0), 1.0)
        back, change = along * complex(math.sqrt(1 - sine**2), -sine), abs(sine - before) + abs(lacking * eq_by_field)
        if change < _SETTLED:
            break
    for a in range(n):
        old_x[a], old_g[a] = arguments[_FIRST + a], g[a]
    machines.has_started[k] = change < math.inf
    return back, abs(sine) == 1


@inner
def _find_rest(machines: Machines, k: int, v: complex, i: complex, g: Real) -> None:
    """The windings' rates less their linear part, at terminal phasors whose real axis is the q-axis."""
    n, field, size = machines.places[k, 0], machines.places[k, 1], machines.places[k, 2]
    arguments, slopes = machines.units.arguments[k], machines.slopes[k]
    set_terminal(machines.units, k, size, v, i)
    evaluate(machines.units, k, RATES)
    for a in range(n):
        total = machines.units.results[_FIRST + a] - slopes[a, -1] * arguments[field]
        for b in range(n):
            total -= slopes[a, b] * arguments[_FIRST + b]
        g[a] = total
