"""A case's dynamics in the form that placement takes."""

from grid import Case, InputError, find_channels, pmu_channels
from ndae._calibration.angle_errors import StaticAngleErrors
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model, ModelOptions
from ndae._dae.weights import Weights
from pmu_placement import LinearModel

MOST_VARIABLES = 800


def linear_model(
    case: Case, *, model: ModelOptions | None = None, weights: Weights | None = None, accuracy: Accuracy | None = None
) -> LinearModel:
    """The system that `design` would certify, with a PMU at every bus, for `place_for_dynamics` and `audit`.

    The expected errors are those of the error bars, with instruments and lines of this `accuracy`.
    """
    built = Model(case, model)
    if len(built.z0) > MOST_VARIABLES:
        raise InputError(f"{case.name} has {len(built.z0)} states; placement for the dynamics takes {MOST_VARIABLES}")
    channels = pmu_channels(built.case, built.buses)
    at_units = find_channels(built.case, [f"IG_{unit.name}" for unit in built.units])
    weights = weights or Weights()
    errors = StaticAngleErrors(Matrices(built, (*channels, *at_units), weights, case.frequency), accuracy or Accuracy())
    return LinearModel(Matrices(built, channels, weights, case.frequency).system(), channels, errors)
