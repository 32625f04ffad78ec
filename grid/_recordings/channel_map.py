"""Channel maps: which of a file's columns make which phasor of the grid, and in what units."""

import json
from collections import Counter
from dataclasses import dataclass, fields

import pandas as pd

from grid._errors import InputError
from grid._recordings.labels import UNITS
from grid._recordings.stamps import TIME_UNITS
from grid.support.files import PathLike, atomic_write
from grid.support.notebook import summary_html
from grid.support.signals import is_signal
from grid.support.toml import convert, read_toml

FORMAT_VERSION = 3
PAIRS = (("magnitude", "angle"), ("real", "imaginary"), ("p", "q"))
_LONGEST_DELAY = 60.0  # s; covers the leap seconds between GPS time and UTC, and bounds the frames that must be kept
Column = str | int
"""A column's label, in any letter case, or its position from 1."""


@dataclass(frozen=True)
class MappedChannel:
    """One phasor, from one pair of columns. P and Q give a current, with the voltage channel of the same bus.

    `voltage` says whether volts are "line" to line or "phase" to ground. `base_kv` replaces the case's. The values
    are multiplied by `scale`, and by -1 if `reverse`. Rows in which `status` is not 0 count as missing.

    With `phase_b` and `phase_c`, each a pair of columns like the first, the phasor is the positive sequence of the
    three. `shift` is an angle in degrees to add. `stat` is a column with the STAT word of IEEE C37.118, which is read
    by its bits. With a `delay`, the channel shows everything so many seconds late, and is moved back by as many frames.

    A `value` is one column that is taken as a real number: a set-point, a frequency, or a voltage with no angle.
    """

    name: str
    magnitude: Column | None = None
    angle: Column | None = None
    real: Column | None = None
    imaginary: Column | None = None
    p: Column | None = None
    q: Column | None = None
    unit: str = "pu"
    angle_unit: str = "deg"
    voltage: str | None = None
    base_kv: float | None = None
    scale: float = 1.0
    reverse: bool = False
    status: Column | None = None
    note: str = ""
    phase_b: tuple[Column, ...] = ()
    phase_c: tuple[Column, ...] = ()
    shift: float = 0.0
    stat: Column | None = None
    delay: float = 0.0
    value: Column | None = None

    def __post_init__(self) -> None:
        given = tuple(part for pair in PAIRS for part in pair if getattr(self, part) is not None)
        if given not in (PAIRS if self.value is None else [()]):
            raise InputError(f"{self.name} needs magnitude and angle, or real and imaginary, or p and q")
        if self.value is not None and (self.phase_b or not (self.kind == "V" or is_signal(self.name))):
            raise InputError(f"{self.name} cannot be one `value`; that is for a voltage, a frequency or a unit's input")
        if "_" not in self.name or (self.p is not None and self.name[0] in "vV"):
            raise InputError(
                f"{self.name} must be V_<bus>, or, also from p and q, I_<from>_<to>_<circuit> or IG_<bus>_<id>"
            )
        for key, choices in (
            ("unit", UNITS[self.kind]),
            ("angle_unit", ("deg", "rad")),
            ("voltage", ("line", "phase")),
        ):
            if (value := getattr(self, key)) is not None and value.lower() not in choices:
                raise InputError(f"the {key} of {self.name} must be one of {', '.join(choices)}, not {value}")
        if (len(self.phase_b), len(self.phase_c)) not in ((0, 0), (2, 2)) or (self.phase_b and self.p is not None):
            raise InputError(f"{self.name}: phase_b and phase_c each take the two columns of a voltage or a current")
        if not abs(self.delay) <= _LONGEST_DELAY:
            raise InputError(f"the delay of {self.name} must be within ±{_LONGEST_DELAY:g} s")
        if self.scale == 0 or not (self.base_kv is None or self.base_kv > 0):
            raise InputError(f"the scale of {self.name} must not be 0, and its base_kv must be positive")

    @property
    def kind(self) -> str:
        """What its columns hold: "V", "I" or "S"."""
        return "S" if self.p is not None else "V" if self.name[0] in "vV" and not is_signal(self.name) else "I"

    @property
    def columns(self) -> list[Column]:
        """Its two columns, or that of its `value`."""
        if self.value is not None:
            return [self.value]
        return [column for pair in PAIRS for part in pair if (column := getattr(self, part)) is not None]

    @property
    def bus(self) -> str:
        """The bus in its name, without a question mark after it."""
        return self.name.split("_")[1].removesuffix("?")


@dataclass(frozen=True)
class TimeColumn:
    """The times: numbers in `unit`, or dates in the strptime `format`. Both are found from the file if left out.

    Whole seconds may have a `fraction` column, which counts up to `time_base`. With a `rate` that the times do not
    have, the rows are resampled.
    """

    column: Column = 1
    date: Column | None = None
    unit: str | None = None
    format: str | None = None
    fraction: Column | None = None
    time_base: float | None = None
    rate: float | None = None

    def __post_init__(self) -> None:
        if not all(value is None or value > 0 for value in (self.time_base, self.rate)):
            raise InputError("the time_base and the rate must be positive")
        if self.unit not in (None, *TIME_UNITS):
            raise InputError(f"the unit must be one of {', '.join(TIME_UNITS)}")


@dataclass(frozen=True)
class ChannelMap:
    """How to read a recording. `base_mva` is needed only where there is no case to give it."""

    channels: tuple[MappedChannel, ...]
    time: TimeColumn = TimeColumn()
    sheet: str | None = None
    base_mva: float | None = None

    def __post_init__(self) -> None:
        if not self.channels or not (self.base_mva is None or self.base_mva > 0):
            raise InputError("a channel map needs at least one channel, and a base_mva must be positive")
        if repeated := [name for name, n in Counter(c.name.upper() for c in self.channels).items() if n > 1]:
            raise InputError(f"channel {repeated[0]} appears twice")

    def save(self, path: PathLike) -> None:
        """Write it as TOML."""

        def keys(record: object) -> list[str]:
            settings = ((f.name, getattr(record, f.name), f.default) for f in fields(record))  # type: ignore[arg-type]
            shown = [(key, value) for key, value, default in settings if value != default or key in ("unit", "column")]
            plain = [(key, v) for key, v in shown if isinstance(v, str | int | float) or key.startswith("phase")]
            return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in plain]

        lines = [f"format_version = {FORMAT_VERSION}", *keys(self), "", "[time]", *keys(self.time)]
        lines += [line for channel in self.channels for line in ("", "[[channels]]", *keys(channel))]
        with atomic_write(path) as scratch:
            scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")

    def _repr_html_(self) -> str:
        rows = [
            (channel.name, ", ".join(map(str, channel.columns)), channel.unit, channel.reverse, channel.note)
            for channel in self.channels
        ]
        return summary_html(
            "Channel map", (), pd.DataFrame(rows, columns=["name", "columns", "unit", "reverse", "note"])
        )


def read_channel_map(path: PathLike) -> ChannelMap:
    """Read a channel map.

    Args:
        path: A TOML file whose keys are the fields of `ChannelMap`.

    Returns:
        The map.
    """
    table = read_toml(path, FORMAT_VERSION)
    try:
        return convert(table, ChannelMap, "the channel map", {}, top=True)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
