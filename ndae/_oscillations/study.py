"""From a recording to its oscillations."""

import contextlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from grid import InputError, Recording
from grid.support.files import PathLike
from grid.support.inputs import (
    CaseLike,
    DispatchLike,
    RecordingLike,
    as_dispatch,
    as_recording,
)
from grid.support.notebook import summary_html
from ndae._calibration.recording import calibrate_on_recording
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._dae.options import ModelOptions
from ndae._design.design import Design
from ndae._design.loading import DesignLike, as_design
from ndae._numerics.arrays import Complex
from ndae._observer.error_bars.error_model import EstimateErrors
from ndae._oscillations.energy_flow import disagreement, energy_flows
from ndae._oscillations.instruments import clock_at_fault
from ndae._oscillations.model_modes import beside_model, find_model_modes, why_no_modes, with_controllers
from ndae._oscillations.modes import Mode, find_modes, seconds_needed
from ndae._oscillations.motion import motion_at
from ndae._oscillations.result import ModelMode, Oscillation
from ndae._oscillations.signals import Signals, make_signals
from ndae._oscillations.sources import find_sources
from ndae._oscillations.sustained import Line, amplitudes, find_lines, is_near
from ndae._results.trajectory import Trajectory, corrected_recording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LOCATED = 4
_SURE_EVIDENCE = 60.0  # for a source, where the signals alone leave open whether an oscillation is forced
_NO_DAMPING = 0.003
_NOT_DAMPED = "The data do not show that it dies away, so it may be forced, or the grid may have lost its damping."
_TYPICAL_MODE = 0.5, 0.05  # Hz, and its damping
_USEFUL_UNCERTAINTY = 0.02  # in a damping; enough to tell a good one from a poor one
_NO_DESIGN = "It is called forced because it does not die away. A design would check that, and name its source."
_LOST = "The observer lost track of the grid, so the sources may be wrong."
_NO_SOURCE = "No source stands out. It may be outside the metered area, or the grid itself may have lost its damping."


