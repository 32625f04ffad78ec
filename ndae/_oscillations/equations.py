"""The grid's equations at one frequency, weighted by what healthy equipment explains, and the inputs that may force it.

The unknowns are the complex amplitudes of the two parts of each voltage and of each unit's current. Each channel, each
bus's balance and each unit gives two complex equations, which are kept as four real ones. That matters, because a wrong
parameter is a real number: a wrong inertia leaves an error in phase with the acceleration, which does no work, while a
forcing does.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from grid import admittance_matrix
from ndae._dae.unit import Unit, input_scale
from ndae._numerics.arrays import Complex, Real, real_form
from ndae._oscillations.motion import Motion

Through = Literal["governor", "exciter", "load", "unknown"]
BLOCK = 4  # real equations

# What healthy equipment explains, each as a share of the amplitude that it belongs to.
_CHANNEL_ERROR = 0.015
_LINE_ERROR = 0.02
_STATOR_ERROR = 0.05
_MACHINE_ERROR = 0.1  # in an inertia, or a winding's time constant
_CONTROLLER_ERROR = 0.2
_FILTER_ERROR = 0.02  # PMUs of different classes pass a swing with other gains and delays
_OF_ANY_PHASE = 0.2  # of each error that has a known phase
_LOAD_EXPONENT = 1.5  # of a load's power by its voltage beyond an impedance's, and by its frequency
# Gains at a swing's frequency, of what has no model: two on the speed, and one on the voltage.
_DAMPING = 1.0
_UNKNOWN_GOVERNOR = 3.0
_UNKNOWN_EXCITER = 30.0
_FLOOR = 1e-3  # of the voltages' typical amplitude
_BORDER = 1000.0  # times the error of a load as large as its tie lines' flow
# By an input's kind: what it goes through, and how large a forcing may be, in pu of the unit's size or of voltage.
_INPUTS: dict[str, tuple[Through, float]] = {
    "pm": ("governor", 0.05),
    "pref": ("governor", 0.2),
    "efd": ("exciter", 2.0),
    "vref": ("exciter", 0.1),
    "emf": ("exciter", 0.05),
    "current": ("unknown", 0.05),
}
_LOAD_FORCING = 0.2  # of the load
_QUARTER_TURN = np.array([[0, -1], [1, 0]])


class Candidate(NamedTuple):
    """An input: the `columns` by which one prior deviation of it, its `size`, enters the equations of a `block`."""

    bus: int
    unit: str | None
    through: Through
    block: int
    columns: Real
    size: float


class Equations:
    """rows·x = measured + forcings, in standard deviations. The first `channel_count` blocks are the channels'.

    `candidates` are the inputs that may be forced. `channel_faults` are of the same form, for each channel's being
    wrong. The healthy errors go with the amplitudes, for which `x` is a first guess.
    """

    def __init__(self, motion: Motion, x: Complex) -> None:
        model, self._motion, self._parts = motion.model, motion, x.reshape(-1, 2)
        voltage, parts = motion.at_rest[: len(model.buses)], self._parts[: len(model.buses)]
        self._floor = _FLOOR * float(np.median(np.linalg.norm(parts, axis=1)))
        self._size_swing = (parts[:, 0] * voltage.real + parts[:, 1] * voltage.imag) / np.maximum(np.abs(voltage), 1e-3)
        self.candidates, self.channel_faults, self._whitening = list[Candidate](), list[Candidate](), list[Real]()
        self.channel_count = len(motion.noise)
        rows, measured = zip(self._channels(), self._balances(), self._units(), strict=True)
        whitening = sparse.block_diag(self._whitening, format="csr")
        self.rows = sparse.csr_array(whitening @ real_form(sparse.vstack(rows)))
        self.measured: Real = whitening @ np.concatenate(measured).view(float)

    def _add_block(self, phased: np.ndarray, of_any_phase: np.ndarray, floor: float) -> Real:
        """Its whitening, for errors that are real multiples of these columns, complex ones of those, and the floor."""
        errors = np.hstack(
            [_real(phased), _both_phases(np.hstack([of_any_phase, _OF_ANY_PHASE * phased])) / math.sqrt(2)]
        )
        self._whitening.append(np.linalg.inv(np.linalg.cholesky(errors @ errors.T + floor**2 / 2 * np.eye(BLOCK))))
        return self._whitening[-1]

    def _candidate(self, bus: int, unit: str | None, through: Through, columns: np.ndarray, size: float) -> Candidate:
        """In the latest block."""
        whitened = self._whitening[-1] @ _both_phases(size * columns)
        return Candidate(bus, unit, through, len(self._whitening) - 1, whitened, size)

    def _channels(self) -> tuple[sparse.csr_array, Complex]:
        motion = self._motion
        at_rest = (motion.measurement_rows @ motion.at_rest.view(float)).reshape(-1, 2)
        for parts, mean, noise in zip(motion.measured.reshape(-1, 2), at_rest, motion.noise, strict=True):
            by_filter = _FILTER_ERROR * (parts + motion.reference * _QUARTER_TURN @ mean)[:, None]
            self._add_block(_CHANNEL_ERROR * _scaled_and_turned(parts), by_filter, math.hypot(noise, self._floor))
            size = float(np.linalg.norm(parts))
            self.channel_faults.append(self._candidate(0, None, "unknown", np.eye(2), size))
        return motion.measurement_rows, motion.measured

    def _balances(self) -> tuple[sparse.csr_array, Complex]:
        motion, model = self._motion, self._motion.model
        buses, count = len(model.buses), len(model.units)
        admittance, voltage = admittance_matrix(motion.case), motion.at_rest[:buses]
        feeds = sparse.csr_array((motion.is_running, (model.unit_bus, range(count))), shape=(buses, count), dtype=float)
        loads = feeds @ motion.at_rest[buses:] - admittance @ voltage
        load_admittance = np.divide(loads, voltage, out=np.ones(buses, complex), where=voltage != 0)

        links = sparse.coo_array(admittance)
        flows = np.abs(links.data) * np.linalg.norm(self._parts[links.row] - self._parts[links.col], axis=1)
        by_lines = _LINE_ERROR * np.sqrt(np.bincount(links.row, flows**2, buses))
        frequency = motion.pole * motion.reference / (2 * math.pi * model.case.frequency)
        for k, bus in enumerate(model.buses):
            size = max(abs(loads[k]), model.gross_demand[k])
            phased = _LOAD_EXPONENT * size * np.hstack([self._size_swing[k] * np.eye(2), frequency * np.eye(2)])
            unknown = _BORDER * model.is_border[k] * self._floor / _FLOOR
            floor = math.hypot(by_lines[k], size * (motion.ambient + unknown), self._floor * model.typical_load)
            self._add_block(phased, np.zeros((2, 0)), floor)
            if model.gross_demand[k] > 0 and not model.is_border[k]:
                self.candidates.append(self._candidate(bus, None, "load", np.eye(2), _LOAD_FORCING * size))
        rows = real_form(sparse.hstack([admittance + sparse.diags_array(load_admittance), -feeds]))
        return rows, np.zeros(2 * buses, complex)

    def _units(self) -> tuple[sparse.csr_array, Complex]:
        motion, model = self._motion, self._motion.model
        rows = sparse.lil_array((2 * len(model.units), self._parts.size), dtype=complex)
        known = np.zeros((len(model.units), 2), complex)
        for k, unit in enumerate(motion.units):
            bus, stator = model.unit_bus[k], len(model.buses) + k
            columns = [2 * bus, 2 * bus + 1, 2 * stator, 2 * stator + 1]
            if motion.is_running[k]:
                rows[2 * k : 2 * k + 2, columns], known[k] = self._unit(unit, bus, self._parts[[bus, stator]].ravel())
            else:
                rows[2 * k : 2 * k + 2, columns[2:]] = np.eye(2)
                self._add_block(np.zeros((2, 0)), np.zeros((2, 0)), self._floor)
        return sparse.csr_array(rows), known.ravel()

    def _unit(self, unit: Unit, bus: int, terminals: Complex) -> tuple[np.ndarray, np.ndarray]:
        """Its stator's two equations with its states taken out: their slopes by V and I, and their other side."""
        n, m, s = unit.type.state_count, len(unit.start), self._motion.pole
        J, kinds = unit.jacobian(unit.start), np.array(unit.type.kinds)
        response = np.linalg.inv(s * np.eye(n) - J[:n, :n])
        by_rates, turning = J[m:, :n] @ response, -s * self._motion.reference  # the rotor's angle is from the reference
        by_inputs = by_rates @ J[:n, n:m] + J[m:, n:m]
        states = response @ J[:n, m:] @ terminals + response[:, 0] * turning

        by_constants, swing = by_rates * s * states, abs(self._size_swing[bus])
        stator = _STATOR_ERROR * unit.xd * (_QUARTER_TURN @ terminals[2:])[:, None]
        phased = np.hstack([_MACHINE_ERROR * by_constants[:, np.isin(kinds[:n], ["speed", "flux"])], stator])
        unknown = {"pm": _UNKNOWN_GOVERNOR * abs(states[1]) * unit.size, "efd": _UNKNOWN_EXCITER * swing}
        unknown |= {"emf": swing, "current": _LOAD_EXPONENT * swing * unit.size / unit.rating}
        by_damping = by_rates[:, [1]] * _DAMPING * states[1] / (2 * unit.machine.get("H", math.inf))
        of_any_phase = [_CONTROLLER_ERROR * by_constants[:, kinds[:n] == "control"], by_damping]
        of_any_phase.append(by_inputs * [unknown.get(kind, 0.0) for kind in kinds[n:]])
        self._add_block(phased, np.hstack(of_any_phase), self._floor)
        for column, kind in zip(by_inputs.T, kinds[n:], strict=True):
            through, size = _INPUTS[kind]
            size *= input_scale(unit, kind)
            number = self._motion.model.buses[bus]
            through = "unknown" if unit.type.is_inverter else through
            self.candidates.append(self._candidate(number, unit.name, through, column[:, None], size))
        return by_rates @ J[:n, m:] + J[m:, m:], -by_rates[:, 0] * turning


def _scaled_and_turned(parts: Complex) -> Complex:
    """What an error in a phasor's size adds to its parts, and one in its angle."""
    return np.column_stack([parts, _QUARTER_TURN @ parts])


def _real(columns: Complex) -> Real:
    """Each row as its real part and then its imaginary part."""
    return np.stack([columns.real, columns.imag], axis=1).reshape(2 * len(columns), -1)


def _both_phases(columns: Complex) -> Real:
    return _real(np.hstack([columns, 1j * columns]))
