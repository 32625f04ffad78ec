"""The γ of the observer as it really ran, which a calibration or a standby gain changes."""

from dataclasses import dataclass

import numpy as np

from ndae._numerics.threads import unlocked_property
from ndae._observer.estimate.gain import GammaOf
from ndae._observer.estimate.standby import Standby
from ndae._observer.network import Network


@dataclass(frozen=True, eq=False)
class GainsInUse:
    """That of a calibrated `network`, and perhaps a `standby`. They are certified only on request."""

    gamma_of: GammaOf
    network: Network
    standby: Standby | None = None

    def now(self, network: Network, standby: Standby | None) -> "GainsInUse":
        """This same one if nothing has changed, since it may have been certified already."""
        is_same = network is self.network and standby is self.standby
        return self if is_same else GainsInUse(self.gamma_of, network, standby)

    @unlocked_property
    def gamma(self) -> float:
        gammas = [self.gamma_of(self.network.gain, self.network.matrices)]
        gammas += [self.gamma_of(self.standby.gain, self.standby.gain.designed)] if self.standby else []
        return float(np.max(gammas))
