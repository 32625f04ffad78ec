"""Sparse admittance matrices."""

import cmath

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from grid._network.case import Branch, Case


def two_port(branch: Branch) -> NDArray[np.complex128]:
    """Build one branch's admittances.

    Args:
        branch: A line or a transformer.

    Returns:
        The 2 by 2 matrix from its end voltages to the currents entering it; zero when it is open.
    """
    if not branch.in_service:
        return np.zeros((2, 2), complex)
    series = 1 / complex(branch.r, branch.x)
    ratio = cmath.rect(branch.tap, branch.shift)
    self_admittance = series + 0.5j * branch.b
    return np.array(
        [
            [self_admittance / branch.tap**2 + complex(branch.g_from, branch.b_from), -series / ratio.conjugate()],
            [-series / ratio, self_admittance + complex(branch.g_to, branch.b_to)],
        ]
    )


def admittance_matrix(case: Case) -> sparse.csr_array:
    """Build the bus admittance matrix Y from the branches and shunts, without the loads.

    Args:
        case: The grid.

    Returns:
        A sparse complex matrix in per unit, in the order of `case.buses`.
    """
    index = case.bus_index
    ends = np.array([(index[b.from_bus], index[b.to_bus]) for b in case.branches], np.intp).reshape(-1, 2)
    shunts = [shunt for shunt in case.shunts if shunt.in_service]
    at = np.array([index[shunt.bus] for shunt in shunts], np.intp)
    values = np.concatenate([np.ravel([two_port(b) for b in case.branches]), [complex(s.g, s.b) for s in shunts]])
    rows = np.concatenate([ends[:, [0, 0, 1, 1]].ravel(), at])
    columns = np.concatenate([ends[:, [0, 1, 0, 1]].ravel(), at])
    return sparse.csr_array((values.astype(complex), (rows, columns)), shape=(len(index), len(index)))
