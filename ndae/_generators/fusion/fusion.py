"""Refining a network estimate with the units' own, frame by frame."""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from time import perf_counter
from typing import NamedTuple

import numpy as np

from grid import DataWarning, InputError, Recording
from grid.support.clock import clock_text
from ndae._dae.accuracy import Accuracy
from ndae._dae.model import Model
from ndae._generators.fusion.errors import FusedErrors
from ndae._generators.fusion.filter import USUAL_SHARE, Gaps, filter_gaps, make_filters
from ndae._generators.observers import rotor
from ndae._generators.observers.estimate import LocalEstimate
from ndae._generators.observers.observer import LocalObserver
from ndae._generators.observers.terminals import warn_of_reversed_units
from ndae._numerics.arrays import Index, Real
from ndae._results.trajectory import Trajectory

_FUSED = rotor.STATES[: rotor.ED1 + 1]
_SAME_TIME = 1e-3  # s; times that were rounded to a millisecond still match
_LONGEST_DELAY = 2.0  # s by which a local frame may come after the network's frame of its time
_LONGEST_LEAD = 10_000_000  # local values that are kept for network frames yet to come
_SIMPLER_MODEL = 1.0  # rad and pu; how far a state of a simpler machine model may be from the true one
_UNKNOWN_ERROR = 0.01  # rad and pu; for a network estimate with no error bars, such as a baseline's
_NO_OVERLAP = "the terminal recording's times differ from the network recording's: they do not overlap"


class _Frames(NamedTuple):
    """One estimate's frames: their `time`, and then arrays of frames by units by the fused states.

    `deviations` has those of the steady and the passing errors along a last axis, and `white` is a variance.
    """

    time: Real
    values: Real
    deviations: Real
    white: Real

    def rows(self, chosen: slice | np.ndarray) -> "_Frames":
        return _Frames(*(part[chosen] for part in self))

    def after(self, earlier: "_Frames | None") -> "_Frames":
        return self if earlier is None else _Frames(*map(np.concatenate, zip(earlier, self, strict=True)))


