"""One way to write any result's page."""

from collections.abc import Iterable

from grid import InputError
from grid.support.files import PathLike
from grid.support.inputs import (
    CaseLike,
    as_case,
)
from ndae._design.design import Design
from ndae._generators.validation.validate import Validation
from ndae._oscillations.study import Oscillations
from ndae._reports.design import design_page
from ndae._reports.estimate import estimate_page
from ndae._reports.oscillations import oscillations_page
from ndae._reports.results import comparison_page, placement_page, reproduction_page
from ndae._reports.sweep import sweep_page
from ndae._reports.validation import validation_page
from ndae._results.summary import PlotBuffer, Summary
from ndae._results.trajectory import Trajectory
from ndae._studies.compare import Comparison
from ndae._studies.published.reproduction import Reproduction
from ndae._studies.sweeps.sweep import Sweep
from pmu_placement import Audit, Placement, audit


def write_report(
    result: Design
    | Placement
    | Audit
    | Comparison
    | Sweep
    | Reproduction
    | Trajectory
    | Summary
    | Validation
    | Oscillations,
    path: PathLike,
    *,
    case: CaseLike | None = None,
    placement: Placement | None = None,
    command: str = "",
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write a result as one HTML page that needs no other file.

    Args:
        result: A design, an estimate, a placement, an audit, a validation, oscillations, a comparison, a sweep or a
            reproduction.
        path: The file to write.
        case: The grid of a placement or an audit.
        placement: The placement that an audit is of, for its roll-out.
        command: How the result was made, to print at the end.
        inputs: Files whose checksums to print there.
    """
    if isinstance(result, Placement | Audit):
        if case is None:
            raise InputError("the report of a placement needs its case")
        case = as_case(case)
        pair = (audit(case, result), result) if isinstance(result, Placement) else (result, placement)
        page = placement_page(case, *pair)
    elif isinstance(result, Trajectory):
        summary = Summary(PlotBuffer())
        summary.add(result)
        page = estimate_page(summary)
    elif isinstance(result, Summary):
        page = estimate_page(result)
    elif isinstance(result, Design):
        page = design_page(result)
    elif isinstance(result, Comparison):
        page = comparison_page(result)
    elif isinstance(result, Validation):
        page = validation_page(result)
    elif isinstance(result, Oscillations):
        page = oscillations_page(result)
    elif isinstance(result, Sweep):
        page = sweep_page(result)
    elif isinstance(result, Reproduction):
        page = reproduction_page(result)
    else:
        raise InputError(f"there is no report of a {type(result).__name__}")
    page.repeating(command, inputs)
    page.save(path)
