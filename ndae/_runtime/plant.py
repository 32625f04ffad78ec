"""The model's nonlinear parts, evaluated in a frame that turns with the grid.

The algebraic equations are network·ξ + s = 0. `network` is their Jacobian at the operating point, and the sources s
hold the machines' internal voltages and whatever else is not linear.
"""

import math
from typing import NamedTuple

import numpy as np

from ndae._arrays import Complex, Index, Real
from ndae._runtime.jit import call, inner, kernel
from ndae._system.model import Model

RATES, EMF, JACOBIAN = 0, 1, 2
_LEAST_VOLTAGE = 0.7


class Plant(NamedTuple):
    """A model in arrays.

    `turn` holds each unit's exp(jδ) in the turning frame, as last set by `internal_voltages`. A row of `load` holds
    the load's admittance, the two slopes that the network already has, and its initial voltage. `softness` is each
    unit's saliency over its smaller reactance.
    """

    offsets: Index
    unit_bus: Index
    code: Index
    arguments: Real
    results: Real
    z0: Real
    frame_weight: Real
    running: Real
    saliency: Real
    softness: Real
    turn0: Complex
    turn: Complex
    load_bus: Index
    load: Complex
    zip: Real


def compile_plant(model: Model, every_load: bool = False) -> Plant:
    """Lay a model out for the kernels. With `every_load`, impedance loads can be scaled too."""
    units = model.units
    arguments = [unit.arguments(unit.start) for unit in units]
    width = max(map(len, arguments))
    largest = int(np.diff(model.offsets).max())
    size = np.array([unit.size for unit in units])
    turn = np.exp(1j * model.z0[model.offsets[:-1]])
    at = np.flatnonzero((model.gross_demand > 0) & (every_load or model.options.zip[0] < 1))
    return Plant(
        model.offsets,
        model.unit_bus,
        np.array([[f.addresses for f in (u.type.rates, u.type.emf, u.type.jacobian)] for u in units], np.intp),
        np.array([np.pad(row, (0, width - len(row))) for row in arguments]),
        np.zeros((largest + 2) * (largest + 4)),
        model.z0,
        size / size.sum(),
        np.ones(len(units)),
        np.array([(unit.xq - unit.xd) / 2 for unit in units]),
        np.array([abs(unit.xq - unit.xd) / 2 / min(unit.xd, unit.xq) for unit in units]),
        turn,
        turn.copy(),
        at,
        np.column_stack([model.load_admittance, *model.load_slope, np.abs(model.voltage)])[at],
        np.array(model.options.zip),
    )


@inner
def evaluate(plant: Plant, unit: int, function: int) -> None:
    """Run one of a unit's functions on its row of `arguments`, into `results`."""
    arguments = plant.arguments.ctypes.data + np.uintp(unit * plant.arguments.strides[0])
    call(plant.code[unit, function, 0], plant.code[unit, function, 1], plant.results.ctypes.data, arguments)


@inner
def set_terminal(plant: Plant, unit: int, v: complex, i: complex) -> None:
    """Hand a unit its voltage and current, as phasors whose real axis is its q-axis."""
    first = plant.offsets[unit + 1] - plant.offsets[unit]
    plant.arguments[unit, first], plant.arguments[unit, first + 1] = -v.imag, v.real
    plant.arguments[unit, first + 2], plant.arguments[unit, first + 3] = -i.imag, i.real


@kernel
def frame_angle(plant: Plant, z: Real) -> float:
    """How far the grid has turned from its operating point."""
    angle = 0.0
    for k in range(len(plant.turn)):
        angle += plant.frame_weight[k] * (z[plant.offsets[k]] - plant.z0[plant.offsets[k]])
    return angle


@kernel
def internal_voltages(plant: Plant, z: Real, angle: float, emf: Complex) -> None:
    """Hand z to the units, and give each one's internal voltage in the frame at `angle`."""
    for k in range(len(plant.turn)):
        first = plant.offsets[k]
        for j in range(plant.offsets[k + 1] - first):
            plant.arguments[k, j] = z[first + j]
        evaluate(plant, k, EMF)
        plant.turn[k] = complex(math.cos(z[first] - angle), math.sin(z[first] - angle))
        emf[k] = plant.turn[k] * complex(plant.results[1], -plant.results[0])


@kernel
def sources(plant: Plant, emf: Complex, xi: Real, s: Real) -> None:
    """The sources for these internal voltages, with the terms that depend on ξ taken at a guess of it."""
    first = len(xi) - 2 * len(emf)
    for k in range(len(emf)):
        row = first + 2 * k
        moved = plant.turn[k] * plant.turn[k] - plant.turn0[k] * plant.turn0[k]
        value = plant.running[k] * (emf[k] - 1j * plant.saliency[k] * moved * complex(xi[row], -xi[row + 1]))
        s[row], s[row + 1] = value.real, value.imag
    for k in range(len(plant.load_bus)):
        row = 2 * plant.load_bus[k]
        v = complex(xi[row], xi[row + 1])
        # Like any real load, a constant-power one gives way in a deep sag: below 0.7 of its voltage it is an impedance.
        ratio = 1 / max(math.sqrt(v.real**2 + v.imag**2) / plant.load[k, 3].real, _LEAST_VOLTAGE)
        drawn = plant.load[k, 0] * (plant.zip[0] + ratio * (plant.zip[1] + ratio * plant.zip[2]))
        value = (plant.load[k, 1] - drawn) * v + plant.load[k, 2] * v.conjugate()
        s[row], s[row + 1] = value.real, value.imag


@kernel
def rates(plant: Plant, xi: Real, dz: Real, outputs: Real) -> None:
    """dz/dt and each unit's Pm and Efd, for the z last given to `internal_voltages`."""
    for k in range(len(plant.turn)):
        first, size = plant.offsets[k], plant.offsets[k + 1] - plant.offsets[k]
        bus, own = 2 * plant.unit_bus[k], len(xi) - 2 * (len(plant.turn) - k)
        back = plant.turn[k].conjugate()
        set_terminal(plant, k, complex(xi[bus], xi[bus + 1]) * back, complex(xi[own], xi[own + 1]) * back)
        evaluate(plant, k, RATES)
        for j in range(size):
            dz[first + j] = plant.results[j]
        outputs[2 * k], outputs[2 * k + 1] = plant.results[size], plant.results[size + 1]


@kernel
def record(z: Real, outputs: Real, xi: Real, angle: float, row: Real) -> None:
    """Write one row of a trajectory: z, each unit's Pm and Efd, and ξ turned back into the PMUs' frame."""
    for j in range(len(z)):
        row[j] = z[j]
    for j in range(len(outputs)):
        row[len(z) + j] = outputs[j]
    first, cos, sin = len(z) + len(outputs), math.cos(angle), math.sin(angle)
    for j in range(0, len(xi), 2):
        row[first + j], row[first + j + 1] = cos * xi[j] - sin * xi[j + 1], sin * xi[j] + cos * xi[j + 1]
