"""The errors and the warning that user input can cause."""


class InputError(ValueError):
    """A file, case or option cannot be used. The message names the place and the cause."""


class PowerFlowError(InputError):
    """Newton's method found no power flow solution."""


class DataWarning(UserWarning):
    """Part of the input was left out or approximated, and the work went on."""
