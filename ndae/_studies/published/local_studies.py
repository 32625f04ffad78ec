"""The four studies of per-generator methods, run again beside their published figures."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from grid import Recording
from ndae._generators.observers import drem, rotor
from ndae._generators.observers.observer import estimate_locally
from ndae._generators.observers.speed import SPEED, immerse_speed
from ndae._generators.observers.terminals import terminal_channels
from ndae._generators.published import classical
from ndae._generators.published.delayed_drem import delayed_drem
from ndae._numerics.arrays import Real
from ndae._results.trajectory import Trajectory
from ndae._simulation.scenario import Noise
from ndae._simulation.simulate import Simulation
from ndae._studies.published.local_plant import ASSUMPTIONS, NOISES, measure, stage
from ndae._studies.published.reproduction import Reproduction

Progress = Callable[[str], None]
_FASTER_RATE = 480
_AS_PUBLISHED = 2.0  # a figure within this factor of the published one, either way, meets it
_NOMINAL, _H = 120 * math.pi, 1 / 60


def _smape(estimate: Real, truth: Real) -> float:
    return float(100 * np.mean(2 * np.abs(estimate - truth) / np.maximum(np.abs(estimate) + np.abs(truth), 1e-300)))


def _rms(error: Real) -> float:
    return float(np.sqrt(np.mean(error**2)))


def lorenz_meyer_2020(progress: Progress) -> Reproduction:
    """The algebraic observer and the adaptive speed observer at generator 5."""
    plots = {}
    published = {
        "load variations": ((0, 0.03, 0), (0.13, 0.98, 0.06), (0.11, 1.11, 0.05), (0.13, 0.98, 0.06)),
        "fault": ((0, 4.92, 0), (0.12, 8.58, 0.06), (0.10, 8.94, 0.05), (0.12, 8.58, 0.06)),
    }
    rows = []
    for event, figures in published.items():
        progress(event)
        run, fault = stage("round", event == "fault"), event == "fault"
        truth, late = run.truth, run.truth.time >= (2 if fault else 50)
        for noise, theirs in zip(NOISES, figures, strict=True):
            seen = measure(run, "34_1", noise)
            seen = replace(seen, channels=seen.channels[:2], phasors=seen.phasors[:, :2])
            ours = estimate_locally(
                truth.model, seen, "algebraic-power", speed="ii" if fault else "adaptive", bandwidth=1
            )
            angle = np.angle(np.exp(1j * ours["delta_34_1"]) / seen.phasors[:, 0])
            pairs = {
                "load angle": (angle, truth["delta_34_1"] - truth["va_34"]),
                "speed": (_NOMINAL * (ours["omega_34_1"] - 1), _NOMINAL * (truth["omega_34_1"] - 1)),
                "E'q": (ours["eq1_34_1"], truth["eq1_34_1"]),
            }
            for (state, (a, b)), figure in zip(pairs.items(), theirs, strict=True):
                rows.append((event, noise, state, figure, _smape(a[late], b[late]), _rms((a - b)[late])))
            if noise == NOISES[1]:
                plots[f"Estimates against the truth: {event}."] = ours.plot(truth=truth)
    table = pd.DataFrame(rows, columns=["event", "noise", "state", "published_smape", "smape", "rms"])
    findings = _noise_free_findings(table[table["noise"] == "none"].set_index(["event", "state"]), progress)
    for noise, part in table[table["noise"] != "none"].groupby("noise", sort=False):
        ratio = part["smape"] / part["published_smape"]
        is_met = ratio.between(1 / _AS_PUBLISHED, _AS_PUBLISHED).all()
        findings.append(
            f"The published table is {'met' if is_met else 'not met'} at {noise}: our sMAPE is {ratio.min():.2g} to "
            f"{ratio.max():.2g} times theirs, and to meet it each must be within a factor of {_AS_PUBLISHED:g}."
        )
    findings += _speed_findings(*published["load variations"][1][:2])
    particular = (
        "Machines are third-order with Xq = X'd. The fault is through j0.005 pu. sMAPE is in per cent, speed in rad/s.",
        "DREM has the default form; the speed observer has the catalogue's parameters until DREM has determined H.",
    )
    return Reproduction(
        "The study of Lorenz-Meyer, Bobtsov, Ortega, Nikolaev and Schiffer",
        table,
        findings,
        ASSUMPTIONS + particular,
        plots,
    )


def _by_powers(run: Simulation, snr: float | None = None) -> tuple[Trajectory, Recording]:
    """The algebraic observer at generator 5, with Gaussian noise at this ratio in dB; and the phasors that it had."""
    seen = measure(run, "34_1", "none")
    phasors = seen.phasors[:, :2] if snr is None else Noise(snr=snr).add(seen.phasors[:, :2], np.random.default_rng(0))
    seen = replace(seen, channels=seen.channels[:2], phasors=phasors)
    return estimate_locally(run.truth.model, seen, "algebraic-power"), seen


def _speed_smape(run: Simulation, start: float, for_angle: Trajectory, for_power: Trajectory) -> float:
    """That of the speed observer with the true H, D and Pm, on one estimate's angle and another's power."""
    truth, machine = run.truth, next(unit.machine for unit in run.truth.model.units if unit.name == "34_1")
    values = np.zeros((len(truth.time), 1, len(rotor.COLUMNS)))
    signals = for_angle["delta_34_1"], for_power["pe_34_1"], truth["pm_34_1"]
    values[:, 0, [rotor.DELTA, rotor.PE, rotor.PM]] = np.transpose(signals)
    swing = np.tile(np.array([machine["D"], _NOMINAL]) / (2 * machine["H"]), (len(values), 1, 1))
    immerse_speed(np.zeros(1, SPEED), swing, 1.0, 1 / run.terminals.rate, values)
    late = truth.time >= start
    return _smape(values[late, 0, rotor.OMEGA], _NOMINAL * (truth["omega_34_1"][late] - 1))


def _exact_speed_smape(run: Simulation, start: float) -> float:
    exact = _by_powers(run)[0]
    return _speed_smape(run, start, exact, exact)


def _noise_free_findings(rows: pd.DataFrame, progress: Progress) -> list[str]:
    """Each likely cause of a gap is taken away in a run of its own."""

    def beside(event: str) -> str:
        row = rows.loc[event, "speed"]
        return f"{row['smape']:.3g} % against a published {row['published_smape']:g} %"

    progress("the causes of the gaps")
    known, faster = (_exact_speed_smape(stage("round", rate=rate), 50) for rate in (60, _FASTER_RATE))
    between = _exact_speed_smape(stage("round", True, fault_time=2 + _H / 2), 2 + _H)
    worst = rows.drop("speed", level="state")["smape"].max()
    return [
        f"With no noise, the sMAPE of the load angle and E'q is at most {worst:.1g} %, against a published 0.",
        f"With no noise, the speed's sMAPE under load variations is {beside('load variations')}. With the true H, D "
        f"and Pm it is {known:.3g} %, and with {_FASTER_RATE} frames/s as well it is {faster:.2g} %.",
        f"With no noise, the speed's sMAPE in the fault is {beside('fault')}. With the fault's edges midway between "
        f"frames, it is {between:.2g} %.",
    ]


def _speed_findings(angle_smape: float, speed_smape: float) -> list[str]:
    """At the noise that gives this published sMAPE of the load angle: where the speed's error comes from."""
    run = stage("round")
    truth, late = run.truth, run.truth.time >= 50
    ours, seen = _by_powers(run, 45)
    angle = np.angle(np.exp(1j * ours["delta_34_1"]) / seen.phasors[:, 0])
    snr = 45 + 20 * math.log10(_smape(angle[late], (truth["delta_34_1"] - truth["va_34"])[late]) / angle_smape)
    noisy, exact = _by_powers(run, snr)[0], _by_powers(run)[0]
    both, by_power, by_angle = (
        _speed_smape(run, 50, *pair) for pair in ((noisy, noisy), (exact, noisy), (noisy, exact))
    )
    noise, motion = np.std(noisy["pe_34_1"] - exact["pe_34_1"]), np.std(exact["pe_34_1"])
    return [
        f"The load angle's published {angle_smape:g} % needs noise of {snr:.0f} dB. There the speed's sMAPE is "
        f"{both:.3g} % with the true H, D and Pm, against a published {speed_smape:g} %. With that noise only in the "
        f"power it is {by_power:.3g} %, and with it only in the angle {by_angle:.2g} %.",
        f"That noise in the power is {noise / motion:.0%} of the power's own motion.",
    ]


