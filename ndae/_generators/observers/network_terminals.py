"""Units' terminal phasors from the network's PMUs. No machine equation enters, so no machine parameter leaks in."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from grid import Case, Recording, admittance_matrix, measurement_matrix
from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._dae.weights import equation_error
from ndae._generators.observers.terminals import terminal_channels
from ndae._numerics.arrays import Complex

DRAWS = 40  # of the errors that do not average out
_WORST_DEVIATION = 0.05  # pu in the voltage, and of the unit's size in its current
_VAGUE = 10.0  # pu; a prior that keeps what nothing shows finite
_MISFIT = 10.0  # times the median objective
_LONGEST_BRIDGE = 1  # frames; a straight line would be wrong over more of them in a swing
_LOAD_EXPONENT_ERROR = 1.0  # in how a load's power follows its voltage


class NetworkTerminals:
    """A weighted least-squares fit of each frame to the PMUs and to the buses' current balances.

    `phasors` has the terminal channels of the `units` that it fixes. `misfits` says which frames do not fit, as in a
    fault. A channel's gap of one frame is bridged, and any other frame with a gap is left empty.
    """

    def __init__(self, matrices: Matrices, recording: Recording, accuracy: Accuracy | None = None) -> None:
        self._matrices, self._accuracy, model = matrices, accuracy or Accuracy(), matrices.model
        self._balance_errors = np.hypot(*equation_error(model, matrices.weights))[: 2 * len(model.buses) : 2]
        self._weights = sparse.diags_array(1 / np.r_[matrices.channel_noise, self._balance_errors])
        self._rows = self._equations(matrices.case, matrices.channel_ratio, model.load_admittance)
        normal = splu(sparse.csc_array(self._rows.conj().T @ self._rows + sparse.eye_array(len(model.xi0)) / _VAGUE**2))
        frames = _bridged(recording.select([channel.name for channel in matrices.channels])) / matrices.channel_noise
        measured = np.vstack([frames.T, np.zeros((len(model.buses), len(frames)))])
        self._fitted = normal.solve(self._rows.conj().T @ measured)
        objective = (np.abs(self._rows @ self._fitted - measured) ** 2).sum(axis=0)
        self.misfits = objective > _MISFIT * pd.Series(objective).median()

        self._by_rows: dict[str, Complex] = {}
        columns: dict[str, Complex] = {}
        for k, unit in enumerate(model.units):
            terminal_rows = [model.unit_bus[k], len(model.buses) + k]
            covariance = normal.solve(np.equal.outer(np.arange(len(model.xi0)), terminal_rows).astype(complex))
            if (
                np.sqrt(np.abs(np.diag(covariance[terminal_rows]))) < _WORST_DEVIATION * np.array([1, unit.size])
            ).all():
                columns |= dict(zip(terminal_channels(unit.name), self._fitted[terminal_rows], strict=True))
                self._by_rows[unit.name] = (self._rows @ covariance).conj().T
        found = np.array(list(columns.values()), np.complex128).reshape(len(columns), len(frames)).T
        self.phasors = Recording(recording.time, tuple(columns), found, recording.source)
        self.units = set(self._by_rows)

    def error_draws(self, unit: str) -> Complex:
        """What wrong channels, lines and loads would do to a unit's V and I: an array of draws by the two by frames."""
        model, by_rows = self._matrices.model, self._by_rows[unit]
        voltage = self._fitted[: len(model.buses)]
        off_rest = voltage * (np.abs(voltage) / np.abs(model.voltage)[:, None] - 1)
        by_loads = by_rows[:, -len(model.buses) :] * model.load_admittance / self._balance_errors
        return np.array(
            [by_rows @ change @ self._fitted + by_loads * exponents @ off_rest for change, exponents in self._draws]
        )

    @cached_property
    def _draws(self) -> list[tuple[sparse.csr_array, Complex]]:
        """For each, the change in the equations, and the errors in the loads' exponents."""
        matrices, accuracy, random, found = self._matrices, self._accuracy, np.random.default_rng(0), []

        def normal(count: int) -> Complex:
            return random.standard_normal(2 * count).view(complex)

        for _ in range(DRAWS):
            errors = accuracy.line * normal(len(matrices.case.branches))
            pairs = zip(matrices.case.branches, errors, strict=True)
            branches = tuple(
                replace(branch, r=branch.r * (1 + 2 * error.real), x=branch.x * (1 + error.imag))
                for branch, error in pairs
            )
            ratios = matrices.channel_ratio * (1 + accuracy.channel * normal(len(matrices.channels)))
            loads = matrices.model.load_admittance + self._balance_errors * normal(len(self._balance_errors))
            change = self._equations(replace(matrices.case, branches=branches), ratios, loads) - self._rows
            found.append((change, _LOAD_EXPONENT_ERROR * normal(len(loads))))
        return found

    def _equations(self, case: Case, ratios: Complex, loads: Complex) -> sparse.csr_array:
        """The channels and then the balances, by the voltages and the units' currents, in standard deviations."""
        model = self._matrices.model
        count = len(model.units)
        feeds = sparse.csr_array((np.ones(count), (model.unit_bus, range(count))), shape=(len(model.buses), count))
        channels = sparse.diags_array(ratios) @ measurement_matrix(case, self._matrices.channels)
        balances = sparse.hstack([admittance_matrix(case) + sparse.diags_array(loads), -feeds])
        return sparse.csr_array(self._weights @ sparse.vstack([channels, balances]))


def _bridged(phasors: Complex) -> Complex:
    table = pd.DataFrame(np.where(np.isnan(phasors), complex(np.nan, np.nan), phasors).view(float))
    is_short = table.ffill(limit=_LONGEST_BRIDGE).notna() & table.bfill(limit=_LONGEST_BRIDGE).notna()
    bridged = table.interpolate(limit_area="inside").where(is_short).to_numpy(copy=True)
    bridged[np.isnan(phasors).all(axis=1)] = np.nan
    return np.ascontiguousarray(bridged).view(complex)
