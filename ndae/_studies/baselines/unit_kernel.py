"""One unit driven by its terminal phasors: its motion, its stator residual and their Jacobians.

A terminal is the pair (V, I) in the PMUs' frame. Results are left in `plant.results`.
"""

import math

from ndae._dae.plant import EMF, JACOBIAN, RATES, Plant, evaluate, set_terminal
from ndae._numerics.arrays import Real
from ndae._numerics.jit import kernel

Terminal = tuple[complex, complex]


@kernel
def present(plant: Plant, k: int, z: Real, terminal: Terminal) -> None:
    """Hand a unit its variables and its terminal."""
    for j in range(len(z)):
        plant.arguments[k, j] = z[j]
    back = complex(math.cos(z[0]), -math.sin(z[0]))
    set_terminal(plant, k, terminal[0] * back, terminal[1] * back)


@kernel
def propagate(
    plant: Plant, k: int, z: Real, before: Terminal, after: Terminal, h: float, steps: int, work: Real
) -> None:
    """Advance z by h with Heun's method. The terminal moves on a straight line in a frame that turns with the rotor."""
    n, d = len(z), h / steps
    turn = h * plant.arguments[k, n + 5] * (z[1] - 1)
    back = complex(math.cos(turn), -math.sin(turn))
    for step in range(steps):
        for stage in range(2):
            t = (step + stage) / steps
            ahead = complex(math.cos(turn * t), math.sin(turn * t))
            v = ahead * ((1 - t) * before[0] + t * back * after[0])
            i = ahead * ((1 - t) * before[1] + t * back * after[1])
            present(plant, k, z, (v, i))
            evaluate(plant, k, RATES)
            for j in range(n):
                z[j] += d * plant.results[j] if stage == 0 else d / 2 * (plant.results[j] - work[j])
                work[j] = plant.results[j]


@kernel
def stator_residual(plant: Plant, k: int, z: Real, terminal: Terminal, stator: Real, residual: Real) -> None:
    """The d and q stator equations, for `stator` = (r, xd, xq)."""
    present(plant, k, z, terminal)
    evaluate(plant, k, EMF)
    vd, vq, i_d, iq = plant.arguments[k, len(z) : len(z) + 4]
    residual[0] = plant.results[0] - stator[0] * i_d + stator[2] * iq - vd
    residual[1] = plant.results[1] - stator[0] * iq - stator[1] * i_d - vq


@kernel
def linearise(plant: Plant, k: int, stator: Real, jacobian: Real) -> None:
    """At the last point presented: (rates, stator residual) by (z, vd, vq, id, iq), with V and I fixed as δ moves."""
    n = len(jacobian) - 2
    evaluate(plant, k, JACOBIAN)
    vd, vq, i_d, iq = plant.arguments[k, n : n + 4]
    for i in range(n + 2):
        for j in range(n + 4):
            jacobian[i, j] = plant.results[i * (n + 4) + j]
    jacobian[n, n], jacobian[n, n + 2], jacobian[n, n + 3] = -1, -stator[0], stator[2]
    jacobian[n + 1, n + 1], jacobian[n + 1, n + 2], jacobian[n + 1, n + 3] = -1, -stator[1], -stator[0]
    for i in range(n + 2):
        row = jacobian[i, n:]
        jacobian[i, 0] = row[0] * vq - row[1] * vd + row[2] * iq - row[3] * i_d
