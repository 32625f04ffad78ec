"""The observer's frame loop.

Each frame predicts with a second-order exponential integrator, fits the algebraic variables to the PMUs, and corrects
the states through the stator residuals. All of it happens in a frame that turns with the grid.
"""

import math
from typing import NamedTuple

from ndae._arrays import Complex, Real
from ndae._estimators.anomalies import Anomalies, explain
from ndae._runtime.jit import kernel
from ndae._runtime.linear import Factors, Rows, add_product, dense_product, solve
from ndae._runtime.plant import Plant, frame_angle, internal_voltages, rates, record, sources

_MOST_CAUSES = 3


class Fit(NamedTuple):
    """The least-squares fit: normal·ξ = by_frame·y + by_source·s, and λ = stator·ξ + stator_weight·s.

    The last two fields give the data of `ndae._estimators.anomalies` their place in the fit, and their weight.
    """

    normal: Factors
    by_frame: Rows
    by_source: Rows
    stator: Rows
    stator_weight: Real
    by_data: Rows
    data_weight: Real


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
    """What carries over between frames (z, dz, xi, and the seconds a machine may be hidden), and scratch space."""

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
    for j in range(len(m.residual)):
        m.residual[j] = fit.stator_weight[j] * m.s[len(m.s) - len(m.residual) + j]
    add_product(fit.stator, m.xi, m.residual)


@kernel
def _rates(plant: Plant, gains: Gains, m: Memory, dz: Real) -> None:
    rates(plant, m.xi, dz, m.outputs)
    if len(gains.ties.values):
        for j in range(len(dz)):
            m.change[j] = m.z[j] - plant.z0[j]
        add_product(gains.ties, m.change, dz)


@kernel
def advance(
    plant: Plant, fit: Fit, anomalies: Anomalies, gains: Gains, m: Memory, frames: Complex, values: Real, first: bool
) -> None:
    """Take the frames in turn. The very `first` one has no interval before it to predict over."""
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
        add_product(fit.by_frame, m.y, m.from_frame)
        _fit(plant, fit, m, angle)
        for cause in range(_MOST_CAUSES):
            if not explain(anomalies, fit.data_weight, m.xi, m.s, m.y, m.residual, m.allowance, gains.h, cause == 0):
                break
            add_product(fit.by_data, anomalies.residual, m.from_frame)
            _fit(plant, fit, m, angle)

        if predicting:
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
