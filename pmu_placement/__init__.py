"""Which buses get PMUs: exact covers, placement for the dynamics, and audits."""

from pmu_placement._audit import Audit, audit
from pmu_placement._cover import minimum_cover
from pmu_placement._dynamics import place_for_dynamics
from pmu_placement._model import LinearModel
from pmu_placement._placement import Placement, read_placement
from pmu_placement._plot import plot_placement

__all__ = [
    "Audit",
    "LinearModel",
    "Placement",
    "audit",
    "minimum_cover",
    "place_for_dynamics",
    "plot_placement",
    "read_placement",
]
