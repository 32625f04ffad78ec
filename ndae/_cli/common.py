"""What the commands share: reading their inputs, checking their outputs, and the form of their result."""

import argparse
import runpy
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import ndae
from ndae._cli.values import named_numbers

Arguments = argparse.Namespace
_INPUTS = (
    "case",
    "dyr",
    "design",
    "recording",
    "pmus_from",
    "scenario",
    "study",
    "terminals",
    "costs",
    "map",
    "events",
    "dispatch",
    "machines",
    "box_from",
    "models",
)
_OUTPUTS = ("out", "plot", "report", "write_dyr", "uncertainty", "residuals", "write_map")


class Outcome(NamedTuple):
    """A command's result, for programs and for people."""

    data: dict[str, Any]
    text: str
    failed: bool = False


class Command(NamedTuple):
    name: str
    summary: str
    options: Callable[[argparse.ArgumentParser], None]
    run: Callable[[Arguments], Outcome]


def read_recording(arguments: Arguments, case: Any = None) -> Any:
    return ndae.read_recording(arguments.recording, arguments.map, case, window=arguments.window)


def read_dispatch(arguments: Arguments, case: Any) -> Any:
    return ndae.read_dispatch(arguments.dispatch, case) if arguments.dispatch else ()


def read_accuracy(arguments: Arguments) -> Any:
    given = {name: vars(arguments).get(f"{name}_error") for name in ("channel", "line", "machine", "tap", "shunt")}
    return ndae.Accuracy(**{name: share for name, share in given.items() if share is not None})


def read_tuning(arguments: Arguments) -> Any:
    given = named_numbers("--tuning", arguments.tuning, asdict(ndae.Tuning()))
    return ndae.Tuning(**given | ({} if arguments.false_alarm is None else {"false_alarm": arguments.false_alarm}))


def load_case(arguments: Arguments) -> Any:
    if arguments.typical_machines and (arguments.dyr or arguments.machines):
        raise ndae.InputError("--typical-machines would replace the data of --dyr or --machines; give one or the other")
    options = {name: getattr(arguments, name) for name in ("dyr", "machines", "frequency", "dc_lines", "q_limits")}
    case = ndae.load_case(arguments.case, **options)
    return ndae.with_typical_machines(case) if arguments.typical_machines else case


def _input_files(arguments: Arguments, more: Iterable[Any] = ()) -> list[Path]:
    values = [*map(vars(arguments).get, _INPUTS), *more]
    names = [name for value in values for name in (value if isinstance(value, list) else [value])]
    return [Path(name) for name in dict.fromkeys(names) if name and Path(name).is_file()]


def check_outputs(arguments: Arguments) -> None:
    """Refuse, before any work, an output whose name promises another format, or that would overwrite an input."""
    from grid.support.table_writers import TABLE_FORMATS, require_format

    taken = dict.fromkeys((file.resolve() for file in _input_files(arguments)), "an input")
    for option in _OUTPUTS:
        if not isinstance(name := vars(arguments).get(option), str):
            continue
        if option != "plot" and (suffix := Path(arguments.placeholders[option]).suffix):  # as in `--out EST.csv`
            require_format(name, {".csv": TABLE_FORMATS, ".html": (".html", ".htm")}.get(suffix, (suffix,)))
        if (file := Path(name).resolve()) in taken:
            raise ndae.InputError(f"{name}: is {taken[file]} of this command and would be overwritten")
        taken[file] = "another output"


def write_report(arguments: Arguments, result: Any, path: Any, inputs: Iterable[Any] = (), **context: Any) -> None:
    """Write a result's page, if there is a path for it, with this command and its input files."""
    if path:
        ndae.write_report(
            result, path, command=arguments.command_line, inputs=_input_files(arguments, inputs), **context
        )


def import_models(files: list[str]) -> None:
    """Run the Python files that the user named with --models; the models that they define register themselves."""
    for file in files:
        if Path(file).suffix != ".py":
            raise ndae.InputError(f"{file}: --models takes a Python file; give data with --dyr or --machines")
        try:
            runpy.run_path(file)
        except Exception as error:
            raise ndae.InputError(f"{file}: {type(error).__name__}: {error}") from None


def model_settings(arguments: Arguments) -> dict[str, Any]:
    """The `model` and `weights` arguments that those options stand for."""
    weights = named_numbers("--weight", arguments.weight, asdict(ndae.Weights()))
    model = ndae.ModelOptions(arguments.machine_model, arguments.controllers, tuple(arguments.zip))
    return {"model": model, "weights": ndae.Weights(**weights)}
