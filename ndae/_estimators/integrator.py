"""The observers' prediction: a second-order exponential Runge-Kutta step on each unit's own Jacobian."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ndae._arrays import Real
from ndae._runtime.linear import Rows, rows

_LONGEST_STEP = 0.05


class Integrator(NamedTuple):
    """z += predict·dz, and then z += refine·(the rates there) + unpredict·dz."""

    h: float
    predict: Rows
    refine: Rows
    unpredict: Rows


def least_substeps(rate: float) -> int:
    """How many steps a frame period needs to be accurate."""
    return math.ceil(1 / (rate * _LONGEST_STEP) - 1e-6)


def step_matrices(J: Real, h: float) -> tuple[Real, Real, Real]:
    """The three matrices of one unit: h·φ1(hJ), h·φ2(hJ), and what takes the first guess back out."""
    n = len(J)
    chain = np.eye(3 * n, k=n)
    chain[:n, :n] = h * J
    _, first, second = np.split(h * linalg.expm(chain)[:n], 3, axis=1)
    return first, second, -second - second @ J @ first


def make_integrator(jacobians: Sequence[Real], h: float) -> tuple[Integrator, list[sparse.csr_array]]:
    """The step for all the units, for the kernels and as sparse matrices."""
    blocks = zip(*(step_matrices(J, h) for J in jacobians), strict=True)
    matrices = [sparse.csr_array(sparse.block_diag(own)) for own in blocks]
    return Integrator(h, *map(rows, matrices)), matrices
