"""Allowing for what a calibration cannot remove, in the tests for bad data and for events.

A calibration makes the model agree with the channels at one operating point, but cannot find every error. A ratio
that is still off by the share ε gives an error of ε·|y - y₀| once the phasor has moved from y₀ to y, and an error in a
branch does the same to the balances at its ends. So the tests widen each row's variance to

    σ² + fixed + ε²·|change since the calibration|²

The fixed part covers PMUs with different filters, and machines that do not follow their data exactly. The network fit
itself keeps its weights, so that it needs no new factors.
"""

import math
from typing import NamedTuple

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.jit import inner
from ndae._observer.estimate.network_fit import NetworkFit

_PMU_ERROR = 0.01 / 6  # of a phasor; the 1 % that IEEE C37.118.1 allows a PMU then just meets the test's threshold
_EMF_ERROR = 0.005  # pu; how far a predicted internal voltage lags in a swing, which shows in its bus's balance


class Allowance(NamedTuple):
    """The values at rest, each channel's ε, and each branch's ε times its admittance; and each row's added `variance`.

    `is_needed` is false where the recording has shown no such errors.
    """

    is_needed: bool
    fixed: Real
    phasors_at_rest: Complex
    channel_share: Real
    voltages_at_rest: Complex
    branch_ends: Index
    branch_share: Real
    variance: Real


def make_allowance(matrices: Matrices) -> Allowance:
    model, errors, index = matrices.model, matrices.channel_errors, matrices.case.bus_index
    shares = errors.allowance if errors else np.zeros(len(matrices.channels))
    closed = [branch for branch in matrices.case.branches if branch.in_service]
    plant_admittance = np.bincount(model.unit_bus, matrices.is_running / model.stators[:, 1], len(index))
    fixed = np.r_[_EMF_ERROR * plant_admittance, np.zeros(len(model.units)), _PMU_ERROR * np.abs(matrices.at_rest)]
    return Allowance(
        is_needed=bool(shares.any()),
        fixed=np.repeat(fixed**2, 2),
        phasors_at_rest=matrices.at_rest,
        channel_share=shares,
        voltages_at_rest=model.voltage,
        branch_ends=np.array([(index[b.from_bus], index[b.to_bus]) for b in closed], np.intp).reshape(-1, 2),
        branch_share=np.array([shares.max() / abs(complex(branch.r, branch.x)) for branch in closed], float),
        variance=np.zeros(matrices.layout.row_count),
    )


@inner
def update_allowance(allowance: Allowance, fit: NetworkFit) -> None:
    """Find each row's added variance for the frame that has just been fitted."""
    if not allowance.is_needed:
        return
    for row in range(fit.layout.row_count):
        allowance.variance[row] = allowance.fixed[row]
    for branch in range(len(allowance.branch_share)):
        first, second = allowance.branch_ends[branch, 0], allowance.branch_ends[branch, 1]
        across = _voltage_change(allowance, fit, first) - _voltage_change(allowance, fit, second)
        _add_error(allowance, 2 * first, allowance.branch_share[branch] * across)
        _add_error(allowance, 2 * second, allowance.branch_share[branch] * across)
    for c in range(len(allowance.channel_share)):
        row = fit.layout.first_channel_row + 2 * c
        change = complex(fit.given[row], fit.given[row + 1]) - allowance.phasors_at_rest[c]
        _add_error(allowance, row, allowance.channel_share[c] * change)


@inner
def widened_trust(allowance: Allowance, precision: Real, row: int) -> float:
    """The factor by which the allowance lowers a row's precision."""
    return 1 / math.sqrt(1 + allowance.variance[row] * precision[row] ** 2)


@inner
def _add_error(allowance: Allowance, first_row: int, error: complex) -> None:
    for row in range(first_row, first_row + 2):
        allowance.variance[row] += error.real**2 + error.imag**2


@inner
def _voltage_change(allowance: Allowance, fit: NetworkFit, bus: int) -> complex:
    return complex(fit.xi[2 * bus], fit.xi[2 * bus + 1]) - complex(allowance.voltages_at_rest[bus])
