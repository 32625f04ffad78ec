"""The central observer's frame loop.

Each frame predicts with a second-order exponential integrator, fits the algebraic variables to the PMUs, and corrects
the states through the stator residuals. All of it happens in a frame that turns with the grid.
"""

from typing import NamedTuple

import numpy as np

from ndae._arrays import Complex, Real
from ndae._estimators.integrator import Integrator
from ndae._fitting.frame import DIRECTIONS, Frame, fit_again, fit_frame, refit
from ndae._fitting.least_squares import Fit
from ndae._runtime.jit import inner, kernel, zero
from ndae._runtime.linear import Rows, add_product, dense_product, dot
from ndae._runtime.plant import Plant, frame_angle, internal_voltages, rates, record


class Gains(NamedTuple):
    """The constant matrices of one step; see `ndae._estimators.sampling`."""

    integrator: Integrator
    ties: Rows
    to_multiplier: Real
    prior: Real
    mismatch: Real
    gain: Real


class Memory(NamedTuple):
    """The variables z and their rates, which carry over between frames, and scratch space."""

    z: Real
    dz: Real
    change: Real
    slope: Real
    outputs: Real
    residual: Real
    mismatch: Real
    emf: Complex
    refined_emf: Complex


def first_memory(z: Real, units: int) -> Memory:
    """The memory before any frame."""
    dz, change, slope = np.zeros((3, len(z)))
    outputs, residual, mismatch = np.zeros((3, 2 * units))
    return Memory(z, dz, change, slope, outputs, residual, mismatch, np.zeros(units, complex), np.zeros(units, complex))


@inner
def _rates(plant: Plant, ties: Rows, m: Memory, xi: Real, dz: Real) -> None:
    rates(plant, xi, dz, m.outputs)
    if len(ties.values):
        for j in range(len(dz)):
            m.change[j] = m.z[j] - plant.z0[j]
        add_product(ties, m.change, dz)


@kernel
def advance(
    plant: Plant,
    fit: Fit,
    gains: Gains,
    f: Frame,
    m: Memory,
    frames: Complex,
    values: Real,
    first: bool,
    resumed: bool,
) -> int:
    """Take frames until one does not fit, and return how many. That one is `resumed` once it has been explained.

    The very `first` frame has no interval before it to predict over.
    """
    step, stators = gains.integrator, len(f.usual)
    for n in range(len(frames)):
        predicting, waiting = n > 0 or not first, n == 0 and resumed
        if predicting and not waiting:
            add_product(step.predict, m.dz, m.z)
        angle = frame_angle(plant, m.z)
        internal_voltages(plant, m.z, angle, m.emf)
        if waiting:
            fit_again(plant, fit, f, m.emf)
        elif not fit_frame(plant, fit, f, frames[n], m.emf, angle, step.h):
            return n

        if predicting:
            _rates(plant, gains.ties, m, f.xi, m.slope)
            add_product(step.refine, m.slope, m.z)
            add_product(step.unpredict, m.dz, m.z)

            # The refinement moved the internal voltages. With all the data, that is allowed for without a new fit.
            internal_voltages(plant, m.z, angle, m.refined_emf)
            if dot(f.present, f.present) < len(f.present) or f.counters[DIRECTIONS]:
                internal_voltages(plant, m.z, angle, m.emf)
                fit_again(plant, fit, f, m.emf)
            for k in range(len(m.emf)):
                value = complex(f.residual[stators + 2 * k], f.residual[stators + 2 * k + 1]) * gains.to_multiplier[k]
                value -= gains.prior[k] * (m.refined_emf[k] - m.emf[k])
                m.residual[2 * k], m.residual[2 * k + 1] = value.real, value.imag
            dense_product(gains.mismatch, m.residual, m.mismatch)
            for k in range(len(m.emf)):
                value = complex(m.mismatch[2 * k], m.mismatch[2 * k + 1]) + m.refined_emf[k] - m.emf[k]
                value *= plant.turn0[k] * plant.turn[k].conjugate()
                m.mismatch[2 * k], m.mismatch[2 * k + 1] = value.real, value.imag
            dense_product(gains.gain, m.mismatch, m.change)
            for j in range(len(m.z)):
                m.z[j] += m.change[j]
            internal_voltages(plant, m.z, angle, m.emf)
            refit(plant, fit, f, m.emf, zero() > 0)

        _rates(plant, gains.ties, m, f.xi, m.dz)
        record(m.z, m.outputs, f.xi, angle, values[n])
    return len(frames)
