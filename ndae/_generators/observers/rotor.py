"""What the per-generator kernels write, and the algebraic observer's bounds."""

import numpy as np

from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import kernel

STATES = ("delta", "omega", "eq1", "ed1", "pm", "efd")
# For each machine and frame. `check` is a method's own health signal, and H and D are DREM's.
COLUMNS = (*STATES, "pe", "check", "H", "D", "delta_bound", "eq1_bound", "pe_bound")
DELTA, OMEGA, EQ1, ED1, PM, EFD, PE, CHECK, INERTIA, DAMPING, BOUNDS = range(11)


@kernel
def air_gap_power(v: complex, i: complex, r: float) -> float:
    return (v * i.conjugate()).real + r * (i.real**2 + i.imag**2)


def noise_bounds(stators: Real, v: Complex, i: Complex, delta: Real, errors: Real) -> Real:
    """The algebraic observer's worst errors in δ, E'q and Pe, for `errors` in |V|, arg V, |I| and arg I.

    The true V + (R + jXq)·I lies in a disc about the measured one. Where the disc holds zero there is no bound: inf.
    A row of `stators` holds r, xd and xq on the machine's base.
    """
    size_v, angle_v, size_i, angle_i = np.moveaxis(errors, -1, 0)
    around_v, around_i = (
        np.sqrt(size**2 + 4 * abs(x) * (abs(x) + size) * np.sin(np.minimum(angle, np.pi) / 2) ** 2)
        for x, size, angle in ((v, size_v, angle_v), (i, size_i, angle_i))
    )
    r, xd, xq = stators.T
    zq, zd = r + 1j * xq, r + 1j * xd
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (around_v + abs(zq) * around_i) / abs(v + zq * i)
    angle, transient = np.arcsin(np.minimum(ratio, 1)), (v + zd * i) * np.exp(-1j * delta)
    flux = (
        around_v + abs(zd) * around_i + abs(transient.real) * (1 - np.cos(angle)) + abs(transient.imag) * np.sin(angle)
    )
    power = abs(v) * around_i + abs(i) * around_v + around_v * around_i + r * size_i * (2 * abs(i) + size_i)
    return np.stack([np.where(ratio < 1, angle, np.inf), np.where(ratio < 1, flux, np.inf), power], axis=-1)
