"""Newton's method for the power flow in polar form, sparse throughout."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from grid._network.case import Case

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Mask = NDArray[np.bool_]

_ROUNDING = 2e-15  # of the largest admittance; very short lines put the mismatch's rounding above a fixed tolerance
_DIVERGED = 1e12  # pu of mismatch


def load_polynomial(case: Case) -> Complex:
    """Each bus's demand as the coefficients of 1, |V| and |V|²."""
    parts = np.zeros((3, len(case.buses)), complex)
    for d in (load for load in case.loads if load.in_service):
        row = (complex(d.p, d.q), complex(d.p_current, d.q_current), complex(d.p_impedance, d.q_impedance))
        parts[:, case.bus_index[d.bus]] += row
    return parts


def needed_generation(admittance: sparse.csr_array, load: Complex, vm: Real, va: Real) -> Complex:
    """The power that each bus must be given to have these voltages."""
    voltage = vm * np.exp(1j * va)
    return np.asarray(voltage * np.conj(admittance @ voltage) + load[0] + load[1] * vm + load[2] * vm**2)


class NewtonResult(NamedTuple):
    vm: Real
    va: Real
    iterations: int
    mismatch: float


@dataclass
class Newton:
    """The voltage of each `held` bus is given. In its place, the reactive power that holds it is unknown.

    `suppliers` has a column for each held bus, with the share of that power that each bus gives.
    """

    admittance: sparse.csr_array
    scheduled: Complex
    load: Complex
    slack: Mask
    held: Mask
    suppliers: sparse.csr_array
    tolerance: float
    max_iterations: int

    def mismatch(self, vm: Real, va: Real) -> Complex:
        """The power that each bus needs beyond its scheduled generation."""
        return needed_generation(self.admittance, self.load, vm, va) - self.scheduled

    def free(self, vm: Real, va: Real) -> Complex:
        """The part of the mismatch that no slack or voltage control takes up."""
        power, shares = self.mismatch(vm, va), self.suppliers
        supplied = shares @ ((shares != 0).T @ power.imag)
        return np.asarray(power.real * ~self.slack + 1j * (power.imag - supplied))

    def solve(self, vm: Real, va: Real) -> NewtonResult | None:
        """From these voltages; None if it does not converge."""
        angles, sizes = np.flatnonzero(~self.slack), np.flatnonzero(~self.held)
        vm, va = vm.copy(), va.copy()
        tolerance = max(self.tolerance, _ROUNDING * np.abs(self.admittance.diagonal()).max())
        for iteration in range(self.max_iterations + 1):
            power = self.free(vm, va)
            worst = float(np.abs(power).max())
            if worst < tolerance:
                return NewtonResult(vm, va, iteration, worst) if vm.min() > 0 else None
            if not worst < _DIVERGED:
                return None
            by_angle, by_size = self._slopes(vm, va)
            by_angle, by_size = by_angle[:, angles], by_size[:, sizes]
            jacobian = sparse.block_array(
                [[by_angle[angles].real, by_size[angles].real, None], [by_angle.imag, by_size.imag, -self.suppliers]]
            )
            try:
                step = splu(jacobian.tocsc()).solve(np.concatenate([power.real[angles], power.imag]))
            except RuntimeError:
                return None
            va[angles] -= step[: len(angles)]
            vm[sizes] -= step[len(angles) : len(angles) + len(sizes)]
        return None

    def _slopes(self, vm: Real, va: Real) -> tuple[sparse.csr_array, sparse.csr_array]:
        direction = np.exp(1j * va)
        voltage = sparse.diags_array(vm * direction)
        current = np.conj(self.admittance @ (vm * direction))
        coupling = voltage @ (self.admittance @ sparse.diags_array(direction)).conj()
        by_size = coupling + sparse.diags_array(current * direction + self.load[1] + 2 * self.load[2] * vm)
        by_angle = 1j * (voltage @ sparse.diags_array(current) - coupling @ sparse.diags_array(vm))
        return sparse.csr_array(by_angle), sparse.csr_array(by_size)
