"""The nonlinear DAE of a whole grid.

Its variables z are those of each unit in turn. Its algebraic variables ξ are the bus voltages and then the units'
currents, as real and imaginary parts. The algebraic equations are each bus's current balance and each stator.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from grid import Case, InputError, PowerFlow, admittance_matrix
from grid.support.inputs import (
    CaseLike,
    Fields,
    as_case,
    as_options,
)
from grid.support.messages import listing
from ndae._dae.area import AreaCutter
from ndae._dae.assembly import build_units, operating_point
from ndae._dae.options import ModelOptions
from ndae._dae.unit import Unit
from ndae._numerics.arrays import Complex, Index, Real, real_form

_LEAST_NEW_LOAD = 0.02  # of a typical load; less than this at a junction is only what a fit has left over
LEAST_LOAD_VOLTAGE = 0.7
"""Any real load gives way in a deep sag: below this share of its voltage, every load is an impedance."""
_AT_REST = 1e-6  # the largest residual that a solved power flow may leave in any equation


class Model:
    """A case's nonlinear differential-algebraic equations (DAE), at rest at its power flow.

    Generators with no machine record count as negative loads. With an `area`, it has only those buses and the far ends
    of their tie lines, where the currents are unknown.
    """

    _given_typical_load: float | None = None

    def __init__(
        self, case: CaseLike, options: ModelOptions | Fields | None = None, *, area: Iterable[int] = ()
    ) -> None:
        case = as_case(case)
        self.source, self.options = case, as_options(ModelOptions, options)
        self.area = tuple(sorted(set(map(int, area))))
        case.require_buses(self.area)
        flow, border = operating_point(case), set[int]()
        if self.area:
            flow, border = AreaCutter(flow).cut(self.area)
            case = replace(case, dynamics=flow.case.dynamics)
        self.is_border = np.isin(list(flow.case.bus_index), list(border))
        self.filed = self
        """This model at the case's own power flow."""
        self._rest_at(flow, build_units(case, flow, self.options))

    @classmethod
    def _of_area(
        cls,
        source: Case,
        options: ModelOptions,
        area: tuple[int, ...],
        flow: PowerFlow,
        border: set[int],
        typical_load: float,
        units: dict[str, Unit],
    ) -> "Model":
        """As `Model(source, options, area=area)`, from an area that has been cut out already.

        It keeps the whole grid's `typical_load`, so that its equations are trusted as much as they are there.
        """
        model = object.__new__(cls)
        model.source, model.options, model.area, model.filed = source, options, area, model
        model.is_border = np.isin(list(flow.case.bus_index), list(border))
        model._given_typical_load = typical_load
        model._rest_at(flow, units)
        return model

    def at(self, flow: PowerFlow) -> "Model":
        """The same grid at rest at another solution. It has the buses, branches and generators of `self.flow`."""
        units, known = {}, {unit.name: unit for unit in self.units}
        for generator, power in zip(flow.case.generators, flow.generation, strict=True):
            if generator.name in known:
                voltage = complex(flow.voltage[flow.case.bus_index[generator.bus]])
                try:
                    units[generator.name] = known[generator.name].at(voltage, complex(power / voltage).conjugate())
                except ValueError as error:
                    raise InputError(f"{flow.case.name}: unit {generator.name}: {error}") from None
        other = object.__new__(Model)
        other.source, other.options, other.area = self.source, self.options, self.area
        other.is_border, other.filed = self.is_border, self.filed
        other._given_typical_load = self._given_typical_load
        other._rest_at(flow, units)
        # A load that happens to be small today is no less uncertain, and a junction's leftover is no load.
        usual = self.filed.gross_demand
        is_load = (usual > 0) | (other.gross_demand > _LEAST_NEW_LOAD * self.filed.typical_load)
        other.gross_demand = np.where(is_load, np.maximum(other.gross_demand, usual), 0)
        return other

    def _rest_at(self, flow: PowerFlow, units: dict[str, Unit]) -> None:
        self.flow, self.units = flow, tuple(units.values())
        self.case = replace(flow.case, generators=tuple(g for g in flow.case.generators if g.name in units))
        """The live part of the case, with the modelled generators only."""
        self.buses = tuple(self.case.bus_index)
        self.unit_bus: Index = np.array([self.case.bus_index[g.bus] for g in self.case.generators])
        self.unit_generator: Index = np.flatnonzero([g.name in units for g in flow.case.generators])
        """Where each unit is among the generators of `flow`."""
        self.renewables: Complex = np.zeros(len(self.buses), complex)
        """At each bus, the output of the generators that have no machine."""
        for generator, power in zip(flow.case.generators, flow.generation, strict=True):
            if generator.name not in units:
                self.renewables[self.case.bus_index[generator.bus]] += power
        self.consumption: Complex = flow.demand
        self.demand: Complex = self.consumption - self.renewables
        self.gross_demand: Real = np.abs(self.consumption) + np.abs(self.renewables)
        self.voltage: Complex = flow.voltage
        self.offsets: Index = np.cumsum([0] + [len(unit.start) for unit in self.units])
        self.z0: Real = np.concatenate([unit.start for unit in self.units])
        self.xi0: Complex = np.concatenate([flow.voltage, [unit.current for unit in self.units]])
        self.labels = tuple(f"{name}_{unit.name}" for unit in self.units for name in unit.type.names)
        self.kinds = np.array([kind for unit in self.units for kind in unit.type.kinds])
        self.angle_states: Index = np.flatnonzero(self.kinds == "angle")
        self.speed_states: Index = np.flatnonzero(self.kinds == "speed")
        self.sizes: Real = np.array([unit.size for unit in self.units])
        self.is_input = np.concatenate([np.arange(len(u.start)) >= u.type.state_count for u in self.units])
        residual = np.abs(self.residual(self.z0, self.xi0))
        if residual.max() > _AT_REST:
            names = np.array(self.labels + self.algebraic_labels)[residual > _AT_REST]
            off = f"{listing(names)} off by up to {residual.max():.3g}"
            raise InputError(f"{self.case.name} does not start at rest: {off}")

    def __repr__(self) -> str:
        return f"<Model of {self.case.name}: {len(self.units)} units, {len(self.z0)} states and inputs>"

    @cached_property
    def algebraic_labels(self) -> tuple[str, ...]:
        """The names of ξ."""
        voltages = [f"v{part}_{bus}" for bus in self.buses for part in ("re", "im")]
        return (*voltages, *(f"i{part}_{unit.name}" for unit in self.units for part in ("re", "im")))

    @cached_property
    def typical_load(self) -> float:
        """The size of the median load, or of the median unit if there is no load."""
        loads = self.gross_demand[self.gross_demand > 0]
        return self._given_typical_load or float(np.median(loads if len(loads) else self.sizes))

    @cached_property
    def stators(self) -> Real:
        """Each unit's r, xd and xq."""
        return np.array([unit.stator for unit in self.units])

    @cached_property
    def load_admittance(self) -> Complex:
        """What each bus's demand is as an admittance, at the operating point."""
        return np.asarray(self.demand.conj() / np.abs(self.voltage) ** 2)

    @cached_property
    def load_slope(self) -> tuple[Complex, Complex]:
        """α and β such that each bus's load current changes by α·dV + β·conj(dV) at the operating point."""
        falling = self.load_admittance * (self.options.zip[1] / 2 + self.options.zip[2])
        return self.load_admittance - falling, -falling * self.voltage / self.voltage.conj()

    def network(
        self, case: Case | None = None, tripped: frozenset[int] = frozenset(), salient: bool = True
    ) -> sparse.csr_array:
        """The Jacobian of the algebraic equations by ξ. `case` may be this grid with other branches or shunts.

        Without `salient` it leaves out the part that turns with each rotor.
        """
        count = len(self.units)
        running = np.array([k not in tripped for k in range(count)], float)
        feeds = sparse.csr_array((np.ones(count), (self.unit_bus, range(count))), shape=(len(self.buses), count))
        impedance = np.array([complex(u.r, (u.xd + u.xq) / 2) for u in self.units])
        saliency = np.array([0.5j * (u.xq - u.xd) * np.exp(2j * u.start[0]) for u in self.units])
        loaded = admittance_matrix(case or self.case) + sparse.diags_array(self.load_slope[0])
        stators = [-sparse.diags_array(running) @ feeds.T, -sparse.diags_array(impedance)]
        conjugate = -sparse.diags_array(np.concatenate([self.load_slope[1], saliency * running * salient]))
        return real_form(sparse.block_array([[-loaded, feeds], stators]), conjugate)

    def residual(self, z: Real, xi: Complex) -> Real:
        """dz/dt, followed by the algebraic equations, which are zero on a solution."""
        voltage, current = np.split(xi, [len(self.buses)])
        ratio = np.abs(self.voltage / voltage)
        impedance, constant_current, power = self.options.zip
        balance = -admittance_matrix(self.case) @ voltage
        balance -= self.load_admittance * (impedance + constant_current * ratio + power * ratio**2) * voltage
        np.add.at(balance, self.unit_bus, current)
        parts = zip(self.units, np.split(z, self.offsets[1:-1]), voltage[self.unit_bus], current, strict=True)
        unit_residuals = [unit.residual(variables, v, i) for unit, variables, v, i in parts]
        return np.concatenate(
            [*(r[:-2] for r in unit_residuals), balance.view(float), *(r[-2:] for r in unit_residuals)]
        )

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """The exact derivative of `residual` by (z, ξ) at the operating point."""
        n, size = len(self.z0), len(self.z0) + 2 * len(self.xi0)
        rows, columns, values = [], [], []
        for k, unit in enumerate(self.units):
            variables = np.arange(self.offsets[k], self.offsets[k + 1])
            bus, stator = (n + 2 * place + np.arange(2) for place in (self.unit_bus[k], len(self.buses) + k))
            block = unit.jacobian(unit.start)
            block[-2:, -4:] = 0  # `network` has this part
            i, j = np.nonzero(block)
            rows.append(np.r_[variables, stator][i])
            columns.append(np.r_[variables, bus, stator][j])
            values.append(block[i, j])
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        matrix = sparse.block_diag([sparse.csr_array((n, n)), self.network()], format="csr")
        return sparse.csr_array(matrix + sparse.csr_array(entries, shape=(size, size)))

    def plants(self) -> list[list[int]]:
        """The positions of the units on each bus that has any."""
        groups = defaultdict(list)
        for k, bus in enumerate(self.unit_bus):
            groups[bus].append(k)
        return list(groups.values())
