"""Machine and controller models, each written once, and what is needed to add one's own.

`__all__` lists the public names. The others are for the rest of ndae, and may change in any release.
"""

from ndae.models import (  # noqa: F401 - defining a model registers it
    _exciters,
    _governors,
    _inverters,
    _rectifier_exciters,
    _stabilisers,
)
from ndae.models._device import MODELS as MODELS
from ndae.models._device import Converter as Converter
from ndae.models._device import Device as Device
from ndae.models._device import Edition as Edition
from ndae.models._device import Exciter, Governor, Machine, Stabiliser, Stator
from ndae.models._device import Parameters as Parameters
from ndae.models._device import StepUp as StepUp
from ndae.models._device import Values as Values
from ndae.models._device import require_positive as require_positive
from ndae.models._equations import LIMIT_RATE as LIMIT_RATE
from ndae.models._equations import Equations, where
from ndae.models._equations import Expression as Expression
from ndae.models._machines import MACHINE_LEVELS as MACHINE_LEVELS
from ndae.models._machines import supported_machine as supported_machine
from ndae.models._nearest_machine import machine_name as machine_name
from ndae.models._nearest_machine import nearest_machine as nearest_machine

__all__ = ["Equations", "Exciter", "Governor", "Machine", "Stabiliser", "Stator", "where"]
