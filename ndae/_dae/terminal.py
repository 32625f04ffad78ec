"""A unit that is driven by its terminal phasors, with no network, in compiled code.

The local observers, `identify`, `validate` and the baselines all evaluate a unit through these functions. `units` is a
`Plant` or a `Units`, and each function works on the row of one `unit`. Its variables z start with δ and ω.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ndae._dae.stator import Impedances, set_stator_slopes, stator_current, stator_drop
from ndae._dae.unit import Unit
from ndae._numerics.arrays import Index, Real
from ndae._numerics.jit import call, inner

RATES, EMF, JACOBIAN = 0, 1, 2

Terminal = tuple[complex, complex]
"""V and I."""


class Units(NamedTuple):
    """For each unit, the addresses of its compiled functions, and their arguments. All write to the same `results`."""

    code: Index
    arguments: Real
    results: Real


def compile_units(units: Sequence[Unit], has_jacobians: bool = True) -> Units:
    """Lay these out for the kernels, at rest. A Jacobian takes time to compile, so it can be left out."""
    arguments, largest = [unit.arguments(unit.start) for unit in units], max(len(unit.start) for unit in units)
    functions = [(u.type.rates, u.type.emf, *([u.type.jacobian] if has_jacobians else [])) for u in units]
    table = np.zeros((len(units), max(map(len, arguments))))
    for row, given in zip(table, arguments, strict=True):
        row[: len(given)] = given
    code = np.array([[function.addresses for function in of_unit] for of_unit in functions], np.intp)
    return Units(code, table, np.zeros((largest + 2) * (largest + 4)))


@inner
def evaluate(units: Any, unit: int, function: int) -> None:
    """Run one of a unit's functions on its row of `arguments`, into `results`."""
    arguments = units.arguments.ctypes.data + np.uintp(unit * units.arguments.strides[0])
    call(units.code[unit, function, 0], units.code[unit, function, 1], units.results.ctypes.data, arguments)


@inner
def set_terminal(units: Any, unit: int, size: int, voltage: complex, current: complex) -> None:
    """Hand a unit with `size` variables its phasors in the rotor's frame."""
    units.arguments[unit, size], units.arguments[unit, size + 1] = -voltage.imag, voltage.real
    units.arguments[unit, size + 2], units.arguments[unit, size + 3] = -current.imag, current.real


@inner
def terminal_of(units: Any, unit: int, size: int) -> Terminal:
    """The phasors that it was last handed, in the rotor's frame."""
    given = units.arguments[unit]
    return complex(given[size + 1], -given[size]), complex(given[size + 3], -given[size + 2])


@inner
def internal_voltage(units: Any, unit: int) -> complex:
    """In the rotor's frame, for the variables that it was last handed."""
    evaluate(units, unit, EMF)
    return complex(units.results[1], -units.results[0])


@inner
def present(units: Any, unit: int, z: Real, terminal: Terminal) -> None:
    """Hand a unit its variables, and both its phasors in the PMUs' frame."""
    back = _set_variables(units, unit, z).conjugate()
    set_terminal(units, unit, len(z), terminal[0] * back, terminal[1] * back)


@inner
def drive(units: Any, unit: int, z: Real, stator: Impedances, phasor: complex, is_voltage: bool) -> complex:
    """Hand a unit its variables and one phasor, and return the other, which its stator gives. In the PMUs' frame."""
    turn = _set_variables(units, unit, z)
    given, emf = phasor * turn.conjugate(), internal_voltage(units, unit)
    if is_voltage:
        other = stator_current(stator, emf - given)
        set_terminal(units, unit, len(z), given, other)
    else:
        other = emf - stator_drop(stator, given)
        set_terminal(units, unit, len(z), other, given)
    return other * turn


@inner
def linearise(units: Any, unit: int, stator: Impedances, jacobian: Real) -> None:
    """At the point that it was last handed: its rates and its stator's residual by (z, vd, vq, id, iq).

    The phasors stand still in the PMUs' frame as δ moves.
    """
    n = len(jacobian) - 2
    evaluate(units, unit, JACOBIAN)
    vd, vq, i_d, iq = units.arguments[unit, n : n + 4]
    for i in range(n + 2):
        for j in range(n + 4):
            jacobian[i, j] = units.results[i * (n + 4) + j]
    set_stator_slopes(stator, jacobian[n:])
    for i in range(n + 2):
        row = jacobian[i, n:]
        jacobian[i, 0] = row[0] * vq - row[1] * vd + row[2] * iq - row[3] * i_d


@inner
def _set_variables(units: Any, unit: int, z: Real) -> complex:
    """Returns exp(jδ)."""
    for j in range(len(z)):
        units.arguments[unit, j] = z[j]
    return complex(math.cos(z[0]), math.sin(z[0]))
