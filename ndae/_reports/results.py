"""The pages of a placement, a comparison and a reproduced study."""

import pandas as pd

from grid import Case, InputError
from ndae._reports.page import Page
from ndae._studies.compare import Comparison
from ndae._studies.published.reproduction import Reproduction
from pmu_placement import Audit, Placement, plot_placement

HEADINGS = {
    "delta": "rotor angle (rad)",
    "omega": "speed (pu)",
    "voltage": "voltage (pu)",
    "seconds_per_frame": "time for a frame (s)",
}


def add_network(page: Page, case: Case, audit: Audit, placement: Placement | None = None) -> None:
    """The picture of the PMUs, and their audit."""
    page.heading("The network")
    try:
        page.figure(plot_placement(case, audit, placement), "The PMUs, what they see, and where they are weak.")
    except InputError as error:
        page.text(f"No picture: {error}.")
    page.items(str(audit).splitlines())


def placement_page(case: Case, audit: Audit, placement: Placement | None) -> Page:
    """A placement with its audit, or an audit alone."""
    seen = "The states are detectable" if audit.undetectable is not None else "One frame fixes every voltage"
    conclusion = [
        f"{placement or f'{len(audit.pmus)} PMUs: ' + ','.join(map(str, audit.pmus))}.",
        f"{seen}, so the placement passes its audit." if audit.passed else "The placement fails its audit.",
        f"{len(audit.critical_pmus)} of the PMUs cannot be lost without hiding a bus.",
    ]
    page = Page(f"PMU placement for {case.name}", conclusion)
    add_network(page, case, audit, placement)
    if placement:
        page.heading("PMUs and their channels")
        page.table(placement.to_frame())
    if audit.weakest:
        page.heading("Expected error in each rotor angle")
        page.table(pd.DataFrame(audit.weakest.items(), columns=["unit", "error (rad)"]))
    if audit.error is not None:
        options = [(f"a PMU at bus {bus}", left) for bus, left in (audit.next_pmus or {}).items()]
        options += [(f"channel {name}", left) for name, left in (audit.next_channels or {}).items()]
        rows = [
            (what, left, 100 * (1 - left / audit.error)) for what, left in sorted(options, key=lambda option: option[1])
        ]
        page.heading("What to add next")
        page.table(pd.DataFrame(rows, columns=["addition", "RMS error that is left (rad)", "reduction (%)"]))
    return page


def comparison_page(result: Comparison) -> Page:
    """Which estimator wins in what, then the errors and the states."""
    table, conclusion = result.table, []
    for column, heading in HEADINGS.items():
        if column in table and len(values := table[column].dropna().sort_values()):
            line = f"Best in {heading}: {values.index[0]}, with {values.iloc[0]:.2g}"
            other = "ndae" if "ndae" in values.index[1:] else values.index[1] if len(values) > 1 else None
            conclusion.append(line + (f"; {other} has {values[other]:.2g}." if other else "."))
    if "mechanical_inflation" in table and result.tuned:
        conclusion.append("The LAV filters were tuned against the truth; the observer was not.")
    page = Page(f"Estimators on {result.design.model.case.name}", conclusion)
    page.heading(f"RMS errors after {result.settle:g} s")
    page.table(table.filter(HEADINGS).rename(columns=HEADINGS).reset_index())
    page.figure(result.plot(), "Error norms over time.")
    name, estimate = next(iter(result.estimates.items()))
    page.heading("States")
    page.items(map(str, estimate.events))
    page.figure(estimate.plot(truth=result.truth), f"The estimates of {name} against the true states.")
    page.heading("The observer's certificate")
    page.items(result.design.guarantee.splitlines())
    return page


def reproduction_page(result: Reproduction) -> Page:
    """The findings, our figures beside the published ones, and the assumptions."""
    page = Page(result.title, result.findings or ["Every figure is reproduced."])
    page.heading("Our figures beside the published ones")
    page.table(result.table.rename(columns=HEADINGS))
    for caption, figure in result.figures.items():
        page.figure(figure, caption)
    page.heading("Assumptions")
    page.items(result.assumptions)
    return page
