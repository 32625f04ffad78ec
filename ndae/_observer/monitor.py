"""Turning what the stages and the calibrations have seen into findings."""

from collections.abc import Mapping

import numpy as np

from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import entry_point
from ndae._numerics.packing import Packed
from ndae._observer.output import Output, empty_output
from ndae._observer.stages.health import IS_BIASED, IS_FROZEN, IS_NOISY, make_health, watch
from ndae._observer.stages.inertia_check import BLOCKS_TO_AGREE
from ndae._results.calibration import Calibration
from ndae._results.finding import Finding, Kind

Troubles = Mapping[tuple[Kind, str], str]
"""The text of each, by its kind and its subject."""

_MOST_NOISE = 0.01  # of a phasor, or of 1 pu if that is more; all the error that IEEE C37.118.1 allows a PMU
_NOISIER_THAN_OTHERS = 6.0  # times the median channel's noise; PMUs of different makes differ by less
_BEYOND_CLASS = 4.0  # times the stated error of a channel, with a part of its line's for a current
_MOST_MISFIT = 1.5  # the static objective for each row; the days that were tried give up to 0.5
_CHANNEL_TEXTS: dict[int, tuple[Kind, str]] = {
    IS_NOISY: ("noisy", "has at least three times the noise that is allowed for"),
    IS_BIASED: ("biased", "keeps disagreeing with the others, and is left out"),
    IS_FROZEN: ("frozen", "repeats one value, and is left out"),
}


class Monitor:
    """Keeps the findings that are `active`, and collects in `recent` all that have been since that was cleared."""

    def __init__(self, matrices: Matrices, rate: float, accuracy: Accuracy) -> None:
        self._names, self._accuracy = [channel.name for channel in matrices.channels], accuracy
        self._health = Packed(make_health(matrices, rate))
        self._units, self._is_voltage = matrices.model.units, matrices.is_voltage
        self._watch = entry_point(watch, self._health, np.zeros((1, 1), complex), *empty_output(1, 1, 1, 1))
        self._block_time = self._health.contents.block_frames / rate
        self._by_source: dict[str, dict[tuple[Kind, str], Finding]] = {}
        self.began = -np.inf
        self.active: list[Finding] = []
        self.recent: list[Finding] = []

    def report(self, source: str, troubles: Troubles, time: float) -> None:
        """Say all that one source now finds wrong. What it found before and does not repeat has ended."""
        before, now = self._by_source.get(source, {}), {}
        for key, text in troubles.items():
            now[key] = before.pop(key) if key in before else Finding(*key, text, time)
        for ended in before.values():
            ended.end = max(time, ended.time)
        self._by_source[source] = now
        self.active = [finding for own in self._by_source.values() for finding in own.values()]
        self.recent += [finding for finding in now.values() if finding not in self.recent]

    def watch(self, frames: Complex, time: Real, out: Output) -> None:
        """Take frames that have been tracked."""
        while count := self._watch(self._health, frames, *out):
            health, troubles = self._health.contents, dict[tuple[Kind, str], str]()
            for c in np.flatnonzero(health.troubles):
                bit = max(bit for bit in _CHANNEL_TEXTS if health.troubles[c] & bit)
                kind, text = _CHANNEL_TEXTS[IS_NOISY if health.troubles[c] == IS_NOISY | IS_BIASED else bit]
                troubles[kind, self._names[c]] = f"channel {self._names[c]} {text}"
            inertia = health.inertia
            for k in np.flatnonzero(inertia.strikes >= BLOCKS_TO_AGREE):
                unit = self._units[inertia.units[k]]
                given, fitted = unit.machine["H"], unit.machine["H"] * inertia.ratios[k]
                troubles["machine", unit.name] = (
                    f"unit {unit.name} swings as with H = {fitted:.2g} s, and not the {given:.2g} s of its data"
                )
            if health.state["keeps_misfitting"]:
                troubles["misfit", ""] = "the frames keep misfitting the model; the topology or a load may have changed"
            self.report("health", troubles, max(float(time[count - 1]) - self._block_time, self.began))
            frames, time, out = frames[count:], time[count:], out.rows(count)

    def use(self, calibration: Calibration, time: float) -> None:
        """Go on with this calibration's noise, and report what it has found."""
        matrices, troubles = calibration.matrices, dict[tuple[Kind, str], str]()
        self._health.contents.noise[:] = noise = matrices.channel_noise
        size, error = np.maximum(np.abs(matrices.at_rest), 1), np.abs(matrices.channel_ratio - 1)
        self._health.contents.size[:] = size
        stated = max(self._accuracy.channel, Accuracy.channel), max(self._accuracy.line, Accuracy.line)
        allowed = np.where(self._is_voltage, stated[0], np.hypot(stated[0], stated[1] / 2))
        others = np.maximum(np.median(noise), np.median(noise / size) * size)
        for c, name in enumerate(self._names):
            if name in calibration.distrusted:
                troubles["biased", name] = f"channel {name} fits no state of the grid, and counts for little"
            elif name in calibration.silent:
                continue
            elif noise[c] > min(_MOST_NOISE * size[c], _NOISIER_THAN_OTHERS * others[c]):
                troubles["noisy", name] = f"channel {name} has {noise[c]:.2g} pu of noise, and is weighted so"
            elif error[c] > _BEYOND_CLASS * allowed[c]:
                troubles["biased", name] = (
                    f"channel {name}, or its branch's data, is {error[c]:.1%} off; that is corrected"
                )
        for name in calibration.contradicted:
            troubles["dispatch", name] = f"the PMUs rule out the dispatch that was given for unit {name}"
        if calibration.misfit > _MOST_MISFIT:
            troubles["misfit", ""] = "the case fits the frames only with changes far beyond a day's; it may be wrong"
        self.report("calibration", troubles, time)
