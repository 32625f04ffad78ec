"""How large each disturbance is expected to be, in physical terms."""

import math
from dataclasses import dataclass, fields

import numpy as np

from grid import InputError
from ndae._dae.model import Model
from ndae._numerics.arrays import Real

EMF_SWING = 0.3  # pu; how far a fit that knows nothing of the states takes an internal voltage to be from rest
_UNKNOWN_CURRENT = 20.0  # times what a border bus usually takes; even a fault beyond it stays within this
_START_ERROR, _START_SPEED_ERROR = 0.1, 1e-3  # a share of each variable, and pu
_LEAST_START_SIZE = 0.1  # a variable that rests at 0 may be off too


class Unset(float):
    """A default that gives way to what else is known. The same number, given by the user, stands."""


@dataclass(frozen=True)
class Weights:
    """Standard deviations that scale the disturbance w. Raise one to trust that part of the model less.

    In each frame: `pmu` is the noise on a phasor's real and imaginary part (pu); `load` the error in a bus's load or an
    inverter's current, as a share of it; `bus` the stray current at any bus, as a share of the median load; `stator`
    the error in a machine's internal voltage (pu). The others say how far a variable wanders in one second: `angle` in
    rad, `speed` in pu, `flux`, `control`, `efd`, `emf` (a classical machine's voltage) and `vref` in pu, and `pm`,
    `pref` and `current` (an inverter's commands) as a share of the unit's size.

    Unless `pmu` is given, each channel's noise is measured in the recording, and the default serves until then.
    """

    pmu: float = Unset(0.001)
    load: float = 0.2
    bus: float = 0.02
    stator: float = 0.0003
    angle: float = 0.0005
    speed: float = 5e-5
    flux: float = 0.002
    control: float = 0.002
    pm: float = 0.03
    efd: float = 1.0
    emf: float = 0.005
    vref: float = 0.002
    pref: float = 0.03
    current: float = 0.3

    def __post_init__(self) -> None:
        for entry in fields(self):
            if not 0 < getattr(self, entry.name) < math.inf:
                raise InputError(f"the weight {entry.name} must be positive and finite")


def is_noise_set(weights: Weights) -> bool:
    """Whether the user has stated the PMUs' noise."""
    return not isinstance(weights.pmu, Unset)


def drift(model: Model, weights: Weights) -> Real:
    """The process noise on each variable, per √s."""
    size = np.repeat(model.sizes, np.diff(model.offsets))
    rating = np.repeat([unit.rating for unit in model.units], np.diff(model.offsets))
    scale = np.select([model.kinds == "pm", np.isin(model.kinds, ["pref", "current"])], [size, size / rating], 1.0)
    return np.asarray(scale * [getattr(weights, kind) for kind in model.kinds])


def equation_error(model: Model, weights: Weights) -> tuple[Real, Real]:
    """In one frame, for each algebraic equation: the error in the loads, and the error in the model."""
    typical, units = model.typical_load, len(model.units)
    at_buses = np.where(
        model.is_border, _UNKNOWN_CURRENT * np.maximum(model.gross_demand, typical), weights.bus * typical
    )
    load = np.r_[weights.load * model.gross_demand, np.zeros(units)]
    # An inverter's current follows its unknown commands within a frame, so it is no surer than a load's.
    commanded = np.array([unit.xd * ("current" in unit.type.kinds) for unit in model.units])
    stators = np.hypot(weights.stator, weights.load * model.sizes * commanded)
    return np.repeat(load, 2), np.repeat(np.r_[at_buses, stators], 2)


def start_deviation(model: Model) -> Real:
    """How far a filter takes its start to be off: 10 % of each variable, and 0.1 % in speed."""
    return np.where(
        model.kinds == "speed", _START_SPEED_ERROR, _START_ERROR * np.maximum(np.abs(model.z0), _LEAST_START_SIZE)
    )
