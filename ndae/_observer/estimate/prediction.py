"""Predicting the states: a second-order exponential Runge-Kutta step on each unit's own Jacobian J.

    z¹ = z + h·φ1(hJ)·f(z)                              the first guess, from the rates at the last frame
    z² = z¹ + h·φ2(hJ)·(f(z¹) - f(z) - J·(z¹ - z))      refined with the rates at this frame

φ1(x) = (eˣ - 1)/x and φ2(x) = (eˣ - 1 - x)/x². The step is stable however fast a unit's own poles are.

J has what a rotor does when it moves against terminals that stand still. Off nominal frequency the terminals turn with
it, so that common *slip* is taken out of the angle's rate in both stages, and added to the angle alone.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ndae._dae.plant import Plant
from ndae._dae.weights import EMF_SWING
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.jit import inner
from ndae._numerics.linear import Strips, add_strip_product, strips

_FAR_FROM_REST = 3 * EMF_SWING  # rad; for a rotor further off, its internal voltage at rest would be an outlier
_LONGEST_STEP = 0.05  # s; about ten steps to a cycle of the fastest electromechanical swing


class States(NamedTuple):
    """The estimate z with its `rates`, and what follows from it: each unit's `emf`, and its Pm and Efd as `outputs`.

    `last_z` and `last_rates` are those from before the latest prediction, and `slips` those that it took. A unit
    `is_unseen` while a fault at its bus hides its current. It `is_thrown` for a while after that, and while it slips.
    """

    z: Real
    rates: Real
    new_rates: Real
    last_z: Real
    last_rates: Real
    emf: Complex
    outputs: Real
    slips: Real
    is_unseen: np.ndarray
    is_thrown: np.ndarray


class Integrator(NamedTuple):
    """z¹ = z + first·f(z), and z² = z¹ + second·f(z¹) + back·f(z). A slip of 1 rad/s adds the last two."""

    h: float
    first: Strips
    second: Strips
    back: Strips
    first_by_slip: Real
    second_by_slip: Real


def make_states(z: Real, units: int) -> States:
    """The states before any frame."""
    rates, new_rates, last_rates = np.zeros((3, len(z)))
    return States(
        z=z,
        rates=rates,
        new_rates=new_rates,
        last_z=z.copy(),
        last_rates=last_rates,
        emf=np.zeros(units, complex),
        outputs=np.zeros(2 * units),
        slips=np.zeros(units),
        is_unseen=np.zeros(units, bool),
        is_thrown=np.zeros(units, bool),
    )


def least_substeps(rate: float) -> int:
    """How many steps a frame period needs to be accurate."""
    return math.ceil(1 / (rate * _LONGEST_STEP) - 1e-6)


def step_matrices(J: Real, h: float) -> tuple[Real, Real, Real]:
    """The three matrices of `Integrator` for one unit."""
    n = len(J)
    chain = np.eye(3 * n, k=n)
    chain[:n, :n] = h * J
    _, first, second = np.split(h * linalg.expm(chain)[:n], 3, axis=1)
    return first, second, -second - second @ J @ first


def make_integrator(
    jacobians: Sequence[Real], is_angle: np.ndarray, h: float
) -> tuple[Integrator, list[sparse.csr_array]]:
    """The step for all the units, for the kernels and as sparse matrices."""
    blocks = zip(*(step_matrices(J, h) for J in jacobians), strict=True)
    first, second, back = (sparse.csr_array(sparse.block_diag(by_unit)) for by_unit in blocks)
    turn = is_angle.astype(float)
    by_slip = h * turn - first @ turn, -((second + back) @ turn)
    return Integrator(h, strips(first), strips(second), strips(back), *by_slip), [first, second, back]


@inner
def remember(states: States, angles: Index, h: float, has_lost_sample: bool) -> None:
    """Keep the states, so that the next frame can be taken again.

    If the latest frame was the first to lack a sample, that may have been one that showed a step. So the states from
    before it stay, and only the rotors' `angles` move on.
    """
    if has_lost_sample:
        for j in angles:
            states.last_z[j] += h * states.last_rates[j]
    else:
        for j in range(len(states.z)):
            states.last_z[j], states.last_rates[j] = states.z[j], states.rates[j]


@inner
def predict(integrator: Integrator, states: States) -> None:
    """Move z to z¹."""
    add_strip_product(integrator.first, states.rates, states.z)


@inner
def refine(integrator: Integrator, states: States) -> None:
    """Move z from z¹ to z², given f(z¹) as `new_rates`."""
    add_strip_product(integrator.second, states.new_rates, states.z)
    add_strip_product(integrator.back, states.rates, states.z)


@inner
def add_slips(by_slip: Real, offsets: Index, states: States) -> None:
    """Add to z what each unit's slip changes in a stage."""
    for unit in range(len(states.slips)):
        for j in range(offsets[unit], offsets[unit + 1]):
            states.z[j] += states.slips[unit] * by_slip[j]


@inner
def is_far_from_rest(plant: Plant, states: States, unit: int, angle: float) -> bool:
    """In its island's reference frame, given the main one's `angle`."""
    ahead = states.z[plant.angle_states[unit]] - plant.rest_angle[unit] - angle - plant.lead[unit]
    return bool(abs(ahead) > _FAR_FROM_REST)
