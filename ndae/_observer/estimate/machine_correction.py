"""Correcting each machine's states with its own gain: z = z + gain·r, where r is what its two stator equations lack.

The network fit takes nothing from the machines' estimates but their mean angle, so one machine's error cannot reach
another. Each predicts from its own fitted terminals, with the electrical power as measured there.

There are two exceptions, in which the fit takes a machine's own prediction: when its rotor is far from rest, and when a
fault at its bus hides its current.
"""

from typing import NamedTuple

from ndae._dae.plant import Plant, internal_voltages, rates, terminal_of
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.least_squares import LeastSquares
from ndae._numerics.linear import Rows, add_product
from ndae._observer.diagnosis.bad_data import Removal
from ndae._observer.estimate.network_fit import NetworkFit
from ndae._observer.estimate.prediction import Integrator, States, is_far_from_rest


class MachineCorrection(NamedTuple):
    """A row of `stators` holds r, xd and xq. `acceleration` is dω/dt for unit power, and `speeds` says where ω is."""

    integrator: Integrator
    gain: Rows
    stators: Real
    acceleration: Real
    speeds: Index
    resting_emf: Complex
    fitted_plant: Plant
    fitted_emf: Complex
    stator_residuals: Real

    def machines_for_fit(self, plant: Plant, states: States, angle: float) -> tuple[Plant, Complex]:
        """The network fit takes the internal voltages at rest, and holds them loosely."""
        is_predicted = False
        for unit in range(len(states.emf)):
            self.fitted_plant.turn[unit], self.fitted_emf[unit] = plant.turn0[unit], self.resting_emf[unit]
            if states.is_unseen[unit] or is_far_from_rest(plant, states, unit, angle):
                if not is_predicted:
                    internal_voltages(plant, states.z, angle, states.emf)
                    is_predicted = True
                self.fitted_plant.turn[unit], self.fitted_emf[unit] = plant.turn[unit], states.emf[unit]
        return self.fitted_plant, self.fitted_emf

    def find_rates(self, plant: Plant, states: States, fit: NetworkFit, angle: float, result: Real) -> None:
        """dz/dt at the fitted terminals, and the stator residuals there, d-axis first."""
        internal_voltages(plant, states.z, angle, states.emf)
        rates(plant, fit.xi, result, states.outputs)
        for unit in range(len(states.emf)):
            vd, vq, i_d, iq = terminal_of(plant, unit)
            r, xd, xq = self.stators[unit, 0], self.stators[unit, 1], self.stators[unit, 2]
            internal = states.emf[unit] / plant.turn[unit]  # eq - j·ed
            d_residual = vd + r * i_d - xq * iq + internal.imag
            q_residual = vq + r * iq + xd * i_d - internal.real
            if states.is_unseen[unit]:  # its fitted current only repeats its prediction
                d_residual = q_residual = 0.0
            self.stator_residuals[2 * unit], self.stator_residuals[2 * unit + 1] = d_residual, q_residual
            measured_less_modelled_power = d_residual * i_d + q_residual * iq
            result[self.speeds[unit]] -= self.acceleration[unit] * measured_less_modelled_power

    def correct(
        self,
        plant: Plant,
        states: States,
        fit: NetworkFit,
        wls: LeastSquares,
        removal: Removal,
        angle: float,
        innovations: Complex,
    ) -> None:
        """Correct the refined prediction."""
        self.find_rates(plant, states, fit, angle, states.new_rates)
        for unit in range(len(innovations)):
            innovations[unit] = complex(self.stator_residuals[2 * unit], self.stator_residuals[2 * unit + 1])
        add_product(self.gain, self.stator_residuals, states.z)
