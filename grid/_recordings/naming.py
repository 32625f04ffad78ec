"""Tying a label's words to a channel of the case."""

import re
from collections import Counter

from grid._network.case import Case
from grid._pmu.channels import all_channels
from grid._recordings.labels import words

GENERATOR_WORDS = {"gen", "generator", "g", "unit", "gsu"}
_BRANCH_WORDS = {"line", "ln", "branch", "from", "to", "ckt", "circuit", "transformer", "xfmr"}
_END_WORDS = {"end", "side", "at", "sending", "receiving"}
_OTHER_WORDS = {"bus", "b", "id"}


class Namer:
    """Gives the channel that a label's bus numbers or bus names point to."""

    def __init__(self, case: Case | None) -> None:
        self._known = {channel.name.upper() for channel in all_channels(case)} if case else set()
        names = [(" ".join(words(bus.name)), bus.number) for bus in case.buses] if case else []
        counts = Counter(name for name, _ in names)
        unique = [(name, number) for name, number in names if counts[name] == 1 and re.search(r"[^\W\d]{2}", name)]
        self._bus_names = sorted(unique, key=lambda pair: -len(pair[0]))

    def name(self, owner: str, kind: str) -> str:
        """Empty if there is none. It ends in a question mark if the label could well mean something else."""
        for name, number in self._bus_names:
            if name in owner:
                owner = re.sub(rf"\b{re.escape(name)}\b", f"bus {number}", owner)
        owner_words = owner.split()
        numbers = [
            word for word in owner_words if word not in GENERATOR_WORDS | _BRANCH_WORDS | _END_WORDS | _OTHER_WORDS
        ]
        if not numbers or not all(word.isdecimal() for word in numbers):
            return ""
        is_unit = bool(GENERATOR_WORDS.intersection(owner_words))
        if len(numbers) > 1 and not is_unit:
            numbers = _from_the_pmus_end(numbers, owner)
        is_sure = "bus" in owner_words or len(numbers) > 1  # a lone number may count the units, the lines or the PMUs
        if kind != "V" and len(numbers) == 1:
            is_sure, is_unit = is_sure and is_unit, not _BRANCH_WORDS.intersection(owner_words)
        stem = "_".join(["V", numbers[0]] if kind == "V" else ["IG" if is_unit else "I", *numbers[:3]])
        fits = [name for name in self._known if name == stem or name.startswith(stem + "_")]
        return fits[0] + ("?" if not is_sure else "") if len(fits) == 1 else ""


def _from_the_pmus_end(numbers: list[str], owner: str) -> list[str]:
    """A branch's two buses, with the one that the label says it is measured at first, and then its circuit."""
    if found := re.match(r"bus (\d+) (?:line|ln|branch|transformer|xfmr) ", owner) or re.search(
        r"\bat (?:bus )?(\d+)", owner
    ):
        rest = numbers[1:] if found.start() == 0 else numbers[:-1]
        if found[1] in rest[:2]:
            return [found[1], *(bus for bus in rest[:2] if bus != found[1]), *rest[2:]]
    if re.search(r"\b(receiving|to (end|side))\b", owner):
        return [numbers[1], numbers[0], *numbers[2:]]
    return numbers
