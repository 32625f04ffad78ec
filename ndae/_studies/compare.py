"""The observer beside the Kalman baselines, on the same data and the same models."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from grid import DataWarning, InputError
from grid.support.files import PathLike
from grid.support.inputs import (
    CaseLike,
    DispatchLike,
    Fields,
    RecordingLike,
    as_case,
    as_dispatch,
    as_recording,
)
from grid.support.notebook import summary_html
from grid.support.table_writers import write_table
from lmi.support.goal import DEFAULT_SOLVER, PAPER_WEIGHTS, Method, Problem
from ndae._dae.options import ModelOptions
from ndae._dae.weights import Weights
from ndae._design.areas.synthesis import AreasLike
from ndae._design.central.own_bound import LipschitzLike
from ndae._design.conditions import OperatingConditions
from ndae._design.design import Design
from ndae._design.synthesis import CENTRAL_IF_IT_FITS, BoxLike, Structure
from ndae._results.plots import plot_errors, save_figure
from ndae._results.trajectory import States, Trajectory, as_table, state_errors
from ndae._statistics.tuning import Tuning
from ndae._studies.estimator_suite import ESTIMATORS, LOCAL_ESTIMATORS, EstimatorSuite, check_estimators, seen_part

_SHORT_RUN = 0.1  # s; in less, a process's first use of its code and memory adds up to half to the time


@dataclass(frozen=True, repr=False)
class Comparison:
    """Each estimator's trajectory, and a `table` with a row of RMS errors, `rmse` and time for each."""

    estimates: dict[str, Trajectory]
    truth: pd.DataFrame
    table: pd.DataFrame
    design: Design
    settle: float
    tuned: bool

    def save(self, folder: PathLike) -> None:
        """Write `comparison.csv`, `errors.png`, and each estimator's states as a table and a plot, in `folder`."""
        folder = Path(folder)
        write_table(self.table.reset_index(), folder / "comparison.csv")
        self.plot(folder / "errors.png")
        for name, estimate in self.estimates.items():
            estimate.save(folder / f"{name}.csv")
            estimate.plot(folder / f"{name}.png", self.truth)

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw each estimator's errors over time, and save the figure if a `path` is given."""
        errors = {name: state_errors(run.to_frame(), self.truth) for name, run in self.estimates.items()}
        return save_figure(plot_errors(self.truth["time"].to_numpy(), errors), path)

    def _repr_html_(self) -> str:
        table = self.table.filter(["delta", "omega", "voltage", "seconds_per_frame"])
        return summary_html(f"RMS errors after {self.settle:g} s, in rad and pu", (), table)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self.estimates)}>"


