"""What can be wrong with a case or its PMUs: each kind's prior, and the values that it can have.

A prior is the chance that one given channel, PMU, bus, branch or unit has that trouble on a day. It enters a threshold
by its logarithm, so its order of magnitude is all that matters. `signatures` says what each does to the fit's rows.
"""

import math
from functools import partial

import numpy as np

from ndae._statistics.causes import SiteKind

_SIZE, _ANGLE = 1, 1j  # the directions of a factor; of another amplitude, its first and its second row
_EITHER_WAY = 1.25  # half the width of a range, over the deviation of a Gaussian with the same density at its centre
_BIAS = 0.03  # ten times the error of class 0.5, as from a failing capacitive voltage transformer
_ROOT3 = math.sqrt(3)

_REVERSED = np.array([-2 + 0j])
_CLOCK_HOURS = np.exp(1j * np.radians(np.arange(30, 360, 30))) - 1  # what wrong phases, windings and polarity give
_ANY_ANGLE = np.exp(1j * np.radians(np.arange(0, 360, 5))) - 1
_USUAL_FACTORS = np.array([_ROOT3, 2, 10, 100, 1000], complex)  # line for phase, another core, and a decimal prefix
_USUAL_RATIOS = np.r_[_USUAL_FACTORS, 1 / _USUAL_FACTORS] - 1
_NEAR_RATIOS = np.array([_ROOT3, 2, 1 / _ROOT3, 1 / 2, 1 / 10], complex) - 1  # a file further off than these is refused
_ANY_RATIO = np.geomspace(1e-3, 1e3, 61).astype(complex) - 1

_wiring = partial(SiteKind, is_factor=True, is_gross=True)
_turn = partial(_wiring, directions=(_ANGLE * math.pi / _EITHER_WAY,), values=_ANY_ANGLE)
_ratio = partial(_wiring, directions=(_SIZE,), values=_ANY_RATIO)

TURNED = _turn("PMU turned", 0.01, "PMU")
RATIO = _ratio("ratio", 0.003, "channel")
WIRING = (
    _wiring("PMU rotated", 0.02, "PMU", values=_CLOCK_HOURS),
    TURNED,
    _wiring("PMU's currents reversed", 0.002, "PMU's currents", values=_REVERSED),
    _wiring("PMU's currents scaled", 0.001, "PMU's currents", values=_NEAR_RATIOS),
    _wiring("all currents reversed", 0.01, "all currents", values=_REVERSED),
    _wiring("all currents scaled", 0.003, "all currents", values=_NEAR_RATIOS),
    _wiring("current reversed", 0.005, "current", values=_REVERSED),
    _wiring("usual ratio", 0.003, "channel", values=_USUAL_RATIOS),
    RATIO,
    _turn("channel turned", 0.0003, "channel"),
    SiteKind("bias", 0.001, "channel", (_SIZE * _BIAS, _ANGLE * _BIAS), is_factor=True),
    SiteKind("swapped", 0.003, "currents of a PMU", is_gross=True),
    SiteKind("swapped between PMUs", 0.0001, "blamed channels", is_gross=True),
)
"""The kinds that a correction of the phasors undoes."""
CLOCK = _turn("clock", TURNED.prior, "PMU")
"""What a turned PMU is called if it was right before."""

TAP = SiteKind("tap", 0.05, "tap", (_SIZE,))
SHUNT = SiteKind("shunt", 0.01, "shunt", (_SIZE,))
SWITCHED = SiteKind("switched", 0.003, "branch", (_SIZE, _ANGLE), is_gross=True)
IMPEDANCE = SiteKind("impedance", 0.0003, "impedance", (_SIZE, _ANGLE))
LOAD = SiteKind("load", 0.003, "load", (_SIZE, _ANGLE))
NEW_LOAD = SiteKind("new load", 0.0001, "bus with no load", (_SIZE, _ANGLE))
OUTPUT = SiteKind("output", 0.01, "output", (_SIZE, _ANGLE))
VOLTAGE = SiteKind("voltage", 0.001, "voltage", (_SIZE,))
NONSENSE = SiteKind("nonsense", 0.0003, "reading", (_SIZE, _ANGLE), is_gross=True)

SOUGHT = (*WIRING, TAP, SHUNT, SWITCHED, IMPEDANCE, LOAD, NEW_LOAD, OUTPUT, VOLTAGE, NONSENSE)
KINDS = {kind.name: kind for kind in (*SOUGHT, CLOCK)}
