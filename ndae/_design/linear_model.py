"""A case's dynamics in the form that placement takes."""

from grid import InputError, find_channels, pmu_channels
from grid.support.inputs import (
    CaseLike,
    Fields,
    as_case,
    as_options,
)
from ndae._calibration.angle_errors import StaticAngleErrors
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._dae.options import ModelOptions
from ndae._dae.weights import Weights
from pmu_placement import LinearModel

MOST_VARIABLES = 800


def linear_model(
    case: CaseLike,
    *,
    model: ModelOptions | Fields | None = None,
    weights: Weights | Fields | None = None,
    accuracy: Accuracy | Fields | None = None,
) -> LinearModel:
    """Linearise a grid with a PMU at every bus, for `place_for_dynamics` and `audit`.

    Args:
        case: A case with dynamic data, or a built-in case's name.
        model: How detailed the model is: `ModelOptions`, or a dict of its fields.
        weights: How large each disturbance is expected to be: `Weights`, or a dict such as `{"pmu": 0.002}`.
        accuracy: How good the instruments and the data are: an `Accuracy`, or a dict of its fields.

    Returns:
        The system that `design` would certify, with the error model of the error bars.
    """
    case = as_case(case)
    built = Model(case, model)
    if len(built.z0) > MOST_VARIABLES:
        raise InputError(f"{case.name} has {len(built.z0)} states; placement for the dynamics takes {MOST_VARIABLES}")
    channels = pmu_channels(built.case, built.buses)
    at_units = find_channels(built.case, [f"IG_{unit.name}" for unit in built.units])
    weights = as_options(Weights, weights)
    errors = StaticAngleErrors(
        Matrices(built, (*channels, *at_units), weights, case.frequency), as_options(Accuracy, accuracy)
    )
    return LinearModel(Matrices(built, channels, weights, case.frequency).system(), channels, errors)
