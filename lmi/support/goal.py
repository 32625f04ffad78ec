"""What a synthesis is asked for."""

import math
from dataclasses import dataclass
from typing import Literal

from lmi._errors import SynthesisError

Method = Literal["auto", "sdp", "riccati"]
Problem = Literal["P1", "P2", "H2"]
PAPER_WEIGHTS = (1.0, 1.0, 1 / 3)  # of P2, as Nadeem, Nugroho and Taha chose them


class _DefaultSolver(str):
    """It gives way to a first-order solver on a large programme. The same name, given by the user, stands."""


DEFAULT_SOLVER: str = _DefaultSolver("CLARABEL")


def is_default(solver: str) -> bool:
    return isinstance(solver, _DefaultSolver)


@dataclass(frozen=True, kw_only=True)
class Goal:
    """The options of `lmi.synthesize`, which explains them. Those that no system could meet are refused."""

    method: Method = "auto"
    problem: Problem = "P1"
    backoff: float = 1.5
    decay: float = 0.0
    gain_limit: float = math.inf
    gamma_limit: float = math.inf
    pole_limit: float = math.inf
    damping: float = 0.0
    p2_weights: tuple[float, float, float] = PAPER_WEIGHTS
    solver: str = DEFAULT_SOLVER

    def __post_init__(self) -> None:
        if self.method not in ("auto", "sdp", "riccati"):
            raise SynthesisError("method must be auto, sdp or riccati")
        if self.problem not in ("P1", "P2", "H2"):
            raise SynthesisError("the problem must be P1, P2 or H2")
        if not (1 < self.backoff < math.inf and 0 <= self.decay < math.inf and self.gain_limit > 0):
            raise SynthesisError("backoff must be above 1, the gain limit above 0, and decay must not be negative")
        if not self.gamma_limit > 0:
            raise SynthesisError("the limit on γ must be above 0")
        if not (self.pole_limit > self.decay and 0 <= self.damping < 1):
            raise SynthesisError("the pole limit must be above the decay rate, and the damping from 0 to below 1")
        weights = self.p2_weights
        if len(weights) != 3 or not all(0 <= c < math.inf for c in weights) or not weights[1] > 0:
            raise SynthesisError("P2 takes three finite weights that are not negative, and the one on γ² above 0")

    @property
    def has_pole_region(self) -> bool:
        """Whether more than a decay rate is asked of the poles."""
        return self.pole_limit < math.inf or self.damping > 0

    @property
    def needs_sdp(self) -> bool:
        """Whether it goes beyond what a Riccati equation can do."""
        return self.problem == "P2" or self.has_pole_region

    @property
    def is_first_order(self) -> bool:
        """Whether its solver gives a few digits quickly, and further ones slowly."""
        return self.solver.upper() == "SCS"

    def level(self, best: float) -> float:
        """The γ to design for, given the smallest possible one."""
        if self.gamma_limit <= best:
            raise SynthesisError(f"no gain has a γ below the limit of {self.gamma_limit:.4g}; the best is {best:.4g}")
        if self.problem == "H2" and self.gamma_limit < math.inf:
            return self.gamma_limit
        return min(self.backoff * best, self.gamma_limit)
