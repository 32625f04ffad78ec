"""Estimated or true states over time."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from grid import ChannelMap, InputError, Recording, read_states
from grid.support.clock import clock_text
from grid.support.files import PathLike
from grid.support.messages import listing
from grid.support.notebook import summary_html
from grid.support.table_writers import write_table
from ndae._dae.model import Model
from ndae._dae.region import Region
from ndae._dae.unit import Unit
from ndae._numerics.arrays import Complex, Real
from ndae._results.calibration import Calibration
from ndae._results.event import Event
from ndae._results.finding import Finding, Verdict, verdict_of
from ndae._results.frame_log import FIRST_RESIDUAL, OBJECTIVE
from ndae._results.sample_flags import AFTER_OUTLIER, BAD_DATA, FROZEN, IMPOSSIBLE, MISSING, REJECTED
from ndae._results.selection import TimeWindow, chosen_units, empty_window, in_window, runs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNCHECKED = 0.5  # as a share; if a channel could be this far off unseen, only the guesses at loads and outputs check it
_SAME_TIME = 1e-3  # s; times that were rounded to a millisecond still match


def row_size(model: Model) -> int:
    """The length of a row of values: the variables, each unit's two outputs, and the algebraic variables."""
    return len(model.z0) + 2 * len(model.units) + 2 * len(model.xi0)


def output_labels(unit: Unit) -> list[str]:
    """The names of a unit's two outputs."""
    return [f"{kind}_{unit.name}" for kind in unit.type.output_names]


class ErrorModel(Protocol):
    """What the observer knows of the errors in its estimates. It works them out only when they are asked for."""

    def deviations(self, estimate: "Trajectory") -> tuple[Real, Real, Real]:
        """For the variables with each unit's Pm and Efd, for the voltages' sizes, and for their angles."""

    def steady_variances(self, estimate: "Trajectory") -> tuple[Real, Real]:
        """The parts of each variable's that do not average out: from the network and the PMUs, and the machine data."""

    def followed_by(self, others: Sequence[Any], lengths: Sequence[int]) -> "ErrorModel":
        """For its own estimate and then the others', which have so many frames each."""

    def gamma(self) -> float:
        """The largest of the gains that ran."""

    def weak_units(self) -> dict[str, str]:
        """The cause and the cure for each."""

    def least_seen_errors(self) -> Real:
        """For each channel, the least share by which it must be off for that to be found."""


class Corrections(Protocol):
    """What the observer has taken out of the frames, as of the last one."""

    def applied_to(self, recording: Recording) -> Recording: ...

    def corrected_map(self, mapping: ChannelMap) -> ChannelMap: ...


