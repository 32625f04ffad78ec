"""Set up a private environment in .venv on first use, then run the tests or any ndae command in it.

python3 run.py demo
python3 run.py test
python3 run.py lint
python3 run.py docs
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = str(HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))


def install(extra: str) -> None:
    """Install the project with one of its extras, unless that was done since pyproject.toml last changed."""
    stamp = HOME / f"installed-{extra or 'base'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {HOME}; this takes a minute or two, once.", file=sys.stderr)
    pip = [PYTHON, "-m", "pip", "--disable-pip-version-check"]
    if not Path(PYTHON).exists() or subprocess.call([*pip, "--version"], stdout=subprocess.DEVNULL):
        venv.create(HOME, clear=True, with_pip=True)
    target = f".[{extra}]" if extra else "."
    if subprocess.call([*pip, "install", "--quiet", "--no-compile", "--editable", target], cwd=ROOT):
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("ndae needs Python 3.11 or newer.")
    task = arguments[0] if arguments and arguments[0] in ("test", "lint", "docs") else ""
    install(task)
    if task == "test":
        # The whole suite is shared among the cores, where BLAS's own threads would only wait for each other.
        options = arguments[1:] or ["--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"]
        threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        return subprocess.call([PYTHON, "-m", "pytest", *options], cwd=ROOT, env=os.environ | threads)
    if task == "docs":
        return subprocess.call([PYTHON, "-m", "mkdocs", *(arguments[1:] or ["build", "--strict"])], cwd=ROOT)
    if task == "lint":
        commands = (["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"])
        return max(subprocess.call([PYTHON, "-m", *check], cwd=ROOT) for check in commands)
    return subprocess.call([PYTHON, "-m", "ndae", *arguments])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
