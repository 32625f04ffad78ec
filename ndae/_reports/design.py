"""A design's page."""

import warnings
from dataclasses import asdict

import numpy as np
import pandas as pd

from grid import InputError
from grid.support.messages import listing
from ndae._design.areas.design import AreasDesign
from ndae._design.central.design import CentralDesign
from ndae._design.decentralized.design import DecentralizedDesign
from ndae._design.design import Design
from ndae._design.statements import describe_errors
from ndae._reports.design_plots import plot_loops, plot_trade_off
from ndae._reports.page import Page
from ndae._reports.results import add_network
from ndae._results.plots import plot_errors
from ndae._results.trajectory import state_errors
from ndae._simulation.events import BusFault
from ndae._simulation.scenario import Noise, Scenario
from ndae._simulation.simulate import simulate
from ndae._studies.estimator_suite import seen_part
from pmu_placement import audit

_MOST_DRAWN = 800  # states of one loop
_MOST_TRADED = 350  # states; the curve takes about a hundred Riccati equations
_MOST_AUDITED = 500  # buses


def design_page(design: Design) -> Page:
    """The guarantee, a trial on a simulated fault, the error dynamics, the network and the certificates."""
    model = design.model
    verdict = "is verified" if design.certificate.holds else "fails its certificate"
    kind = "observer by areas" if isinstance(design, AreasDesign) else f"{design.structure} observer"
    lead = (
        f"The {kind} for {len(model.units)} units and {len(design.pmus)} PMUs {verdict}, "
        f"with γ = {design.gamma:.4g}. The synthesis gave the best possible as {design.gamma_optimal:.4g}, "
        "which is not rechecked."
    )
    page = Page(f"Observer design for {model.case.name}", [lead, *design.guarantee.splitlines()])
    for line in describe_errors(design.angle_error, design.speed_error) if design.certificate.holds else ():
        page.text(f"{line}.")
    if isinstance(design, AreasDesign):
        _add_areas(page, design)
    if design.calibration:
        title, *findings = str(design.calibration).splitlines()
        page.heading(title.removesuffix(":"))
        page.items(line.removeprefix("- ") for line in findings)
    if design.weak_units:
        page.text(f"The PMUs barely see unit {', '.join(design.weak_units)}. The errors below leave those out.")
    if design.certificate.holds:
        _add_trial(page, design)
        page.heading("Error dynamics")
        if not isinstance(design, DecentralizedDesign) and len(design._estimated) > _MOST_DRAWN:
            page.text(f"Poles and gains are drawn for up to {_MOST_DRAWN} states.")
        else:
            page.figure(
                plot_loops(design),
                "The poles of the linearised error, and its gain from the weighted disturbances. That curve leaves "
                "out the step's own error, which the guaranteed γ counts.",
            )
        if isinstance(design, CentralDesign) and not design.discrete and len(design.X) <= _MOST_TRADED:
            page.heading("Worst case against expected error")
            page.figure(
                plot_trade_off(design),
                "Each point of the curve is a gain for this model in continuous time. A smaller γ, which is the worst "
                "case, costs a larger error under white noise. --problem H2 --gamma-limit picks a point.",
            )
        if design.over:
            _add_conditions(page, design)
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


def _add_areas(page: Page, design: AreasDesign) -> None:
    page.heading("Areas")
    rows = [
        (k + 1, listing(home), len(layout.units.own), len(part.model.buses), len(part.X), len(part.pmus), part.gamma)
        for k, (home, layout, part) in enumerate(zip(design.homes, design._layouts, design.parts, strict=True))
    ]
    with_overlap = [f"{name} with the overlap" for name in ("buses", "states", "PMUs")]
    page.table(pd.DataFrame(rows, columns=["area", "its own buses", "its own units", *with_overlap, "γ"]))


def _add_conditions(page: Page, design: Design) -> None:
    page.heading("Conditions")
    rows = [
        (
            c.name,
            "yes" if c.holds else f"no: {c.reason}",
            c.gamma if c.gamma < np.inf else "",
            "yes" if c.shares_proof else "",
        )
        for c in sorted(design.conditions, key=lambda c: -c.gamma)
    ]
    page.table(pd.DataFrame(rows, columns=["condition", "certified", "γ", "by the common Lyapunov matrix too"]))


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
