"""The page of a recording's oscillations."""

import pandas as pd

from grid.support.clock import clock_text
from grid.support.drawing import MOST_BUSES
from ndae._oscillations.plots import plot_inputs, plot_on_network, plot_shape
from ndae._oscillations.result import Oscillation
from ndae._oscillations.study import Oscillations
from ndae._reports.page import Page
from ndae._results.trajectory import Trajectory

_MOST_SECTIONS, _MOST_FLOWS = 5, 10


def oscillations_page(found: Oscillations) -> Page:
    """What is forced and by whom, all the oscillations, and then the shape and the sources of the first few."""
    forced = [line.strip() for oscillation in found if oscillation.forced for line in str(oscillation).splitlines()]
    page = Page("Oscillations", [*(forced or ["No forced oscillation was found."]), *found.notes])
    page.figure(found.plot(), "The recording, the band of each of its first oscillations, and its spectrum over time.")
    if found:
        table = found.to_frame().assign(
            hertz=[f"{each.hertz:.3f} ± {each.hertz_uncertainty:.3f}" for each in found],
            damping=[f"{each.damping:.1%} ± {each.damping_uncertainty:.1%}" for each in found],
            forced=["yes" if oscillation.forced else "no" for oscillation in found],
            start=[clock_text(oscillation.start) for oscillation in found],
            end=[clock_text(oscillation.end) for oscillation in found],
        )
        table = table.drop(columns=["hertz_uncertainty", "damping_uncertainty"])
        if any(oscillation.model_mode for oscillation in found):
            table["the model's mode"] = [str(oscillation.model_mode or "") for oscillation in found]
        page.table(table.rename(columns={"hertz": "Hz", "amplitude": "amplitude (pu)", "largest_in": "largest in"}))
    for detailed in found.found[:_MOST_SECTIONS]:
        page.heading(f"{detailed.hertz:.3f} Hz: {'forced' if detailed.forced else 'a mode of the grid'}")
        if detailed.sources and found.estimate:
            _add_sources(page, detailed, found.estimate)
        if flows := list(detailed.energy_flow.items())[:_MOST_FLOWS]:
            page.text("The dissipating energy flow leaves a source. It is positive in the direction of the current.")
            page.table(pd.DataFrame(flows, columns=["current", "energy flow (pu·rad/s)"]))
        if len(detailed.shape) > 1:
            page.figure(plot_shape(detailed), "Its shape: the size and the phase of the swing in each voltage's angle.")
    return page


def _add_sources(page: Page, oscillation: Oscillation, estimate: Trajectory) -> None:
    sources, case = oscillation.sources, estimate.model.flow.case
    rows = {
        "source": [str(source) for source in sources],
        "evidence": [f"{source.evidence:.0f}" for source in sources],
        "forcing (pu)": [source.amplitude for source in sources],
        "cannot be told from": ["" if source.rival_of is None else str(sources[source.rival_of]) for source in sources],
    }
    page.table(pd.DataFrame(rows))
    if len(case.buses) <= MOST_BUSES:
        page.figure(plot_on_network(case, oscillation), "The sources on the network, and the shape at the PMUs.")
    for unit in dict.fromkeys(source.unit for source in sources if source.unit and source.rival_of is None):
        page.figure(plot_inputs(estimate, unit), f"What the observer estimates to drive unit {unit}.")
