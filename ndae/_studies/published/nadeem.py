"""The study of Nadeem, Nugroho and Taha (arXiv 2206.07623), run again beside its published figures."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from grid import Case, Generator, load_case
from ndae._dae.options import ModelOptions
from ndae._dae.weights import Weights
from ndae._simulation.events import BusFault, LineFault, LoadStep, RenewableStep
from ndae._simulation.scenario import Noise, Scenario
from ndae._simulation.simulate import simulate
from ndae._studies.compare import compare
from ndae._studies.estimator_suite import ESTIMATORS
from ndae._studies.published.reproduction import Reproduction

PMUS_9 = (4, 6, 8)
PMUS_39 = (2, 6, 9, 10, 13, 14, 17, 19, 20, 22, 23, 25, 29)
_PUBLISHED_ESTIMATORS = ("ndae", "lav+ukf", "lav+ekf", "lav+hekf")
ASSUMPTIONS = (
    "60 frames/s and 30 s for every run, with seed 0. The source gives no frame rate.",
    "The controllers are those of the built-in cases. The source gives none for 9 buses.",
    "The 9-bus fault is at bus 5 on line 5-6 at 11 s, through j0.02 pu, cleared after 50 and 200 ms. The source gives "
    "no fault impedance.",
    "Known inputs (Case 1) means that every estimator has the controllers' models and set-points, and is "
    "told that the loads are exact.",
    "With unknown inputs the observer estimates them, and the published baselines hold them at their initial values.",
    "Process noise is the default weights' drift on angles, speeds and fluxes, not 5 % of the largest state change.",
    "Renewables are 20 % of each load, and the loads are raised so that the power flow stays as it is.",
    "Loads and renewables step at 3 s. Their noise is relative and white, with a variance of 0.002 times the larger "
    "step. In the series, renewables rise and loads fall by the stated share.",
    "The 39-bus disturbance at 3 s is a 100 ms fault at bus 16 through j0.02 pu. The estimators there have ninth-order "
    "units, except at bus 30, whose machine has no q-axis winding.",
    "Every state but the speeds starts up to 10 % off. The RMSE covers the whole run, that start included, and sums "
    "δ, ω in rad/s, E'q, E'd and the bus voltages. The other errors leave out the first 2 s.",
    "The observer solves P2, with the source's weights.",
    "The two-stage filters are tuned against the truth; the observer is not.",
)


@dataclass(frozen=True)
class _Run:
    name: str
    case: Case
    scenario: Scenario
    published: tuple[float, ...]
    options: dict[str, Any] = field(default_factory=dict)


def _with_renewables(case: Case) -> Case:
    plants = tuple(Generator(load.bus, "R", load.p / 4) for load in case.loads)
    loads = tuple(replace(load, p=1.25 * load.p) for load in case.loads)
    return replace(case, generators=case.generators + plants, loads=loads)


def _stepped(scenario: Scenario, renewables: float, loads: float) -> Scenario:
    steps = RenewableStep(time=3, change=renewables), LoadStep(time=3, change=loads)
    return replace(scenario, events=steps, load_variation=math.sqrt(0.002 * renewables), variation_time=1e-3)


def _runs() -> Iterator[_Run]:
    nine, large = load_case("wscc9"), load_case("ieee39")
    fault = LineFault(time=11, from_bus=5, to_bus=6, clear_near=0.05, clear_far=0.2, x=0.02)
    small = Scenario(duration=30, events=(fault,), pmus=PMUS_9, process_noise=1)
    full = ModelOptions(controllers=True)
    known = {"model": full, "integral": False, "weights": Weights(pmu=0.001, load=0.001, bus=0.001)}
    yield _Run("1-gaussian", nine, small, (0.031, 0.063, 0.064, 0.064), known)
    yield _Run("1-cauchy", nine, replace(small, noise=Noise("cauchy", 1e-7)), (0.062, 1.194, 1.144, 0.811), known)
    yield _Run("2", nine, small, (0.177, 0.353, 0.361, 0.269))
    yield _Run("3", _with_renewables(nine), _stepped(small, 0.03, -0.01), (0.333, 1.369, 1.451, 1.023))
    for percent, published in ((3, 0.403), (6, 0.424), (8, 0.519), (10, 0.508), (15, 0.619)):
        yield _Run(
            f"step-{percent}", _with_renewables(nine), _stepped(small, percent / 100, -percent / 100), (published,)
        )
    big = replace(small, events=(BusFault(time=3, bus=16, x=0.02),), pmus=PMUS_39, noise=Noise(sigma=0.01))
    ninth = {"model": full, "weights": Weights(pmu=0.01)}
    yield _Run("4", large, big, (5.278,), ninth)
    yield _Run("5", _with_renewables(large), _stepped(big, 0.03, -0.01), (9.248,), ninth)


def nadeem(progress: Callable[[str], None]) -> Reproduction:
    """Run Cases 1 to 5 and the series of steps."""
    tables, figures = [], {}
    for run in _runs():
        progress(f"case {run.name}")
        names = _PUBLISHED_ESTIMATORS if run.name.startswith(("step", "1")) else ESTIMATORS
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*taken as negative loads")  # the study's renewables
            staged = simulate(run.case, run.scenario)
            options: dict[str, Any] = {"as_filed": True, "problem": "P2", "weights": Weights(pmu=0.001)} | run.options
            result = compare(run.case, staged.pmu, staged.truth, estimators=names, start_error=0.1, **options)
        figures[f"Case {run.name}: error norms over time."] = result.plot()
        published = pd.Series(dict(zip(_PUBLISHED_ESTIMATORS, run.published, strict=False)))
        tables.append(result.table.assign(case=run.name, published_rmse=published).reset_index())
    table = pd.concat(tables, ignore_index=True)
    table = table[["case", "estimator", "published_rmse", "rmse", "delta", "omega", "voltage", "seconds_per_frame"]]
    return Reproduction("The study of Nadeem, Nugroho and Taha", table, list(_findings(table)), ASSUMPTIONS, figures)


def _findings(table: pd.DataFrame) -> Iterator[str]:
    for name, rows in table.set_index("estimator").groupby("case", sort=False):
        columns = ("rmse", "delta", "omega", "voltage")
        wins = [f"{rows[c].idxmin()} in {c}" for c in columns if rows[c].idxmin() != "ndae"]
        verdict = f"a baseline beats the observer: {', '.join(wins)}" if wins else "the observer is best in every error"
        ratios = (rows["rmse"] / rows["published_rmse"]).dropna()
        missed = [f"{estimator} {ratio:.2g}" for estimator, ratio in ratios.items() if not 0.5 <= ratio <= 2]
        match = f"Not reproduced within a factor of 2 (ours over published): {', '.join(missed)}"
        yield f"Case {name}: {verdict}. {match if missed else 'The published RMSE is within a factor of 2 of ours'}."
