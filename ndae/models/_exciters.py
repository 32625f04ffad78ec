"""Voltage regulators, exciters and stabilisers."""

import math

from ndae.models._device import Exciter, Parameters, Stabiliser, Values, fit_saturation, require_positive, saturation
from ndae.models._equations import Equations, Expression


class DirectCurrent(Exciter):
    """IEEE type DC1: an amplifier, a saturating DC machine and rate feedback."""

    name = "IEEEX1"
    parameters = "TR=0 KA TA TB=0 TC=0 VRMAX=inf VRMIN=-inf KE TE KF TF Switch=0 E1=0 SE1=0 E2=0 SE2=0"

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "KA TE")
        ceiling = {"VRMAX": values["VRMAX"] or math.inf}  # PSS/E's way to leave it unstated
        return values | ceiling | fit_saturation(*(values[name] for name in ("E1", "SE1", "E2", "SE2")))

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        field = e.state("vfd", 2)
        error = reference - e.lag("vsensed", e.v, p.TR) - e.washout("ratefeedback", field, p.KF, p.TF)
        regulator = e.lag("vr", p.KA * e.lead_lag("avrlag", error, p.TC, p.TB), p.TA, p.VRMIN, p.VRMAX)
        e.rate(field, (regulator - p.KE * field - saturation(p, field)) / p.TE)
        return field


class DirectCurrent1A(DirectCurrent):
    """The same block diagram under its later name."""

    name = "ESDC1A"


class Type1(DirectCurrent):
    """The 1968 type 1, which has no lead-lag."""

    name = "IEEET1"
    parameters = DirectCurrent.parameters.replace("TB=0 TC=0 ", "")

    @classmethod
    def prepare(cls, values: Values) -> Values:
        return super().prepare(values) | {"TB": 0.0, "TC": 0.0}


class ShaftDriven(DirectCurrent):
    """A DC exciter on the generator's shaft, whose output rises with the speed."""

    name = "EXDC2"

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        return (1 + e.speed) * DirectCurrent.equations(e, p, reference)


class SimpleAvr(Exciter):
    """A transducer, a lead-lag and a limited amplifier."""

    name = "AVR"
    parameters = "TR=0 KA TA TB=0 TC=0 EFDMAX=inf EFDMIN=-inf"

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "KA")
        return values

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        error = e.lead_lag("avrlag", reference - e.lag("vsensed", e.v, p.TR), p.TC, p.TB)
        return e.lag("vfd", p.KA * error, p.TA, p.EFDMIN, p.EFDMAX)


class Sexs(SimpleAvr):
    """The simple regulator with PSS/E's parameters, of which the first is the ratio of lead to lag."""

    name = "SEXS"
    parameters = "TATB TB K TE EMIN=-inf EMAX=inf"

    @classmethod
    def prepare(cls, values: Values) -> Values:
        ratio, lag, gain, delay, low, high = values.values()
        renamed = {"TR": 0.0, "KA": gain, "TA": delay, "TB": lag, "TC": ratio * lag, "EFDMAX": high, "EFDMIN": low}
        return super().prepare(renamed)


class SpeedStabiliser(Stabiliser):
    """A washout and two lead-lags on the speed in per unit."""

    name = "PSS"
    parameters = "K TW T1 T2 T3 T4 VSMAX=inf VSMIN=-inf"

    @staticmethod
    def equations(e: Equations, p: Parameters) -> Expression:
        signal = e.washout("psswashout", e.speed, p.K * p.TW, p.TW)
        signal = e.lead_lag("psslag2", e.lead_lag("psslag1", signal, p.T1, p.T2), p.T3, p.T4)
        return e.limit(signal, p.VSMIN, p.VSMAX)


class Stab1(SpeedStabiliser):
    """The same stabiliser with PSS/E's parameters, which are ratios."""

    name = "STAB1"
    parameters = "KT T T1T3 T3 T2T4 T4 HLIM"

    @classmethod
    def prepare(cls, values: Values) -> Values:
        gain, washout, first, first_lag, second, second_lag, limit = values.values()
        stages = {"T1": first * first_lag, "T2": first_lag, "T3": second * second_lag, "T4": second_lag}
        return {"K": gain, "TW": washout, **stages, "VSMAX": limit, "VSMIN": -limit}
