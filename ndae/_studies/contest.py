"""The estimators by name, all with the same model, PMUs and weights."""

import itertools
import math
from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from grid import Case, InputError, Recording
from ndae._dae.channels import Pmus
from ndae._design.synthesis import design
from ndae._generators.observers.fusion import fuse
from ndae._generators.observers.observer import METHODS, SPEEDS, estimate_locally
from ndae._numerics.arrays import Real
from ndae._observer.observer import Observer
from ndae._results.trajectory import Trajectory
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


class Contest:
    """Runs any estimator on the PMUs of one `design`, to which the `options` go."""

    def __init__(self, case: Case, pmus: Pmus, **options: Any) -> None:
        self._design = partial(design, case, pmus, **options)
        self.design = self._design()

    @cached_property
    def _observer(self) -> Observer:
        return self.design.observer()

    @cached_property
    def _decentralized(self) -> Observer:
        return self._design(structure="decentralized").observer()

    def estimate(
        self,
        name: str,
        recording: Recording,
        terminals: Recording | None,
        truth: pd.DataFrame | None,
        settle: float,
        start: Real | None = None,
    ) -> tuple[Trajectory, dict[str, float]]:
        """An estimate, and a two-stage filter's process noise, which is tuned if there is a `truth`."""
        made = self.design
        if terminals is not None and name in LOCAL_ESTIMATORS:
            variant = name.partition(":")[2] or "auto"
            method, speed = ("auto", variant) if variant in SPEEDS else (variant, "tracker")
            run = estimate_locally(made.model, terminals, method, speed=speed)
            return fuse(self._observer.run(recording, start), run) if name == "ndae+local" else run, {}
        if name == "central-ekf":
            return CentralEkf(made.matrices, made.integral).run(recording, start), {}
        if name.startswith("ndae"):
            return (self._observer if name == "ndae" else self._decentralized).run(recording, start), {}
        baseline = TwoStage(made.matrices, name.split("+")[1], integral=name.endswith("+inputs"))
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
