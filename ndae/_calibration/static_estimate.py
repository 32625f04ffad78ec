"""A static state estimate of one snapshot, by Gauss-Newton on robustly weighted least squares in polar form.

The unknowns are the bus voltages, each generator's P and Q, the relative error in each branch's r and x, and two
common factors by which all loads and all generators have changed. The rows, each with its standard deviation, are

    channels      the phasor that the unknowns give = the one measured
    loads         generation - the power into the network = the load factor · the expected load
    generators    P and Q = the dispatch where it is given, or else the generation factor · the expected output
    priors        each voltage's size, each branch error and each factor = what is expected of it
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from grid import Branch, Case, Channel, PowerFlow, admittance_matrix, two_port
from ndae._numerics.arrays import Complex, Real

Loss = Literal["huber", "cauchy"]
_CORNER = 3.0  # standard deviations, up to which a residual counts in full
_LONGEST_STEP = 0.2  # rad or pu; the linearisation is poor beyond this
_SETTLED = 1e-5  # rad or pu; a step this small changes no estimate visibly
_MOST_ITERATIONS = 60


@dataclass(frozen=True)
class Expectation:
    """What each group of rows should equal, and its standard deviations. Complex values hold P and Q, or r and x."""

    phasors: Complex
    phasor_deviation: Real
    load: Complex
    load_deviation: Real
    follows_load_factor: np.ndarray
    output: Complex
    output_deviation: Complex
    follows_generation_factor: np.ndarray
    voltage: Real
    voltage_deviation: float
    branch_error: Complex
    branch_deviation: Complex
    factor_deviation: float


class Unknowns(NamedTuple):
    """The groups of unknowns, or their columns."""

    angle: np.ndarray
    size: np.ndarray
    p: np.ndarray
    q: np.ndarray
    r_error: np.ndarray
    x_error: np.ndarray
    factors: np.ndarray


@dataclass(frozen=True)
class Solution:
    """The unknowns `x` for the branches that are `closed` and the generators that are `running`.

    `residuals` and their `jacobian` are in standard deviations. The channels' real parts come first, then their
    imaginary parts, then the loads' P and their Q, and then a row for each unknown but the angles.
    """

    x: Real
    closed: np.ndarray
    running: np.ndarray
    residuals: Real
    jacobian: sparse.csr_array

    @property
    def objective(self) -> float:
        """Cauchy's loss, which is J for small residuals and hardly grows with a gross one."""
        return float(_CORNER**2 * np.log1p((self.residuals / _CORNER) ** 2).sum())


