"""A case's dynamics in the form that placement takes."""

from grid import Case, InputError, pmu_channels
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model, ModelOptions
from ndae._dae.weights import Weights
from pmu_placement import LinearModel

MOST_VARIABLES = 800


def linear_model(case: Case, *, model: ModelOptions | None = None, weights: Weights | None = None) -> LinearModel:
    """The system that `design` would certify, with a PMU at every bus, for `place_for_dynamics` and `audit`."""
    built = Model(case, model)
    if len(built.z0) > MOST_VARIABLES:
        raise InputError(f"{case.name} has {len(built.z0)} states; placement for the dynamics takes {MOST_VARIABLES}")
    channels = pmu_channels(built.case, built.buses)
    return LinearModel(Matrices(built, channels, weights or Weights(), case.frequency).system(), channels)
