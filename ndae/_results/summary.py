"""What is reported of an estimate, gathered part by part in constant memory."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from grid.support.messages import listing
from ndae._results.calibration import Calibration
from ndae._results.event import Event
from ndae._results.finding import STANDBY_NOTE, Finding, Verdict, verdict_of
from ndae._results.frame_log import MISFITS
from ndae._results.sample_flags import MISSING, REJECTED
from ndae._results.selection import TimeWindow, chosen_units, empty_window, in_window
from ndae._results.trajectory import UNCHECKED, Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_RESIDUAL = 3.0  # RMS, in deviations of the noise; noise gives up to 1, and the steady errors add in a swing
_MOST_PLOTTED = 10_000  # frames
_MOST_SPANS = 1000
_MOST_KEPT = 20_000  # of the events, the findings and the times; the first and the last ones of an endless run


class PlotBuffer:
    """The frames in a window, thinned until they are few enough to plot."""

    def __init__(self, units: Sequence[str] = (), window: TimeWindow | None = None) -> None:
        self._units, self._window = units, window
        self._estimates, self._uncertainty = pd.DataFrame(), pd.DataFrame()
        self._frames, self._stride = 0, 1

    def add(self, part: Trajectory, first_time: float) -> None:
        self._units, self._span = chosen_units(part.model, self._units), (first_time, float(part.time[-1]))
        rows = np.flatnonzero(in_window(part.time, self._window, first_time))
        kept, table = rows[-self._frames % self._stride :: self._stride], part.to_frame()
        self._frames += len(rows)
        if len(kept):
            self._estimates = pd.concat([self._estimates, _widen_gaps(table, self._stride).iloc[kept]])
            if part._has_error_bars:
                self._uncertainty = pd.concat([self._uncertainty, part.uncertainty.iloc[kept]])
        while len(self._estimates) > _MOST_PLOTTED:
            self._estimates, self._uncertainty = _widen_gaps(self._estimates, 2)[::2], self._uncertainty[::2]
            self._stride *= 2

    def plot(self, events: Sequence[Event]) -> "Figure":
        from ndae._results.state_plot import plot_states

        if self._estimates.empty:
            raise empty_window(*self._span)
        bands = None if self._uncertainty.empty else self._uncertainty
        return plot_states(self._estimates, uncertainty=bands, events=events, units=self._units)


def _widen_gaps(table: pd.DataFrame, stride: int) -> pd.DataFrame:
    """So that a short gap still shows when only one row in `stride` is kept."""
    if "missing" not in table or stride == 1:
        return table
    return table.assign(missing=table["missing"].rolling(stride, min_periods=1).max())


class Summary:
    """The totals of the parts that were added. `latest` is the last of them. Plotting needs a `plot_buffer`."""

    latest: Trajectory
    first_time: float

    def __init__(self, plot_buffer: PlotBuffer | None = None) -> None:
        self.plot_buffer = plot_buffer
        self.frames, self.incomplete, self.outside, self.provisional = 0, 0, 0, 0
        self.seconds, self.calibration_seconds = 0.0, 0.0
        self.events: list[Event] = []
        self.findings: list[Finding] = []
        self.calibration_times: list[float] = []
        self.first_calibration: Calibration | None = None
        self.lost_track: list[float] = []
        self.gamma: float | None = None
        self.bad_data: Counter[str] = Counter()
        self.outside_spans: list[tuple[float, float]] | None = None
        self._by_channel = np.zeros((4, 1))

    def add(self, part: Trajectory) -> None:
        if not self.frames:
            self.first_time = float(part.time[0])
        self.latest = part
        self.frames += len(part.time)
        self.seconds += part.seconds_per_frame * len(part.time)
        self.incomplete += int((part.missing > 0).sum())
        self.events += part.events
        self.findings = list(dict.fromkeys([*self.findings, *part.findings]))  # one that lasts is in several parts
        self.provisional += 0 if part.provisional is None else int(part.provisional.sum())
        self.calibration_seconds += part.calibration_seconds
        self.calibration_times += [calibration.time for calibration in part.calibrations]
        self.first_calibration = self.first_calibration or next(iter(part.calibrations), None)
        self.lost_track += part.lost_track
        for history in (self.events, self.findings, self.calibration_times, self.lost_track):
            del history[_MOST_KEPT // 2 : -_MOST_KEPT // 2]
        self.bad_data.update(part.bad_data)
        if part.region:
            self.outside += int(part.outside_region.sum())
            self.outside_spans = [*(self.outside_spans or []), *part.spans(part.outside_region)][:_MOST_SPANS]
        if self.plot_buffer:
            self.plot_buffer.add(part, self.first_time)
        if self.plot_buffer and part.error_model and part.marks is not None and part.checks is not None:
            is_missing, is_rejected = part.marks & MISSING > 0, part.marks & REJECTED > 0
            # A fault makes every channel near it misfit, and says nothing of their health.
            is_judged = ~(is_missing | is_rejected) & (part.checks[:, [MISFITS]] == 0)
            squares = np.where(is_judged, np.abs(part.residuals) ** 2 / 2, 0)
            self._by_channel = self._by_channel + np.sum([is_missing, is_rejected, is_judged, squares], axis=1)

    def note_gamma(self, part: Trajectory) -> None:
        """Keep the largest as `gamma`. That takes time after a calibration, so `add` does not do it."""
        self.gamma = float(np.maximum(self.gamma or 0.0, part.gamma))

    @property
    def verdict(self) -> Verdict:
        """Of all the parts, which must be the network observer's."""
        return verdict_of(self.findings, self.latest.provisional)

    def verdict_lines(self) -> list[str]:
        """The verdict with its reasons, in words."""
        if self.findings:
            lines = [f"Verdict: {self.verdict}.", *(f"{finding}." for finding in _with_silences_joined(self.findings))]
        elif self.verdict == "good":
            lines = ["Verdict: good. The measurements agree with the model."]
        else:
            lines = [f"Verdict: {self.verdict}. The frames ended before a calibration could be made."]
        if unchecked := self.latest.unchecked:
            lines.append(f"Nothing can check channel {listing(unchecked)}, so an error there would go unseen.")
        return lines

    def channel_health(self) -> pd.DataFrame:
        """A row for each channel, with the sound ones last. It is gathered only with a `plot_buffer`."""
        assert self.latest.error_model is not None
        missing, rejected, judged, squares = self._by_channel
        residuals, least_seen = (
            np.sqrt(squares / np.where(judged > 0, judged, np.nan)),
            self.latest.error_model.least_seen_errors(),
        )
        states = np.select(
            [missing == self.frames, residuals > MOST_RESIDUAL, (judged == 0) | (least_seen > UNCHECKED)],
            ["silent", "misfitting", "unchecked"],
            "sound",
        )
        kinds = [
            ", ".join(dict.fromkeys(f.kind for f in self.findings if _is_about(f, name)))
            for name in self.latest.channels
        ]
        table = pd.DataFrame(
            {
                "channel": self.latest.channels,
                "health": [kind or str(state) for kind, state in zip(kinds, states, strict=True)],
                "missing (%)": 100 * missing / self.frames,
                "rejected (%)": 100 * rejected / self.frames,
                "RMS residual (noise deviations)": residuals,
                "least error seen (%)": 100 * np.where(least_seen < 1, least_seen, np.nan),
            }
        )
        return table.sort_values(
            "health", key=lambda health: 2 * (health == "sound") + (health == "unchecked"), kind="stable"
        )


def _is_about(finding: Finding, channel: str) -> bool:
    is_on_pmu = finding.kind in ("clock", "silent") and not finding.channels
    return finding.subject == channel.split("_")[1] if is_on_pmu else channel in finding.channels


def _with_silences_joined(findings: Sequence[Finding]) -> list[Finding]:
    """With one for the PMUs that were silent together, as when their source is down."""
    together: dict[object, list[Finding]] = {}
    for finding in findings:
        is_whole_pmu = finding.kind == "silent" and not finding.channels
        together.setdefault((finding.time, finding.end) if is_whole_pmu else finding, []).append(finding)
    return [
        replace(
            first,
            text=f"the PMUs at buses {listing(silence.subject for silence in (first, *rest))} send few samples or none"
            + STANDBY_NOTE * first.text.endswith(STANDBY_NOTE),
        )
        if rest
        else first
        for first, *rest in together.values()
    ]
