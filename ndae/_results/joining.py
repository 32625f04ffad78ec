"""Consecutive estimates as one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ndae._results.trajectory import Trajectory


def join_estimates(parts: Sequence[Trajectory]) -> Trajectory:
    """For the network observer's estimates of the frames of one run, as `step` gives them."""
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("time", "values", "marks", "provisional", "checks")
    }
    news: dict[str, Any] = {
        name: tuple(dict.fromkeys(x for part in parts for x in getattr(part, name)))
        for name in ("findings", "lost_track")
    }
    news |= {name: tuple(x for part in parts for x in getattr(part, name)) for name in ("events", "calibrations")}
    models = [part.error_model for part in parts if part.error_model]
    return replace(
        parts[-1],
        **arrays | news,
        seconds_per_frame=sum(part.seconds_per_frame * len(part.time) for part in parts) / len(arrays["time"]),
        calibration_seconds=sum(part.calibration_seconds for part in parts),
        error_model=models[0].followed_by(models[1:], [len(part.time) for part in parts]),
    )
