"""Static and alternator exciters, whose field current comes through a rectifier (IEEE Std 421.5)."""

import math

from symengine import sqrt

from ndae.models._device import Exciter, Parameters, Values, fit_saturation, require_positive, saturation
from ndae.models._equations import Equations, Expression, larger, where

_SHORTEST_LAG = 0.005  # s; stands for none where a loop would otherwise be algebraic
_AFTER_AMPLIFIER = 2  # VOS of ESST1A


class PotentialSource(Exciter):
    """IEEE type ST1: a controlled rectifier fed from the terminals, with rate feedback."""

    name = "EXST1"
    parameters = "TR=0 VIMAX=inf VIMIN=-inf TC=0 TB=0 KA TA=0 VRMAX=inf VRMIN=-inf KC=0 KF=0 TF=1"

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "KA")
        return values | ({"TA": _SHORTEST_LAG} if values["KF"] and not values["TA"] else {})

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        amplified = 0 if p.TA == 0 else e.state("vr", 2)
        error = reference - e.lag("vsensed", e.v, p.TR) - e.washout("ratefeedback", amplified, p.KF, p.TF)
        demand = p.KA * e.lead_lag("avrlag", e.limit(error, p.VIMIN, p.VIMAX), p.TC, p.TB)
        if p.TA != 0:
            e.rate(amplified, (demand - amplified) / p.TA)
        drop = p.KC * e.field_current
        return e.limit(demand if p.TA == 0 else amplified, e.v * p.VRMIN - drop, e.v * p.VRMAX - drop)


class PotentialSource1A(PotentialSource):
    """IEEE type ST1A, which adds a second lead-lag, limits on the amplifier, and a limiter of the field current."""

    name = "ESST1A"
    parameters = (
        "UEL=1 VOS=1 TR=0 VIMAX=inf VIMIN=-inf TC=0 TB=0 TC1=0 TB1=0 KA TA=0 VAMAX=inf VAMIN=-inf VRMAX=inf "
        "VRMIN=-inf KC=0 KF=0 TF=1 KLR=0 ILR=0"
    )

    @classmethod
    def prepare(cls, values: Values) -> Values:
        return super().prepare(values) | {"VOS": float(values["VOS"] == _AFTER_AMPLIFIER)}

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        late = 0 if p.VOS == 0 else e.stabiliser
        added = late - (0 if p.KLR == 0 else larger(p.KLR * (e.field_current - p.ILR), 0))
        amplified = 0 if p.TA == 0 else e.state("amplifier", 2)
        feedback = e.washout("ratefeedback", amplified + added, p.KF, p.TF)
        error = e.limit(reference - late - e.lag("vsensed", e.v, p.TR) - feedback, p.VIMIN, p.VIMAX)
        demand = p.KA * e.lead_lag("avrlag2", e.lead_lag("avrlag", error, p.TC, p.TB), p.TC1, p.TB1)
        if p.TA == 0:
            amplified = e.limit(demand, p.VAMIN, p.VAMAX)
        else:
            e.rate(amplified, (demand - amplified) / p.TA, p.VAMIN, p.VAMAX)
        return e.limit(amplified + added, e.v * p.VRMIN, e.v * p.VRMAX - p.KC * e.field_current)


class _CompoundSource(Exciter):
    """A rectifier fed from the terminals' voltage and current, in a loop that holds the field voltage."""

    @classmethod
    def prepare(cls, values: Values) -> Values:
        angle = math.radians(values["THETAP"])
        return values | {"KPreal": values["KP"] * math.cos(angle), "KPimaginary": values["KP"] * math.sin(angle)}

    @staticmethod
    def available(e: Equations, p: Parameters) -> Expression:
        """VB: the size of KP·V + j·(KI + KP·XL)·I, less the rectifier's drop."""
        real, imaginary = e.vq + p.XL * e.id, p.XL * e.iq - e.vd  # of V + j·XL·I
        source = sqrt(
            (p.KPreal * real - p.KPimaginary * imaginary + p.KI * e.id) ** 2
            + (p.KPreal * imaginary + p.KPimaginary * real + p.KI * e.iq) ** 2
        )
        return e.limit(_rectified(source, p.KC * e.field_current), 0, p.VBMAX)


