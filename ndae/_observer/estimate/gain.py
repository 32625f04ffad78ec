"""What a running observer needs from its design, whatever the structure."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real
from ndae._observer.estimate.start_up import StartUp
from ndae._observer.frame_loop import Correction


class Gain(ABC):
    """A gain that was designed for the `designed` matrices, to be run in steps of `h` seconds.

    While one of the `losable_pmus` is lost, and nothing else, the correction is the one for the remaining channels.
    """

    def __init__(self, designed: Matrices, h: float, losable_pmus: tuple[int, ...] = ()) -> None:
        self.designed, self.h, self.losable_pmus = designed, h, losable_pmus

    @abstractmethod
    def deviations(self, matrices: Matrices) -> Real:
        """The standard deviation of each row of the network fit."""

    @abstractmethod
    def correction(self, matrices: Matrices, lost_pmu: int | None = None, thrown: tuple[int, ...] = ()) -> Correction:
        """The correction stage for these matrices, which may differ from the designed ones.

        The `thrown` units may be far from their estimates, or from rest.
        """

    @abstractmethod
    def carried_to(self, matrices: Matrices) -> "Gain":
        """This gain for the same grid at another operating point and with other channel errors, with no synthesis."""

    @abstractmethod
    def is_stable(self) -> bool:
        """Whether small errors decay."""

    def start_up(self, rate: float) -> StartUp | None:
        """What takes over while the states are far off, if this gain needs that."""
        return None

    def without_channels(self, matrices: Matrices, is_lost: np.ndarray) -> "tuple[Gain, bool] | None":
        """The gain to run while those channels stay lost, and whether it is a new one. None if nothing changes."""
        return None


GammaOf = Callable[[Gain, Matrices], float]
"""Certifies a gain that runs in these matrices: infinite if it has no γ, and NaN if that is not worked out."""
