"""The central observer's frame loop.

Each frame predicts with a second-order exponential integrator, fits the algebraic variables to the PMUs, and corrects
the states through the stator residuals. All of it happens in a frame that turns with the grid.
"""

from typing import NamedTuple

import numpy as np

from ndae._arrays import Complex, Real
from ndae._estimators.integrator import Integrator
from ndae._fitting.network import Frame, Network, fit_again, fit_frame, refit
from ndae._runtime.jit import kernel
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


@kernel
def _rates(plant: Plant, ties: Rows, m: Memory, xi: Real, dz: Real) -> None:
    rates(plant, xi, dz, m.outputs)
    if len(ties.values):
        for j in range(len(dz)):
            m.change[j] = m.z[j] - plant.z0[j]
        add_product(ties, m.change, dz)


@kernel
def advance(
    plant: Plant,
    network: Network,
    gains: Gains,
    f: Frame,
    m: Memory,
    frames: Complex,
    marks: np.ndarray,
    values: Real,
    first: bool,
) -> int:
    """Take the frames in turn and return how many, or minus that if a lasting misfit needs a look.

    The very `first` frame has no interval before it to predict over.
    """
    step, stators = gains.integrator, len(f.xi) - len(m.residual)
    for n in range(len(frames)):
        predicting = n > 0 or not first
        if predicting:
            add_product(step.predict, m.dz, m.z)
        angle = frame_angle(plant, m.z)
        internal_voltages(plant, m.z, angle, m.emf)
        lasting = fit_frame(plant, network, f, frames[n], marks[n], m.emf, angle, step.h)

        if predicting:
            _rates(plant, gains.ties, m, f.xi, m.slope)
            add_product(step.refine, m.slope, m.z)
            add_product(step.unpredict, m.dz, m.z)

            # The refinement moved the internal voltages. With all the data, that is allowed for without a new fit.
            internal_voltages(plant, m.z, angle, m.refined_emf)
            if dot(f.present, f.present) < len(f.present) or f.causes[0, 0] >= 0:
                internal_voltages(plant, m.z, angle, m.emf)
                fit_again(plant, network, f, m.emf)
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
            refit(plant, network.fit, f, m.emf)

        _rates(plant, gains.ties, m, f.xi, m.dz)
        record(m.z, m.outputs, f.xi, angle, values[n])
        if lasting:
            return -n - 1
    return len(frames)
