"""How good the user's instruments and data are."""

from dataclasses import dataclass, fields

from grid import InputError


@dataclass(frozen=True)
class Accuracy:
    """Standard deviations of the errors that do not average out, each as a share. 0 takes those data as exact.

    `channel` is that of each channel's ratio, and of its angle in rad; the default suits instrument transformers of
    class 0.5. `line` is that of each branch's reactance, and half that of its resistance. `machine` is that of each
    machine's reactances, time constants and inertia.
    """

    channel: float = 0.003
    line: float = 0.02
    machine: float = 0.05

    def __post_init__(self) -> None:
        for entry in fields(self):
            if not 0 <= getattr(self, entry.name) < 1:
                raise InputError(f"the {entry.name} error is a share from 0 to below 1, such as {entry.default}")