@dataclass(frozen=True, repr=False)
class Oscillations(Sequence[Oscillation]):
    """A recording's oscillations: the forced ones first, and the strongest first within each kind.

    `estimate` is the observer's, if there was a design. `notes` say what is no oscillation of the grid, and what the
    recording is too short for.
    """

    found: tuple[Oscillation, ...]
    estimate: Trajectory | None
    _signals: Signals = field(repr=False)
    notes: tuple[str, ...] = ()

    def __getitem__(self, k: int) -> Oscillation:  # type: ignore[override]
        return self.found[k]

    def __len__(self) -> int:
        return len(self.found)

    def __repr__(self) -> str:
        return "\n".join([*(list(map(str, self.found)) or ["No oscillation stands out of the noise."]), *self.notes])

    def to_frame(self) -> pd.DataFrame:
        """A row for each, with its likeliest source."""
        names = ("hertz", "damping", "forced", "start", "end", "amplitude", "largest_in")
        bars = ("hertz_uncertainty", "damping_uncertainty")
        rows = [
            [
                *(getattr(oscillation, name) for name in names),
                str(oscillation.sources[0]) if oscillation.sources else "",
                *(getattr(oscillation, name) for name in bars),
            ]
            for oscillation in self
        ]
        return pd.DataFrame(rows, columns=[*names, "source", *bars])

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the signal that moves most, and the spectrum over time with the oscillations marked."""
        from ndae._oscillations.plots import plot_overview
        from ndae._results.plots import save_figure

        return save_figure(plot_overview(self._signals, self.found), path)

    def _repr_html_(self) -> str:
        notes = [*(oscillation.note for oscillation in self), *self.notes]
        return summary_html(f"Oscillations: {len(self)}", notes, self.to_frame())


def find_oscillations(
    recording: RecordingLike,
    design: DesignLike | None = None,
    *,
    dispatch: DispatchLike = (),
    progress: Callable[[str], None] = lambda message: None,
) -> Oscillations:
    """Find each oscillation's frequency, damping and shape, say whether it is forced, and rank its sources.

    Args:
        recording: At least 4 s of frames. The modes of a grid with no disturbance need minutes.
        design: A design for the recording's PMUs. Without one, no source is named, and no mode is set beside the
            model's.
        dispatch: The units' output near the start, as for `Design.estimate`.
        progress: Takes a line of text for each stage.

    Returns:
        The oscillations, as a sequence.
    """
    design = None if design is None else as_design(design)
    recording = as_recording(recording, design.model.source if design else None)
    progress("looking for oscillations")
    recording = recording.on_base(design.model.case.base_mva) if design else recording
    signals = make_signals(recording)
    lines, (modes, has_ring_down), notes = find_lines(signals), find_modes(signals), list[str]()
    if not design:
        lines = [line._replace(is_sure=line.is_sure or _is_undamped(line, modes)) for line in lines]
    sustained, found = list[float](), list[Oscillation]()
    locator = _Locator(design, recording, dispatch, progress) if design else None
    for k, line in enumerate(lines):
        if line.is_sure and (voltage := clock_at_fault(recording, signals, line)):
            notes.append(_clock_note(line, voltage, len(signals.angles)))
        elif oscillation := _sustained(recording, signals, line, locator if k < _MOST_LOCATED else None):
            found.append(oscillation if design else replace(oscillation, note=_NO_DESIGN))
        else:
            continue
        sustained += [line.hertz, *line.harmonics]
    for mode in (mode for mode in modes if not any(is_near(mode.hertz, hertz) for hertz in sustained)):
        measured = _oscillation(signals, mode.hertz, mode.damping, mode.frames, mode.shape, forced=False)
        measured = replace(
            measured, hertz_uncertainty=mode.hertz_uncertainty, damping_uncertainty=mode.damping_uncertainty
        )
        measured = replace(measured, note=_NOT_DAMPED * (mode.damping < mode.damping_uncertainty))
        found.append(locator.beside_model(measured) if locator else measured)
    if not has_ring_down and not sustained:
        notes += _length_notes(signals, found)
    found.sort(key=lambda known: not known.forced)
    return Oscillations(tuple(found), locator.estimate if locator and locator.has_run else None, signals, tuple(notes))


def _sustained(recording: Recording, signals: Signals, line: Line, locator: "_Locator | None") -> Oscillation | None:
    """With its sources and its energy's flow. If a mode could explain it, only a clear source makes it forced."""
    if not (line.is_sure or locator):
        return None
    shape = amplitudes(signals.values[line.frames], signals.time[line.frames], line.hertz)
    oscillation = replace(
        _oscillation(signals, line.hertz, line.damping, line.frames, shape, forced=True),
        hertz_uncertainty=line.hertz_uncertainty,
        damping_uncertainty=line.damping_uncertainty,
        energy_flow=energy_flows(recording, line.frames, line.hertz),
        harmonics=line.harmonics,
    )
    oscillation = locator.locate(oscillation, line) if locator else oscillation
    has_clear_source = bool(oscillation.sources) and oscillation.sources[0].evidence > _SURE_EVIDENCE
    return oscillation if line.is_sure or has_clear_source else None


def _clock_note(line: Line, voltage: str, pmus: int) -> str:
    harmonics = " with its harmonics" if line.harmonics else ""
    doubt = "No other PMU shows it, so it is" if pmus > 1 else "There is no other PMU to check it, but it looks like"
    return (
        f"At {line.hertz:.3f} Hz{harmonics}, the PMU of {voltage} turns its phasors, and no size or power moves. "
        f"{doubt} an error of that PMU's clock."
    )


def _length_notes(signals: Signals, modes: Sequence[Oscillation]) -> list[str]:
    """How long ambient motion would have to be for the least damped mode, or a typical one, if it is shorter."""
    seconds = signals.time[-1] - signals.time[0]
    if weakest := min(modes, key=lambda mode: mode.damping, default=None):
        needed = seconds * ((weakest.damping_uncertainty or 0) / _USEFUL_UNCERTAINTY) ** 2
        subject = f"the damping at {weakest.hertz:.2f} Hz"
    else:
        needed, subject = seconds_needed(*_TYPICAL_MODE, _USEFUL_UNCERTAINTY), "a typical mode's damping"
    length = f"at least {math.ceil(needed / 60)} minutes"
    return [f"With no ring-down, it takes {length} to know {subject} to ±{_USEFUL_UNCERTAINTY:.0%}."] * bool(
        needed > seconds
    )


