"""The stator's equation, which ties a unit's terminal phasors to its internal voltage.

    Vq = Eq − r·Iq − xd·Id          Vd = Ed − r·Id + xq·Iq

Here a phasor is in the rotor's frame, with the q-axis as its real axis: X = Xq − j·Xd.
"""

from ndae._numerics.arrays import Real
from ndae._numerics.jit import shared

Impedances = tuple[float, float, float]
"""r, xd and xq."""


@shared
def impedances_in(table: Real, unit: int) -> Impedances:
    """From a table with a row for each unit."""
    return table[unit, 0], table[unit, 1], table[unit, 2]


@shared
def stator_drop(stator: Impedances, current: complex) -> complex:
    """E − V for this current."""
    r, xd, xq = stator
    return complex(r * current.real - xd * current.imag, r * current.imag + xq * current.real)


@shared
def stator_residual(stator: Impedances, emf: complex, voltage: complex, current: complex) -> complex:
    """By how much the internal voltage exceeds the one that these terminal phasors need."""
    return emf - stator_drop(stator, current) - voltage


@shared
def stator_current(stator: Impedances, drop: complex) -> complex:
    """The current for which E − V is this `drop`."""
    by_real, by_imaginary = stator_drop(stator, 1 + 0j), stator_drop(stator, 1j)
    determinant = (by_real.conjugate() * by_imaginary).imag
    return complex((drop.conjugate() * by_imaginary).imag, (by_real.conjugate() * drop).imag) / determinant


@shared
def set_stator_slopes(stator: Impedances, rows: Real) -> None:
    """Into the last four columns of two rows: the slopes of the residual's d and q parts by vd, vq, id and iq."""
    for column, (voltage, current) in enumerate(((-1j, 0j), (1 + 0j, 0j), (0j, -1j), (0j, 1 + 0j))):
        slope = stator_residual(stator, 0j, voltage, current)
        rows[0, column - 4], rows[1, column - 4] = -slope.imag, slope.real
