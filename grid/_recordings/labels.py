"""What a column's label says: whose it is, which part of which phasor, and in what unit."""

import re
from typing import NamedTuple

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
_STANDARD = re.compile(rf"((?:V|I|IG|PM|EFD)_\S+?)[_ .]({'|'.join(_PART_OF)})(?![a-z0-9])(.*)", re.I)
_TIME = re.compile(r"(?<![a-z])(time|times|timestamp|datetime|date|zeit|epoch|utc|soc|seconds)(?![a-z])|^t(?![a-z0-9])")


class Label(NamedTuple):
    """`owner` is the channel's name if the label is `standard`, and else the label's other words."""

    owner: str
    kind: str
    part: str
    unit: str
    standard: bool


def is_time(label: str) -> bool:
    """Whether a label names a time or a date."""
    return bool(_TIME.search(" ".join(words(label))))


def words(label: str) -> list[str]:
    """A label's words and numbers in lower case."""
    label = re.sub(r"(?i)\bp\.\s?u\b\.?", "pu", label)
    label = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=\b[VI])(?=[A-Z][a-z])", " ", label)
    return re.findall(r"[^\W\d_]+|\d+|°", label.lower())


def read_label(label: str) -> Label | None:
    """The meaning of a label, or None if it is no part of a phasor."""
    if found := _STANDARD.fullmatch(label.strip()):
        part, units = _PART_OF[found[2].lower()], [_UNIT_OF.get(word, word) for word in words(found[3])]
        unit = next((word for word in units if word in _SPELLINGS), "")
        if unit or not units:
            return Label(found[1].upper(), "S" if part in "pq" else "V" if label[0] in "vV" else "I", part, unit, True)
    rest, kind, part, unit = words(label), "", "", ""
    if rest[1:] and rest[-1] in ("v", "a") and re.search(r"[\s(\[][VAva][)\]]?$", label):
        unit = rest.pop()
    for word in rest.copy():
        if not kind and word in _KIND_OF:
            kind = _KIND_OF[word]
        elif not kind and word in _FUSED:
            kind, part = _FUSED[word]
        elif not part and word in _PART_OF:
            part = _PART_OF[word]
        elif len(word) > 1 and word in _UNIT_OF or word == "°":
            unit = _UNIT_OF[word]
            part = part or ("" if unit not in UNITS["S"] or unit == "pu" else "q" if "var" in word else "p")
        elif word not in ("power", "positive", "sequence", "phasor"):
            continue
        rest.remove(word)
    kind = "S" if part in ("p", "q") else kind or next((k for k in "VI" if unit in UNITS[k] and unit != "pu"), "")
    part = part or ("angle" if unit in ("deg", "rad") else "magnitude")
    return Label(" ".join(rest), kind, part, unit, False) if kind else None
