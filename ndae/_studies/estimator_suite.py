"""The estimators by name, all with the same model, PMUs, weights and calibration."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from grid import Case, InputError, Recording, UnitOutput
from grid.support.inputs import as_options
from ndae._calibration.recording import calibrate_on_recording
from ndae._dae.accuracy import Accuracy
from ndae._dae.channels import Pmus
from ndae._dae.matrices import Matrices
from ndae._design.design import Design
from ndae._design.synthesis import design
from ndae._generators.fusion.fusion import detailed_model, fuse
from ndae._generators.observers.observer import METHODS, SPEEDS, estimate_locally
from ndae._numerics.arrays import Real
from ndae._results.trajectory import Trajectory, corrected_recording
from ndae._statistics.tuning import Tuning
from ndae._studies.baselines.central_ekf import CentralEkf
from ndae._studies.baselines.two_stage import TwoStage

_FILTERS = ("lav+ekf", "lav+ukf", "lav+hekf")
ESTIMATORS = ("ndae", *_FILTERS, *(f"{name}+inputs" for name in _FILTERS), "central-ekf")
LOCAL_ESTIMATORS = ("local", "ndae+local", *(f"local:{name}" for name in (*METHODS, *SPEEDS)))
_INFLATIONS = (0.3, 1, 3, 10, 30)


def check_estimators(names: Iterable[str]) -> None:
    """Refuse a name that is no estimator's."""
    known = (*ESTIMATORS, "ndae-decentralized", *LOCAL_ESTIMATORS)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"there is no estimator {unknown[0]}; choose from {', '.join(known)}")


def seen_part(truth: pd.DataFrame, made: Design) -> pd.DataFrame:
    """The truth without what the PMUs say nothing of: the weak units, and all outside the design's area."""
    model = made.model
    unseen = set(made.weak_units)
    if model.area:
        unseen |= {unit.name for unit in model.source.generators} - {unit.name for unit in model.units}
        unseen |= set(map(str, model.source.bus_index.keys() - set(model.area)))
    return truth[[name for name in truth if name.partition("_")[2] not in unseen]]


class EstimatorSuite:
    """Runs any estimator on the PMUs of one `design`, to which the `options` go."""

    def __init__(self, case: Case, pmus: Pmus, **options: Any) -> None:
        self._design = partial(design, case, pmus, **options)
        self.design = self._design()
        self._latest: tuple[Recording, Matrices, Recording] | None = None
        self._observed: tuple[Recording, Trajectory] | None = None
        self._tuning = as_options(Tuning, options.get("tuning"))

    @cached_property
    def _decentralized(self) -> Design:
        return self._design(structure="decentralized", areas=None, area_size=None, workers=None, scheduler=None)

    def _calibrated(
        self, recording: Recording, dispatch: Sequence[UnitOutput], accuracy: Accuracy
    ) -> tuple[Matrices, Recording]:
        """For the baselines: the grid as the observer finds it, and the frames as it corrects them."""
        if self._latest is None or self._latest[0] is not recording:
            if self._observed is None or self._observed[0] is not recording:
                self.estimate("ndae", recording, None, None, 0.0, None, dispatch, accuracy)
            assert self._observed is not None
            corrected = corrected_recording(self._observed[1], recording)
            found = calibrate_on_recording(self.design.matrices, corrected, dispatch, accuracy, self._tuning)
            self._latest = (
                recording,
                replace(found.matrices, tripped=frozenset()) if found else self.design.matrices,
                corrected,
            )
        return self._latest[1:]

    def estimate(
        self,
        name: str,
        recording: Recording,
        terminals: Recording | None,
        truth: pd.DataFrame | None,
        settle: float,
        start: Real | None = None,
        dispatch: Sequence[UnitOutput] = (),
        accuracy: Accuracy | None = None,
    ) -> tuple[Trajectory, dict[str, float]]:
        """An estimate, and a two-stage filter's process noise, which is tuned if there is a `truth`."""
        made = self._decentralized if name == "ndae-decentralized" else self.design
        observe = partial(made.estimate, check=False, dispatch=dispatch, accuracy=accuracy, tuning=self._tuning)
        if terminals is not None and name in LOCAL_ESTIMATORS:
            variant = name.partition(":")[2] or "auto"
            method, speed = ("auto", variant) if variant in SPEEDS else (variant, "tracker")
            run = estimate_locally(detailed_model(made.model), terminals, method, speed=speed)
            if name == "ndae+local":
                run = fuse(observe(recording, start), run)
            return run, {}
        if name == "ndae":
            self._observed = recording, observe(recording, start)
            return self._observed[1], {}
        if name.startswith("ndae"):
            return observe(recording, start), {}
        matrices, recording = self._calibrated(recording, dispatch, accuracy or Accuracy())
        if name == "central-ekf":
            return CentralEkf(matrices, made.integral).run(recording, start), {}
        baseline = TwoStage(matrices, name.split("+")[1], integral=name.endswith("+inputs"))
        run = baseline.run(recording, start) if truth is None else _tuned(baseline, recording, start, truth, settle)
        return run, dict(zip(("mechanical_inflation", "electrical_inflation"), baseline.inflation, strict=True))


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
