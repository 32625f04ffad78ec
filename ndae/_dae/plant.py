"""The model's nonlinear parts, evaluated in a reference frame that turns with the grid.

The algebraic equations are network·ξ + s = 0. `network` is their Jacobian at the operating point, and the sources s
hold the machines' internal voltages and whatever else is not linear.
"""

import math
from typing import NamedTuple

import numpy as np

from ndae._dae.model import LEAST_LOAD_VOLTAGE, Model
from ndae._dae.terminal import RATES, compile_units, evaluate, internal_voltage, set_terminal
from ndae._numerics.arrays import Complex, Index, Real
from ndae._numerics.jit import inner, kernel
from ndae._numerics.linear import copy


class Plant(NamedTuple):
    """A model in arrays.

    `code`, `arguments` and `results` are as in `Units`. `angle_states` says where each δ is in z. `turn` holds each
    exp(jδ) in the turning reference frame, as last set by `internal_voltages`. `saliency` is (xq - xd)/2, and
    `relative_saliency` its size over the smaller reactance. A row of `load` holds the load's admittance, the two slopes
    that the network already has, and its initial voltage.

    `rest_angle` is each δ at rest, with the whole turns that the unit has slipped. `lead` is the angle by which its
    island's reference frame is ahead of the main one.
    """

    offsets: Index
    angle_states: Index
    unit_bus: Index
    code: Index
    arguments: Real
    results: Real
    z0: Real
    frame_weight: Real
    rest_angle: Real
    lead: Real
    running: Real
    saliency: Real
    relative_saliency: Real
    turn0: Complex
    turn: Complex
    load_bus: Index
    load: Complex
    zip: Real


def compile_plant(model: Model, every_load: bool = False) -> Plant:
    """Lay a model out for the kernels. With `every_load`, impedance loads can be scaled too."""
    units = model.units
    code, arguments, results = compile_units(units)
    turn = np.exp(1j * model.z0[model.angle_states])
    _, xd, xq = model.stators.T
    has_load = (model.gross_demand > 0) | (model.demand != 0)
    at = np.flatnonzero(has_load & (every_load or model.options.zip[0] < 1))
    return Plant(
        offsets=model.offsets,
        angle_states=model.angle_states,
        unit_bus=model.unit_bus,
        code=code,
        arguments=arguments,
        results=results,
        z0=model.z0,
        frame_weight=model.sizes / model.sizes.sum(),
        rest_angle=model.z0[model.angle_states],
        lead=np.zeros(len(units)),
        running=np.ones(len(units)),
        saliency=(xq - xd) / 2,
        relative_saliency=np.abs(xq - xd) / 2 / np.minimum(xd, xq),
        turn0=turn,
        turn=turn.copy(),
        load_bus=at,
        load=np.column_stack([model.load_admittance, *model.load_slope, np.abs(model.voltage)])[at],
        zip=np.array(model.options.zip),
    )


def set_rest_speed(plant: Plant, model: Model, speed: float) -> None:
    """Make each machine's internal voltage equal to its flux at this speed."""
    plant.arguments[np.arange(len(model.units)), [unit.place_of("Rest") for unit in model.units]] = speed


@kernel
def frame_angle(plant: Plant, z: Real) -> float:
    """How far the grid has turned from its operating point."""
    angle = 0.0
    for k in range(len(plant.turn)):
        angle += plant.frame_weight[k] * (z[plant.angle_states[k]] - plant.rest_angle[k])
    return angle


@kernel
def internal_voltages(plant: Plant, z: Real, angle: float, emf: Complex) -> None:
    """Hand z to the units, and give each one's internal voltage in the reference frame at `angle`."""
    for k in range(len(plant.turn)):
        copy(z[plant.offsets[k] : plant.offsets[k + 1]], plant.arguments[k])
        delta = z[plant.angle_states[k]] - angle - plant.lead[k]
        plant.turn[k] = complex(math.cos(delta), math.sin(delta))
        emf[k] = plant.turn[k] * internal_voltage(plant, k)


@inner
def stator_source(plant: Plant, unit: int, emf: complex, xi: Real) -> complex:
    """The internal voltage, and what a salient rotor adds to it away from its place at rest."""
    row = len(xi) - 2 * (len(plant.turn) - unit)
    moved = plant.turn[unit] * plant.turn[unit] - plant.turn0[unit] * plant.turn0[unit]
    return plant.running[unit] * (emf - 1j * plant.saliency[unit] * moved * complex(xi[row], -xi[row + 1]))


@kernel
def sources(plant: Plant, emf: Complex, xi: Real, s: Real) -> None:
    """The sources for these internal voltages, with the terms that depend on ξ taken at a guess of it."""
    first = len(xi) - 2 * len(emf)
    for k in range(len(emf)):
        value = stator_source(plant, k, emf[k], xi)
        s[first + 2 * k], s[first + 2 * k + 1] = value.real, value.imag
    for k in range(len(plant.load_bus)):
        row = 2 * plant.load_bus[k]
        v = complex(xi[row], xi[row + 1])
        ratio = 1 / max(math.sqrt(v.real**2 + v.imag**2) / plant.load[k, 3].real, LEAST_LOAD_VOLTAGE)
        drawn = plant.load[k, 0] * (plant.zip[0] + ratio * (plant.zip[1] + ratio * plant.zip[2]))
        value = (plant.load[k, 1] - drawn) * v + plant.load[k, 2] * v.conjugate()
        s[row], s[row + 1] = value.real, value.imag


@kernel
def rates(plant: Plant, xi: Real, dz: Real, outputs: Real) -> None:
    """dz/dt and each unit's Pm and Efd, for the z last given to `internal_voltages`."""
    for k in range(len(plant.turn)):
        first, size = plant.offsets[k], plant.offsets[k + 1] - plant.offsets[k]
        bus, current = 2 * plant.unit_bus[k], len(xi) - 2 * (len(plant.turn) - k)
        back = plant.turn[k].conjugate()
        v, i = complex(xi[bus], xi[bus + 1]), complex(xi[current], xi[current + 1])
        set_terminal(plant, k, size, v * back, i * back)
        evaluate(plant, k, RATES)
        copy(plant.results[:size], dz[first:])
        outputs[2 * k], outputs[2 * k + 1] = plant.results[size], plant.results[size + 1]


@kernel
def record(z: Real, outputs: Real, xi: Real, angle: float, row: Real) -> None:
    """Write one row of a trajectory: z, each unit's Pm and Efd, and ξ turned back into the PMUs' frame."""
    copy(z, row)
    copy(outputs, row[len(z) :])
    phasors, cos, sin = row[len(z) + len(outputs) :], math.cos(angle), math.sin(angle)
    for k in range(len(xi) // 2):
        real, imaginary = xi[2 * k], xi[2 * k + 1]
        phasors[2 * k], phasors[2 * k + 1] = cos * real - sin * imaginary, sin * real + cos * imaginary
