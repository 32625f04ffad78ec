"""What was found of a recording's oscillations."""

from dataclasses import dataclass

from grid.support.clock import clock_text
from ndae._oscillations.sources import OscillationSource


@dataclass(frozen=True)
class Oscillation:
    """One oscillation, as it was from `start` to `end`. Its `damping` is a ratio, which is about 0 if it is `forced`.

    `shape` has its complex amplitude in the angle of each voltage, in rad. `amplitude` is the largest in the active
    part of any current, in pu, and `largest_in` that channel. `sources` are given likeliest first, for a forced one and
    with a design; `note` says what they leave open.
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

    def __str__(self) -> str:
        kind = "forced" if self.forced else f"a mode of the grid, with a damping of {self.damping:.1%}"
        size = f", up to {self.amplitude:.3g} pu in {self.largest_in}" if self.largest_in else ""
        lines = [f"{self.hertz:.3f} Hz: {kind}; from {clock_text(self.start)} to {clock_text(self.end)}{size}."]
        for k, source in enumerate(self.sources):
            if source.rival_of is None:
                rivals = "; ".join(str(rival) for rival in self.sources if rival.rival_of == k)
                doubt = f" The PMUs cannot tell it from: {rivals}." if rivals else ""
                lines.append(f"  Source: {source} (evidence {source.evidence:.0f}).{doubt}")
        return "\n".join([*lines, *([f"  {self.note}"] if self.note else [])])
