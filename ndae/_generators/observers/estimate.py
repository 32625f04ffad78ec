"""The result of the per-generator observers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ndae._generators.observers import rotor
from ndae._generators.observers.error_bars import Variances
from ndae._numerics.arrays import Complex, Real
from ndae._results.trajectory import Trajectory


@dataclass(frozen=True, repr=False, kw_only=True)
class LocalEstimate(Trajectory):
    """The states of the metered `units`; it has no bus voltages. A unit `is_seen` in the frames that have its pair."""

    units: tuple[str, ...]
    kinds: tuple[str, ...]
    is_seen: np.ndarray
    _find_variances: Callable[[], Variances]
    _parameter_deviations: Real | None = None

    @property
    def cube(self) -> Real:
        """The values as frames by units by `rotor.COLUMNS`."""
        return self.values.reshape(len(self.time), len(self.units), -1)

    @cached_property
    def variances(self) -> Variances:
        return self._find_variances()

    @property
    def speeds(self) -> Real:
        return self.values[:, rotor.OMEGA :: len(rotor.COLUMNS)]

    @property
    def variables(self) -> Real:
        raise AttributeError("pick a per-generator estimate's states by name")

    @property
    def _has_error_bars(self) -> bool:
        return True

    @cached_property
    def uncertainty(self) -> pd.DataFrame:
        """The table of `to_frame`, with one standard deviation in place of each state, and of H and D."""
        cube = np.zeros_like(self.cube)
        cube[:, :, : len(rotor.STATES)] = np.sqrt(sum(self.variances))
        if self._parameter_deviations is not None:
            cube[:, :, [rotor.INERTIA, rotor.DAMPING]] = self._parameter_deviations
        return pd.DataFrame(self._named(cube) | {"missing": 0.0})

    @property
    def _phasors(self) -> Complex:
        raise AttributeError("a per-generator estimate has no bus voltages or currents")

    @cached_property
    def _columns(self) -> dict[str, Real]:
        return self._named(self.cube) | {"missing": self.missing}

    def _named(self, cube: Real) -> dict[str, Real]:
        columns = {"time": self.time}
        for kind in self.kinds:
            name = "_".join(reversed(kind.split("_")))  # `bound_delta_`, so that no bound is taken for a state
            columns |= zip((f"{name}_{u}" for u in self.units), cube[:, :, rotor.COLUMNS.index(kind)].T, strict=True)
        return columns
