"""All that the observer takes out of the frames before it tracks them: the errors of the clocks and of the wiring."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from grid import ChannelMap, Recording
from grid.support.maps import Remapping, remapped
from grid.support.retiming import retimed
from ndae._calibration.clock_test import ClockError, undo
from ndae._calibration.conclusions import rivals_of
from ndae._calibration.wiring import wiring_causes, wiring_of
from ndae._calibration.wording import trouble_of
from ndae._dae.matrices import Matrices
from ndae._results.diagnosis import Diagnosis


@dataclass(frozen=True)
class Corrections:
    """Those of a `diagnosis` for the matrices' channels, and the `clocks`' errors, at `rate` frames a second."""

    matrices: Matrices
    rate: float
    diagnosis: Diagnosis | None
    clocks: Sequence[ClockError] = ()

    def applied_to(self, recording: Recording) -> Recording:
        """The recording as it should have been, throughout. Channels that the matrices lack stay as they are."""
        names, lags = self._names, self._lags
        recording = next(retimed([recording], dict(zip(names, lags, strict=True))))
        place = {name.upper(): k for k, name in enumerate(recording.channels)}
        is_given, columns = np.isin(names, list(place)), [place[name] for name in names if name in place]
        frames = np.full((len(recording.time), len(names)), np.nan, complex)
        frames[:, is_given] = recording.phasors[:, columns]
        for error in self.clocks:
            frames = undo(error._replace(lag=0), self.matrices, frames, recording.time)[0]
        phasors, causes = recording.phasors.copy(), self.diagnosis.causes if self.diagnosis else ()
        phasors[:, columns] = wiring_of(causes, len(names)).corrected(frames)[:, is_given]
        return replace(recording, phasors=phasors)

    def corrected_map(self, mapping: ChannelMap) -> ChannelMap:
        """With the corrections that the data have settled. Each changed or doubtful channel has a note."""
        return remapped(mapping, self.matrices.model.source, self.changes())

    def changes(self) -> dict[str, Remapping]:
        """Those for a channel map, by the channels' names in upper case."""
        names, lags, settled = self._names, self._lags, []
        notes: list[list[str]] = [[] for _ in names]
        for cause in wiring_causes(self.diagnosis.causes) if self.diagnosis else ():
            assert self.diagnosis is not None
            rivals = rivals_of(cause, self.diagnosis.alternatives)
            settled += [] if rivals else [cause]
            for k in cause.place:
                notes[k].append(("not changed: " if rivals else "") + trouble_of(cause, rivals, self.matrices).text)
        for k, channel in enumerate(self.matrices.channels):
            if any(error.drift and error.bus == channel.bus for error in self.clocks):
                notes[k].append("its PMU's clock drifts, which a map cannot correct")
        sources, factors = wiring_of(settled, len(names))
        return {
            names[k]: Remapping(names[source], complex(factors[k]), lags[source] / self.rate, "; ".join(notes[k]))
            for k, source in enumerate(sources)
            if notes[k] or lags[source]
        }

    @property
    def _names(self) -> list[str]:
        return [channel.name.upper() for channel in self.matrices.channels]

    @property
    def _lags(self) -> list[int]:
        return [
            sum(error.lag for error in self.clocks if error.bus == channel.bus) for channel in self.matrices.channels
        ]