class Fusion:
    """Refines the frames of a network observer with those of a `LocalObserver`, as they come.

    The two may have different frame rates. Only past frames are used, so a loop over `step` gives what `fuse` does.

    Examples:
        >>> import ndae
        >>> run = ndae.simulate("kundur", {"duration": 1})
        >>> network = ndae.design("kundur", run.pmu).observer()
        >>> local, fusion = ndae.LocalObserver(network.model, run.terminals.channels, 60), ndae.Fusion()
        >>> for frame, terminals in zip(network.phasors_of(run.pmu), run.terminals.phasors):
        ...     estimate = fusion.step(network.step(frame), local.step(terminals))
        >>> print(estimate["omega_1_1"].round(3))
        [1.]
    """

    def __init__(self) -> None:
        self._units: tuple[str, ...] = ()
        self._waiting: _Frames | None = None
        self._past: _Frames | None = None
        self._contradicted: set[str] = set()
        self._has_met = False

    def step(self, network: Trajectory, *local: Trajectory) -> Trajectory:
        """Take the next frames.

        Args:
            network: The network observer's next frames.
            *local: The local estimates that have come since the last call, in their order, if any. Each frame is used
                once the network's have reached its time, and may be up to 2 s late.

        Returns:
            The network's estimate with δ, ω, E'q and E'd of the metered units refined, and with its own `uncertainty`.
        """
        for part in local:
            self._queue(network, part)
        began, values = perf_counter(), network.values.copy()
        variances, by_network, by_machine_data = _network_variances(network)
        if self._waiting is not None:
            places, is_there = self._places, self._places >= 0
            steady = by_network[:, places] + self._model_errors
            passing = np.maximum(variances - by_network - by_machine_data, 0)[:, places] + self._model_errors
            states = np.where(is_there, values[:, places], np.nan)
            deviations = USUAL_SHARE * np.sqrt(np.stack([steady, passing], axis=-1))
            errors, left, gaps = self._filter(_Frames(network.time, states, deviations, 0 * states), self._waiting)
            self._warn_of(gaps, network.time)
            # If the two contradict each other, either may be the wrong one.
            left += by_machine_data[:, places] + (gaps / 2) ** 2
            values[:, places[is_there]] -= errors[:, is_there]
            variances[:, places[is_there]] = left[:, is_there]
        used = frozenset(self._units if self._has_met else ()) - self._contradicted
        model = network.error_model and FusedErrors(network.error_model, network.values, variances, used)
        cost = perf_counter() - began + sum(part.seconds_per_frame * len(part.time) for part in local)
        seconds = network.seconds_per_frame + cost / len(network.time)
        return replace(network, values=values, seconds_per_frame=seconds, error_model=model)

    def _queue(self, network: Trajectory, local: Trajectory) -> None:
        if not isinstance(local, LocalEstimate) or isinstance(network, LocalEstimate):
            raise InputError("fusion needs the network's estimate first, and then a per-generator one")
        if not self._units:
            self._start(network, local)
        elif local.units != self._units:
            raise InputError("the local estimates of one fusion must all be of the same units")
        white, passing, steady, _ = (part[:, :, : len(_FUSED)] for part in local.variances)
        is_seen = local.is_seen[:, :, None]
        values = np.where(is_seen, local.cube[:, :, : len(_FUSED)], np.nan)
        frames = _Frames(local.time, values, np.sqrt(np.stack([steady, passing], axis=-1)), white)
        kept = max(_LONGEST_LEAD // values[0].size, len(local.time))
        self._waiting = frames.after(self._waiting).rows(slice(-kept, None))

    def _start(self, network: Trajectory, local: LocalEstimate) -> None:
        place = {label: k for k, label in enumerate(network.model.labels)}
        self._units, self._nominal = local.units, 2 * math.pi * network.model.case.frequency
        self._places: Index = np.array([[place.get(f"{kind}_{unit}", -1) for kind in _FUSED] for unit in local.units])
        ours, theirs = ({unit.name: unit.models[0] for unit in estimate.model.units} for estimate in (network, local))
        is_simpler = np.array(
            [network.model.options.machines != "best" and ours.get(u) != theirs[u] for u in local.units]
        )
        self._model_errors = _SIMPLER_MODEL**2 * np.outer(is_simpler, np.array(_FUSED) != "omega")
        self._filters = make_filters(len(local.units), len(_FUSED))

    def _filter(self, network: _Frames, waiting: _Frames) -> Real:
        """The network's errors, their variances, and the gaps of contradicted units."""
        before = network.rows(slice(1)) if self._past is None else self._past.rows(slice(-1, None))
        periods = np.diff(network.time, prepend=before.time)
        steady = np.concatenate([before.deviations, network.deviations])[:, :, rotor.DELTA, 0]
        known = network.after(self._past)
        is_due = waiting.time <= network.time[-1] + _SAME_TIME
        local = waiting.rows(is_due & (waiting.time >= known.time[0] - _SAME_TIME))
        self._waiting, self._past = waiting.rows(~is_due), known.rows(known.time > known.time[-1] - _LONGEST_DELAY)
        self._has_met |= len(local.time) > 0
        taken_by = np.searchsorted(network.time, local.time - _SAME_TIME)
        gaps = self._gaps(known, local, np.maximum(network.time[taken_by] - local.time, 0))
        ends, out = np.searchsorted(taken_by, np.arange(len(periods)), "right"), np.zeros((*network.values.shape, 3))
        filter_gaps(self._filters, periods, network.deviations, np.diff(steady, axis=0) != 0, ends, gaps, out)
        return np.moveaxis(out, -1, 0)

    def _gaps(self, network: _Frames, local: _Frames, age: Real) -> Gaps:
        """With the network's states at the local frames' times. Between two frames, δ follows the speed."""
        after = np.searchsorted(network.time, local.time - _SAME_TIME)
        before, early = np.maximum(after - 1, 0), network.time[after] - local.time
        early[early < _SAME_TIME] = 0
        share = early / np.maximum(network.time[after] - network.time[before], _SAME_TIME)
        later = network.values[after]
        between = later + share[:, None, None] * (network.values[before] - later)
        slip = (between + later)[:, :, rotor.OMEGA] / 2 - 1
        between[:, :, rotor.DELTA] = later[:, :, rotor.DELTA] - early[:, None] * self._nominal * slip
        gap = between - local.values
        gap[:, :, rotor.DELTA] = np.angle(np.exp(1j * gap[:, :, rotor.DELTA]))
        return Gaps(*map(np.ascontiguousarray, (gap, network.deviations[after], local.deviations, local.white, age)))

    def _warn_of(self, gaps: Real, time: Real) -> None:
        for unit, gap in zip(self._units, gaps[:, :, rotor.DELTA].T, strict=True):
            if gap.any() and unit not in self._contradicted:
                self._contradicted.add(unit)
                first = np.flatnonzero(gap)[0]
                warnings.warn(
                    f"at {clock_text(time[first])}, unit {unit}'s own PMU puts its rotor {abs(gap[first]):.2g} rad "
                    "from the network's estimate, which their errors do not explain. It is left out while that lasts; "
                    "check its wiring and its clock",
                    DataWarning,
                    3,
                )


def _network_variances(network: Trajectory) -> tuple[Real, Real, Real]:
    """For each variable: the whole variance, and its steady parts from the network and from the machine data."""
    if network.error_model is None:
        unknown = np.where(network.model.kinds == "speed", 0.0, _UNKNOWN_ERROR**2) + 0 * network.variables
        return 2 * unknown, unknown, 0 * unknown
    whole = network.error_model.deviations(network)[0][:, : len(network.model.z0)] ** 2
    return whole, *network.error_model.steady_variances(network)


def fuse(network: Trajectory, local: Trajectory) -> Trajectory:
    """Combine each metered unit's δ, ω, E'q and E'd from two estimates, weighted by the errors of both.

    Args:
        network: From `Design.estimate`.
        local: From `estimate_locally`, for the same time. It may have another frame rate.

    Returns:
        The network's estimate with those states changed, and with their new `uncertainty`.
    """
    if local.time[0] > network.time[-1] + _SAME_TIME or local.time[-1] < network.time[0] - _SAME_TIME:
        raise InputError(_NO_OVERLAP)
    return Fusion().step(network, local)


def fuse_in_parts(
    network: Iterable[Trajectory], terminals: Iterator[Recording], accuracy: Accuracy
) -> Iterator[Trajectory]:
    """The same for long recordings. The `terminals` are read only as far as the network's estimate has come."""
    fusion, first, local, reached = Fusion(), next(terminals), None, -math.inf
    for part in network:
        if local is None:
            warn_of_reversed_units(part.model, first.on_base(part.model.case.base_mva))
            observer = LocalObserver(detailed_model(part.model), first.channels, first.rate, accuracy=accuracy)
            local = observer.stream(chain([first], terminals))
        due = []
        while reached < part.time[-1] - _SAME_TIME and (estimate := next(local, None)) is not None:
            reached = estimate.time[-1]
            due += [estimate] * bool(reached >= part.time[0] - _LONGEST_DELAY)
        yield fusion.step(part, *due)
    if not fusion._has_met:
        raise InputError(_NO_OVERLAP)


def detailed_model(model: Model) -> Model:
    """The model for the local observers beside a network's: it has each machine's best data."""
    if model.options.machines == "best":
        return model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the design was made
        return Model(model.source, replace(model.options, machines="best", controllers=False))
