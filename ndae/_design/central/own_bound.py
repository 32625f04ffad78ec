"""The published certificate: one bound ‖f(x) - f(x̂)‖ ≤ ‖G·(x - x̂)‖ on the whole remainder, with the user's own G."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

import lmi
from grid import InputError
from grid.support.files import PathLike
from grid.support.messages import listing
from grid.support.tables import read_table
from ndae._dae.matrices import Matrices
from ndae._numerics.arrays import Real

LipschitzLike: TypeAlias = float | Mapping[str, float] | pd.DataFrame | ArrayLike


def as_bound(given: LipschitzLike, matrices: Matrices) -> Real:
    """G, with a column for each of the matrices' `states`."""
    states = matrices.states
    try:
        if isinstance(given, pd.DataFrame):
            _require_known(list(given), set(states), states)
            G = given.reindex(columns=list(states), fill_value=0.0).to_numpy(float)
        elif isinstance(given, Mapping):
            kinds = [name.split("_")[0] for name in states]
            _require_known(list(given), {*states, *kinds}, states)
            G = np.diag(
                [float(given.get(name, given.get(kind, 0.0))) for name, kind in zip(states, kinds, strict=True)]
            )
        else:
            G = np.asarray(given, float)
            G = G * np.eye(len(states)) if G.ndim == 0 else G
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError("G holds something that is not a number") from None
    if G.ndim != 2 or G.shape[1] != len(states):
        raise InputError(f"G needs a column for each of the {len(states)} states, which are {listing(states)}")
    if not (np.isfinite(G).all() and G.any()):
        raise InputError("G must be finite, and not all 0")
    return np.asarray(G[G.any(axis=1)])


def read_bound(path: PathLike) -> pd.DataFrame:
    """A table of G, with the names of states over its columns."""

    def is_header(names: set[str]) -> bool:
        return any(names) and all(re.fullmatch(r"\w+_\w+", name) for name in names if name)

    rows = read_table(path, str, is_header, "the names of states, such as delta_1_1")
    return pd.DataFrame([{name: row.number(name) for name in row.cells if name} for row in rows])


def bounded_system(matrices: Matrices, integral: bool, G: Real) -> lmi.DescriptorSystem:
    """The design's system with that one term. The estimated inputs come last, and are linear."""
    system, F, bound = matrices.system(integral), matrices.F.copy(), sparse.csr_array(G)
    F.resize(len(system.states), F.shape[1])
    bound.resize(len(G), len(system.states))
    return replace(system, F=F, G=bound, f_terms=np.zeros(F.shape[1], np.intp), g_terms=np.zeros(len(G), np.intp))


def _require_known(names: list[str], known: set[str], states: tuple[str, ...]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"G names {listing(unknown)}, which is no state; the states are {listing(states)}")
