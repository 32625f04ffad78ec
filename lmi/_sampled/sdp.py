"""The sampled observer's LMI in cvxpy, with the gain projected out.

A step has three stages: the model, its disturbance and the correction. Giving each its own Lyapunov matrix loses
nothing, and turns one LMI into small ones that solve many times faster.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import linalg

from lmi._certificate import Proof
from lmi._errors import SynthesisError
from lmi._problem.system import Matrix
from lmi._sampled.system import SampledSystem
from lmi._solvers.programme import solve_programme
from lmi.support.sampled_certificate import supply

# Enough for γ to four digits. The gain's own accuracy comes from a Riccati equation.
_CLARABEL = {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-4, "tol_feas": 1e-6, "iterative_refinement_enable": False}
_LEAST_INFORMATION = 1e-5  # keeps X = 0 from satisfying an LMI that has no other solution
_SLACK = 1e-5  # by which a proof must meet its LMI, so that the solver's tolerance cannot break it
_LEAST_MU = 1e-5  # of 1/γ² in the programme's units; less is zero within the solver's tolerance


def smallest_gamma(
    system: SampledSystem, kalman: Matrix, unit: float, decay: float, solver: str
) -> tuple[float, Matrix]:
    """Problem P1, and its multipliers, in coordinates where `kalman` is the identity and each term is about one."""
    n, first = len(kalman), len(system.state_terms)
    root = linalg.cholesky(kalman, lower=True)
    basis = linalg.block_diag(root, np.eye(first))
    for k, term in enumerate(system.state_terms, n):
        basis[k, k] = linalg.norm(term.bound @ basis) or 1.0
    sizes = np.r_[np.diag(basis)[n:], [linalg.norm(term.bound @ root) or 1.0 for term in system.output_terms]]
    bounds = [term.bound @ basis for term in system.state_terms] + [term.bound @ root for term in system.output_terms]
    bounds = [np.atleast_2d(bound) / size for bound, size in zip(bounds, sizes, strict=True)]
    model = np.linalg.solve(root, system.predicted[:, : n + first] @ basis)
    noise = linalg.qr(np.linalg.solve(root, system.Bw).T, mode="economic")[1].T
    columns = [term.column * size for term, size in zip(system.output_terms, sizes[first:], strict=True)]
    seen = np.linalg.solve(np.linalg.cholesky(system.Dw @ system.Dw.T), np.column_stack([system.C @ root, *columns]))
    z = system.Gamma @ root / unit

    X, modelled, predicted = (cp.Variable((n, n), symmetric=True) for _ in range(3))
    mu, epsilon = cp.Variable(), cp.Variable(len(sizes) or 1, nonneg=True)

    def may_spend(on_error: Any, terms: slice) -> Any:
        """The form in (e, these terms) that a stage may spend."""
        if not bounds[terms]:
            return on_error
        identity = np.eye(n + len(bounds[terms]))
        padded = (bound @ identity[: bound.shape[1]] for bound in bounds[terms])
        forms = np.column_stack([(np.diag(identity[k]) - b.T @ b).ravel() for k, b in enumerate(padded, n)])
        return identity[:n].T @ on_error @ identity[:n] + cp.reshape(forms @ epsilon[terms], identity.shape, order="C")

    kept = math.exp(-2 * decay * system.period) * X - mu * (z.T @ z)
    e, w = np.split(np.eye(n + noise.shape[1]), [n])
    disturbed, corrected = e + noise @ w, np.eye(n, seen.shape[1])
    before = may_spend(predicted, np.s_[first:])
    constraints = [
        X >> _LEAST_INFORMATION * np.eye(n),
        may_spend(kept, np.s_[:first]) - model.T @ modelled @ model >> 0,
        e.T @ modelled @ e + w.T @ w - disturbed.T @ predicted @ disturbed >> 0,
        before >> 0,
        before + seen.T @ seen - corrected.T @ X @ corrected >> 0,
    ]
    settings = _CLARABEL if solver.upper() == "CLARABEL" else {}
    solve_programme(cp.Problem(cp.Maximize(mu), constraints), solver, len(sizes) > 0, **settings)
    if not mu.value > _LEAST_MU:
        raise SynthesisError("only an unbounded γ satisfies the LMI")
    return unit / math.sqrt(mu.value), np.maximum(epsilon.value, 1e-12) / sizes**2 if len(sizes) else sizes


def least_proof(system: SampledSystem, L: Matrix, known: Proof, solver: str) -> Proof:
    """The X and the multipliers, not yet verified, for the smallest γ of this gain.

    The programme is in coordinates where a `known` proof has X = I, multipliers of 1 and γ = 1.
    """
    n, terms = len(L), system.term_count
    root = linalg.cholesky(known.X)
    step, forms = root @ (system.predicted - L @ system.innovation), np.array(system.term_forms())
    form = supply(system, known.X, known.gamma, known.decay, known.multipliers)
    # The step and the terms' bounds depend on the noise only in a few directions.
    bounds = [np.atleast_2d(term.bound) @ system.predicted for term in system.output_terms]
    seen = linalg.orth(np.vstack([step, *bounds])[:, n + terms :].T)
    basis = linalg.block_diag(np.eye(n + terms), seen)
    basis = basis @ linalg.inv(linalg.cholesky(basis.T @ form @ basis))
    error, noise, size = root @ basis[:n], basis[n + terms :], basis.shape[1]
    output, by_term = (
        system.Gamma @ basis[:n] / known.gamma,
        known.multipliers[:, None, None] * (basis.T @ forms @ basis),
    )

    X, mu, epsilon = cp.Variable((n, n), symmetric=True), cp.Variable(), cp.Variable(terms)
    kept = math.exp(-2 * known.decay * system.period) * error.T @ X @ error - mu * (output.T @ output) + noise.T @ noise
    kept += cp.reshape(by_term.reshape(terms, -1).T @ epsilon, (size, size), order="C")
    spent = (step @ basis).T @ X @ (step @ basis)
    constraints = [kept - spent >> _SLACK * np.eye(size), X >> _SLACK * np.eye(n), epsilon >= _SLACK]
    solve_programme(
        cp.Problem(cp.Maximize(mu), constraints), solver, True, **(_CLARABEL if solver.upper() == "CLARABEL" else {})
    )
    if not mu.value > _LEAST_MU:
        raise SynthesisError("only an unbounded γ satisfies the LMI")
    return Proof(
        root.T @ X.value @ root, known.gamma / math.sqrt(mu.value), known.decay, known.multipliers * epsilon.value
    )
