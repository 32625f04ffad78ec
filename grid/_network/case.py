"""A grid as plain records. Values are per unit on the system base, and angles are in radians."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import Field, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, Self

from grid._errors import InputError
from grid.support.messages import listing
from grid.support.notebook import summary_html

BusKind = Literal["pq", "pv", "slack", "isolated"]


@dataclass(frozen=True, slots=True)
class Bus:
    """A node. `internal` marks the star point of a three-winding transformer, where no PMU can stand.

    `area` is the number of its area in the case's file, or 0.
    """

    number: int
    kind: BusKind = "pq"
    vm: float = 1.0
    va: float = 0.0
    base_kv: float = 0.0
    name: str = ""
    internal: bool = False
    area: int = field(default=0, compare=False)


@dataclass(frozen=True, slots=True)
class Load:
    """Consumption at 1 pu voltage, in its constant-power, constant-current and constant-impedance parts."""

    bus: int
    p: float
    q: float
    p_current: float = 0.0
    q_current: float = 0.0
    p_impedance: float = 0.0
    q_impedance: float = 0.0
    in_service: bool = True


@dataclass(frozen=True, slots=True)
class Shunt:
    """An admittance g + jb to ground; b is positive for a capacitor."""

    bus: int
    g: float
    b: float
    in_service: bool = True


@dataclass(frozen=True, slots=True)
class Generator:
    """A generating unit. Its source impedance and its step-up transformer are per unit on its own `base_mva`.

    `p` and `q` are at its bus. `v_set` is the voltage of the `regulated_bus`, if that is not its own; plants that
    regulate one bus share the work by `q_share`. A unit that `holds_q` gives `q`, and leaves the voltage free. The
    step-up transformer lies between the machine and the bus, with the ratio `step_up_tap` on the bus's side.
    """

    bus: int
    id: str = "1"
    p: float = 0.0
    q: float = 0.0
    v_set: float = 1.0
    q_min: float = -math.inf
    q_max: float = math.inf
    base_mva: float = 100.0
    r_source: float = 0.0
    x_source: float = 0.0
    in_service: bool = True
    regulated_bus: int | None = None
    q_share: float = 1.0
    holds_q: bool = False
    r_step_up: float = 0.0
    x_step_up: float = 0.0
    step_up_tap: float = 1.0

    @property
    def name(self) -> str:
        """`<bus>_<id>`."""
        return f"{self.bus}_{self.id}"


@dataclass(frozen=True, slots=True)
class Branch:
    """A pi section behind an ideal transformer tap·exp(j·shift) : 1 at the `from` end, with shunts at its buses."""

    from_bus: int
    to_bus: int
    circuit: str = "1"
    r: float = 0.0
    x: float = 0.0
    b: float = 0.0
    tap: float = 1.0
    shift: float = 0.0
    g_from: float = 0.0
    b_from: float = 0.0
    g_to: float = 0.0
    b_to: float = 0.0
    transformer: bool = False
    in_service: bool = True

    @property
    def name(self) -> str:
        """`<from>_<to>_<circuit>`."""
        return f"{self.from_bus}_{self.to_bus}_{self.circuit}"


@dataclass(frozen=True, slots=True)
class DynamicRecord:
    """One model of one unit: `values` in DYR order, or `parameters` by name, on the machine's base.

    `base_mva`, when given, is that base in place of the generator's. `text` is the record as its file has it, with the
    comments before it. `uncertainties` has the standard deviation of each calibrated parameter, as a share of it.
    """

    model: str
    bus: int
    id: str = "1"
    values: tuple[float | str, ...] = ()
    parameters: dict[str, float] = field(default_factory=dict)
    base_mva: float | None = None
    text: str = field(default="", repr=False, compare=False)
    uncertainties: dict[str, float] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """`<bus>_<id>` of the unit."""
        return f"{self.bus}_{self.id}"


# Left out of `to_dict` at their defaults, so that a plain case keeps the text by which a stored study knows it.
_OPTIONAL = {"regulated_bus", "q_share", "holds_q", "r_step_up", "x_step_up", "step_up_tap", "uncertainties"}
_TABLES: dict[str, Any] = {
    "buses": Bus,
    "branches": Branch,
    "generators": Generator,
    "loads": Load,
    "shunts": Shunt,
    "dynamics": DynamicRecord,
}


@dataclass(frozen=True, repr=False)
class Case:
    """A network, its dispatch and its dynamic data. Change one with `dataclasses.replace`."""

    name: str
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    generators: tuple[Generator, ...]
    loads: tuple[Load, ...] = ()
    shunts: tuple[Shunt, ...] = ()
    dynamics: tuple[DynamicRecord, ...] = ()
    base_mva: float = 100.0
    frequency: float = 60.0

    def __repr__(self) -> str:
        return (
            f"<Case {self.name}: {len(self.buses)} buses, {len(self.branches)} branches, "
            f"{len(self.generators)} generators, {self.frequency:g} Hz>"
        )

    @cached_property
    def bus_index(self) -> dict[int, int]:
        """The position of each bus number in `buses`."""
        return {bus.number: k for k, bus in enumerate(self.buses)}

    def require_buses(self, numbers: Iterable[int]) -> None:
        """Raise `InputError` naming the numbers that are not buses of this case."""
        unknown = [number for number in numbers if number not in self.bus_index]
        if unknown:
            raise InputError(f"{self.name} has no bus {listing(unknown)}; its buses are {listing(self.bus_index)}")

    def find_branch(self, from_bus: int, to_bus: int, circuit: str | None = None) -> int:
        """The position in `branches` of a branch, named from either end. A sole circuit needs no `circuit`."""
        between = [k for k, b in enumerate(self.branches) if {b.from_bus, b.to_bus} == {from_bus, to_bus}]
        found = [k for k in between if circuit is None or self.branches[k].circuit.upper() == circuit.upper()]
        if len(found) == 1:
            return found[0]
        if not between:
            raise InputError(f"{self.name} has no branch between buses {from_bus} and {to_bus}")
        circuits = listing(self.branches[k].circuit for k in between)
        raise InputError(f"{self.name}: name one of the circuits between buses {from_bus} and {to_bus}: {circuits}")

    def with_branch(self, position: int, in_service: bool) -> Self:
        """A copy with one branch switched in or out."""
        branches = list(self.branches)
        branches[position] = replace(branches[position], in_service=in_service)
        return replace(self, branches=tuple(branches))

    def to_dict(self) -> dict[str, Any]:
        """The whole case as plain values, for JSON."""
        data: dict[str, Any] = {"name": self.name, "base_mva": self.base_mva, "frequency": self.frequency}
        for table, kind in _TABLES.items():
            compared = [entry for entry in fields(kind) if entry.compare]
            data[table] = [
                {f.name: getattr(row, f.name) for f in compared if not _is_left_out(f, getattr(row, f.name))}
                for row in getattr(self, table)
            ]
        return data

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        tables = {table: tuple(kind(**row) for row in data[table]) for table, kind in _TABLES.items()}
        tables["dynamics"] = tuple(replace(row, values=tuple(row.values)) for row in tables["dynamics"])
        return cls(name=data["name"], base_mva=data["base_mva"], frequency=data["frequency"], **tables)

    def _repr_html_(self) -> str:
        parts = {"buses": self.buses, "branches": self.branches, "generators": self.generators, "loads": self.loads}
        sizes = ", ".join(f"{len(records):,} {name}" for name, records in parts.items())
        models = ", ".join(
            f"{count} {name}" for name, count in Counter(record.model for record in self.dynamics).items()
        )
        lines = [f"{sizes}; {self.base_mva:g} MVA base, {self.frequency:g} Hz.", f"Dynamic data: {models or 'none'}."]
        return summary_html(f"Case {self.name}", lines)


def _is_left_out(entry: Field[Any], value: object) -> bool:
    return entry.name in _OPTIONAL and value in (entry.default, {})
