"""`design`, `verify` and `export`."""

import math
from argparse import ArgumentParser
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import ndae
from ndae._cli.common import (
    Arguments,
    Command,
    Outcome,
    load_case,
    model_settings,
    read_dispatch,
    read_tuning,
    write_report,
)
from ndae._cli.conditions import over_option, read_conditions
from ndae._cli.options import (
    DAY,
    GUARANTEE,
    RESULTS,
    case_options,
    design_file,
    dispatch_option,
    group,
    map_option,
    model_options,
    report_option,
    section,
    tuning_options,
    window_option,
)
from ndae._cli.terminal import progress
from ndae._cli.values import bus_list, bus_ranges, buses_in, named_numbers

_GOAL = ("method", "problem", "solver", "backoff", "decay", "gain_limit", "gamma_limit", "pole_limit", "damping")
_AS_GIVEN = ("structure", "discrete", "rate", "input_decay", "area_size", "workers", "scheduler")
_MOST_STATES_FOR_H2 = 600  # beyond this, the expected error takes longer than the whole recheck


class _Unstated(str):
    """An option's default, told apart from the same word on the command line."""


def _design_options(parser: ArgumentParser) -> None:
    case_options(parser)
    pmus = group(parser, "the PMUs").add_mutually_exclusive_group()
    pmus.add_argument("--pmus", type=bus_list, metavar="4,6,8", help="the PMU buses (a minimum cover)")
    pmus.add_argument("--pmus-from", metavar="PMU.csv", help="take a recording's channels and rate, or a placement")
    add = section(parser, "the PMUs")
    add("--rate", type=float, metavar="PER_S", help="frames a second (the recording's, or 50 or 60)")
    add("--area", type=bus_ranges, metavar="1-36,40", help="estimate only these buses")
    map_option(parser)
    window_option(parser)
    dispatch_option(parser)
    section(parser, DAY)("--as-filed", action="store_true", help="keep the case's operating point, not the recording's")
    section(parser, RESULTS)("--out", required=True, metavar="D.npz", help="the design file to write")
    report_option(parser)
    model_options(parser)
    meaning = "hold mechanical power and field voltage at their initial values, and do not estimate them"
    section(parser, "the estimator's model")("--known-inputs", action="store_true", help=meaning)
    meaning = "or expect them to return to those values at this rate (0)"
    section(parser, "the estimator's model")("--input-decay", type=float, default=0.0, metavar="PER_S", help=meaning)
    _guarantee_options(parser)
    _gain_options(parser)
    _area_options(parser)
    tuning_options(parser)


def _guarantee_options(parser: ArgumentParser) -> None:
    add = section(parser, GUARANTEE)
    meaning = "one gain, one for each area, or one for each machine (central, or areas if the grid is too large)"
    add("--structure", choices=("central", "areas", "decentralized"), default=_Unstated("central"), help=meaning)
    box = group(parser, GUARANTEE).add_mutually_exclusive_group()
    meaning = "also certify the nonlinear model for swings this large: largest, 0.02, or voltage=0.02,angle=0.03,..."
    box.add_argument("--box", help=meaning)
    box.add_argument("--box-from", nargs="+", default=[], metavar="S.toml", help="or for the swings of these scenarios")
    meaning = "or for your own Lipschitz matrix G: 0.01, its diagonal as delta=0.01,..., or a table of it"
    box.add_argument("--lipschitz", metavar="G", help=meaning)
    over_option(parser, "make one gain for")
    meaning = "how much a state's error counts in gamma, such as omega=300; may be repeated"
    add("--state-weight", action="append", default=[], metavar="NAME=VALUE", help=meaning)
    _gamma_limit_option(parser, "the largest gamma to accept; H2 uses all of it")
    add("--decay", type=float, default=0, metavar="PER_S", help="the least rate at which an error dies away (0)")


def _gain_options(parser: ArgumentParser) -> None:
    add = section(parser, "how the gain is found")
    meaning = "a semidefinite programme, or a Riccati equation, which is faster where it applies (auto)"
    add("--method", choices=("auto", "sdp", "riccati"), default="auto", help=meaning)
    meaning = "minimise gamma (P1, the default), gamma and the gain (P2), or the expected error (H2)"
    add("--problem", type=str.upper, choices=("P1", "P2", "H2"), default="P1", help=meaning)
    meaning = "P2's weights on the Lyapunov matrix, on gamma squared and on the gain (1 1 1/3)"
    add("--p2-weights", nargs=3, type=float, metavar=("C1", "C2", "C3"), help=meaning)
    add("--discrete", action="store_true", help="make a central gain optimal at the frame rate")
    add("--backoff", type=float, default=1.5, metavar="TIMES", help="design for this multiple of the best gamma (1.5)")
    add("--gain-limit", type=float, default=math.inf, metavar="NORM", help="the largest norm of the gain")
    add("--pole-limit", type=float, default=math.inf, metavar="PER_S", help="the largest size of a pole of the error")
    add("--damping", type=float, default=0, metavar="RATIO", help="the least damping ratio of such a pole")
    meaning = "the cvxpy solver of the semidefinite programme (CLARABEL, or SCS for a large one)"
    add("--solver", default=_Unstated("CLARABEL"), help=meaning)


