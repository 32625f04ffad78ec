"""One HTML page that needs no other file, no network and no script. All text is escaped here."""

import base64
import hashlib
import io
import platform
import re
from collections.abc import Iterable
from html import escape
from importlib import metadata
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from grid.support.files import PathLike, atomic_write

_MOST_ROWS = 200
_LIBRARIES = ("ndae", "numpy", "scipy", "numba", "cvxpy", "clarabel", "highspy")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 } h2 { font-size: 1.2rem; margin-top: 2.2rem }
.conclusion { background: #eef4fb; border-left: 4px solid #2166ac; padding: .2rem 1rem }
figure { margin: 1.5rem 0; break-inside: avoid } img { max-width: 100% } figcaption { color: #4a525c; font-size: .9rem }
.wide { overflow-x: auto } table { border-collapse: collapse; font-size: .88rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: left; border-bottom: 1px solid #d8dde3; overflow-wrap: normal }
pre { background: #f4f5f7; padding: .7rem 1rem; white-space: pre-wrap; font-size: .85rem }
"""


def _prose(text: str) -> str:
    """Escaped, and with a chance to break after each comma of a list such as 1,2,5,8, so that no number is split."""
    return re.sub(r"(\d+,){3,}", lambda found: found[0].replace(",", ",<wbr>"), escape(text))


class Page:
    """A title and its conclusion, followed by what is added."""

    def __init__(self, title: str, conclusion: Iterable[str]) -> None:
        self._title = escape(title)
        paragraphs = "".join(f"<p>{_prose(line)}</p>" for line in conclusion)
        self._parts = [f"<h1>{self._title}</h1>", f'<section class="conclusion">{paragraphs}</section>']

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{_prose(text)}</p>")

    def items(self, lines: Iterable[str]) -> None:
        self._parts.append(f"<ul>{''.join(f'<li>{_prose(line)}</li>' for line in lines)}</ul>")

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{_prose(text)}</pre>")

    def table(self, table: pd.DataFrame) -> None:
        with pd.option_context("display.max_colwidth", None):
            html = table[:_MOST_ROWS].to_html(
                index=False, border=0, na_rep="", float_format="{:.3g}".format, justify="left"
            )
        self._parts.append(f'<div class="wide">{html}</div>')
        if len(table) > _MOST_ROWS:
            self.text(f"These are the first {_MOST_ROWS} of {len(table):,} rows.")

    def figure(self, figure: Figure, caption: str) -> None:
        figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
        source, words = base64.b64encode(picture.getvalue()).decode(), escape(caption)
        self._parts.append(
            f'<figure><img alt="{words}" src="data:image/png;base64,{source}"><figcaption>{words}</figcaption></figure>'
        )

    def repeating(self, command: str, inputs: Iterable[PathLike]) -> None:
        """End with the command, the input files and the versions."""
        self.heading("To repeat this")
        if command:
            self.code(command)
        for file in map(Path, inputs):
            with file.open("rb") as stream:
                self.text(f"{file.name}: SHA-256 {hashlib.file_digest(stream, 'sha256').hexdigest()}")
            if file.suffix.lower() == ".toml":
                self.code(file.read_text(encoding="utf-8", errors="replace"))
        versions = {
            library.name.lower(): library.version
            for name in _LIBRARIES
            for library in metadata.distributions(name=name)
        }
        self.text(
            ", ".join(
                [*(f"{name} {version}" for name, version in versions.items()), f"Python {platform.python_version()}"]
            )
        )

    def save(self, path: PathLike) -> None:
        """Write it whole or not at all."""
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f"<title>{self._title}</title><style>{_STYLE}</style>"
        )
        body = "\n".join(self._parts)
        with atomic_write(path) as scratch:
            scratch.write_text(
                f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>\n{body}\n</body></html>\n',
                "utf-8",
                "replace",
            )
