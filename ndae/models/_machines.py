"""Synchronous machines. The stator obeys Vq = Eq - Ra·Iq - Xd·Id and Vd = Ed - Ra·Id + Xq·Iq."""

from symengine import sqrt

from ndae.models._device import Machine, Parameters, Stator, Values, fit_saturation, require_positive, saturation
from ndae.models._equations import Equations, Expression


class Classical(Machine):
    """A constant voltage behind X'd. A DYR record takes X'd from the generator's source reactance."""

    name = "GENCLS"
    parameters = "H D=0"
    has_field = False

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "Xdp")
        # PSS/E writes an infinite bus as H = 0.
        return values | {"H": values["H"] or 1e6}

    @staticmethod
    def equations(e: Equations, p: Parameters, efd: Expression) -> Stator:
        return Stator(0, e.input("eq1", 1, "emf"), p.Xdp, p.Xdp)


class _WithField(Machine):
    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "Td0p Xd Xq Xdp")
        if values["Xdp"] > values["Xd"]:
            raise ValueError("X'd is above Xd")
        return values | fit_saturation(1.0, values["S10"], 1.2, values["S12"])


class OneAxis(_WithField):
    """The third-order flux-decay model."""

    name = "ONEAXIS"
    parameters = "Td0p H D=0 Xd Xq Xdp S10=0 S12=0"

    @staticmethod
    def equations(e: Equations, p: Parameters, efd: Expression) -> Stator:
        eq1 = e.state("eq1", 1, "flux")
        e.rate(eq1, (efd - eq1 - (p.Xd - p.Xdp) * e.id - saturation(p, eq1)) / p.Td0p)
        return Stator(0, eq1, p.Xdp, p.Xq)


class TwoAxis(_WithField):
    """The fourth-order model."""

    name = "TWOAXIS"
    parameters = "Td0p Tq0p=0 H D=0 Xd Xq Xdp Xqp=0 S10=0 S12=0"

    @staticmethod
    def equations(e: Equations, p: Parameters, efd: Expression) -> Stator:
        eq1, ed1 = e.state("eq1", 1, "flux"), e.state("ed1", 0.4, "flux")
        flux = sqrt(eq1**2 + ed1**2)
        saturated = saturation(p, flux) / flux
        e.rate(eq1, (efd - eq1 - (p.Xd - p.Xdp) * e.id - saturated * eq1) / p.Td0p)
        e.rate(ed1, (-ed1 + (p.Xq - p.Xqp) * e.iq - saturated * ed1 * p.Xq / p.Xd) / p.Tq0p)
        return Stator(ed1, eq1, p.Xdp, p.Xqp)


class RoundRotor(_WithField):
    """The sixth-order model with two windings on each axis, saturating with the subtransient flux."""

    name = "GENROU"
    parameters = "Td0p Td0pp Tq0p Tq0pp H D=0 Xd Xq Xdp Xqp Xdpp Xl=0 S10=0 S12=0"

    @staticmethod
    def equations(e: Equations, p: Parameters, efd: Expression) -> Stator:
        eq1, ed1 = e.state("eq1", 1, "flux"), e.state("ed1", 0.4, "flux")
        eq2, field_current = _damper(e, p, "psikd", eq1, e.id, p.Xdp, p.Td0pp)
        ed2, q_current = _damper(e, p, "psikq", ed1, -e.iq, p.Xqp, p.Tq0pp)
        flux = sqrt(eq2**2 + ed2**2)
        saturated = saturation(p, flux) / flux
        e.rate(eq1, (efd - eq1 - (p.Xd - p.Xdp) * field_current - saturated * eq2) / p.Td0p)
        e.rate(ed1, (-ed1 - (p.Xq - p.Xqp) * q_current - saturated * ed2 * (p.Xq - p.Xl) / (p.Xd - p.Xl)) / p.Tq0p)
        return Stator(ed2, eq2, p.Xdpp, p.Xdpp)


class SalientPole(_WithField):
    """As GENROU, with one winding on the q-axis and saturation on the d-axis only."""

    name = "GENSAL"
    parameters = "Td0p Td0pp Tq0pp H D=0 Xd Xq Xdp Xdpp Xl=0 S10=0 S12=0"

    @staticmethod
    def equations(e: Equations, p: Parameters, efd: Expression) -> Stator:
        eq1, ed2 = e.state("eq1", 1, "flux"), e.state("ed2", 0.4, "flux")
        eq2, field_current = _damper(e, p, "psikd", eq1, e.id, p.Xdp, p.Td0pp)
        e.rate(eq1, (efd - eq1 - (p.Xd - p.Xdp) * field_current - saturation(p, eq1)) / p.Td0p)
        e.rate(ed2, (-ed2 + (p.Xq - p.Xdpp) * e.iq) / p.Tq0pp)
        return Stator(ed2, eq2, p.Xdpp, p.Xdpp)


def _damper(
    e: Equations, p: Parameters, name: str, transient: Expression, current: Expression, X: Expression, T: Expression
) -> tuple[Expression, Expression]:
    """One axis's damper winding: the subtransient voltage, and the current that reaches the transient winding."""
    flux = e.state(name, e.variables[str(transient)[1:]].start, "flux")
    e.rate(flux, (transient - flux - (X - p.Xl) * current) / T)
    share = (p.Xdpp - p.Xl) / (X - p.Xl)
    return share * transient + (1 - share) * flux, share * current + (1 - share) * (transient - flux) / (X - p.Xl)


MACHINE_LEVELS = ("best", "two-axis", "one-axis", "classical")


def supported_machine(model: type[Machine], values: Values, level: str) -> type[Machine]:
    """The most detailed model, up to `level`, that these values support. Other people's models stay as they are."""
    if model not in (RoundRotor, SalientPole, TwoAxis, OneAxis):
        return model
    v = dict.fromkeys(("Td0pp", "Tq0pp", "Tq0p", "Xqp", "Xdpp", "Xl"), 0.0) | values
    if level == "classical" or not v["Td0p"]:
        return Classical
    q_winding = v["Tq0p"] > 0 and v["Xqp"] > 0
    if level == "best" and v["Td0pp"] and v["Tq0pp"] and v["Xdpp"] > 0 and v["Xl"] < v["Xdp"]:
        return RoundRotor if q_winding and v["Xl"] < v["Xqp"] else SalientPole
    return TwoAxis if level != "one-axis" and q_winding and v["Xqp"] < v["Xq"] else OneAxis
