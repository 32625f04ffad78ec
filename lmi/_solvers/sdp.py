"""The observer's linear matrix inequalities (LMIs), as block matrices in cvxpy. docs/explanation/lmi.md prints them.

Each function returns a matrix that must be negative semidefinite. The error e, with V = eᵀ·X·e, follows

    de/dt = A·e + F·f + B·w - K·(C·e + H·f + D·v)          R = X·K

These are the inequalities of Nadeem, Nugroho and Taha (arXiv 2206.07623) once the algebraic states are eliminated.
Their P is then X, their R is Rᵀ here, and their w is (w, v).
"""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lmi._problem.system import Matrix

Expression = Any  # of cvxpy, or a constant


class ScaledPlant(NamedTuple):
    """The matrices above. `Gamma` gives the error that γ bounds, and each of `G` the bound on one Lipschitz term.

    Both act on (e, f, w), because algebraic states depend on all three.
    """

    A: Matrix
    F: Matrix
    B: Matrix
    C: Matrix
    H: Matrix
    D: Matrix
    Gamma: Matrix
    G: list[Matrix]


class Supply(NamedTuple):
    """The weights in  dV/dt + 2·decay·V + on_error·‖Γe‖² + Σ ε·‖G·e‖² ≤ Σ η·f² + on_noise·‖(w, v)‖².

    γ² is on_noise / on_error. There is an ε for each term and an η for each entry of f.
    """

    decay: float
    on_error: Expression
    on_noise: Expression
    epsilon: Expression
    eta: Expression


def bounded_real(plant: ScaledPlant, X: Expression, R: Expression, supply: Supply) -> Expression:
    """The inequality of `Supply` as a form in (e, f, w, v)."""
    A, F, B, C, H, D = plant[:6]
    Omega = X @ A + A.T @ X - R @ C - C.T @ R.T + 2 * supply.decay * X
    on_f, on_w, on_v = _on_terms(plant, supply), *(supply.on_noise * np.eye(m.shape[1]) for m in (B, D))
    XF_RH = X @ F - R @ H if plant.G else F  # with no f it has no columns, which cvxpy refuses before its version 1.9
    # fmt: off
    matrix = _symmetric([
        [Omega, XF_RH, X @ B, -R @ D],
        [       -on_f, 0,     0     ],
        [              -on_w, 0     ],
        [                     -on_v ],
    ])
    # fmt: on
    return matrix + _on_outputs(plant, supply, matrix.shape[0])


def bounded_real_for_best_gain(plant: ScaledPlant, X: Expression, supply: Supply) -> Expression:
    """The same in (e, f, w) with the gain projected out, for D = I and on_noise = 1. With no f, that gain is X⁻¹·Cᵀ."""
    A, F, B, C, H = plant[:5]
    Omega = X @ A + A.T @ X - C.T @ C + 2 * supply.decay * X
    on_f, on_w = _on_terms(plant, supply), np.eye(B.shape[1])
    XF = X @ F if plant.G else F
    # fmt: off
    matrix = _symmetric([
        [Omega, XF - C.T @ H,    X @ B],
        [       -on_f - H.T @ H, 0    ],
        [                        -on_w],
    ])
    # fmt: on
    return matrix + _on_outputs(plant, supply, matrix.shape[0])


def poles_in_disc(plant: ScaledPlant, X: Expression, R: Expression, radius: float) -> Expression:
    """Every pole of A - K·C is within `radius` of the origin (Chilali and Gahinet, IEEE TAC 41(3), 1996)."""
    M = X @ plant.A - R @ plant.C
    # fmt: off
    return _symmetric([
        [-X, M / radius],
        [    -X        ],
    ])
    # fmt: on


def poles_in_cone(plant: ScaledPlant, X: Expression, R: Expression, damping: float) -> Expression:
    """Every pole of A - K·C has at least this damping ratio (the same source)."""
    M, sine = X @ plant.A - R @ plant.C, math.sqrt(1 - damping**2)
    # fmt: off
    return _symmetric([
        [sine * (M + M.T), damping * (M - M.T)],
        [                  sine * (M + M.T)   ],
    ])
    # fmt: on


def covariance_bound(plant: ScaledPlant, X: Expression, W: Expression) -> Expression:
    """W ⪰ Γ·X⁻¹·Γᵀ. Where X meets `bounded_real`, W bounds the covariance of Γe under white noise."""
    Gamma = plant.Gamma[:, : len(plant.A)]
    # fmt: off
    return _symmetric([
        [-W, Gamma],
        [    -X   ],
    ])
    # fmt: on


def _on_terms(plant: ScaledPlant, supply: Supply) -> Expression:
    return cp.diag(supply.eta) if plant.G else np.zeros((0, 0))


def _on_outputs(plant: ScaledPlant, supply: Supply, size: int) -> Expression:
    """on_error·ΓᵀΓ + Σ ε·GᵀG. Where Γ and G weigh only differential states, it adds to Ω alone."""

    def gram(rows: Matrix) -> Matrix:
        return np.pad(rows.T @ rows, (0, size - rows.shape[1]))

    form = supply.on_error * gram(plant.Gamma)
    if plant.G:
        stacked = np.column_stack([gram(rows).ravel() for rows in plant.G])
        form = form + cp.reshape(stacked @ supply.epsilon, (size, size), order="C")
    return form


def _symmetric(upper: list[list[Expression]]) -> Expression:
    """The block matrix with this upper triangle. A 0 is a block of zeros, and an empty row and column drop out."""
    sizes = [row[0].shape[0] for row in upper]

    def block(i: int, j: int) -> Expression:
        if i > j:
            return block(j, i).T
        entry = upper[i][j - i]
        return np.zeros((sizes[i], sizes[j])) if isinstance(entry, int) else entry

    kept = [k for k, size in enumerate(sizes) if size]
    return cp.bmat([[block(i, j) for j in kept] for i in kept])