def model_modes(grid: CaseLike | DesignLike) -> list[ModelMode]:
    """Find the electromechanical modes of a grid's model, with its controllers.

    Args:
        grid: A case with dynamic data, a built-in case's name, or a design or its file.

    Returns:
        The modes from 0.1 to 2.5 Hz with a damping under 30 %, least damped first.

    Examples:
        >>> import ndae
        >>> print(round(ndae.model_modes("kundur")[0].hertz, 1))
        0.6
    """
    if isinstance(grid, Design) or (isinstance(grid, str | os.PathLike) and Path(grid).suffix.lower() == ".npz"):
        return find_model_modes(with_controllers(as_design(grid).model))
    return find_model_modes(Model(grid, ModelOptions(controllers=True)))


class _Locator:
    """What needs the design. The observer runs only once something asks for it."""

    def __init__(
        self, design: Design, recording: Recording, dispatch: DispatchLike, progress: Callable[[str], None]
    ) -> None:
        self._design, self._given, self._progress, self.has_run = design, recording, progress, False
        self._filed, self._dispatch = design.matrices, dispatch

    @cached_property
    def estimate(self) -> Trajectory:
        self._progress("running the observer")
        self.has_run = True
        return self._design.estimate(self._given, dispatch=self._dispatch)

    @cached_property
    def _recording(self) -> Recording:
        return corrected_recording(self.estimate, self._given)

    @cached_property
    def _controlled(self) -> Model:
        return with_controllers(self._design.model)

    @cached_property
    def _model_modes(self) -> list[ModelMode]:
        """At the operating point that the recording starts from, if the controllers can rest there."""
        self._progress("finding the model's modes")
        model = self._controlled
        with contextlib.suppress(InputError):
            model = model.at(self._whole_grid.model.flow)
        return find_model_modes(model)

    def beside_model(self, measured: Oscillation) -> Oscillation:
        return measured if why_no_modes(self._controlled) else beside_model(measured, self._model_modes)

    @cached_property
    def _whole_grid(self) -> Matrices:
        """Areas calibrate each by itself, but a source is sought in the whole grid at once."""
        dispatch = as_dispatch(self._dispatch, self._filed.model.source)
        found = calibrate_on_recording(self._filed, self._recording, dispatch)
        return found.matrices if found else self._filed

    def locate(self, oscillation: Oscillation, line: Line) -> Oscillation:
        estimate = self.estimate
        self._progress(f"looking for the source at {line.hertz:.3f} Hz")
        if isinstance(estimate.error_model, EstimateErrors):
            matrices = estimate.error_model.matrices_at((line.frames.start + line.frames.stop) // 2)
        else:
            matrices = self._whole_grid
        motion = motion_at(line.hertz, line.frames, self._recording, estimate, matrices, self._controlled)
        if sources := find_sources(motion):
            doubts = [_LOST] * (estimate.verdict == "lost") + [
                disagreement(matrices.case, oscillation.energy_flow, sources)
            ]
            return replace(oscillation, sources=tuple(sources), note=" ".join(doubts).strip())
        # What a fault has set off, and no input keeps going, is a mode with no damping.
        return replace(oscillation, forced=not line.follows_step, note=_NO_SOURCE)


def _is_undamped(line: Line, modes: Sequence[Mode]) -> bool:
    """A forcing that beats with a mode has an uneven envelope, but the modal fit tells the two apart."""
    near = (mode for mode in modes if is_near(mode.hertz, line.hertz))
    return not line.follows_step and any(abs(mode.damping) < _NO_DAMPING for mode in near)


def _oscillation(
    signals: Signals, hertz: float, damping: float, frames: slice, shape: Complex, *, forced: bool
) -> Oscillation:
    sizes = {name: float(np.abs(shape[k])) for name, k in signals.currents.items()}
    largest = max(sizes, key=lambda name: sizes[name], default="")
    start, end = map(float, signals.time[frames][[0, -1]])
    angles = {name: complex(shape[k]) for name, k in signals.angles.items()}
    return Oscillation(float(hertz), float(damping), forced, start, end, angles, sizes.get(largest, 0.0), largest)
