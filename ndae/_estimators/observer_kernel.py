"""The observer's frame loop.

Each frame predicts with a second-order exponential integrator, fits the algebraic variables to the PMUs, and corrects
the states through the stator residuals. All of it happens in a frame that turns with the grid.
"""

import math
from typing import NamedTuple

from ndae._arrays import Complex, Real
from ndae._runtime.jit import kernel
from ndae._runtime.linear import Factors, Rows, add_product, dense_product, solve
from ndae._runtime.plant import Plant, frame_angle, internal_voltages, rates, record, sources

# The fit for faults is not the certified one and lowers the loop gain, so it is rationed: to this many seconds at a
# stretch, earned back at this share of the time in which the balances hold.
_LONGEST_FAULT = 0.35
_FAULT_DUTY = 0.1


class Fit(NamedTuple):
    """The least-squares fit: normal·ξ = by_frame·y + by_source·s, and λ = stator·ξ + stator_weight·s."""

    normal: Factors
    by_frame: Rows
    by_source: Rows
    stator: Rows
    stator_weight: Real


class Fits(NamedTuple):
    """The designed fit, and one that hardly trusts the current balances, for frames in which one of them fails.

    balance·ξ + balance_weight·s is each bus's stray current, in units of the largest that is plausible.
    """

    usual: Fit
    faulted: Fit
    balance: Rows
    balance_weight: Real


class Gains(NamedTuple):
    """The constant matrices of one step; see `ndae._estimators.sampling`."""

    h: float
    predict: Rows
    refine: Rows
    unpredict: Rows
    ties: Rows
    prior: Real
    mismatch: Real
    gain: Real


class Memory(NamedTuple):
    """What carries over between frames (z, dz, xi, the seconds left to the fit for faults), and scratch space."""

    z: Real
    dz: Real
    xi: Real
    allowance: Real
    outputs: Real
    change: Real
    slope: Real
    y: Real
    s: Real
    from_frame: Real
    right: Real
    residual: Real
    mismatch: Real
    emf: Complex
    refined_emf: Complex


@kernel
def _fit(plant: Plant, fit: Fit, m: Memory, angle: float) -> None:
    internal_voltages(plant, m.z, angle, m.emf)
    sources(plant, m.emf, m.xi, m.s)
    for j in range(len(m.right)):
        m.right[j] = m.from_frame[j]
    add_product(fit.by_source, m.s, m.right)
    solve(fit.normal, m.right, m.xi)


@kernel
def _implausible(fits: Fits, m: Memory) -> bool:
    """Whether the fit needs a stray current that only a fault explains."""
    for j in range(len(fits.balance_weight)):
        m.right[j] = fits.balance_weight[j] * m.s[j]
    add_product(fits.balance, m.xi, m.right)
    worst = 0.0
    for j in range(0, len(fits.balance_weight), 2):
        worst = max(worst, m.right[j] ** 2 + m.right[j + 1] ** 2)
    return worst > 1


@kernel
def _rates(plant: Plant, gains: Gains, m: Memory, dz: Real) -> None:
    rates(plant, m.xi, dz, m.outputs)
    if len(gains.ties.values):
        for j in range(len(dz)):
            m.change[j] = m.z[j] - plant.z0[j]
        add_product(gains.ties, m.change, dz)


@kernel
def advance(plant: Plant, fits: Fits, gains: Gains, m: Memory, frames: Complex, values: Real, first: bool) -> None:
    """Take the frames in turn. The very `first` one has no interval before it to predict over."""
    stator = len(m.xi) - len(m.residual)
    for n in range(len(frames)):
        predicting = n > 0 or not first
        if predicting:
            add_product(gains.predict, m.dz, m.z)
        angle = frame_angle(plant, m.z)
        back = complex(math.cos(angle), -math.sin(angle))
        for c in range(frames.shape[1]):
            turned = frames[n, c] * back
            m.y[2 * c], m.y[2 * c + 1] = turned.real, turned.imag
        for j in range(len(m.from_frame)):
            m.from_frame[j] = 0.0
        fit = fits.usual
        add_product(fit.by_frame, m.y, m.from_frame)
        _fit(plant, fit, m, angle)
        if not _implausible(fits, m):
            m.allowance[0] = min(m.allowance[0] + _FAULT_DUTY * gains.h, _LONGEST_FAULT)
        elif m.allowance[0] >= gains.h:
            m.allowance[0] -= gains.h
            fit = fits.faulted
            _fit(plant, fit, m, angle)

        if predicting:
            for j in range(len(m.residual)):
                m.residual[j] = fit.stator_weight[j] * m.s[stator + j]
            add_product(fit.stator, m.xi, m.residual)
            _rates(plant, gains, m, m.slope)
            add_product(gains.refine, m.slope, m.z)
            add_product(gains.unpredict, m.dz, m.z)

            # The refinement moved the internal voltages; allow for that without fitting again.
            internal_voltages(plant, m.z, angle, m.refined_emf)
            for k in range(len(m.emf)):
                moved = m.refined_emf[k] - m.emf[k]
                m.residual[2 * k] -= gains.prior[k] * moved.real
                m.residual[2 * k + 1] -= gains.prior[k] * moved.imag
            dense_product(gains.mismatch, m.residual, m.mismatch)
            for k in range(len(m.emf)):
                value = complex(m.mismatch[2 * k], m.mismatch[2 * k + 1]) + m.refined_emf[k] - m.emf[k]
                value *= plant.turn0[k] * plant.turn[k].conjugate()
                m.mismatch[2 * k], m.mismatch[2 * k + 1] = value.real, value.imag
            dense_product(gains.gain, m.mismatch, m.change)
            for j in range(len(m.z)):
                m.z[j] += m.change[j]
            _fit(plant, fit, m, angle)

        _rates(plant, gains, m, m.dz)
        record(m.z, m.outputs, m.xi, angle, values[n])
