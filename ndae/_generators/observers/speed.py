"""The speed, in rad/s, from the rotor angle and dω/dt = -a1·ω + a2·(Pm - Pe)."""

import math
from typing import Any

import numpy as np

from ndae._generators.observers.filters import lag_weights, wrap
from ndae._generators.observers.rotor import DELTA, ED1, EQ1, OMEGA, PE, PM
from ndae._numerics.arrays import Real
from ndae._numerics.jit import finite, kernel

SPEED = np.dtype([(name, float) for name in ["angle", "speed", "drive", "pe", "eq1", "ed1"]] + [("started", bool)])


@kernel
def _bridge(m: Any, row: Real, h: float) -> None:
    """Start at the first complete frame, and carry on through a gap at constant speed and flux."""
    if finite(row[DELTA]):
        if not m.started:
            m.angle, m.pe, m.drive, m.started = row[DELTA], row[PE], row[PE], True
        m.eq1, m.ed1 = row[EQ1], row[ED1]
    elif m.started:
        row[DELTA], row[PE], row[EQ1], row[ED1] = m.angle + h * m.speed, m.drive, m.eq1, m.ed1


@kernel
def track_speed(machines: np.ndarray, swing: Real, bandwidth: float, h: float, values: Real) -> None:
    """The third-order tracker, which estimates Pm as well. `swing` holds each machine's a1 and a2."""
    r = math.exp(-bandwidth * h)
    for n in range(len(values)):
        for k in range(len(machines)):
            m, row, a1, a2 = machines[k], values[n, k], swing[k, 0], swing[k, 1]
            _bridge(m, row, h)
            if m.started:
                before = a2 * (m.drive - m.pe) - a1 * m.speed
                after = a2 * (m.drive - row[PE]) - a1 * (m.speed + h * before)
                m.angle += h * m.speed + h * h * (2 * before + after) / 6
                error = wrap(row[DELTA] - m.angle)
                row[DELTA], m.pe = m.angle + error, row[PE]
                m.angle += (1 - r**3) * error
                m.speed += h * (before + after) / 2 + 1.5 * (1 - r) ** 2 * (1 + r) * error / h
                m.drive += (1 - r) ** 3 * error / (h * h * a2)
            row[OMEGA], row[PM] = m.speed, m.drive


@kernel
def immerse_speed(machines: np.ndarray, swing: Real, gain: float, h: float, values: Real) -> None:
    """The immersion-and-invariance observer, for the Pm in `values` and the a1 and a2 of each frame in `swing`."""
    for n in range(len(values)):
        for k in range(len(machines)):
            m, row, a1, a2 = machines[k], values[n, k], swing[n, k, 0], swing[n, k, 1]
            started = m.started
            _bridge(m, row, h)
            if started:
                kept, before, now = lag_weights(a1 + gain, h)
                push = a2 * (before * (m.drive - m.pe) + now * (row[PM] - row[PE]))
                m.speed = kept * m.speed + push + (before + now) * gain * wrap(row[DELTA] - m.angle) / h
            m.angle, m.pe, m.drive, row[OMEGA] = row[DELTA], row[PE], row[PM], m.speed
