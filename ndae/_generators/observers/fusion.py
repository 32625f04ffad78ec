"""Refining a network estimate with the units' own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from grid import InputError
from ndae._generators.observers.observer import LocalEstimate
from ndae._results.trajectory import Trajectory
from ndae._statistics.noise import noise_level

_WINDOW = 0.5  # s over which the two estimates are compared


def fuse(network: Trajectory, local: Trajectory) -> Trajectory:
    """Move each metered unit's δ, E'q and E'd towards its local estimate, as far as the two disagree.

    The local angle is unbiased but noisy. While the two differ by no more than that noise, over the last half second,
    the network's estimate stays. Any excess is taken as the network's error, and weighted out.

    Args:
        network: From `Design.estimate`.
        local: From `estimate_locally`, for the same frames.

    Returns:
        The network's estimate with those states changed.
    """
    if not isinstance(local, LocalEstimate) or network.time.shape != local.time.shape:
        raise InputError("fusion needs a per-generator estimate of the same frames as the network's")
    if np.abs(network.time - local.time).max() > 1e-3:
        raise InputError("the terminal recording's times differ from the network recording's")
    values, window = network.values.copy(), max(2, round(_WINDOW / (network.time[1] - network.time[0])))
    for unit in local.units:
        gap = np.angle(np.exp(1j * (local[f"delta_{unit}"] - network[f"delta_{unit}"])))
        spread = pd.Series(gap**2).rolling(window, min_periods=1).mean().to_numpy()
        trust = np.clip(1 - noise_level(local[f"delta_{unit}"]) ** 2 / np.maximum(spread, 1e-30), 0, 1)
        for kind in ("delta", "eq1", "ed1"):
            if (name := f"{kind}_{unit}") in network.model.labels:
                change = gap if kind == "delta" else local[name] - network[name]
                values[:, network.model.labels.index(name)] += np.nan_to_num(trust * change)
    return replace(network, values=values, seconds_per_frame=network.seconds_per_frame + local.seconds_per_frame)
