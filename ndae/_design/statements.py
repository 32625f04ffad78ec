"""A design's guarantees in plain words."""

import math
from collections.abc import Sequence

from ndae._design.conditions import ConditionCheck, OperatingConditions
from ndae._design.response import LOWEST_HERTZ, Response

_MOST_NAMED = 40  # failing conditions; the report and --json have them all


def promise(gamma: float, decay: float) -> str:
    """A certificate's two claims."""
    return f"{_decays(decay)}, and its L2 gain from the weighted disturbances is below {gamma:.4g}"


def running_promise(gamma: float, decay: float, rate: float, response: Response) -> str:
    """The claims for the observer as it runs, against the grid in continuous time where that is known."""
    if response.why_unknown:
        return f"{promise(gamma, decay)}, not counting the step's own error ({response.why_unknown})"
    band = f"{LOWEST_HERTZ:g} to {rate / 2:g} Hz"
    return f"{_decays(decay)}, and its L2 gain from the weighted disturbances of {band} is below {gamma:.4g}"


def describe_errors(angle_error: float, speed_error: float) -> list[str]:
    """A line, unless the grid is too large for either figure."""
    errors = [f"{angle_error:.2g}° in a rotor angle, from the instruments and the lines"] * (angle_error >= 0)
    errors += [f"{speed_error:.2g} mHz in a speed, from their noise at rest"] * (speed_error >= 0)
    return [f"Expected RMS errors, with exact machine data: {'; '.join(errors)}"] if errors else []


def describe_poles(pole_limit: float, damping: float) -> list[str]:
    """A line, if more than a decay rate was asked of them."""
    poles = [f"are no larger than {pole_limit:g}/s"] if pole_limit < math.inf else []
    poles += [f"have a damping ratio of at least {damping:g}"] if damping else []
    return [f"The poles of that error {' and '.join(poles)}."] if poles else []


def describe_limits(has_weak_units: bool, has_region: bool, has_conditions: bool) -> list[str]:
    """What a central gain's certificates do not cover."""
    weak = ["In that model the weak units are held in step with their neighbours, which real ones are not."]
    swings = "Larger swings" if has_region else "Large swings"
    others = " and other conditions" if has_conditions else ", missing channels and a changed topology"
    return [*weak * has_weak_units, f"{swings}, wrong parameters{others} are not certified."]


def describe_conditions(over: OperatingConditions, conditions: Sequence[ConditionCheck], rate: float) -> list[str]:
    """In how many conditions a gain is certified, and why not in each of the others."""
    held, failed = [check for check in conditions if check.holds], [check for check in conditions if not check.holds]
    count = f"{len(held)} of the {len(conditions)}" if failed else f"all {len(conditions)}"
    lines = [f"The conditions are {over}. The observer as it runs is certified in {count}."]
    if held:
        worst = max(held, key=lambda check: check.gamma)
        unswept = sum(not check.is_swept for check in held)
        claim = f"{promise(worst.gamma, 0.0)}, not counting the step's own error in {unswept} of them"
        claim = claim if unswept else running_promise(worst.gamma, 0.0, rate, Response())
        is_alone = sum(check.gamma == worst.gamma for check in held) == 1 < len(held)
        lines.append(
            f"In each of those, linearised at its own power flow and with the observer's model set to it: {claim}."
            + (f" The worst is {worst.name}." if is_alone else "")
        )
    if (shared := sum(check.shares_proof for check in held)) > 1:
        lines.append(
            f"In continuous time, one Lyapunov matrix is the proof for {shared} of them, and γ covers that too."
        )
    if failed:
        named = "; ".join(f"{check.name} ({check.reason})" for check in failed[:_MOST_NAMED])
        more = f"; and {len(failed) - _MOST_NAMED} more" if len(failed) > _MOST_NAMED else ""
        lines.append(f"Not certified: {named}{more}.")
    return lines


def _decays(decay: float) -> str:
    return "the error decays" + (f" at {decay:.3g}/s or faster" if decay else "")
