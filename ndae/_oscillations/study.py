"""From a recording to its oscillations."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from grid import DataWarning, Recording
from grid.support.files import PathLike
from grid.support.inputs import (
    DispatchLike,
    RecordingLike,
    as_dispatch,
    as_recording,
)
from grid.support.notebook import summary_html
from ndae._calibration.recording import calibrate_on_recording
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._design.design import Design
from ndae._design.loading import DesignLike, as_design
from ndae._numerics.arrays import Complex
from ndae._observer.error_bars.error_model import EstimateErrors
from ndae._oscillations.modes import Mode, find_modes
from ndae._oscillations.motion import motion_at
from ndae._oscillations.result import Oscillation
from ndae._oscillations.signals import Signals, make_signals
from ndae._oscillations.sources import find_sources
from ndae._oscillations.sustained import Line, amplitudes, find_lines, is_near
from ndae._results.trajectory import Trajectory, corrected_recording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LOCATED = 4
_SURE_EVIDENCE = 60.0  # for a source, where the signals alone leave open whether an oscillation is forced
_NO_DAMPING = 0.001
_HARMONIC = 0.015  # of the frequency
_NO_DESIGN = "It is called forced because it does not die away. A design would check that, and name its source."
_NO_SOURCE = "No source stands out. It may be outside the metered area, or the grid itself may have lost its damping."


@dataclass(frozen=True, repr=False)
class Oscillations(Sequence[Oscillation]):
    """A recording's oscillations: the forced ones first, and the strongest first within each kind.

    `estimate` is the observer's, if there was a design.
    """

    found: tuple[Oscillation, ...]
    estimate: Trajectory | None
    _signals: Signals = field(repr=False)

    def __getitem__(self, k: int) -> Oscillation:  # type: ignore[override]
        return self.found[k]

    def __len__(self) -> int:
        return len(self.found)

    def __repr__(self) -> str:
        return "\n".join(map(str, self.found)) or "No oscillation stands out of the noise."

    def to_frame(self) -> pd.DataFrame:
        """A row for each, with its likeliest source."""
        names = ("hertz", "damping", "forced", "start", "end", "amplitude", "largest_in")
        rows = [
            [
                *(getattr(oscillation, name) for name in names),
                str(oscillation.sources[0]) if oscillation.sources else "",
            ]
            for oscillation in self
        ]
        return pd.DataFrame(rows, columns=[*names, "source"])

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the signal that moves most, and the spectrum over time with the oscillations marked."""
        from ndae._oscillations.plots import plot_overview
        from ndae._results.plots import save_figure

        return save_figure(plot_overview(self._signals, self.found), path)

    def _repr_html_(self) -> str:
        return summary_html(f"Oscillations: {len(self)}", [oscillation.note for oscillation in self], self.to_frame())


def find_oscillations(
    recording: RecordingLike,
    design: DesignLike | None = None,
    *,
    dispatch: DispatchLike = (),
    progress: Callable[[str], None] = lambda message: None,
) -> Oscillations:
    """Find each oscillation's frequency, damping and shape, say whether it is forced, and rank its sources.

    Args:
        recording: At least 4 s of frames. The modes of a grid with no disturbance need a minute or more.
        design: A design for the recording's PMUs. Without one, no source is named.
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
    lines, modes, locator = find_lines(signals), find_modes(signals), None
    if not design:
        lines = [line._replace(is_sure=True) for line in lines if line.is_sure or _is_undamped(line, modes)]
    if design and lines:
        progress("running the observer")
        locator = _Locator(design, recording, dispatch)
    found = []
    for k, line in enumerate(lines):
        shape = amplitudes(signals.values[line.frames], signals.time[line.frames], line.hertz)
        oscillation = _oscillation(signals, line.hertz, line.damping, line.frames, shape, forced=True)
        if fundamental := next((other for other in lines[:k] if _is_harmonic(line.hertz, other.hertz)), None):
            oscillation = replace(oscillation, note=f"It is a harmonic of {fundamental.hertz:.3f} Hz.")
        elif locator and k < _MOST_LOCATED:
            progress(f"looking for the source at {line.hertz:.3f} Hz")
            oscillation = locator.locate(oscillation, line)
        if line.is_sure or (oscillation.sources and oscillation.sources[0].evidence > _SURE_EVIDENCE):
            found.append(oscillation if design or oscillation.note else replace(oscillation, note=_NO_DESIGN))
    sustained = [known.hertz for known in found]
    for mode in modes:
        if not any(is_near(mode.hertz, hertz) for hertz in sustained):
            found.append(_oscillation(signals, mode.hertz, mode.damping, mode.frames, mode.shape, forced=False))
    found.sort(key=lambda known: not known.forced)
    return Oscillations(tuple(found), locator.estimate if locator else None, signals)


class _Locator:
    def __init__(self, design: Design, recording: Recording, dispatch: DispatchLike) -> None:
        self.estimate, model = design.estimate(recording, dispatch=dispatch), design.model
        self._recording = corrected_recording(self.estimate, recording)
        self._filed, self._dispatch = design.matrices, dispatch
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # a controller that is not modelled is allowed for
            self._controlled = Model(model.source, replace(model.options, controllers=True), area=model.area)

    @cached_property
    def _whole_grid(self) -> Matrices:
        """Areas calibrate each by itself, but a source is sought in the whole grid at once."""
        dispatch = as_dispatch(self._dispatch, self._filed.model.source)
        found = calibrate_on_recording(self._filed, self._recording, dispatch)
        return found.matrices if found else self._filed

    def locate(self, oscillation: Oscillation, line: Line) -> Oscillation:
        estimate = self.estimate
        if isinstance(estimate.error_model, EstimateErrors):
            matrices = estimate.error_model.matrices_at((line.frames.start + line.frames.stop) // 2)
        else:
            matrices = self._whole_grid
        motion = motion_at(line.hertz, line.frames, self._recording, estimate, matrices, self._controlled)
        if sources := find_sources(motion):
            doubt = (
                "The observer lost track of the grid, so the sources may be wrong."
                if estimate.verdict == "lost"
                else ""
            )
            return replace(oscillation, sources=tuple(sources), note=doubt)
        # What a fault has set off, and no input keeps going, is a mode with no damping.
        return replace(oscillation, forced=not line.follows_step, note=_NO_SOURCE)


def _is_undamped(line: Line, modes: Sequence[Mode]) -> bool:
    """A forcing that beats with a mode has an uneven envelope, but the modal fit tells the two apart."""
    near = (mode for mode in modes if is_near(mode.hertz, line.hertz))
    return not line.follows_step and any(abs(mode.damping) < _NO_DAMPING for mode in near)


def _is_harmonic(hertz: float, fundamental: float) -> bool:
    multiple = round(hertz / fundamental)
    return multiple > 1 and abs(hertz / multiple / fundamental - 1) < _HARMONIC


def _oscillation(
    signals: Signals, hertz: float, damping: float, frames: slice, shape: Complex, *, forced: bool
) -> Oscillation:
    sizes = {name: float(np.abs(shape[k])) for name, k in signals.currents.items()}
    largest = max(sizes, key=lambda name: sizes[name], default="")
    start, end = map(float, signals.time[frames][[0, -1]])
    angles = {name: complex(shape[k]) for name, k in signals.angles.items()}
    return Oscillation(float(hertz), float(damping), forced, start, end, angles, sizes.get(largest, 0.0), largest)
