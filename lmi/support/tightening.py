"""The smallest γ that can be proved for a given gain on a sampled system with nonlinear terms."""

from scipy import linalg

from lmi._certificate import Proof
from lmi._errors import SynthesisError
from lmi._problem.system import Matrix
from lmi._sampled.system import SampledSystem
from lmi.support.sampled_certificate import verify_sampled

_WELL_SCALED, _MOST_RESCALINGS = 10, 3  # an SDP whose γ is this far below its unit is solved again in its own scale


def tightened(system: SampledSystem, L: Matrix, known: Proof, solver: str) -> Proof:
    """A verified proof of it, by an SDP; or else the `known` one."""
    from lmi._sampled.sdp import least_proof  # cvxpy takes a second to import

    best = known
    for _ in range(_MOST_RESCALINGS):
        try:
            found = least_proof(system, L, best, solver)
        except (SynthesisError, linalg.LinAlgError):
            break
        holds = verify_sampled(system, L, found.X, found.gamma, decay=found.decay, multipliers=found.multipliers).holds
        is_far = holds and found.gamma < best.gamma / _WELL_SCALED
        best = found if holds and found.gamma < best.gamma else best
        if not is_far:
            break
    return best