def _area_options(parser: ArgumentParser) -> None:
    division, where = (group(parser, "with --structure areas").add_mutually_exclusive_group() for _ in range(2))
    meaning = "the buses of each area, such as 1-36 37-90,140; or `case` for the case's own (chosen by the PMUs)"
    division.add_argument("--areas", nargs="+", type=_area, metavar="BUSES", help=meaning)
    meaning = "the states in each chosen area, without its overlap (100, or 30 for a semidefinite programme)"
    division.add_argument("--area-size", type=int, metavar="STATES", help=meaning)
    where.add_argument("--workers", type=int, metavar="N", help="local processes (one for each core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="design on this Dask cluster, such as tcp://host:8786")


def _area(text: str) -> Any:
    return "case" if text.strip().lower() == "case" else bus_ranges(text)


def _areas(arguments: Arguments, case: Any) -> Any:
    if not arguments.areas or arguments.areas == ["case"]:
        return arguments.areas and "case"
    if "case" in arguments.areas:
        raise ndae.InputError("--areas takes `case` alone, or else the buses of each area")
    return [buses_in(case, ranges) for ranges in arguments.areas]


def _gamma_limit_option(parser: ArgumentParser, meaning: str) -> None:
    section(parser, GUARANTEE)("--gamma-limit", type=float, default=math.inf, metavar="GAMMA", help=meaning)


def _read_pmus(arguments: Arguments, case: Any) -> Any:
    from ndae._dae.pmu_files import read_pmus

    return read_pmus(arguments.pmus_from, case, arguments.map, arguments.window)


def _box(arguments: Arguments) -> Any:
    text = arguments.box and arguments.box.strip().lower()
    if text in (None, "largest"):
        return text or [ndae.read_scenario(path) for path in arguments.box_from] or None
    entries = text.split(",") if "=" in text else [f"voltage={text}"]
    sizes = named_numbers("--box", entries, ("voltage", "angle", "flux", "current"))
    return ndae.Box(**{"voltage": min(sizes.values())} | sizes)


def _lipschitz(text: str | None) -> Any:
    from ndae._design.central.own_bound import read_bound

    if text is None:
        return None
    with suppress(ValueError):
        return float(text)
    return (
        named_numbers("--lipschitz", text.split(",")) if "=" in text and not Path(text).is_file() else read_bound(text)
    )


def _design(arguments: Arguments) -> Outcome:
    options = {name: getattr(arguments, name) for name in (*_GOAL, *_AS_GIVEN)}
    options["over"] = read_conditions(arguments.over)
    options = {name: value for name, value in options.items() if not isinstance(value, _Unstated)}
    if arguments.p2_weights:
        if arguments.problem != "P2":
            raise ndae.InputError("--p2-weights goes with --problem P2")
        options["p2_weights"] = tuple(arguments.p2_weights)
    if arguments.window and not arguments.pmus_from:
        raise ndae.InputError("--window goes with a recording as --pmus-from")
    case = load_case(arguments)
    design = ndae.design(
        case,
        _read_pmus(arguments, case) if arguments.pmus_from else arguments.pmus,
        dispatch=read_dispatch(arguments, case),
        as_filed=arguments.as_filed,
        area=buses_in(case, arguments.area or []),
        areas=_areas(arguments, case),
        box=_box(arguments),
        lipschitz=_lipschitz(arguments.lipschitz),
        state_weights=named_numbers("--state-weight", arguments.state_weight),
        integral=not arguments.known_inputs,
        tuning=read_tuning(arguments),
        progress=progress(),
        **options,
        **model_settings(arguments),
    )
    design.save(arguments.out)
    write_report(arguments, design, arguments.report)
    outcome = describe(design)
    return outcome._replace(text=f"{outcome.text}\nWrote {arguments.out}.")


def describe(design: Any) -> Outcome:
    """A design's figures and its guarantee."""
    from ndae._design.statements import describe_errors

    names = ("gamma", "gamma_optimal", "gain_norm", "method", "structure", "seconds", "pmus", "weak_units")
    data = {name: getattr(design, name) for name in names}
    data["calibration"] = design.calibration and design.calibration.to_dict()
    data["certificate"] = asdict(design.certificate) | {
        "statement": design.guarantee,
        "nonlinear": design.region is not None or "nonlinear" in design.certificates,
        "region": design.region and design.region.extent(design.model),
        "parts": {name: asdict(part) for name, part in design.certificates.items()},
    }
    data["not_checked"] = ["gamma_optimal", "method", "seconds", "calibration"]
    data["conditions"] = _conditions_data(design.conditions)
    states = len(design.matrices.estimated(design.integral))
    data["expected_error"] = getattr(design, "expected_error", None) if states <= _MOST_STATES_FOR_H2 else None
    errors = {"angle_error_deg": design.angle_error, "speed_error_mhz": design.speed_error}
    data |= {key: None if math.isnan(error) else error for key, error in errors.items()}
    if design.structure == "areas":
        pairs = zip(design.homes, design.parts, strict=True)
        data["areas"] = [{"buses": home, "states": len(part.X), "gamma": part.gamma} for home, part in pairs]
    also_unchecked = ", and the calibration's findings" if design.calibration else ""
    lines = [
        f"{design.model.case.name}: {len(design.model.units)} units, {states} estimated states, "
        f"{len(design.channels)} channels from {len(design.pmus)} PMUs",
        *([str(design.calibration)] if design.calibration else []),
        *_weak_units_line(design),
        f"{design._description}, with gamma {design.gamma:.4g}",
        *describe_errors(design.angle_error, design.speed_error),
        "Verified:",
        *(f"- {line}" for line in design.guarantee.splitlines()),
        f"Not checked, but as the synthesis reported it: the best possible gamma of {design.gamma_optimal:.4g}, "
        f"found by {design.method} in {design.seconds:.2f} s{also_unchecked}",
    ]
    return Outcome(data, "\n".join(lines))


def _conditions_data(conditions: Any) -> list[dict[str, Any]]:
    return [asdict(c) | {"holds": c.holds, "gamma": c.gamma if c.gamma < math.inf else None} for c in conditions]


def _weak_units_line(design: Any) -> list[str]:
    from grid.support.messages import listing

    names = listing(design.weak_units, 40)
    return (
        [f"The PMUs barely see unit {names}; their estimates rest on the case and their neighbours."] if names else []
    )


def _verify_options(parser: ArgumentParser) -> None:
    design_file(parser)
    over_option(parser, "also certify the stored gain in")
    _gamma_limit_option(parser, "with --over, the largest gamma that passes")


def _verify(arguments: Arguments) -> Outcome:
    from ndae._design.statements import describe_conditions

    over = read_conditions(arguments.over)
    if arguments.gamma_limit != math.inf and not over:
        raise ndae.InputError("--gamma-limit goes with --over")
    design = ndae.load_design(arguments.design)
    if not design.certificate.holds:
        data = {"verified": False, "certificate": asdict(design.certificate)}
        return Outcome(data, f"{arguments.design}: {design.guarantee}", True)
    if design.over:  # as `design.conditions` would, but with progress
        design._knowing(conditions=design.certify_over(design.over, gamma_limit=design.gamma, progress=progress()))
    data, text, _ = describe(design)
    if not over:
        return Outcome(data | {"verified": True}, text)
    conditions = design.certify_over(over, gamma_limit=arguments.gamma_limit, progress=progress())
    all_hold = all(check.holds for check in conditions)
    text = "\n".join(
        [text, "With --over:", *(f"- {line}" for line in describe_conditions(over, conditions, design.rate))]
    )
    return Outcome(data | {"verified": all_hold, "conditions": _conditions_data(conditions)}, text, not all_hold)


def verified_design(arguments: Arguments) -> Any:
    design = ndae.load_design(arguments.design)
    if not design._proof_verdict.holds:
        raise ndae.InputError(f"{arguments.design}: {design.guarantee} Run `ndae design` again.")
    return design


def _export_options(parser: ArgumentParser) -> None:
    design_file(parser)
    section(parser, RESULTS)("--out", required=True, metavar="M.mat", help="the MATLAB file to write")


def _export(arguments: Arguments) -> Outcome:
    verified_design(arguments).export(arguments.out)
    return Outcome({"out": arguments.out}, f"Wrote {arguments.out}.")


COMMANDS = (
    Command("design", "synthesise and verify an observer", _design_options, _design),
    Command("verify", "recheck a design's certificate, with no solver", _verify_options, _verify),
    Command("export", "write a design's matrices for MATLAB or python-control", _export_options, _export),
)
