"""Assessing the corrected states: has the observer lost track?

It has if a machine's speed is impossible or not a number, if a machine has settled half a turn from its true angle
with its field reversed, or if one that the PMUs barely see has slipped a pole against its leader.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._dae.plant import Plant
from ndae._numerics.arrays import Index
from ndae._numerics.jit import inner, scalars
from ndae._observer.estimate.prediction import States

_FARTHEST_SPEED = 0.2  # pu from nominal; protection trips a machine at half this, even one that is out of step
_LONGEST_REVERSAL = 0.5  # s; a close fault can reverse an internal voltage for a moment


class Assessment(NamedTuple):
    """For each unit, its position and that of its speed; and the angles of each weak unit and its leader."""

    units: Index
    speeds: Index
    weak_angles: Index
    leader_angles: Index
    state: Any


def make_assessment(matrices: Matrices, plant: Plant) -> Assessment:
    """For the machines that the reference frame follows. One that is cut off from them may well run away."""
    model = matrices.model
    is_followed = (plant.frame_weight > 0) & [not unit.type.follows_grid for unit in model.units]
    units = np.flatnonzero(is_followed)
    pairs = [pair for pair in matrices.leaders.items() if is_followed[list(pair)].all()]
    weak, leaders = np.array(pairs, np.intp).reshape(-1, 2).T
    return Assessment(
        units=units,
        speeds=model.speed_states[units],
        weak_angles=model.angle_states[weak],
        leader_angles=model.angle_states[leaders],
        state=scalars(reversed_for=0.0, is_lost=False),
    )


@inner
def is_track_lost(assessment: Assessment, plant: Plant, states: States, h: float) -> bool:
    """Assess the states, and note the result as `state.is_lost`."""
    z, state = states.z, assessment.state
    is_lost = is_reversed = False
    for k in range(len(assessment.units)):
        unit = assessment.units[k]
        is_lost |= not abs(z[assessment.speeds[k]] - 1) < _FARTHEST_SPEED
        is_reversed |= (states.emf[unit] * plant.turn[unit].conjugate()).real < 0
    for k in range(len(assessment.weak_angles)):
        weak, leader = assessment.weak_angles[k], assessment.leader_angles[k]
        is_lost |= abs(z[weak] - plant.z0[weak] - (z[leader] - plant.z0[leader])) > math.pi
    state.reversed_for = state.reversed_for + h if is_reversed else 0.0
    state.is_lost = is_lost or state.reversed_for > _LONGEST_REVERSAL
    return bool(state.is_lost)
