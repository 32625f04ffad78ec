"""A descriptor system with disturbances, measurements and an optional Lipschitz term."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Matrix = NDArray[np.float64]
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix


@dataclass(init=False, repr=False)
class DescriptorSystem:
    """Z·dx/dt = A·x + F·f(x) + Bu·u + Bw·w and y = C·x + Dw·w. The error that matters is Gamma·(x - x̂).

    Matrices may be dense or sparse, and are kept sparse. Z defaults to the identity and may be singular. Gamma
    defaults to the differential states. f obeys ‖f(x) - f(x̂)‖ ≤ ‖G·(x - x̂)‖. With `f_terms` and `g_terms`, which
    give a term number to each column of F and each row of G, that bound holds term by term.
    """

    A: sparse.csr_array
    Bw: sparse.csr_array
    C: sparse.csr_array
    Dw: sparse.csr_array
    Z: sparse.csr_array
    Gamma: sparse.csr_array
    Bu: sparse.csr_array
    F: sparse.csr_array
    G: sparse.csr_array
    f_terms: NDArray[np.intp]
    g_terms: NDArray[np.intp]
    states: tuple[str, ...]
    inputs: tuple[str, ...]

    def __init__(
        self,
        A: MatrixLike,
        Bw: MatrixLike,
        C: MatrixLike,
        Dw: MatrixLike,
        *,
        Z: MatrixLike | None = None,
        Gamma: MatrixLike | None = None,
        Bu: MatrixLike | None = None,
        F: MatrixLike | None = None,
        G: MatrixLike | None = None,
        f_terms: ArrayLike | None = None,
        g_terms: ArrayLike | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
    ) -> None:
        n = _checked("A", A).shape[0]
        self.A, self.Bw, self.C = _checked("A", A, n, n), _checked("Bw", Bw, n), _checked("C", C, None, n)
        self.Dw = _checked("Dw", Dw, self.C.shape[0], self.Bw.shape[1])
        self.Z = _checked("Z", sparse.eye_array(n) if Z is None else Z, n, n)
        if Gamma is None:
            Gamma = sparse.eye_array(n, format="csr")[np.flatnonzero(abs(self.Z).sum(axis=0))]
        self.Gamma = _checked("Gamma", Gamma, None, n)
        self.Bu = _checked("Bu", np.zeros((n, 0)) if Bu is None else Bu, n)
        if (F is None) != (G is None):
            raise ValueError("a Lipschitz term needs both F and G")
        self.F = _checked("F", np.zeros((n, 0)) if F is None else F, n)
        self.G = _checked("G", np.zeros((0, n)) if G is None else G, None, n)
        self.f_terms = np.asarray(np.zeros(self.F.shape[1]) if f_terms is None else f_terms, np.intp)
        self.g_terms = np.asarray(np.zeros(self.G.shape[0]) if g_terms is None else g_terms, np.intp)
        self.states = tuple(states if states is not None else (f"x{k + 1}" for k in range(n)))
        self.inputs = tuple(inputs if inputs is not None else (f"u{k + 1}" for k in range(self.Bu.shape[1])))
        sizes = {"f_terms": self.F.shape[1], "g_terms": self.G.shape[0], "states": n, "inputs": self.Bu.shape[1]}
        for name, size in sizes.items():
            if len(getattr(self, name)) != size:
                raise ValueError(f"{name} needs {size} entries, not {len(getattr(self, name))}")
        if not set(self.f_terms) == set(self.g_terms) == set(range(self.term_count)):
            raise ValueError("f_terms and g_terms must number the same terms, from 0")

    def __repr__(self) -> str:
        return f"<DescriptorSystem: {len(self.states)} states, {self.C.shape[0]} measurements, {self.term_count} terms>"

    @property
    def term_count(self) -> int:
        """The number of Lipschitz terms."""
        return len(set(self.f_terms))

    def with_unknown_inputs(self, drift: ArrayLike = 1.0, psi: MatrixLike = 0.0) -> "DescriptorSystem":
        """The PI form: the error Δu in the inputs joins the state, with dΔu/dt = psi·Δu + drift·w.

        The last rows of a gain for this system are its integral part.
        """
        k = len(self.inputs)
        if not k:
            raise ValueError("the PI form needs Bu")
        decay = sparse.eye_array(k) * float(np.asarray(psi).item()) if np.isscalar(psi) else _checked("psi", psi, k, k)

        def widen(matrix: sparse.csr_array) -> sparse.csr_array:
            return sparse.csr_array(sparse.hstack([matrix, sparse.csr_array((matrix.shape[0], k))]))

        return DescriptorSystem(
            sparse.block_array([[self.A, self.Bu], [None, decay]]),
            sparse.block_diag([self.Bw, sparse.diags_array(np.broadcast_to(np.asarray(drift, float), k))]),
            widen(self.C),
            widen(self.Dw),
            Z=sparse.block_diag([self.Z, sparse.eye_array(k)]),
            Gamma=widen(self.Gamma),
            F=widen(self.F.T.tocsr()).T,
            G=widen(self.G),
            f_terms=self.f_terms,
            g_terms=self.g_terms,
            states=self.states + self.inputs,
        )

    def linear(self) -> "DescriptorSystem":
        """This system without its Lipschitz term."""
        nothing: Any = None
        return replace(self, F=nothing, G=nothing, f_terms=nothing, g_terms=nothing)


def absorb_terms(system: DescriptorSystem, gamma: float, multipliers: Matrix) -> DescriptorSystem:
    """The linear system whose L2 gain below 1 proves the bound `gamma`: each term is one more input and output."""
    root = np.sqrt(multipliers)
    return replace(
        system.linear(),
        Bw=sparse.hstack([system.Bw, system.F @ sparse.diags_array(1 / root[system.f_terms])], format="csr"),
        Dw=sparse.hstack([system.Dw, sparse.csr_array((system.C.shape[0], system.F.shape[1]))], format="csr"),
        Gamma=sparse.vstack([system.Gamma / gamma, sparse.diags_array(root[system.g_terms]) @ system.G], format="csr"),
    )


def _checked(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> sparse.csr_array:
    matrix = sparse.csr_array(value if sparse.issparse(value) else np.atleast_2d(np.asarray(value)))
    if matrix.dtype.kind == "c" or not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} must be real and finite")
    wanted = (matrix.shape[0] if rows is None else rows, matrix.shape[1] if columns is None else columns)
    if matrix.shape != wanted:
        raise ValueError(f"{name} has shape {matrix.shape} and needs {wanted}")
    return matrix.astype(float)
