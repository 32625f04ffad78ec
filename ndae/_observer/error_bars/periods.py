"""What the PMUs no longer show while the network is switched, faulted or loosened."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ndae._calibration.coverage import FrameErrors
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real
from ndae._observer.estimate.reference_frames import Islands
from ndae._statistics.linear_fit import UNUSED


@dataclass(eq=False)
class Period:
    """From the time at which it `began`, the frames were fitted with these matrices, and with these `faulted` buses.

    A branch at the `doubted` buses may have opened in place of one that is taken to be open, or with it.
    """

    began: float
    matrices: Matrices
    islands: Islands
    faulted: tuple[int, ...] = ()
    doubted: tuple[int, ...] = ()

    @cached_property
    def frame_errors(self) -> FrameErrors:
        """A fault's current is unknown, so its bus has no balance. Nor has a doubted one."""
        matrices = self.matrices
        if unbalanced := [*self.faulted, *self.doubted]:
            added = np.zeros(matrices.layout.row_count) if matrices._added_errors is None else matrices._added_errors
            added = added.copy()
            added.reshape(-1, 2)[unbalanced] = UNUSED
            matrices = replace(matrices, _added_errors=added)
        return FrameErrors(matrices)

    def added_errors(self, usual: FrameErrors) -> tuple[Real, Real]:
        """What one frame leaves unknown beyond the `usual`: of each unit's internal voltage, and of each bus's."""
        errors = self.frame_errors
        pairs = (errors.plants, usual.plants), (errors.buses, usual.buses)
        internal, at_buses = (np.sqrt(np.maximum(now**2 - before**2, 0)) for now, before in pairs)
        return internal, at_buses
