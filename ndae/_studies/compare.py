"""The observer beside the Kalman baselines, on the same data and the same models."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grid import Case, DataWarning, InputError, Recording
from grid._files import PathLike, write_csv
from ndae._arrays import Real
from ndae._baselines.central_ekf import CentralEkf
from ndae._baselines.two_stage import TwoStage
from ndae._design.synthesis import design
from ndae._local.fusion import fuse
from ndae._local.observer import METHODS, SPEEDS, estimate_locally
from ndae._plots import plot_errors, save_figure
from ndae._trajectory import Trajectory, as_table, state_errors

FILTERS = ("lav+ekf", "lav+ukf", "lav+hekf")
ESTIMATORS = ("ndae", *FILTERS, *(f"{name}+inputs" for name in FILTERS), "central-ekf")
LOCAL_ESTIMATORS = ("local", "ndae+local", *(f"local:{name}" for name in (*METHODS, *SPEEDS)))
_INFLATIONS = (0.3, 1, 3, 10, 30)


@dataclass(frozen=True)
class Comparison:
    """Each estimator's trajectory, and a `table` with a row of RMS errors, `rmse` and time for each."""

    estimates: dict[str, Trajectory]
    truth: pd.DataFrame
    table: pd.DataFrame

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
    """
    if unknown := [name for name in estimators if name not in ESTIMATORS + LOCAL_ESTIMATORS]:
        raise InputError(f"there is no estimator {unknown[0]}; choose from {', '.join(ESTIMATORS + LOCAL_ESTIMATORS)}")
    if terminals is None and set(estimators) & set(LOCAL_ESTIMATORS):
        raise InputError("the local estimators need a recording of the generators' terminals")
    truth = as_table(truth)
    made = design(case, recording, progress=progress, **options)
    model, start = made.model, None
    if start_error:
        off = np.random.default_rng(seed).uniform(-start_error, start_error, len(model.z0))
        start = model.z0 * (1 + off * ((model.kinds != "speed") & ~model.is_input))
    estimates, rows = {}, {}
    for name in estimators:
        progress(f"running {name}")
        row: dict[str, float] = {}
        if terminals is not None and name in LOCAL_ESTIMATORS:
            variant = name.partition(":")[2] or "auto"
            method, speed = ("auto", variant) if variant in SPEEDS else (variant, "tracker")
            run = estimate_locally(model, terminals, method, speed=speed)
            run = fuse(made.estimate(recording, start), run) if name == "ndae+local" else run
        elif name in ("ndae", "central-ekf"):
            run = (made.observer() if name == "ndae" else CentralEkf(made.matrices, made.integral)).run(
                recording, start
            )
        else:
            try:
                baseline = TwoStage(made.matrices, name.split("+")[1], integral=name.endswith("+inputs"))
            except InputError as error:
                warnings.warn(f"{error}; they are left out", DataWarning, 2)
                continue
            run = _tuned(baseline, recording, start, truth, settle) if tune else baseline.run(recording, start)
            row["mechanical_inflation"], row["electrical_inflation"] = baseline.inflation
        estimates[name] = run
        figures = {"rmse": published_rmse(run, truth), "seconds_per_frame": run.seconds_per_frame}
        rows[name] = run.errors(truth, settle) | figures | row
    if not rows:
        raise InputError("none of the estimators can run with these PMUs")
    return Comparison(estimates, truth, pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator"))


def published_rmse(estimate: Trajectory, truth: pd.DataFrame) -> float:
    """√(Σ over states of the mean of e²) over the whole run: δ, ω in rad/s, E'q, E'd and the bus voltages."""
    errors = state_errors(estimate.to_frame(), truth)
    weights = {"delta": 1, "omega": 2 * math.pi * estimate.model.case.frequency, "eq1": 1, "ed1": 1, "voltage": 1}
    return math.sqrt(sum(((w * errors[kind]) ** 2).mean(axis=0).sum() for kind, w in weights.items() if kind in errors))


def _tuned(
    baseline: TwoStage, recording: Recording, start: Real | None, truth: pd.DataFrame, settle: float
) -> Trajectory:
    """The run with the smallest product of the angle and speed errors, over a grid of process noises."""
    first = baseline.run(recording, start)
    phasors = np.hstack([first.voltage, first.current])
    judged = truth.filter(regex="^(time|delta_.*|omega_.*)$")
    runs = {}
    for baseline.inflation in itertools.product(_INFLATIONS, _INFLATIONS):  # noqa: B020
        run = Trajectory(first.model, first.time, baseline.refilter(phasors, first.variables[0]))
        runs[baseline.inflation] = np.nan_to_num(math.prod(run.errors(judged, settle).values()), nan=math.inf)
    baseline.inflation = min(runs, key=runs.__getitem__)
    return baseline.run(recording, start)
