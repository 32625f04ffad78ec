"""The observer with a gain for each machine.

A sparse fit of the network gives each unit's terminal phasors. It takes nothing from the machines' estimates but
their mean angle, so one machine's error cannot reach another. Each then predicts from its own terminals, with the
electrical power as measured, and corrects by its two stator equations.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ndae._arrays import Complex, Real
from ndae._estimators.integrator import Integrator, least_substeps, make_integrator
from ndae._estimators.observer import Observer
from ndae._estimators.observer_kernel import Memory
from ndae._fitting.frame import Frame, fit_again, fit_frame, network_fit
from ndae._fitting.least_squares import Fit
from ndae._regions.region import Region
from ndae._runtime.jit import inner, kernel
from ndae._runtime.linear import Rows, add_product, rows
from ndae._runtime.plant import Plant, compile_plant, frame_angle, internal_voltages, rates, record
from ndae._system.matrices import Matrices
from ndae._system.model import Model
from ndae._system.unit import Unit

SWING = 0.3  # pu; how far the fit expects an internal voltage to be from its place at rest


class MachineGains(NamedTuple):
    """A row of `stator` holds r, xd, xq and the acceleration by unit power. `resting` is the plant at rest."""

    integrator: Integrator
    gain: Rows
    stator: Real
    resting: Plant
    resting_emf: Complex


def terminal_fit(matrices: Matrices) -> Fit:
    """The fit of the terminal phasors. Units on one bus share a change in current as their admittances do."""
    model = matrices.model
    impedance = np.array([math.hypot(unit.r, (unit.xd + unit.xq) / 2) for unit in model.units])
    typical = (np.bincount(model.unit_bus, impedance) / np.maximum(np.bincount(model.unit_bus), 1))[model.unit_bus]
    return network_fit(matrices, SWING * np.sqrt(impedance / typical))


def acceleration(unit: Unit) -> float:
    """dω/dt for a power of 1 on the system base."""
    return 1 / (2 * unit.machine["H"] * unit.rating)


def terminal_jacobian(unit: Unit) -> Real:
    """The derivatives of (rates, ed, eq) by (variables, vd, vq, id, iq), with the measured power taken as exact."""
    n = len(unit.start)
    J = unit.type.jacobian(unit.arguments(unit.start)).reshape(n + 2, n + 4)
    J[1] *= np.isin((*unit.type.kinds, "", "", "", ""), ["speed", "pm"])
    return J


class DecentralizedObserver(Observer):
    """Runs a gain from the two stator residuals to the variables of each unit."""

    def __init__(self, matrices: Matrices, gains: Sequence[Real], region: Region) -> None:
        model, substeps = matrices.model, least_substeps(matrices.rate)
        jacobians = [terminal_jacobian(unit)[:-2, :-4] for unit in model.units]
        integrator, _ = make_integrator(jacobians, 1 / (matrices.rate * substeps))
        stator = np.column_stack([model.stators, list(map(acceleration, model.units))])
        self._gains = MachineGains(integrator, rows(sparse.block_diag(gains)), stator, *_at_rest(model))
        super().__init__(matrices, matrices.rate, substeps, region, advance_machines)

    def _prepare(self, matrices: Matrices) -> tuple[Fit, MachineGains]:
        return terminal_fit(matrices), self._gains


def _at_rest(model: Model) -> tuple[Plant, Complex]:
    plant, emf = compile_plant(model), np.zeros(len(model.units), complex)
    internal_voltages(plant, model.z0, 0.0, emf)
    return plant, emf


@inner
def _local_rates(plant: Plant, gains: MachineGains, m: Memory, xi: Real, angle: float, dz: Real) -> None:
    """The rates at `m.z`, and in `m.residual` what the stator equations lack there, d-axis first."""
    internal_voltages(plant, m.z, angle, m.emf)
    rates(plant, xi, dz, m.outputs)
    for k in range(len(m.emf)):
        at, own = plant.offsets[k + 1] - plant.offsets[k], plant.arguments[k]
        vd, vq, i_d, iq = own[at], own[at + 1], own[at + 2], own[at + 3]
        r, xd, xq, internal = gains.stator[k, 0], gains.stator[k, 1], gains.stator[k, 2], m.emf[k] / plant.turn[k]
        lack_d, lack_q = vd + r * i_d - xq * iq + internal.imag, vq + r * iq + xd * i_d - internal.real
        m.residual[2 * k], m.residual[2 * k + 1] = lack_d, lack_q
        dz[plant.offsets[k] + 1] -= gains.stator[k, 3] * (lack_d * i_d + lack_q * iq)


@kernel
def advance_machines(
    plant: Plant,
    fit: Fit,
    gains: MachineGains,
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
    step = gains.integrator
    for n in range(len(frames)):
        predicting, waiting = n > 0 or not first, n == 0 and resumed
        if predicting and not waiting:
            add_product(step.predict, m.dz, m.z)
        angle = frame_angle(plant, m.z)
        if waiting:
            fit_again(gains.resting, fit, f, gains.resting_emf)
        elif not fit_frame(gains.resting, fit, f, frames[n], gains.resting_emf, angle, step.h):
            return n
        if predicting:
            _local_rates(plant, gains, m, f.xi, angle, m.slope)
            add_product(step.refine, m.slope, m.z)
            add_product(step.unpredict, m.dz, m.z)
            _local_rates(plant, gains, m, f.xi, angle, m.slope)
            add_product(gains.gain, m.residual, m.z)
        _local_rates(plant, gains, m, f.xi, angle, m.dz)
        record(m.z, m.outputs, f.xi, angle, values[n])
    return len(frames)
