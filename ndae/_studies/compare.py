"""The observer beside the Kalman baselines, on the same data and the same models."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grid import Case, DataWarning, InputError, Recording, UnitOutput
from grid.support.files import PathLike, write_csv
from ndae._design.design import Design
from ndae._results.plots import plot_errors, save_figure
from ndae._results.trajectory import Trajectory, as_table, state_errors
from ndae._studies.contest import ESTIMATORS, LOCAL_ESTIMATORS, Contest, check_estimators, seen_part


@dataclass(frozen=True)
class Comparison:
    """Each estimator's trajectory, and a `table` with a row of RMS errors, `rmse` and time for each."""

    estimates: dict[str, Trajectory]
    truth: pd.DataFrame
    table: pd.DataFrame
    design: Design
    settle: float
    tuned: bool

    def save(self, folder: PathLike) -> None:
        """Write `comparison.csv`, `errors.png`, and each estimator's states as a table and a plot."""
        folder = Path(folder)
        write_csv(self.table.reset_index(), folder / "comparison.csv")
        self.plot(folder / "errors.png")
        for name, estimate in self.estimates.items():
            estimate.save(folder / f"{name}.csv")
            estimate.plot(folder / f"{name}.png", self.truth)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw each estimator's error norms over time."""
        errors = {name: state_errors(run.to_frame(), self.truth) for name, run in self.estimates.items()}
        return save_figure(plot_errors(self.truth["time"].to_numpy(), errors), path)


def compare(
    case: Case,
    recording: Recording,
    truth: Trajectory | pd.DataFrame,
    *,
    terminals: Recording | None = None,
    dispatch: Sequence[UnitOutput] = (),
    estimators: Sequence[str] = ESTIMATORS,
    tune: bool = True,
    settle: float = 2.0,
    start_error: float = 0.0,
    seed: int = 0,
    progress: Callable[[str], None] = lambda message: None,
    **options: Any,
) -> Comparison:
    """Run the estimators on one recording, and score them from `settle` seconds on. `options` go to `design`.

    With `tune`, each two-stage filter gets the process noise that does best against the truth, which is more than
    it could know in service; the observer is never tuned. With `start_error`, all start from the same state, each
    variable but the speeds off by up to that share, drawn with `seed`. The local estimators take `terminals`.
    All get the operating point and the channels' errors that are fitted to the recording and the `dispatch`.
    """
    check_estimators(estimators)
    if terminals is None and set(estimators) & set(LOCAL_ESTIMATORS):
        raise InputError("the local estimators need a recording of the generators' terminals")
    if not options.get("as_filed"):
        options["dispatch"] = dispatch
    contest = Contest(case, recording, progress=progress, **options)
    truth = seen_part(as_table(truth), contest.design)
    model, start = contest.design.model, None
    if start_error:
        off = np.random.default_rng(seed).uniform(-start_error, start_error, len(model.z0))
        start = model.z0 * (1 + off * ((model.kinds != "speed") & ~model.is_input))
    estimates, rows = {}, {}
    for name in estimators:
        progress(f"running {name}")
        try:
            run, settings = contest.estimate(
                name, recording, terminals, truth if tune else None, settle, start, dispatch
            )
        except InputError as error:
            if not name.startswith("lav"):
                raise
            warnings.warn(f"{error}; they are left out", DataWarning, 2)
            continue
        estimates[name] = run
        figures = {"rmse": published_rmse(run, truth), "seconds_per_frame": run.seconds_per_frame}
        rows[name] = run.errors(truth, settle) | figures | settings
    if not rows:
        raise InputError("none of the estimators can run with these PMUs")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")
    return Comparison(estimates, truth, table, contest.design, settle, tune)


def published_rmse(estimate: Trajectory, truth: pd.DataFrame) -> float:
    """√(Σ over states of the mean of e²) over the whole run: δ, ω in rad/s, E'q, E'd and the bus voltages."""
    errors = state_errors(estimate.to_frame(), truth)
    weights = {"delta": 1, "omega": 2 * math.pi * estimate.model.case.frequency, "eq1": 1, "ed1": 1, "voltage": 1}
    return math.sqrt(sum(((w * errors[kind]) ** 2).mean(axis=0).sum() for kind, w in weights.items() if kind in errors))
