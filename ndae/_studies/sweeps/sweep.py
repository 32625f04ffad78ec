"""Running a study, and its tables."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grid.support.files import PathLike
from grid.support.notebook import summary_html
from grid.support.table_writers import write_table
from ndae._dae.model import Model
from ndae._numerics.workers import WorkerDied, run_tasks
from ndae._simulation.day import Day, Instruments
from ndae._studies.sweeps.journal import Journal
from ndae._studies.sweeps.run import COVERAGES, METRICS, execute, failure
from ndae._studies.sweeps.study import Run, Study, read_study
from ndae.models import MODELS
from pmu_placement import minimum_cover

FACTORS = ["placement", "noise", "parameter_error", "estimator"]
_RESAMPLES = 2000
# Fields that the first journals did not have. At their defaults they are no part of a key, so those still hold.
_LATER_FIELDS = (", tap_error=0.0", ", class_m=()")


@dataclass(frozen=True, repr=False)
class Sweep:
    """`case` is the grid's name. `runs` has a row for each run and estimator; `resumed` runs were done before."""

    study: Study
    case: str
    runs: pd.DataFrame
    resumed: int

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each error of each combination of factors, over the contingencies and seeds.

        The figures are over the runs whose status is ok; the interval is a 95 % bootstrap one for their mean.
        """
        rows = []
        for factors, group in self.runs.groupby(FACTORS, sort=False):
            counts = {
                status: int((group["status"] == status).sum()) for status in ("ok", "diverged", "unstable", "failed")
            }
            for metric in METRICS:
                values = group.loc[group["status"] == "ok", metric].dropna()
                figures = {"median": values.median(), "p95": values.quantile(0.95), "max": values.max()}
                figures = {"mean": values.mean(), **_interval(values.to_numpy())} | figures
                rows.append(dict(zip(FACTORS, factors, strict=True)) | {"metric": metric} | counts | figures)
        return pd.DataFrame(rows)

    def save(self, folder: PathLike) -> None:
        """Write `runs.csv` and `summary.csv`, and `timings.csv`, the only one that differs between attempts."""
        write_table(self.runs.drop(columns="seconds_per_frame"), Path(folder) / "runs.csv")
        write_table(self.summary, Path(folder) / "summary.csv")
        timings = self.runs.groupby(FACTORS, sort=False)["seconds_per_frame"].median()
        write_table(timings.reset_index(), Path(folder) / "timings.csv")

    def _repr_html_(self) -> str:
        return summary_html(
            f"Sweep of {self.case}", (), self.summary.drop(columns=["unstable", "failed", "p95", "max"])
        )

    def __repr__(self) -> str:
        return f"<Sweep of {self.case}: {len(self.runs) // len(self.study.estimators)} runs>"


def sweep(
    study: Study | PathLike,
    folder: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] = lambda message: None,
) -> Sweep:
    """Simulate and estimate every combination of a study's factors.

    Args:
        study: A `Study`, or its file.
        folder: For the results. Each run is recorded there as it ends, and is not run again, even if the study has
            grown since.
        workers: The number of local processes; by default, one for each core.
        scheduler: The address of a Dask scheduler to use in their place.
        progress: Is called with a line of text as the work goes on.

    Returns:
        Each run's errors, and their summary.
    """
    study = study if isinstance(study, Study) else read_study(study)
    model = Model(study.load_case())
    minimum = minimum_cover(model.case).buses if "minimum" in study.placements else ()
    runs = study.runs(model.case, minimum)
    model.case.require_buses({bus for run in runs for bus in run.placement})
    text = json.dumps(model.source.to_dict(), default=float)
    grid = hashlib.sha256(text.encode()).hexdigest()
    settings: tuple[Any, ...] = (
        grid,
        study.estimators,
        study.duration,
        study.rate,
        study.distribution,
        study.load_variation,
        study.settle,
        study.tune,
    )
    staging = study.day, study.instruments, study.dispatch
    if staging != (Day(), Instruments(), False):  # a study without these keeps the keys that its journal has
        settings += staging
    if study.common_variation or study.mistakes:
        settings += study.common_variation, study.mistakes
    keys = [_key(settings, run) for run in runs]
    journal = Journal(Path(folder) / "journal.jsonl")
    waiting = [k for k, key in enumerate(keys) if key not in journal.finished]

    used = {record.model for record in model.source.dynamics} & MODELS.keys()
    own_models = {name: MODELS[name] for name in used if not MODELS[name].__module__.startswith("ndae.")}
    plain, began = replace(study, contingencies=(), every=()), time.monotonic()
    tasks = ((text, own_models, plain, runs[k]) for k in waiting)
    if_lost = "; the finished runs are kept, and the same command resumes"
    for done, (k, rows) in enumerate(run_tasks(execute, tasks, workers, scheduler, if_lost) if waiting else (), 1):
        journal.add(keys[waiting[k]], failure(study, str(rows)) if isinstance(rows, WorkerDied) else rows)
        left = (time.monotonic() - began) / done * (len(waiting) - done)
        progress(f"{len(runs) - len(waiting) + done} of {len(runs)} runs, about {left:.0f} s to go")

    table: list[dict[str, Any]] = []
    for run, key in zip(runs, keys, strict=True):
        factors = run._asdict() | {"placement": " ".join(map(str, run.placement)), "contingency": run.contingency.name}
        table += [factors | row for row in journal.finished[key]]
    columns = [*runs[0]._fields, "estimator", "status", *METRICS, "seconds_per_frame", "message", *COVERAGES.values()]
    numbers = [*METRICS, "seconds_per_frame", *COVERAGES.values()]
    result = Sweep(
        study,
        model.case.name,
        pd.DataFrame(table, columns=columns).astype(dict.fromkeys(numbers, float)),
        len(runs) - len(waiting),
    )
    result.save(folder)
    return result


def _key(settings: tuple[Any, ...], run: Run) -> str:
    """What a journal knows a run by."""
    text = repr((settings, run))
    for unset in _LATER_FIELDS:
        text = text.replace(unset, "")
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _interval(values: np.ndarray) -> dict[str, float]:
    if len(values) < 2:
        return {"ci_low": np.nan, "ci_high": np.nan}
    draws = np.random.default_rng(0)
    low, high = np.quantile([draws.choice(values, len(values)).mean() for _ in range(_RESAMPLES)], [0.025, 0.975])
    return {"ci_low": low, "ci_high": high}
