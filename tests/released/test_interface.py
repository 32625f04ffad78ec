"""Every name, argument and flag of a release keeps working.

Each `interface-<commit>.json` describes that release. Run this file to print that of the installed code.
"""

import argparse
import dataclasses
import inspect
import json
from collections import Counter
from functools import cached_property
from importlib import import_module
from pathlib import Path

import pytest

from ndae._cli.parser import COMMANDS

PACKAGES = ("grid", "lmi", "ndae", "ndae.models", "pmu_placement")
RELEASES = ("3656d38", "b77cf26")


def arguments_of(function):
    """Each argument as `name`, `name=default`, `*name` or `**name`, with `*` before the keyword-only ones."""
    described = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in described:
            described.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        if parameter.default is parameter.empty:
            described.append(stars + name)
        elif isinstance(parameter.default, int | float | str | tuple | None):
            described.append(f"{name}={parameter.default!r}")
        else:
            described.append(f"{name}=...")
    return described


def members_of(cls):
    """The public methods with their arguments, and the fields and properties with None."""
    members = {field.name: None for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    for base in reversed(cls.__mro__):
        if base.__module__.split(".")[0] in PACKAGES:
            for name, value in vars(base).items():
                is_method = callable(getattr(cls, name)) and not isinstance(value, property | cached_property)
                members[name] = arguments_of(getattr(cls, name)) if is_method and name[0] != "_" else None
    return {name: value for name, value in members.items() if not name.startswith("_")}


def describe_python():
    described = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            is_exception = inspect.isclass(value) and issubclass(value, BaseException)
            is_called = callable(value) and not is_exception and not inspect.isabstract(value)
            described[path] = arguments_of(value) if is_called else None
            if inspect.isclass(value):
                described |= {f"{path}.{member}": signature for member, signature in members_of(value).items()}
    return described


def describe_commands():
    described = {}
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        command.options(parser)
        for position, action in enumerate(parser._actions):
            name = action.option_strings[0] if action.option_strings else f"argument {position + 1}"
            described[f"{command.name} {name}"] = {
                "values": action.nargs,
                "default": repr(action.default),
                "required": action.required,
                "choices": list(action.choices or ()),
            }
    return described


def takes_every_call(now, released):
    """Whether the positional arguments keep their places, all keep their defaults, and new ones are optional."""
    positional = released[: released.index("*")] if "*" in released else released
    positional = [entry for entry in positional if not entry.startswith("**")]
    added = set(now) - set(released) - {"*"}
    kept = now[: len(positional)] == positional and set(released) - {"*", "**options"} <= set(now)
    return kept and all("=" in entry or entry.startswith("*") for entry in added)


def description_of(release):
    return json.loads(Path(__file__).with_name(f"interface-{release}.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module", params=RELEASES)
def released(request):
    return description_of(request.param)


def test_every_released_name_takes_its_released_arguments(released):
    now = describe_python()
    assert sorted(released["python"].keys() - now.keys()) == []
    assert [
        name for name, params in released["python"].items() if params and not takes_every_call(now[name], params)
    ] == []


@pytest.mark.parametrize(("name", "passed_to"), [("compare", "design"), ("estimate_locally", "LocalObserver")])
def test_what_went_through_options_is_now_taken_by_name(name, passed_to):
    released = description_of("3656d38")
    assert [key for key, signature in released["python"].items() if "**options" in (signature or ())].count(
        f"ndae.{name}"
    ) == 1
    theirs, now = released["python"][f"ndae.{passed_to}"], describe_python()
    assert set(theirs[theirs.index("*") :]) <= set(now[f"ndae.{name}"])
    assert set(now[f"ndae.{passed_to}"][theirs.index("*") :]) <= set(now[f"ndae.{name}"])


def by_place(flags):
    """Number each command's plain arguments among themselves, so that a new option before one is no change."""
    counts, renamed = Counter(), {}
    for name, flag in sorted(flags.items(), key=lambda item: (len(item[0]), item[0])):
        command, second_word = name.split()[:2]
        counts[command] += second_word == "argument"
        renamed[f"{command} argument {counts[command]}" if second_word == "argument" else name] = flag
    return renamed


def test_every_released_flag_keeps_its_meaning(released):
    now, released = by_place(describe_commands()), {"commands": by_place(released["commands"])}
    for name, flag in released["commands"].items():
        takes_more = " argument " in name and (flag["values"], now[name]["values"]) == (None, "+")
        assert now[name]["default"] == flag["default"] and (takes_more or now[name]["values"] == flag["values"]), name
        assert flag["required"] or not now[name]["required"], name
        assert not now[name]["choices"] or set(flag["choices"]) <= set(now[name]["choices"]), name
    commands = {name.split()[0] for name in released["commands"]}
    added = [name for name in now.keys() - released["commands"].keys() if name.split()[0] in commands]
    assert [name for name in added if now[name]["required"]] == []


@pytest.mark.parametrize(
    ("now", "compatible"),
    [
        (["a", "b=1", "d=0", "*", "e=3", "c=2"], True),
        (["a", "d=0", "b=1", "*", "c=2"], False),
        (["a", "b=5", "*", "c=2"], False),
        (["a", "*", "b=1", "c=2"], False),
        (["a", "b=1", "*", "c=2", "d"], False),
        (["a", "b=1"], False),
    ],
)
def test_a_break_is_noticed(now, compatible):
    assert takes_every_call(now, ["a", "b=1", "*", "c=2"]) == compatible


if __name__ == "__main__":
    parts = {"python": describe_python(), "commands": describe_commands()}
    blocks = (
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for part, entries in parts.items()
    )
    print("{" + ",\n".join(blocks) + "}")
