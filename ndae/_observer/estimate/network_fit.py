"""The WLS fit of the network: every bus voltage and unit current ξ, from one frame and the machines' internal voltages.

    minimise J = Σ ((data - H·ξ) / σ)²        H = [network; measured]        data = [-sources; phasors]

The bus balances are pseudo-measurements, as uncertain as the loads. The stator equations are pseudo-measurements of
the predicted internal voltages, so their residuals show the error in the states.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ndae._dae.layout import RowLayout
from ndae._dae.matrices import Matrices
from ndae._dae.plant import Plant, sources
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import finite, inner, scalars
from ndae._numerics.least_squares import LeastSquares, change_data, reweigh, set_data, solve, weigh_residuals
from ndae._numerics.linear import copy

_MILD_FEEDBACK = 0.4  # below this, the last fit's current is close enough for a salient rotor's source
_DAMPED_PASSES = 3  # enough for the error in the current to fall below the noise


class NetworkFit(NamedTuple):
    """The fit of the latest frame, with a value for each row of the `layout`.

    The `data` are what is `given` plus an `adjustment`, by which other stages take out bad data and load bias.
    `present` is 1, or 0 for a missing sample. `residuals` are in standard deviations. `predicted_stators` keeps the
    stators' data as they were before the states were corrected. `load_steps` is the admittance by which each bus's
    load has been seen to step. While a unit `is_doubted`, the tests take its internal voltage to be unknown.
    """

    layout: RowLayout
    xi: Real
    sources: Real
    given: Real
    adjustment: Real
    data: Real
    present: Real
    residuals: Real
    predicted_stators: Real
    load_steps: Complex
    is_doubted: np.ndarray
    state: Any


def make_network_fit(matrices: Matrices) -> NetworkFit:
    """The fit before any frame, at the operating point."""
    layout = matrices.layout
    return NetworkFit(
        layout=layout,
        xi=matrices.model.xi0.view(float).copy(),
        sources=np.zeros(layout.first_channel_row),
        given=np.zeros(layout.row_count),
        adjustment=np.zeros(layout.row_count),
        data=np.zeros(layout.row_count),
        present=np.ones(layout.row_count),
        residuals=np.zeros(layout.row_count),
        predicted_stators=np.zeros(layout.first_channel_row - layout.first_stator_row),
        load_steps=np.zeros(layout.first_stator_row // 2, complex),
        is_doubted=np.zeros(len(matrices.model.units), bool),
        state=scalars(is_complete=True, has_load_steps=False),
    )


@inner
def take_phasors(fit: NetworkFit, wls: LeastSquares, phasors: Complex, angle: float) -> None:
    """Turn a frame into the reference frame at `angle`, and give its missing samples no weight."""
    back = complex(math.cos(angle), -math.sin(angle))
    was_complete, fit.state.is_complete = fit.state.is_complete, True
    for c in range(len(phasors)):
        row = fit.layout.first_channel_row + 2 * c
        if finite(phasors[c].real + phasors[c].imag):
            turned = phasors[c] * back
            fit.given[row], fit.given[row + 1] = turned.real, turned.imag
            fit.present[row] = fit.present[row + 1] = 1.0
        else:
            fit.given[row] = fit.given[row + 1] = 0.0
            fit.present[row] = fit.present[row + 1] = 0.0
            fit.state.is_complete = False
    for row in range(fit.layout.row_count):
        fit.adjustment[row] = 0.0
    if not (was_complete and fit.state.is_complete):
        reweigh(wls, fit.present)


@inner
def fit_network(fit: NetworkFit, wls: LeastSquares, plant: Plant, emf: Complex) -> None:
    """Fit ξ to the frame and to these internal voltages, and find the residuals."""
    for row in range(fit.layout.row_count):
        fit.data[row] = fit.given[row] + fit.adjustment[row]
    set_data(wls, fit.data)
    update_network(fit, wls, plant, emf)
    weigh_residuals(wls, fit.data, fit.xi, fit.residuals)


@inner
def update_network(fit: NetworkFit, wls: LeastSquares, plant: Plant, emf: Complex) -> None:
    """Fit ξ again when only the internal voltages have changed. The residuals stay as they were.

    A salient rotor's source depends on its own current. Near the rotor's place at rest, the last fit's current will
    do. Far from there the fit is repeated, damped so that it converges.
    """
    passes = 1
    for unit in range(len(emf)):
        if _feedback(plant, unit) > _MILD_FEEDBACK:
            passes = 1 + _DAMPED_PASSES
    has_load_sources = fit.state.has_load_steps or len(plant.load_bus) > 0
    first = 0 if has_load_sources else fit.layout.first_stator_row
    for repeat in range(passes):
        if fit.state.has_load_steps:
            _sources_with_load_steps(fit, plant, emf)
        else:
            sources(plant, emf, fit.xi, fit.sources)
        if repeat > 0:
            _damp_sources(fit, plant)
        for row in range(first, len(fit.sources), 2):
            change_data(wls, row // 2, -fit.sources[row] - fit.given[row], -fit.sources[row + 1] - fit.given[row + 1])
        for row in range(first, len(fit.sources)):
            fit.given[row] = -fit.sources[row]
            fit.data[row] = fit.given[row] + fit.adjustment[row]
        solve(wls, fit.xi)


@inner
def keep_prediction(fit: NetworkFit) -> None:
    """Note the stators' data before the states are corrected."""
    copy(fit.given[fit.layout.first_stator_row : fit.layout.first_channel_row], fit.predicted_stators)


@inner
def _sources_with_load_steps(fit: NetworkFit, plant: Plant, emf: Complex) -> None:
    for row in range(fit.layout.first_stator_row):
        fit.sources[row] = 0.0
    sources(plant, emf, fit.xi, fit.sources)
    for bus in range(len(fit.load_steps)):
        drawn = fit.load_steps[bus] * complex(fit.xi[2 * bus], fit.xi[2 * bus + 1])
        fit.sources[2 * bus] -= drawn.real
        fit.sources[2 * bus + 1] -= drawn.imag


@inner
def _damp_sources(fit: NetworkFit, plant: Plant) -> None:
    """Move each stator's source only 1/(1 + feedback) of the way from its last value to its new one."""
    for unit in range(len(plant.turn)):
        share, first = 1 / (1 + _feedback(plant, unit)), fit.layout.first_stator_row + 2 * unit
        for row in range(first, first + 2):
            last = -fit.given[row]
            fit.sources[row] = last + share * (fit.sources[row] - last)


@inner
def _feedback(plant: Plant, unit: int) -> float:
    """The most by which an error in the current that a unit's source takes comes back in the fit."""
    return 2 * plant.relative_saliency[unit] * abs((plant.turn[unit] * plant.turn0[unit].conjugate()).imag)
