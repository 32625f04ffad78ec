"""Newton's power flow in polar form, sparse throughout."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from grid._errors import PowerFlowError
from grid._network.admittance import admittance_matrix
from grid._network.case import Case
from grid._network.topology import energised, islands

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class PowerFlow:
    """A solved case. `voltage` and `demand` follow `case.buses`, `generation` follows `case.generators`.

    A bus that no generator feeds has a voltage of zero.
    """

    case: Case
    vm: Real
    va: Real
    demand: Complex
    generation: Complex
    iterations: int
    mismatch: float

    @property
    def voltage(self) -> Complex:
        """The bus voltage phasors."""
        return self.vm * np.exp(1j * self.va)

    def to_frame(self) -> pd.DataFrame:
        """A table with the columns `bus`, `vm` and `va_deg`."""
        return pd.DataFrame({"bus": list(self.case.bus_index), "vm": self.vm, "va_deg": np.degrees(self.va)})


def power_flow(case: Case, *, q_limits: bool = False, tolerance: float = 1e-9, max_iterations: int = 30) -> PowerFlow:
    """Solve the power flow, starting from the stored voltages and then, if that fails, from flat ones.

    With `q_limits`, a voltage-controlled bus whose units pass their reactive limits is held at the limit.
    Units on one bus keep their stored output and share the difference by MVA rating.
    """
    live = energised(case)
    if not live.buses:
        raise PowerFlowError(f"{case.name}: no generator is in service")
    units, size = live.generators, len(live.buses)
    at = np.array([live.bus_index[g.bus] for g in units])
    slack, held = _bus_roles(live, at)
    output = np.array([complex(g.p, g.q) for g in units])
    q_range = np.array([(g.q_min, g.q_max) for g in units]).T
    rating = np.array([g.base_mva for g in units])
    share = rating / np.bincount(at, rating, size)[at]
    load = _load_polynomial(live)
    admittance = admittance_matrix(live)

    vm = np.array([bus.vm if bus.vm > 0 else 1.0 for bus in live.buses])
    va = np.array([bus.va for bus in live.buses])
    for unit, k in zip(units, at, strict=True):
        vm[k] = unit.v_set if held[k] else vm[k]

    iterations = 0
    while True:
        scheduled = np.bincount(at, output.real, size) + 1j * np.bincount(at, output.imag, size)
        newton = _Newton(admittance, scheduled, load, slack, held, tolerance, max_iterations)
        solution = newton.solve(vm, va) or newton.solve(np.where(held, vm, 1), np.where(slack, va, va[slack][0]))
        if solution is None:
            raise PowerFlowError(
                f"{case.name}: the power flow did not converge in {max_iterations} iterations; the largest "
                f"mismatch at the start is at bus {live.buses[np.abs(newton.free(vm, va)).argmax()].number}"
            )
        vm, va, count = solution
        iterations += count
        output = output + share * newton.mismatch(vm, va)[at]
        if not q_limits:
            break
        total, low, high = (np.bincount(at, q, size) for q in (output.imag, *q_range))
        under, over = (held & ~slack & beyond for beyond in (total < low - 1e-8, total > high + 1e-8))
        if not (under | over).any():
            break
        output = output.real + 1j * np.select([under[at], over[at]], list(q_range), output.imag)
        held = held & ~(under | over)

    buses = [case.bus_index[bus.number] for bus in live.buses]
    every = np.zeros((3, len(case.buses)), complex)
    every[:, buses] = vm, va, load[0] + load[1] * vm + load[2] * vm**2
    by_name = dict(zip((g.name for g in units), output, strict=True))
    generation = np.array([by_name.get(g.name, 0) for g in case.generators], complex)
    mismatch = float(np.abs(newton.free(vm, va)).max())
    return PowerFlow(case, every[0].real, every[1].real, every[2], generation, iterations, mismatch)


def _bus_roles(case: Case, unit_buses: NDArray[np.intp]) -> tuple[Mask, Mask]:
    """The slack buses, and the buses whose voltage is held. An island with no slack takes its largest plant."""
    rating = np.bincount(unit_buses, [g.base_mva + abs(g.p) for g in case.generators], len(case.buses))
    kinds = np.array([bus.kind for bus in case.buses])
    slack = (kinds == "slack") & (rating > 0)
    label = islands(case)
    for island in set(label) - set(label[slack]):
        slack[np.argmax(rating * (label == island))] = True
    return slack, slack | ((kinds == "pv") & (rating > 0))


def _load_polynomial(case: Case) -> Complex:
    """Each bus's demand as the coefficients of 1, |V| and |V|²."""
    parts = np.zeros((3, len(case.buses)), complex)
    for d in case.loads:
        row = (complex(d.p, d.q), complex(d.p_current, d.q_current), complex(d.p_impedance, d.q_impedance))
        parts[:, case.bus_index[d.bus]] += row
    return parts


@dataclass
class _Newton:
    admittance: sparse.csr_array
    scheduled: Complex
    load: Complex
    slack: Mask
    held: Mask
    tolerance: float
    max_iterations: int

    def mismatch(self, vm: Real, va: Real) -> Complex:
        """The power that each bus needs beyond its scheduled generation."""
        voltage = vm * np.exp(1j * va)
        demand = self.load[0] + self.load[1] * vm + self.load[2] * vm**2
        return np.asarray(voltage * np.conj(self.admittance @ voltage) + demand - self.scheduled)

    def free(self, vm: Real, va: Real) -> Complex:
        """The part of the mismatch that no slack or voltage control takes up."""
        power = self.mismatch(vm, va)
        return np.asarray(power.real * ~self.slack + 1j * power.imag * ~self.held)

    def solve(self, vm: Real, va: Real) -> tuple[Real, Real, int] | None:
        angles, sizes = np.flatnonzero(~self.slack), np.flatnonzero(~self.held)
        vm, va = vm.copy(), va.copy()
        # Very short lines put the rounding error of the mismatch above a fixed tolerance.
        tolerance = max(self.tolerance, 2e-15 * np.abs(self.admittance.diagonal()).max())
        for iteration in range(self.max_iterations + 1):
            power = self.free(vm, va)
            worst = np.abs(power).max()
            if worst < tolerance:
                return (vm, va, iteration) if vm.min() > 0 else None
            if not worst < 1e12:
                return None
            direction = np.exp(1j * va)
            voltage = sparse.diags_array(vm * direction)
            current = np.conj(self.admittance @ (vm * direction))
            coupling = voltage @ (self.admittance @ sparse.diags_array(direction)).conj()
            by_size = sparse.csr_array(
                coupling + sparse.diags_array(current * direction + self.load[1] + 2 * self.load[2] * vm)
            )[:, sizes]
            by_angle = sparse.csr_array(
                1j * (voltage @ sparse.diags_array(current) - coupling @ sparse.diags_array(vm))
            )[:, angles]
            jacobian = sparse.block_array(
                [[by_angle[angles].real, by_size[angles].real], [by_angle[sizes].imag, by_size[sizes].imag]]
            )
            try:
                step = splu(jacobian.tocsc()).solve(np.concatenate([power.real[angles], power.imag[sizes]]))
            except RuntimeError:
                return None
            va[angles] -= step[: len(angles)]
            vm[sizes] -= step[len(angles) :]
        return None
