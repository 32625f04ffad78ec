"""Design files: a NumPy archive of plain arrays, with the case and the options as JSON. Nothing in one is pickled."""

import json
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

import lmi
from grid import Case, DataWarning, InputError, find_channels
from grid._files import PathLike, atomic_write, existing_file
from grid._network.validation import validate
from lmi._certificate import Proof
from ndae._arrays import Real
from ndae._design.central import CentralDesign
from ndae._design.central_synthesis import with_sampled_proof
from ndae._design.decentralized import DecentralizedDesign
from ndae._design.design import Design
from ndae._regions.region import Region
from ndae._system.matrices import Matrices
from ndae._system.model import Model, ModelOptions
from ndae._system.weights import Weights

FORMAT_VERSION = 2
_MOST_BYTES = 8 * 2**30
_SETTINGS = ("integral", "gamma_optimal", "decay", "method", "seconds")
_WIDTHS = ("variables", "voltage", "current")
_DAMAGE = (zipfile.BadZipFile, zlib.error, TokenError, SyntaxError, OSError, EOFError, RuntimeError, MemoryError)
_MISFIT = (ValueError, LookupError, TypeError, AttributeError)


def save_design(design: Design, path: PathLike) -> None:
    """Write a design whole or not at all."""
    m = design.matrices
    description = {name: getattr(design, name) for name in (*_SETTINGS, "structure")} | {
        "case": m.model.source.to_dict(),
        "model": asdict(m.model.options),
        "variables": m.model.labels,
        "channels": design.channels,
        "weights": asdict(m.weights),
        "state_weights": m.state_weights,
        "rate": m.rate,
    }
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "gamma": design.gamma}
    if design.region:
        arrays |= {f"region_{name}": getattr(design.region, name) for name in _WIDTHS}
    if isinstance(design, CentralDesign):
        description |= {"discrete": design.discrete, "substeps": design.substeps}
        arrays |= {"gain": design.gain, "X": design.X}
        for name in ("sampled", "nonlinear"):
            if proof := getattr(design, name):
                arrays |= {f"{name}_{key}": value for key, value in vars(proof).items()}
    elif isinstance(design, DecentralizedDesign):
        description["terms"] = [len(proof.multipliers) for proof in design.proofs]
        arrays |= {"gain": np.vstack(design.gains), "noise": design.noise}
        for name, key in (("X", "X"), ("multipliers", "multipliers"), ("gammas", "gamma")):
            arrays[name] = np.concatenate([np.ravel(getattr(proof, key)) for proof in design.proofs])
    text = np.frombuffer(json.dumps(description, default=lambda scalar: scalar.item()).encode(), np.uint8)
    with atomic_write(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, description=text, **arrays)


def load_design(path: PathLike) -> Design:
    """Open a design file. Its certificate is checked when `verify`, `estimate` or `export` is called."""
    file = existing_file(path, _MOST_BYTES)
    try:
        return _read(file)
    except (InputError, lmi.SynthesisError) as error:
        raise InputError(f"{file}: {error}") from None
    except (*_DAMAGE, *_MISFIT) as error:
        raise InputError(
            f"{file}: damaged, or not a design file ({str(error)[:80]}); run `ndae design` again"
        ) from None


def _read(file: Path) -> Design:
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
            raise InputError(f"it unpacks to more than the limit of {_MOST_BYTES // 2**30} GiB")
    with np.load(file, allow_pickle=False) as archive:
        if not 1 <= (version := int(archive["format_version"])) <= FORMAT_VERSION:
            raise InputError(f"it has format {version}, and this ndae reads up to {FORMAT_VERSION}; upgrade ndae")
        stored = json.loads(archive["description"].tobytes())
        arrays = {name: archive[name].astype(float) for name in archive if name != "description"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the design was made
        model = Model(validate(Case.from_dict(stored["case"])), ModelOptions(**stored["model"]))
    if list(model.labels) != stored["variables"]:
        raise InputError("its models differ from the ones now defined; load the model file that it was designed with")
    channels, weights = find_channels(model.case, stored["channels"]), Weights(**stored["weights"])
    matrices = Matrices(model, channels, weights, stored["rate"], stored.get("state_weights", {}))
    common = {name: stored[name] for name in _SETTINGS} | {"matrices": matrices, "gamma": float(arrays["gamma"])}
    local = stored.get("structure") == "decentralized"
    if local or "nonlinear_X" in arrays:
        common["region"] = region = Region(local, *(arrays[f"region_{name}"] for name in _WIDTHS))
        _require(region.fits(model))
    if local:
        return _decentralized(arrays, stored["terms"], common)
    size, gain = len(matrices.estimated(stored["integral"])), arrays["gain"]
    _require(gain.shape == (len(model.z0), 2 * len(model.units)) and arrays["X"].shape == (size, size))
    _require(np.isfinite(gain).all() and stored.get("substeps", 1) in range(1, 321))
    _require(not np.delete(gain, matrices.estimated(stored["integral"]), axis=0).any())  # no certificate covers these
    if version == 1:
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
    _require(noise.shape == (len(units), 3) and np.isfinite(noise).all() and (noise > 0).all())
    _require(arrays["gain"].shape == (sizes.sum(), 2))
    gains, squares, multipliers = (
        np.split(arrays[name], np.cumsum(counts)[:-1])
        for name, counts in (("gain", sizes), ("X", sizes**2), ("multipliers", terms))
    )
    parts = zip(sizes, squares, arrays["gammas"], multipliers, strict=True)
    proofs = tuple(Proof(X.reshape(n, n), float(gamma), common["decay"], epsilon) for n, X, gamma, epsilon in parts)
    return DecentralizedDesign(gains=tuple(gains), proofs=proofs, noise=noise, **common)


def _require(fits: object) -> None:
    if not fits:
        raise ValueError("its matrices do not fit its case")
