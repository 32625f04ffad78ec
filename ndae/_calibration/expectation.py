"""What is expected of the grid before a snapshot is seen, and how firmly. All figures are standard deviations."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from grid import DataWarning, InputError, PowerFlow, UnitOutput
from grid.support.messages import listing
from ndae._calibration.static_estimate import Expectation
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._dae.settings import added_shunts, transformers
from ndae._numerics.arrays import Complex, Real

_RESISTANCE_ERROR = 2.0  # times the reactance's, since it changes with the temperature
LEAST_ERROR = 3e-5  # stands for none in a channel, a branch or a tap, and keeps the estimate well conditioned
_SMALL_READING = 0.1  # of a channel's expected size; below this its error no longer shrinks with the reading
_OWN_LOAD_CHANGE = 0.5  # of the weight on loads; what is left of a load's change after the common factor
_JUNCTION = 0.05  # of the weight on stray currents, since a bus with no load takes almost nothing at rest
_OUTPUT_CHANGE = 0.2  # of a generator's size, in P and in Q
_VOLTAGE_CHANGE = 0.03  # pu; operators hold voltages within a few per cent
_SCADA_ERROR = 0.01  # of a generator's output
_SCADA_RESOLUTION = 0.003  # of its size; a transducer of class 0.5 errs by up to 0.5 % of its full scale


def expect(matrices: Matrices, phasors: Complex, noise: Real, channel_error: float, line_error: float) -> Expectation:
    """The grid near the matrices' operating point, seen through `phasors` with this `noise`, both finite.

    The channels and the branches have these errors, as in `Accuracy`, about the values in the matrices. The taps and
    the shunts are taken to be as there; `settings` allows for their being off.
    """
    model, weights = matrices.model, matrices.weights
    flow, filed = model.flow, model.filed.flow
    sizes, typical = generator_sizes(model), model.filed.typical_load
    load_size = np.maximum(np.abs(flow.demand), np.abs(filed.demand))
    load_deviation = np.hypot(_OWN_LOAD_CHANGE * weights.load * load_size, _JUNCTION * weights.bus * typical)
    taps, (r_error, x_error, charging_error, tap_error) = transformers(filed.case), _branch_errors(flow, filed)
    reading = np.maximum(np.abs(phasors), _SMALL_READING * np.abs(matrices.at_rest))
    return Expectation(
        phasors=phasors,
        phasor_deviation=np.hypot(noise, max(channel_error, LEAST_ERROR) * reading),
        load=np.where(model.gross_demand > 0, flow.demand, 0),
        load_deviation=(1 + 1j) * np.where(model.is_border, np.maximum(load_size, typical), load_deviation),
        follows_load_factor=~model.is_border,
        output=flow.generation,
        output_deviation=np.asarray(_OUTPUT_CHANGE * sizes * (1 + 1j)),
        follows_generation_factor=np.ones(len(sizes), bool),
        voltage=flow.vm,
        voltage_deviation=_VOLTAGE_CHANGE,
        branch_error=r_error + 1j * x_error,
        branch_deviation=np.full(len(flow.case.branches), max(line_error, LEAST_ERROR) * complex(_RESISTANCE_ERROR, 1)),
        charging_error=charging_error,
        tap_error=tap_error[taps],
        tap_deviation=np.full(len(taps), LEAST_ERROR),
        added_shunts=added_shunts(flow.case, filed.case),
        factor_deviation=weights.load,
    )


def with_dispatch(expected: Expectation, model: Model, dispatch: dict[int, UnitOutput], swing: float) -> Expectation:
    """The same, with what SCADA gives for the generators at these positions. In a `swing` it is less telling."""
    output, deviation = expected.output.copy(), expected.output_deviation.copy()
    follows, sizes = expected.follows_generation_factor.copy(), generator_sizes(model)
    for k, given in dispatch.items():
        p, q = (None if value is None else value / model.case.base_mva for value in (given.p_mw, given.q_mvar))
        error = np.hypot(_SCADA_ERROR * np.hypot(p or 0, q or 0), np.hypot(_SCADA_RESOLUTION, swing) * sizes[k])
        if p is not None:
            output.real[k], deviation.real[k], follows[k] = p, error, False
        if q is not None:
            output.imag[k], deviation.imag[k] = q, error
    return replace(expected, output=output, output_deviation=deviation, follows_generation_factor=follows)


def place_dispatch(model: Model, dispatch: Sequence[UnitOutput]) -> dict[int, UnitOutput]:
    """The dispatch by position among the generators of the model's power flow."""
    known = {unit.name.upper(): unit for unit in model.source.generators}
    if unknown := [given.name for given in dispatch if given.name.upper() not in known]:
        raise InputError(f"the dispatch names unit {listing(unknown)}, which {model.source.name} does not have")
    generating = [given.name for given in dispatch if given.in_service and (given.p_mw or given.q_mvar)]
    if started := [name for name in generating if not known[name.upper()].in_service]:
        note = "so its output is taken for a change in load; switch it on in the case to estimate it"
        message = f"the dispatch runs unit {listing(started)}, which {model.source.name} has out of service, {note}"
        warnings.warn(message, DataWarning, 3)
    place = {unit.name.upper(): k for k, unit in enumerate(model.flow.case.generators)}
    return {place[given.name.upper()]: given for given in dispatch if given.name.upper() in place}


def generator_sizes(model: Model) -> Real:
    """The size of each generator of the power flow, with a machine or without."""
    filed = model.filed.flow
    ratings = np.array([unit.base_mva / filed.case.base_mva for unit in filed.case.generators])
    sizes = np.maximum(ratings, np.abs(filed.generation))
    sizes[model.unit_generator] = model.sizes
    return np.asarray(sizes)


def _branch_errors(flow: PowerFlow, filed: PowerFlow) -> Real:
    """By what share the branches differ from the filed ones: a row each for r, x, the charging and the tap."""
    now, given = (
        np.reshape([(b.r, b.x, b.b, b.tap) for b in power_flow.case.branches], (-1, 4)) for power_flow in (flow, filed)
    )
    return np.asarray(np.divide(now - given, given, out=np.zeros(given.shape), where=given != 0).T)
