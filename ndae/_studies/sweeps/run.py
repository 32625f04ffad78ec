"""One run of a study. Its result depends on nothing but its arguments."""

import json
import threading
import warnings
import zlib
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from grid import Case, pmu_channels
from ndae._calibration.problem import LEAST_NOISE
from ndae._dae.accuracy import Accuracy
from ndae._dae.model import Model
from ndae._dae.options import ModelOptions
from ndae._dae.weights import Weights
from ndae._numerics.threads import one_thread
from ndae._simulation.events import NetworkChange
from ndae._simulation.machine_data import with_scaled_machines
from ndae._simulation.random_mistakes import draw_mistakes
from ndae._simulation.simulate import simulate
from ndae._studies.estimator_suite import EstimatorSuite, seen_part
from ndae._studies.sweeps.study import Run, Study
from ndae.models import MODELS, Device

METRICS = ("delta", "omega", "voltage")
COVERAGES = {"delta": "delta_within_2sigma", "omega": "omega_within_2sigma"}
_DIVERGED = {"delta": 0.5, "omega": 0.01, "voltage": 0.5}
_ONE_AT_A_TIME = threading.Lock()  # a Dask worker's threads share the cached estimators


def execute(case_text: str, own_models: dict[str, type[Device]], study: Study, run: Run) -> list[dict[str, Any]]:
    """A row for each estimator. Its `status` is ok, diverged, unstable (the grid itself) or failed."""
    # More threads would take sums in another order, which would change the last digits.
    with _ONE_AT_A_TIME, one_thread(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        MODELS.update(own_models)  # a worker has not run the user's file
        try:
            draws = np.random.default_rng([run.seed, zlib.crc32(run.contingency.name.encode())])
            scenario = replace(study.scenario(run), seed=int(draws.integers(2**62)))
            model = _true_model(case_text)
            if run.parameter_error:
                model = Model(perturbed(model.source, run.parameter_error, draws), model.options)
            if study.mistakes:
                channels, count = pmu_channels(model.case, run.placement), int(draws.integers(study.mistakes)) + 1
                mistakes = draw_mistakes(model, channels, study.rate or model.case.frequency, count, draws)
                scenario = replace(scenario, events=(*scenario.events, *mistakes))
            staged = simulate(model, scenario)
            if staged.out_of_step is not None:
                return failure(study, f"the machines lose synchronism at {staged.out_of_step:.2f} s", "unstable")
            noise = max(run.noise, LEAST_NOISE) if study.instruments.noise_spread == 1 else None
            suite = _estimator_suite(case_text, run.placement, noise, staged.pmu.rate)
            truth = seen_part(staged.truth.to_frame(), suite.design)
            dispatch = staged.dispatch if study.dispatch else ()
            accuracy = _accuracy(study, run)
        except Exception as error:
            return failure(study, _reason(error))
        rows = []
        for name in study.estimators:
            try:
                estimate = suite.estimate(
                    name,
                    staged.pmu,
                    staged.terminals,
                    truth if study.tune else None,
                    study.settle,
                    dispatch=dispatch,
                    accuracy=accuracy,
                )[0]
                errors = {
                    kind: error for kind, error in estimate.errors(truth, study.settle).items() if kind in METRICS
                }
                status = "ok" if all(error < _DIVERGED[kind] for kind, error in errors.items()) else "diverged"
                shares = estimate.coverage(truth, study.settle) if estimate.error_model else {}
                errors |= {column: shares[kind] for kind, column in COVERAGES.items() if kind in shares}
                rows.append(
                    {"estimator": name, "status": status, **errors, "seconds_per_frame": estimate.seconds_per_frame}
                )
            except Exception as error:
                rows.append({"estimator": name, "status": "failed", "message": _reason(error)})
        return rows


def _accuracy(study: Study, run: Run) -> Accuracy:
    """The deviations of the study's even draws. Instruments and lines that it leaves exact keep the defaults.

    So do the taps and the shunts that it stages one by one. If it stages none, they are exact.
    """
    channel = max(study.instruments.ratio_error, np.radians(study.instruments.phase_error)) / np.sqrt(3)
    line, machine = study.day.line_error / np.sqrt(3), run.parameter_error / np.sqrt(3)
    is_staged = study.mistakes or any(isinstance(event, NetworkChange) for event in run.contingency.events)
    tap, shunt = (Accuracy.tap, Accuracy.shunt) if is_staged else (study.day.tap_error / np.sqrt(3), 0.0)
    return Accuracy(channel or Accuracy.channel, line or Accuracy.line, machine, tap, shunt)


def failure(study: Study, message: str, status: str = "failed") -> list[dict[str, Any]]:
    """The rows of a run that gave no estimates."""
    return [{"estimator": name, "status": status, "message": message} for name in study.estimators]


def perturbed(case: Case, share: float, draws: np.random.Generator) -> Case:
    """The case with each machine parameter off by a share drawn evenly up to this one."""
    return with_scaled_machines(case, lambda position, name: draws.uniform(1 - share, 1 + share))


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, ValueError) else repr(error)


@lru_cache(1)
def _true_model(case_text: str) -> Model:
    return Model(Case.from_dict(json.loads(case_text)), ModelOptions(controllers=True))


@lru_cache(4)
def _estimator_suite(case_text: str, pmus: tuple[int, ...], noise: float | None, rate: float) -> EstimatorSuite:
    """Designed on the case as filed. With no `noise`, the estimators measure each channel's."""
    weights = Weights() if noise is None else Weights(pmu=noise)
    return EstimatorSuite(_true_model(case_text).source, pmus, rate=rate, weights=weights)
