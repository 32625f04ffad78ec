"""Correcting the states with one gain for the whole grid.

    λ = W·r                              the stators' residuals r in the network fit, times their weights
    e = (information + prior)⁻¹·λ        an estimate of the error in each internal voltage
    z = z + gain·e

Each unit's e is first turned back by the angle through which its rotor has moved from rest, so that the constant gain
still points the right way in a wide swing. `ndae._observer.estimate.sampling` makes the matrices.
"""

from typing import NamedTuple

from ndae._dae.plant import Plant, internal_voltages, rates, stator_source
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.least_squares import LeastSquares
from ndae._numerics.linear import Rows, Strips, add_product, add_strip_product
from ndae._observer.diagnosis.bad_data import Removal, fit_without_bad_data
from ndae._observer.estimate.network_fit import NetworkFit, update_network
from ndae._observer.estimate.prediction import Integrator, States


class CentralCorrection(NamedTuple):
    """The constant matrices of a step, and then room for its intermediate values.

    `coupling` is the part of the rates that is linear in z - z0; see `Matrices.ties`. `to_multiplier` takes a
    normalised residual to λ, and `to_error` takes λ to e.
    """

    integrator: Integrator
    coupling: Rows
    to_multiplier: Real
    prior: Real
    to_error: Strips
    gain: Strips
    deviation: Real
    fitted_sources: Complex
    multipliers: Real
    errors: Real

    def machines_for_fit(self, plant: Plant, states: States, angle: float) -> tuple[Plant, Complex]:
        """The network fit takes the predicted internal voltages."""
        internal_voltages(plant, states.z, angle, states.emf)
        return plant, states.emf

    def find_rates(self, plant: Plant, states: States, fit: NetworkFit, angle: float, result: Real) -> None:
        """dz/dt at the fitted terminals. The plant holds z already."""
        rates(plant, fit.xi, result, states.outputs)
        if len(self.coupling.values) > 0:
            for j in range(len(result)):
                self.deviation[j] = states.z[j] - plant.z0[j]
            add_product(self.coupling, self.deviation, result)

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
        """Correct the refined prediction, and fit the network to the result."""
        # The refinement has moved the stators' sources since the fit. With all the data, λ changes by a known amount.
        for unit in range(len(states.emf)):
            self.fitted_sources[unit] = stator_source(plant, unit, states.emf[unit], fit.xi)
        internal_voltages(plant, states.z, angle, states.emf)
        is_fitted_again = not fit.state.is_complete or removal.state.count > 0
        if is_fitted_again:
            fit_without_bad_data(removal, fit, wls, plant, states.emf)

        for unit in range(len(states.emf)):
            row, source = fit.layout.first_stator_row + 2 * unit, stator_source(plant, unit, states.emf[unit], fit.xi)
            moved = 0j if is_fitted_again else source - self.fitted_sources[unit]
            residual = complex(fit.residuals[row], fit.residuals[row + 1])
            multiplier = self.to_multiplier[unit] * residual - self.prior[unit] * moved
            self.multipliers[2 * unit], self.multipliers[2 * unit + 1] = multiplier.real, multiplier.imag
            self.errors[2 * unit], self.errors[2 * unit + 1] = moved.real, moved.imag
        add_strip_product(self.to_error, self.multipliers, self.errors)
        for unit in range(len(states.emf)):
            back_to_rest = plant.turn0[unit] * plant.turn[unit].conjugate()
            error = innovations[unit] = complex(self.errors[2 * unit], self.errors[2 * unit + 1]) * back_to_rest
            self.errors[2 * unit], self.errors[2 * unit + 1] = error.real, error.imag
        add_strip_product(self.gain, self.errors, states.z)

        internal_voltages(plant, states.z, angle, states.emf)
        update_network(fit, wls, plant, states.emf)
