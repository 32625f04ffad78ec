"""Which buses get PMUs."""

from pmu_placement._cover import Placement, minimum_cover

__all__ = ["Placement", "minimum_cover"]