def lorenz_meyer_noise(progress: Progress) -> Reproduction:
    """The salient, lossy machine with two-parameter DREM at generator 10, and the noise bounds."""
    plots = {}
    run, rows = stage("salient"), []
    truth = run.truth
    unit = next(unit for unit in truth.model.units if unit.name == "30_1")
    true = np.array([unit.machine["D"], _NOMINAL]) / (2 * unit.machine["H"])
    clean = run.terminals.select(terminal_channels("30_1"))
    for noise in NOISES:
        progress(noise)
        seen = measure(run, "30_1", noise)
        size = abs(abs(seen.phasors[:, :2]) - abs(clean)).max(axis=0)
        angle = abs(np.angle(seen.phasors[:, :2] / clean)).max(axis=0)
        ours = estimate_locally(truth.model, seen, "algebraic", error_bounds=(size[0], angle[0], size[1], angle[1]))
        used = (abs(ours["delta_30_1"] - truth["delta_30_1"]) / (ours["bound_delta_30_1"] + 1e-8)).max()
        signals = ours["delta_30_1"], ours["pe_30_1"], truth["pm_30_1"]
        found = drem.Drem(1, _H, _NOMINAL, pm_known=True).update(*(signal[:, None] for signal in signals))[:, 0]
        default = np.column_stack([found[:, drem.D], np.full(len(found), _NOMINAL)]) / (2 * found[:, [drem.H]])
        for form, estimates in (("published", delayed_drem(*signals, _H)), ("default", default)):
            off = 100 * (estimates / true - 1)
            unsettled = np.flatnonzero(~(abs(off) < 5).all(axis=1))[-1] + 1
            rows.append((noise, form, *off[-1], 42, truth.time[unsettled] if unsettled < len(off) else np.nan, used))
        if noise == NOISES[1]:
            plots["Estimates against the truth."] = ours.plot(truth=truth)
    columns = [
        "noise",
        "form",
        "a1_error_%",
        "a2_error_%",
        "published_settling_s",
        "settling_s",
        "share_of_delta_bound",
    ]
    table = pd.DataFrame(rows, columns=columns)
    never = table[table["settling_s"].isna()]
    findings = [f"The angle's error reaches at most {table[columns[-1]].max():.0%} of its worst-case bound."]
    findings += [
        f"With no noise, the {row.form} form settles within 5 % after {row.settling_s:.3g} s, against a published 42 "
        f"s; its errors end at {row[2]:+.2g} % in a1 and {row[3]:+.2g} % in a2."
        for row in table[table["noise"] == "none"].dropna().itertuples(index=False)
    ]
    findings += [f"At {row.noise} the {row.form} form never settles within 5 %." for row in never.itertuples()]
    particular = (
        "The source gives plots only. Ra is 1 % of X'd. The bounds are for the largest errors in each record.",
        "The source gives no size for the load variations, on which the settling time depends.",
    )
    return Reproduction(
        "The study of Lorenz-Meyer, Suchantke and Schiffer", table, findings, ASSUMPTIONS + particular, plots
    )


