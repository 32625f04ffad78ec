"""Deciding when the running observer calibrates, and from what.

    start      The first window of frames gives the operating point, the topology and each channel's errors.
    drift      At intervals, if the grid has moved far from there, a new window gives a new operating point.
    restart    After a lost track, lasting misfits or a change in noise, a new window gives the topology too.
    check      At each review, if the latest frames no longer obey the network's equations, they are fitted as at a
               restart. That calibration is used only if it finds a cause: a tap, a shunt, a branch or the wiring.

A window with a step or a newly blamed channel may have held nonsense, so its calibration is on trial. If the frames
soon after it disagree, it is made again from the one before. A calibration that fails is tried again at growing
intervals.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from grid import InputError, UnitOutput
from grid.support.clock import clock_text
from ndae._calibration.agreement import agrees, has_moved, has_recovered, obeys_network
from ndae._calibration.calibrate import Context, Purpose, calibrate, least_noise
from ndae._calibration.snapshot import Snapshot, take_snapshot
from ndae._calibration.wiring import wiring_causes
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._dae.weights import is_noise_set
from ndae._numerics.arrays import Complex, Real
from ndae._observer.diagnosis.switchings import Switchings
from ndae._observer.disturbance import State
from ndae._observer.network import Network
from ndae._observer.tracker import Tracker
from ndae._results.calibration import Calibration
from ndae._results.event import Event
from ndae._statistics.causes import Cause
from ndae._statistics.noise import noise_freedom, noise_levels, noise_ratio_limit
from ndae._statistics.tuning import window_length

_FAR = 0.15  # of a phasor's size; a calibration on trial that is this far off within seconds was no good
_MOST_MISFITS = 0.1  # of the frames between two looks; more mean that the calibration no longer holds
_QUIETER = 0.5  # of a channel's calibrated noise; with less change than this, its weight hardly matters
# Of the currents; in a larger swing, these calibrations wait. A drift is not pressing, and a check only needs the
# network to be linear, which it is unless the loads follow a wide swing of their voltages.
_LARGEST_SWINGS = {"drift": 0.02, "check": 0.1}
_MOST_DOUBLINGS = 10
_DISPATCH_LIFE = 60.0  # s for which the dispatch that was given for the start is still used


class CalibratedNetwork(NamedTuple):
    """A network, and the calibration that it came from, if any."""

    network: Network
    calibration: Calibration | None

    @property
    def wiring(self) -> tuple[Cause, ...]:
        """The causes that must be undone in each frame before the network gets it."""
        diagnosis = self.calibration and self.calibration._diagnosis
        return wiring_causes(diagnosis.causes) if diagnosis else ()


@dataclass
class Window:
    """The frames for a calibration from the `prior`, and the events that were `reported` during them.

    `tracked` is the tracker's network as the window opened. If `least_change` is not zero, the calibration is made only
    if the window's mean is that far from it. A check may follow a `step` that no event has explained. The frames'
    clocks have been corrected, but not their wiring.
    """

    purpose: Purpose
    prior: CalibratedNetwork
    tracked: Network
    least_change: float = 0.0
    step: float | None = None
    frames: list[Complex] = field(default_factory=list)
    times: list[Real] = field(default_factory=list)
    reported: list[Event] = field(default_factory=list)

    @property
    def frame_count(self) -> int:
        return sum(map(len, self.times))


class Calibrator:
    """Holds the `current` calibrated network, which is at first the design's. Unless `is_enabled`, it stays that."""

    def __init__(
        self,
        designed: CalibratedNetwork,
        rate: float,
        dispatch: Mapping[int, UnitOutput],
        accuracy: Accuracy,
        switchings: Switchings,
        is_enabled: bool,
        warn: Callable[[str], None],
    ) -> None:
        self.current = self._trusted = designed
        self._gain, self._rate, self._dispatch = designed.network.gain, rate, dispatch
        self._switchings, self._is_enabled, self._warn = switchings, is_enabled, warn
        self._accuracy, self._tuning = accuracy, designed.network.tuning
        self._owed: Purpose | None = "start"
        self._on_trial: Purpose | None = None
        self._setbacks, self._began = 0, np.inf
        self._fruitless_checks, self._next_check, self._fitted_at = 0, -np.inf, -np.inf

    @property
    def frames_to_next_look(self) -> int:
        interval = max(round(self._tuning.drift_interval * self._rate), 1)
        is_settled = self._owed is None and self._on_trial is None
        return (
            interval
            if is_settled
            else min(interval, window_length(self._rate, self._tuning) << min(self._setbacks, _MOST_DOUBLINGS))
        )

    def provisional(self, frame: Complex, now: float) -> CalibratedNetwork:
        """The network that one frame gives, to serve until the first window is full."""
        matrices = self.current.network.matrices
        known = Context(self._dispatch, self._switchings.states_at(now), 0, self._accuracy, self._tuning)
        try:
            snapshot = take_snapshot(matrices, frame[None], self._rate, self._tuning, self.current.wiring)
            rough = calibrate(matrices, snapshot, now, "first frame", known)
        except InputError:
            return self.current
        return CalibratedNetwork(Network(self._gain.carried_to(rough.matrices), rough.matrices, self._tuning), rough)

    def note_lost_track(self) -> None:
        """Fall back on the last calibration that was trusted, and owe a new one."""
        self.current, self._owed, self._on_trial = self._trusted, self._owed or self._on_trial or "restart", None

    def note_new_clocks(self) -> None:
        """The calibrations so far may have taken a clock's error for the grid's, so owe one that starts afresh."""
        self._owed, self._on_trial = "start", None

    def check(self, tracker: Tracker, now: float) -> Window | None:
        """The window for a review, unless one is owed or the last ones have found nothing."""
        if self._owed or self._on_trial or now < self._next_check:
            return None
        return Window(
            "check",
            CalibratedNetwork(tracker.network, self.current.calibration),
            tracker.network,
            step=tracker.follower.unexplained_step(self._fitted_at),
        )

    def look(self, tracker: Tracker, frame: Complex, latest: Callable[[], Complex]) -> Window | None:
        """The window to open at this frame, if one is needed. `latest` gives the corrected frames before it."""
        tracked = tracker.network
        misfit_share, drift = tracker.pop_misfit_share(), self._tuning.drift
        if self._owed:
            return Window(self._owed, self._trusted, tracked)
        if not self._is_enabled:
            return None
        is_outdated = misfit_share > _MOST_MISFITS or self._has_quietened(tracked, latest())
        if self._on_trial and (is_outdated or self._has_changed(tracked, frame, _FAR)):
            return Window(self._on_trial, self._trusted, tracked, 0 if is_outdated else _FAR)
        self._trust()
        if is_outdated:
            return Window("restart", CalibratedNetwork(tracked, self.current.calibration), tracked)
        if self._has_changed(tracked, frame, drift):
            return Window("drift", CalibratedNetwork(tracked, self.current.calibration), tracked, drift)
        return None

    def conclude(self, window: Window, snapshot: Snapshot, time: float, tracker: Tracker) -> CalibratedNetwork | None:
        """The network for a full window's snapshot, which was taken at `time`; or None to go on as before."""
        self._began = min(self._began, time)
        is_disturbed = tracker.disturbance.state in (State.SETTLING, State.FAULTED)
        is_unexplained = tracker.disturbance.state is State.UNEXPLAINED
        largest_swing = _LARGEST_SWINGS.get(window.purpose)
        if largest_swing and (snapshot.has_step or snapshot.swing > largest_swing or is_disturbed):
            return None
        # A unit that has gone off leaves the network's equations as they were, so a step is always looked into.
        is_routine = window.purpose == "check" and window.step is None and not is_unexplained
        if is_routine and obeys_network(window.prior.network.matrices, snapshot, self._tuning):
            return None
        if window.least_change and not self._has_changed(window.tracked, snapshot.phasors, window.least_change):
            self._trust()
            return None
        matrices = window.prior.network.matrices
        dispatch = self._dispatch if window.purpose == "start" and time - self._began < _DISPATCH_LIFE else {}
        is_back = has_recovered(matrices, snapshot.phasors, _unused_channels(window.prior))
        is_as_before = not is_back and not is_unexplained and snapshot.causes == window.prior.wiring
        if not self._is_enabled or (is_as_before and agrees(matrices, snapshot, dispatch, self._tuning)):
            return window.prior
        try:
            found = self._calibrate(window, snapshot, time, dispatch, tracker)
        except InputError as error:
            found, reason = None, str(error)
        if window.purpose == "check":
            is_useful = (
                _explains(found, window.prior) if is_unexplained and found else found and _has_news(found, window.prior)
            )
            found = found if is_useful else None
            self._fruitless_checks = 0 if found else self._fruitless_checks + 1
            pause = self._tuning.window * 2 ** min(self._fruitless_checks, _MOST_DOUBLINGS)
            self._next_check = time + min(pause, self._tuning.drift_interval)
        elif found is None:
            self.note_failure(time, reason)
        if found is None:
            return None
        if found.warning and found.warning != (self.current.calibration and self.current.calibration.warning):
            self._warn(found.warning)
        network = Network(self._gain.carried_to(found.matrices), found.matrices, self._tuning)
        if not network.gain.is_stable():
            self._warn(f"the gain is unstable for the grid at {clock_text(time)}; design again from this recording")
        return CalibratedNetwork(network, found)

    def _calibrate(
        self, window: Window, snapshot: Snapshot, time: float, dispatch: Mapping[int, UnitOutput], tracker: Tracker
    ) -> Calibration:
        prior, self._fitted_at = window.prior, time
        known = Context(
            dispatch=dispatch,
            branches=self._switchings.states_at(time),
            load_steps=tracker.load_steps if prior.network is window.tracked else 0,
            accuracy=self._accuracy,
            tuning=self._tuning,
            earlier=prior.calibration._diagnosis if prior.calibration else None,
            uncalibrated=_unused_channels(prior),
        )
        found = calibrate(prior.network.matrices, snapshot, time, window.purpose, known)
        if np.any(known.load_steps) and found._diagnosis and found._diagnosis.has_changes:
            # The tracker will have taken that change for a step in the loads at the plants.
            found = calibrate(prior.network.matrices, snapshot, time, window.purpose, replace(known, load_steps=0))
        return found

    def note_failure(self, time: float, reason: str) -> None:
        if self._setbacks == 0:
            self._warn(f"no calibration was possible at {clock_text(time)}, and it will be tried again: {reason}")
        self._setbacks += 1

    def accept(self, window: Window, snapshot: Snapshot, calibrated: CalibratedNetwork) -> None:
        """Go on with this network, which has tracked its window."""
        suspected = {cause.key for cause in (*window.prior.wiring, *(self.current.wiring if self._on_trial else ()))}
        was_on_trial, self.current, self._owed = self._on_trial, calibrated, None
        has_distrusted = calibrated.calibration is not None and len(calibrated.calibration.distrusted) > 0
        is_rewired = any(cause.key not in suspected for cause in calibrated.wiring)
        if calibrated is not window.prior and (snapshot.has_step or has_distrusted or is_rewired):
            self._on_trial = "restart" if window.purpose == "check" else window.purpose
            self._setbacks = self._setbacks + 1 if was_on_trial else 0
        else:
            self._trust()

    def _trust(self) -> None:
        self._trusted, self._on_trial, self._setbacks = self.current, None, 0

    def _has_changed(self, tracked: Network, phasors: Complex, share: float) -> bool:
        """Whether the phasors are this far from the calibration, or a channel that it did not use is back."""
        matrices = tracked.matrices
        return has_moved(matrices, phasors, share, self._tuning) or has_recovered(
            matrices, phasors, _unused_channels(self.current)
        )

    def _has_quietened(self, tracked: Network, frames: Complex) -> bool:
        """Whether a channel has far less noise than was measured, which must then have been a burst of nonsense."""
        matrices = tracked.matrices
        if matrices.channel_errors is None or is_noise_set(matrices.weights):
            return False
        is_used = ~np.isin([channel.name for channel in matrices.channels], _unused_channels(self.current))
        now = np.maximum(noise_levels(frames), least_noise(matrices.channel_errors.allowance, matrices.at_rest))
        freedom = noise_freedom(len(frames))
        limit = noise_ratio_limit(self._tuning.false_alarm / len(now), freedom, freedom)
        return bool((limit * now < _QUIETER * matrices.channel_noise)[is_used].any())


def _has_news(found: Calibration, prior: CalibratedNetwork) -> bool:
    """Whether a calibration has found another topology, setting or wiring than the prior's."""

    def facts(matrices: Matrices, calibration: Calibration | None) -> tuple[object, ...]:
        blamed = {trouble[:2] for trouble in calibration._troubles} if calibration else set()
        return [branch.in_service for branch in matrices.case.branches], matrices.tripped, blamed

    is_changed = found._diagnosis is not None and found._diagnosis.has_changes
    return is_changed or facts(found.matrices, found) != facts(prior.network.matrices, prior.calibration)


def _explains(found: Calibration, prior: CalibratedNetwork) -> bool:
    """Whether it can take the safety net's place. Lines do not change in a run, so to blame them explains nothing."""
    known = {trouble[:2] for trouble in prior.calibration._troubles} if prior.calibration else set()
    return all(trouble.kind != "misfit" or trouble[:2] in known for trouble in found._troubles)


def _unused_channels(calibrated: CalibratedNetwork) -> tuple[str, ...]:
    return (*calibrated.calibration.silent, *calibrated.calibration.distrusted) if calibrated.calibration else ()
