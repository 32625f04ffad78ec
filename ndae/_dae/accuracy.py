"""How good the user's instruments and data are."""

from dataclasses import dataclass, fields

from grid import InputError
from ndae._dae.weights import Unset


@dataclass(frozen=True)
class Accuracy:
    """Standard deviations of the errors that do not average out, each as a share. 0 takes those data as exact.

    `channel` is that of each channel's ratio, and of its angle in rad; the default suits instrument transformers of
    class 0.5. `line` is that of each branch's reactance and charging, and half that of its resistance. `machine` is
    that of each machine's reactances, time constants and inertia.

    Most taps and shunts are as the case says, and the calibration finds out how many are not. `tap` is the error in the
    ratio of one that is not, and `shunt` the size of such a shunt as a share of the median load. Unless they are given,
    they are 0.025 and 0.5; or 0 if `line` is, so that the whole network is then exact.
    """

    channel: float = 0.003
    line: float = 0.02
    machine: float = 0.05
    tap: float = Unset(0.025)
    shunt: float = Unset(0.5)

    def __post_init__(self) -> None:
        for entry in fields(self):
            if isinstance(getattr(self, entry.name), Unset):
                object.__setattr__(self, entry.name, entry.default if self.line else Unset(0))
            if not 0 <= getattr(self, entry.name) < 1:
                raise InputError(f"the {entry.name} error is a share from 0 to below 1, such as {entry.default}")