def bobtsov(progress: Progress) -> Reproduction:
    """The partial-input and full-input observers of the fourth-order machine at generator 5, and the drift-free one."""
    plots = {}
    run, rows = stage("two-axis"), []
    truth, late = run.truth, run.truth.time >= 10
    for method in ("partial-input", "full-input", "drift-free"):
        progress(method)
        for noise in NOISES:
            ours = estimate_locally(truth.model, measure(run, "34_1", noise), method, speed="ii")
            errors = [ours[f"{kind}_34_1"] - truth[f"{kind}_34_1"] for kind in ("delta", "omega", "eq1", "ed1")]
            errors[1] *= _NOMINAL
            rows.append((method, noise, *(_rms(error[late]) for error in errors)))
            if noise == NOISES[1]:
                plots[f"The {method} observer against the truth."] = ours.plot(truth=truth)
    table = pd.DataFrame(rows, columns=["method", "noise", "delta_rad", "omega_rad_s", "eq1", "ed1"])
    best = table.loc[table.groupby("noise", sort=False)["delta_rad"].idxmin()]
    findings = [f"With noise '{row.noise}' the {row.method} observer has the best angle." for row in best.itertuples()]
    clean = table.loc[table["noise"] == "none", "delta_rad"]
    findings.append(
        f"With no noise, the angle errs by {clean.min():.1g} to {clean.max():.1g} rad; the source's plots show none."
    )
    particular = (
        "The source gives only plots, of the partial-input observer, so there are no figures to set beside ours.",
        "Errors are RMS after 10 s, with the true Pm and Efd. The observers start from their first frame.",
    )
    return Reproduction(
        "The study of Bobtsov, Ortega, Lorenz-Meyer and Schiffer", table, findings, ASSUMPTIONS + particular, plots
    )


