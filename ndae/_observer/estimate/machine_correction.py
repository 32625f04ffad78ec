"""Correcting each machine's states with its own gain: z = z + gain·r, where r is what its two stator equations lack.

The network fit takes nothing from the machines' estimates but their mean angle, so one machine's error cannot reach
another. Each predicts from its own fitted terminals, with the electrical power as measured there.

There are three exceptions, in which the fit takes a machine's own prediction: when its rotor is far from rest, when a
fault at its bus hides its current, and when the safety net has loosened the network that shows it.
"""

from typing import NamedTuple

from ndae._dae.plant import Plant, internal_voltages, rates
from ndae._dae.stator import impedances_in, stator_residual
from ndae._dae.terminal import terminal_of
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
    is_loosened: bool

    def machines_for_fit(self, plant: Plant, states: States, angle: float) -> tuple[Plant, Complex]:
        """The network fit takes the internal voltages at rest, and holds them loosely."""
        is_predicted = False
        for unit in range(len(states.emf)):
            self.fitted_plant.turn[unit], self.fitted_emf[unit] = plant.turn0[unit], self.resting_emf[unit]
            if self.is_loosened or states.is_unseen[unit] or is_far_from_rest(plant, states, unit, angle):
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
            voltage, current = terminal_of(plant, unit, plant.offsets[unit + 1] - plant.offsets[unit])
            emf = states.emf[unit] / plant.turn[unit]
            lacking = -stator_residual(impedances_in(self.stators, unit), emf, voltage, current)
            if states.is_unseen[unit]:  # its fitted current only repeats its prediction
                lacking = 0j
            self.stator_residuals[2 * unit], self.stator_residuals[2 * unit + 1] = -lacking.imag, lacking.real
            measured_less_modelled_power = (lacking * current.conjugate()).real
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
