"""Power system stabilisers."""

from ndae.models._device import Parameters, Stabiliser, Values
from ndae.models._equations import Equations, Expression, where

_INPUTS = ("speed", "frequency", "power", "acceleration", "voltage", "slope")  # PSS/E's codes 1 to 6
_SLOPE_LAG = 0.02  # s; of the filter through which the voltage's rate is taken
_MOST_STAGES = 8  # of a ramp-tracking filter, M·N
_REMOTE = "its input from another bus is taken at the unit's own terminals"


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


class Ieeest(Stabiliser):
    """One input through a notch filter, two lead-lags and a washout. It is cut off outside VCL to VCU."""

    name = "IEEEST"
    parameters = "ICS=1 IB=0 A1=0 A2=0 A3=0 A4=0 A5=0 A6=0 T1 T2 T3 T4 T5 T6 KS LSMAX=inf LSMIN=-inf VCU=0 VCL=0"

    @classmethod
    def prepare(cls, values: Values) -> Values:
        first, second = sorted([(values["A2"], values["A1"]), (values["A4"], values["A3"])], reverse=True)
        if not first[0]:  # two of first order are one of second order, which can take the whole numerator
            first, second = (first[1] * second[1], first[1] + second[1]), (0.0, 0.0)
        if values["A6"] and not first[0] and first[1]:
            raise ValueError("its filter has more zeros than poles")
        stages = dict(zip(("A2", "A1", "A4", "A3"), (*first, *second), strict=True))
        return values | stages | _chosen_input(values, "ICS")

    @classmethod
    def approximations(cls, values: Values) -> list[str]:
        return [_REMOTE] if values["IB"] else []

    @staticmethod
    def equations(e: Equations, p: Parameters) -> Expression:
        if p.KS == 0 or p.ICS == 0:
            return 0
        signal = e.second_order("pssfilter", _input(e, p, "ICS"), (p.A5, p.A6), (p.A1, p.A2))
        signal = e.second_order("pssfilter2", signal, (0, 0), (p.A3, p.A4))
        signal = e.lead_lag("psslag2", e.lead_lag("psslag1", signal, p.T1, p.T2), p.T3, p.T4)
        signal = e.limit(p.KS * _washout_or_lag(e, signal, p.T5, p.T6), p.LSMIN, p.LSMAX)
        return _cut_off(e, signal, p, 0)


class St2cut(Stabiliser):
    """The sum of two inputs through a washout and three lead-lags. VCL and VCU count from the initial voltage."""

    name = "ST2CUT"
    parameters = (
        "IC1=1 IB1=0 IC2=0 IB2=0 K1 K2=0 T1=0 T2=0 T3 T4 T5 T6 T7 T8 T9=0 T10=0 LSMAX=inf LSMIN=-inf VCU=0 VCL=0"
    )

    @classmethod
    def prepare(cls, values: Values) -> Values:
        return values | _chosen_input(values, "IC1") | _chosen_input(values, "IC2")

    @classmethod
    def approximations(cls, values: Values) -> list[str]:
        return [_REMOTE] if values["IB1"] or values["IB2"] else []

    @staticmethod
    def equations(e: Equations, p: Parameters) -> Expression:
        inputs = [
            pss_input
            for pss_input in (("IC1", p.IC1, p.K1, p.T1), ("IC2", p.IC2, p.K2, p.T2))
            if 0 not in pss_input[1:3]
        ]
        if not inputs:
            return 0
        signal = sum(e.lag(f"pssinput{name[-1]}", gain * _input(e, p, name), lag) for name, _, gain, lag in inputs)
        signal = _washout_or_lag(e, signal, p.T3, p.T4)
        for k, (lead, lag) in enumerate(((p.T5, p.T6), (p.T7, p.T8), (p.T9, p.T10)), 1):
            signal = e.lead_lag(f"psslag{k}", signal, lead, lag)
        return _cut_off(e, e.limit(signal, p.LSMIN, p.LSMAX), p, e.initial(e.v))


