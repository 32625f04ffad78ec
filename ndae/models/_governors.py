"""Governors and their turbines."""

from ndae.models._device import Governor, Parameters, Values, require_positive
from ndae.models._equations import Equations, Expression


class Steam(Governor):
    """Droop, a limited valve and a reheat turbine."""

    name = "TGOV1"
    parameters = "R T1 VMAX=inf VMIN=-inf T2=0 T3 Dt=0"

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "R")
        return values

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        valve = e.lag("valve", reference - e.speed / p.R, p.T1, p.VMIN, p.VMAX)
        return e.lead_lag("turbine", valve, p.T2, p.T3) - p.Dt * e.speed


class Hydro(Governor):
    """Permanent droop R and temporary droop Rt, a rate-limited gate and an inelastic water column."""

    name = "HYGOV"
    parameters = "R Rt Tr Tf Tg VELM=inf GMAX=inf GMIN=0 Tw At=1 Dturb=0 qNL=0"

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "R Rt Tr Tf Tg Tw At")
        return values

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        at_rest = (e.vd * e.id + e.vq * e.iq) / p.At + p.qNL
        error = e.state("governorerror")
        order, gate, flow = (e.state(name, at_rest) for name in ("gateorder", "gate", "flow"))
        filtering = (p.R * (reference / p.At + p.qNL - order) - e.speed - error) / p.Tf
        e.rate(error, filtering)
        e.rate(order, e.limit((error / p.Tr + filtering) / p.Rt, -p.VELM, p.VELM), p.GMIN, p.GMAX)
        e.rate(gate, (order - gate) / p.Tg)
        head = flow**2 / (gate**2 + 1e-8)  # finite when the gate is shut
        e.rate(flow, (1 - head) / p.Tw)
        return p.At * head * (flow - p.qNL) - p.Dturb * gate * e.speed
