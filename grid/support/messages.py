"""Putting lists of names and of problems into messages."""

from collections.abc import Iterable

from grid._errors import InputError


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
