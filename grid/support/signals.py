"""The channels that hold a plain number in place of a phasor."""

import re

_SIGNAL = re.compile(r"((?:PM|EFD|VREF|PREF|QREF)_\d+_[^\s_]+|F_\d+)(?:\s*[(\[](?:pu|p\.u\.|Hz)[)\]])?", re.I)


def signal_name(label: str) -> str | None:
    """The channel of a column such as `VREF_3_1` or `F_3 (Hz)`, if it is one."""
    return found[1].upper() if (found := _SIGNAL.fullmatch(label.strip())) else None


def is_signal(channel: str) -> bool:
    """Whether it is a unit's Pm, Efd or set-point, or a bus's frequency."""
    return signal_name(channel) is not None
