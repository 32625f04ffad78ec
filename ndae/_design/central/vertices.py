"""The conditions of `--over` as the vertices of a polytopic SDP."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from scipy import sparse

from grid import InputError
from lmi.support.limits import cost, why_too_large
from lmi.support.loops import verify_loop
from lmi.support.reduced import Variant
from ndae._design.central.design import CentralDesign
from ndae._design.conditions import OperatingConditions, list_conditions
from ndae._observer.estimate.central import rotor_turn
from ndae._observer.estimate.error_flow import ErrorFlow
from ndae._observer.estimate.prediction import least_substeps
from ndae._observer.estimate.sampling import Sampling

_TYPICAL_VERTICES = 10  # that bind in a polytopic SDP
_TYPICAL_ROUNDS = 4  # in which they are found
_MOST_SECONDS = 300  # unless the SDP is asked for by name
_SUBSTEP_FACTORS = (1, 2, 4)


class Vertex(NamedTuple):
    """The error in one condition. There the observer multiplies its gain by the transpose of `turn`."""

    error: ErrorFlow
    turn: sparse.csr_array

    def variant(self, designed: ErrorFlow) -> Variant:
        """As a problem that shares the gain of the designed one."""
        return Variant(self.error.problem, designed.inverse_root @ (self.turn.T @ self.error.root))


def polytope_fits(states: int) -> bool:
    """Whether the SDP is quick enough to be the default."""
    seconds, _ = cost("sdp", states, _TYPICAL_VERTICES)
    return _TYPICAL_ROUNDS * seconds <= _MOST_SECONDS and not why_too_large("sdp", states, _TYPICAL_VERTICES)


def list_vertices(designed: ErrorFlow, over: OperatingConditions, progress: Callable[[str], None]) -> list[Vertex]:
    """One for each condition that has a power flow."""
    listed, vertices = list_conditions(over, designed.matrices), []
    for k, condition in enumerate(listed):
        progress(f"building condition {k + 1} of {len(listed)}")
        with suppress(InputError):  # the design names it among those that are not certified
            matrices = condition.matrices(designed.matrices)
            turn = rotor_turn(designed.matrices.model, matrices.model)
            vertices.append(Vertex(ErrorFlow(matrices, designed.estimated, condition.lost_pmu), turn))
    return vertices


def with_steady_step(design: CentralDesign, vertices: Sequence[Vertex]) -> CentralDesign:
    """The design with the longest step that is stable wherever its continuous form is proved to be."""
    proved = [
        vertex
        for vertex in vertices
        if verify_loop(vertex.error.loop(design.gain @ vertex.turn.T), design.X, design.gamma, design.decay).holds
    ]

    def largest_radius(trial: CentralDesign) -> float:
        gain, h = trial._implicit(trial._sampling), trial._sampling.h
        return max((Sampling(error, h).spectral_radius(gain @ turn.T) for error, turn in proved), default=0.0)

    for factor in _SUBSTEP_FACTORS:
        leading, plain = (
            replace(design, substeps=factor * least_substeps(design.rate), leads=leads)._knowing(_error=design._error)
            for leads in (True, False)
        )
        with_lead, without = largest_radius(leading), largest_radius(plain)
        if with_lead < 1 and with_lead**2 <= without:  # the lead may cost up to half the decay rate
            return leading
        if without < 1:
            return plain
    return design