class CompoundSource3A(_CompoundSource):
    """IEEE type ST3A, with a proportional regulator."""

    name = "ESST3A"
    parameters = (
        "TR=0 VIMAX=inf VIMIN=-inf KM TC=0 TB=0 KA TA=0 VRMAX=inf VRMIN=-inf KG KP KI=0 VBMAX=inf KC=0 XL=0 VGMAX=inf "
        "THETAP=0 TM VMMAX=inf VMMIN=-inf"
    )

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "KA KM")
        return super().prepare(values) | {"TM": values["TM"] or _SHORTEST_LAG}

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        error = e.limit(reference - e.lag("vsensed", e.v, p.TR), p.VIMIN, p.VIMAX)
        regulator = e.lag("vr", p.KA * e.lead_lag("avrlag", error, p.TC, p.TB), p.TA, p.VRMIN, p.VRMAX)
        firing = e.state("firing", 0.3)
        field = firing * _CompoundSource.available(e, p)
        demand = p.KM * (regulator - e.limit(p.KG * field, -math.inf, p.VGMAX))
        e.rate(firing, (demand - firing) / p.TM, p.VMMIN, p.VMMAX)
        return field


class CompoundSource4B(_CompoundSource):
    """IEEE type ST4B, with PI regulators."""

    name = "ESST4B"
    parameters = (
        "TR=0 KPR KIR VRMAX=inf VRMIN=-inf TA=0 KPM=1 KIM=0 VMMAX=inf VMMIN=-inf KG=0 KP KI=0 VBMAX=inf KC=0 XL=0 "
        "THETAP=0"
    )

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        error = reference - e.lag("vsensed", e.v, p.TR)
        regulator = e.lag("vr", e.pi("avrintegral", error, (p.KPR, p.KIR), p.VRMIN, p.VRMAX), p.TA)
        available = _CompoundSource.available(e, p)

        def field(integral: Expression) -> Expression:
            """The inner loop has no lag, so it is solved for the firing."""
            firing = (p.KPM * regulator + integral) / (1 + p.KPM * p.KG * available)
            return e.limit(firing, p.VMMIN, p.VMMAX) * available

        if p.KIM == 0:
            return field(e.held(lambda integral: regulator - p.KG * field(integral)))
        integral = e.state("fieldintegral")
        e.rate(integral, p.KIM * (regulator - p.KG * field(integral)), p.VMMIN, p.VMMAX)
        return field(integral)


class Scrx(Exciter):
    """A simple static exciter, fed from the terminals unless CSWITCH is set. RCRFD is its crowbar's resistance."""

    name = "SCRX"
    parameters = "TATB TB K TE EMIN=-inf EMAX=inf CSWITCH=0 RCRFD=0"

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "K")
        return values

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        error = e.lead_lag("avrlag", reference - e.v, p.TATB * p.TB, p.TB)
        field = e.lag("vr", p.K * error, p.TE, p.EMIN, p.EMAX) * (e.v if p.CSWITCH == 0 else 1)
        return field if p.RCRFD == 0 else where(e.field_current < 0, -p.RCRFD * e.field_current, field)


class Alternator(Exciter):
    """IEEE type AC1A: an amplifier, a saturating alternator and a diode rectifier, with rate feedback."""

    name = "ESAC1A"
    parameters = (
        "TR=0 TB=0 TC=0 KA TA=0 VAMAX=inf VAMIN=-inf TE KF=0 TF=1 KC=0 KD=0 KE=1 E1=0 SE1=0 E2=0 SE2=0 VRMAX=inf "
        "VRMIN=-inf"
    )

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "KA TE")
        unlimited = {"VRMAX": math.inf, "VRMIN": -math.inf}
        return unlimited | values | fit_saturation(*(values[name] for name in ("E1", "SE1", "E2", "SE2")))

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        voltage = e.state("ve", 2 + p.KC)
        excitation = p.KE * voltage + saturation(p, voltage) + p.KD * e.field_current
        error = reference - e.lag("vsensed", e.v, p.TR) - e.washout("ratefeedback", excitation, p.KF, p.TF)
        amplified = e.lag("amplifier", p.KA * e.lead_lag("avrlag", error, p.TC, p.TB), p.TA, p.VAMIN, p.VAMAX)
        e.rate(voltage, (e.limit(amplified, p.VRMIN, p.VRMAX) - excitation) / p.TE, 0, math.inf)
        return _rectified(voltage, p.KC * e.field_current)


class Alternator1(Alternator):
    """The 1981 type AC1, which has only the amplifier's limits."""

    name = "EXAC1"
    parameters = Alternator.parameters.removesuffix(" VRMAX=inf VRMIN=-inf")


def _rectified(voltage: Expression, drop: Expression) -> Expression:
    """A three-phase bridge's output in its three modes, given its commutating reactance times its current."""
    if drop == 0:
        return voltage
    second_mode = sqrt(larger(0.75 * voltage**2 - drop**2, 1e-12))
    overloaded = where(drop < 0.75 * voltage, second_mode, larger(math.sqrt(3) * (voltage - drop), 0))
    return where(drop < math.sqrt(3) / 4 * voltage, voltage - larger(drop, 0) / math.sqrt(3), overloaded)
