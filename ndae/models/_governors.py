"""Governors and their turbines."""

import math

from ndae.models._device import Governor, Parameters, Values, require_positive
from ndae.models._equations import Equations, Expression

_USUAL_DROOP = 0.05  # scales the set-point of a governor that has none
_LOAD_RESET_LIMIT = 1.1  # times the droop; how far GGOV1's load reset may move the set-point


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


class Ieeeg1(Governor):
    """IEEE's steam governor: a rate-limited valve and four turbine stages. K2, K4, K6 and K8 are for a second shaft."""

    name = "IEEEG1"
    parameters = (
        "JBUS=0 M=0 K T1=0 T2=0 T3 UO=inf UC=-inf PMAX=inf PMIN=0 T4=0 K1=1 K2=0 T5=0 K3=0 K4=0 T6=0 K5=0 K6=0 T7=0 "
        "K7=0 K8=0"
    )
    labels = "M"

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "T3")
        if not any(values[f"K{k}"] for k in (1, 3, 5, 7)):
            raise ValueError("K1, K3, K5 and K7 are all 0")
        return values

    @classmethod
    def approximations(cls, values: Values) -> list[str]:
        return ["it drives only its own shaft, and the second machine has no governor"] if values["JBUS"] else []

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        steam = valve = e.state("valve", e.power)
        demand = reference - p.K * e.lead_lag("governorlag", e.speed, p.T2, p.T1)
        e.rate(valve, e.limit((demand - valve) / p.T3, p.UC, p.UO), p.PMIN, p.PMAX)
        stages, power = [(p.T4, p.K1), (p.T5, p.K3), (p.T6, p.K5), (p.T7, p.K7)], 0
        while stages[-1][1] == 0:
            stages.pop()
        for k, (T, share) in enumerate(stages, 1):
            steam = e.lag(f"stage{k}", steam, T)
            power += share * steam
        return power


class Ieesgo(Governor):
    """IEEE's standard governor of 1973, with a steam chest, a reheater and a crossover."""

    name = "IEESGO"
    parameters = "T1=0 T2=0 T3 T4 T5=0 T6=0 K1 K2=0 K3=0 PMAX=inf PMIN=0"

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        droop = p.K1 * e.lead_lag("servo", e.lag("governorlag", e.speed, p.T1), p.T2, p.T3)
        chest = e.lag("stage1", e.limit(reference - droop, p.PMIN, p.PMAX), p.T4)
        reheated = 0 if p.K2 == 0 else e.lag("stage2", p.K2 * chest, p.T5)
        crossed = 0 if 0 in (p.K2, p.K3) else e.lag("stage3", p.K3 * reheated, p.T6)
        return (1 - p.K2) * chest + (1 - p.K3) * reheated + crossed


class Gast(Governor):
    """A gas turbine whose fuel is limited by its exhaust temperature."""

    name = "GAST"
    parameters = "R T1 T2 T3 AT=1 KT=2 VMAX=inf VMIN=-inf Dturb=0"

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "R T1 T2 T3")
        return values

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        valve = e.state("valve", e.power)
        fuel = e.lag("fuel", valve, p.T2)
        allowed = p.AT + p.KT * (p.AT - e.lag("exhaust", fuel, p.T3))
        e.rate(valve, (e.limit(reference - e.speed / p.R, -math.inf, allowed) - valve) / p.T1, p.VMIN, p.VMAX)
        return fuel - p.Dturb * e.speed


