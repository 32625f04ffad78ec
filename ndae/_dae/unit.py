"""One generating unit at its operating point."""

import cmath
import copy
import math
from collections.abc import Sequence

import numpy as np

from ndae._dae.stator import Impedances, set_stator_slopes, stator_residual
from ndae._dae.unit_type import unit_type
from ndae._numerics.arrays import Real
from ndae.models import LIMIT_RATE, Device, Edition, StepUp, Values, supported_machine

_SLACK = 2  # where the slack on the controllers' limits is among the constants
_NO_STEP_UP = {"Rt": 0.0, "Xt": 0.0, "Tap": 1.0}
_NO_LIMITS = 1e9
_LIMIT_SLACK = 1e-5  # a unit that starts exactly on a limit is linearised as free to move
_WIDENINGS = (0.01, 0.03, 0.1, 0.3, 1.0)
_AT_REST = 1e-8
_NUDGE = 1e-5  # for slopes by differences; well above what is left of the residuals at rest
_MOST_NEWTON_STEPS = 40  # in the search for a state of rest


class Unit:
    """A machine and its controllers, started at rest from a terminal voltage and current.

    `start` holds its variables. `r`, `xd` and `xq` are the stator's with any `step_up` transformer, on the system
    base. Raises `ValueError`, naming the equation, if no state of rest exists.
    """

    def __init__(
        self,
        name: str,
        devices: Sequence[tuple[type[Device], Values]],
        rating: float,
        frequency: float,
        voltage: complex,
        current: complex,
    ) -> None:
        self.name, self.rating, self.voltage, self.current = name, rating, voltage, current
        self._devices, self._frequency, self.nominal_speed = devices, frequency, 2 * math.pi * frequency
        self.models = tuple(model.name for model, _ in devices if model not in (StepUp, Edition))
        self.step_up = next((values for model, values in devices if model is StepUp), _NO_STEP_UP)
        self.machine = next(values for model, values in devices if model.role == "machine")
        self.uncertainties: dict[str, float] = {}
        """Those of its machine's record."""
        self.size = max(rating, abs(voltage * current))
        """Its size in system per unit; data sets often give every machine the system's base."""
        self.type = unit_type(
            tuple((model, tuple((k, v == 0) for k, v in values.items())) for model, values in devices)
        )
        values = [value for _, values in devices for value in values.values()]
        found_at_rest = [0.0] * self.type.held_count + [1.0] * self.type.initial_count
        self.constants = np.array([1 / rating, self.nominal_speed, _NO_LIMITS, *values, *found_at_rest])
        self._names = (
            "",
            "",
            "",
            *(name if model.role in ("machine", "edition") else "" for model, names in devices for name in names),
        )
        self.r = (self.machine["Ra"] + self.step_up["Rt"]) * self.step_up["Tap"] ** 2 / rating
        self._find_reactances()
        self._come_to_rest()

    @property
    def stator(self) -> Impedances:
        return float(self.r), float(self.xd), float(self.xq)

    @property
    def has_speed_voltage(self) -> bool:
        """Whether its speed enters its internal voltage."""
        return bool(getattr(self._devices[0][0], "has_field", False) and self.constants[self._names.index("Speed")])

    def place_of(self, name: str) -> int:
        """Where a value of its machine or of its `Edition` is among its `arguments`."""
        return len(self.start) + 4 + self._names.index(name)

    def at(self, voltage: complex, current: complex) -> "Unit":
        """This unit at rest at other terminal phasors. It keeps its size."""
        other = copy.copy(self)
        other.voltage, other.current, other.constants = voltage, current, self.constants.copy()
        other._come_to_rest()
        return other

    def machine_alone(self, level: str, reactances: float = 1.0) -> "Unit":
        """This unit with no controllers, with at most this detail in its machine, and with the reactances scaled."""
        model = supported_machine(self._devices[0][0], self.machine, level)  # type: ignore[arg-type]
        values = {name: value * reactances if name[0] == "X" else value for name, value in self.machine.items()}
        others = (device for device in self._devices if device[0] in (StepUp, Edition))
        devices = [(model, model.prepare(values)), *others]
        return Unit(self.name, devices, self.rating, self._frequency, self.voltage, self.current)

    def sensitivities(self, data_error: float) -> tuple[Real, Real]:
        """How its variables, Pm and Efd at rest depend on its terminal phasors, and on its machine's data.

        The first has a column for each part of V and of I. The second has one for each reactance, the resistance and
        the saturation, which is off by the share `data_error`, or by less if it has been calibrated.
        """
        n = len(self.start)
        to_rest = -np.linalg.pinv(self.jacobian(self.start)[:, :n])

        def slope(other: "Unit") -> Real:
            z = self.start + to_rest @ other.residual(self.start)
            outputs = other.type.rates(other.arguments(z))[-2:] - self.type.rates(self.arguments(self.start))[-2:]
            return np.asarray(np.r_[z - self.start, outputs] / _NUDGE)

        by_terminals, by_data = [], []
        for voltage, current in ((1, 0), (1j, 0), (0, 1), (0, 1j)):
            other = copy.copy(self)
            other.voltage, other.current = self.voltage + _NUDGE * voltage, self.current + _NUDGE * current
            by_terminals.append(slope(other))
        for k in (k for k, name in enumerate(self._names) if name.startswith("X") or name in ("Ra", "Sb")):
            other = copy.copy(self)
            other.constants = self.constants.copy()
            other.constants[k] *= 1 + _NUDGE
            other.r = self.r * (1 + _NUDGE) if self._names[k] == "Ra" else self.r
            other._find_reactances()
            by_data.append(slope(other) * min(data_error, self.uncertainties.get(self._names[k].lower(), math.inf)))
        return np.column_stack(by_terminals), np.column_stack(by_data)

    def longest_step(self) -> float:
        """A step well inside the stability limit of classical Runge-Kutta, for this unit on a stiff bus."""
        J, n = self.jacobian(self.start), len(self.start)
        stiff = J[:n, :n] - J[:n, -2:] @ np.linalg.solve(J[n:, -2:], J[n:, :n])
        return float(2 / max(LIMIT_RATE, np.abs(np.linalg.eigvals(stiff)).max()))

    def _find_reactances(self) -> None:
        self.xd, self.xq = self.type.start(self.arguments(np.zeros(len(self.type.names))))[-2:] / self.rating

    def _come_to_rest(self) -> None:
        self.constants[_SLACK] = _NO_LIMITS
        self.start = self._settle()
        self.constants[_SLACK] = _LIMIT_SLACK
        self.beyond_limits = self._worst(self.start)[1] > _AT_REST
        # An inverter's fast loops may be unstable without their limits, so those are only widened.
        for slack in (*_WIDENINGS * self.type.follows_grid, _NO_LIMITS) if self.beyond_limits else ():
            self.constants[_SLACK] = slack
            if self._worst(self.start)[1] <= _AT_REST:
                break

    def arguments(self, z: Real, voltage: complex | None = None, current: complex | None = None) -> Real:
        """What its compiled functions take, at the operating point's terminal phasors unless others are given."""
        back = cmath.exp(-1j * z[0])
        v, i = (
            (self.voltage if voltage is None else voltage) * back,
            (self.current if current is None else current) * back,
        )
        return np.concatenate([z, [-v.imag, v.real, -i.imag, i.real], self.constants])

    def residual(self, z: Real, voltage: complex | None = None, current: complex | None = None) -> Real:
        """The variables' rates, then the real and imaginary part of the stator equation in the network's frame."""
        arguments = self.arguments(z, voltage, current)
        vd, vq, i_d, iq = arguments[len(z) : len(z) + 4]
        ed, eq = self.type.emf(arguments)
        stator = stator_residual(self.stator, complex(eq, -ed), complex(vq, -vd), complex(iq, -i_d))
        stator *= cmath.exp(1j * z[0])
        return np.concatenate([self.type.rates(arguments)[:-2], [stator.real, stator.imag]])

    def jacobian(self, z: Real) -> Real:
        """The exact derivative of `residual` by the variables and the real and imaginary parts of V and I."""
        n, arguments = len(z), self.arguments(z)
        vd, vq, i_d, iq = arguments[n : n + 4]
        rotor = self.type.jacobian(arguments).reshape(n + 2, n + 4)
        set_stator_slopes(self.stator, rotor[n:])
        rotor[:, 0] = rotor[:, n:] @ [vq, -vd, iq, -i_d]
        to_rotor = np.array([[math.sin(z[0]), -math.cos(z[0])], [math.cos(z[0]), math.sin(z[0])]])
        rotor[:, n:] = rotor[:, n:] @ np.kron(np.eye(2), to_rotor)
        rotor[n:] = to_rotor.T @ rotor[n:]
        real, imaginary = self.residual(z)[n:]
        rotor[n:, 0] += [-imaginary, real]
        return rotor

    def _settle(self) -> Real:
        least = synchronous = 0.0 if self.type.follows_grid else self.xq
        if "Td0p" in self.machine and "Xq" in self.machine:
            synchronous = (self.machine["Xq"] + self.step_up["Xt"]) / self.rating
        for share in (1, 0.6, 0.3, 0):  # saturation lowers the reactance that sets the rotor angle
            z = self._newton(least + share * (synchronous - least))
            equation, error = self._worst(z)
            if error < _AT_REST:
                return z
        raise ValueError(f"it has no state of rest at this power flow; the {equation} equation is off by {error:.3g}")

    def _newton(self, reactance: float) -> Real:
        z = np.zeros(len(self.type.names))
        z[0] = cmath.phase(self.voltage + complex(self.r, reactance) * self.current)
        z[1:] = self.type.start(self.arguments(z))[1:-2]
        for _ in range(_MOST_NEWTON_STEPS):
            if count := self.type.initial_count:
                self.constants[-count:] = self.type.initial_values(self.arguments(z))
            residual = self._residual_with_held(z)
            if not np.isfinite(residual).all() or np.abs(residual).max() < 1e-12:
                break
            jacobian = self._slopes_with_held(z) if self.type.held_count else self.jacobian(z)[:, : len(z)]
            scale = 1 / np.maximum(np.abs(jacobian).max(axis=1), 1e-12)
            step = np.linalg.lstsq(jacobian * scale[:, None], residual * scale)[0]
            step /= max(1, 2 * abs(step[0]))  # the rotor turns by at most half a radian
            z -= step[: len(z)]
            self._held[:] -= step[len(z) :]
        return z

    @property
    def _held(self) -> Real:
        """The values of its integrators that have no gain, as a view of the constants."""
        end = len(self.constants) - self.type.initial_count
        return self.constants[end - self.type.held_count : end]

    def _residual_with_held(self, z: Real) -> Real:
        """The `residual`, and then the inputs of those integrators."""
        residual = self.residual(z)
        return np.r_[residual, self.type.held_errors(self.arguments(z))] if self.type.held_count else residual

    def _slopes_with_held(self, z: Real) -> Real:
        """Of that, by the variables and then by those values, from differences."""
        before, columns = self._residual_with_held(z), []
        for values in (z, self._held):
            for j, kept in enumerate(values.tolist()):
                values[j] = kept + _NUDGE
                columns.append((self._residual_with_held(z) - before) / _NUDGE)
                values[j] = kept
        slopes = np.column_stack(columns)
        slopes[: len(z) + 2, : len(z)] = self.jacobian(z)[:, : len(z)]
        return slopes

    def _worst(self, z: Real) -> tuple[str, float]:
        residual = np.abs(self.residual(z))
        return (*self.type.names, "stator", "stator")[residual.argmax()], float(residual.max())


def input_scale(unit: Unit, kind: str) -> float:
    """The unit's size as Pm, on the system's base, or as a power set-point, on its own; 1 for any other kind."""
    return {"pm": unit.size, "pref": unit.size / unit.rating}.get(kind, 1.0)
