"""A reference frame for each island, which turns with the mean of its rotor angles.

Turning all the angles of an island together changes nothing in it. So each island is fitted in its own frame, in which
it stays near its operating point whatever its frequency is. The main island's frame is at the plant's `frame_angle`,
and each other one *leads* that by an angle of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from grid import islands
from ndae._dae.matrices import Matrices
from ndae._dae.plant import Plant
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.jit import inner

# rad/s; the slip is rounded to this, so that small errors do not change it and the linear certificate holds at any
# frequency. The 0.025 Hz that is left adds less to J than noise does.
SLIP_STEP = 2 * math.pi * 0.05


class Islands(NamedTuple):
    """The parts of the grid that have a running unit, `total` of them, from the most load down.

    Each bus, unit, phasor of ξ and channel has the number of its island. What no unit feeds counts to the main one.
    `weight` is each unit's share of its island's generation. `turn` is room for each island's exp(j·lead).
    """

    total: int
    of_bus: Index
    of_unit: Index
    of_phasor: Index
    of_channel: Index
    is_fed: np.ndarray
    weight: Real
    means: Real
    turn: Complex


def find_islands(matrices: Matrices) -> Islands:
    model, part_of_bus, index = matrices.model, islands(matrices.case), matrices.case.bus_index
    sizes = np.where(matrices.is_running, model.sizes, 0)
    generation = np.bincount(part_of_bus[model.unit_bus], sizes, part_of_bus.max() + 1)
    is_live = generation > 0
    rank = np.argsort(np.lexsort((-generation, -np.bincount(part_of_bus, model.gross_demand) * is_live)))
    of_bus, count = np.where(is_live, rank, 0)[part_of_bus], int(is_live.sum())
    of_unit = of_bus[model.unit_bus]
    return Islands(
        total=count,
        of_bus=of_bus,
        of_unit=of_unit,
        of_phasor=np.r_[of_bus, of_unit],
        of_channel=of_bus[[index[channel.bus] for channel in matrices.channels]],
        is_fed=is_live[part_of_bus],
        weight=sizes / np.array([sizes[of_unit == island].sum() for island in range(count)])[of_unit],
        means=np.zeros(count),
        turn=np.ones(count, complex),
    )


def island_means(parts: Islands, by_unit: Real) -> Real:
    """Each island's mean of a quantity of its units."""
    return np.asarray(np.bincount(parts.of_unit, parts.weight * by_unit, parts.total), float)


def angles_ahead(matrices: Matrices, parts: Islands, frame: Complex, expected: Complex) -> Real:
    """For each island, the angle by which its part of a frame is ahead of the expected one."""
    in_islands = (np.where(parts.of_channel == island, frame, np.nan) for island in range(parts.total))
    return np.array([matrices.angle_ahead(samples, expected) for samples in in_islands])


@inner
def follow_islands(parts: Islands, plant: Plant, z: Real, angle: float) -> None:
    """Set the leads, given the main frame's `angle`."""
    for island in range(parts.total):
        parts.means[island] = 0.0
    for unit in range(len(parts.of_unit)):
        if parts.of_unit[unit] > 0:
            ahead = z[plant.angle_states[unit]] - plant.rest_angle[unit] - angle
            parts.means[parts.of_unit[unit]] += parts.weight[unit] * ahead
    for unit in range(len(parts.of_unit)):
        plant.lead[unit] = parts.means[parts.of_unit[unit]]
    for island in range(parts.total):
        parts.turn[island] = complex(math.cos(parts.means[island]), math.sin(parts.means[island]))


@inner
def turn_phasors(parts: Islands, island_of: Index, phasors: Real, is_back: bool) -> None:
    """From each island's frame to the main one; or, if `is_back`, the other way. `phasors` has pairs of parts."""
    for k in range(len(island_of)):
        turn = parts.turn[island_of[k]]
        turned = complex(phasors[2 * k], phasors[2 * k + 1]) * (turn.conjugate() if is_back else turn)
        phasors[2 * k], phasors[2 * k + 1] = turned.real, turned.imag


@inner
def find_slips(parts: Islands, plant: Plant, rates: Real, is_out_of_step: bool, slips: Real) -> bool:
    """For each unit, how fast its terminals turn: as its island does, or as itself out of step. False if all are 0."""
    for island in range(parts.total):
        parts.means[island] = 0.0
    for unit in range(len(slips)):
        parts.means[parts.of_unit[unit]] += parts.weight[unit] * rates[plant.angle_states[unit]]
    has_slip = False
    for unit in range(len(slips)):
        slip = rates[plant.angle_states[unit]] if is_out_of_step else parts.means[parts.of_unit[unit]]
        slips[unit] = SLIP_STEP * np.rint(slip / SLIP_STEP)
        has_slip |= slips[unit] != 0
    return has_slip
