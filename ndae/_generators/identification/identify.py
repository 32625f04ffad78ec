"""Identifying every unit that a recording shows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from grid import Case, InputError
from grid.support.files import PathLike
from grid.support.inputs import (
    CaseLike,
    RecordingLike,
    as_case,
    as_recording,
)
from grid.support.notebook import summary_html
from ndae._dae.model import Model
from ndae._dae.unit import Unit
from ndae._design.loading import DesignLike, as_design
from ndae._generators.identification.dyr_writer import write_dyr
from ndae._generators.identification.parameter import Parameter, judged
from ndae._generators.identification.swing import fit_swing
from ndae._generators.observers import drem, rotor
from ndae._generators.observers.network_terminals import NetworkTerminals
from ndae._generators.observers.reference import NO_REFERENCE, with_absolute_angles
from ndae._generators.observers.terminals import (
    metered_units,
    terminal_channels,
    warn_of_reversed_units,
)
from ndae._generators.observers.windings import make_machines, track_rotors
from ndae._generators.published import classical
from ndae._generators.published.delayed_drem import delayed_drem
from ndae._numerics.arrays import Complex, Real
from ndae._statistics.noise import noise_level
from ndae.models import MODELS

METHODS = ("auto", "drem", "drem-published", "classical", "iekf")
SEARCHES, DIFFERENTIATORS = ("joint", "genetic"), ("filter", "high-gain")
_CLASSICAL = ("H", "D", "Xdp", "E")
_SHORTEST = 2.0  # s
_LONGEST_BRIDGE = 3  # frames
# Times the catalogue's. A second fit with these, and with no speed in the stator, shows what such errors cost.
_OTHER_REACTANCES = 1.05


@dataclass(frozen=True)
class Identification:
    """The parameters of each unit, on its own base: H in s, D in pu, and for the classical methods Xdp and E."""

    source: Case
    machines: dict[str, dict[str, Parameter]]

    @property
    def case(self) -> Case:
        """The case with each identified H and D in place of the catalogue's."""
        records = []
        for record in self.source.dynamics:
            found = (
                self.machines.get(record.name, {}) if getattr(MODELS.get(record.model), "role", "") == "machine" else {}
            )
            new = {name.lower(): p.value for name, p in found.items() if name in ("H", "D") and p.value is not None}
            records.append(replace(record, parameters=record.parameters | new))
        return replace(self.source, dynamics=tuple(records))

    def to_frame(self) -> pd.DataFrame:
        """A row for each parameter of each unit."""
        rows = [
            {"unit": unit, "parameter": k, **vars(p)}
            for unit, parameters in self.machines.items()
            for k, p in parameters.items()
        ]
        return pd.DataFrame(rows)

    def write_dyr(self, path: PathLike) -> None:
        """Write all the dynamic records of `case`."""
        write_dyr(self.case, path)

    def _repr_html_(self) -> str:
        return summary_html("Parameters on each unit's base, with two standard deviations", (), self.to_frame())