class Pss2a(Stabiliser):
    """IEEE's dual-input stabiliser, which forms the integral of the accelerating power with a ramp-tracking filter."""

    name = "PSS2A"
    parameters = (
        "IC1=1 IB1=0 IC2=3 IB2=0 M=5 N=1 TW1 TW2 T6=0 TW3 TW4=0 T7 KS2 KS3=1 T8 T9 KS1 T1 T2 T3 T4 "
        "VSTMAX=inf VSTMIN=-inf"
    )

    @classmethod
    def prepare(cls, values: Values) -> Values:
        lags, leads = round(values["M"] * values["N"]), round(values["N"])
        if not 0 <= lags <= _MOST_STAGES:
            raise ValueError(f"M times N must be from 0 to {_MOST_STAGES}")
        stages = {f"RampLead{k}": values["T8"] * (k < leads) for k in range(_MOST_STAGES)}
        stages |= {f"RampLag{k}": values["T9"] * (k < lags) for k in range(_MOST_STAGES)}
        return values | stages | _chosen_input(values, "IC1") | _chosen_input(values, "IC2")

    @classmethod
    def approximations(cls, values: Values) -> list[str]:
        return [_REMOTE] if values["IB1"] or values["IB2"] else []

    @staticmethod
    def equations(e: Equations, p: Parameters) -> Expression:
        def washed(code: str, *times: Expression) -> Expression:
            signal = _input(e, p, code)
            for k, T in enumerate(times, 1):
                signal = signal if T == 0 else e.washout(f"psswashout{code[-1]}{k}", signal, T, T)
            return signal

        first = e.lag("pssinput1", washed("IC1", p.TW1, p.TW2), p.T6)
        second = p.KS2 * e.lag("pssinput2", washed("IC2", p.TW3, p.TW4), p.T7)
        signal = first + p.KS3 * second
        for k in range(_MOST_STAGES):
            signal = e.lead_lag(f"pssramp{k + 1}", signal, getattr(p, f"RampLead{k}"), getattr(p, f"RampLag{k}"))
        signal = e.lead_lag("psslag1", p.KS1 * (signal - second), p.T1, p.T2)
        return e.limit(e.lead_lag("psslag2", signal, p.T3, p.T4), p.VSTMIN, p.VSTMAX)


def _chosen_input(values: Values, code: str) -> Values:
    """A switch for each kind of input, since only whether a value is zero can change the equations."""
    if values[code] not in range(len(_INPUTS) + 1):
        raise ValueError(f"{code} must be from 0 to {len(_INPUTS)}")
    return {code + kind: float(values[code] == k) for k, kind in enumerate(_INPUTS, 1)}


def _input(e: Equations, p: Parameters, code: str) -> Expression:
    kind = next((kind for kind in _INPUTS if getattr(p, code + kind) != 0), "")
    if kind == "frequency":
        return e.frequency()
    if kind == "slope":
        return e.washout(f"pssslope{code[-1].lower()}", e.v, 1, _SLOPE_LAG)
    signals = {"speed": e.speed, "power": e.power, "acceleration": e.mechanical_power - e.power, "voltage": e.v}
    return signals.get(kind, 0)


def _washout_or_lag(e: Equations, signal: Expression, over: Expression, under: Expression) -> Expression:
    """s·over/(1 + s·under). PSS/E takes the numerator as 1 where it would be 0."""
    return e.lag("psswashout", signal, under) if over == 0 else e.washout("psswashout", signal, over, under)


def _cut_off(e: Equations, signal: Expression, p: Parameters, base: Expression) -> Expression:
    """Nothing passes while the voltage is beyond a bound that is not 0."""
    bounds = ([e.v < base + p.VCU] if p.VCU != 0 else []) + ([e.v > base + p.VCL] if p.VCL != 0 else [])
    for bound in bounds:
        signal = where(bound, signal, 0)
    return signal
