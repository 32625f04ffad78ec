"""A standard deviation for every estimated quantity. Its variance is the sum of seven parts:

steady     what the calibration leaves unknown, and wrong machine data; see `steady_errors`
speed      how the speed enters the stator, which no PMU shows, and in which simulators differ
noise      what the PMUs' noise gives at rest, found by running the observer on such frames
change     the channels' and the lines' errors again, on whatever has changed since the calibration
lag        how far the states have lately been behind the truth; see `lag`
missing    what the missing and rejected samples would have shown
hidden     what a fault, a switching or a loosened fit hides from the PMUs; see `periods`
"""

from functools import cached_property

import numpy as np

from ndae._calibration.coverage import WEAK, FrameErrors
from ndae._calibration.steady_errors import StaticErrorModel, SteadyErrors
from ndae._dae.accuracy import Accuracy
from ndae._numerics.arrays import Real
from ndae._observer.error_bars.lag import SWING_TIME
from ndae._observer.error_bars.periods import Period
from ndae._observer.network import Network
from ndae._observer.output import Output, empty_output
from ndae._observer.tracker import Tracker
from ndae._results.calibration import Calibration
from ndae._results.frame_log import BLIND_TIME
from ndae._results.sample_flags import MISSING, REJECTED
from ndae._results.trajectory import row_size

WEAK_ANGLE = 0.01  # rad; five times what class 0.5 instruments leave of a rotor angle
_NOISE_TIME = 15.0  # s of frames at rest; gives the slowest states' noise to a fifth
_SETTLING_TIME = 1.0  # s of those that are left out
_QUIET_LAG = 1.5  # times its mean at rest; a squared lag below this is noise
_TIED_CHANGE = 0.3  # of a change in a plant's current; how unevenly its units may share it
_UNSEEN_DRIFT = 0.1  # pu/s; how fast an internal voltage that nothing shows may drift from its prediction
_LOST = 1.0  # pu; the error in an internal voltage while the track is lost
_ANY_ANGLE = np.pi / np.sqrt(3)  # rad; the deviation of an angle that may be anything
_LONGEST_COAST = 1.0  # s; a machine that nothing shows in a severe event may be anywhere after a swing
_BY_INTERNAL_VOLTAGE = {"angle": 1.0, "speed": 0.02, "flux": 1.0, "emf": 1.0, "efd": 5.0}  # a swing near 1 Hz
_BY_SLIP = {"angle": 0.25, "flux": 0.5, "efd": 1.0}  # half of what 1 pu of speed does to a loaded machine
_PATTERN_DRAWS = 16  # gives the errors that a missing channel adds to a fifth
_FRESH_LOAD = 0.003  # pu; the error in a voltage that rests on its bus's recent load
_MOST_PATTERNS = 2000  # of missing channels, whose errors are kept


