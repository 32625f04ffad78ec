"""Making a decentralized design: the noise in the terminal phasors, then an SDP for each machine."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import lmi
from grid import DataWarning
from grid.support.messages import listing
from lmi import Proof
from lmi.support.goal import Goal
from lmi.support.tightening import tightened
from ndae._dae.matrices import Matrices
from ndae._dae.region import Region
from ndae._design.decentralized.design import DecentralizedDesign, system_builder
from ndae._design.decentralized.noise import terminal_noise
from ndae._numerics.workers import run_tasks

_SHARES = (1.0, 0.5, 0.25, 0.1, 0.02)
_FINE_SHARES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.01)
_WORTH_PROCESSES = 40  # machines; below this, starting the workers takes longer than the work


def design_decentralized(
    matrices: Matrices, integral: bool, goal: Goal, region: Region, fit: str, progress: Callable[[str], None]
) -> DecentralizedDesign:
    """Solve each unit's SDP. Unless `fit` is "exact", a unit that has none for its region gets a smaller one."""
    model = matrices.model
    options = {name: getattr(goal, name) for name in ("method", "backoff", "decay", "gain_limit", "solver")}
    progress("fitting the terminal phasors")
    noise = terminal_noise(matrices)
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
        gamma=max(synthesis.gamma for synthesis in ordered),
        gamma_optimal=max(synthesis.gamma_optimal for synthesis in ordered),
        decay=goal.decay,
        method="sdp",
        seconds=0.0,
        region=region.scaled(model, shares),
        gains=tuple(synthesis.L for synthesis in ordered),
        proofs=tuple(Proof(synthesis.X, synthesis.gamma, goal.decay, synthesis.multipliers) for synthesis in ordered),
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
            proof = Proof(result.X, result.gamma, options["decay"], result.multipliers)
            proof = tightened(system, result.L, proof, options["solver"]) if system.term_count else proof
            return k, replace(result, X=proof.X, gamma=proof.gamma, multipliers=proof.multipliers)
    return result
