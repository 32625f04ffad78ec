"""The page of a model review."""

import pandas as pd

from grid.support.messages import listing
from ndae._generators.validation.review import MachineReview
from ndae._generators.validation.validate import Validation
from ndae._reports.page import Page

_MOST_PLOTS = 30
_MEANINGS = {"fail": "fail", "pass": "pass", "inconclusive": "cannot be judged from these events"}


def validation_page(validation: Validation) -> Page:
    """The verdicts, and then each unit's plots and values, with the failed ones first."""
    machines = validation.machines
    groups = {
        verdict: [name for name, machine in machines.items() if machine.verdict == verdict] for verdict in _MEANINGS
    }
    conclusion = [
        f"These units {_MEANINGS[verdict]}: {listing(units, 40)}." for verdict, units in groups.items() if units
    ]
    page = Page(f"Model validation for {validation.source.name}", conclusion)
    page.text(
        "Each unit's recorded voltage is played into its model, and the model's P and Q are set beside the recorded "
        "ones. A mismatch is the RMS error as a share of the RMS swing. Values are on each unit's own base, and their "
        "uncertainties are two standard deviations."
    )
    page.table(pd.DataFrame([_summary(name, machine) for name, machine in machines.items()]))
    for k, name in enumerate(name for names in groups.values() for name in names):
        review = machines[name]
        page.heading(f"Unit {name}: {review.verdict}")
        page.items(review.notes)
        if review._play_ins and k < _MOST_PLOTS:
            page.figure(validation.plot(name), f"The play-in of unit {name}.")
        if review.suspects or review.parameters:
            page.table(_values(review))
    return page


def _summary(name: str, review: MachineReview) -> dict[str, str]:
    row = {"unit": name, "verdict": review.verdict, "likeliest causes": ", ".join(review.suspects)}
    for title, shares in (("mismatch", review.mismatch), ("after the fit", review.fitted_mismatch)):
        row[title] = ", ".join(f"{part.upper()} {share:.0%}" for part, share in shares.items())
    return row


def _values(review: MachineReview) -> pd.DataFrame:
    rows = []
    for name, parameter in (review.suspects | review.parameters).items():
        given = review.catalogue[name]
        change = f"{parameter.value / given - 1:+.1%}" if parameter.value is not None and given else ""
        suspect = "yes" if name in review.suspects else ""
        if suspect and parameter.value is not None and abs(parameter.value - given) < (parameter.uncertainty or 0):
            suspect = "not once the others are fitted"
        rows.append(
            {
                "parameter": name,
                "catalogue": f"{given:.4g}",
                "fitted": str(parameter),
                "change": change,
                "contradicted": suspect,
            }
        )
    return pd.DataFrame(rows)
