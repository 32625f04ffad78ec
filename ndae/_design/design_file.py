"""Design files: a NumPy archive of plain arrays, with the case and the options as JSON. Nothing in one is pickled.

This module has the entries that every structure shares.
"""

import json
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from grid import Case, DataWarning, InputError, find_channels, validate_case
from grid.support.files import PathLike, atomic_write
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model, ModelOptions
from ndae._dae.region import Region
from ndae._dae.weights import Weights
from ndae._numerics.arrays import Real

FORMAT_VERSION = 2
MOST_BYTES = 8 * 2**30
SETTINGS = ("integral", "gamma_optimal", "decay", "method", "seconds")
_WIDTHS = ("variables", "voltage", "current")


def write_design_file(
    path: PathLike, matrices: Matrices, region: Region | None, description: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Write these entries, with those of the matrices and the region, whole or not at all."""
    model = matrices.model
    description = description | {
        "case": model.source.to_dict(),
        "model": asdict(model.options),
        "variables": model.labels,
        "channels": [channel.name for channel in matrices.channels],
        "weights": asdict(matrices.weights),
        "state_weights": matrices.state_weights,
        "rate": matrices.rate,
    }
    if region:
        arrays = arrays | {f"region_{name}": getattr(region, name) for name in _WIDTHS}
    text = np.frombuffer(json.dumps(description, default=lambda scalar: scalar.item()).encode(), np.uint8)
    with atomic_write(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, format_version=FORMAT_VERSION, description=text, **arrays)


def read_design_file(file: Path) -> tuple[dict[str, Any], dict[str, Real]]:
    """A file's description and its arrays."""
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
            raise InputError(f"it unpacks to more than the limit of {MOST_BYTES // 2**30} GiB")
    with np.load(file, allow_pickle=False) as archive:
        if not 1 <= (version := int(archive["format_version"])) <= FORMAT_VERSION:
            raise InputError(f"it has format {version}, and this ndae reads up to {FORMAT_VERSION}; upgrade ndae")
        description = json.loads(archive["description"].tobytes())
        return description, {name: archive[name].astype(float) for name in archive if name != "description"}


def stored_matrices(description: Mapping[str, Any], arrays: Mapping[str, Real]) -> Matrices:
    """The matrices that a file's design was made for, built again from its case."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the design was made
        model = Model(validate_case(Case.from_dict(description["case"])), ModelOptions(**description["model"]))
    if list(model.labels) != description["variables"]:
        raise InputError("its models differ from the ones now defined; load the model file that it was designed with")
    channels, weights = find_channels(model.case, description["channels"]), Weights(**description["weights"])
    return Matrices(model, channels, weights, description["rate"], description.get("state_weights", {}))


def stored_region(arrays: Mapping[str, Real], model: Model, local: bool) -> Region:
    """A file's region."""
    region = Region(local, *(arrays[f"region_{name}"] for name in _WIDTHS))
    require(region.fits(model))
    return region


def require(fits: object) -> None:
    """Refuse a file whose entries do not fit together."""
    if not fits:
        raise ValueError("its matrices do not fit its case")