class Ggov1(Governor):
    """The general governor: a PID controller, with limiters of temperature and of acceleration, and a turbine.

    Its own values are per unit of the turbine's rating Trate, in MW, or of the machine's if that is 0.
    """

    name = "GGOV1"
    parameters = (
        "Rselect=1 Flag=1 R Tpelec=1 maxerr=0.05 minerr=-0.05 Kpgov Kigov Kdgov=0 Tdgov=1 Vmax=1 Vmin=0 Tact Kturb "
        "Wfnl Tb=0 Tc=0 Teng=0 Tfload=3 Kpload=2 Kiload=0.67 Ldref=1 Dm=0 Ropen=0.1 Rclose=-0.1 Kimw=0 Aset=0.01 Ka=10 "
        "Ta=0.1 Trate=0 db=0 Tsa=0 Tsb=0 Rup=99 Rdown=-99"
    )

    @classmethod
    def prepare(cls, values: Values) -> Values:
        require_positive(values, "Kpgov Tact Kturb")
        if values["Rselect"] not in (1, 0, -1, -2):
            raise ValueError("Rselect must be 1, 0, -1 or -2")
        return values | {
            "R": values["R"] * bool(values["Rselect"]),
            "Rselect": float(values["Rselect"] == 1),  # the droop is on the power, and else on the valve
            "SetPointGain": values["R"] or _USUAL_DROOP,
            "Rating": values["Trate"] / values["MVA"] or 1.0,
            "Damping": max(values["Dm"], 0),
            "Dm": min(values["Dm"], 0),
            "Kpload": values["Kpload"] * (values["Tfload"] > 0),
        }

    @classmethod
    def approximations(cls, values: Values) -> list[str]:
        notes = (
            ["its droop is on the valve's stroke, in place of the governor's output"] if values["Rselect"] == -2 else []
        )
        return notes + (["its engine's delay is a first-order Padé approximation"] if values["Teng"] else [])

    @staticmethod
    def equations(e: Equations, p: Parameters, reference: Expression) -> Expression:
        at_rest = e.power / p.Rating / p.Kturb + p.Wfnl
        valve = e.state("valve", at_rest)
        fuel = valve if p.Flag == 0 else valve * (1 + e.speed)
        is_sensed = p.Kimw != 0 or (p.Rselect != 0 and p.R != 0)
        power = e.lag("powersensed", e.power / p.Rating, p.Tpelec) if is_sensed else 0
        set_point = p.SetPointGain * reference / p.Rating
        if p.Kimw != 0:  # a slow outer loop holds the power at the reference
            set_point = e.state("loadreset")
            reach = _LOAD_RESET_LIMIT * p.R
            limits = () if e._is_older else (e.initial(set_point) - reach, e.initial(set_point) + reach)
            e.rate(set_point, p.Kimw * (reference / p.Rating - power), *limits)
        error = set_point - e.speed - p.R * (valve if p.Rselect == 0 else power)
        error = e.limit(e.deadband(error, -p.db, p.db), p.minerr, p.maxerr)

        # The least of the controllers' demands wins. Each integral tracks the winner, so that none winds up.
        derivative = e.washout("governorlag", error, p.Kdgov, p.Tdgov)
        integral = e.held(error) if p.Kigov == 0 else e.state("governorintegral", at_rest)
        demand = p.Kpgov * error + derivative + integral
        if p.Kpload != 0:
            heat = e.lag("exhaust", e.lead_lag("shield", fuel * (1 + e.speed) ** p.Dm, p.Tsa, p.Tsb), p.Tfload)
            fixed = valve if e._is_older or p.Kiload != 0 else e.initial(valve)
            tracked = fixed if p.Kiload == 0 else e.state("limiterintegral", at_rest)
            demand = e.limit(demand, -math.inf, tracked + p.Kpload * (p.Ldref / p.Kturb + p.Wfnl - heat))
        demand = e.limit(demand, p.Vmin, p.Vmax)
        if p.Kigov != 0:
            e.rate(integral, p.Kigov / p.Kpgov * (demand - derivative - integral))
        if p.Kpload != 0 and p.Kiload != 0:
            e.rate(tracked, p.Kiload / p.Kpload * (demand - tracked))

        opening = (demand - valve) / p.Tact
        if p.Ka != 0 and p.Ta != 0:
            opening = e.limit(opening, -math.inf, p.Ka * (p.Aset - e.washout("acceleration", e.speed, 1, p.Ta)))
        e.rate(valve, e.limit(opening, p.Rclose, p.Ropen))
        delayed = e.lead_lag("engine", p.Kturb * (fuel - p.Wfnl), -p.Teng / 2, p.Teng / 2)
        return p.Rating * (e.lead_lag("turbine", delayed, p.Tc, p.Tb) - p.Damping * e.speed)
