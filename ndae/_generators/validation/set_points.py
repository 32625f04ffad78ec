"""Finding the steps in a unit's set-points that a recording does not show, as in a plant test.

It is the generalised likelihood ratio test for a jump in a state, at every frame.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.ndimage import binary_dilation
from scipy.special import chdtri

from ndae._dae.unit import Unit
from ndae._generators.validation.innovations import STEP_SPREAD, Replay, Step
from ndae._generators.validation.smoother import Filter, jump_scores
from ndae._statistics.tuning import Tuning

_MOST_STEPS = 8  # in one stretch; a test has a few, and more would only imitate a wrong model
_MOST_PASSES = 6  # over the steps' times and sizes
_APART = 1.0  # s between two steps of one set-point, and between a step and a disturbance in the grid
_SHIFTS = (1, 3, 9)  # frames by which a step is tried earlier and later
_SET_POINT_KINDS = ("vref", "pref", "pm", "emf")


class StepSearch:
    """For one stretch and one `unit`. `make_filter` runs the filter on a replay of that stretch."""

    def __init__(self, replay: Replay, unit: Unit, make_filter: Callable[[Replay], Filter]) -> None:
        self._replay, self._make_filter, self._names = replay, make_filter, unit.type.names
        stretch, kinds = replay.stretch, zip(unit.type.names, unit.type.kinds, strict=True)
        self._free = [name for name, kind in kinds if kind in _SET_POINT_KINDS and name not in stretch.set_points]
        self._apart = round(_APART / stretch.period)
        self._is_open = ~binary_dilation(stretch.is_rough, iterations=self._apart)
        self._is_open[:2] = self._is_open[-self._apart :] = False
        self.threshold = float(chdtri(1, Tuning.false_alarm / (len(stretch.time) * max(len(self._free), 1))))
        """What a step must take off −2·log L."""

    def shows_any(self) -> bool:
        """A quick look, by the linear test alone."""
        return self._likeliest([], self._filter([])) is not None

    def found(self) -> list[Step]:
        """The likeliest step, again and again, while it is significant."""
        steps: list[Step] = []
        kalman = self._filter(steps)
        while len(steps) < _MOST_STEPS and (step := self._likeliest(steps, kalman)):
            more, after = self._refined([*steps, step], len(steps))
            if not self._is_better(after, kalman):
                break
            steps, kalman = more, after
        return steps

    def needed(self) -> list[Step]:
        """Those of the replay's steps that this unit cannot do without."""
        steps, kalman = self._refined([step for step in self._replay.set_point_steps if step.name in self._free])
        for step in steps[::-1]:
            fewer = [other for other in steps if other is not step]
            if not self._is_better(kalman, without := self._filter(fewer)):
                steps, kalman = fewer, without
        return steps

    def _is_better(self, kalman: Filter, other: Filter) -> bool:
        """Errors beyond the noise are the model's, and make the data worth that much less."""
        return bool(other.cost - kalman.cost > self.threshold * max(np.mean(np.abs(kalman.white) ** 2) / 2, 1))

    def _filter(self, steps: Sequence[Step]) -> Filter:
        return self._make_filter(self._replay.with_steps(steps))

    def _likeliest(self, steps: Sequence[Step], kalman: Filter) -> Step | None:
        _, scores, information = jump_scores(kalman)
        best, found = self.threshold, None
        for name in self._free:
            j, is_open = self._names.index(name), self._is_open.copy()
            for step in (step for step in steps if step.name == name):
                is_open[max(step.frame - self._apart, 0) : step.frame + self._apart] = False
            sizes = scores[:, j] / (information[:, j] + STEP_SPREAD**-2)
            if (ratios := is_open * scores[:, j] * sizes).max() > best:
                best, found = ratios.max(), Step(name, int(ratios.argmax()), float(sizes[ratios.argmax()]))
        return found

    def _refined(self, steps: list[Step], first: int = 0) -> tuple[list[Step], Filter]:
        """The test is linear, but a large step is not, so its size and time are found again about the last ones.

        The steps before the `first` keep their times.
        """
        kalman = self._filter(steps)
        for _ in range(_MOST_PASSES if steps else 0):
            before, scores = kalman.cost, jump_scores(kalman).after
            changes = [STEP_SPREAD**2 * scores[step.frame, self._names.index(step.name)] for step in steps]
            trial = [step._replace(size=step.size + change) for step, change in zip(steps, changes, strict=True)]
            if (after := self._filter(trial)).cost < kalman.cost:
                steps, kalman = trial, after
            for k in range(first, len(steps)):
                steps, kalman = self._shifted(steps, k, kalman)
            if before - kalman.cost < 1:
                break
        return steps, kalman

    def _shifted(self, steps: list[Step], k: int, kalman: Filter) -> tuple[list[Step], Filter]:
        for direction in (-1, 1):
            for shift in _SHIFTS:
                frame = steps[k].frame + direction * shift
                if not (0 <= frame < len(self._is_open) and self._is_open[frame]):
                    break
                trial = [*steps[:k], steps[k]._replace(frame=frame), *steps[k + 1 :]]
                if (after := self._filter(trial)).cost >= kalman.cost:
                    break
                steps, kalman = trial, after
        return steps, kalman
