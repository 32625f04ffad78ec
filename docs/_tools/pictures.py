"""Draw the manual's pictures from its own examples: python docs/_tools/pictures.py"""

import contextlib
import re
import shlex
import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lmi
import ndae
from ndae._cli.main import main

DOCS = Path(__file__).resolve().parents[1]
# For each page: further commands, and the pictures to keep.
PAGES = {
    "tutorials/first-estimate.md": (["demo --out ."], ["placement.png", "estimate.png", "states.png"]),
    "tutorials/own-export.md": (
        ["estimate design.npz export.csv --map corrected.toml --out e.csv --plot own-estimate.png"],
        ["export.png", "own-estimate.png"],
    ),
    "how-to/validate.md": ([], ["play-in.png"]),
    "how-to/oscillations.md": (["oscillations design.npz run/pmu.csv --plot oscillation.png"], ["oscillation.png"]),
}


def run_examples(text):
    """Run a page's `python` and `sh` blocks here. A block that starts with `# name` is saved as that file."""
    names = {}
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.S):
        if language == "python":
            exec(block, names)
        elif language == "sh":
            for line in block.replace("python3 run.py", "ndae").splitlines():
                words = shlex.split(line, comments=True)
                assert words == ["ndae", "test"] or main(words[1:]) == 0, line
        elif language not in ("text", "console"):
            name, content = re.fullmatch(r"# (\S+)\n(.*)", block, re.S).groups()
            Path(name).write_text(content, encoding="utf-8")
            assert text.count(name) > 1, f"no example uses {name}"


def draw_gamma():
    design, hertz = ndae.design("wscc9"), np.geomspace(0.01, 100, 200)
    A, B, C, _ = lmi.closed_loop(design.system, design.L)
    gains = [np.linalg.norm(C @ np.linalg.solve(2j * np.pi * f * np.eye(len(A)) - A, B), 2) for f in hertz]
    axes = Figure(figsize=(7, 3), layout="constrained").subplots()
    axes.loglog(hertz, gains, label="the worst disturbance at each frequency")
    axes.axhline(design.gamma, color="firebrick", label=f"the guarantee, γ = {design.gamma:.4f}")
    axes.set(xlabel="frequency (Hz)", ylabel="error / disturbance", title="9 buses, 3 PMUs", ylim=(None, 0.01))
    axes.legend()
    axes.figure.savefig(DOCS / "images/gamma.png", dpi=100)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ndae.DataWarning)
    draw_gamma()
    for page, (commands, pictures) in PAGES.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_examples((DOCS / page).read_text(encoding="utf-8"))
            for command in commands:
                main(command.split())
            for name in pictures:
                (DOCS / "images" / name).write_bytes(Path(name).read_bytes())
