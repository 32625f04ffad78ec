"""What a column's label says: whose it is, which part of which phasor, and in what unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from grid._recordings.dialects import in_plain_words

UNITS = {
    "V": {"pu": 0.0, "v": 1e-3, "kv": 1.0},
    "I": {"pu": 0.0, "a": 1e-3, "ka": 1.0},
    "S": {"pu": 0.0, "w": 1e-6, "kw": 1e-3, "mw": 1.0},
}
"""Each unit in kV, kA or MW; 0 stands for per unit."""
_SPELLINGS = {
    "pu": "pu perunit",
    "v": "v volt volts",
    "kv": "kv",
    "a": "a amp amps ampere amperes",
    "ka": "ka",
    "w": "w var",
    "kw": "kw kvar",
    "mw": "mw mvar",
    "deg": "deg degs degree degrees ° º grad",
    "rad": "rad radian radians",
}
_UNIT_OF = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_PARTS = {
    "magnitude": "mag magn magnitude abs amplitude rms",
    "angle": "ang angle arg theta phase",
    "real": "re real",
    "imaginary": "im imag imaginary",
    "p": "p active",
    "q": "q reactive",
}
_PART_OF = {word: part for part, words in _PARTS.items() for word in words.split()}
_KIND_OF = dict.fromkeys(("v", "u", "voltage", "volt", "vpos"), "V") | dict.fromkeys(("i", "current", "ipos"), "I")
_SHORT = {"m": "magnitude", "pm": "magnitude", "a": "angle", "pa": "angle", "r": "real", "i": "imaginary"}
_FUSED = {
    kind.lower() + end: (kind, part) for kind in "VI" for end, part in (_SHORT | _PART_OF).items() if part not in "pq"
}
_STANDARD = re.compile(rf"((?:V|I|IG|PM|EFD|VREF|PREF|QREF|F)_\S+?)[_ .]({'|'.join(_PART_OF)})(?![a-z0-9])(.*)", re.I)
_TIME = re.compile(r"(?<![a-z])(time|times|timestamp|datetime|date|zeit|epoch|utc|soc|seconds)(?![a-z])|^t(?![a-z0-9])")
_FRACTION = re.compile(r"frac(tion)?(of)?(sec(ond)?s?)?|subseconds?|(ms|us|[mun]sec|(milli|micro|nano)sec(ond)?s?)")
_COMPONENTS = {phase: phase for phase in ("a", "b", "c", "ab", "bc", "ca")} | {"an": "a", "bn": "b", "cn": "c"}
_COMPONENTS |= {"l1": "a", "l2": "b", "l3": "c"}
_START, _END = r"(?<![a-z0-9])", r"(?![a-z0-9])"
_SPELT_PHASE = re.compile(rf"{_START}ph(?:ase)?[ _]?(?P<which>[abcn]|l[123]){_END}", re.I)
_SPELT_SEQUENCE = re.compile(rf"{_START}(?P<which>pos(?:itive)?|neg(?:ative)?|zero)[ _.-]*seq(?:uence)?{_END}", re.I)
_FUSED_PHASE = re.compile(rf"{_START}(?P<kind>[VI])(?P<which>[abc])(?P<part>P?[MA]){_END}(?<!VCA)", re.I)
_BARE_PHASE = re.compile(rf"{_START}(?P<kind>[VUI])(?P<which>ab|bc|ca|[abc]n?|l[123]|n){_END}", re.I)
_SIGNED_SEQUENCE = re.compile(rf"{_START}(?P<kind>[VI])(?P<which>\+|neg|zero|-(?= |$))(?P<part>[MA]{_END})?", re.I)
_NUMBERED_SEQUENCE = re.compile(rf"{_START}3?(?P<kind>[VUI])(?P<which>[012])(?P<part>P?[MA])?{_END}", re.I)


class Label(NamedTuple):
    """`owner` is the channel's name if the label is `standard`, and else the label's other words.

    `kind` is empty if the label does not say. `component` is "a", "b" or "c" for a phase, "ab", "bc" or "ca" for a
    voltage between two, "other" for what is of no use, and empty for the positive sequence.
    """

    owner: str
    kind: str
    part: str
    unit: str
    standard: bool
    component: str = ""


def is_time(label: str) -> bool:
    """Whether a label names a time or a date."""
    return bool(_TIME.search(" ".join(words(label))))


def is_fraction(label: str) -> bool:
    """Whether a label names the fraction of a second."""
    return bool(_FRACTION.fullmatch("".join(words(label))))


def words(label: str) -> list[str]:
    """A label's words and numbers in lower case."""
    label = re.sub(r"(?i)\bp\.\s?u\b\.?", "pu", label)
    label = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=\b[VI])(?=[A-Z][a-z])", " ", label)
    return re.findall(r"[^\W\d_]+|\d+|°", label.lower())


