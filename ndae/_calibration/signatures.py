"""Where each kind of cause could be, and what one standard deviation of it would do to the static estimate's rows."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ndae._calibration.expectation import generator_sizes
from ndae._calibration.kinds import KINDS, NONSENSE, SWITCHED
from ndae._calibration.static_estimate import Linearisation, StaticEstimator
from ndae._calibration.wiring import wiring_causes, wiring_of
from ndae._dae.accuracy import Accuracy
from ndae._dae.model import Model
from ndae._numerics.arrays import Complex, Index, Real
from ndae._statistics.causes import Cause, Place, Sites, signature

_WRONG_IMPEDANCE = 0.5  # as a share; a bypassed series capacitor, or one circuit for two
_ABNORMAL_VOLTAGE = 0.1  # pu
_REROUTED = 2.0  # times a branch's flow; how much more the voltage across it would drive once it is open
_MOST_BLAMED = 12  # channels whose every pair is tried as a swap


@dataclass(frozen=True)
class Readings:
    """The `phasors` as they were recorded, with 0 for a missing one, and the `ratio` that each is known to read.

    A channel `is_clear` if it stands out from its noise, so that a factor could make it right.
    """

    phasors: Complex
    ratio: Complex
    is_present: np.ndarray
    is_clear: np.ndarray

    def corrected(self, causes: Sequence[Cause]) -> Complex:
        return np.asarray(wiring_of(causes, len(self.phasors)).corrected(self.phasors) / self.ratio)


class StaticScene:
    """The static estimate at a `point`, as a `Scene` for the search. Only the branches that `may_switch` are tried."""

    def __init__(
        self,
        estimator: StaticEstimator,
        point: Linearisation,
        readings: Readings,
        model: Model,
        tap_size: float,
        shunt_sizes: Real,
        may_switch: np.ndarray,
    ) -> None:
        self._estimator, self._point, self._readings = estimator, point, readings
        self._model, self._tap_size, self._shunt_sizes, self._may_switch = model, tap_size, shunt_sizes, may_switch
        self._deviations = estimator.deviations()
        self._blamed: dict[int, None] = {}
        self._by_wiring: dict[tuple[Cause, ...], _LazySites] = {}
        self._of_network = _LazySites(self._network_sites)

    def residuals(self, causes: Sequence[Cause]) -> Real:
        estimator, residuals = self._estimator, self._point.residuals.copy()
        change = (estimator.expected.phasors - self._readings.corrected(causes)) / estimator.expected.phasor_deviation
        residuals[estimator.channel_rows] += _parts(change)
        for cause in causes:
            if cause.kind == SWITCHED.name:
                branches = self._of_network[SWITCHED.sites]
                residuals += signature(branches, branches.position[cause.place], len(residuals), (0, 0, 1))
        return residuals

    def sites(self, causes: Sequence[Cause]) -> Mapping[str, Sites]:
        wiring = wiring_causes(causes)
        for cause in causes:
            is_of_channel = len(cause.place) == 1 and (KINDS[cause.kind].is_factor or cause.kind == NONSENSE.name)
            if is_of_channel and cause.place[0] not in self._blamed and len(self._blamed) < _MOST_BLAMED:
                self._blamed[cause.place[0]] = None
                self._by_wiring.clear()
        if wiring not in self._by_wiring:
            phasors = self._readings.corrected(wiring)
            is_clear = self._readings.is_clear[wiring_of(wiring, len(phasors)).sources]
            self._by_wiring = {wiring: _LazySites(lambda name: self._sites(name, phasors, is_clear))}
        return self._by_wiring[wiring]

    def _sites(self, name: str, phasors: Complex, is_clear: np.ndarray) -> Sites:
        if name in self._groups:
            return self._factor_sites(self._groups[name], phasors * is_clear)
        if name == "currents of a PMU":
            return self._swap_sites(self._pairs_at_pmus, phasors)
        if name == "blamed channels":
            return self._swap_sites(self._blamed_pairs(), phasors)
        return self._of_network[name]

    def _network_sites(self, name: str) -> Sites:
        """All but a switching are an outlier in one or two rows, of the size that is given here."""
        if name == SWITCHED.sites:
            return self._branch_sites()
        estimator, model, priors = self._estimator, self._model, self._estimator.prior_rows
        if name == NONSENSE.sites:
            sizes = np.maximum(np.abs(estimator.expected.phasors), np.abs(estimator.phasors(self._point)))
            return self._outlier_sites(estimator.channel_rows, sizes * self._readings.is_present)
        loads, typical = np.abs(estimator.expected.load), model.filed.typical_load
        outliers: dict[str, tuple[Index, Real | float]] = {
            "tap": (priors.tap_error[:, None], self._tap_size),
            "shunt": (estimator.load_rows[:, 1:], self._shunt_sizes),
            "load": (estimator.load_rows, np.where(loads, np.maximum(loads, typical), 0)),
            "bus with no load": (estimator.load_rows, np.where(loads, 0, typical)),
            "output": (np.column_stack([priors.p, priors.q]), generator_sizes(model)),
            "impedance": (np.column_stack([priors.r_error, priors.x_error]), _WRONG_IMPEDANCE),
            "voltage": (priors.size[:, None], _ABNORMAL_VOLTAGE),
        }
        return self._outlier_sites(*outliers[name])

    def _outlier_sites(self, rows: Index, sizes: Real | float) -> Sites:
        effects = np.eye(3, rows.shape[1]) * (np.reshape(sizes, (-1, 1)) / self._deviations[rows])[:, None, :]
        return Sites([(k,) for k in range(len(rows))], rows, effects)

    def _factor_sites(self, groups: "_Groups", phasors: Complex) -> Sites:
        """Multiplying a group's phasors by one plus the amplitude."""
        readings = phasors[groups.members] * groups.is_member
        changes = np.stack([readings, 1j * readings, 0 * readings], axis=1)
        return self._complex_sites(groups.places, self._estimator.channel_rows[groups.members], -changes)

    def _swap_sites(self, pairs: "_Groups", phasors: Complex) -> Sites:
        swap = phasors[pairs.members[:, ::-1]] - phasors[pairs.members]
        changes = np.stack([0 * swap, 0 * swap, swap], axis=1)
        return self._complex_sites(pairs.places, self._estimator.channel_rows[pairs.members], -changes)

    def _branch_sites(self) -> Sites:
        """Switching a branch at these voltages, and a free current along it for what the voltages then do."""
        estimator, point, branches = self._estimator, self._point, np.flatnonzero(self._may_switch)
        found, ends = estimator.unpack(point.x), estimator.ends[branches]
        switched = np.where(point.closed[branches], -1, 1)[:, None] * estimator.currents_if_closed(point.x)[branches]
        along = _REROUTED * np.maximum(np.abs(switched[:, :1]), self._model.filed.typical_load) * [1, -1]
        currents = np.stack([along, 1j * along, switched], axis=1)

        metered = np.full(estimator.ends.shape, -1)
        for k, channel in enumerate(estimator.channels):
            if channel.kind == "I" and self._readings.is_present[k]:
                metered[channel.element, int(channel.bus != estimator.case.branches[channel.element].from_bus)] = k
        rows = np.hstack([estimator.load_rows[ends], estimator.channel_rows[metered[branches]]])
        powers = -(found.size * np.exp(1j * found.angle))[ends][:, None] * currents.conj()
        changes = np.concatenate([powers, currents * (metered[branches] >= 0)[:, None]], axis=2)
        return self._complex_sites([(k,) for k in branches.tolist()], rows, changes)

    def _complex_sites(self, places: Sequence[Place], rows: Index, changes: Complex) -> Sites:
        """From each place's pairs of rows, and its three signatures as changes in the complex residuals there."""
        rows = rows.reshape(len(places), 2 * rows.shape[1])
        return Sites(
            places, rows, _parts(changes).reshape(len(places), 3, rows.shape[1]) / self._deviations[rows][:, None]
        )

    @cached_property
    def _groups(self) -> dict[str, "_Groups"]:
        """The sets of channels that one mistake would multiply by one factor."""
        currents = [k for k, channel in enumerate(self._estimator.channels) if channel.kind != "V"]
        groups = {
            "channel": [[k] for k in range(len(self._estimator.channels))],
            "current": [[k] for k in currents],
            "PMU": list(self._pmus.values()),
            "PMU's currents": [at_pmu for at_pmu in self._currents_at_pmus if len(at_pmu) > 1],
            "all currents": [currents] if sum(map(bool, self._currents_at_pmus)) > 1 else [],
        }
        return {name: _Groups(members) for name, members in groups.items()}

    @cached_property
    def _pmus(self) -> dict[int, list[int]]:
        pmus: dict[int, list[int]] = {}
        for k, channel in enumerate(self._estimator.channels):
            pmus.setdefault(channel.bus, []).append(k)
        return pmus

    @cached_property
    def _currents_at_pmus(self) -> list[list[int]]:
        return [[k for k in at_pmu if self._estimator.channels[k].kind != "V"] for at_pmu in self._pmus.values()]

    @cached_property
    def _pairs_at_pmus(self) -> "_Groups":
        present = ([k for k in currents if self._readings.is_present[k]] for currents in self._currents_at_pmus)
        return _Groups([pair for currents in present for pair in itertools.combinations(currents, 2)])

    def _blamed_pairs(self) -> "_Groups":
        """Of two voltages, or two currents at different PMUs, that have each been blamed for something."""
        channels, pairs = self._estimator.channels, itertools.combinations(sorted(self._blamed), 2)
        alike = ((a, b) for a, b in pairs if (channels[a].kind == "V") == (channels[b].kind == "V"))
        return _Groups([(a, b) for a, b in alike if channels[a].bus != channels[b].bus])


