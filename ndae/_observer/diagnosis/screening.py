"""Screening the samples: each channel is held against its own track, before any model is used.

A sample that no grid can give, such as a placeholder of 9999, is bad data; a voltage takes its whole PMU with it.

The track is the straight line through the channel's last two samples, and the innovation is a sample's distance from
it. A sample with an outlying innovation is suspect, and is left out of its frame. If the channel then returns to its
track, it was a gross error. Several outliers at one PMU, or two in a row in one channel, are a step in the grid.

Off nominal frequency a steady phasor runs on a circle, so each track turns as its PMU's voltage has lately done.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.jit import finite, inner, kernel, scalars
from ndae._numerics.packing import Packed
from ndae._results.sample_flags import AFTER_OUTLIER, FROZEN, IMPOSSIBLE, MISSING, SUSPECT

# The signals of a frame, as bits.
STEP = 1
LATE_STEP = 2  # the step was in the frame before, where only one channel showed it
SETTLED = 4  # the PMUs' filters have passed the last step
GAP_ENDS = 8
GAP_BEGINS = 16
NOTHING_POSSIBLE = 32  # frames have kept coming for a while, but with no possible sample

_OUTLIER = 7.0**2  # a squared innovation over its variance that noise does not reach, even in hours of frames
_NOISE_GAIN = 12  # the innovation y₀ - 2·y₁ + y₂ has 1 + 4 + 1 times the noise's variance, in each of two parts
_FIRST_VARIANCE = 100  # times the noise's variance, so that a recording that starts in a swing is not all outliers
_LEARNING_RATE = 0.05  # the innovations' variance is a mean over about 20 frames
_AFTERSHOCK = 1 / 9  # after a step, innovations of up to a third of its size are ordinary
_AFTERSHOCK_TIME = 0.1  # s; they fade as the PMUs' filters and the machines' damper currents do
_LONGEST_BRIDGE = 4  # frames; after a longer gap, the track starts again
SETTLING_TIME = 0.05  # s; a PMU's filter has passed a step by then
_LONGEST_NONSENSE = 1.0  # s of impossible frames that are bridged like a gap, before the track counts as lost
_LONGEST_REPEAT = 1.0  # s; even a coarsely rounded phasor changes sooner
_LEAST_TURNING = 0.25  # of a voltage's square; the angle of a smaller one says little of the frequency
_QUORUM = 3  # outliers at one PMU that make a step; two will do where it has only two channels


class Screen(NamedTuple):
    """Each channel's track: its `last` sample, that sample's `age` in frames, its `slope`, and its `length` in samples.

    `variance` is the recent mean of the squared innovations, to which `least_variance` is added. A step
    raises the threshold by an `aftershock`. `innovation` is
    that of this frame's sample. `suspect` is that of the sample before if it was left out, and else zero. `turn` is
    exp(jθ) for the angle θ through which each PMU's voltage turns in a frame.
    """

    pmu: Index
    quorum: Index
    is_voltage: np.ndarray
    voltages: Index
    largest_square: Real
    settling_frames: int
    nonsense_frames: int
    frozen_frames: int
    latest: Complex
    repeats: Index
    least_variance: Real
    variance: Real
    aftershock: Real
    aftershock_kept: float
    last: Complex
    slope: Complex
    turn: Complex
    age: Index
    length: Index
    innovation: Real
    suspect: Real
    outliers_at_pmu: Index
    state: Any


def make_screen(matrices: Matrices, rate: float) -> Screen:
    """A screen for the channels of these matrices."""
    buses, noise = [channel.bus for channel in matrices.channels], matrices.channel_noise
    _, pmu, channel_counts = np.unique(buses, return_inverse=True, return_counts=True)
    count, settling_frames = len(pmu), math.ceil(SETTLING_TIME * rate - 1e-6)
    return Screen(
        pmu=pmu,
        quorum=np.clip(channel_counts, 2, _QUORUM),
        is_voltage=matrices.is_voltage,
        voltages=np.flatnonzero(matrices.is_voltage),
        largest_square=matrices.largest_samples**2,
        settling_frames=settling_frames,
        nonsense_frames=math.ceil(_LONGEST_NONSENSE * rate),
        frozen_frames=math.ceil(_LONGEST_REPEAT * rate),
        latest=np.zeros(count, complex),
        repeats=np.zeros(count, np.intp),
        least_variance=_NOISE_GAIN * noise**2,
        variance=_FIRST_VARIANCE * noise**2,
        aftershock=np.zeros(count),
        aftershock_kept=math.exp(-2 / (rate * _AFTERSHOCK_TIME)),
        last=np.zeros(count, complex),
        slope=np.zeros(count, complex),
        turn=np.ones(len(channel_counts), complex),
        age=np.full(count, _LONGEST_BRIDGE + 1),
        length=np.zeros(count, np.intp),
        innovation=np.zeros(count),
        suspect=np.zeros(count),
        outliers_at_pmu=np.zeros(len(channel_counts), np.intp),
        state=scalars(frames_since_step=settling_frames + 1, in_gap=False, impossible_frames=0),
    )


@kernel
def screen_frames(
    packed: Packed[Screen], frames: Complex, screened: Complex, flags: np.ndarray, signals: Index
) -> bool:
    """Copy the frames with NaN for what is left out, and mark the samples. Returns whether any frame has a signal."""
    screen, signalled = packed[0], False
    for n in range(len(frames)):
        has_impossible = _flag_unusable(screen, frames[n], screened[n], flags[n])
        _flag_frozen(screen, screened[n], flags[n])
        _turn_tracks(screen, screened[n])
        step, has_samples = _flag_outliers(screen, screened[n], flags[n])
        _follow_tracks(screen, screened[n], flags[n], step != 0)
        signals[n] = step | _timing_signals(screen, step != 0, has_samples, has_impossible)
        signalled |= signals[n] != 0
    return signalled


@inner
def _flag_unusable(screen: Screen, frame: Complex, screened: Complex, flags: np.ndarray) -> bool:
    """Leave out the missing and the impossible samples. Returns whether any is impossible."""
    has_impossible = False
    for c in range(len(frame)):
        square = frame[c].real ** 2 + frame[c].imag ** 2
        if square <= screen.largest_square[c] and (square > 0 or not screen.is_voltage[c]):
            screened[c], flags[c] = frame[c], 0
        elif finite(frame[c].real) and finite(frame[c].imag):
            screened[c], flags[c], has_impossible = math.nan, IMPOSSIBLE, True
        else:
            screened[c], flags[c] = math.nan, MISSING
    if has_impossible:
        for voltage in range(len(frame)):
            if flags[voltage] == IMPOSSIBLE and screen.is_voltage[voltage]:
                for c in range(len(frame)):
                    if flags[c] == 0 and screen.pmu[c] == screen.pmu[voltage]:
                        screened[c], flags[c] = math.nan, SUSPECT
    return has_impossible


@inner
def _flag_frozen(screen: Screen, frame: Complex, flags: np.ndarray) -> None:
    """Leave out the channels that repeat themselves, unless most do. An open line's current may well stay at zero."""
    moving = longest = 0
    for c in range(len(frame)):
        if flags[c] == 0:
            is_repeat = frame[c] == screen.latest[c] and frame[c] != 0
            screen.latest[c], screen.repeats[c] = frame[c], screen.repeats[c] + 1 if is_repeat else 0
            moving += 0 if is_repeat else 1
            longest = max(longest, screen.repeats[c])
    if longest >= screen.frozen_frames and 2 * moving > len(frame):
        for c in range(len(frame)):
            if flags[c] == 0 and screen.repeats[c] >= screen.frozen_frames:
                frame[c], flags[c] = math.nan, FROZEN