@dataclass(frozen=True, repr=False)
class Trajectory:
    """Every machine state and bus voltage at each frame. Pick one by name: `trajectory["omega_1_1"]`.

    The observer adds the `calibrations` that it made during these frames, with the seconds that they took, and the
    times at which it `lost_track`. A frame is `provisional` from such a time, or from a start on another day than the
    design's, until the next calibration. `findings` are the troubles that it saw during them, and `verdict` and
    `uncertainty` say how far the estimates can be trusted.
    """

    model: Model
    time: Real
    values: Real
    seconds_per_frame: float = 0.0
    events: tuple[Event, ...] = ()
    region: Region | None = None
    channels: tuple[str, ...] = ()
    marks: np.ndarray | None = None
    provisional: np.ndarray | None = None
    lost_track: tuple[float, ...] = ()
    calibrations: tuple[Calibration, ...] = ()
    calibration_seconds: float = 0.0
    findings: tuple[Finding, ...] = ()
    checks: np.ndarray | None = None
    error_model: ErrorModel | None = None
    _corrections: Corrections | None = None

    def __repr__(self) -> str:
        return f"<Trajectory of {self.model.case.name}: {len(self.time)} frames>"

    def __getitem__(self, name: str) -> Real:
        if name not in self:
            near = get_close_matches(str(name), self._columns) or self._columns
            raise KeyError(f"there is no column {name}; there are {listing(near, 6)}")
        return self._columns[name]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def keys(self) -> list[str]:
        """The names of its columns."""
        return list(self._columns)

    @property
    def variables(self) -> Real:
        """The states and inputs, in the order of `model.labels`."""
        return self.values[:, : len(self.model.z0)]

    @property
    def speeds(self) -> Real:
        """Each unit's ω."""
        return self.values[:, self.model.speed_states]

    @property
    def voltage(self) -> Complex:
        """The bus voltage phasors, in the order of `model.buses`."""
        return self._phasors[:, : len(self.model.buses)]

    @property
    def current(self) -> Complex:
        """The current leaving each unit, in the order of `model.units`."""
        return self._phasors[:, len(self.model.buses) :]

    @cached_property
    def outside_region(self) -> np.ndarray:
        """Whether each frame has left the region of the design's nonlinear certificate; all false if it has none."""
        if self.region is None:
            return np.zeros(len(self.time), bool)
        return self.region.outside(self.model, self.variables, self._phasors)

    @property
    def missing(self) -> np.ndarray:
        """How many channels each frame lacked."""
        return self._marked(MISSING).sum(axis=1)

    @property
    def rejected(self) -> np.ndarray:
        """How many channels were left out of each frame as suspect."""
        return self._marked(REJECTED).sum(axis=1)

    @property
    def bad_data(self) -> dict[str, int]:
        """The number of gross errors in each channel that had any."""
        counts = self._marked(AFTER_OUTLIER).sum(axis=0) + self._marked(BAD_DATA | IMPOSSIBLE | FROZEN).sum(axis=0)
        return {name: int(count) for name, count in zip(self.channels, counts, strict=True) if count}

    @property
    def verdict(self) -> Verdict:
        """Whether the observer's estimate is "good", "doubtful" or "lost". The `findings` say why."""
        self._require_observer("verdict")
        return verdict_of(self.findings, self.provisional)

    @cached_property
    def uncertainty(self) -> pd.DataFrame:
        """The table of `to_frame`, with one standard deviation in place of each estimate."""
        model, n = self.model, len(self.model.z0)
        states, sizes, angles = self._require_observer("uncertainty").deviations(self)
        named = dict(zip(model.labels, states.T, strict=False))
        for k, unit in enumerate(model.units):
            named |= zip(output_labels(unit), states.T[n + 2 * k :], strict=False)
        for bus, size, angle in zip(model.buses, sizes.T, angles.T, strict=True):
            named[f"vm_{bus}"], named[f"va_{bus}"] = size, angle
        named["time"], nothing = self.time, np.zeros(len(self.time))
        table = np.column_stack([named.get(name, nothing) for name in self._columns])
        return pd.DataFrame(table, columns=list(self._columns))

    @property
    def gamma(self) -> float:
        """The γ of the observer that really ran: the largest with each calibration and each standby gain.

        It is for the grid as it was calibrated, with the noise that was measured. It is infinite if one of those gains
        has no certificate, and NaN if a calibrated gain has too many states to be certified again.
        """
        return self._require_observer("γ").gamma()

    @property
    def weak_units(self) -> dict[str, str]:
        """The units whose rotor angle the PMUs give poorly, worst first, each with the cause and the cure."""
        return self._require_observer("list of weak units").weak_units()

    @property
    def unchecked(self) -> tuple[str, ...]:
        """The channels that nothing else can check. They could be half off with no finding."""
        least = self._require_observer("list of unchecked channels").least_seen_errors()
        return tuple(
            name for name, smallest_error in zip(self.channels, least, strict=True) if smallest_error > UNCHECKED
        )

    def corrected_map(self, channel_map: ChannelMap) -> ChannelMap:
        """The `channel_map` that the recording was read with, with the corrections that the data have settled."""
        self._require_observer("corrections")
        return self._corrections.corrected_map(channel_map) if self._corrections else channel_map

    @property
    def objective(self) -> Real:
        """Each frame's weighted least-squares objective J, at the predicted states and with any bad data in it."""
        self._require_observer("objective")
        assert self.checks is not None
        return self.checks[:, OBJECTIVE].astype(float)

    @property
    def residuals(self) -> Complex:
        """What that fit leaves of each of the `channels`, in units of its noise; NaN where it had no sample."""
        self._require_observer("residuals")
        assert self.checks is not None
        parts = self.checks[:, FIRST_RESIDUAL : FIRST_RESIDUAL + 2 * len(self.channels)].astype(float)
        return np.where(self._marked((MISSING | REJECTED) & ~BAD_DATA), np.nan, parts.view(complex))

    @property
    def _has_error_bars(self) -> bool:
        return self.error_model is not None

    def _require_observer(self, what: str) -> ErrorModel:
        if self.error_model is None:
            raise InputError(f"only an estimate of the network observer has its {what}")
        return self.error_model

    def _marked(self, flags: int) -> np.ndarray:
        return np.zeros((len(self.time), 0), bool) if self.marks is None else self.marks & flags > 0

    def spans(self, chosen: np.ndarray) -> list[tuple[float, float]]:
        """The first and last time of each run of chosen frames."""
        return [(float(first), float(last)) for first, last in self.time[runs(chosen)]]

    @property
    def _phasors(self) -> Complex:
        return self.values[:, -2 * len(self.model.xi0) :].view(complex)

    @cached_property
    def _columns(self) -> dict[str, Real]:
        model, nothing = self.model, np.zeros(len(self.time))
        named = dict(zip(model.labels, self.variables.T, strict=True))
        for k, unit in enumerate(model.units):
            named |= zip(output_labels(unit), self.values.T[len(model.z0) + 2 * k :], strict=False)
        columns, machines = {"time": self.time}, [unit for unit in model.units if not unit.type.is_inverter]
        for kind in ("delta", "omega", "eq1", "ed1", "pm", "efd"):
            columns |= {f"{kind}_{unit.name}": named.get(f"{kind}_{unit.name}", nothing) for unit in machines}
        columns |= named
        columns |= zip((f"vm_{bus}" for bus in model.buses), np.abs(self.voltage).T, strict=True)
        turned = np.nan_to_num(np.median((self.variables - model.z0)[:, model.angle_states], axis=1))
        about = np.angle(model.voltage)[:, None] + turned  # so that angles run on with the rotors, and never wrap
        angles = about + np.angle(self.voltage.T * np.exp(-1j * about))
        columns |= zip((f"va_{bus}" for bus in model.buses), angles, strict=True)
        dead = [bus for bus in model.source.bus_index if bus not in model.case.bus_index]
        dead = [bus for bus in dead if bus in model.area] if model.area else dead
        columns |= {f"{kind}_{bus}": nothing for kind in ("vm", "va") for bus in dead}
        columns |= {} if self.marks is None else {"missing": self.missing, "rejected": self.rejected}
        columns |= {} if self.provisional is None else {"provisional": 1.0 * self.provisional}
        columns |= {} if self.checks is None else {"objective": self.objective}
        return columns | ({"outside_region": 1.0 * self.outside_region} if self.region else {})

    def to_frame(self) -> pd.DataFrame:
        """A table with `time` and a column for each state, input, `vm_<bus>` and `va_<bus>`."""
        return pd.DataFrame(np.column_stack(list(self._columns.values())), columns=list(self._columns))

    def save(self, path: PathLike) -> None:
        """Write the table of `to_frame` to `path`, whose ending chooses CSV, Excel, Parquet or JSON."""
        write_table(self.to_frame(), path)

    def plot(
        self,
        path: PathLike | None = None,
        truth: "States | None" = None,
        *,
        units: Sequence[str] = (),
        window: TimeWindow | None = None,
    ) -> "Figure":
        """Draw the angles, speeds, inputs and voltages, with their error bands and the events.

        Args:
            path: Where to save the figure, if anywhere. Its ending, such as `.png` or `.svg`, gives the format.
            truth: The true states to draw with them: a simulation's `truth`, a DataFrame, or a file.
            units: Names such as "2_1", or bus numbers. By default, the ten units that move most.
            window: The first and the last time to draw.

        Returns:
            A Matplotlib figure.
        """
        from ndae._results.plots import save_figure
        from ndae._results.state_plot import plot_states

        if not (rows := in_window(self.time, window, self.time[0])).any():
            raise empty_window(self.time[0], self.time[-1])
        true = None if truth is None else as_table(truth)
        figure = plot_states(
            self.to_frame()[rows],
            None if true is None else true[in_window(true["time"].to_numpy(), window, self.time[0])],
            uncertainty=self.uncertainty[rows] if self._has_error_bars else None,
            events=self.events,
            units=chosen_units(self.model, units),
        )
        return save_figure(figure, path)

    def errors(self, truth: "States", start: float = 2.0) -> dict[str, float]:
        """The RMS error of each kind of state that `truth` has, from `start` seconds after the first frame."""
        return rms_errors(self.to_frame(), as_table(truth), start)

    def coverage(self, truth: "States", start: float = 2.0) -> dict[str, float]:
        """For each kind of machine state, the share of the same errors that lie within two standard deviations."""
        late = _settled(as_table(truth), start)
        deviations, errors = self.uncertainty.iloc[_rows_at(self.time, late)], state_errors(self.to_frame(), late)
        return {
            kind: float(np.mean(np.abs(error) <= 2 * deviations[_names(late, kind)].to_numpy()))
            for kind, error in errors.items()
            if kind != "voltage"
        }

    def _repr_html_(self) -> str:
        span = f"{len(self.time):,} frames from {clock_text(self.time[0])} to {clock_text(self.time[-1])}."
        verdict = [f"Verdict: {self.verdict}."] if self.error_model else []
        ranges = self.to_frame().filter(regex="^(delta|omega)_").agg(["min", "median", "max"]).T.map("{:.5f}".format)
        return summary_html(f"States of {self.model.case.name}", [span, *verdict, *self.findings, *self.events], ranges)