def has_numbered_sequences(labels: Sequence[str]) -> bool:
    """Whether V0, V1 and V2 in these labels are sequence components, and not the voltages of those buses."""
    found = [hit for label in labels if (hit := re.search(r"(?i)(?<![a-z])[VUI](\d+)", label))]
    numbers = {match[1] for match in found}
    has_owners = any(re.search(r"\w", match.string[: match.start()]) for match in found)
    return numbers <= {"0", "1", "2"} and (
        "0" in numbers or has_owners or {match[0][0].upper() for match in found} >= {"I", "V"}
    )


def _take_component(label: str, are_sequences: bool) -> tuple[str, str]:
    """The label without its phase or sequence, and that as a `Label.component`."""
    component = ""

    def take(found: re.Match[str]) -> str:
        nonlocal component
        name = found["which"].lower()
        component = component or (
            "" if name in ("1", "+") or name.startswith("pos") else _COMPONENTS.get(name, "other")
        )
        kind, part = (found.groupdict().get(key) or "" for key in ("kind", "part"))
        return f" {'v' if kind.lower() == 'u' else kind}{part} "

    has_part = any(word in _PART_OF and word != "phase" for word in words(label))
    patterns = [_SPELT_PHASE, _SPELT_SEQUENCE, _FUSED_PHASE, _SIGNED_SEQUENCE]
    for pattern in patterns + ([_BARE_PHASE] if has_part else []) + ([_NUMBERED_SEQUENCE] if are_sequences else []):
        label = pattern.sub(take, label)
    return label, component


def read_label(label: str, are_sequences: bool = False) -> Label | None:
    """The meaning of a label, or None if it is no part of a phasor. `are_sequences` says what V1 and I1 are."""
    label = in_plain_words(label)
    if found := _STANDARD.fullmatch(label.strip()):
        part, units = _PART_OF[found[2].lower()], [_UNIT_OF.get(word, word) for word in words(found[3])]
        unit = next((word for word in units if word in _SPELLINGS), "")
        if unit or not units:
            name = found[1].upper()
            return Label(name, "S" if part in "pq" else "V" if name.startswith("V_") else "I", part, unit, True)
    label, component = _take_component(label, are_sequences)
    rest, kind, part, unit = words(label), "", "", ""
    if rest[1:] and rest[-1] in ("v", "a") and re.search(r"[\s(\[][VAva][)\]]?$", label):
        unit = rest.pop()
    for word in rest.copy():
        if word in _KIND_OF and kind in ("", _KIND_OF[word]):
            kind = _KIND_OF[word]
        elif word in _FUSED and kind in ("", _FUSED[word][0]) and part in ("", _FUSED[word][1]):
            kind, part = _FUSED[word]
        elif word in _PART_OF and part in ("", _PART_OF[word]):
            part = _PART_OF[word]
        elif len(word) > 1 and word in _UNIT_OF or word == "°":
            unit = _UNIT_OF[word]
            part = part or ("" if unit not in UNITS["S"] or unit == "pu" else "q" if "var" in word else "p")
        elif word not in ("power", "positive", "sequence", "phasor"):
            continue
        rest.remove(word)
    kind = "S" if part in ("p", "q") else kind or next((k for k in "VI" if unit in UNITS[k] and unit != "pu"), "")
    part = part or ("angle" if unit in ("deg", "rad") else "magnitude" if kind else "")
    return Label(" ".join(rest), kind, part, unit, False, component) if part else None
