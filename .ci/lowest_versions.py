"""Install the package with the lowest versions that it declares, and run the demo outside the checkout."""

import os
import subprocess
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

declared = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
with tempfile.TemporaryDirectory() as folder:
    venv.create(folder, with_pip=True)
    scripts, lowest = Path(folder) / "bin", [requirement.split(",")[0].replace(">=", "==") for requirement in declared]
    subprocess.run(
        [scripts / "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile", ROOT, *lowest],
        check=True,
    )
    quick = os.environ | {"NUMBA_OPT": "1"}  # it runs once, so its code need not be fast
    subprocess.run([scripts / "ndae", "demo"], cwd=folder, env=quick, check=True)