def identify(
    case: CaseLike,
    recording: RecordingLike,
    *,
    design: DesignLike | None = None,
    method: str = "auto",
    search: str = "joint",
    differentiator: str = "filter",
    emf: float | None = None,
    progress: Callable[[str], None] = lambda message: None,
) -> Identification:
    """Estimate each unit's inertia H and damping D from its terminal phasors. The case's own H and D play no part.

    Args:
        case: A case with dynamic data, or a built-in case's name.
        recording: A recording, its file or files, or a DataFrame with the standard column names.
        design: A design or its file. It gives the phasors of units with no PMU of their own, from the network's PMUs.
        method: "auto" allows for a governor. "drem", "drem-published", "classical" and "iekf" take the mechanical power
            as constant, or from a unit's `PM_` channel, and are checked against "auto".
        search: How the classical method finds X'd: together with the internal voltage ("joint"), or by the published
            "genetic" search.
        differentiator: How it finds the rotor's acceleration: through the same "filter" as the power, or by the
            published "high-gain" observer, which biases H and D.
        emf: For the genetic search, the internal voltage in pu, if it is known.
        progress: Is called with a line of text as the work goes on.

    Returns:
        Each parameter with its uncertainty, or the reason why it cannot be found.

    Examples:
        >>> import ndae
        >>> run = ndae.simulate("kundur", {"events": [ndae.BusFault(time=3, bus=8, x=0.02)]})
        >>> H = ndae.identify("kundur", run.terminals).machines["1_1"]["H"]
        >>> abs(H.value - 6.5) < H.uncertainty
        True
    """
    case = as_case(case)
    recording = as_recording(recording, case, signals=True)
    design = None if design is None else as_design(design)
    if method not in METHODS:
        raise InputError(f"the methods are {', '.join(METHODS)}")
    if search not in SEARCHES or differentiator not in DIFFERENTIATORS:
        raise InputError(
            f"the searches are {', '.join(SEARCHES)}, and the differentiators {', '.join(DIFFERENTIATORS)}"
        )
    if method != "classical" and (search, differentiator) != (SEARCHES[0], DIFFERENTIATORS[0]):
        raise InputError("the genetic search and the high-gain observer are options of the classical method")
    if emf is not None and not (search == "genetic" and 0 < emf < math.inf):
        raise InputError("an internal voltage goes with the genetic search, and must be positive")
    model, recording = Model(case), recording.on_base(case.base_mva)
    recording, unreferenced = with_absolute_angles(model, recording)
    sources = [recording] + ([NetworkTerminals(design.matrices, recording).phasors] if design else [])
    holder = {k: source for source in reversed(sources) for k in metered_units(model, source.channels)}
    if not holder and not design:
        raise InputError(f"{recording.source}: no unit has both its V_ and its IG_ channel; give a design (--design)")
    warn_of_reversed_units(model, recording)
    machines = {}
    for k, unit in enumerate(model.units):
        progress(f"identifying unit {unit.name}")
        if unit.type.is_inverter:
            continue
        if k not in holder:
            machines[unit.name] = _none("the PMUs do not fix this unit's terminal voltage and current")
            continue
        if unit.name in unreferenced:
            machines[unit.name] = _none(NO_REFERENCE)
            continue
        pm = [name for name in recording.channels if name.upper() == f"PM_{unit.name}".upper()]
        data = np.hstack([holder[k].select(terminal_channels(unit.name)), recording.select(pm)])
        data = _longest_stretch(data / [1, *[unit.rating] * (1 + len(pm))])
        if len(data) < max(_SHORTEST * recording.rate, 30):
            machines[unit.name] = _none(f"no stretch of {_SHORTEST:g} s is free of gaps")
        else:
            nominal = 2 * math.pi * case.frequency
            record = _Record(unit, data, 1 / recording.rate, nominal)
            is_classical = method in ("classical", "iekf")
            machines[unit.name] = (
                record.classical(method, search, differentiator, emf) if is_classical else record.identify(method)
            )
    return Identification(case, machines)


def _none(reason: str, names: tuple[str, ...] = ("H", "D")) -> dict[str, Parameter]:
    return dict.fromkeys(names, Parameter(status="not identifiable", reason=reason))


def _longest_stretch(data: Complex) -> Complex:
    """The longest run of frames, with gaps of a few frames bridged."""
    good = np.flatnonzero(np.isfinite(data).all(axis=1) & (data[:, 0] != 0))
    good = max(np.split(good, np.flatnonzero(np.diff(good) > _LONGEST_BRIDGE + 1) + 1), key=len)
    if not len(good):
        return data[:0]
    return np.column_stack([np.interp(np.arange(good[0], good[-1] + 1), good, column) for column in data[good].T])


