"""The rotor angle and fluxes from the terminal alone, with no drift.

The stator ties δ to the d-axis internal voltage, and the q-axis windings close on themselves, so an implicit step has
a closed form. With no such winding this is the algebraic observer. Everything is on the machine's base.
"""

import cmath
import math

import numpy as np

from ndae._generators.observers.filters import hold_weights, lag_weights, wrap
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import finite, kernel
from ndae.models import Values

# What the kernels write for each machine and frame. `check` is a method's own health signal.
COLUMNS = ("delta", "omega", "eq1", "ed1", "pm", "pe", "check", "delta_bound", "eq1_bound", "pe_bound")
DELTA, OMEGA, EQ1, ED1, PM, PE, CHECK, BOUNDS = range(8)

_FIELDS = (
    "r xd xq xq_rest knee steep q_share q_gain shown share leakage d_kept d_before d_now flux iq d_input sat delta"
)
ROTOR = np.dtype(
    [(name, float) for name in _FIELDS.split()]
    + [(name, float, 2) for name in ("before", "now", "by_sat", "out", "rest", "q")]
    + [("kept", float, (2, 2)), ("started", bool)]
)


def rotor_record(model: str, p: Values, h: float) -> np.ndarray:
    """The constants and the state of one machine, taken as the named model."""
    m = np.zeros((), ROTOR)
    m["r"], m["xd"], m["share"] = p["Ra"], p["Xdp"], 1
    m["xq"] = m["xq_rest"] = p["Xdp"] if model == "GENCLS" else p["Xq"]
    A, B, out = -np.eye(2), np.zeros((2, 2)), np.zeros(2)
    if model == "TWOAXIS":
        m["xq"], m["q_share"], m["shown"] = p["Xqp"], p["Xq"] / p["Xd"], 1
        A[0, 0], B[0], out[0] = -1 / p["Tq0p"], np.array([p["Xq"] - p["Xqp"], -1]) / p["Tq0p"], 1
    elif model == "GENSAL":
        A[0, 0], B[0, 0], out[0] = -1 / p["Tq0pp"], (p["Xq"] - p["Xdpp"]) / p["Tq0pp"], 1
    elif model == "GENROU":
        gap, span = p["Xqp"] - p["Xl"], p["Xq"] - p["Xqp"]
        share, times = (p["Xdpp"] - p["Xl"]) / gap, np.array([[p["Tq0p"]], [p["Tq0pp"]]])
        pull = span * (1 - share) / gap
        A, B = np.array([[-1 - pull, pull], [1, -1]]) / times, np.array([[span * share, -1], [gap, 0]]) / times
        out, m["q_share"], m["shown"] = np.array([share, 1 - share]), (p["Xq"] - p["Xl"]) / (p["Xd"] - p["Xl"]), 1
    if model in ("GENROU", "GENSAL"):
        m["xd"] = m["xq"] = p["Xdpp"]
        m["share"] = max((p["Xdpp"] - p["Xl"]) / (p["Xdp"] - p["Xl"]), 1e-3)
        m["leakage"], rate = m["share"] * (p["Xdp"] - p["Xl"]), float(1 / (m["share"] * p["Td0pp"]))
        m["d_kept"], m["d_before"], m["d_now"] = np.array(lag_weights(rate, h)) * [1, rate, rate]
    m["kept"], before, now = hold_weights(A, B, h)
    m["before"], m["now"], m["by_sat"], m["out"] = before[:, 0], now[:, 0], before[:, 1] + now[:, 1], out
    m["q_gain"], m["rest"] = out @ now[:, 0], -np.linalg.solve(A, B[:, 0])
    m["knee"], m["steep"] = p.get("Sa", 0), p.get("Sb", 0)
    return m


