"""What `live` shows on standard error: a panel that updates on a terminal, and otherwise a line now and then."""

import time
from typing import Any, Self

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from grid.support.clock import clock_text
from grid.support.messages import listing
from ndae._results.sample_flags import MISSING

_PANEL_INTERVAL, _LINE_INTERVAL = 1.0, 10.0  # s
_COLOURS = {"good": "green", "doubtful": "yellow", "lost": "red"}


class LiveDisplay:
    """Events and findings are printed as they come, and stay."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)
        self._panel = Live(console=self._console, auto_refresh=False, transient=True, redirect_stdout=False)
        self._shown, self._frames, self._findings = time.monotonic(), 0, set[Any]()

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._panel.start()
        return self

    def __exit__(self, *details: object) -> None:
        self._panel.stop()

    def say(self, line: str) -> None:
        self._console.print(line)

    def show(self, part: Any, estimates: Any) -> None:
        """`part` has the estimates since the last call."""
        for news in (*part.events, *(finding for finding in part.findings if finding not in self._findings)):
            self.say(str(news))
        self._findings, elapsed = set(part.findings), time.monotonic() - self._shown
        if elapsed < (_PANEL_INTERVAL if self._console.is_terminal else _LINE_INTERVAL):
            return
        status = estimates.status
        silent = [name for name, flags in zip(part.channels, part.marks.T, strict=True) if (flags & MISSING).all()]
        troubled = [
            f"{finding.subject} {finding.kind}" for finding in part.findings if finding.subject in part.channels
        ]
        rows = {
            "time": clock_text(part.time[-1]),
            "verdict": part.verdict,
            "rate": f"{(status.frames - self._frames) / elapsed:.1f} of {status.rate:g} frames/s",
            "delay": f"{1000 * status.delay:.2f} ms from arrival, {status.age:.2f} s from the time stamp",
            "channels": listing([*troubled, *(f"{name} silent" for name in silent)], 6)
            or f"none of {len(part.channels)} in trouble",
            "frames": f"{status.late} late, {status.repeated} repeated, {status.damaged} damaged",
        } | status.problems
        self._shown, self._frames = time.monotonic(), status.frames
        if not self._console.is_terminal:
            return self.say("; ".join(f"{name}: {text}" for name, text in rows.items()))
        table = Table.grid(padding=(0, 2))
        for name, text in rows.items():
            table.add_row(Text(name, "bold"), Text(text, _COLOURS.get(text, "")))
        self._panel.update(table, refresh=True)