@dataclass
class _Record:
    """One unit's gap-free V, I and perhaps Pm, on its own base."""

    unit: Unit
    data: Complex
    h: float
    nominal: float

    def identify(self, method: str) -> dict[str, Parameter]:
        (delta, pe), (other, _) = self._motion(1.0, True), self._motion(_OTHER_REACTANCES, False)
        reference = fit_swing(delta, pe - self._pm(0), self.h, self.nominal, other)
        if method == "auto":
            return reference
        is_pm_known = self.data.shape[1] > 2
        if method == "drem":
            estimator = drem.Drem(1, self.h, self.nominal, pm_known=is_pm_known)
            H, D = estimator.update(delta[:, None], pe[:, None], self._pm(0)[:, None])[-1, 0, [drem.H, drem.D]]
        else:
            a1, a2 = delayed_drem(delta, pe, self._pm(0) if is_pm_known else None, self.h)[-1]
            H, D = self.nominal / (2 * a2), a1 * self.nominal / a2
        if not math.isfinite(H) and reference["H"].value is not None:
            return dict.fromkeys(
                "HD", Parameter(status="not excited", reason="DREM needs more swings, and a steady Pm")
            )
        return _checked(H, D, reference)

    def _pm(self, otherwise: float) -> Real:
        return self.data[:, 2].real if self.data.shape[1] > 2 else np.full(len(self.data), otherwise)

    def _motion(self, reactances: float, has_speed: bool) -> tuple[Real, Real]:
        values = np.zeros((len(self.data), 1, len(rotor.COLUMNS)))
        machine = make_machines([self.unit.machine_alone("best", reactances)], self.h, has_speed)
        track_rotors(machine, self.data[:, :1].copy(), self.data[:, 1:2].copy(), values)
        return values[:, 0, rotor.DELTA], values[:, 0, rotor.PE]

    def classical(self, method: str, search: str, differentiator: str, known_emf: float | None) -> dict[str, Parameter]:
        v, i = self.data.T[:2]
        parts = [classical.joint_reactance(v[rows], i[rows]) for rows in np.array_split(np.arange(len(v)), 3)]
        x, emf = classical.joint_reactance(v, i)
        spread = np.abs(np.array(parts) - [x, emf]).max(axis=0)
        if not np.isfinite(spread).all():
            return _none("no reactance keeps the internal voltage constant", _CLASSICAL)
        behind, power = v + 1j * x * i, (v * i.conj()).real
        # A real machine's flux moves. As far as it does, beyond the noise, some other reactance could be the true one.
        moved = math.sqrt(max(np.var(np.abs(behind)) - noise_level(np.abs(behind)) ** 2, 0))
        slack = 2 * moved / max(np.std((1j * i * behind.conj()).real / np.abs(behind)), 1e-12)
        errors = np.hypot(spread, slack * np.array([1, np.abs(i).mean()]))
        if search == "genetic":
            searched = classical.genetic_reactance(v, i, known_emf or emf, classical.LIMITS)
            errors += np.abs([searched - x, (known_emf or emf) - emf])
            x, emf = searched, known_emf or emf
        delta, other = (np.unwrap(np.angle(v + 1j * reactance * i)) for reactance in (x, x + errors[0]))
        reference = fit_swing(delta, power - self._pm(0), self.h, self.nominal, other)
        if reference["H"].value is None:
            return dict.fromkeys(_CLASSICAL, reference["H"])
        pm = self._pm(float(np.average(power, weights=np.hanning(len(power)))))
        H, D = classical.recursive_swing(delta, pm - power, self.h, self.nominal, differentiator == "high-gain")
        if method == "iekf":
            sigma = max(classical.LEAST_FILTER_NOISE, 3 * noise_level(power))
            with np.errstate(all="ignore"):
                H, D, filtered = classical.IteratedEkf(emf, self.h, self.nominal, sigma, x).take(v, i, pm)[-1, 2:]
            if not math.isfinite(H + D + filtered):
                return _none("the filter diverged", _CLASSICAL)
            x, errors[0] = filtered, errors[0] + abs(filtered - x)
        found = {
            "Xdp": judged("Xdp", x, errors[0]),
            "E": judged("E", emf, errors[1]),
        }
        if found["Xdp"].value is None:
            return _none("the flux is not constant, so the classical model does not fit", _CLASSICAL)
        return _checked(H, D, reference) | found


def _checked(H: float, D: float, reference: dict[str, Parameter]) -> dict[str, Parameter]:
    """A method's own values, as uncertain as the general fit's and their distance from it together."""
    checked = dict(reference)
    for name, value in (("H", H), ("D", D)):
        if (known := reference[name]).value is not None and known.uncertainty is not None:
            checked[name] = judged(name, value, known.uncertainty + abs(value - known.value))
    return checked
