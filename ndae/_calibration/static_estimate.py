"""The rows of a static state estimate of one snapshot, in polar form, and their Jacobian.

The unknowns are the bus voltages, each generator's P and Q, the relative error in each branch's r, x and charging
and in each transformer's ratio, and two common factors by which all loads and all generators have changed. The rows,
each with its standard deviation, are

    channels      the phasor that the unknowns give = the one measured
    loads         generation - the power into the network = the load factor · the expected load
    generators    P and Q = the dispatch where it is given, or else the generation factor · the expected output
    priors        each voltage's size, each error and each factor = what is expected of it

A shunt that the case lacks is an error in its bus's Q, so it needs no unknown of its own. This is the generalized state
estimation of Alsaç, Vempati, Stott and Monticelli (1998).
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grid import Branch, Case, Channel, PowerFlow, admittance_matrix, two_port
from ndae._dae.settings import transformers, with_added_shunts
from ndae._numerics.arrays import Complex, Real

_LONGEST_STEP = 0.2  # rad or pu; the linearisation is poor beyond this
_LOWEST_ERROR = -0.9  # keeps an impedance or a ratio from passing through zero
_TAP_POWERS = np.array([[2, 1], [1, 0]])  # of one over the ratio, in a branch's four admittances


@dataclass(frozen=True)
class Expectation:
    """What each group of rows should equal, and its standard deviations. Complex values hold P and Q, or r and x.

    A branch's charging has the deviation of its x. The taps are those of `transformers(case)`, and `added_shunts` is
    each bus's susceptance beyond the case's.
    """

    phasors: Complex
    phasor_deviation: Real
    load: Complex
    load_deviation: Complex
    follows_load_factor: np.ndarray
    output: Complex
    output_deviation: Complex
    follows_generation_factor: np.ndarray
    voltage: Real
    voltage_deviation: float
    branch_error: Complex
    branch_deviation: Complex
    charging_error: Real
    tap_error: Real
    tap_deviation: Real
    added_shunts: Real
    factor_deviation: float


class Unknowns(NamedTuple):
    """The groups of unknowns, or their columns."""

    angle: np.ndarray
    size: np.ndarray
    p: np.ndarray
    q: np.ndarray
    r_error: np.ndarray
    x_error: np.ndarray
    charging_error: np.ndarray
    tap_error: np.ndarray
    factors: np.ndarray


@dataclass(frozen=True)
class Linearisation:
    """The unknowns `x` for the branches that are `closed` and the generators that are `running`.

    `residuals` and their `jacobian` are in standard deviations. The channels' real parts come first, then their
    imaginary parts, then the loads' P and their Q, and then a row for each unknown but the angles.
    """

    x: Real
    closed: np.ndarray
    running: np.ndarray
    residuals: Real
    jacobian: sparse.csr_array


class StaticEstimator:
    """The estimate for a `case`'s network and these channels.

    `channel_rows` and `load_rows` have a pair of rows for each channel and each bus, and `prior_rows` the row of each
    unknown but the angles.
    """

    def __init__(self, case: Case, channels: list[Channel], expected: Expectation) -> None:
        self.case, self.channels, self.expected = case, channels, expected
        self.transformers = transformers(case)
        buses, branches, units = len(case.buses), len(case.branches), len(case.generators)
        counts = np.cumsum([buses, buses, units, units, branches, branches, branches, len(self.transformers), 2])
        self.columns = Unknowns(*np.split(np.arange(counts[-1]), counts[:-1]))
        self._width, first_load_row = int(counts[-1]), 2 * len(channels)
        self.channel_rows = np.arange(first_load_row).reshape(2, -1).T
        self.load_rows = first_load_row + np.arange(2 * buses).reshape(2, -1).T
        self.prior_rows = Unknowns(
            np.zeros(0, np.intp), *(first_load_row + buses + columns for columns in self.columns[1:])
        )

        # Each branch has two ends, 2k and 2k + 1. The current into one is linear in the series admittance.
        index = case.bus_index
        ends = np.array([(index[b.from_bus], index[b.to_bus]) for b in case.branches], np.intp).reshape(-1, 2)
        self.ends, self._end_buses = ends, np.repeat(ends, 2, axis=0)
        self._impedance = np.array([complex(b.r, b.x) for b in case.branches], complex)
        closed = [replace(branch, in_service=True) for branch in case.branches]
        bare = [Branch(b.from_bus, b.to_bus, r=1.0, tap=b.tap, shift=b.shift) for b in closed]
        whole, series = (np.reshape([two_port(branch) for branch in variant], (-1, 2)) for variant in (closed, bare))
        at_ends = [np.diag([complex(b.g_from, b.b_from), complex(b.g_to, b.b_to)]) for b in closed]
        self._by_series, self._by_end_shunts = series, np.reshape(at_ends, (-1, 2))
        self._by_charging = whole - self._by_end_shunts - series / np.repeat(self._impedance, 2)[:, None]
        self._tap_powers = np.zeros((branches, 2, 2))
        self._tap_powers[self.transformers] = _TAP_POWERS
        self._tap_column = np.zeros(branches, np.intp)  # a line's derivative by it is zero, so any column will do
        self._tap_column[self.transformers] = self.columns.tap_error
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

    def expecting(self, expected: Expectation) -> "StaticEstimator":
        """The same with other expectations."""
        other = copy(self)
        other.expected = expected
        return other

    def unpack(self, x: Real) -> Unknowns:
        return Unknowns(*(x[columns] for columns in self.columns))

    def first_guess(self, flow: PowerFlow) -> Real:
        return np.r_[flow.va, flow.vm, flow.generation.real, flow.generation.imag, self._expected_errors, 1, 1]

    @property
    def _expected_errors(self) -> Real:
        expected = self.expected
        return np.r_[
            expected.branch_error.real, expected.branch_error.imag, expected.charging_error, expected.tap_error
        ]

    def moved(self, x: Real, step: Real) -> tuple[Real, float]:
        """x after a Gauss-Newton step, which is cut short if it is too long; and its full length in the voltages."""
        columns = self.columns
        length = float(np.abs(step[np.r_[columns.angle, columns.size]]).max())
        x, errors = x + step * _LONGEST_STEP / max(length, _LONGEST_STEP), slice(columns.q[-1] + 1, columns.factors[0])
        x[errors] = np.maximum(x[errors], _LOWEST_ERROR)
        return x, length

    def with_voltages_moved(self, x: Real, step: Real) -> Real:
        """x with the voltages of a step of any length, which is exact for rows that take powers `as_admittances`."""
        x, (angle, size, *_) = x.copy(), self.columns
        factor = 1 + step[size] / x[size] + 1j * step[angle]
        x[angle] += np.angle(factor)
        x[size] *= np.abs(factor)
        return x

    def currents_if_closed(self, x: Real) -> Complex:
        """The current into each branch at its two ends."""
        found = self.unpack(x)
        ports = self._by_end_shunts + self._two_ports(found)[0]
        return np.reshape((ports * (found.size * np.exp(1j * found.angle))[self._end_buses]).sum(axis=1), (-1, 2))

    def phasors(self, point: Linearisation) -> Complex:
        """What each channel would read if it had no error."""
        expected = self.expected
        return np.asarray(expected.phasors + (point.residuals[self.channel_rows] @ [1, 1j]) * expected.phasor_deviation)

    def power_flow(self, point: Linearisation, added_shunts: Real) -> PowerFlow:
        """The point as an exact power flow with these shunts, in which each load is what its bus has left."""
        found = self.unpack(point.x)
        factors = np.column_stack(
            [1 + found.r_error, 1 + found.x_error, 1 + found.charging_error, self._tap_factors(found)]
        )
        branches = (
            replace(
                branch, r=branch.r * r, x=branch.x * x, b=branch.b * b, tap=branch.tap * tap, in_service=bool(closed)
            )
            for branch, (r, x, b, tap), closed in zip(self.case.branches, factors.tolist(), point.closed, strict=True)
        )
        case = with_added_shunts(replace(self.case, branches=tuple(branches)), added_shunts)
        return flow_with_voltages(case, found.size, found.angle, (found.p + 1j * found.q) * point.running)

    def _tap_factors(self, found: Unknowns) -> Real:
        """Each branch's ratio over the case's."""
        factors = np.ones(len(self._impedance))
        factors[self.transformers] += found.tap_error
        return factors

    def _two_ports(self, found: Unknowns) -> tuple[Complex, Complex, Complex, Complex]:
        """For each end of a closed branch, its current by the two voltages, without the shunts at the buses.

        The derivatives of that by the series impedance, and by the errors in the charging and the tap, come next.
        """
        series = 1 / (self._impedance.real * (1 + found.r_error) + 1j * self._impedance.imag * (1 + found.x_error))
        series, taps = np.repeat(series, 2)[:, None], np.repeat(self._tap_factors(found), 2)[:, None]
        powers = self._tap_powers.reshape(-1, 2)
        by_series, by_charging = self._by_series / taps**powers, self._by_charging / taps**powers
        ports = by_charging * np.repeat(1 + found.charging_error, 2)[:, None] + by_series * series
        return ports, -by_series * series**2, by_charging, -powers * ports / taps

    def evaluate(self, x: Real, closed: np.ndarray, running: np.ndarray, as_admittances: bool = False) -> Linearisation:
        """The residuals at x, and their Jacobian. A name that starts with `d_` is a derivative by x.

        With the loads and the generators taken `as_admittances`, the network is linear in the voltage phasors, so the
        Jacobian holds however far they are from x.
        """
        found, columns, expected = self.unpack(x), self.columns, self.expected
        direction = np.exp(1j * found.angle)
        voltage = found.size * direction
        d_voltage = self._derivative((columns.angle, 1j * voltage), (columns.size, direction))
        output = (found.p + 1j * found.q) * running
        d_output = self._derivative((columns.p, 1.0 * running), (columns.q, 1j * running))

        ports, *changes = self._two_ports(found)
        is_closed, ends = np.repeat(closed, 2), self._end_buses
        ports = (ports + self._by_end_shunts) * is_closed[:, None]
        current = (ports * voltage[ends]).sum(axis=1)
        by_impedance, by_charging, by_tap = ((change * voltage[ends]).sum(axis=1) * is_closed for change in changes)
        d_current = self._derivative(
            *((columns.angle[ends[:, k]], ports[:, k] * 1j * voltage[ends[:, k]]) for k in (0, 1)),
            *((columns.size[ends[:, k]], ports[:, k] * direction[ends[:, k]]) for k in (0, 1)),
            (np.repeat(columns.r_error, 2), by_impedance * np.repeat(self._impedance.real, 2)),
            (np.repeat(columns.x_error, 2), by_impedance * np.repeat(1j * self._impedance.imag, 2)),
            (np.repeat(columns.charging_error, 2), by_charging),
            (np.repeat(self._tap_column, 2), by_tap),
        )
        at, terminal = self._unit_bus, voltage[self._unit_bus].conj()
        unit_current = output.conj() / terminal
        d_unit_current = self._derivative(
            (columns.p, running / terminal),
            (columns.q, -1j * running / terminal),
            (columns.angle[at], 1j * unit_current),
            (columns.size[at], (1 if as_admittances else -1) * unit_current / found.size[at]),
        )
        channels = self._pick @ np.r_[voltage, current, unit_current] - expected.phasors
        d_channels = self._pick @ sparse.vstack([d_voltage, d_current, d_unit_current], format="csr")

        shunts = self._bus_shunts + 1j * expected.added_shunts
        leaving = (self._sum_at_buses @ current + shunts * voltage).conj()
        follows = expected.load * expected.follows_load_factor
        injected = self._sum_of_units @ output - expected.load - follows * (found.factors[0] - 1)
        loads, by_size = injected - voltage * leaving, 2 * injected / found.size if as_admittances else 0
        d_loads = self._derivative(
            (columns.angle, -1j * voltage * leaving + 1j * found.size**2 * shunts.conj()),
            (columns.size, by_size - direction * leaving - found.size * shunts.conj()),
            (np.full(len(voltage), columns.factors[0]), -follows),
        )
        d_loads += self._sum_of_units @ d_output - sparse.diags_array(voltage) @ (self._sum_at_buses @ d_current).conj()

        priors, d_priors = self._priors(x)
        rows = sparse.vstack([d_channels.real, d_channels.imag, d_loads.real, d_loads.imag, d_priors], format="csr")
        residuals, deviations = np.r_[channels.real, channels.imag, loads.real, loads.imag, priors], self.deviations()
        rows.data = rows.data / np.repeat(deviations, np.diff(rows.indptr))
        return Linearisation(x, closed, running, residuals / deviations, rows)

    def deviations(self) -> Real:
        """Each row's standard deviation."""
        expected = self.expected
        return np.r_[
            np.tile(expected.phasor_deviation, 2),
            expected.load_deviation.real,
            expected.load_deviation.imag,
            np.full(len(self.columns.size), expected.voltage_deviation),
            expected.output_deviation.real,
            expected.output_deviation.imag,
            expected.branch_deviation.real,
            np.tile(expected.branch_deviation.imag, 2),
            expected.tap_deviation,
            np.full(2, expected.factor_deviation),
        ]

    def _priors(self, x: Real) -> tuple[Real, sparse.csr_array]:
        """A row for each unknown but the angles. A generator that is off has no effect, so it meets its row."""
        columns, expected = self.columns, self.expected
        with_prior = np.arange(len(columns.angle), self._width)
        output = expected.output
        follows = output.real * expected.follows_generation_factor
        p = output.real + follows * (x[columns.factors[1]] - 1)
        centre = np.r_[expected.voltage, p, output.imag, self._expected_errors, 1, 1]
        by_factor = np.zeros(len(with_prior))
        by_factor[columns.p - with_prior[0]] = -follows
        factor = np.full(len(with_prior), columns.factors[1])
        return x[with_prior] - centre, self._derivative((with_prior, np.ones(len(with_prior))), (factor, by_factor))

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


def _selection(places: np.ndarray, width: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(places)), (np.arange(len(places)), places)), shape=(len(places), width))
