"""What was found of a recording's oscillations."""

from dataclasses import dataclass, field

from grid.support.clock import clock_text
from grid.support.messages import listing
from ndae._oscillations.sources import OscillationSource

_MOST_NAMED = 3  # units that take part, or branches that carry energy


@dataclass(frozen=True)
class ModelMode:
    """An eigenvalue of the grid's model, as a frequency and a `damping` ratio.

    `shape` has its complex amplitude in each voltage's angle, over the largest. `participation` has each unit's share
    of the participation factors, largest first.
    """

    hertz: float
    damping: float
    shape: dict[str, complex] = field(repr=False)
    participation: dict[str, float] = field(repr=False)

    def __str__(self) -> str:
        units = [f"{name} ({share:.0%})" for name, share in self.participation.items()][:_MOST_NAMED]
        return f"{self.hertz:.3f} Hz with a damping of {self.damping:.1%}, mainly of unit {listing(units)}"


@dataclass(frozen=True)
class Oscillation:
    """One oscillation, as it was from `start` to `end`. Its `damping` is a ratio, which is about 0 if it is `forced`.

    `shape` has its complex amplitude in the angle of each voltage, in rad. `amplitude` is the largest in the active
    part of any current, in pu, and `largest_in` that channel. `sources` are given likeliest first, for a forced one and
    with a design; `note` says what they leave open.

    A mode's uncertainties are two standard deviations. With a design it has the `model_mode` that is most like it, and
    the `shape_agreement` of the two, from 0 to 1. A forced one has the dissipating `energy_flow` along each measured
    current, largest first, and the frequencies of its `harmonics`.
    """

    hertz: float
    damping: float
    forced: bool
    start: float
    end: float
    shape: dict[str, complex]
    amplitude: float
    largest_in: str
    sources: tuple[OscillationSource, ...] = ()
    note: str = ""
    hertz_uncertainty: float | None = None
    damping_uncertainty: float | None = None
    model_mode: ModelMode | None = None
    shape_agreement: float | None = None
    energy_flow: dict[str, float] = field(default_factory=dict)
    harmonics: tuple[float, ...] = ()

    def __str__(self) -> str:
        hertz, damping = f"{self.hertz:.3f} Hz", f"{self.damping:.1%}"
        if not self.forced and self.hertz_uncertainty is not None and self.damping_uncertainty is not None:
            hertz = f"{self.hertz:.3f} ± {self.hertz_uncertainty:.3f} Hz"
            damping += f" ± {self.damping_uncertainty:.1%}"
        kind = "forced" if self.forced else f"a mode of the grid, with a damping of {damping}"
        size = f", up to {self.amplitude:.3g} pu in {self.largest_in}" if self.largest_in else ""
        lines = [f"{hertz}: {kind}; from {clock_text(self.start)} to {clock_text(self.end)}{size}."]
        for k, source in enumerate(self.sources):
            if source.rival_of is None:
                rivals = "; ".join(str(rival) for rival in self.sources if rival.rival_of == k)
                doubt = f" The PMUs cannot tell it from: {rivals}." if rivals else ""
                lines.append(f"  Source: {source} (evidence {source.evidence:.0f}).{doubt}")
        if self.harmonics:
            lines.append(f"  It has harmonics at {listing(f'{hertz:.2f}' for hertz in self.harmonics)} Hz.")
        if flows := [f"{name} ({flow:+.2g})" for name, flow in self.energy_flow.items()][:_MOST_NAMED]:
            lines.append(f"  Most energy flows along {listing(flows)}; a plus is in the current's direction.")
        if self.model_mode:
            lines.append(f"  The model has {self.model_mode}; the shapes agree to {self.shape_agreement:.2f}.")
        return "\n".join([*lines, *([f"  {self.note}"] if self.note else [])])
