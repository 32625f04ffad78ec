"""Opening a design file of any format and structure."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

import lmi
from grid import InputError
from grid.support.files import PathLike, existing_file
from lmi import Proof
from ndae._design.central.design import CentralDesign
from ndae._design.central.synthesis import with_sampled_proof
from ndae._design.decentralized.design import DecentralizedDesign
from ndae._design.design import Design
from ndae._design.design_file import (
    MOST_BYTES,
    SETTINGS,
    read_design_file,
    require,
    stored_calibration,
    stored_matrices,
    stored_region,
)
from ndae._numerics.arrays import Real

_DAMAGE = (zipfile.BadZipFile, zlib.error, TokenError, SyntaxError, OSError, EOFError, RuntimeError, MemoryError)
_MISFIT = (ValueError, LookupError, TypeError, AttributeError)


def load_design(path: PathLike) -> Design:
    """Open a design file. Its certificate is checked when `verify`, `estimate` or `export` is called."""
    file = existing_file(path, MOST_BYTES)
    try:
        return _read(file)
    except (InputError, lmi.SynthesisError) as error:
        raise InputError(f"{file}: {error}") from None
    except (*_DAMAGE, *_MISFIT) as error:
        raise InputError(
            f"{file}: damaged, or not a design file ({str(error)[:80]}); run `ndae design` again"
        ) from None


def _read(file: Path) -> Design:
    stored, arrays = read_design_file(file)
    matrices = stored_matrices(stored, arrays)
    model = matrices.model
    common = {name: stored[name] for name in SETTINGS} | {"matrices": matrices, "gamma": float(arrays["gamma"])}
    common["calibration"] = stored_calibration(stored, matrices)
    local = stored.get("structure") == "decentralized"
    if local or "nonlinear_X" in arrays:
        common["region"] = stored_region(arrays, model, local)
    if local:
        return _decentralized(arrays, stored["terms"], common)
    size, gain = len(matrices.estimated(stored["integral"])), arrays["gain"]
    require(gain.shape == (len(model.z0), 2 * len(model.units)) and arrays["X"].shape == (size, size))
    require(np.isfinite(gain).all() and stored.get("substeps", 1) in range(1, 321))
    require(not np.delete(gain, matrices.estimated(stored["integral"]), axis=0).any())  # no certificate covers these
    if arrays["format_version"] == 1:
        return with_sampled_proof(CentralDesign(gain=gain, X=arrays["X"], **common))
    common |= {name: stored[name] for name in ("discrete", "substeps")}
    common |= {} if stored["discrete"] else {"sampled": _proof(arrays, "sampled")}
    common |= {"nonlinear": _proof(arrays, "nonlinear")} if "region" in common else {}
    return CentralDesign(gain=gain, X=arrays["X"], **common)


def _proof(arrays: Mapping[str, Real], name: str) -> Proof:
    gamma, decay = (float(arrays[f"{name}_{key}"]) for key in ("gamma", "decay"))
    return Proof(arrays[f"{name}_X"], gamma, decay, arrays[f"{name}_multipliers"])


def _decentralized(arrays: Mapping[str, Real], terms: list[int], common: dict[str, Any]) -> DecentralizedDesign:
    units, noise = common["matrices"].model.units, arrays["noise"]
    sizes = np.array([len(unit.start) if common["integral"] else unit.type.state_count for unit in units])
    require(noise.shape == (len(units), 3) and np.isfinite(noise).all() and (noise > 0).all())
    require(arrays["gain"].shape == (sizes.sum(), 2))
    gains, squares, multipliers = (
        np.split(arrays[name], np.cumsum(counts)[:-1])
        for name, counts in (("gain", sizes), ("X", sizes**2), ("multipliers", terms))
    )
    parts = zip(sizes, squares, arrays["gammas"], multipliers, strict=True)
    proofs = tuple(Proof(X.reshape(n, n), float(gamma), common["decay"], epsilon) for n, X, gamma, epsilon in parts)
    return DecentralizedDesign(gains=tuple(gains), proofs=proofs, noise=noise, **common)
