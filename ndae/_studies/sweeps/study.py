"""What a sweep covers, and its file."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from grid import BUILT_IN_CASES, Case, InputError, islands, load_case, with_typical_machines
from grid.support.files import PathLike
from grid.support.toml import convert, read_toml
from ndae._simulation.day import Day, Instruments
from ndae._simulation.events import BusFault, Disturbance, LineFault, LineTrip
from ndae._simulation.scenario import Noise, Scenario
from ndae._simulation.scenario_file import SUBTYPES
from ndae._studies.estimator_suite import check_estimators

FORMAT_VERSION = 1
MOST_RUNS = 1_000_000
_FAMILIES = ("line_fault", "line_trip", "bus_fault")


@dataclass(frozen=True)
class Contingency:
    """Events under one name."""

    name: str
    events: tuple[Disturbance, ...] = ()


@dataclass(frozen=True)
class Every:
    """A contingency for each line, or each bus: "line_fault", "line_trip" or "bus_fault".

    A fault through `x` lasts for `duration`; one on a line is at `position`, and opens it. Lines whose loss would
    split the grid are left out, as are transformers.
    """

    type: str
    time: float = 3.004
    duration: float = 0.1
    x: float = 0.01
    position: float = 0.5

    def __post_init__(self) -> None:
        if self.type not in _FAMILIES:
            raise InputError(f"the type must be one of {', '.join(_FAMILIES)}")

    def contingencies(self, case: Case) -> Iterator[Contingency]:
        """Its members on this grid."""
        if self.type == "bus_fault":
            for bus in (bus.number for bus in case.buses if not bus.internal):
                yield Contingency(
                    f"fault at bus {bus}", (BusFault(time=self.time, bus=bus, duration=self.duration, x=self.x),)
                )
            return
        parts = islands(case).max()
        for k, line in enumerate(case.branches):
            if line.in_service and not line.transformer and islands(case.with_branch(k, False)).max() == parts:
                place: dict[str, Any] = {
                    "time": self.time,
                    "from_bus": line.from_bus,
                    "to_bus": line.to_bus,
                    "circuit": line.circuit,
                }
                if self.type == "line_trip":
                    yield Contingency(f"trip of {line.name}", (LineTrip(**place),))
                else:
                    fault = LineFault(
                        **place, position=self.position, clear_near=self.duration, clear_far=self.duration, x=self.x
                    )
                    yield Contingency(f"fault on {line.name}", (fault,))


class Run(NamedTuple):
    """One combination of a study's factors."""

    placement: tuple[int, ...]
    noise: float
    parameter_error: float
    contingency: Contingency
    seed: int


@dataclass(frozen=True)
class Study:
    """Every combination of `contingencies`, `noise`, `seeds`, `parameter_errors` and `placements` is one run.

    Each run is simulated once and given to all the `estimators`. `seeds` is a list, or how many. With a parameter
    error, each true machine parameter is off by up to that share. A placement is a list of buses, or "minimum".
    Each run draws its own `day` and its own `instruments`. With `dispatch`, the estimators get SCADA's figures too.
    Each run also draws from one to `mistakes` wrong taps, shunts, wires and clocks.
    """

    case: str
    dyr: str | None = None
    machines: tuple[str, ...] = ()
    typical_machines: bool = False
    contingencies: tuple[Contingency, ...] = ()
    every: tuple[Every, ...] = ()
    noise: tuple[float, ...] = (0.001,)
    seeds: tuple[int, ...] | int = 1
    parameter_errors: tuple[float, ...] = (0.0,)
    placements: tuple[tuple[int, ...] | str, ...] = ("minimum",)
    estimators: tuple[str, ...] = ("ndae",)
    duration: float = 10.0
    rate: float | None = None
    distribution: str = "gaussian"
    load_variation: float = 0.0
    settle: float = 2.0
    tune: bool = True
    day: Day = Day()
    instruments: Instruments = Instruments()
    dispatch: bool = False
    common_variation: float = 0.0
    mistakes: int = 0

    def __post_init__(self) -> None:
        check_estimators(self.estimators)
        for name in ("noise", "seeds", "parameter_errors", "placements", "estimators"):
            values = getattr(self, name)
            if not values or (not isinstance(values, int) and len(set(values)) < len(values)):
                raise InputError(f"{name} needs at least one entry, and none twice")
        if min([self.seeds] if isinstance(self.seeds, int) else self.seeds) < 0 or not 0 <= self.settle < self.duration:
            raise InputError("seeds must not be negative, and settle must be within the duration")
        if self.mistakes < 0:
            raise InputError("mistakes is the most that a run has, and must not be negative")
        if not all(0 <= share < 1 for share in self.parameter_errors):
            raise InputError("a parameter error is a share from 0 to below 1, such as 0.1")
        if any(isinstance(placement, str) and placement != "minimum" or not placement for placement in self.placements):
            raise InputError('a placement is a list of buses, or "minimum"')
        for sigma in self.noise:
            self.scenario(Run((), sigma, 0, Contingency(""), 0))

    def load_case(self) -> Case:
        """Its grid, with the dynamic data."""
        case = load_case(self.case, dyr=self.dyr, machines=self.machines)
        return with_typical_machines(case) if self.typical_machines else case

    def runs(self, case: Case, minimum: tuple[int, ...]) -> list[Run]:
        """All the combinations, on the live part of the grid, where "minimum" stands for these buses."""
        listed = [
            *self.contingencies,
            *(contingency for family in self.every for contingency in family.contingencies(case)),
        ]
        if repeated := [
            name for name, count in Counter(contingency.name for contingency in listed).items() if count > 1
        ]:
            raise InputError(f"two contingencies are called `{repeated[0]}`")
        placements = dict.fromkeys(
            minimum if isinstance(placement, str) else tuple(sorted(placement)) for placement in self.placements
        )
        seeds = range(self.seeds) if isinstance(self.seeds, int) else self.seeds
        factors: Any = placements, self.noise, self.parameter_errors, listed or [Contingency("no event")], seeds
        count = 1
        for factor in factors:
            count *= len(factor)
        if count > MOST_RUNS:
            raise InputError(f"the study has {count:,} runs, over the limit of {MOST_RUNS:,}")
        return list(itertools.starmap(Run, itertools.product(*factors)))

    def scenario(self, run: Run) -> Scenario:
        """What a run simulates, but for its seed."""
        noise = Noise(self.distribution, run.noise)
        return Scenario(
            self.duration,
            run.contingency.events,
            self.rate,
            run.placement,
            noise,
            load_variation=self.load_variation,
            common_variation=self.common_variation,
            day=self.day,
            instruments=self.instruments,
        )


def read_study(path: PathLike) -> Study:
    """Read a study.

    Args:
        path: A TOML file whose keys are the fields of `Study`. File names in it count from its own folder.

    Returns:
        The study.
    """
    table = {key.lower(): value for key, value in read_toml(path, FORMAT_VERSION).items()}
    for key in {"noise", "parameter_errors", "placements", "estimators", "machines"} & table.keys():
        single = not isinstance(table[key], list) or (
            key == "placements" and any(type(entry) is int for entry in table[key])
        )
        table[key] = [table[key]] if single else table[key]
    try:
        study: Study = convert(table, Study, "the study", SUBTYPES, top=True)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    def beside(name: str) -> str:
        return str(Path(path).parent / name)

    case = study.case if study.case.strip().lower() in BUILT_IN_CASES else beside(study.case)
    return replace(study, case=case, dyr=study.dyr and beside(study.dyr), machines=tuple(map(beside, study.machines)))