@inner
def _flag_outliers(screen: Screen, frame: Complex, flags: np.ndarray) -> tuple[int, bool]:
    """Returns the frame's step signals, and whether it has any sample."""
    step, has_samples = 0, False
    for pmu in range(len(screen.quorum)):
        screen.outliers_at_pmu[pmu] = 0
    for c in range(len(frame)):
        if flags[c] != 0:
            continue
        has_samples = True
        if screen.age[c] > _LONGEST_BRIDGE:
            screen.length[c] = 0
        threshold = _OUTLIER * (screen.least_variance[c] + screen.variance[c]) + screen.aftershock[c]
        screen.innovation[c] = innovation = _squared_innovation(screen, c, frame[c])
        if screen.length[c] > 1 and innovation > threshold:
            flags[c] = SUSPECT
            pmu = screen.pmu[c]
            screen.outliers_at_pmu[pmu] += 1
            if screen.outliers_at_pmu[pmu] >= screen.quorum[pmu]:
                step |= STEP
            if screen.suspect[c] > 0:
                step |= LATE_STEP
    return step, has_samples


@inner
def _follow_tracks(screen: Screen, frame: Complex, flags: np.ndarray, is_step: bool) -> None:
    """Leave the suspect samples out, unless the grid has stepped, and move each track on to its new sample."""
    for c in range(len(frame)):
        sample, innovation = frame[c], screen.innovation[c]
        has_sample = finite(sample.real)
        is_outlier = has_sample and flags[c] == SUSPECT
        if not has_sample or (is_outlier and not is_step):
            frame[c] = math.nan
            screen.suspect[c] = innovation if is_outlier else 0.0
            screen.age[c] += 1
            continue
        has_returned = not is_step and screen.suspect[c] > _OUTLIER * innovation
        flags[c] = AFTER_OUTLIER if has_returned else 0
        if screen.length[c] > 1:  # an outlier counts as the largest innovation that is none
            ordinary = min(innovation, _OUTLIER * (screen.least_variance[c] + screen.variance[c]))
            screen.variance[c] += _LEARNING_RATE * (ordinary - screen.variance[c])
        if is_outlier:
            screen.aftershock[c] += _AFTERSHOCK * innovation
        else:
            screen.aftershock[c] *= screen.aftershock_kept
            if screen.is_voltage[c] and screen.length[c] > 1:
                _follow_turn(screen, c, sample, _LEARNING_RATE)
            screen.slope[c] = sample - screen.last[c]
            if screen.age[c] > 1:
                screen.slope[c] *= 1 / screen.age[c]
        screen.last[c] = sample
        screen.suspect[c] = 0.0
        screen.age[c] = 1
        screen.length[c] += 1


