"""Assessing the corrected states: has the observer lost track, or has a machine slipped a pole?

The track is lost if a machine's speed or internal voltage is impossible, if a machine has settled half a turn from its
true angle with its field reversed, or if one that the PMUs barely see has left its reference unit while all others are
in step. A pole has slipped when the machines of an island fall into two groups that are more than half a turn apart.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._dae.plant import Plant
from ndae._numerics.arrays import Index, Real
from ndae._numerics.jit import inner, scalars
from ndae._observer.estimate.prediction import States
from ndae._observer.estimate.reference_frames import Islands

_FARTHEST_SPEED = 0.2  # pu from nominal; protection trips a machine at half this, even one that is out of step
_LARGEST_EMF = 10.0  # pu; an open-circuited machine at its ceiling voltage stays below this
_LONGEST_REVERSAL = 0.5  # s; a close fault can reverse an internal voltage for a moment


class Assessment(NamedTuple):
    """The main island's machines with the positions of their speeds, and each weak one with its reference unit.

    `seen` lists the machines that the PMUs see, island after island from each of `island_starts`. `rest_position` has
    each unit's angle at rest from the middle of all, and `position` is room for the same now, less the slipped turns.
    """

    units: Index
    speeds: Index
    weak_units: Index
    reference_units: Index
    seen: Index
    island_starts: Index
    rest_position: Real
    position: Real
    state: Any


def make_assessment(matrices: Matrices, parts: Islands) -> Assessment:
    """A machine that is cut off from the main island may well run away, which is no lost track."""
    model = matrices.model
    is_machine = matrices.is_running & [not unit.type.follows_grid for unit in model.units]
    is_followed = is_machine & (parts.of_unit == 0)
    units = np.flatnonzero(is_followed)
    pairs = [pair for pair in matrices.leaders.items() if is_followed[list(pair)].all()]
    weak, references = np.array(pairs, np.intp).reshape(-1, 2).T.copy()
    is_machine[list(matrices.leaders)] = False
    seen = np.flatnonzero(is_machine)
    seen, at_rest = seen[np.argsort(parts.of_unit[seen], kind="stable")], np.exp(1j * model.z0[model.angle_states])
    return Assessment(
        units=units,
        speeds=model.speed_states[units],
        weak_units=weak,
        reference_units=references,
        seen=seen,
        island_starts=np.searchsorted(parts.of_unit[seen], np.arange(parts.total + 1)),
        rest_position=np.angle(at_rest * (model.sizes @ at_rest).conjugate()),
        position=np.zeros(len(model.units)),
        state=scalars(reversed_for=0.0),
    )


@inner
def is_track_lost(assessment: Assessment, plant: Plant, states: States, is_out_of_step: bool, h: float) -> bool:
    z, state = states.z, assessment.state
    is_lost = is_reversed = False
    for k in range(len(assessment.units)):
        unit = assessment.units[k]
        is_lost |= not abs(z[assessment.speeds[k]] - 1) < _FARTHEST_SPEED
        is_reversed |= (states.emf[unit] * plant.turn[unit].conjugate()).real < 0
    for unit in assessment.seen:
        is_lost |= states.emf[unit].real ** 2 + states.emf[unit].imag ** 2 > _LARGEST_EMF**2
    for k in range(0 if is_out_of_step else len(assessment.weak_units)):
        weak, reference = assessment.weak_units[k], assessment.reference_units[k]
        is_lost |= abs(_from_rest(plant, z, weak) - _from_rest(plant, z, reference)) > math.pi
    state.reversed_for = state.reversed_for + h if is_reversed else 0.0
    return bool(is_lost or state.reversed_for > _LONGEST_REVERSAL)


@inner
def has_slipped(assessment: Assessment, plant: Plant, z: Real) -> bool:
    """Whether the positions of some island's machines have a gap of over half a turn."""
    position, has_gap = assessment.position, False
    for island in range(len(assessment.island_starts) - 1):
        machines = assessment.seen[assessment.island_starts[island] : assessment.island_starts[island + 1]]
        reached, highest = math.inf, -math.inf
        for unit in machines:
            position[unit] = assessment.rest_position[unit] + _from_rest(plant, z, unit)
            reached, highest = min(reached, position[unit]), max(highest, position[unit])
        while highest - reached > math.pi and not has_gap:  # climb from the lowest, by at most half a turn at a time
            start = reached
            for unit in machines:
                if reached < position[unit] <= start + math.pi:
                    reached = position[unit]
            has_gap = reached == start
    return has_gap


@inner
def _from_rest(plant: Plant, z: Real, unit: int) -> float:
    return float(z[plant.angle_states[unit]] - plant.rest_angle[unit])