def trajectory_of(fields: dict[str, Any]) -> Trajectory:
    """As `Trajectory(**fields)`. A frozen dataclass sets its fields one by one, which takes longer than a frame."""
    made = object.__new__(Trajectory)
    object.__setattr__(made, "__dict__", fields)
    return made


def corrected_recording(estimate: Trajectory, recording: Recording) -> Recording:
    """The recording that an estimate was made from, with the wiring and the clocks as the observer corrected them."""
    return estimate._corrections.applied_to(recording) if estimate._corrections else recording


States: TypeAlias = Trajectory | pd.DataFrame | PathLike


def as_table(states: States) -> pd.DataFrame:
    """A trajectory's table, a file's, or the table itself."""
    if isinstance(states, str | os.PathLike):
        return read_states(states)
    return states.to_frame() if isinstance(states, Trajectory) else states


def state_errors(estimate: pd.DataFrame, truth: pd.DataFrame) -> dict[str, Real]:
    """The error at each of the truth's times, by kind: δ wrapped, and the voltage as the size of a phasor's error."""
    rows = _rows_at(estimate["time"].to_numpy(), truth)

    def pair(kind: str) -> Sequence[Real]:
        names = _names(truth, kind)
        if absent := [name for name in names if name not in estimate]:
            raise InputError(f"the estimate has no {listing(absent)}")
        return estimate[names].to_numpy()[rows], truth[names].to_numpy()

    kinds = [
        kind for kind in ("delta", "omega", "eq1", "ed1", "pm", "efd") if _names(estimate, kind) and _names(truth, kind)
    ]
    errors = {kind: np.subtract(*pair(kind)) for kind in kinds}
    if "delta" in errors:
        errors["delta"] = np.angle(np.exp(1j * errors["delta"]))
    if _names(estimate, "vm") and _names(truth, "vm"):
        ours, true = (vm * np.exp(1j * va) for vm, va in zip(pair("vm"), pair("va"), strict=True))
        errors["voltage"] = np.abs(ours - true)
    return errors


