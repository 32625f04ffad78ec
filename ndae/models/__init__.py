"""Machine and controller models, each written once, and what is needed to add one's own."""

from ndae.models import _exciters, _governors, _machines  # noqa: F401
from ndae.models._device import Exciter, Governor, Machine, Stabiliser, Stator
from ndae.models._equations import Equations, where

__all__ = ["Equations", "Exciter", "Governor", "Machine", "Stabiliser", "Stator", "where"]
