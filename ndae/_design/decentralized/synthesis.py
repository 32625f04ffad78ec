"""Making a decentralized design: the noise in the terminal phasors, then an SDP for each machine."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import lmi
from grid import DataWarning
from grid.support.messages import listing
from lmi import Proof
from ndae._calibration.coverage import terminal_deviations
from ndae._dae.matrices import Matrices
from ndae._dae.region import Region
from ndae._design.decentralized.design import DecentralizedDesign, system_builder
from ndae._numerics.arrays import Real
from ndae._numerics.least_squares import fitted_noise, make_least_squares
from ndae._numerics.workers import run_tasks

_SHARES = (1.0, 0.5, 0.25, 0.1, 0.02)
_FINE_SHARES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.01)
_WORTH_PROCESSES = 40  # machines; below this, starting the workers takes longer than the work
_SHARING_ERROR = 0.01  # pu; how unevenly the units of one bus are expected to move


def design_decentralized(
    matrices: Matrices, integral: bool, region: Region, fit: str, progress: Callable[[str], None], **options: Any
) -> DecentralizedDesign:
    """Solve each unit's SDP. Unless `fit` is "exact", a unit that has none for its region gets a smaller one."""
    model = matrices.model
    progress("fitting the terminal phasors")
    noise = _terminal_noise(matrices)
    ladder = _SHARES if fit == "within" else _FINE_SHARES
    builders = [system_builder(matrices, integral, region.scaled(model, share), noise) for share in ladder]
    tasks = (([_attempt(partial(build, k)) for build in builders], options) for k in range(len(model.units)))
    found: dict[int, Any] = {}
    for k, result in run_tasks(_first_solved, tasks, None if len(model.units) >= _WORTH_PROCESSES else 1):
        found[k] = result
        progress(f"{len(found)} of {len(model.units)} machines solved")
    if failed := sorted(k for k, result in found.items() if isinstance(result, Exception)):
        names = listing(model.units[k].name for k in failed)
        raise lmi.SynthesisError(f"found no gain for unit {names}: {found[failed[0]]}")
    rungs, ordered = zip(*(found[k] for k in range(len(found))), strict=True)
    shares = np.take(ladder, rungs)
    if smaller := [f"{unit.name} ({share:.0%})" for unit, share in zip(model.units, shares, strict=True) if share < 1]:
        note = f"only a part of the region can be certified for unit {listing(smaller)}"
        if fit == "exact":
            raise lmi.SynthesisError(note)
        if fit != "largest":
            warnings.warn(f"{model.case.name}: {note}", DataWarning, 3)
    return DecentralizedDesign(
        matrices=matrices,
        integral=integral,
        gamma=max(own.gamma for own in ordered),
        gamma_optimal=max(own.gamma_optimal for own in ordered),
        decay=options["decay"],
        method="sdp",
        seconds=0.0,
        region=region.scaled(model, shares),
        gains=tuple(own.L for own in ordered),
        proofs=tuple(Proof(own.X, own.gamma, options["decay"], own.multipliers) for own in ordered),
        noise=noise,
    )


def _attempt(work: Callable[[], Any]) -> Any:
    """The result, or why there is none."""
    try:
        return work()
    except lmi.SynthesisError as error:
        return error


def _first_solved(systems: list[Any], options: dict[str, Any]) -> Any:
    """The position and the solution of the first system that has one, or else the last error."""
    for k, system in enumerate(systems):
        result = (
            system if isinstance(system, Exception) else _attempt(partial(lmi.synthesize_sampled, system, **options))
        )
        if not isinstance(result, Exception):
            return k, result
    return result


def _terminal_noise(matrices: Matrices) -> Real:
    """For each unit, the deviation of its fitted current, of the internal voltage that follows, and of its power."""
    model, fit = matrices.model, make_least_squares(matrices.fit_matrix, terminal_deviations(matrices))
    buses, stators, deviations = len(model.buses), matrices.layout.stators, matrices.deviations

    def errors(deviations: Real) -> tuple[Any, Any]:
        phasors = fitted_noise(fit, deviations, 200)[0].view(complex)
        return phasors[:, model.unit_bus], phasors[:, buses:]

    def size(samples: Any) -> Real:
        return np.asarray(np.sqrt((np.abs(samples) ** 2).mean(axis=0) / (1 + np.iscomplexobj(samples))))

    swings = np.zeros_like(deviations)
    swings[stators] = 1 / fit.precision[stators]
    if unseen := [unit.name for unit, error in zip(model.units, size(errors(swings)[0]), strict=True) if error > 0.03]:
        pmus = listing(matrices.pmus)
        message = f"the PMUs at {pmus} do not give the terminal voltage of unit {listing(unseen)}; add a PMU near them"
        message += ", leave them out with --area, or use the central structure"
        raise lmi.UndetectableError(message, [f"delta_{name}" for name in unseen])
    deviations[stators] = _SHARING_ERROR
    v, i = errors(deviations)
    impedance = np.array([complex(unit.r, max(unit.xd, unit.xq)) for unit in model.units])
    power = (v * model.xi0[buses:].conj() + model.voltage[model.unit_bus] * i.conj()).real
    return np.column_stack([size(i), np.hypot(size(v + impedance * i), matrices.weights.stator), size(power)])