@inner
def _timing_signals(screen: Screen, is_step: bool, has_samples: bool, has_impossible: bool) -> int:
    state, signals = screen.state, 0
    state.frames_since_step = 0 if is_step else state.frames_since_step + 1
    if state.frames_since_step == screen.settling_frames:
        signals |= SETTLED
    if state.in_gap and has_samples:
        signals |= GAP_ENDS
    if not state.in_gap and not has_samples:
        signals |= GAP_BEGINS
    state.in_gap = not has_samples
    state.impossible_frames = state.impossible_frames + 1 if has_impossible and not has_samples else 0
    if state.impossible_frames == screen.nonsense_frames:
        signals |= NOTHING_POSSIBLE
    return signals


@inner
def _squared_innovation(screen: Screen, c: int, sample: complex) -> float:
    """The squared distance from the track, as if no frame had been skipped."""
    age = screen.age[c]
    off = sample - screen.last[c] - screen.slope[c]
    if age > 1:
        off = (sample - screen.last[c]) * (1 / age) - screen.slope[c]
    return off.real**2 + off.imag**2


@inner
def _turn_tracks(screen: Screen, frame: Complex) -> None:
    """Turn them on by one frame. A voltage's second sample gives its PMU's turn."""
    for c in screen.voltages:
        if screen.length[c] == 1 and finite(frame[c].real):
            _follow_turn(screen, c, frame[c] * screen.turn[screen.pmu[c]].conjugate(), 1.0)
    for c in range(len(frame)):
        screen.last[c] *= screen.turn[screen.pmu[c]]
        screen.slope[c] *= screen.turn[screen.pmu[c]]


@inner
def _follow_turn(screen: Screen, c: int, voltage: complex, share: float) -> None:
    """Add to its PMU's turn this share of the angle by which a voltage is ahead of its last sample."""
    product = voltage * screen.last[c].conjugate()
    square = product.real**2 + product.imag**2
    if screen.age[c] == 1 and square > _LEAST_TURNING**2:
        turn = screen.turn[screen.pmu[c]] * (1 + share * (product * (1 / math.sqrt(square)) - 1))
        screen.turn[screen.pmu[c]] = turn * (1.5 - 0.5 * (turn.real**2 + turn.imag**2))  # Newton's step to a size of 1
