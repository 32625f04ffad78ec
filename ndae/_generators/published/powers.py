"""The algebraic observer of Lorenz-Meyer, Bobtsov, Ortega, Nikolaev and Schiffer, from magnitudes and powers."""

import cmath
import math

from ndae._generators.observers.filters import wrap
from ndae._generators.observers.rotor import DELTA, EQ1, PE
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import finite, kernel


@kernel
def track_by_powers(xd: Real, delta: Real, voltage: Complex, current: Complex, values: Real) -> None:
    """The algebraic observer for a lossless machine with Xq = X'd, from |V|, |I|, P, Q and the voltage's angle.

    `delta` holds each machine's latest angle, from which the next runs on.
    """
    for n in range(len(voltage)):
        for k in range(len(xd)):
            x, v, i, row = xd[k], voltage[n, k], current[n, k], values[n, k]
            power, square = v * i.conjugate(), abs(v) ** 2
            row[DELTA] = delta[k] + wrap(
                cmath.phase(v) + math.atan2(x * power.real, x * power.imag + square) - delta[k]
            )
            row[EQ1], row[PE] = math.sqrt(square + 2 * x * power.imag + (x * abs(i)) ** 2), power.real
            if finite(row[DELTA]):
                delta[k] = row[DELTA]
