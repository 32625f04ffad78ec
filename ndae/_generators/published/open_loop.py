"""The partial-input and full-input observers of Bobtsov, Ortega, Lorenz-Meyer and Schiffer, corrected.

Both integrate the swing equation open loop into a frame (v1, v2) and estimate δ - v1. They need D > 0 and an exact
Pm, and drift without them.
"""

import cmath
import math
from typing import Any

import numpy as np

from ndae._dae.unit import Unit
from ndae._generators.observers.filters import lag_weights, smooth_step, wrap
from ndae._generators.observers.rotor import CHECK, DELTA, ED1, EQ1, OMEGA, PE, PM, air_gap_power
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import finite, kernel

# The full-input observer's tuning.
_SMOOTHING = 20.0  # rad/s; the pole of the filters on its regression, above any swing
_PRIOR = 1.0  # the least squares' first information
_LEARNING = 10.0  # 1/s; the weight of new data
_FORGETTING = 10.0  # 1/s, at which old data fade
_LARGEST_GAIN = 1000.0  # of the least squares; at this they stop forgetting, so that the gain stays bounded at rest
_ADAPTATION = 50.0  # 1/s; the fastest at which the estimate follows DREM's solution

OPEN_LOOP = np.dtype(
    [(name, float) for name in ("r", "xd", "xq", "xdp", "xqp", "td", "tq", "a1", "a2")]
    + [(name, float) for name in ("v1", "v2", "push", "efd", "offset", "prior")]
    + [(name, complex) for name in ("lagged", "i", "ud", "uq", "estimate")]
    + [("stages", float, (5, 2)), ("sums", float, 5), ("started", bool)]
)


def open_loop_record(unit: Unit, nominal: float) -> np.ndarray:
    """The constants and the state of one two-axis machine; one with no q-axis winding gets X'q = Xq."""
    m, added = np.zeros((), OPEN_LOOP), {"R": unit.step_up["Rt"], "X": unit.step_up["Xt"]}
    p = {name: value + added.get(name[0], 0) if value or name == "Ra" else 0 for name, value in unit.machine.items()}
    for field, name in {"r": "Ra", "xd": "Xd", "xq": "Xq", "xdp": "Xdp", "td": "Td0p"}.items():
        m[field] = p[name]
    m["xqp"], m["tq"] = (p["Xqp"], p["Tq0p"]) if p.get("Tq0p") and p.get("Xqp") else (p["Xq"], 1)
    m["a1"], m["a2"] = p["D"] / (2 * p["H"]), nominal / (2 * p["H"])
    m["sums"], m["prior"], m["estimate"] = [_PRIOR, 0, _PRIOR, 0, 0], _PRIOR, 1j
    return m


@kernel
def track_open_loop(
    machines: np.ndarray, voltage: Complex, current: Complex, efd: Real, h: float, full: bool, values: Real
) -> None:
    """Write δ, ω in rad/s, E'q, E'd and Pe, given the Pm in `values`. With `full`, `check` should average 1."""
    for n in range(len(voltage)):
        for k in range(len(machines)):
            m, v, i, row = machines[k], voltage[n, k], current[n, k], values[n, k]
            row[PE] = air_gap_power(v, i, m.r)
            present = finite(row[PE])
            push = m.a2 * (row[PM] - row[PE]) if present else m.push
            if m.started:
                kept, before, now = lag_weights(m.a1, h)
                speed = kept * m.v2 + before * m.push + now * push
                m.v1, m.v2 = m.v1 + h * (m.v2 + speed) / 2 + h * h * (m.push - push) / 12, speed
            back = complex(math.cos(m.v1), -math.sin(m.v1))
            ud, uq, i = (v + complex(m.r, m.xdp) * i) * back, (v + complex(m.r, m.xqp) * i) * back, i * back
            if not present:
                ud, uq, i, row[PE] = m.ud, m.uq, m.i, row[PM] - push / m.a2
            kept, before, now = lag_weights(1 / m.tq, h)
            driven = (m.xq - m.xqp) * (before * m.i + now * i) / m.tq
            m.lagged = kept * m.lagged + driven if m.started else (m.xq - m.xqp) * i
            offset = cmath.phase(uq + 1j * m.lagged)
            if full and m.started:
                second = ((uq - kept * m.uq).conjugate() - 1j * driven.conjugate()) / (1 - kept)
                kept, before, now = lag_weights(1 / m.td, h)
                driven = (m.xd - m.xdp) * (before * m.i + now * i) / m.td
                first = (1j * (ud - kept * m.ud).conjugate() + driven.conjugate()) / (1 - kept)
                _regress(m, first, second, (before * m.efd + now * efd[n, k]) / (m.td * (1 - kept)), h)
                offset, row[CHECK] = math.atan2(m.estimate.real, m.estimate.imag), abs(m.estimate)
            m.offset += wrap(offset - m.offset)
            m.push, m.efd, m.i, m.ud, m.uq, m.started = push, efd[n, k], i, ud, uq, m.started or present
            back = complex(math.cos(m.offset), -math.sin(m.offset))
            row[DELTA], row[OMEGA], row[EQ1], row[ED1] = m.v1 + m.offset, m.v2, (ud * back).real, -(uq * back).imag


@kernel
def _regress(m: Any, first: complex, second: complex, field: float, h: float) -> None:
    """Least squares and DREM for p = (sin, cos) of δ - v1. Each row of A, like p, is held as one complex number."""
    kept = math.exp(-_SMOOTHING * h)
    a, b = smooth_step(m.stages[0], first.real, kept), smooth_step(m.stages[1], first.imag, kept)
    c, d = smooth_step(m.stages[2], second.real, kept), smooth_step(m.stages[3], second.imag, kept)
    y, s = smooth_step(m.stages[4], field, kept), m.sums
    norm = math.sqrt(s[0] ** 2 + 2 * s[1] ** 2 + s[2] ** 2) / (s[0] * s[2] - s[1] ** 2)
    remembered = math.exp(-h * _FORGETTING * max(0.0, 1 - norm / _LARGEST_GAIN))
    for j, term in enumerate((a * a + c * c, a * b + c * d, b * b + d * d, a * y, b * y)):
        s[j] = remembered * s[j] + h * _LEARNING * term
    m.prior *= remembered
    # N = I - prior·M⁻¹, so det N and adj(N)·M⁻¹·m follow from M - prior·I without an inverse.
    p, q, determinant = s[0] - m.prior, s[2] - m.prior, s[0] * s[2] - s[1] ** 2
    mixing = (p * q - s[1] ** 2) / determinant
    if mixing > 0:
        mixed = complex(q * s[3] - s[1] * s[4], p * s[4] - s[1] * s[3]) / determinant
        m.estimate -= math.expm1(-_ADAPTATION * mixing**2 * h) * (mixed / mixing - m.estimate)
