"""The habits of the package and of its command: versions, help, signals, caches and a hidden name."""

import contextlib
import doctest
import inspect
import os
import pty
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import grid
import lmi
import ndae
import ndae.models
import pmu_placement
from ndae._cli.examples import EXAMPLES
from ndae._cli.main import main
from ndae._cli.parser import build_parser, parse

ROOT = Path(__file__).parents[1]
NDAE = [sys.executable, "-m", "ndae"]
PUBLIC = {
    name: getattr(module, name) for module in (grid, lmi, pmu_placement, ndae.models, ndae) for name in module.__all__
}
FUNCTIONS = {name: member for name, member in PUBLIC.items() if inspect.isfunction(member)}
FUNCTIONS |= {
    f"Design.{name}": getattr(ndae.Design, name) for name in ("estimate", "stream", "observer", "certify_over")
}


def test_one_version_everywhere(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"ndae {ndae.__version__}\n"
    assert f"\nversion: {ndae.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {ndae.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_every_public_function_documents_its_arguments_and_its_result():
    assert [name for name, member in PUBLIC.items() if callable(member) and not member.__doc__] == []
    for name, function in FUNCTIONS.items():
        text, signature = inspect.getdoc(function), inspect.signature(function)
        expected = set(signature.parameters) - {"self"}
        if name == "compare":  # it refers to `design` for these
            expected -= set(list(inspect.signature(ndae.design).parameters)[3:-1])
        assert expected <= set(re.findall(r"^    (\w+): ", text, re.M)), name
        assert signature.return_annotation is None or "Returns:" in text or "Yields:" in text, name
        assert all(parameter.kind is not parameter.VAR_KEYWORD for parameter in signature.parameters.values()), name


@pytest.mark.parametrize("name", ["ndae", *(name for name, function in FUNCTIONS.items() if ">>>" in function.__doc__)])
def test_the_docstrings_examples_run(name):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(FUNCTIONS.get(name, ndae)), {}, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0


def test_help_explains_every_option_in_a_section_and_its_examples_parse():
    for name, parser in build_parser()[1].items():
        assert [action.dest for action in parser._actions if len((action.help or "").split()) < 3] == [], name
        assert [action.dest for action in parser._optionals._group_actions] == ["help"], name
        for line in EXAMPLES[name].values():
            assert f"ndae {name} {line}" in parser.format_help()
            assert parse([name, *shlex.split(line)]).run


def test_a_users_own_grid_file_is_named(tmp_path):
    (tmp_path / "grid.py").write_text("import ndae\nndae.load_case('wscc9')\n")
    for command in ([sys.executable, "grid.py"], [*NDAE, "powerflow", "wscc9"]):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 1 and "grid.py hides the package `grid`" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("delay", [0.0, 0.3, 0.9])
def test_ctrl_c_while_the_libraries_load_gives_no_traceback(delay, tmp_path):
    script = "from ndae._cli.main import main; print(flush=True); exit(main(['reproduce', 'nadeem', '--out', 'a']))"
    # A shell's background job inherits an ignored SIGINT.
    script = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler); {script}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, text=True, **pipes) as process:
        process.stdout.readline()
        time.sleep(0.05 + delay)
        process.send_signal(signal.SIGINT)
        said = process.communicate()[1]
    assert process.returncode == 130 and said.endswith("interrupted\n") and "Traceback" not in said


@pytest.mark.parametrize("arguments", [["powerflow", "ieee39"], ["design", "--help"]])
def test_a_closed_pipe_gives_no_traceback(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*NDAE, *arguments], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.returncode in (0, 141) and done.stderr == b""


def test_a_terminal_gets_a_bar_and_a_drawn_table():
    ours, theirs = pty.openpty()
    command = [*NDAE, "place", "wscc9", "--objective", "gramian", "--budget", "2", "--search", "greedy"]
    shown = b""
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        with contextlib.suppress(OSError):  # as the other end closes
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert process.returncode == 0
    assert re.search(r"━.*searching.*2 PMUs \(.*bus.*─{20}", shown.decode(), re.S)


@pytest.fixture
def installation(tmp_path):
    """A copy of the module that compiles, with one kernel that calls another file's. Gives a way to run it."""
    (folder := tmp_path / "ndae/_numerics").mkdir(parents=True)
    shutil.copy(ROOT / "ndae/_numerics/jit.py", folder)
    (tmp_path / "ndae/__init__.py").touch()
    start = "from ndae._numerics.jit import inner, kernel\n"
    (folder / "callee.py").write_text(start + "@inner\ndef value(): return 1\n")
    (folder / "caller.py").write_text(start + "from .callee import value\n@kernel\ndef run(): return value()\n")

    def run(**settings):
        environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | settings
        command = [sys.executable, "-B", "-c", "from ndae._numerics.caller import run; print(run())"]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
        return int(done.stdout), done.stderr

    return folder, run


def test_the_cache_follows_a_change_in_a_kernel_that_is_only_called(installation):
    folder, run = installation
    assert "compiling" in run()[1] and run() == (1, "")
    (folder / "callee.py").write_text((folder / "callee.py").read_text().replace("return 1", "return 2"))
    assert run()[0] == 2
    assert len(list(folder.glob("__pycache__/*.nbi"))) == 1


def test_it_runs_where_no_cache_can_be_written(installation):
    folder, run = installation
    (blocked := folder / "__pycache__").touch()  # a file in a folder's place stops even root
    value, said = run(HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert value == 1 and "NUMBA_CACHE_DIR" in said


def test_the_options_that_compare_design_and_synthesize_share_have_the_same_defaults():
    def defaults(function):
        parameters = inspect.signature(function).parameters.values()
        return {
            param.name: param.default
            for param in parameters
            if param.kind is param.KEYWORD_ONLY and param.name != "progress"
        }

    assert defaults(lmi.synthesize).items() <= defaults(ndae.design).items() <= defaults(ndae.compare).items()
