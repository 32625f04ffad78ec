"""The error bars of a fused estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ndae._numerics.arrays import Real
from ndae._results.trajectory import ErrorModel, Trajectory


@dataclass(frozen=True)
class FusedErrors:
    """Those of the `network` estimate, whose values were `unfused`, with new `variances` for its variables.

    The `units` are those that a local estimate has refined.
    """

    network: ErrorModel
    unfused: Real
    variances: Real
    units: frozenset[str]

    def deviations(self, estimate: Trajectory) -> tuple[Real, Real, Real]:
        states, sizes, angles = self.network.deviations(replace(estimate, values=self.unfused))
        states[:, : self.variances.shape[1]] = np.sqrt(self.variances)
        return states, sizes, angles

    def steady_variances(self, estimate: Trajectory) -> tuple[Real, Real]:
        by_network, by_machine_data = self.network.steady_variances(estimate)
        return np.minimum(by_network, np.maximum(self.variances - by_machine_data, 0)), by_machine_data

    def followed_by(self, others: Sequence["FusedErrors"], lengths: Sequence[int]) -> "FusedErrors":
        parts = [self, *others]
        return FusedErrors(
            self.network.followed_by([other.network for other in others], lengths),
            np.vstack([part.unfused for part in parts]),
            np.vstack([part.variances for part in parts]),
            parts[-1].units,
        )

    def gamma(self) -> float:
        """That of the network observer, which fusion does not feed back into."""
        return self.network.gamma()

    def weak_units(self) -> dict[str, str]:
        return {name: advice for name, advice in self.network.weak_units().items() if name not in self.units}

    def least_seen_errors(self) -> Real:
        return self.network.least_seen_errors()