@kernel
def track_rotors(machines: np.ndarray, voltage: Complex, current: Complex, values: Real) -> None:
    """Write δ, E'q, E'd and Pe. `check` is 1 where the stator equation had no solution, and a gap gives NaN."""
    for n in range(len(voltage)):
        for k in range(len(machines)):
            m, v, i, row = machines[k], voltage[n, k], current[n, k], values[n, k]
            behind = v + complex(m.r, m.xq) * i
            flux = math.sqrt(behind.real**2 + behind.imag**2)
            if not 0 < flux < math.inf:
                row[DELTA] = row[EQ1] = row[ED1] = row[PE] = math.nan
                continue
            saturated = m.q_share * m.steep * max(flux - m.knee, 0) ** 2 / flux
            ahead = first = second = 0.0
            gain = (m.xq_rest - m.xq) / (1 + saturated)
            if m.started:
                first = m.kept[0, 0] * m.q[0] + m.kept[0, 1] * m.q[1] + m.before[0] * m.iq + m.by_sat[0] * m.sat
                second = m.kept[1, 0] * m.q[0] + m.kept[1, 1] * m.q[1] + m.before[1] * m.iq + m.by_sat[1] * m.sat
                ahead, gain = m.out[0] * first + m.out[1] * second, m.q_gain
            w = behind + 1j * gain * i
            size = math.sqrt(w.real**2 + w.imag**2)
            sine = min(max(ahead / size, -1.0), 1.0)
            back = w.conjugate() * complex(math.sqrt(1 - sine**2), -sine) * (1 / size)
            m.delta += wrap(-cmath.phase(back) - m.delta)
            m.iq, i_d = (i * back).real, -(i * back).imag
            m.sat = saturated * (ahead + gain * m.iq)
            eq = ((v + complex(m.r, m.xd) * i) * back).real
            d_input = eq - m.leakage * i_d
            if m.started:
                m.q[0], m.q[1] = first + m.now[0] * m.iq, second + m.now[1] * m.iq
                m.flux = m.d_kept * m.flux + m.d_before * m.d_input + m.d_now * d_input
            else:
                m.q[0], m.q[1], m.flux = m.rest[0] * m.iq - m.sat, m.rest[1] * m.iq - m.sat, d_input
            m.d_input, m.started = d_input, True
            row[DELTA], row[EQ1], row[ED1] = m.delta, (eq - (1 - m.share) * m.flux) / m.share, m.shown * m.q[0]
            row[PE], row[CHECK] = air_gap_power(v, i, m.r), abs(sine) == 1


@kernel
def air_gap_power(v: complex, i: complex, r: float) -> float:
    return (v * i.conjugate()).real + r * (i.real**2 + i.imag**2)


@kernel
def track_by_powers(machines: np.ndarray, voltage: Complex, current: Complex, values: Real) -> None:
    """The algebraic observer for a lossless machine with Xq = X'd, from |V|, |I|, P, Q and the voltage's angle."""
    for n in range(len(voltage)):
        for k in range(len(machines)):
            m, v, i, row = machines[k], voltage[n, k], current[n, k], values[n, k]
            power, square = v * i.conjugate(), abs(v) ** 2
            row[DELTA] = m.delta + wrap(
                cmath.phase(v) + math.atan2(m.xd * power.real, m.xd * power.imag + square) - m.delta
            )
            row[EQ1], row[PE] = math.sqrt(square + 2 * m.xd * power.imag + (m.xd * abs(i)) ** 2), power.real
            m.delta = row[DELTA] if finite(row[DELTA]) else m.delta


def noise_bounds(machines: np.ndarray, v: Complex, i: Complex, delta: Real, errors: Real) -> Real:
    """The algebraic observer's worst errors in δ, E'q and Pe, for `errors` in |V|, arg V, |I| and arg I.

    The true V + (R + jXq)·I lies in a disc about the measured one. Where the disc holds zero there is no bound: inf.
    """
    size_v, angle_v, size_i, angle_i = np.moveaxis(errors, -1, 0)
    around_v, around_i = (
        np.sqrt(size**2 + 4 * abs(x) * (abs(x) + size) * np.sin(np.minimum(angle, np.pi) / 2) ** 2)
        for x, size, angle in ((v, size_v, angle_v), (i, size_i, angle_i))
    )
    r, zq, zd = machines["r"], machines["r"] + 1j * machines["xq"], machines["r"] + 1j * machines["xd"]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (around_v + abs(zq) * around_i) / abs(v + zq * i)
    angle, transient = np.arcsin(np.minimum(ratio, 1)), (v + zd * i) * np.exp(-1j * delta)
    flux = (
        around_v + abs(zd) * around_i + abs(transient.real) * (1 - np.cos(angle)) + abs(transient.imag) * np.sin(angle)
    )
    power = abs(v) * around_i + abs(i) * around_v + around_v * around_i + r * size_i * (2 * abs(i) + size_i)
    return np.stack([np.where(ratio < 1, angle, np.inf), np.where(ratio < 1, flux, np.inf), power], axis=-1)
