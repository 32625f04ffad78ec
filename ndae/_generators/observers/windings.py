"""The drift-free observer: the rotor angle and the fluxes from the terminal alone, for any machine model.

The stator's two equations fix δ and the unknown field voltage in each frame, and the windings' own equations carry the
fluxes from frame to frame. With no winding but the field's, this is the algebraic observer. Over a step, the windings'
linear part J is taken exactly, the rest g of their rates as a straight line, and the field voltage u as constant:

    x = kept·x₀ + before·g₀ + now·g + by_field·u
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ndae._dae.plant import EMF, RATES, evaluate
from ndae._dae.unit import Unit
from ndae._generators.observers.filters import hold_weights, wrap
from ndae._generators.observers.rotor import CHECK, DELTA, ED1, EQ1, PE, air_gap_power
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.jit import inner, kernel

_FIRST = 2  # where the windings are among a unit's variables: after δ and ω
_AT_REST, _RUNNING = 0, 1  # the first frame is taken as a state of rest, which is a step of infinite length
_MOST_PASSES = (60, 6)  # of each, for saturation and for the effect of δ on the d-axis
_SETTLED = 1e-7  # rad and pu


class Machines(NamedTuple):
    """A row for each machine, padded with zeros. `code`, `arguments` and `results` are as in a `Plant`.

    `places` holds the number of windings, and where the field voltage, the terminal signals and E'd are among the
    arguments. `stator` holds r, xd and xq on the system base, and the rating. `slopes` is J with the field's column
    last. `weights` has kept, before and now, `by_field` the column on u, and `gains` the slopes of ed by iq and of eq
    by u, each for both kinds of step. `memory` holds x₀, g₀ and room for two more such rows.
    """

    code: Index
    arguments: Real
    results: Real
    places: Index
    stator: Real
    slopes: Real
    weights: Real
    by_field: Real
    gains: Real
    memory: Real
    delta: Real
    has_started: np.ndarray


def make_machines(units: Sequence[Unit], h: float) -> Machines:
    """For units with no controllers, before any frame."""
    count, width = len(units), max(len(unit.arguments(unit.start)) for unit in units)
    most = max(unit.type.state_count - _FIRST for unit in units)
    made = Machines(
        code=np.array([[u.type.rates.addresses, u.type.emf.addresses] for u in units], np.intp),
        arguments=np.zeros((count, width)),
        results=np.zeros(max(len(unit.start) for unit in units) + 2),
        places=np.zeros((count, 4), np.intp),
        stator=np.array([(unit.r, unit.xd, unit.xq, unit.rating) for unit in units]),
        slopes=np.zeros((count, most, most + 1)),
        weights=np.zeros((count, 2, 3, most, most)),
        by_field=np.zeros((count, 2, most)),
        gains=np.zeros((count, 2, 2)),
        memory=np.zeros((count, 4, most)),
        delta=np.zeros(count),
        has_started=np.zeros(count, bool),
    )
    for k, unit in enumerate(units):
        arguments, size, names = unit.arguments(unit.start), len(unit.start), unit.type.names
        states, field = np.arange(_FIRST, unit.type.state_count), np.isin(unit.type.kinds, ["efd", "emf"]).argmax()
        n, jacobian = len(states), unit.type.jacobian(arguments).reshape(size + 2, size + 4)
        J, (ed, eq), by_iq = jacobian[np.ix_(states, states)], jacobian[size:], jacobian[states, size + 3]
        made.arguments[k, : len(arguments)] = arguments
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
    """Write δ, E'q, E'd and Pe, for currents on each machine's base. A gap gives NaN.

    `check` is 1 where the stator equation had no solution.
    """
    for frame in range(len(voltage)):
        for k in range(len(machines.delta)):
            r, rating, row = machines.stator[k, 0], machines.stator[k, 3], values[frame, k]
            v, i = voltage[frame, k], current[frame, k] * rating
            behind = v + complex(r, machines.stator[k, 2]) * i
            if not 0 < behind.real**2 + behind.imag**2 < math.inf:
                row[DELTA] = row[EQ1] = row[ED1] = row[PE] = math.nan
                continue
            back, row[CHECK] = _step(machines, k, v, i)
            machines.delta[k] += wrap(-cmath.phase(back) - machines.delta[k])
            row[DELTA], row[PE] = machines.delta[k], air_gap_power(v, i, r) / rating
            args, places = machines.arguments[k], machines.places[k]
            row[EQ1], row[ED1] = (
                args[_FIRST if places[0] > 0 else places[1]],
                args[places[3]] if places[3] >= 0 else 0.0,
            )


@inner
def _step(machines: Machines, k: int, v: complex, i: complex) -> tuple[complex, bool]:
    """Move a machine to this frame. Returns exp(-jδ), and whether no δ met the stator's equation."""
    kind = _RUNNING if machines.has_started[k] else _AT_REST
    n, field, arguments = machines.places[k, 0], machines.places[k, 1], machines.arguments[k]
    r, xd, xq = machines.stator[k, 0], machines.stator[k, 1], machines.stator[k, 2]
    weights, memory, by_field = machines.weights[k, kind], machines.memory[k], machines.by_field[k, kind]
    old_x, old_g, g, carried = memory[0], memory[1], memory[2], memory[3]
    by_iq, eq_by_field = machines.gains[k, kind, 0], machines.gains[k, kind, 1]
    for a in range(n):
        total = 0.0
        for b in range(n):
            total += weights[0, a, b] * old_x[b] + weights[1, a, b] * old_g[b]
        carried[a] = total

    # The d-axis stator equation says that this phasor's d-component is what ed would be with no iq.
    behind = v + complex(r, xq + by_iq) * i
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
        evaluate(machines, k, EMF)
        lacking = (turned_v.real + r * turned_i.real - xd * turned_i.imag - machines.results[1]) / eq_by_field
        arguments[field] += lacking
        for a in range(n):
            arguments[_FIRST + a] += by_field[a] * lacking
        before, sine = sine, min(max((machines.results[0] - by_iq * turned_i.real) / size, -1.0), 1.0)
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
    n, field, first = machines.places[k, 0], machines.places[k, 1], machines.places[k, 2]
    arguments, slopes = machines.arguments[k], machines.slopes[k]
    arguments[first], arguments[first + 1], arguments[first + 2], arguments[first + 3] = (
        -v.imag,
        v.real,
        -i.imag,
        i.real,
    )
    evaluate(machines, k, RATES)
    for a in range(n):
        total = machines.results[_FIRST + a] - slopes[a, -1] * arguments[field]
        for b in range(n):
            total -= slopes[a, b] * arguments[_FIRST + b]
        g[a] = total
