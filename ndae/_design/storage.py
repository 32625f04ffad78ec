"""Design files: a NumPy archive of plain arrays, with the case and the options as JSON. Nothing in one is pickled."""

import json
import warnings
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from tokenize import TokenError

import numpy as np

from grid import Case, DataWarning, InputError, find_channels
from grid._files import PathLike, atomic_write, existing_file
from grid._network.validation import validate
from ndae._design.design import Design
from ndae._system.matrices import Matrices
from ndae._system.model import Model, ModelOptions
from ndae._system.weights import Weights

FORMAT_VERSION = 1
_MOST_BYTES = 8 * 2**30
_SETTINGS = ("integral", "gamma_optimal", "decay", "method", "seconds")
_DAMAGE = (zipfile.BadZipFile, zlib.error, TokenError, SyntaxError, OSError, EOFError, RuntimeError, MemoryError)
_MISFIT = (ValueError, LookupError, TypeError, AttributeError)


def save_design(design: Design, path: PathLike) -> None:
    """Write a design whole or not at all."""
    m = design.matrices
    description = {name: getattr(design, name) for name in _SETTINGS} | {
        "case": m.model.source.to_dict(),
        "model": asdict(m.model.options),
        "variables": m.model.labels,
        "channels": design.channels,
        "weights": asdict(m.weights),
        "rate": m.rate,
    }
    text = np.frombuffer(json.dumps(description, default=lambda scalar: scalar.item()).encode(), np.uint8)
    with atomic_write(path) as scratch, scratch.open("wb") as stream:
        np.savez(
            stream, format_version=FORMAT_VERSION, description=text, gain=design.gain, X=design.X, gamma=design.gamma
        )


def load_design(path: PathLike) -> Design:
    """Open a design file. Its certificate is checked when `verify`, `estimate` or `export` is called."""
    file = existing_file(path, _MOST_BYTES)
    try:
        return _read(file)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except (*_DAMAGE, *_MISFIT) as error:
        raise InputError(
            f"{file}: damaged, or not a design file ({str(error)[:80]}); run `ndae design` again"
        ) from None


def _read(file: Path) -> Design:
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
            raise InputError(f"it unpacks to more than the limit of {_MOST_BYTES // 2**30} GiB")
    with np.load(file, allow_pickle=False) as arrays:
        if (version := int(arrays["format_version"])) != FORMAT_VERSION:
            raise InputError(f"it has format {version}, and this ndae reads format {FORMAT_VERSION}; upgrade ndae")
        stored = json.loads(arrays["description"].tobytes())
        gain, X, gamma = arrays["gain"].astype(float), arrays["X"].astype(float), float(arrays["gamma"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the design was made
        model = Model(validate(Case.from_dict(stored["case"])), ModelOptions(**stored["model"]))
    if list(model.labels) != stored["variables"]:
        raise InputError("its models differ from the ones now defined; load the model file that it was designed with")
    matrices = Matrices(
        model, find_channels(model.case, stored["channels"]), Weights(**stored["weights"]), stored["rate"]
    )
    size = len(matrices.estimated(stored["integral"]))
    if gain.shape != (len(model.z0), 2 * len(model.units)) or X.shape != (size, size):
        raise ValueError("its matrices do not fit its case")
    return Design(matrices, gain=gain, X=X, gamma=gamma, **{name: stored[name] for name in _SETTINGS})
