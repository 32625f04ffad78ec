"""The written result of a reproduced study."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from grid._files import PathLike, atomic_write, write_csv


class Report(NamedTuple):
    """Our figures beside the published ones, what they show, and what had to be assumed."""

    table: pd.DataFrame
    findings: Iterable[str]
    assumptions: Iterable[str]

    def save(self, folder: PathLike) -> str:
        """Write `results.csv` and `report.txt`, and return the latter's text."""
        sections = [self.table.to_string(index=False, na_rep="", float_format="{:.4g}".format)]
        for title, lines in (("Findings", self.findings), ("Assumptions", self.assumptions)):
            sections.append("\n".join([title, *(f"- {line}" for line in lines)]))
        write_csv(self.table, Path(folder) / "results.csv")
        with atomic_write(Path(folder) / "report.txt") as scratch:
            scratch.write_text(text := "\n\n".join(sections) + "\n", encoding="utf-8")
        return text