def compare(
    case: CaseLike,
    recording: RecordingLike,
    truth: States,
    *,
    terminals: RecordingLike | None = None,
    dispatch: DispatchLike = (),
    estimators: Sequence[str] = ESTIMATORS,
    tune: bool = True,
    settle: float = 2.0,
    start_error: float = 0.0,
    seed: int = 0,
    progress: Callable[[str], None] = lambda message: None,
    as_filed: bool = False,
    area: Iterable[int] = (),
    structure: Structure = CENTRAL_IF_IT_FITS,
    areas: AreasLike = None,
    area_size: int | None = None,
    box: BoxLike = None,
    lipschitz: LipschitzLike | None = None,
    over: OperatingConditions | Fields | None = None,
    discrete: bool = False,
    model: ModelOptions | Fields | None = None,
    weights: Weights | Fields | None = None,
    state_weights: Mapping[str, float] | None = None,
    rate: float | None = None,
    integral: bool = True,
    input_decay: float = 0.0,
    method: Method = "auto",
    problem: Problem = "P1",
    backoff: float = 1.5,
    decay: float = 0.0,
    gain_limit: float = math.inf,
    gamma_limit: float = math.inf,
    pole_limit: float = math.inf,
    damping: float = 0.0,
    p2_weights: tuple[float, float, float] = PAPER_WEIGHTS,
    solver: str = DEFAULT_SOLVER,
    tuning: Tuning | Fields | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Run the observer and the Kalman baselines on one recording, and score them against the true states.

    All get the same model and weights, and the operating point and the channels' errors that are fitted to the
    recording. The arguments from `as_filed` on are those of `design`, and make the observer.

    Args:
        case: A case with dynamic data, or a built-in case's name.
        recording: A recording, its file or files, or a DataFrame with the standard column names.
        truth: The true states: a simulation's `truth`, a DataFrame, or a file.
        terminals: A recording of the generators' own PMUs, for the local estimators.
        dispatch: The units' output near the start, as SCADA gives it: from `read_dispatch`, or the file.
        estimators: Their names, such as "ndae" and "lav+ekf".
        tune: Give each two-stage filter the process noise that does best against the truth, which is more than it could
            know in service. The observer is never tuned.
        settle: The seconds at the start that are left out of the errors.
        start_error: All start from the same state, in which each variable but the speeds is off by up to this share.
        seed: For drawing that start.
        progress: Is called with a line of text as the work goes on.

    Returns:
        Each estimator's states, and a table of errors and times.
    """
    check_estimators(estimators)
    if terminals is None and set(estimators) & set(LOCAL_ESTIMATORS):
        raise InputError("the local estimators need a recording of the generators' terminals")
    case = as_case(case)
    recording, dispatch = as_recording(recording, case), as_dispatch(dispatch, case)
    terminals = None if terminals is None else as_recording(terminals, case)
    suite = EstimatorSuite(
        case,
        recording,
        dispatch=() if as_filed else dispatch,
        as_filed=as_filed,
        area=area,
        structure=structure,
        areas=areas,
        area_size=area_size,
        box=box,
        lipschitz=lipschitz,
        over=over,
        discrete=discrete,
        model=model,
        weights=weights,
        state_weights=state_weights,
        rate=rate,
        integral=integral,
        input_decay=input_decay,
        method=method,
        problem=problem,
        backoff=backoff,
        decay=decay,
        gain_limit=gain_limit,
        gamma_limit=gamma_limit,
        pole_limit=pole_limit,
        damping=damping,
        p2_weights=p2_weights,
        solver=solver,
        tuning=tuning,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )
    truth = seen_part(as_table(truth), suite.design)
    built, start = suite.design.model, None
    if start_error:
        off = np.random.default_rng(seed).uniform(-start_error, start_error, len(built.z0))
        start = built.z0 * (1 + off * ((built.kinds != "speed") & ~built.is_input))
    estimates, rows = {}, {}
    for name in estimators:
        progress(f"running {name}")
        try:
            run, settings = suite.estimate(name, recording, terminals, truth if tune else None, settle, start, dispatch)
        except InputError as error:
            if not name.startswith("lav"):
                raise
            warnings.warn(f"{error}; they are left out", DataWarning, 2)
            continue
        estimates[name] = run
        again = partial(suite.estimate, name, recording, terminals, None, settle, start, dispatch)
        figures = {"rmse": published_rmse(run, truth), "seconds_per_frame": _frame_time(run, again)}
        rows[name] = run.errors(truth, settle) | figures | settings
    if not rows:
        raise InputError("none of the estimators can run with these PMUs")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")
    return Comparison(estimates, truth, table, suite.design, settle, tune)


def _frame_time(run: Trajectory, again: Callable[[], tuple[Trajectory, object]]) -> float:
    """That of this run; or, if it was too short to be timed once, the median of three."""
    if run.seconds_per_frame * len(run.time) + run.calibration_seconds > _SHORT_RUN:
        return run.seconds_per_frame
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the first run has given them
        return float(np.median([timed.seconds_per_frame for timed in (run, again()[0], again()[0])]))


def published_rmse(estimate: Trajectory, truth: pd.DataFrame) -> float:
    """√(Σ over states of the mean of e²) over the whole run: δ, ω in rad/s, E'q, E'd and the bus voltages."""
    errors = state_errors(estimate.to_frame(), truth)
    weights = {"delta": 1, "omega": 2 * math.pi * estimate.model.case.frequency, "eq1": 1, "ed1": 1, "voltage": 1}
    return math.sqrt(sum(((w * errors[kind]) ** 2).mean(axis=0).sum() for kind, w in weights.items() if kind in errors))
