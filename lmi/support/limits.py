"""Choosing a method, and refusing at once what this machine cannot solve."""

import math
from typing import Literal

import psutil

from lmi._errors import SynthesisError

Method = Literal["auto", "sdp", "riccati"]
Problem = Literal["P1", "P2"]
_MOST_SECONDS = {"sdp": 1200, "riccati": 3600}


def check_options(backoff: float, decay: float, gain_limit: float) -> None:
    """Refuse options that no system could meet."""
    if not (1 < backoff < math.inf and 0 <= decay < math.inf and gain_limit > 0):
        raise SynthesisError("backoff must be above 1, the gain limit above 0, and decay must not be negative")


def cost(method: Method, states: int) -> tuple[float, float]:
    """Roughly the seconds on two cores, and the bytes, that a synthesis takes.

    An interior-point step factorises a dense matrix with a row for each entry of the LMI, which has about twice as
    many rows as there are states. A doubling step multiplies matrices of the states' own size.
    """
    if method == "sdp":
        return 300 * (states / 60) ** 6, 2.8e9 * (states / 60) ** 4
    return 600 * (states / 2650) ** 3, 6.6e9 * (states / 2650) ** 2


def choose_method(method: Method, states: int, needs_sdp: bool) -> Method:
    """The method that "auto" stands for. Raises `SynthesisError` if it would take too long or too much memory."""
    if method not in ("auto", "sdp", "riccati"):
        raise SynthesisError("method must be auto, sdp or riccati")
    if method == "riccati" and needs_sdp:
        raise SynthesisError("P2 and nonlinear terms need the sdp method")
    method = "sdp" if method == "sdp" or needs_sdp else "riccati"
    (seconds, size), memory = cost(method, states), psutil.virtual_memory().total
    if seconds > _MOST_SECONDS[method] or size > 0.8 * memory:
        instead = "; for a grid, the decentralized structure grows linearly"
        if method == "sdp":
            instead = f"; the riccati method solves P1 in about {_duration(cost('riccati', states)[0])}"
        raise SynthesisError(
            f"the {method} method would need about {size / 1e9:,.0f} GB and {_duration(seconds)} for {states:,} "
            f"states; this machine has {memory / 1e9:.0f} GB, and the limit is {_duration(_MOST_SECONDS[method])}"
            f"{instead}"
        )
    return method


def _duration(seconds: float) -> str:
    for unit, length in (("years", 3.15e7), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{math.ceil(seconds)} s"
