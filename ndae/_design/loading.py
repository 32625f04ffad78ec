"""Opening a design file of any format and structure."""

import json
import math
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any, cast

import numpy as np

import lmi
from grid import InputError
from grid.support.files import PathLike, existing_file
from lmi import Proof
from ndae._dae.area_models import AreaModels, channels_in
from ndae._dae.model import Model
from ndae._dae.partition import Area
from ndae._design.areas.design import AreasDesign
from ndae._design.central.design import CentralDesign
from ndae._design.central.own_bound import as_bound
from ndae._design.conditions import OperatingConditions
from ndae._design.decentralized.design import DecentralizedDesign
from ndae._design.design import Design
from ndae._design.design_file import (
    MOST_BYTES,
    SETTINGS,
    as_json,
    read_design_file,
    require,
    stored_calibration,
    stored_matrices,
    stored_model,
    stored_region,
)
from ndae._numerics.arrays import Real

DesignLike = Design | PathLike
_DAMAGE = (zipfile.BadZipFile, zlib.error, TokenError, SyntaxError, OSError, EOFError, RuntimeError, MemoryError)
_MISFIT = (ValueError, LookupError, TypeError, AttributeError)


def load_design(path: PathLike) -> Design:
    """Open a design file of any release.

    Args:
        path: A file that `Design.save` or `ndae design` wrote.

    Returns:
        The design. Its certificate is checked when `verify`, `estimate` or `export` is called.
    """
    file = existing_file(path, MOST_BYTES)
    try:
        return _read(file)
    except (InputError, lmi.SynthesisError) as error:
        raise InputError(f"{file}: {error}") from None
    except (*_DAMAGE, *_MISFIT) as error:
        raise InputError(
            f"{file}: damaged, or not a design file ({str(error)[:80]}); run `ndae design` again"
        ) from None


def as_design(design: DesignLike) -> Design:
    """A design itself, or the one in this file."""
    return design if isinstance(design, Design) else load_design(design)


def _read(file: Path) -> Design:
    stored, arrays = read_design_file(file)
    model = stored_model(stored, arrays)
    return (_by_areas if stored.get("structure") == "areas" else _one_observer)(stored, arrays, model)


def restored_part(description: Mapping[str, Any], arrays: Mapping[str, Any], model: Model) -> CentralDesign:
    """An area's design from its entries, just as if they had been read from a file."""
    numbers = {name: np.asarray(values, float) for name, values in arrays.items()}
    part = _one_observer(json.loads(as_json(description)), numbers, model)
    require(isinstance(part, CentralDesign) and part.nonlinear is None and numbers["format_version"] >= 4)
    return cast(CentralDesign, part)


def _by_areas(stored: Mapping[str, Any], arrays: Mapping[str, Real], model: Model) -> AreasDesign:
    areas = [Area(tuple(entry["home"]), tuple(entry["area"])) for entry in stored["areas"]]
    require(sorted(bus for area in areas for bus in area.home) == sorted(model.buses))
    by_area, cutter = defaultdict[str, dict[str, Real]](dict), AreaModels(model)
    for name, values in arrays.items():
        position, _, own_name = name.rpartition(":")
        by_area[position][own_name] = values
    parts = [
        restored_part(entry, by_area[str(k)], cutter.model(cutter.cut(area, k)))
        for k, (area, entry) in enumerate(zip(areas, stored["areas"], strict=True))
    ]
    whole, over = stored_matrices(stored, arrays, model), stored["over"] and OperatingConditions(**stored["over"])
    require(channels_in([part.model for part in parts], whole.channels) == [list(part.channels) for part in parts])
    require(all(set(area.home) <= set(part.model.buses) for area, part in zip(areas, parts, strict=True)))
    require(len({(part.rate, part.integral, part.discrete, part.decay) for part in parts}) == 1)
    require(parts[0].rate == whole.rate and 0 <= stored["seconds"] < math.inf and arrays["gamma"] != math.inf)
    return AreasDesign._of(whole, areas, parts, gamma=float(arrays["gamma"]), seconds=stored["seconds"], over=over)


def _one_observer(stored: Mapping[str, Any], arrays: Mapping[str, Real], model: Model) -> Design:
    matrices, version = stored_matrices(stored, arrays, model), int(arrays["format_version"])
    common: dict[str, Any] = {name: stored[name] for name in SETTINGS}
    common |= {
        "matrices": matrices,
        "gamma": float(arrays["gamma"]),
        "calibration": stored_calibration(stored, matrices),
    }
    require(
        0 < common["gamma_optimal"] < math.inf and 0 <= common["seconds"] < math.inf and common["gamma"] != math.inf
    )
    if version >= 3:
        common["gamma_synthesis"] = float(arrays["gamma_synthesis"])
        common["over"] = stored["over"] and OperatingConditions(**stored["over"])
    local = stored.get("structure") == "decentralized"
    if local or ("nonlinear_X" in arrays and "lipschitz" not in arrays):
        common["region"] = stored_region(arrays, matrices.model, local)
    design = _decentralized(arrays, stored["terms"], common) if local else _central(arrays, stored, common)
    # Formats 1 and 2 hold a γ that leaves out the step's own error.
    return design if version >= 3 else design._with_true_gamma()


def _central(arrays: Mapping[str, Real], stored: Mapping[str, Any], common: dict[str, Any]) -> CentralDesign:
    model, estimated = common["matrices"].model, common["matrices"].estimated(stored["integral"])
    gain, X = arrays["gain"], arrays["X"]
    require(gain.shape == (len(model.z0), 2 * len(model.units)) and X.shape == (len(estimated),) * 2)
    require(np.isfinite(gain).all() and stored.get("substeps", 1) in range(1, 321))
    require(not np.delete(gain, estimated, axis=0).any())  # no certificate covers these
    if arrays["format_version"] == 1:
        return CentralDesign(gain=gain, X=X, **common)._with_sampled_proof()
    common |= {name: stored[name] for name in ("discrete", "substeps")} | {"leads": bool(stored.get("leads", True))}
    common["_leads_stiff_units"] = bool(stored.get("leads_stiff_units", True))
    common |= {} if stored["discrete"] else {"sampled": _proof(arrays, "sampled")}
    if arrays["format_version"] == 2 and "sampled" in common:
        common |= {"gamma_synthesis": common["gamma"], "gamma": max(common["gamma"], common["sampled"].gamma)}
    if "lipschitz" in arrays:
        common["lipschitz"] = as_bound(arrays["lipschitz"], common["matrices"])
    common |= {"nonlinear": _proof(arrays, "nonlinear")} if common.keys() & {"region", "lipschitz"} else {}
    if "variances" in arrays:
        common["_variances"] = variances = arrays["variances"]
        require(variances.shape == (len(model.units),) and ((variances > 0) & (variances < np.inf)).all())
    if "pole_region" in arrays:
        common["pole_limit"], common["damping"] = arrays["pole_region"].tolist()
        require(common["pole_limit"] > 0 and common["damping"] >= 0)
    return CentralDesign(gain=gain, X=X, **common)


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