def rms_errors(estimate: pd.DataFrame, truth: pd.DataFrame, start: float) -> dict[str, float]:
    """The RMS of `state_errors` from `start` seconds after the first frame."""
    errors = state_errors(estimate, _settled(truth, start))
    return {kind: float(np.sqrt(np.mean(error**2))) for kind, error in errors.items()}


def _settled(truth: pd.DataFrame, start: float) -> pd.DataFrame:
    late = truth[truth["time"] >= truth["time"].iloc[0] + start - 1e-9]
    if late.empty:
        raise InputError(f"the run is shorter than the {start:g} s that are left out of the errors")
    return late


def _rows_at(times: Real, truth: pd.DataFrame) -> np.ndarray:
    rows = np.clip(np.searchsorted(times, truth["time"].to_numpy() - _SAME_TIME), 0, len(times) - 1)
    if np.abs(times[rows] - truth["time"].to_numpy()).max() > 2 * _SAME_TIME:
        raise InputError("the estimate lacks some of the truth's times")
    return np.asarray(rows)


def _names(table: pd.DataFrame, kind: str) -> list[str]:
    """A voltage's columns end in a bus alone; a user's model may have a state `va`, whose columns end in a unit."""
    names = [name for name in table if name.startswith(kind + "_")]
    return [name for name in names if name.count("_") == 1] if kind in ("vm", "va") else names
