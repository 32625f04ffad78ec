"""The choices that make a model of a case."""

import math
from dataclasses import dataclass, field

from grid import InputError
from ndae.models import MACHINE_LEVELS


@dataclass(frozen=True)
class ModelOptions:
    """How detailed the model is.

    `machines` is "best", "two-axis", "one-axis" or "classical". With `controllers` the exciters, stabilisers and
    governors are included, and the inputs are their set-points in place of Pm and Efd. `zip` is the share of each
    load that has constant impedance, constant current and constant power. Without `inverters`, the grid-following ones
    are negative loads.

    With `speed_voltage`, a machine's internal voltage is its speed times its flux, as in a real one. Without, it is the
    flux alone, as in ANDES and in the designs of formats 1 to 3.
    """

    machines: str = "best"
    controllers: bool = False
    zip: tuple[float, float, float] = (1.0, 0.0, 0.0)
    inverters: bool = True
    speed_voltage: bool = True
    _older_controllers: bool = field(default=False, repr=False)  # as those designs had them; see `Edition`

    def __post_init__(self) -> None:
        if self.machines not in MACHINE_LEVELS:
            raise InputError(f"the machine model must be one of {', '.join(MACHINE_LEVELS)}, not {self.machines}")
        if len(self.zip) != 3 or min(self.zip) < 0 or not math.isclose(sum(self.zip), 1, abs_tol=1e-6):
            raise InputError("zip needs three shares that are not negative and add up to 1")
        object.__setattr__(self, "zip", tuple(map(float, self.zip)))
