"""Watching each channel's health, the machines, and the fit as a whole, over blocks of frames."""

import math
from typing import Any, NamedTuple

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.jit import inner, kernel, scalars
from ndae._numerics.packing import Packed
from ndae._observer.diagnosis.inertia_check import InertiaCheck, check_inertia, make_inertia_check
from ndae._results.frame_log import MISFITS
from ndae._results.sample_flags import BAD_DATA, FROZEN, IMPOSSIBLE, MISSING

# A channel's troubles, as rows of the counts and as bits.
_NOISY, _BIASED, _FROZEN = range(3)
IS_NOISY, IS_BIASED, IS_FROZEN = 1 << _NOISY, 1 << _BIASED, 1 << _FROZEN

_BLOCK = 2.0  # s; longer than a fault and the worst of its swing
_MOST_OF_A_BLOCK = 0.45  # of its frames; three times the expected noise is counted in 55 %, and twice in 30 %
_NOISE_GAIN = 40.0  # a third difference has 1 + 9 + 9 + 1 times the noise's variance, in each of two parts
_LARGE = 2.0**2  # times that


class Health(NamedTuple):
    """Each channel's expected `noise`, its `differences` of order 0 to 3, the block's `counts`, and its `troubles`.

    The noise may grow with a phasor beyond its `size`. The counts have a row for each kind of trouble. They only pick
    out the channels that may be noisy, whose noise the monitor then measures.

    `absence` rises with each missing sample and falls with each other. A channel `is_silent` from when that reaches its
    `longest_absence` until it is back at 0, so one that sends less than half of its samples is silent too.
    """

    block_frames: int
    noise: Real
    size: Real
    differences: Complex
    counts: Index
    troubles: Index
    absence: Index
    longest_absence: Index
    is_silent: np.ndarray
    inertia: InertiaCheck
    state: Any


def make_health(matrices: Matrices, rate: float, longest_silence: float) -> Health:
    noise = matrices.channel_noise
    return Health(
        block_frames=math.ceil(_BLOCK * rate),
        noise=noise.copy(),
        size=np.maximum(np.abs(matrices.at_rest), 1),
        differences=np.zeros((len(noise), 4), complex),
        counts=np.zeros((3, len(noise)), np.intp),
        troubles=np.zeros(len(noise), np.intp),
        absence=np.zeros(len(noise), np.intp),
        longest_absence=np.full(len(noise), math.ceil(longest_silence * rate), np.intp),
        is_silent=np.zeros(len(noise), bool),
        inertia=make_inertia_check(matrices, rate),
        state=scalars(frames=0, misfits=0, keeps_misfitting=False),
    )


@kernel
def watch(
    packed: Packed[Health],
    frames: Complex,
    estimates: Real,
    flags: np.ndarray,
    log: np.ndarray,
    is_provisional: bool,
) -> int:
    """Take frames until the troubles change. Returns how many, or 0 if they do not.

    Of provisional estimates, nothing counts but the missing samples.
    """
    health = packed[0]
    for n in range(len(frames)):
        has_changed, is_blamed = _follow_absence(health, flags[n]), False
        if is_provisional:
            if has_changed:
                return n + 1
            continue
        for c in range(len(health.noise)):
            if flags[n, c] & (BAD_DATA | IMPOSSIBLE):
                is_repeat = frames[n, c] == health.differences[c, 0]  # the screen has yet to call it frozen
                health.counts[_FROZEN if is_repeat else _BIASED, c] += 1
                is_blamed = True
            elif flags[n, c] & FROZEN:
                health.counts[_FROZEN, c] += 1
            if not flags[n, c] & (MISSING | IMPOSSIBLE) and _is_noise(health, c, frames[n, c]):
                health.counts[_NOISY, c] += 1
        health.state.frames += 1
        if log[n, MISFITS] > 0 and not is_blamed:
            health.state.misfits += 1
        has_changed |= check_inertia(health.inertia, estimates[n])
        if (health.state.frames == health.block_frames and _end_block(health)) or has_changed:
            return n + 1
    return 0


@inner
def _follow_absence(health: Health, flags: np.ndarray) -> bool:
    """Returns whether any channel has fallen silent or has come back."""
    has_changed = False
    for c in range(len(flags)):
        if flags[c] & MISSING:
            health.absence[c] = min(health.absence[c] + 1, health.longest_absence[c])
            if health.absence[c] == health.longest_absence[c] and not health.is_silent[c]:
                health.is_silent[c] = has_changed = True
        elif health.absence[c] > 0:
            health.absence[c] -= 1
            if health.absence[c] == 0 and health.is_silent[c]:
                health.is_silent[c], has_changed = False, True
    return has_changed


@inner
def _is_noise(health: Health, c: int, sample: complex) -> bool:
    """Whether the third difference is large and has turned round, as that of noise does, unlike that of a swing."""
    last = health.differences
    first = sample - last[c, 0]
    second = first - last[c, 1]
    third = second - last[c, 2]
    has_turned = third.real * last[c, 3].real + third.imag * last[c, 3].imag < 0
    last[c, 0], last[c, 1], last[c, 2], last[c, 3] = sample, first, second, third
    square, large = third.real**2 + third.imag**2, _LARGE * _NOISE_GAIN * health.noise[c] ** 2
    if square <= large:  # as nearly always
        return False
    return has_turned and square > large * (sample.real**2 + sample.imag**2) / health.size[c] ** 2


@inner
def _end_block(health: Health) -> bool:
    """Returns whether any trouble has begun or ended."""
    state, most = health.state, _MOST_OF_A_BLOCK * health.block_frames
    has_changed = state.keeps_misfitting != (state.misfits > most)
    state.keeps_misfitting, state.frames, state.misfits = state.misfits > most, 0, 0
    for c in range(len(health.noise)):
        troubles = 0
        for kind in range(len(health.counts)):
            if health.counts[kind, c] > most:
                troubles |= 1 << kind
            health.counts[kind, c] = 0
        has_changed |= troubles != health.troubles[c]
        health.troubles[c] = troubles
    return has_changed
