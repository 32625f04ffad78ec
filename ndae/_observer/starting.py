"""Finding the grid: in a tracker's first frames, and again after a gap."""

import cmath
import math

import numpy as np

from ndae._dae.model import Model
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import entry_point
from ndae._numerics.linear import add_strip_product
from ndae._observer.estimate.central_correction import CentralCorrection
from ndae._observer.estimate.reference_frames import SLIP_STEP, angles_ahead, island_means
from ndae._observer.estimate.start_up import FAR_OFF, StartUp
from ndae._observer.frame_loop import LOST
from ndae._observer.output import Output
from ndae._observer.stepper import Progress, Stepper

_SHORT_GAP = 2.5  # frame periods; the angle cannot drift far in a gap of one or two frames
_LONGEST_COAST = 1.0  # s; after a longer gap, the state before it is a better start than the model's guess


class Start:
    """Takes the first frames one by one, until it `is_over`.

    If the first shows the states to be far off, a start-up corrects them for a while. Unless the start `has_speeds`,
    the turn from the first to the second gives them, and if it `sets_rest`, the stepper's `rest_slip`.
    """

    def __init__(self, stepper: Stepper, rate: float, has_speeds: bool, sets_rest: bool = False) -> None:
        self._sets_rest = sets_rest
        self._stepper, self._rate, self._has_speeds = stepper, rate, has_speeds
        self._first_frame: Complex | None = None
        self._start_up: StartUp | None = None
        self.is_over = False
        if isinstance(correction := stepper.network.correction, CentralCorrection):
            self._add_product = entry_point(add_strip_product, correction.to_error, *np.zeros((2, 1)))

    def take(self, frame: Complex, out: Output) -> Progress:
        """`frame` is a table of one row."""
        stepper, correction, is_first = self._stepper, self._stepper.network.correction, self._first_frame is None
        if self._first_frame is not None and not self._has_speeds:
            self._match_speeds(self._first_frame, frame[0])
            self._has_speeds = True
        progress = stepper.take_uncorrected(frame, out) if self._start_up else stepper.take(frame, out)
        if is_first:
            self._first_frame = frame[0]
            if isinstance(correction, CentralCorrection) and self._largest_error(correction) > FAR_OFF:
                self._start_up = stepper.network.gain.start_up(self._rate)
        if self._start_up and not progress[1] & LOST:
            progress = self._correct(self._start_up, frame, out, is_first)
        self.is_over = self._has_speeds and not self._start_up
        stepper.is_calm = not self._start_up
        return progress

    def _correct(self, start_up: StartUp, frame: Complex, out: Output, is_first: bool) -> Progress:
        stepper, z, reasons = self._stepper, self._stepper.workspace.states.z, 0
        stepper.is_calm = False

        def fit_again() -> Real:
            nonlocal reasons
            reasons |= stepper.fit_again(frame, out)[1]
            return stepper.multipliers()

        start_up.correct(z, stepper.multipliers() if is_first else fit_again(), fit_again)
        start_up.note_variances(out.log[0, -len(z) :])
        self._start_up = start_up if start_up.frames_left else None
        return (0, LOST) if reasons & LOST else (1, reasons)

    def _largest_error(self, correction: CentralCorrection) -> float:
        """In any unit's internal voltage, by the latest fit."""
        multipliers = self._stepper.multipliers()
        errors = np.zeros(len(multipliers))
        self._add_product(correction.to_error, multipliers, errors)
        return float(np.abs(errors).max())

    def _match_speeds(self, first: Complex, second: Complex) -> None:
        """Only where the slip is beyond what noise gives and what the gain follows with ease."""
        network, states = self._stepper.network, self._stepper.workspace.states
        matrices, model = network.matrices, network.matrices.model
        least = max(SLIP_STEP, math.sqrt(2 * network.thresholds.row) * network.voltage_noise * self._rate)
        voltages = zip(first.tolist(), second.tolist(), matrices.is_voltage.tolist(), strict=True)
        turn = sum(
            new * old.conjugate() for old, new, is_voltage in voltages if is_voltage and not cmath.isnan(old + new)
        )
        if not abs(cmath.phase(turn)) * self._rate > least:
            return
        slips = angles_ahead(matrices, network.islands, np.where(np.isnan(first), np.nan, second), first) * self._rate
        change = (slips - island_means(network.islands, states.rates[model.angle_states]))[network.islands.of_unit]
        if self._sets_rest:
            self._stepper.rest_at(float(slips[0]))
        states.z[:] += change_with_slip(model, change)
        states.rates[model.angle_states] += change


def change_with_slip(model: Model, slips: Real) -> Real:
    """How the states of rest change when each unit turns so many rad/s faster, and gives the same power.

    Dampers and governors would act on that, so beyond a small slip the inputs must make up for them.
    """
    change = np.zeros(len(model.z0))
    change[model.speed_states] = slips / (2 * np.pi * model.case.frequency)
    for k in np.flatnonzero(np.abs(slips) > SLIP_STEP).tolist():
        rows = np.arange(model.offsets[k], model.offsets[k + 1])
        rows = rows[model.kinds[rows] != "angle"]
        block, is_free = model.jacobian[rows][:, rows].toarray(), np.isin(model.kinds[rows], ["pm", "pref", "control"])
        change[rows[is_free]] = np.linalg.lstsq(block[:, is_free], -block @ change[rows])[0]
    return change


def turn_after_gap(stepper: Stepper, frame: Complex, gap: float, rate: float, latest: Real, before: Real) -> None:
    """Turn the estimate to the PMUs' angle, which may have drifted during a gap of so many seconds.

    `latest` is the last row of estimates, and `before` the states as the gap began.
    """
    if gap <= _SHORT_GAP / rate:
        return
    matrices, islands, (states, fit, *_) = stepper.network.matrices, stepper.network.islands, stepper.workspace
    model = matrices.model
    if gap > _LONGEST_COAST:
        states.z[:], states.rates[:], fit.xi[:] = before, 0, model.xi0.view(float)
        expected = matrices.at_rest * np.exp(1j * island_means(islands, stepper.from_rest))[islands.of_channel]
    else:
        expected = (matrices.measured @ latest[-2 * len(model.xi0) :]).view(complex)
    turn_in_a_frame = island_means(islands, states.rates[model.angle_states]) / rate
    expected = expected * np.exp(1j * turn_in_a_frame)[islands.of_channel]
    states.z[model.angle_states] += angles_ahead(matrices, islands, frame, expected)[islands.of_unit]
