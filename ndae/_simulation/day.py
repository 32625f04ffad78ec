"""Staging a grid that is not as its case says, and PMUs that are not ideal."""

import math
from dataclasses import dataclass, replace

import numpy as np

from grid import Case, InputError
from ndae._numerics.arrays import Complex


@dataclass(frozen=True)
class Day:
    """How the true grid differs from its case. Each error is drawn evenly, up to the share given.

    All loads are `load_level` times the case's, and each is off by a further `load_error`. The units follow the total
    load, each off by `dispatch_error`. Each branch's reactance is off by `line_error`, and its resistance by twice
    that. `branches_out` and `units_out` name what the case has in service and the grid has not, as in "4_5_1" and
    "3_1". Each transformer's ratio is off by `tap_error`.
    """

    load_level: float = 1.0
    load_error: float = 0.0
    dispatch_error: float = 0.0
    line_error: float = 0.0
    branches_out: tuple[str, ...] = ()
    units_out: tuple[str, ...] = ()
    tap_error: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.load_level < math.inf:
            raise InputError("load_level must be positive")
        for name, limit in (("load_error", 1), ("dispatch_error", 1), ("line_error", 0.5), ("tap_error", 0.5)):
            if not 0 <= getattr(self, name) < limit:
                raise InputError(f"{name} is a share from 0 to below {limit}, such as 0.03")

    def apply(self, case: Case, draws: np.random.Generator) -> Case:
        """The grid on such a day."""

        def factors(error: float, count: int) -> list[float]:
            return list(map(float, draws.uniform(1 - error, 1 + error, count)))

        loads = []
        for load, factor in zip(case.loads, factors(self.load_error, len(case.loads)), strict=True):
            loads.append(
                replace(load, **{part: self.load_level * factor * getattr(load, part) for part in _LOAD_PARTS})
            )
        r, x = factors(2 * self.line_error, len(case.branches)), factors(self.line_error, len(case.branches))
        branches = [replace(b, r=b.r * r[k], x=b.x * x[k]) for k, b in enumerate(case.branches)]
        for name in self.branches_out:
            k = find_named_branch(case, name)
            branches[k] = replace(branches[k], in_service=False)

        units, out = list(case.generators), {name.upper() for name in self.units_out}
        if unknown := out - {unit.name.upper() for unit in units}:
            raise InputError(f"{case.name} has no unit {min(unknown)}")
        for k, factor in enumerate(factors(self.dispatch_error, len(units))):
            is_on = units[k].in_service and units[k].name.upper() not in out
            units[k] = replace(units[k], p=factor * units[k].p, in_service=is_on)
        for k, factor in enumerate(factors(self.tap_error, len(branches))):
            if branches[k].transformer:
                branches[k] = replace(branches[k], tap=factor * branches[k].tap)
        changed = replace(case, loads=tuple(loads), branches=tuple(branches), generators=tuple(units))
        # All the units share the change in load, so that it does not fall on the slack alone.
        wanted = _generation(case) * _load(changed) / _load(case) if _load(case) else _generation(case)
        scale = wanted / _generation(changed) if _generation(changed) else 1.0
        return replace(changed, generators=tuple(replace(unit, p=scale * unit.p) for unit in units))


_LOAD_PARTS = ("p", "q", "p_current", "q_current", "p_impedance", "q_impedance")


def _load(case: Case) -> float:
    return sum(load.p + load.p_current + load.p_impedance for load in case.loads if load.in_service)


def _generation(case: Case) -> float:
    return sum(unit.p for unit in case.generators if unit.in_service)


def find_named_branch(case: Case, name: str) -> int:
    """The position of the branch that is named as in "4_5_1", or "4_5" if it is the only circuit."""
    first, _, rest = name.partition("_")
    second, _, circuit = rest.partition("_")
    if not (first.isdecimal() and second.isdecimal()):
        raise InputError(f"`{name}` does not name a branch; write <from>_<to>_<circuit>, as in 4_5_1")
    return case.find_branch(int(first), int(second), circuit or None)


@dataclass(frozen=True)
class Instruments:
    """How the PMUs and their transformers differ from ideal ones. Each error is drawn evenly, up to the size given.

    Each channel's ratio is off by the share `ratio_error` and its angle by `phase_error` degrees. A phasor is the mean
    over `filter_cycles` cycles of the grid, centred on its time stamp. Each channel's noise is the scenario's, times a
    factor from 1/`noise_spread` to `noise_spread`. Each PMU loses the share `lost_frames` of its frames. The
    PMUs at the buses in `class_m` have that class's long filter in place of the mean.
    """

    ratio_error: float = 0.0
    phase_error: float = 0.0
    filter_cycles: float = 0.0
    noise_spread: float = 1.0
    lost_frames: float = 0.0
    class_m: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "class_m", tuple(self.class_m))
        for name, limit in (("ratio_error", 1), ("phase_error", 180), ("filter_cycles", 60), ("lost_frames", 1)):
            if not 0 <= getattr(self, name) < limit:
                raise InputError(f"{name} must be from 0 to below {limit}")
        if not 1 <= self.noise_spread < math.inf:
            raise InputError("noise_spread must be at least 1")

    def read(self, clean: Complex, noisy: Complex, buses: list[int], draws: np.random.Generator) -> Complex:
        """What channels at these buses report of phasors that are `clean` without the scenario's noise."""
        if self == Instruments(filter_cycles=self.filter_cycles, class_m=self.class_m):
            return noisy
        ratio, phase, spread = draws.uniform(-1, 1, (3, len(buses)))
        steady = (1 + self.ratio_error * ratio) * np.exp(1j * np.radians(self.phase_error) * phase)
        phasors = steady * clean + self.noise_spread**spread * (noisy - clean)
        pmus, pmu_of = np.unique(buses, return_inverse=True)
        is_lost = draws.random((len(clean), len(pmus))) < self.lost_frames
        return np.where(is_lost[:, pmu_of], np.nan, phasors)
