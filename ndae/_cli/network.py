"""`powerflow` and `place`: the commands that need no dynamic data."""

from argparse import ArgumentParser

import ndae
from ndae._cli.common import Arguments, Command, Outcome, case_options, load_case


def _powerflow_options(parser: ArgumentParser) -> None:
    case_options(parser)
    parser.add_argument("--out", metavar="F.csv", help="write bus,vm,va_deg here (default: print them)")
    parser.add_argument("--q-limits", action="store_true", help="hold generators within their reactive limits")


def _powerflow(arguments: Arguments) -> Outcome:
    from grid import power_flow
    from grid._files import write_csv

    flow = power_flow(load_case(arguments), q_limits=arguments.q_limits)
    data = {"buses": len(flow.vm), "iterations": flow.iterations, "mismatch": flow.mismatch}
    text = f"Solved {len(flow.vm)} buses in {flow.iterations} iterations, to a mismatch of {flow.mismatch:.1e} pu."
    if arguments.out is None:
        table = flow.to_frame()
        return Outcome(data | table.to_dict("list"), f"{table.to_string(index=False)}\n{text}")
    write_csv(flow.to_frame(), arguments.out)
    return Outcome(data, f"{text} Wrote {arguments.out}.")


def _place_options(parser: ArgumentParser) -> None:
    case_options(parser)
    parser.add_argument("--time-limit", type=float, default=60, metavar="S", help="end the search after this (60)")


def _place(arguments: Arguments) -> Outcome:
    found = ndae.minimum_cover(load_case(arguments), time_limit=arguments.time_limit)
    proof = "proven minimal" if found.optimal else f"within {found.gap:.1%} of the minimum"
    return Outcome(
        {"buses": list(found.buses), "count": found.count, "optimal": found.optimal, "gap": found.gap},
        f"{found.count} PMUs see every bus ({proof}): {','.join(map(str, found.buses))}",
    )


COMMANDS = (
    Command("powerflow", "solve the power flow", _powerflow_options, _powerflow),
    Command("place", "find the fewest PMUs that see every bus", _place_options, _place),
)
