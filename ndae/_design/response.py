"""The running observer's gain against the grid's own motion, which is continuous and need not follow its steps."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import splu

from lmi.support.frequency_response import FrequencyResponse, LinearPlant, Step
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Index

# The model has no secondary control, and by default no governors. So a slower disturbance lets its frequency run away,
# and the step's own error, however small a share of that motion, has no bound.
LOWEST_HERTZ = 0.1
MOST_SWEPT_STATES = 600  # takes about a minute, and grows with the fourth power
MOST_SWEPT_STATES_IN_CONDITIONS = 150  # under a second for each
_MARGIN = 1.01  # for what the search may miss of a peak


@dataclass(frozen=True)
class Response:
    """The `peak` gain from a sinusoidal disturbance and its frequency, or else `why_unknown`."""

    peak: float = 0.0
    hertz: float = math.nan
    why_unknown: str = ""

    def gamma(self, limit: float = math.inf) -> float:
        """The bound to state. The margin gives way to a stated `limit`, so that rounding cannot fail a recheck."""
        return min(_MARGIN * self.peak, max(limit, self.peak))


TOO_LARGE = Response(why_unknown="the grid is too large for that to be worked out")


def find_response(matrices: Matrices, estimated: Index, step: Step) -> Response:
    """The response of an observer that takes this step for each frame."""
    response = FrequencyResponse(_plant(matrices, estimated), step, 1 / matrices.rate)
    gain, hertz = response.peak(LOWEST_HERTZ)
    if gain == math.inf:
        return Response(why_unknown=f"the model's swing at {hertz:.2f} Hz has no damping, so that has no bound")
    return Response(gain, hertz)


def _plant(matrices: Matrices, estimated: Index) -> LinearPlant:
    """The linearised grid with ξ eliminated. w holds the drifts, the equations' errors and the PMUs' noise."""
    m, jacobian, n = matrices, matrices.model.jacobian, len(matrices.model.z0)
    by_equation = -splu(m.network.tocsc()).solve(
        np.vstack([jacobian[:n, n:][estimated].toarray(), m.measured.toarray()]).T, "T"
    )
    rates_by_equation, frame_by_equation = np.vsplit(by_equation.T, [len(estimated)])
    equations = jacobian[n:, :n][:, estimated]
    no_noise = np.zeros((len(estimated), len(m.output_noise)))
    return LinearPlant(
        a=(jacobian[:n, :n] + m.ties)[estimated][:, estimated].toarray() + rates_by_equation @ equations,
        b=np.hstack([np.diag(m.drift[estimated]), rates_by_equation * m.equation_noise, no_noise]),
        c=frame_by_equation @ equations,
        d=np.hstack([no_noise.T, frame_by_equation * m.equation_noise, np.diag(m.output_noise)]),
        Gamma=m.error_weights(estimated).toarray(),
    )
