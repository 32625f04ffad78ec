"""Why a synthesis can fail."""

from collections.abc import Sequence


class SynthesisError(ValueError):
    """No observer could be certified for this system with these options."""


class UndetectableError(SynthesisError):
    """The measurements miss a mode that does not decay by itself. `states` names the states in it."""

    def __init__(self, message: str, states: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.states = tuple(states)
