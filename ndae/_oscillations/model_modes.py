"""The modes of the grid's model: the eigenvalues of its linearisation, with their shapes and participation factors."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from grid import DataWarning, InputError
from ndae._dae.model import Model
from ndae._oscillations.modes import HIGHEST_HERTZ
from ndae._oscillations.result import ModelMode, Oscillation
from ndae._oscillations.signals import LOWEST_HERTZ

MOST_STATES = 6000  # the eigenvectors of so many take minutes and 3 GB
_MOST_DAMPING = 0.3
_NEAR = 0.2  # of its frequency; a model that is further off has no such mode


def with_controllers(model: Model) -> Model:
    """The same grid at the case's own power flow, with every controller that has a model."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the design was made
        return Model(model.source, replace(model.options, controllers=True), area=model.area)


def why_no_modes(model: Model) -> str:
    """Empty if they can be found."""
    if model.area:
        return "a design for one area has no modes of its own, since they depend on the whole grid"
    count = np.count_nonzero(~model.is_input)
    return f"the modes of {count:,} states take too long; the limit is {MOST_STATES:,}" if count > MOST_STATES else ""


def find_model_modes(model: Model) -> list[ModelMode]:
    """Those that swing at an electromechanical frequency, least damped first."""
    if reason := why_no_modes(model):
        raise InputError(reason)
    J, n, states = sparse.csr_array(model.jacobian), len(model.z0), np.flatnonzero(~model.is_input)
    phasors = -splu(sparse.csc_array(J[n:, n:])).solve(J[n:, states].toarray())
    poles, left, right = linalg.eig(J[states][:, states].toarray() + J[states][:, n:] @ phasors, left=True)
    hertz, damping = poles.imag / (2 * math.pi), -poles.real / np.maximum(np.abs(poles), 1e-12)
    chosen = np.flatnonzero((hertz > LOWEST_HERTZ) & (hertz < HIGHEST_HERTZ) & (damping < _MOST_DAMPING))
    chosen = chosen[np.argsort(damping[chosen])]
    parts = (phasors[: 2 * len(model.buses)] @ right[:, chosen]).reshape(len(model.buses), 2, -1)
    voltage = model.voltage[:, None]
    angles = (voltage.real * parts[:, 1] - voltage.imag * parts[:, 0]) / np.maximum(np.abs(voltage) ** 2, 1e-6)
    by_unit = np.zeros((len(model.units), len(chosen)))
    unit_of = np.repeat(np.arange(len(model.units)), np.diff(model.offsets))[states]
    np.add.at(by_unit, unit_of, np.abs(left[:, chosen] * right[:, chosen]))
    return [
        ModelMode(
            hertz=float(hertz[k]),
            damping=float(damping[k]),
            shape={
                f"V_{bus}": complex(value) for bus, value in zip(model.buses, shape / max(shape, key=abs), strict=True)
            },
            participation={model.units[j].name: float(shares[j] / shares.sum()) for j in np.argsort(-shares)},
        )
        for k, shape, shares in zip(chosen, angles.T, by_unit.T, strict=True)
    ]


def beside_model(measured: Oscillation, modes: Sequence[ModelMode]) -> Oscillation:
    """With the model's mode that is most like it in shape, of those that are near it in frequency."""
    names = [name for name in measured.shape if modes and name.upper() in modes[0].shape]
    ours = np.array([measured.shape[name] for name in names])

    def likeness(mode: ModelMode) -> float:
        """The modal assurance criterion: 1 for the same shape, and 0 for an orthogonal one."""
        theirs = np.array([mode.shape[name.upper()] for name in names])
        return float(
            abs(np.vdot(ours, theirs)) ** 2 / max(np.vdot(ours, ours).real * np.vdot(theirs, theirs).real, 1e-300)
        )

    def distance(mode: ModelMode) -> float:
        return abs(mode.hertz / measured.hertz - 1) / _NEAR

    best = min(
        (mode for mode in modes if distance(mode) < 1), key=lambda m: distance(m) ** 2 - likeness(m), default=None
    )
    if best is None:
        return replace(
            measured, note=f"The model has no mode within {_NEAR:.0%} of this frequency. {measured.note}".strip()
        )
    return replace(measured, model_mode=best, shape_agreement=likeness(best))