def shunt_sizes(model: Model, accuracy: Accuracy) -> Real:
    """For each bus, that of a shunt that the case could lack. Banks stand at substations, not at a unit's terminals."""
    case = model.filed.flow.case
    ends = [case.bus_index[bus] for branch in case.branches for bus in (branch.from_bus, branch.to_bus)]
    is_terminal = np.isin(list(case.bus_index), [unit.bus for unit in case.generators])
    is_terminal &= (np.bincount(ends, minlength=len(case.buses)) == 1) & (model.filed.consumption == 0)
    has_none = is_terminal | [bus.internal for bus in case.buses]
    return np.where(has_none, 0, accuracy.shunt * model.filed.typical_load)


class _Groups:
    """Sets of channels as `places`, and as the rows of `members`, which are padded where they are no `is_member`."""

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        self.places, sizes = [tuple(group) for group in groups], np.array([len(group) for group in groups], np.intp)
        self.is_member = np.arange(sizes.max(initial=1)) < sizes[:, None]
        self.members = np.zeros(self.is_member.shape, np.intp)
        self.members[self.is_member] = list(itertools.chain(*groups))


class _LazySites(Mapping[str, Sites]):
    """Makes each when it is first asked for."""

    def __init__(self, make: Callable[[str], Sites]) -> None:
        self._make, self._made = make, dict[str, Sites]()

    def __getitem__(self, name: str) -> Sites:
        if name not in self._made:
            self._made[name] = self._make(name)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._made)

    def __len__(self) -> int:
        return len(self._made)


def _parts(values: Complex) -> Real:
    """With a last axis for the real and the imaginary part."""
    return np.stack([values.real, values.imag], axis=-1)
