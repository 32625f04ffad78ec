"""The NDAE as labelled matrices, for a set of PMU channels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

import lmi
from grid import Case, Channel, InputError, islands, measurement_matrix
from ndae._dae.channels import ChannelErrors
from ndae._dae.layout import RowLayout
from ndae._dae.model import Model
from ndae._dae.weights import Weights, drift, equation_error
from ndae._numerics.arrays import Complex, Index, Real, real_form

LEAK = 1e-6  # pu to ground at each bus of a switched network, which lets one that is cut off fall to zero
_TIE_RATE = 2.0  # per s; faster than a unit's inputs drift, and slower than it swings
_HIGHEST_VOLTAGE = 2.0  # pu; arresters and insulation give way well below this
_GROSS_SHARE = 0.2  # one voltage that is this far from the others' change is a gross error
# For a weak unit, one that the PMUs barely see:
_RETURN_RATE = 0.5  # per s; ψ in dΔu/dt = -ψ·Δu. Without it the inputs wander until the unit falls out of step
_FOLLOW_RATE = 1.0  # per s; damps its swings about as its unmodelled controllers would
_WEAK_FIELD_DRIFT = 0.2  # of the weight on Efd, which then stays within about 0.2 pu of rest
_ERROR_WEIGHTS = {"delta": 1.0, "omega": 100.0, "eq1": 1.0, "ed1": 1.0, "ip": 1.0, "iq": 1.0}


@dataclass(frozen=True)
class Matrices:
    """Z·dx/dt = A·x + F·f(x) + Bu·u + Bq·q + Bw·w and y = C·x + Dw·w, for deviations from the operating point.

    A is the exact Jacobian and f the remainder. x holds the differential states, the bus voltages and the units'
    currents; q is the extra load current at each bus. w has unit intensity, with per-frame errors taken at `rate`.
    `state_weights` changes Gamma. The network's fit takes the grid `switched`, if that is not the model's own, and
    leaves out the `tripped` units. `channel_errors` says what a recording has shown of each channel. `leaders` gives,
    for each unit that the PMUs barely see, the unit that it is kept in step with. Each unknown input returns to its
    value at rest at the rate `input_decay`, in 1/s.
    """

    model: Model
    channels: Sequence[Channel]
    weights: Weights = Weights()
    rate: float = 60.0
    state_weights: Mapping[str, float] = field(default_factory=dict)
    switched: Case | None = None
    tripped: frozenset[int] = frozenset()
    channel_errors: ChannelErrors | None = None
    leaders: Mapping[int, int] = field(default_factory=dict)
    _angle_drift: Mapping[int, float] = field(default_factory=dict)  # added to that of units whose error would ring
    _added_errors: Real | None = None  # of each row of the fit, around a misfit that nothing has explained
    input_decay: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        check_rate(self.rate)
        if not 0 <= self.input_decay < np.inf:
            raise InputError("the inputs' decay rate must be finite and not negative")
        kinds = {label.split("_")[0] for label in self.model.labels} if self.state_weights else set()
        for name, weight in self.state_weights.items():
            if name not in kinds and name not in self.model.labels:
                raise InputError(f"no state is called {name}; use {', '.join(sorted(kinds))}, or add _<bus>_<id>")
            if not 0 <= weight < np.inf:
                raise InputError(f"the weight on {name} must be finite and not negative")

    @property
    def case(self) -> Case:
        """The grid as it stands."""
        return self.switched or self.model.case

    @cached_property
    def network(self) -> sparse.csr_array:
        """The Jacobian of its algebraic equations."""
        network, buses = self.model.network(self.case, self.tripped), 2 * len(self.model.buses)
        leak = LEAK * (np.arange(network.shape[0]) < buses)
        if not self.switched:  # a calibration may have found a bus cut off
            part_of_bus = islands(self.case)
            leak[:buses] *= np.repeat(~np.isin(part_of_bus, part_of_bus[self.model.unit_bus]), 2)
        return network - sparse.diags_array(leak) if leak.any() else network

    @cached_property
    def fit_matrix(self) -> sparse.csr_array:
        """What the algebraic variables must fit: those equations, and then the measurements."""
        return sparse.vstack([self.network, self.measured], format="csr")

    @cached_property
    def layout(self) -> RowLayout:
        """Where the balances, the stators and the channels are among those rows."""
        unknowns = 2 * len(self.model.xi0)
        return RowLayout(2 * len(self.model.buses), unknowns, unknowns + 2 * len(self.channels))

    @property
    def stator_rows(self) -> slice:
        """Where the stators are among those rows."""
        return self.layout.stators

    @cached_property
    def channel_noise(self) -> Real:
        """The noise in one frame on each channel's real and imaginary part."""
        return (
            self.channel_errors.noise if self.channel_errors else np.full(len(self.channels), self.weights.pmu, float)
        )

    @cached_property
    def channel_ratio(self) -> Complex:
        """What each channel reads for a true phasor of 1."""
        return self.channel_errors.ratio if self.channel_errors else np.ones(len(self.channels), complex)

    @property
    def deviations(self) -> Real:
        """The error in one frame of each algebraic equation, and then of each measurement."""
        return np.r_[np.sqrt(self.rate) * self.equation_noise, self._sample_errors]

    @property
    def _sample_errors(self) -> Real:
        noise = np.repeat(self.channel_noise, 2)
        return noise if self._added_errors is None else np.hypot(noise, self._added_errors[self.layout.channels])

    @property
    def pmus(self) -> tuple[int, ...]:
        """The buses of the channels."""
        return tuple(sorted({channel.bus for channel in self.channels}))

    @cached_property
    def is_voltage(self) -> np.ndarray:
        """Whether each channel is a voltage."""
        return np.array([channel.kind == "V" for channel in self.channels])

    @cached_property
    def at_rest(self) -> Complex:
        """The frame that the operating point gives."""
        return np.asarray((self.measured @ self.model.xi0.view(float)).view(complex))

    @cached_property
    def largest_samples(self) -> Real:
        """The most that each channel can read: what the highest voltages drive through its branch or stator."""
        model, case = self.model, self.case
        stator_admittance = 1 / np.hypot(model.stators[:, 0], model.stators[:, 1:].min(axis=1))
        all_closed = replace(case, branches=tuple(replace(branch, in_service=True) for branch in case.branches))
        largest = _HIGHEST_VOLTAGE * np.r_[np.ones(len(model.buses)), 2 * stator_admittance]
        return np.asarray(abs(measurement_matrix(all_closed, self.channels)) @ largest)

    def angle_ahead(self, frame: Complex, expected: Complex) -> float:
        """The angle by which a frame is ahead of the expected one: by its voltages, if it has any."""
        present = np.isfinite(frame)
        used = present & self.is_voltage if (present & self.is_voltage).any() else present
        products = frame[used] * expected[used].conj()
        if len(products) > 2:  # leave out a gross error
            middle = complex(np.median(products.real), np.median(products.imag))
            is_near = np.abs(products - middle) < _GROSS_SHARE * abs(middle)
            products = products[is_near] if is_near.sum() > len(products) / 2 else products
        return float(np.angle(products.sum()))

    @cached_property
    def _rows(self) -> Index:
        """Where x is in the model's (z, ξ)."""
        return np.flatnonzero(np.r_[~self.model.is_input, np.ones(2 * len(self.model.xi0), bool)])

    @cached_property
    def _differential(self) -> int:
        return int((~self.model.is_input).sum())

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The names of x."""
        labels = self.model.labels + self.model.algebraic_labels
        return tuple(labels[k] for k in self._rows)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names of u."""
        return tuple(self.model.labels[k] for k in np.flatnonzero(self.model.is_input))

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The names of y."""
        return tuple(f"{channel.name}_{part}" for channel in self.channels for part in ("re", "im"))

    @cached_property
    def disturbances(self) -> tuple[str, ...]:
        """The names of w: one for each equation, then one for each measurement."""
        return tuple(f"w_{name}" for name in self.states + self.outputs)

    @cached_property
    def _is_metered(self) -> np.ndarray:
        """Whether each unit's current is measured."""
        return np.isin(np.arange(len(self.model.units)), [c.element for c in self.channels if c.kind == "IG"])

    @cached_property
    def shared_load(self) -> Real:
        """For each unit, the size of the load that the PMUs cannot tell from it."""
        return np.where(self._is_metered, 0, self.model.gross_demand[self.model.unit_bus])

    @cached_property
    def tied_units(self) -> list[list[int]]:
        """The groups of units on one bus that the channels cannot tell apart."""
        is_hidden = self.is_running & ~self._is_metered
        return [group for plant in self.model.plants() if len(group := [k for k in plant if is_hidden[k]]) > 1]

    @cached_property
    def is_tied(self) -> np.ndarray:
        """Whether each unit is in such a group."""
        return np.isin(np.arange(len(self.model.units)), [unit for group in self.tied_units for unit in group])

    @cached_property
    def is_running(self) -> np.ndarray:
        """Whether each unit is connected."""
        return ~np.isin(np.arange(len(self.model.units)), list(self.tripped))

    @cached_property
    def drift(self) -> Real:
        """The process noise on each variable, per √s."""
        is_field = self.model.kinds == "efd"
        noise = drift(self.model, self.weights) * np.where(is_field & self._of_weak_unit, _WEAK_FIELD_DRIFT, 1)
        angles = self.model.angle_states[list(self._angle_drift)]
        noise[angles] = np.hypot(noise[angles], list(self._angle_drift.values()))
        return noise

    @property
    def _of_weak_unit(self) -> np.ndarray:
        return np.repeat(np.isin(np.arange(len(self.model.units)), list(self.leaders)), np.diff(self.model.offsets))

    @cached_property
    def ties(self) -> sparse.csr_array:
        """A term in dz/dt, linear in z - z0, that holds what the PMUs cannot see.

        It draws the speeds and the input changes of tied units together. It also draws a weak unit's speed to its
        leader's, and its inputs back to their values at rest; with an `input_decay`, those of all the units.
        """
        model = self.model
        coupling = sparse.lil_array((len(model.z0),) * 2)
        scale = self.drift
        for plant in self.tied_units:
            group = [k for k in plant if not model.units[k].type.follows_grid]
            for k in set(plant) - set(group):  # its commands have no counterpart in a machine, so they return to rest
                rows = model.offsets[k] + np.flatnonzero(model.is_input[model.offsets[k] : model.offsets[k + 1]])
                coupling[rows, rows] = -_TIE_RATE
            if len(group) < 2:
                continue
            members = np.concatenate([np.arange(model.offsets[k], model.offsets[k + 1]) for k in group])
            size = np.repeat(model.sizes[group], np.diff(model.offsets)[group])
            for kinds in (["speed"], ["pm", "pref"], ["efd", "emf", "vref"]):
                chosen = np.isin(model.kinds[members], kinds)
                same, share = members[chosen], size[chosen] / size[chosen].sum()
                to_mean = np.outer(scale[same], share / scale[same]) - np.eye(len(same))
                coupling[np.ix_(same, same)] = _TIE_RATE * to_mean
        for unit, leader in self.leaders.items():
            if self.is_running[unit] and self.is_running[leader] and not model.units[unit].type.follows_grid:
                rows, leading = model.speed_states[[unit, leader]]
                coupling[rows, rows] -= _FOLLOW_RATE
                coupling[rows, leading] += _FOLLOW_RATE
        return_rates = model.is_input * np.maximum(self.input_decay, _RETURN_RATE * self._of_weak_unit)
        return sparse.csr_array(coupling - sparse.diags_array(return_rates))

    @cached_property
    def equation_noise(self) -> Real:
        """The weight of w in each algebraic equation."""
        errors = np.hypot(*equation_error(self.model, self.weights))
        if self._added_errors is not None:
            errors = np.hypot(errors, self._added_errors[: len(errors)])
        return np.asarray(errors / np.sqrt(self.rate))

    @cached_property
    def measurement_noise(self) -> float:
        """The weight of w in a measurement whose noise is `weights.pmu`."""
        return float(self.weights.pmu / np.sqrt(self.rate))

    @cached_property
    def output_noise(self) -> Real:
        """The weight of w in each measurement."""
        return np.asarray(self._sample_errors / np.sqrt(self.rate))

    @cached_property
    def Z(self) -> sparse.csr_array:
        return sparse.diags_array(1.0 * (np.arange(len(self._rows)) < self._differential), format="csr")

    @cached_property
    def A(self) -> sparse.csr_array:
        coupling = self.ties.copy()
        coupling.resize(self.model.jacobian.shape)
        return (self.model.jacobian + coupling)[self._rows][:, self._rows]

    @cached_property
    def F(self) -> sparse.csr_array:
        """Selects the nonlinear equations: all of each unit's but its angle's, and those of non-impedance loads."""
        model = self.model
        loads = (model.demand != 0) & (model.options.zip[0] < 1)
        nonlinear = np.r_[model.kinds != "angle", np.repeat(loads, 2), np.ones(2 * len(model.units), bool)]
        return sparse.eye_array(len(self._rows), format="csr")[:, np.flatnonzero(nonlinear[self._rows])]

    @cached_property
    def Bu(self) -> sparse.csr_array:
        return self.model.jacobian[self._rows][:, np.flatnonzero(self.model.is_input)]

    @cached_property
    def Bq(self) -> sparse.csr_array:
        return -sparse.eye_array(len(self._rows), 2 * len(self.model.buses), k=-self._differential, format="csr")

    @cached_property
    def Bw(self) -> sparse.csr_array:
        sizes = np.r_[self.drift[~self.model.is_input], self.equation_noise]
        return sparse.diags_array(sizes, shape=(len(sizes), len(self.disturbances)), format="csr")

    @cached_property
    def measured(self) -> sparse.csr_array:
        """The part of C that acts on the algebraic states."""
        return real_form(sparse.diags_array(self.channel_ratio) @ measurement_matrix(self.case, self.channels))

    @cached_property
    def C(self) -> sparse.csr_array:
        return sparse.hstack([sparse.csr_array((len(self.outputs), self._differential)), self.measured], format="csr")

    @cached_property
    def Dw(self) -> sparse.csr_array:
        shape = len(self.outputs), len(self.disturbances)
        return sparse.diags_array(self.output_noise, offsets=len(self.states), shape=shape, format="csr")

    @cached_property
    def Gamma(self) -> sparse.csr_array:
        """The errors that γ bounds: by default δ, E'q and E'd as they are, and ω in per cent."""
        return self._weighing(self.states)

    def error_weights(self, variables: Index) -> sparse.csr_array:
        """Gamma for these of the model's variables."""
        return self._weighing([self.model.labels[k] for k in variables])

    def _weighing(self, labels: Sequence[str]) -> sparse.csr_array:
        given = _ERROR_WEIGHTS | dict(self.state_weights)
        weights = np.array([given.get(label, given.get(label.split("_")[0], 0.0)) for label in labels], float)
        if not weights.any():
            raise InputError(f"the weights leave nothing to estimate among {labels[0]} to {labels[-1]}")
        return sparse.diags_array(weights, format="csr")[np.flatnonzero(weights)]

    def f(self, x: Real, u: Real) -> Real:
        """The nonlinear remainder at a deviation from the operating point."""
        model = self.model
        change = np.zeros(model.jacobian.shape[0])
        change[self._rows], change[np.flatnonzero(model.is_input)] = x, u
        z, xi = np.split(change, [len(model.z0)])
        remainder = model.residual(model.z0 + z, model.xi0 + xi.view(complex)) - model.jacobian @ change
        return np.asarray(self.F.T @ remainder[self._rows])

    def estimated(self, integral: bool) -> Index:
        """Where the differential states of `system` are in the model's variables."""
        order = np.argsort(self.model.is_input, kind="stable")
        return order if integral else order[: self._differential]

    def system(self, integral: bool = True) -> lmi.DescriptorSystem:
        """The linearisation for `lmi`; with `integral`, in the PI form that estimates the inputs."""
        system = lmi.DescriptorSystem(
            self.A,
            self.Bw,
            self.C,
            self.Dw,
            Z=self.Z,
            Gamma=self.Gamma,
            Bu=self.Bu,
            states=self.states,
            inputs=self.inputs,
        )
        inputs = np.flatnonzero(self.model.is_input)
        if not integral:
            return system
        system = system.with_unknown_inputs(self.drift[inputs], self.ties[inputs][:, inputs])
        return replace(system, Gamma=self._weighing(system.states))


def check_rate(rate: float) -> None:
    """Refuse a frame rate that no PMU has."""
    if not 1 <= rate <= 10_000:
        raise InputError(f"a rate of {rate:g} frames/s is outside 1 to 10,000; is the time in seconds?")
