"""Options' values as people type them."""

import argparse
import contextlib
import re
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any

import ndae


def time_value(text: str) -> float:
    """Seconds, or a date and time, which is in UTC unless it names its offset."""
    with contextlib.suppress(ValueError):
        return float(text)
    try:
        moment = datetime.fromisoformat(text.strip().removesuffix("UTC").strip())
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"`{text}` is neither seconds nor a date such as 2024-05-03T03:54:25"
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def named_numbers(option: str, entries: list[str], names: Collection[str] = ()) -> dict[str, float]:
    """Entries of the form NAME=VALUE, with any name unless `names` lists them."""
    numbers = {}
    for entry in entries:
        name, _, value = (part.strip() for part in entry.partition("="))
        kind, mark, unit = name.partition("_")
        if names and name.lower() not in names:
            raise ndae.InputError(f"{option} {entry}: the names are {', '.join(names)}")
        try:
            numbers[kind.lower() + mark + unit] = float(value)
        except ValueError:
            raise ndae.InputError(f"{option} {entry}: give a number, as in {name}=0.01") from None
    return numbers


def bus_list(text: str) -> list[int]:
    try:
        return [int(item) for item in items(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"`{text}` is not a list of bus numbers such as 4,6,8") from None


def bus_ranges(text: str) -> list[tuple[int, int]]:
    """The first and last number of each entry, such as `1-36` or `40`."""
    entries = [re.fullmatch(r"(\d+)(?:-(\d+))?", item) for item in items(re.sub(r"\s*(-|–|:|\.\.)\s*", "-", text))]
    if not all(entries):
        raise argparse.ArgumentTypeError(f"`{text}` is not a list of buses and ranges such as 1-36,40")
    return [(int(entry[1]), int(entry[2] or entry[1])) for entry in entries if entry]


def buses_in(case: Any, ranges: list[tuple[int, int]]) -> list[int]:
    """The case's buses in these ranges, each of which must hold one."""
    buses = []
    for first, last in ranges:
        if not (in_range := [bus for bus in case.bus_index if first <= bus <= last]):
            raise ndae.InputError(f"{case.name} has no bus {first}" + (f" to {last}" if last != first else ""))
        buses += in_range
    return buses


def items(text: str) -> list[str]:
    return re.split(r"[,;\s]+", text.strip(",; []"))