class ErrorBars:
    """For the estimates that are made in one network, after this calibration."""

    def __init__(self, network: Network, calibration: Calibration | None, accuracy: Accuracy, rate: float) -> None:
        self._network, self.matrices, self._model = network, network.matrices, network.matrices.model
        self._calibration, self._dispatched = calibration, calibration.dispatched if calibration else ()
        self._accuracy, self._rate = accuracy, rate
        units = np.arange(len(self._model.units))
        self._unit_of = np.r_[np.repeat(units, np.diff(self._model.offsets)), np.repeat(units, 2)]
        self._by_pattern: dict[bytes, Real] = {}

    def variances(self, output: Output, is_lost: bool, period: Period, elapsed: Real) -> tuple[Real, Real, Real]:
        """Those of the variables with each unit's Pm and Efd, of the voltages' sizes, and of their angles.

        They are for frames of one `period`, of which so many seconds have `elapsed` at each.
        """
        model, steady, (noise, voltage_noise, quiet_lag) = self._model, self.steady, self._at_rest
        (estimates, flags, log), n, buses, islands = output, len(model.z0), len(model.buses), period.islands
        shares = islands.weight[:, None] * (islands.of_unit[:, None] == np.arange(islands.total))
        turns = np.angle(np.exp(1j * (estimates[:, :n] - model.z0)[:, model.angle_states]) @ shares)
        phasors = estimates[:, -2 * len(model.xi0) :].view(complex)
        change = np.abs(phasors * np.exp(-1j * turns)[:, islands.of_phasor] - model.xi0)
        voltage_change, current_change = change[:, :buses], change[:, buses:]

        load_change = self.matrices.weights.load * self.matrices.shared_load * voltage_change[:, model.unit_bus]
        current_error = np.hypot(self._change_share * current_change, load_change)
        states = steady.by_network**2 + steady.by_machine_data**2 + noise
        states = states + (current_error[:, self._unit_of] * steady.by_current) ** 2
        is_running = self.matrices.is_running[self._unit_of[:n]]
        lag = np.maximum(log[:, -n:] - _QUIET_LAG * quiet_lag * is_running, 0)
        weak = list(self.matrices.leaders)
        to_angle = 2 * np.pi * model.case.frequency * SWING_TIME
        lag[:, model.angle_states[weak]] += to_angle**2 * lag[:, model.speed_states[weak]]
        states[:, :n] += lag + self.by_speed(estimates)
        states[:, n:] += lag[:, self._output_states] * (self._output_states >= 0)

        share = np.where(self._network.visibility.buses, np.hypot(self._accuracy.channel, self._accuracy.line), 1.0)
        voltages = voltage_noise + (share * voltage_change) ** 2
        unseen_emf, unseen_voltage = self._unseen(flags & (MISSING | REJECTED) > 0)
        drift = _UNSEEN_DRIFT * log[:, BLIND_TIME, None]
        unseen_emf, unseen_voltage = np.minimum(unseen_emf, drift), np.minimum(unseen_voltage, drift + _FRESH_LOAD)
        hidden_emf, hidden_current, hidden_voltage = (_LOST, 0.0, _LOST) if is_lost else self._hidden(period, elapsed)
        states += (hidden_current * steady.by_current) ** 2
        states += (np.hypot(unseen_emf, hidden_emf)[:, self._unit_of] * self._by_emf) ** 2
        voltages += unseen_voltage**2 + hidden_voltage**2
        return states, voltages + steady.voltage_size**2, voltages + steady.voltage_angle**2

    def by_speed(self, estimates: Real) -> Real:
        """That part of the variables' variances, in these rows of estimates."""
        slips = estimates[:, self._model.speed_states] - 1
        return np.asarray((slips[:, self._unit_of[: len(self._by_slip)]] * self._by_slip) ** 2)

    @cached_property
    def _by_slip(self) -> Real:
        units = self._model.units
        return np.array([_BY_SLIP.get(kind, 0.0) * ("Td0p" in u.machine) for u in units for kind in u.type.kinds])

    @cached_property
    def weak_units(self) -> dict[str, str]:
        """The units whose angle is poorly known even with exact machine data, worst first, with cause and cure."""
        m, model = self.matrices, self._model
        errors = self.steady.by_network[model.angle_states]
        dispatched, found = {unit.name.upper() for unit in self._dispatched if unit.p_mw is not None}, {}
        for k in np.argsort(-errors).tolist():
            name, bus = model.units[k].name, model.buses[model.unit_bus[k]]
            sharers = (["a load"] if m.shared_load[k] else []) + (["another unit"] if m.is_tied[k] else [])
            if not m.is_running[k] or (errors[k] < WEAK_ANGLE and k not in m.leaders):
                continue
            if k in m.leaders:
                found[name] = (
                    f"is barely seen by the PMUs: measure V_{bus} and IG_{name}, or add a PMU next to bus {bus}"
                )
            elif sharers and name.upper() not in dispatched:
                cure = f"give its output with --dispatch, or measure IG_{name}"
                found[name] = f"shares bus {bus} with {' and '.join(sharers)}: {cure}"
            else:
                found[name] = (
                    f"is seen only through uncertain lines, taps, loads or instruments: measure V_{bus} and IG_{name}"
                )
        return found

    @cached_property
    def steady(self) -> SteadyErrors:
        return self._static.errors()

    @cached_property
    def least_seen_errors(self) -> Real:
        return self._static.least_seen_errors()

    @cached_property
    def _static(self) -> StaticErrorModel:
        return StaticErrorModel(self.matrices, self._accuracy, self._network.tuning, self._calibration)

    @cached_property
    def _at_rest(self) -> tuple[Real, Real, Real]:
        """With noise alone: the variances of the variables and outputs, of the voltages, and the mean squared lag."""
        m, model, count = self.matrices, self._model, round(_NOISE_TIME * self._rate)
        draws = np.random.default_rng(0).standard_normal((count, 2 * len(m.channels))).view(complex)
        out = empty_output(count, row_size(model), len(m.channels), len(model.z0))
        network = Network(self._network.gain, m, self._network.tuning)  # the observer's own holds its factors' state
        frames, time = m.at_rest + m.channel_noise * draws, np.arange(count) / self._rate
        done = Tracker(network, model.z0.copy(), self._rate, []).take(frames, time, out, [])
        estimates, _, log = out.rows(min(round(_SETTLING_TIME * self._rate), done - 2), done)
        variances, first = estimates.var(axis=0), len(self._unit_of)
        voltages = variances[first : first + 2 * len(model.buses)].reshape(-1, 2).mean(axis=1)
        return variances[:first], voltages, log[:, -len(model.z0) :].mean(axis=0)

    @cached_property
    def _change_share(self) -> Real:
        """For each unit, the share of a change in its current that is error."""
        by_data = np.hypot(self._accuracy.channel, self._accuracy.line / 2)
        share = np.where(self.matrices.is_tied, _TIED_CHANGE, by_data)
        share[list(self.matrices.leaders)] = 1.0
        return share

    @cached_property
    def _output_states(self) -> np.ndarray:
        """Where each unit's Pm and Efd are among the variables, or -1."""
        place = {label: k for k, label in enumerate(self._model.labels)}
        return np.array([place.get(f"{kind}_{unit.name}", -1) for unit in self._model.units for kind in ("pm", "efd")])

    @cached_property
    def _by_emf(self) -> Real:
        """The error in each variable and output that goes with 1 pu in its unit's internal voltage."""
        kinds = [*self._model.kinds, *["pm", "efd"] * len(self._model.units)]
        sizes = self._model.sizes[self._unit_of]
        return np.array(
            [
                size if kind == "pm" else _BY_INTERNAL_VOLTAGE.get(kind, 1.0)
                for kind, size in zip(kinds, sizes, strict=True)
            ]
        )

    def _unseen(self, is_absent: np.ndarray) -> tuple[Real, Real]:
        """For each frame, the error that the absent channels add to the internal voltages and to the buses'."""
        units = len(self._model.units)
        added = np.zeros((len(is_absent), units + len(self._model.buses)))
        if len(self._by_pattern) > _MOST_PATTERNS:
            self._by_pattern.clear()
        for n in np.flatnonzero(is_absent.any(axis=1)):
            if (key := is_absent[n].tobytes()) not in self._by_pattern:
                self._by_pattern[key] = self._frame_errors.added_without(is_absent[n])
            added[n] = self._by_pattern[key]
        added[is_absent.all(axis=1)] = np.pi  # the angle of the whole grid is then unknown too
        return added[:, :units], added[:, units:]

    def _hidden(self, period: Period, elapsed: Real) -> tuple[Real | float, Real | float, Real | float]:
        """The errors that the period's network adds: to the internal voltages, to the currents, and at the buses.

        An error that lasts in a unit's current moves its whole state of rest. Those are given for each variable.
        """
        if not len(elapsed) or (period.matrices is self.matrices and not period.faulted):
            return 0.0, 0.0, 0.0
        internal, at_buses = period.added_errors(self._usual_errors)
        seconds = np.minimum(elapsed, _LONGEST_COAST)[:, None] + 1 / self._rate
        if period.faulted and period.matrices._added_errors is None:  # the states were right as it began
            return np.minimum(internal, _UNSEEN_DRIFT * seconds), 0.0, at_buses
        coasting = np.where(internal > WEAK, _ANY_ANGLE * seconds / _LONGEST_COAST, 0)
        currents = np.minimum(internal, WEAK) / self._model.stators[:, 1]
        return np.maximum(internal, coasting), currents[self._unit_of], at_buses

    @cached_property
    def _usual_errors(self) -> FrameErrors:
        return FrameErrors(self.matrices)

    @cached_property
    def _frame_errors(self) -> FrameErrors:
        return FrameErrors(self.matrices, _PATTERN_DRAWS)
