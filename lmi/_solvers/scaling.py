"""Coordinates in which an SDP's numbers are all near 1. Without them a solver reports optima that are not."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from lmi._problem.system import Matrix
from lmi._solvers.sdp import ScaledPlant
from lmi.support.reduced import Reduced
from lmi.support.solution import Solution

_RANK_TOLERANCE = 1e-9  # of the largest singular value of c
_NOISE_TOLERANCE = 1e-13  # of the largest eigenvalue of the noises' correlation
_UNCORRELATED = 1e-6  # what rounding leaves of a correlation of 0
_LEAST_MULTIPLIER = 1e-12  # a certificate needs each above 0


class Scaling:
    """Makes Kalman's covariance the identity, γ a multiple of `unit`, and each Lipschitz term's two sides alike.

    Terms that enter the equations in the same way share one entry of f, which keeps the LMI small. `shares` lists, for
    each entry, the terms and their weights in  1/η ≥ Σ weight/ε. If it `is_sparse`, the process noise is made
    diagonal too, which halves the work of a first-order solver.
    """

    def __init__(self, problem: Reduced, kalman: Matrix, unit: float, is_sparse: bool = False) -> None:
        self.unit, self._T = unit, linalg.cholesky(kalman, lower=True)
        if is_sparse:
            self._T = self._T @ linalg.eigh(problem.transformed(self._T).Q)[1]
        scaled, n = problem.transformed(self._T), problem.size
        u, sizes, _ = linalg.svd(scaled.c, full_matrices=False)
        self._directions = u[:, sizes >= _RANK_TOLERANCE * sizes[0]]  # the others hold only noise

        self._term_scale = np.ones(problem.term_count)
        bounds = np.hstack([scaled.out, _noise_root(scaled.noise)[n:]])[len(scaled.out) - len(problem.g_terms) :]
        for k in range(problem.term_count):
            reach = linalg.norm(np.vstack([scaled.a, scaled.c])[:, n:][:, problem.f_terms == k], 2)
            self._term_scale[k] = (reach or 1.0) / (linalg.norm(bounds[problem.g_terms == k], 2) or reach or 1.0)
        columns = np.vstack([problem.a, problem.c, problem.out])[:, n:]
        _, self._entries, entry_of = np.unique(columns, axis=1, return_index=True, return_inverse=True)
        terms = [problem.f_terms[entry_of.ravel() == entry] for entry in range(len(self._entries))]
        self._entry_scale = np.array([1 / (1 / self._term_scale[members]).sum() for members in terms])
        self.shares = [
            (members, scale / self._term_scale[members])
            for members, scale in zip(terms, self._entry_scale, strict=True)
        ]

    def plant(self, problem: Reduced, mixing: Matrix | None = None) -> ScaledPlant:
        """A problem in these coordinates. Its gain is K·`mixing`, for the K of the problem that they were made for."""
        n, outputs = problem.size, len(problem.out) - len(problem.g_terms)
        kept, scale = np.r_[:n, n + self._entries], np.r_[np.ones(n), self._entry_scale**-0.5]
        a, c, out = (matrix[:, kept] * scale for matrix in (problem.a, problem.c, problem.out))
        scaled = replace(problem, a=a, c=c, out=out).transformed(self._T)
        root = _noise_root(scaled.noise)
        D = self._directions.T if mixing is None else self._directions.T @ mixing
        C, H = np.hsplit(D @ scaled.c, [n])
        Gamma, G = np.vsplit(np.hstack([scaled.out, root[n:]]), [outputs])
        return ScaledPlant(
            A=scaled.a[:, :n],
            F=scaled.a[:, n:],
            B=root[:n],
            C=C,
            H=H,
            D=np.eye(len(D)) if mixing is None else D,
            Gamma=Gamma / self.unit,
            G=[np.sqrt(term_scale) * G[problem.g_terms == k] for k, term_scale in enumerate(self._term_scale)],
        )

    def solution(self, K: Matrix | None, X: Matrix, gamma: float, epsilon: Matrix) -> Solution:
        """Back in the problem's own coordinates. `gamma` is in them already."""
        inverse = linalg.inv(self._T)
        X = inverse.T @ X @ inverse
        gain = None if K is None else self._T @ K @ self._directions.T
        return Solution(gain, (X + X.T) / 2, gamma, np.maximum(epsilon, _LEAST_MULTIPLIER) * self._term_scale)


def _noise_root(gram: Matrix) -> Matrix:
    """A matrix with few columns that has this Gram matrix."""
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    correlation = gram / np.outer(sizes, sizes)
    if np.abs(correlation - np.diag(np.diag(correlation))).max() < _UNCORRELATED:
        return np.asarray(np.diag(sizes)[:, np.diag(gram) > 0])
    values, vectors = linalg.eigh(correlation)
    return np.asarray(sizes[:, None] * (vectors * np.sqrt(np.abs(values)))[:, values > _NOISE_TOLERANCE * values[-1]])
