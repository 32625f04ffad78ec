"""Running a gain for each machine."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ndae._calibration.coverage import terminal_deviations
from ndae._dae.matrices import Matrices
from ndae._dae.plant import compile_plant, internal_voltages
from ndae._dae.unit import Unit
from ndae._numerics.arrays import Real
from ndae._numerics.linear import rows
from ndae._observer.gain import Gain
from ndae._observer.stages.machine_correction import MachineCorrection
from ndae._observer.stages.prediction import least_substeps, make_integrator


class MachineGains(Gain):
    """For each unit, a gain from its two stator residuals to its variables."""

    def __init__(self, designed: Matrices, gains: Sequence[Real]) -> None:
        super().__init__(designed, 1 / (designed.rate * least_substeps(designed.rate)))
        self._gain = rows(sparse.block_diag(gains))
        jacobians = [terminal_jacobian(unit)[:-2, :-4] for unit in designed.model.units]
        self._integrator, _ = make_integrator(jacobians, self.h)

    def carried_to(self, matrices: Matrices) -> "MachineGains":
        """Each machine's step depends on its own terminals alone, so it stays as it was certified."""
        return self

    def is_stable(self) -> bool:
        """The certificate says so within its region, and the estimate marks the frames that leave it."""
        return True

    def deviations(self, matrices: Matrices) -> Real:
        return terminal_deviations(matrices)

    def correction(self, matrices: Matrices) -> MachineCorrection:
        model = matrices.model
        plant, emf = compile_plant(model), np.zeros(len(model.units), complex)
        plant.running[:] = matrices.is_running
        internal_voltages(plant, model.z0, 0.0, emf)
        return MachineCorrection(
            integrator=self._integrator,
            gain=self._gain,
            stators=model.stators,
            acceleration=np.array([acceleration(unit) for unit in model.units]),
            speeds=model.speed_states,
            resting_plant=plant,
            resting_emf=emf,
            stator_residuals=np.zeros(2 * len(model.units)),
        )


def acceleration(unit: Unit) -> float:
    """dω/dt for a power of 1 on the system base."""
    return 1 / (2 * unit.machine["H"] * unit.rating)


def terminal_jacobian(unit: Unit) -> Real:
    """The derivatives of (rates, ed, eq) by (variables, vd, vq, id, iq), with the measured power taken as exact."""
    n, kinds = len(unit.start), unit.type.kinds
    J = unit.type.jacobian(unit.arguments(unit.start)).reshape(n + 2, n + 4)
    is_mechanical = np.pad(np.isin(kinds, ["speed", "pm"]), (0, 4))
    J[kinds.index("speed"), ~is_mechanical] = 0
    return J