def shakarami(progress: Progress) -> Reproduction:
    """A classical machine on an infinite bus, identified by the proposed scheme and by the IEKF."""
    H, D, X, E, pm, bus = 6.5, 0.05, 0.375, 1.08, 0.8, 1.4142

    def swing(t: float, x: Real) -> list[float]:
        return [x[1], (_NOMINAL * (pm - E * bus * math.sin(x[0]) / X) - D * x[1]) / (2 * H)]

    start, time = [math.asin(pm * X / (E * bus)) + 0.3, 0], np.arange(600) * _H
    delta, speed = solve_ivp(swing, (0, 10), start, "DOP853", time, rtol=1e-12, atol=1e-12).y

    def state_errors(states: Real) -> tuple[float, float]:
        return _rms((states[:, 0] - delta)[time >= 1]), _rms((states[:, 1] - speed)[time >= 1])

    clean = np.array([bus + 0 * delta, (E * np.exp(1j * delta) - bus) / (1j * X)])
    rows: list[tuple[object, ...]] = [
        ("truth", "", H, D, X),
        ("published scheme", "", 6.5, 0.04955, 0.375),
        ("published IEKF", "", 6.2824, 0.0521, 0.375),
    ]
    for noise, (v, i) in (("none", clean), ("45 dB Gaussian", Noise(snr=45).add(clean, np.random.default_rng(0)))):
        progress(noise)
        genetic, joint = classical.genetic_reactance(v, i, E), classical.joint_reactance(v, i)[0]
        for name, x, as_printed in (
            ("as printed", genetic, True),
            ("genetic", genetic, False),
            ("joint fit", joint, False),
        ):
            angle, surplus = np.unwrap(np.angle(v + 1j * x * i)), pm - (v * i.conj()).real
            swing_values = classical.recursive_swing(angle, surplus, _H, _NOMINAL, as_printed)
            observed = state_errors(classical.HighGainObserver(_H, _H / 2).take(angle)) if as_printed else ()
            rows.append((name, noise, *swing_values, x, *observed))
        kalman = classical.IteratedEkf(E, _H, _NOMINAL, 0.01 if noise == "none" else 0.03)
        states = kalman.take(v, i, np.full(len(time), pm))
        rows.append(("IEKF", noise, *states[-1, 2:], *state_errors(states)))
    columns = ["method", "noise", "H", "D", "Xdp", "delta_rad", "omega_rad_s"]
    table = pd.DataFrame([dict(zip(columns, row, strict=False)) for row in rows])
    off = (table.set_index(["method", "noise"])[["H", "D", "Xdp"]][3:] / [H, D, X] - 1).abs() > 0.01
    findings = [
        f"{name}, noise {noise}: more than 1 % off in {', '.join(off.columns[row])}."
        for (name, noise), row in off.iterrows()
        if row.any()
    ]
    inertias = table[table["noise"] == "none"].set_index("method")["H"]
    findings += [
        f"With no noise, the scheme as printed gives H = {inertias['as printed']:.3g}. With the power filtered like "
        f"the slope, and nothing else changed, it gives {inertias['genetic']:.3g}.",
        f"D takes only {1 - math.exp(-10 * D / (4 * H)):.0%} off the swing in these 10 s.",
    ]
    assumptions = (
        "The source states no disturbance or rate: the rotor is released 0.3 rad from rest, for 10 s at 60 frames/s.",
        "'As printed' sets the high-gain observer's slope (ε = h/2) against the unfiltered power. 'Genetic' filters "
        "both alike. 'Joint fit' also estimates E, which the others are given.",
        "The errors in δ and ω are RMS from 1 s on: the high-gain observer's as printed, and the IEKF's.",
        "45 dB is 0.56 % of each magnitude and 0.0056 rad on each angle, with seed 0.",
    )
    return Reproduction("The study of Shakarami, Esfandiari, Shamsi and Menhaj", table, findings, assumptions)
