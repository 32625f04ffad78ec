"""Running a gain for each machine."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lmi.support.frequency_response import Step
from ndae._calibration.coverage import terminal_deviations
from ndae._dae.matrices import Matrices
from ndae._dae.plant import compile_plant, internal_voltages
from ndae._dae.unit import Unit
from ndae._numerics.arrays import Index, Real, real_form
from ndae._numerics.linear import rows
from ndae._observer.estimate.gain import Gain
from ndae._observer.estimate.machine_correction import MachineCorrection
from ndae._observer.estimate.prediction import least_substeps, make_integrator


class MachineGains(Gain):
    """For each unit, a gain from its two stator residuals to its variables."""

    def __init__(self, designed: Matrices, gains: Sequence[Real]) -> None:
        super().__init__(designed, 1 / (designed.rate * least_substeps(designed.rate)))
        self._gain = sparse.csr_array(sparse.block_diag(gains))
        jacobians = [terminal_jacobian(unit)[:-2, :-4] for unit in designed.model.units]
        self._integrator, self._step_matrices = make_integrator(jacobians, designed.model.kinds == "angle", self.h)

    def carried_to(self, matrices: Matrices) -> "MachineGains":
        """Each machine's step depends on its own terminals alone, so it stays as it was certified."""
        return self

    def is_stable(self) -> bool:
        """The certificate says so within its region, and the estimate marks the frames that leave it."""
        return True

    def deviations(self, matrices: Matrices) -> Real:
        return terminal_deviations(matrices)

    def correction(
        self, matrices: Matrices, lost_pmu: int | None = None, thrown: tuple[int, ...] = ()
    ) -> MachineCorrection:
        model = matrices.model
        plant, emf = compile_plant(model), np.zeros(len(model.units), complex)
        plant.running[:] = matrices.is_running
        internal_voltages(plant, model.z0, 0.0, emf)
        return MachineCorrection(
            integrator=self._integrator,
            gain=rows(self._gain),
            stators=model.stators,
            acceleration=np.array([acceleration(unit) for unit in model.units]),
            speeds=model.speed_states,
            resting_emf=emf,
            fitted_plant=plant,
            fitted_emf=emf.copy(),
            stator_residuals=np.zeros(2 * len(model.units)),
            is_loosened=matrices._added_errors is not None,
        )

    def linear_step(self, matrices: Matrices, estimated: Index, lost_pmu: int | None = None) -> Step:
        """One step in these matrices, linearised at their rest. Its state ends with the reference frame's angle."""
        model, (first, second, back) = matrices.model, self._step_matrices
        n, speeds = len(model.z0), model.speed_states
        # The residuals in each rotor's frame, d-axis first, and the rates with the measured power, by (z, ξ).
        to_rotor = real_form(sparse.diags_array(-1j * np.exp(-1j * model.z0[model.angle_states])))
        residuals = to_rotor @ model.jacobian[-2 * len(model.units) :]
        currents = -to_rotor @ model.xi0[len(model.buses) :].view(float)
        power = (sparse.diags_array(currents) @ residuals).toarray().reshape(len(speeds), 2, -1).sum(axis=1)
        rates = model.jacobian[:n].toarray()
        rates[speeds] -= np.array([acceleration(unit) for unit in model.units])[:, None] * power

        # From here on each quantity is a matrix on (z, angle, the old frame, the new frame).
        by_frame, by_angle = _linear_fit(matrices, lost_pmu)
        z, angle, old, new = np.split(np.eye(n + 1 + 2 * by_frame.shape[1]), [n, n + 1, n + 1 + by_frame.shape[1]])
        old_rates = rates @ np.vstack([z, by_frame @ old + by_angle @ angle])
        guess = z + first @ old_rates
        angle = model.sizes[None] / model.sizes.sum() @ guess[model.angle_states]
        xi = by_frame @ new + by_angle @ angle
        z = guess + second @ (rates @ np.vstack([guess, xi])) + back @ old_rates
        z = z + self._gain @ (residuals @ np.vstack([z, xi]))
        by_state, by_old, by_new = np.hsplit(np.vstack([z[estimated], angle]), [n + 1, n + 1 + len(old)])
        return Step(by_state[:, np.r_[estimated, n]], by_old, by_new)


def _linear_fit(matrices: Matrices, lost_pmu: int | None) -> tuple[Real, Real]:
    """The fitted ξ by a frame, and by the angle of the reference frame in which the machines are taken to rest."""
    precision, first = 1 / terminal_deviations(matrices), matrices.layout.first_channel_row
    precision[first:] *= np.repeat([channel.bus != lost_pmu for channel in matrices.channels], 2)
    weighted = sparse.csr_array(sparse.diags_array(precision) @ matrices.fit_matrix)
    by_frame = splu((weighted.T @ weighted).tocsc()).solve(weighted[first:].T.toarray() * precision[first:])
    turned = (1j * matrices.model.xi0).view(float)[:, None]
    return by_frame, turned - by_frame @ (matrices.measured @ turned)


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
