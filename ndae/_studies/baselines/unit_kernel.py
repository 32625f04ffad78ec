"""One step of a unit between two frames of its terminal phasors, for the Kalman filters."""

import math

from ndae._dae.plant import Plant
from ndae._dae.terminal import RATES, Terminal, evaluate, present
from ndae._numerics.arrays import Real
from ndae._numerics.jit import kernel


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
