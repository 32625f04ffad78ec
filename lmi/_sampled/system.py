"""A sampled system with disturbances and bounded nonlinear terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmi._problem.system import Matrix


class Term(NamedTuple):
    """A scalar f that enters an equation as `column`·f. In the error it obeys |f| ≤ ‖`bound`·signals‖."""

    column: Matrix
    bound: Matrix


@dataclass(frozen=True, repr=False)
class SampledSystem:
    """x[k] = A·x[k-1] + Bw·w + state terms, and y[k] = C·x[k] + Dw·v + output terms, every `period` seconds.

    The observer predicts x̂, then adds L·(y - ŷ). The error that matters is Gamma·e. The signals of a state term are
    e[k-1] and then all the state terms; those of an output term are the error of the prediction.
    """

    A: Matrix
    Bw: Matrix
    C: Matrix
    Dw: Matrix
    Gamma: Matrix
    period: float = 1.0
    state_terms: Sequence[Term] = ()
    output_terms: Sequence[Term] = ()

    def __post_init__(self) -> None:
        for name in ("A", "Bw", "C", "Dw", "Gamma"):
            object.__setattr__(self, name, np.atleast_2d(np.asarray(getattr(self, name), float)))
        n, m = len(self.A), len(self.C)
        sizes = [("A", self.A, 1, n), ("Bw", self.Bw, 0, n), ("C", self.C, 1, n), ("Dw", self.Dw, 0, m)]
        sizes.append(("Gamma", self.Gamma, 1, n))
        for terms, rows, signals in ((self.state_terms, n, n + len(self.state_terms)), (self.output_terms, m, n)):
            for column, bound in terms:
                sizes += [("a term's column", column, 0, rows), ("a term's bound", np.atleast_2d(bound), 1, signals)]
        for name, matrix, axis, size in sizes:
            if np.shape(matrix)[axis] != size or not np.isfinite(matrix).all():
                raise ValueError(f"{name} must be finite, with {size} {('rows', 'columns')[axis]}")
        if not 0 < self.period < np.inf:
            raise ValueError("the period must be positive")

    def __repr__(self) -> str:
        return f"<SampledSystem: {len(self.A)} states, {len(self.C)} measurements, {self.term_count} terms>"

    @property
    def term_count(self) -> int:
        """The number of nonlinear terms."""
        return len(self.state_terms) + len(self.output_terms)

    @cached_property
    def predicted(self) -> Matrix:
        """The error of the prediction, as a matrix on (e[k-1], state terms, output terms, w, v)."""
        later, noise = (np.zeros((len(self.A), count)) for count in (len(self.output_terms), self.Dw.shape[1]))
        return np.column_stack([self.A, *(term.column for term in self.state_terms), later, self.Bw, noise])

    @cached_property
    def innovation(self) -> Matrix:
        """y - ŷ, as a matrix on the same."""
        matrix = self.C @ self.predicted
        matrix[:, -self.Dw.shape[1] :] += self.Dw
        for k, term in enumerate(self.output_terms, len(self.A) + len(self.state_terms)):
            matrix[:, k] += term.column
        return matrix

    def term_forms(self) -> list[Matrix]:
        """For each term, the quadratic form in the same that its bound keeps from being positive."""
        n, identity = len(self.A), np.eye(self.predicted.shape[1])
        bounds = [np.atleast_2d(term.bound) @ identity[: n + len(self.state_terms)] for term in self.state_terms]
        bounds += [np.atleast_2d(term.bound) @ self.predicted for term in self.output_terms]
        return [np.diag(identity[k]) - bound.T @ bound for k, bound in enumerate(bounds, n)]
