"""The errors and the warning that user input can cause."""

from collections.abc import Iterable


class InputError(ValueError):
    """A file, case or option cannot be used. The message names the place and the cause."""


class PowerFlowError(InputError):
    """Newton's method found no power flow solution."""


class DataWarning(UserWarning):
    """Part of the input was left out or approximated, and the work went on."""


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, cutting a long list short."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def raise_problems(source: object, problems: list[str], most: int = 20) -> None:
    """Report all the problems of one source together, if it has any."""
    if len(problems) == 1:
        raise InputError(f"{source}: {problems[0]}")
    if problems:
        lines = problems[:most] + ([f"and {len(problems) - most} more"] if len(problems) > most else [])
        raise InputError("\n  ".join([f"{source}: {len(problems)} problems", *lines]))
