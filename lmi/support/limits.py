"""Choosing a method, and refusing at once what this machine cannot solve."""

import math
from typing import NamedTuple

from lmi._errors import SynthesisError
from lmi.support.goal import Method, is_default
from lmi.support.memory import memory_limit

_MOST_SECONDS = {"sdp": 1200, "riccati": 3600}
_USABLE_MEMORY = 0.8  # of the limit; the rest is for the program itself, and for the error in the estimate
_QUICK = 20  # s; a programme that takes Clarabel no longer than this gets its accuracy


class _Measured(NamedTuple):
    """One synthesis on two cores, and the powers of the states with which its time and its memory grow."""

    states: int
    seconds: float
    size: float
    time_power: int
    memory_power: int


# An interior-point step factorises a dense matrix with a row for each entry of an LMI, which has about twice as many
# rows as there are states. SCS factorises once, with a row for each entry of X. A doubling step multiplies matrices of
# the states' own size.
_INTERIOR_POINT = _Measured(60, 300, 2.8e9, 5, 4)
_FIRST_ORDER = _Measured(109, 100, 1.5e9, 4, 4)
_DOUBLING = _Measured(2650, 150, 3e9, 3, 2)


def choose_solver(solver: str, states: int, inequalities: int = 1) -> str:
    """The one that the default stands for; any other is kept."""
    return "SCS" if is_default(solver) and cost("sdp", states, inequalities)[0] > _QUICK else solver


def cost(method: Method, states: int, inequalities: int = 1, solver: str = "CLARABEL") -> tuple[float, float]:
    """Roughly the seconds on two cores, and the bytes, that a synthesis takes."""
    is_first_order = method == "sdp" and choose_solver(solver, states, inequalities).upper() == "SCS"
    known = _FIRST_ORDER if is_first_order else _INTERIOR_POINT if method == "sdp" else _DOUBLING
    ratio, count = states / known.states, inequalities if method == "sdp" else 1
    return known.seconds * count * ratio**known.time_power, known.size * count * ratio**known.memory_power


def why_too_large(method: Method, states: int, inequalities: int = 1, solver: str = "CLARABEL") -> str:
    """Why this method would take too long or too much memory; empty if it would not."""
    (seconds, size), memory = cost(method, states, inequalities, solver), memory_limit()
    if seconds <= _MOST_SECONDS[method] and size <= _USABLE_MEMORY * memory:
        return ""
    return (
        f"the {method} method would need about {size / 1e9:,.1f} GB and {_duration(seconds)} for {states:,} states; "
        f"this process may use {memory / 1e9:.1f} GB, and the time limit is {_duration(_MOST_SECONDS[method])}"
    )


def choose_method(
    method: Method, states: int, needs_sdp: bool, inequalities: int = 1, solver: str = "CLARABEL"
) -> Method:
    """The method that "auto" stands for. Raises `SynthesisError` if it would take too long or too much memory."""
    if method == "riccati" and needs_sdp:
        raise SynthesisError("P2, a pole region and nonlinear terms need the sdp method")
    method = "sdp" if method == "sdp" or needs_sdp else "riccati"
    if reason := why_too_large(method, states, inequalities, solver):
        instead = "for a grid, a design by areas grows linearly"
        if method == "sdp":
            instead = f"the riccati method solves P1 in about {_duration(cost('riccati', states)[0])}"
        raise SynthesisError(f"{reason}; {instead}")
    return method


def _duration(seconds: float) -> str:
    for unit, length in (("years", 3.15e7), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{math.ceil(seconds)} s"
