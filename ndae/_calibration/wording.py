"""Causes in an engineer's words."""

import cmath
import math
from collections.abc import Sequence

from grid.support.messages import listing
from ndae._calibration.kinds import CLOCK, IMPEDANCE, KINDS, LOAD, NEW_LOAD, NONSENSE, OUTPUT, SHUNT, SWITCHED, TAP
from ndae._dae.matrices import Matrices
from ndae._dae.settings import transformers
from ndae._results.diagnosis import Trouble
from ndae._results.finding import Kind
from ndae._statistics.causes import Cause

_ROOT3 = math.sqrt(3)
_CLOSEST_RATIOS = 0.09  # a current transformer's taps are at least a tenth apart; less is the device's error
_SAME_UNIT = 0.15  # how far a reading in another unit may be from the value that is expected of it
_MOST_RIVALS = 4
_BY_TURN = {
    120: "its phases are probably rotated",
    180: "its polarity is probably reversed",
    60: "its phases are probably rotated, and its polarity reversed",
}
_BY_WINDING = "it probably takes line for phase values, or lies across a delta winding"


def trouble_of(cause: Cause, rivals: Sequence[Cause], matrices: Matrices, is_corrected: bool = True) -> Trouble:
    """The finding for a cause that is in the wiring, a channel or a branch."""
    kind, subject, text = _describe(cause, matrices)
    if rivals:
        text += f". The data do not settle that, and the error bars allow for its rivals: {_either(rivals, matrices)}"
    elif cause.kind == NONSENSE.name:
        text += ", and counts for little"
    elif is_corrected:
        text += "; that is corrected"
    subjects = dict.fromkeys([subject, *(_describe(rival, matrices)[1] for rival in rivals)])
    channels = [] if kind in ("misfit", "dispatch") else [matrices.channels[k].name for k in cause.place]
    return Trouble(kind, subject, text, tuple(subjects) if rivals else (), tuple(channels))


def doubt_of(setting: Cause, rivals: Sequence[Cause], matrices: Matrices) -> str:
    """For a tap or a shunt that the data do not settle."""
    others = _either(rivals, matrices) or "those of several transformers near it"
    return f"{_describe(setting, matrices)[2]}; or else {others}"


def _either(causes: Sequence[Cause], matrices: Matrices) -> str:
    texts = dict.fromkeys(_describe(cause, matrices)[2].partition(":")[0] for cause in causes)
    return "; or ".join(list(texts)[:_MOST_RIVALS])


def _describe(cause: Cause, matrices: Matrices) -> tuple[Kind, str, str]:
    """The kind of finding, its subject and its text."""
    case, first = matrices.model.filed.flow.case, cause.place[0]
    if cause.kind in (TAP.name, IMPEDANCE.name, SWITCHED.name):
        name = case.branches[transformers(case)[first] if cause.kind == TAP.name else first].name
        what = {TAP.name: "tap", IMPEDANCE.name: "impedance", SWITCHED.name: "status"}[cause.kind]
        return "misfit", name, f"the {what} of branch {name} is not the case's"
    if cause.kind == OUTPUT.name:
        name = case.generators[first].name
        return "dispatch", name, f"the output of unit {name} is not the one that is expected"
    if KINDS[cause.kind].sites in ("shunt", "load", "bus with no load", "voltage"):
        bus = str(case.buses[first].number)
        texts = {SHUNT.name: "a shunt that the case lacks", LOAD.name: "a load that is far from the case's"}
        texts[NEW_LOAD.name] = "a load that the case lacks"
        return "misfit", bus, f"bus {bus} has {texts.get(cause.kind, 'an abnormal voltage')}"
    return _describe_channels(cause, matrices)


def _describe_channels(cause: Cause, matrices: Matrices) -> tuple[Kind, str, str]:
    channels, sites = [matrices.channels[k] for k in cause.place], KINDS[cause.kind].sites
    name, bus, reads = channels[0].name, str(channels[0].bus), 1 / (1 + cause.value)
    if cause.kind == NONSENSE.name:
        return "biased", name, f"channel {name} fits no state of the grid"
    if not KINDS[cause.kind].is_factor:
        return "wiring", name, f"channels {name} and {channels[1].name} are swapped"
    if cause.kind == CLOCK.name:
        return (
            "clock",
            bus,
            f"the PMU at bus {bus} has come to be {_ahead(reads)}: its clock has probably drifted or jumped",
        )
    if sites == "PMU":
        return "wiring", bus, f"the PMU at bus {bus} is {_ahead(reads)}: {_why_turned(reads, matrices)}"
    subject, what = name, f"channel {name}"
    if sites == "PMU's currents":
        subject, what = bus, f"every current at bus {bus} ({listing(channel.name for channel in channels)})"
    elif sites == "all currents":
        subject, what = "", "every current"
    turn, size = abs(cmath.phase(reads)), abs(math.log(abs(reads)))
    if cmath.isclose(reads, -1, abs_tol=_CLOSEST_RATIOS):
        return "wiring", subject, f"{what} looks reversed"
    if math.hypot(turn, size) < _CLOSEST_RATIOS or min(turn, size) > _CLOSEST_RATIOS:
        return "biased", subject, f"{what} is off by {abs(reads) - 1:+.1%} and {math.degrees(cmath.phase(reads)):+.1f}°"
    if turn > size:
        return "wiring", subject, f"{what} is {_ahead(reads)}: it is probably wired to another phase, or the wrong way"
    return "wiring", subject, f"{what} looks {wrong_unit(matrices, cause.place[0], abs(reads)) or _times(abs(reads))}"


def wrong_unit(matrices: Matrices, channel: int, factor: float) -> str:
    """The unit that a channel is in if it reads this many times its value in per unit; empty if there is none."""
    case = matrices.case
    kv = case.buses[case.bus_index[matrices.channels[channel].bus]].base_kv
    units = {kv: "in kV", kv / _ROOT3: "in kV to ground", 1e3 * kv: "in V", 1e3 * kv / _ROOT3: "in V to ground"}
    if kv and not matrices.is_voltage[channel]:
        units = {1e3 * case.base_mva / (_ROOT3 * kv): "to be in amperes"}
    return next((text for size, text in units.items() if abs(factor - size) < _SAME_UNIT * size), "")


def _times(factor: float) -> str:
    size, way = (factor, "large") if factor > 1 else (1 / factor, "small")
    if math.isclose(size, _ROOT3):
        return f"√3 times too {way}: line and phase values are probably mixed up"
    return f"{float(f'{size:.3g}'):,g} times too {way}: its ratio is probably wrong"


def _ahead(reads: complex) -> str:
    degrees = math.degrees(cmath.phase(reads))
    return f"{round(abs(degrees), 1):g}° {'ahead' if degrees > 0 or round(degrees) == -180 else 'behind'}"


def _why_turned(reads: complex, matrices: Matrices) -> str:
    degrees = abs(math.degrees(cmath.phase(reads)))
    if math.isclose(degrees / 30, round(degrees / 30)):
        return _BY_TURN.get(round(degrees), _BY_WINDING)
    return f"its angle is offset, or its clock is {1e6 * degrees / (360 * matrices.case.frequency):,.0f} µs off"
