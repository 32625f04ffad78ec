"""A design's page."""

import warnings
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import linalg

import lmi
from grid import InputError
from ndae._design.central.design import CentralDesign
from ndae._design.decentralized.design import DecentralizedDesign
from ndae._design.design import Design
from ndae._reports.page import Page
from ndae._reports.results import add_network
from ndae._results.plots import plot_errors
from ndae._results.trajectory import state_errors
from ndae._simulation.events import BusFault
from ndae._simulation.scenario import Noise, Scenario
from ndae._simulation.simulate import simulate
from ndae._studies.contest import seen_part
from pmu_placement import audit

_MOST_DRAWN = 800  # states of one loop
_MOST_AUDITED = 500  # buses


def design_page(design: Design) -> Page:
    """The guarantee, a trial on a simulated fault, the error dynamics, the network and the certificates."""
    model = design.model
    verdict = "is verified" if design.certificate.holds else "fails its certificate"
    lead = (
        f"The {design.structure} observer for {len(model.units)} units and {len(design.pmus)} PMUs {verdict}, "
        f"with γ = {design.gamma:.4g}; the best possible is {design.gamma_optimal:.4g}."
    )
    page = Page(f"Observer design for {model.case.name}", [lead, *design.guarantee.splitlines()])
    if design.calibration:
        title, *findings = str(design.calibration).splitlines()
        page.heading(title.removesuffix(":"))
        page.items(line.removeprefix("- ") for line in findings)
    if design.weak_units:
        page.text(f"The PMUs barely see unit {', '.join(design.weak_units)}. The errors below leave those out.")
    if design.certificate.holds:
        _add_trial(page, design)
        page.heading("Error dynamics")
        if isinstance(design, CentralDesign) and len(design.X) > _MOST_DRAWN:
            page.text(f"Poles and gains are drawn for up to {_MOST_DRAWN} states.")
        else:
            page.figure(
                _plot_loops(design),
                "The poles of the linearised error, and its gain from the weighted disturbances.",
            )
    if len(model.buses) <= _MOST_AUDITED:
        add_network(page, model.case, audit(model.case, design.channels))
    page.heading("Certificates")
    page.text("Each is rechecked from the stored numbers, with no solver. Its slack must exceed the rounding error.")
    rows = [
        (name, "yes" if c.holds else c.reason, c.gamma, c.decay, c.margin, c.rounding)
        for name, c in design.certificates.items()
    ]
    page.table(
        pd.DataFrame(rows, columns=["certificate", "holds", "γ", "decay (1/s)", "slack (1/s)", "rounding (1/s)"])
    )
    page.heading("Settings")
    weights = asdict(design.matrices.weights) | dict(design.matrices.state_weights)
    page.items(
        [
            f"PMUs at {', '.join(map(str, design.pmus))}; {len(design.channels)} channels; {design.rate:g} frames/s",
            f"Solved by {design.method} in {design.seconds:.2f} s; the gain's norm is {design.gain_norm:.3g}",
            "Model: " + ", ".join(f"{name} = {value}" for name, value in asdict(model.options).items()),
            "Weights: " + ", ".join(f"{name} = {value:g}" for name, value in weights.items()),
        ]
    )
    return page


def _add_trial(page: Page, design: Design) -> None:
    model = design.model
    is_load_bus = ~np.isin(range(len(model.buses)), model.unit_bus) & ~model.is_border
    bus = model.buses[max(range(len(model.buses)), key=lambda k: (is_load_bus[k], model.gross_demand[k]))]
    fault, noise = BusFault(time=3.004, bus=bus, x=0.05), Noise(sigma=design.matrices.weights.pmu)
    page.heading("A trial on a simulated fault")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            run = simulate(model.source, Scenario(8, (fault,), design.rate, noise=noise), channels=design.channels)
            estimate = design.observer().run(run.pmu)
    except InputError as error:
        return page.text(f"The trial could not be simulated: {error}")
    truth = seen_part(run.truth.to_frame(), design)
    errors = estimate.errors(truth)
    page.text(
        f"The observer is not told of a fault of 0.1 s through {fault.x} pu at bus {bus}, with noise of "
        f"{noise.sigma:g} pu and seed 0. RMS errors after 2 s: rotor angle {errors['delta']:.2g} rad, speed "
        f"{errors['omega']:.2g} pu, voltage {errors['voltage']:.2g} pu. The simulation has the case's own data, so a "
        "real grid will give larger ones."
    )
    page.items(map(str, estimate.events))
    page.figure(estimate.plot(truth=truth), "The estimates against the true states.")
    page.figure(plot_errors(estimate.time, {"ndae": state_errors(estimate.to_frame(), truth)}), "Error norms.")


def _loops(design: Design) -> Iterator[tuple[Any, Any, Any, float]]:
    """A, B and C of each linear error loop, and its period, which is 0 in continuous time."""
    pairs: Any = ()
    if isinstance(design, DecentralizedDesign):
        pairs = zip(design.systems(), design.gains, strict=True)
    elif isinstance(design, CentralDesign) and design.discrete:
        pairs = [(design.system, design.L)]
    elif isinstance(design, CentralDesign):
        yield *lmi.closed_loop(design.system, design.L)[:3], 0.0
    for system, L in pairs:
        kept = np.eye(len(L)) - L @ system.C
        yield kept @ system.A, np.hstack([kept @ system.Bw, -L @ system.Dw]), system.Gamma, system.period


def _plot_loops(design: Design) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    hertz = np.geomspace(1e-3, design.rate / 2, 70)
    peak = np.zeros(len(hertz))
    for A, B, C, h in _loops(design):
        poles, root = np.linalg.eigvals(A).astype(complex), linalg.qr(B.T, mode="economic")[1].T
        poles = np.log(poles[np.abs(poles) > 1e-12]) / h if h else poles
        left.plot(-poles.real, poles.imag / (2 * np.pi), "x", color="#2166ac", markersize=5)
        points = np.exp(2j * np.pi * hertz * h) if h else 2j * np.pi * hertz
        peak = np.maximum(peak, [np.linalg.norm(C @ np.linalg.solve(s * np.eye(len(A)) - A, root), 2) for s in points])
    left.set(xscale="log", xlabel="decay rate (1/s)", ylabel="frequency (Hz)", title="Poles")
    right.loglog(hertz, peak, color="#2166ac", label="largest gain")
    right.axhline(design.gamma, color="#b2182b", label="guaranteed γ")
    right.axhline(design.gamma_optimal, color="0.4", linestyle=":", label="best possible γ")
    right.set(xlabel="frequency (Hz)", ylabel="weighted error for a unit disturbance", title="Gain over frequency")
    right.legend(frameon=False, loc="lower left")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    return figure
