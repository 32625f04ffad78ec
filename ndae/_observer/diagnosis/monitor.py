"""Turning what the stages and the calibrations have seen into findings."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from grid.support.messages import listing
from ndae._calibration.wiring import wiring_causes
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import entry_point
from ndae._numerics.packing import Packed
from ndae._observer.diagnosis.health import IS_BIASED, IS_FROZEN, IS_NOISY, make_health, watch
from ndae._observer.diagnosis.inertia_check import BLOCKS_TO_AGREE
from ndae._observer.diagnosis.noisy_channels import grown_noise, noisy_at_calibration
from ndae._observer.output import Output, empty_output
from ndae._results.calibration import Calibration
from ndae._results.diagnosis import Trouble
from ndae._results.finding import STANDBY_NOTE, Finding, Kind
from ndae._statistics.tuning import Tuning

_CHANNEL_TEXTS: dict[int, tuple[Kind, str]] = {
    IS_NOISY: ("noisy", "has several times the noise that is allowed for"),
    IS_BIASED: ("biased", "keeps disagreeing with the others, and is left out"),
    IS_FROZEN: ("frozen", "repeats one value, and is left out"),
}


class Monitor:
    """Keeps the findings that are `active`, and collects in `recent` all that have been since that was cleared.

    The PMUs at some buses have been `retimed` by so many frames, which they therefore lack at one end of the recording.
    """

    def __init__(self, matrices: Matrices, rate: float, tuning: Tuning, retimed: Mapping[int, int]) -> None:
        self._channels, self._units, self._rate, self._tuning = matrices.channels, matrices.model.units, rate, tuning
        self._health = Packed(make_health(matrices, rate, tuning.longest_silence))
        self._health.contents.longest_absence[:] += [abs(retimed.get(channel.bus, 0)) for channel in self._channels]
        self._watch = entry_point(watch, self._health, np.zeros((1, 1), complex), *empty_output(1, 1, 1, 1), True)
        self._block_time = self._health.contents.block_frames / rate
        self._calibrated_noise, self._is_noisy = matrices.channel_noise, np.zeros(len(self._channels), bool)
        self._by_source: dict[str, dict[tuple[Kind, str], Finding]] = {}
        self._is_replaced = np.zeros(len(self._channels), bool)
        self.began = -np.inf
        self.active: list[Finding] = []
        self.recent: list[Finding] = []

    def report(self, source: str, troubles: Iterable[Trouble], time: float) -> None:
        """Say all that one source now finds wrong. What it found before and does not repeat has ended."""
        before, now = self._by_source.get(source, {}), dict[tuple[Kind, str], Finding]()
        for kind, subject, text, candidates, channels in troubles:
            key = kind, subject or text
            if key in now:
                now[key].text += f". Also, {text}"
                now[key].channels = tuple(dict.fromkeys(now[key].channels + channels))
                continue
            now[key] = before.pop(key) if key in before else Finding(kind, subject, text, max(time, self.began))
            now[key].text, now[key].candidates, now[key].channels = text, candidates, channels
        for ended in before.values():
            ended.end = max(time, ended.time)
        self._by_source[source] = now
        self.active = [finding for findings in self._by_source.values() for finding in findings.values()]
        self.recent += [finding for finding in now.values() if finding not in self.recent]

    @property
    def is_silent(self) -> np.ndarray:
        """Whether each channel is."""
        return self._health.contents.is_silent

    def note_standby(self, is_lost: np.ndarray, now: float) -> None:
        """The observer has moved to a gain that does without these channels."""
        self._is_replaced = is_lost
        self.report("silence", self._silent_pmus(), now)

    def watch(
        self, frames: Complex, time: Real, out: Output, is_provisional: bool, past: Callable[[float, float], Complex]
    ) -> None:
        """Take frames that have been tracked. `past` gives those between two times."""
        while count := self._watch(self._health, frames, *out, is_provisional):
            now = float(time[count - 1])
            self.report("silence", self._silent_pmus(), now + 1 / self._rate - self._tuning.longest_silence)
            if not is_provisional:
                if self._health.contents.state["frames"] == 0:
                    self._measure_noise(lambda: past(now - self._block_time, now))  # noqa: B023
                self.report("health", [*self._bad_channels(), *self._bad_fits()], now - self._block_time)
            frames, time, out = frames[count:], time[count:], out.rows(count)

    def use(self, calibration: Calibration, time: float, known_clocks: Iterable[Trouble] = ()) -> None:
        """Go on with this calibration's noise, and report what it has found, but for what wrong clocks have left."""
        matrices, health = calibration.matrices, self._health.contents
        health.noise[:] = self._calibrated_noise = matrices.channel_noise
        health.size[:] = np.maximum(np.abs(matrices.at_rest), 1)
        for cause in wiring_causes(calibration._diagnosis.causes) if calibration._diagnosis else ():
            health.counts[:, list(cause.place)] = 0  # what was counted against these channels is now explained
        known = {trouble[:2] for trouble in known_clocks}
        troubles = [trouble for trouble in calibration._troubles if trouble[:2] not in known]
        for c in np.flatnonzero(noisy_at_calibration(matrices, self._rate, self._tuning)).tolist():
            if (name := self._channels[c].name) not in (*calibration.distrusted, *calibration.silent):
                text = f"channel {name} has {health.noise[c]:.2g} pu of noise, and is weighted so"
                troubles.append(Trouble("noisy", name, text, channels=(name,)))
        for name in calibration.contradicted:
            troubles.append(Trouble("dispatch", name, f"the PMUs rule out the dispatch that was given for unit {name}"))
        self.report("calibration", troubles, time)

    def _measure_noise(self, block: Callable[[], Complex]) -> None:
        """Of the channels that the counts have picked out. One that is sound is not picked out again at that level."""
        health = self._health.contents
        is_picked = health.troubles & IS_NOISY > 0
        self._is_noisy &= is_picked
        if (is_new := is_picked & ~self._is_noisy).any():
            noise, has_grown = grown_noise(block(), self._calibrated_noise, self._rate, self._tuning)
            self._is_noisy |= is_new & has_grown
            is_sound = is_new & ~has_grown
            health.troubles[is_sound] &= ~IS_NOISY
            health.noise[is_sound] = np.maximum(health.noise, noise)[is_sound]

    def _silent_pmus(self) -> Iterable[Trouble]:
        silent = [self._channels[c] for c in np.flatnonzero(self._health.contents.is_silent).tolist()]
        for bus in dict.fromkeys(channel.bus for channel in silent):
            names = [channel.name for channel in silent if channel.bus == bus]
            is_whole = len(names) == sum(channel.bus == bus for channel in self._channels)
            text = f"the PMU at bus {bus} sends few samples or none"
            text += "" if is_whole else f" on channel {listing(names)}"
            is_replaced = all(self._is_replaced[[channel.name in names for channel in self._channels]])
            yield Trouble("silent", str(bus), text + STANDBY_NOTE * is_replaced, channels=() if is_whole else (*names,))

    def _bad_channels(self) -> Iterable[Trouble]:
        bits = self._health.contents.troubles
        for c in np.flatnonzero(bits).tolist():
            bit = max(bit for bit in _CHANNEL_TEXTS if bits[c] & bit)
            kind, text = _CHANNEL_TEXTS[IS_NOISY if bits[c] == IS_NOISY | IS_BIASED else bit]
            name = self._channels[c].name
            yield Trouble(kind, name, f"channel {name} {text}", channels=(name,))

    def _bad_fits(self) -> Iterable[Trouble]:
        health = self._health.contents
        for k in np.flatnonzero(health.inertia.strikes >= BLOCKS_TO_AGREE):
            unit = self._units[health.inertia.units[k]]
            given, fitted = unit.machine["H"], unit.machine["H"] * health.inertia.ratios[k]
            text = f"unit {unit.name} swings as with H = {fitted:.2g} s, and not the {given:.2g} s of its data"
            yield Trouble("machine", unit.name, text)
        if health.state["keeps_misfitting"]:
            yield Trouble("misfit", "", "the frames keep misfitting the model; the topology or a load may have changed")
