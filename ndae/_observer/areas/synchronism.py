"""Whether the whole grid is in one piece and in step, which no area can tell by itself."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ndae._dae.area_models import Layout
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Index, Real
from ndae._observer.diagnosis.assessment import make_assessment
from ndae._observer.diagnosis.events import branch_of
from ndae._observer.diagnosis.synchronism import Synchronism, slipped_turns, turns_to_join
from ndae._observer.estimate.reference_frames import find_islands
from ndae._results.event import Event


class GridSynchronism:
    """Follows the joined estimates and events.

    An area knows its angles only up to whole turns. So whenever it gets its first samples after having none, they are
    brought to within half a turn of the others'.
    """

    def __init__(self, whole: Matrices, layouts: Sequence[Layout]) -> None:
        self._matrices, self._model, self._synchronism = whole, whole.model, Synchronism()
        self._islands = find_islands(whole)
        self._assessment = make_assessment(whole, self._islands)
        self._area_of_unit = np.zeros(len(whole.model.units), np.intp)
        for k, layout in enumerate(layouts):
            self._area_of_unit[layout.units.whole] = k
        self._channels = [layout.all_channels for layout in layouts]
        self._added, self._slipped = np.zeros((2, len(whole.model.units)))
        self._had_samples = np.zeros(len(layouts), bool)

    def all_in_area(self, by_channel: np.ndarray) -> np.ndarray:
        """For each frame and area, whether this is true of all its channels."""
        if not by_channel.any():
            return np.zeros((len(by_channel), len(self._channels)), bool)
        return np.column_stack([by_channel[:, channels].all(axis=1) for channels in self._channels])

    def follow(
        self, estimates: Real, time: Real, events: list[Event], has_samples: np.ndarray, is_sure: np.ndarray
    ) -> list[Event]:
        """The `events` with those of the whole grid. It adds whole turns to the rotor angles in the `estimates`.

        The last two arguments have a row for each frame and a column for each area.
        """
        self._align(estimates, has_samples)
        from_rest = estimates[:, self._model.angle_states] - self._model.z0[self._model.angle_states]
        changes = [event for event in events if event.action in ("open", "close", "trip")]
        first, news = 0, []
        for moment in sorted({event.time for event in changes}):
            after = max(int(np.searchsorted(time, moment)), first)
            news += self._find_slips(from_rest[first:after], time[first:after], is_sure[first:after])
            together = [event for event in changes if event.time == moment]
            news += self._switch(together, from_rest[min(after, len(time) - 1)])
            first = after
        news += self._find_slips(from_rest[first:], time[first:], is_sure[first:])
        return sorted([*events, *news], key=lambda event: event.time)

    def _align(self, estimates: Real, has_samples: np.ndarray) -> None:
        angles, first = self._model.angle_states, 0
        before = np.vstack([self._had_samples, has_samples[:-1]])
        for n in np.flatnonzero((has_samples & ~before).any(axis=1)).tolist():
            estimates[first:n, angles] += self._added
            from_rest = estimates[n, angles] + self._added - self._model.z0[angles] - self._slipped
            groups = np.where((has_samples[n] & before[n])[self._area_of_unit], 0, 1 + self._area_of_unit)
            is_back = (has_samples[n] & ~before[n])[self._area_of_unit]
            weight = self._islands.weight * ((groups == 0) if (groups == 0).any() else is_back)
            self._added -= 2 * np.pi * is_back * turns_to_join(self._islands, groups, from_rest, weight)
            first = n
        if self._added.any():
            estimates[first:, angles] += self._added
        self._had_samples = has_samples[-1]

    def _switch(self, events: Sequence[Event], from_rest: Real) -> list[Event]:
        case, tripped, old = self._matrices.case, self._matrices.tripped, self._islands
        for event in events:
            if event.action == "trip":
                tripped |= {[unit.name for unit in self._model.units].index(event.candidates[0])}
            else:
                case = case.with_branch(branch_of(case, event), event.action == "close")
        if len(tripped) == len(self._model.units):
            return []
        self._matrices = replace(self._matrices, switched=case, tripped=tripped)
        self._islands = new = find_islands(self._matrices)
        self._assessment = make_assessment(self._matrices, new)
        self._slipped += 2 * np.pi * turns_to_join(new, old.of_unit, from_rest - self._slipped, new.weight)
        detected = max(event.time if event.detected is None else event.detected for event in events)
        return self._synchronism.note_switching(old, new, case, events[0].time, detected)

    def _find_slips(self, from_rest: Real, time: Real, is_sure: np.ndarray) -> list[Event]:
        """A unit whose area is not sure of it is taken to be with the rest."""
        events, n = [], 0
        while n < len(time):
            turned, is_known = from_rest[n:] - self._slipped, is_sure[n:, self._area_of_unit]
            if not is_known.all():
                turned = np.where(is_known, turned, self._means(turned, is_known))
            if (slip := self._first_gap(turned)) is None:
                break
            n += slip
            self._end_slips(float(time[n]))
            turns, units = slipped_turns(self._assessment, self._islands, turned[slip])
            self._slipped += 2 * np.pi * turns
            events += self._synchronism.note_slip([self._model.units[k].name for k in units], float(time[n]))
            n += 1
        if len(time):
            self._end_slips(float(time[-1]))
        return events

    def _means(self, turned: Real, is_known: np.ndarray) -> Real:
        """For each frame and unit, that of the known units in its island."""
        islands = self._islands
        shares = islands.weight[:, None] * (islands.of_unit[:, None] == np.arange(islands.total))
        means = (turned * is_known) @ shares / np.maximum(is_known @ shares, np.finfo(float).tiny)
        return np.asarray(means[:, islands.of_unit])

    def _first_gap(self, turned: Real) -> int | None:
        """The first frame in which some island's machines have a gap of over half a turn."""
        assessment, has_gap = self._assessment, np.zeros(len(turned), bool)
        groups: list[Index] = np.split(assessment.seen, assessment.island_starts[1:-1])
        for machines in groups:
            positions = np.sort(assessment.rest_position[machines] + turned[:, machines], axis=1)
            has_gap |= (np.diff(positions, axis=1) > np.pi).any(axis=1)
        return int(has_gap.argmax()) if has_gap.any() else None

    def _end_slips(self, now: float) -> None:
        if now >= self._synchronism.in_step_at:
            self._synchronism.note_in_step()
