"""`design`, `verify`, `export` and `estimate`."""

import re
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import ndae
from ndae._cli.common import Arguments, Command, Outcome, bus_list, case_options, load_case, progress


def model_options(parser: ArgumentParser) -> None:
    """The options that say what the estimators assume."""
    levels = ("best", "two-axis", "one-axis", "classical")
    parser.add_argument("--machine-model", choices=levels, default="best", help="the most detail to use (best)")
    parser.add_argument(
        "--controllers", action="store_true", help="model the controllers, and estimate their set-points"
    )
    parser.add_argument(
        "--zip", nargs=3, type=float, default=(1, 0, 0), metavar=("Z", "I", "P"), help="load shares (1 0 0)"
    )
    parser.add_argument(
        "--weight", action="append", default=[], metavar="NAME=VALUE", help="a disturbance's size, such as pmu=0.002"
    )


def model_settings(arguments: Arguments) -> dict[str, Any]:
    """The `model` and `weights` arguments that those options stand for."""
    weights = asdict(ndae.Weights())
    for entry in arguments.weight:
        name, _, value = (part.strip() for part in entry.lower().partition("="))
        if name not in weights:
            raise ndae.InputError(f"--weight {entry}: the weights are {', '.join(weights)}")
        try:
            weights[name] = float(value)
        except ValueError:
            raise ndae.InputError(f"--weight {entry}: give a number, as in {name}={weights[name]}") from None
    model = ndae.ModelOptions(arguments.machine_model, arguments.controllers, tuple(arguments.zip))
    return {"model": model, "weights": ndae.Weights(**weights)}


def _design_options(parser: ArgumentParser) -> None:
    case_options(parser)
    pmus = parser.add_mutually_exclusive_group()
    pmus.add_argument("--pmus", type=bus_list, metavar="4,6,8", help="the PMU buses (default: a minimum cover)")
    pmus.add_argument("--pmus-from", metavar="PMU.csv", help="take a recording's channels and rate, or a placement")
    parser.add_argument("--out", required=True, metavar="D.npz", help="the design file to write")
    parser.add_argument("--method", choices=("auto", "sdp", "riccati"), default="auto", help="how to solve (auto)")
    parser.add_argument("--problem", type=str.upper, choices=("P1", "P2"), default="P1", help="what to minimise (P1)")
    parser.add_argument("--solver", default="CLARABEL", help="the cvxpy solver of the SDP (CLARABEL)")
    parser.add_argument("--backoff", type=float, default=1.5, help="design for this multiple of the best gamma (1.5)")
    parser.add_argument("--decay", type=float, default=0, metavar="PER_S", help="a guaranteed decay rate (0)")
    parser.add_argument("--rate", type=float, metavar="PER_S", help="frames a second (the recording's, or 50 or 60)")
    parser.add_argument("--known-inputs", action="store_true", help="hold the inputs at their initial values")
    model_options(parser)


def _read_pmus(path: str) -> Any:
    """A file from `ndae place`, or else a recording."""
    from grid._files import detect_encoding, existing_file
    from pmu_placement import read_placement

    file = existing_file(path)
    with file.open(encoding=detect_encoding(file), errors="replace") as stream:
        start = stream.read(2**16).lower()
    return (
        read_placement(path)
        if re.search(r"\b(bus|buses|channels)\b", start) and "_mag" not in start
        else ndae.read_recording(path)
    )


def _design(arguments: Arguments) -> Outcome:
    design = ndae.design(
        load_case(arguments),
        _read_pmus(arguments.pmus_from) if arguments.pmus_from else arguments.pmus,
        integral=not arguments.known_inputs,
        progress=progress(),
        **{name: getattr(arguments, name) for name in ("method", "problem", "solver", "backoff", "decay", "rate")},
        **model_settings(arguments),
    )
    design.save(arguments.out)
    outcome = describe(design)
    return outcome._replace(text=f"{outcome.text}\nWrote {arguments.out}.")


def describe(design: Any) -> Outcome:
    """A design's figures and its guarantee."""
    data = {name: getattr(design, name) for name in ("gamma", "gamma_optimal", "method", "seconds", "pmus")}
    data["certificate"] = asdict(design.certificate) | {"statement": design.guarantee}
    lines = [
        f"{design.model.case.name}: {len(design.model.units)} units, {len(design.X)} estimated states, "
        f"{len(design.channels)} channels from {len(design.pmus)} PMUs",
        f"gamma {design.gamma:.4g} (best possible {design.gamma_optimal:.4g}), "
        f"by {design.method} in {design.seconds:.2f} s",
        f"Verified. {design.guarantee}",
    ]
    return Outcome(data, "\n".join(lines))


def _design_file(parser: ArgumentParser) -> None:
    parser.add_argument("design", metavar="D.npz", help="a design file")


def _verify(arguments: Arguments) -> Outcome:
    design = ndae.load_design(arguments.design)
    data, text, _ = describe(design)
    holds = design.certificate.holds
    return Outcome(data | {"verified": holds}, text if holds else f"{arguments.design}: {design.guarantee}", not holds)


def _verified_design(arguments: Arguments) -> Any:
    design = ndae.load_design(arguments.design)
    if not design.certificate.holds:
        raise ndae.InputError(f"{arguments.design}: {design.guarantee} Run `ndae design` again.")
    return design


def _export_options(parser: ArgumentParser) -> None:
    _design_file(parser)
    parser.add_argument("--out", required=True, metavar="M.mat", help="the MATLAB file to write")


def _export(arguments: Arguments) -> Outcome:
    _verified_design(arguments).export(arguments.out)
    return Outcome({"out": arguments.out}, f"Wrote {arguments.out}.")


def _estimate_options(parser: ArgumentParser) -> None:
    _design_file(parser)
    parser.add_argument("recording", metavar="PMU.csv", help="the PMU recording")
    parser.add_argument("--out", required=True, metavar="EST.csv", help="the table of estimates to write")
    parser.add_argument("--plot", metavar="F.png", help="also draw the estimates")
    parser.add_argument("--terminals", metavar="T.csv", help="fuse in the local estimates from these generator PMUs")


def _estimate(arguments: Arguments) -> Outcome:
    def compute() -> Any:
        design = _verified_design(arguments)
        estimate = design.estimate(ndae.read_recording(arguments.recording))
        if arguments.terminals:
            return ndae.fuse(estimate, ndae.estimate_locally(design.model, ndae.read_recording(arguments.terminals)))
        return estimate

    return write_estimate(arguments, compute)


def write_estimate(arguments: Arguments, compute: Callable[[], Any]) -> Outcome:
    """Check the plot's name, compute an estimate, and write it."""
    if arguments.plot:
        from ndae._plots import check_figure_path

        check_figure_path(arguments.plot)
    estimate = compute()
    estimate.save(arguments.out)
    if arguments.plot:
        estimate.plot(arguments.plot)
    frames, cost = len(estimate.time), estimate.seconds_per_frame
    return Outcome(
        {"frames": frames, "seconds_per_frame": cost, "events": estimate.events},
        f"Estimated {frames} frames at {cost * 1e6:.1f} µs each. Wrote {arguments.out}.",
    )


COMMANDS = (
    Command("design", "synthesise and verify an observer", _design_options, _design),
    Command("verify", "recheck a design's certificate, with no solver", _design_file, _verify),
    Command("export", "write a design's matrices for MATLAB or python-control", _export_options, _export),
    Command("estimate", "run a design's observer over a PMU recording", _estimate_options, _estimate),
)