class StaticEstimator:
    """The estimate for a `case`'s network and these channels."""

    def __init__(self, case: Case, channels: list[Channel], expected: Expectation) -> None:
        self.case, self.expected = case, expected
        buses, branches, units = len(case.buses), len(case.branches), len(case.generators)
        counts = np.cumsum([buses, buses, units, units, branches, branches, 2])
        self.columns = Unknowns(*np.split(np.arange(counts[-1]), counts[:-1]))
        self._width = int(counts[-1])

        # Each branch has two ends, 2k and 2k + 1. The current into one is linear in the series admittance.
        index = case.bus_index
        ends = np.array([(index[b.from_bus], index[b.to_bus]) for b in case.branches], np.intp).reshape(-1, 2)
        self._end_buses = np.repeat(ends, 2, axis=0)
        self._impedance = np.array([complex(b.r, b.x) for b in case.branches], complex)
        closed = [replace(branch, in_service=True) for branch in case.branches]
        bare = [Branch(b.from_bus, b.to_bus, r=1.0, tap=b.tap, shift=b.shift) for b in closed]
        whole, series = (np.reshape([two_port(branch) for branch in own], (-1, 2)) for own in (closed, bare))
        self._by_series, self._by_shunts = series, whole - series / np.repeat(self._impedance, 2)[:, None]
        self._sum_at_buses = _selection(ends.ravel(), buses).T.tocsr()
        self._bus_shunts = admittance_matrix(replace(case, branches=())).diagonal()
        self._unit_bus = np.array([index[g.bus] for g in case.generators])
        self._sum_of_units = _selection(self._unit_bus, buses).T.tocsr()

        # A channel picks one of the bus voltages, the ends' currents and the generators' currents.
        def place(channel: Channel) -> int:
            if channel.kind == "I":
                return buses + 2 * channel.element + int(channel.bus != case.branches[channel.element].from_bus)
            return channel.element + (0 if channel.kind == "V" else buses + 2 * branches)

        self._pick = _selection(np.array([place(c) for c in channels]), buses + 2 * branches + units)

    def unpack(self, x: Real) -> Unknowns:
        return Unknowns(*(x[columns] for columns in self.columns))

    def first_guess(self, flow: PowerFlow) -> Real:
        error, output = self.expected.branch_error, flow.generation
        return np.r_[flow.va, flow.vm, output.real, output.imag, error.real, error.imag, 1, 1]

    def solve(
        self, x: Real, closed: np.ndarray, running: np.ndarray, loss: Loss, most_iterations: int = _MOST_ITERATIONS
    ) -> Solution:
        """Iterate from x. Huber's loss is convex, so it suits a poor start; Cauchy's then sheds the gross errors."""
        voltages = np.r_[self.columns.angle, self.columns.size]
        for _ in range(most_iterations):
            now = self.evaluate(x, closed, running)
            weighted = sparse.diags_array(self.robust_weights(now.residuals, loss)) @ now.jacobian
            step = factorised(weighted.T @ now.jacobian).solve(weighted.T @ now.residuals)
            length = np.abs(step[voltages]).max()
            x = x - step * min(1.0, _LONGEST_STEP / max(length, _SETTLED))
            if not length > _SETTLED:
                break
        return self.evaluate(x, closed, running)

    def robust_weights(self, residuals: Real, loss: Loss) -> Real:
        """Each row's weight. While most channels are still far off, none of them counts as an outlier."""
        channels = residuals[: 2 * len(self.expected.phasors)]
        sizes = np.abs(residuals) / (_CORNER * max(1.0, float(np.median(np.abs(channels)))))
        return np.asarray(1 / np.maximum(sizes, 1) if loss == "huber" else 1 / (1 + sizes**2))

    def switching_effects(self, solution: Solution) -> sparse.csr_array:
        """A column for each branch: the change in the residuals if it were switched, and nothing else moved."""
        found, branches = self.unpack(solution.x), len(solution.closed)
        voltage = found.size * np.exp(1j * found.angle)
        current = (self._two_ports(found)[0] * voltage[self._end_buses]).sum(axis=1)
        change = np.repeat(np.where(solution.closed, -1, 1), 2) * current
        by_branch = sparse.csr_array((change, (np.arange(2 * branches), np.arange(2 * branches) // 2)))
        channels = self._pick[:, len(voltage) : len(voltage) + 2 * branches] @ by_branch
        loads = -sparse.diags_array(voltage) @ (self._sum_at_buses @ by_branch).conj()
        effects = self._weighed(channels, loads)
        effects.resize(len(solution.residuals), branches)
        return effects

    def phasors(self, solution: Solution) -> Complex:
        """What each channel would read if it had no error."""
        residuals, expected = solution.residuals[: 2 * len(self.expected.phasors)].reshape(2, -1), self.expected
        return np.asarray(expected.phasors + (residuals[0] + 1j * residuals[1]) * expected.phasor_deviation)

    def power_flow(self, solution: Solution) -> PowerFlow:
        """The solution as an exact power flow, in which each load is what its bus has left."""
        found = self.unpack(solution.x)
        branches = (
            replace(branch, r=branch.r * (1 + float(r)), x=branch.x * (1 + float(x)), in_service=bool(closed))
            for branch, r, x, closed in zip(
                self.case.branches, found.r_error, found.x_error, solution.closed, strict=True
            )
        )
        case = replace(self.case, branches=tuple(branches))
        return flow_with_voltages(case, found.size, found.angle, (found.p + 1j * found.q) * solution.running)

    def _two_ports(self, found: Unknowns) -> tuple[Complex, Complex]:
        """For each end of a closed branch, its current by the two voltages; and each series admittance."""
        series = 1 / (self._impedance.real * (1 + found.r_error) + 1j * self._impedance.imag * (1 + found.x_error))
        return self._by_shunts + self._by_series * np.repeat(series, 2)[:, None], series

    def evaluate(self, x: Real, closed: np.ndarray, running: np.ndarray) -> Solution:
        """The residuals at x, and their Jacobian. A name that starts with `d_` is a derivative by x."""
        found, columns, expected = self.unpack(x), self.columns, self.expected
        direction = np.exp(1j * found.angle)
        voltage = found.size * direction
        d_voltage = self._derivative((columns.angle, 1j * voltage), (columns.size, direction))
        output = (found.p + 1j * found.q) * running
        d_output = self._derivative((columns.p, 1.0 * running), (columns.q, 1j * running))

        ports, series = self._two_ports(found)
        is_closed, ends = np.repeat(closed, 2), self._end_buses
        ports = ports * is_closed[:, None]
        current = (ports * voltage[ends]).sum(axis=1)
        by_impedance = -(self._by_series * voltage[ends]).sum(axis=1) * np.repeat(series**2, 2) * is_closed
        d_current = self._derivative(
            *((columns.angle[ends[:, k]], ports[:, k] * 1j * voltage[ends[:, k]]) for k in (0, 1)),
            *((columns.size[ends[:, k]], ports[:, k] * direction[ends[:, k]]) for k in (0, 1)),
            (np.repeat(columns.r_error, 2), by_impedance * np.repeat(self._impedance.real, 2)),
            (np.repeat(columns.x_error, 2), by_impedance * np.repeat(1j * self._impedance.imag, 2)),
        )
        at, terminal = self._unit_bus, voltage[self._unit_bus].conj()
        unit_current = output.conj() / terminal
        d_unit_current = self._derivative(
            (columns.p, running / terminal),
            (columns.q, -1j * running / terminal),
            (columns.angle[at], 1j * unit_current),
            (columns.size[at], -unit_current / found.size[at]),
        )
        channels = self._pick @ np.r_[voltage, current, unit_current] - expected.phasors
        d_channels = self._pick @ sparse.vstack([d_voltage, d_current, d_unit_current], format="csr")

        leaving = (self._sum_at_buses @ current + self._bus_shunts * voltage).conj()
        follows = expected.load * expected.follows_load_factor
        loads = self._sum_of_units @ output - voltage * leaving - expected.load - follows * (found.factors[0] - 1)
        d_loads = self._derivative(
            (columns.angle, -1j * voltage * leaving + 1j * found.size**2 * self._bus_shunts.conj()),
            (columns.size, -direction * leaving - found.size * self._bus_shunts.conj()),
            (np.full(len(voltage), columns.factors[0]), -follows),
        )
        d_loads += self._sum_of_units @ d_output - sparse.diags_array(voltage) @ (self._sum_at_buses @ d_current).conj()

        channels, loads = channels / expected.phasor_deviation, loads / expected.load_deviation
        priors, d_priors = self._prior_rows(x, running)
        residuals = np.r_[channels.real, channels.imag, loads.real, loads.imag, priors]
        jacobian = sparse.vstack([self._weighed(d_channels, d_loads), d_priors], format="csr")
        return Solution(x, closed, running, residuals, jacobian)

    def _prior_rows(self, x: Real, running: np.ndarray) -> tuple[Real, sparse.csr_array]:
        """A row for each unknown but the angles. A generator that is off has no effect, so it meets its row."""
        columns, expected = self.columns, self.expected
        own = np.arange(len(columns.angle), self._width)
        output, error = expected.output, expected.branch_error
        follows = output.real * expected.follows_generation_factor
        p = output.real + follows * (x[columns.factors[1]] - 1)
        centre = np.r_[expected.voltage, p, output.imag, error.real, error.imag, 1, 1]
        deviation = np.r_[
            np.full(len(columns.size), expected.voltage_deviation),
            expected.output_deviation.real,
            expected.output_deviation.imag,
            expected.branch_deviation.real,
            expected.branch_deviation.imag,
            np.full(2, expected.factor_deviation),
        ]
        by_factor = np.zeros(len(own))
        by_factor[columns.p - own[0]] = -follows
        factor = np.full(len(own), columns.factors[1])
        return (x[own] - centre) / deviation, self._derivative((own, 1 / deviation), (factor, by_factor / deviation))

    def _weighed(self, channels: sparse.csr_array, loads: sparse.csr_array) -> sparse.csr_array:
        """Complex rows for the channels and the loads, as real ones in standard deviations."""
        channels = sparse.diags_array(1 / self.expected.phasor_deviation) @ channels
        loads = sparse.diags_array(1 / self.expected.load_deviation) @ loads
        return sparse.vstack([channels.real, channels.imag, loads.real, loads.imag], format="csr")

    def _derivative(self, *terms: tuple[np.ndarray, np.ndarray]) -> sparse.csr_array:
        """The sum of matrices with one entry in each row, each given as the rows' columns and their values."""
        columns, values = (np.column_stack(part).ravel() for part in zip(*terms, strict=True))
        starts = np.arange(0, len(values) + 1, len(terms))
        matrix = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, self._width))
        matrix.eliminate_zeros()
        return matrix


def flow_with_voltages(case: Case, vm: Real, va: Real, generation: Complex) -> PowerFlow:
    """The power flow in which each load is what these voltages and this generation leave at its bus."""
    voltage, demand = vm * np.exp(1j * va), np.zeros(len(vm), complex)
    np.add.at(demand, [case.bus_index[unit.bus] for unit in case.generators], generation)
    demand -= voltage * (admittance_matrix(case) @ voltage).conj()
    return PowerFlow(case, vm, va, demand, generation, iterations=0, mismatch=0.0)


def factorised(normal: sparse.sparray) -> SuperLU:
    """The factors of a positive definite normal matrix. A trace of damping holds an island that nothing measures."""
    damped = sparse.csc_array(normal + 1e-6 * sparse.eye_array(normal.shape[0]))
    return splu(damped, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _selection(places: np.ndarray, width: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(places)), (np.arange(len(places)), places)), shape=(len(places), width))
