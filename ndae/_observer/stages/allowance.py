"""Allowing for errors in the channels and the branches, which grow with the change since the calibration.

A calibration makes the model agree with the channels at one operating point, but cannot find every error. A ratio
that is still off by the share ε gives an error of ε·|y - y₀| once the phasor has moved from y₀ to y. So the tests
for bad data and for events widen each row's variance to σ² + ε²·|change|². The network fit keeps its weights.
"""

import math
from typing import NamedTuple

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.jit import inner
from ndae._observer.stages.network_fit import NetworkFit


class Allowance(NamedTuple):
    """The values at rest, each channel's ε, and each branch's ε times its admittance; and each row's added `variance`.

    `is_needed` is false where the recording has shown no such errors.
    """

    is_needed: bool
    phasors_at_rest: Complex
    channel_share: Real
    voltages_at_rest: Complex
    branch_ends: Index
    branch_share: Real
    variance: Real


def make_allowance(matrices: Matrices) -> Allowance:
    errors, index = matrices.channel_errors, matrices.case.bus_index
    shares = errors.allowance if errors else np.zeros(len(matrices.channels))
    closed = [branch for branch in matrices.case.branches if branch.in_service]
    return Allowance(
        is_needed=bool(shares.any()),
        phasors_at_rest=matrices.at_rest,
        channel_share=shares,
        voltages_at_rest=matrices.model.voltage,
        branch_ends=np.array([(index[b.from_bus], index[b.to_bus]) for b in closed], np.intp).reshape(-1, 2),
        branch_share=np.array([shares.max() / abs(complex(branch.r, branch.x)) for branch in closed], float),
        variance=np.zeros(matrices.layout.row_count),
    )


@inner
def update_allowance(allowance: Allowance, fit: NetworkFit) -> None:
    """Find each row's added variance for the frame that has just been fitted."""
    if not allowance.is_needed:
        return
    variance = allowance.variance
    for row in range(fit.layout.first_stator_row):
        variance[row] = 0.0
    for branch in range(len(allowance.branch_share)):
        first, second = allowance.branch_ends[branch, 0], allowance.branch_ends[branch, 1]
        across = _voltage_change(allowance, fit, first) - _voltage_change(allowance, fit, second)
        added = allowance.branch_share[branch] ** 2 * (across.real**2 + across.imag**2)
        for row in (2 * first, 2 * first + 1, 2 * second, 2 * second + 1):
            variance[row] += added
    for c in range(len(allowance.channel_share)):
        row = fit.layout.first_channel_row + 2 * c
        change = complex(fit.given[row], fit.given[row + 1]) - allowance.phasors_at_rest[c]
        variance[row] = variance[row + 1] = allowance.channel_share[c] ** 2 * (change.real**2 + change.imag**2)


@inner
def widened_trust(allowance: Allowance, precision: Real, row: int) -> float:
    """The factor by which the allowance lowers a row's precision."""
    return 1 / math.sqrt(1 + allowance.variance[row] * precision[row] ** 2)


@inner
def _voltage_change(allowance: Allowance, fit: NetworkFit, bus: int) -> complex:
    return complex(fit.xi[2 * bus], fit.xi[2 * bus + 1]) - complex(allowance.voltages_at_rest[bus])
