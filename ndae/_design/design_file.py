"""Design files: a NumPy archive of plain arrays, with the case and the options as JSON. Nothing in one is pickled.

This module has the entries that every structure shares.
"""

import json
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, astuple, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from grid import Case, DataWarning, InputError, UnitOutput, find_channels, validate_case
from grid.support.files import PathLike, atomic_write
from ndae._calibration.kinds import KINDS
from ndae._calibration.static_estimate import flow_with_voltages
from ndae._dae.channels import ChannelErrors
from ndae._dae.matrices import Matrices
from ndae._dae.model import Model
from ndae._dae.options import ModelOptions
from ndae._dae.region import Region
from ndae._dae.settings import added_shunts, transformers, with_added_shunts
from ndae._dae.weights import Weights, is_noise_set
from ndae._design.older_models import OLDER_OPTIONS, as_designed
from ndae._numerics.arrays import Real
from ndae._results.calibration import Calibration
from ndae._results.diagnosis import Diagnosis

FORMAT_VERSION = 4
MOST_BYTES = 8 * 2**30
SETTINGS = ("integral", "gamma_optimal", "decay", "method", "seconds")
_FINDINGS = ("distrusted", "silent", "contradicted")
_WIDTHS = ("variables", "voltage", "current")


def write_design_file(path: PathLike, case: Case, description: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write these entries with the case, whole or not at all."""
    text = np.frombuffer(as_json(description | {"case": case.to_dict()}).encode(), np.uint8)
    with atomic_write(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, description=text, **arrays)


def as_json(description: Mapping[str, Any]) -> str:
    return json.dumps(description, default=lambda scalar: scalar.item())


def shared_entries(
    matrices: Matrices, region: Region | None, calibration: Calibration | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The description and the arrays of these."""
    model = matrices.model
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
    description = {
        "model": asdict(model.options),
        "variables": model.labels,
        "channels": [channel.name for channel in matrices.channels],
        "weights": asdict(matrices.weights),
        "state_weights": matrices.state_weights,
        "is_noise_set": is_noise_set(matrices.weights),
        "rate": matrices.rate,
        "input_decay": matrices.input_decay,
        "area": model.area,
        "leaders": list(matrices.leaders.items()),
        "angle_drift": list(matrices._angle_drift.items()),
    }
    if errors := matrices.channel_errors:
        flow = model.flow
        arrays = arrays | {
            "day_voltage": np.column_stack([flow.vm, flow.va]),
            "day_generation": np.column_stack([flow.generation.real, flow.generation.imag]),
            "day_branches": np.array([(b.r, b.x, b.in_service) for b in flow.case.branches], float).reshape(-1, 3),
            "day_charging_and_taps": np.reshape([(b.b, b.tap) for b in flow.case.branches], (-1, 2)),
            "day_shunts": added_shunts(flow.case, model.filed.flow.case),
            "day_channels": np.column_stack([errors.noise, errors.ratio.real, errors.ratio.imag, errors.allowance]),
        }
    if calibration:
        findings = {name: getattr(calibration, name) for name in _FINDINGS}
        description["calibration"] = findings | {
            "time": calibration.time,
            "misfit": calibration.misfit,
            "dispatched": list(map(asdict, calibration.dispatched)),
            "tripped": sorted(calibration.matrices.tripped),
            "diagnosis": calibration._diagnosis and calibration._diagnosis.to_dict(),
        }
    if region:
        arrays = arrays | {f"region_{name}": getattr(region, name) for name in _WIDTHS}
    return description, arrays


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


def stored_model(description: Mapping[str, Any], arrays: Mapping[str, Real]) -> Model:
    """That of a file's case."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the design was made
        case = validate_case(Case.from_dict(description["case"]))
        case = case if arrays["format_version"] >= 3 else as_designed(case)
        return Model(case, ModelOptions(**OLDER_OPTIONS | description["model"]), area=description.get("area", ()))


def stored_matrices(description: Mapping[str, Any], arrays: Mapping[str, Real], model: Model) -> Matrices:
    """The matrices that a design was made for, built again from the model of its case."""
    if list(model.labels) != description["variables"]:
        raise InputError("its models differ from the ones now defined; load the model file that it was designed with")
    channels, weights = find_channels(model.case, description["channels"]), Weights(**description["weights"])
    # Formats 1 and 2 do not say whether the user set the noise, so any but the default counts as set.
    if not description.get("is_noise_set", weights.pmu != Weights.pmu):
        require(weights.pmu == Weights.pmu)
        weights = replace(weights, pmu=Weights.pmu)
    reference_units, errors = dict(description.get("leaders", ())), None
    angle_drift = {unit: float(size) for unit, size in description.get("angle_drift", ())}
    require({*reference_units, *reference_units.values(), *angle_drift} <= set(range(len(model.units))))
    if "day_channels" in arrays:
        model, errors = _stored_day(arrays, model, len(channels))
    state_weights = description.get("state_weights", {})
    return Matrices(
        model,
        channels,
        weights,
        description["rate"],
        state_weights,
        channel_errors=errors,
        leaders=reference_units,
        _angle_drift=angle_drift,
        input_decay=description.get("input_decay", 0.0),
    )


def _stored_day(arrays: Mapping[str, Real], filed: Model, channel_count: int) -> tuple[Model, ChannelErrors]:
    """The model at the operating point of the recording that the design was made from, and its channels' errors."""
    require(all(np.isfinite(values).all() for name, values in arrays.items() if name.startswith("day_")))
    (vm, va), (p, q), case = arrays["day_voltage"].T, arrays["day_generation"].T, filed.flow.case
    noise, real, imaginary, allowance = arrays["day_channels"].T.copy()
    require(len(noise) == channel_count and (noise > 0).all() and (allowance >= 0).all() and (vm > 0).all())
    rows = zip(case.branches, arrays["day_branches"].tolist(), strict=True)
    branches = tuple(replace(branch, r=r, x=x, in_service=bool(closed)) for branch, (r, x, closed) in rows)
    case = replace(case, branches=branches)
    if arrays["format_version"] >= 4:
        rows = zip(branches, arrays["day_charging_and_taps"].tolist(), strict=True)
        case = replace(case, branches=tuple(replace(branch, b=b, tap=tap) for branch, (b, tap) in rows))
        require(arrays["day_shunts"].shape == (len(case.buses),))
        case = with_added_shunts(case, arrays["day_shunts"])
    require(all((branch.r or branch.x) and branch.tap > 0 for branch in case.branches))
    model = filed.at(flow_with_voltages(case, vm, va, p + 1j * q))
    return model, ChannelErrors(noise, real + 1j * imaginary, allowance)


def stored_calibration(description: Mapping[str, Any], matrices: Matrices) -> Calibration | None:
    """What the recording that a file's design was made from has shown."""
    if not (stored := description.get("calibration")):
        return None
    require(set(stored["tripped"]) < set(range(len(matrices.model.units))))
    require({*stored["silent"], *stored["distrusted"]} <= set(description["channels"]))
    findings = {name: tuple(stored[name]) for name in _FINDINGS}
    return Calibration(
        replace(matrices, tripped=frozenset(stored["tripped"])),
        float(stored["time"]),
        dispatched=tuple(UnitOutput(**output) for output in stored["dispatched"]),
        misfit=float(stored["misfit"]),
        _diagnosis=_stored_diagnosis(stored["diagnosis"], matrices) if stored.get("diagnosis") else None,
        **findings,
    )


def _stored_diagnosis(stored: Mapping[str, Any], matrices: Matrices) -> Diagnosis:
    diagnosis, case = Diagnosis.from_dict(stored), matrices.model.flow.case
    leeway, tap_count = diagnosis.leeway, len(transformers(matrices.model.filed.flow.case))
    require(leeway.tap_chances.shape == (tap_count,) and set(diagnosis.taps) <= set(range(tap_count)))
    require(leeway.shunt_chances.shape == (len(case.buses),) and set(diagnosis.shunts) <= set(range(len(case.buses))))
    chances, scales = np.r_[leeway.tap_chances, leeway.shunt_chances], np.array(astuple(leeway)[2:])
    require(((chances >= 0) & (chances <= 1)).all() and ((scales >= 1) & (scales < np.inf)).all())
    require(all(cause.kind in KINDS for cause in (*diagnosis.causes, *chain(*diagnosis.alternatives.values()))))
    return diagnosis


def stored_region(arrays: Mapping[str, Real], model: Model, local: bool) -> Region:
    """A file's region."""
    region = Region(local, *(arrays[f"region_{name}"] for name in _WIDTHS))
    require(region.fits(model))
    return region


def require(fits: object) -> None:
    """Refuse a file whose entries do not fit together."""
    if not fits:
        raise ValueError("its matrices do not fit its case")
