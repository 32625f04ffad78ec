"""The options that several commands have, and the sections of their help."""

from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from typing import Any

from ndae._cli.values import items, time_value

GRID, RECORDING, RESULTS = "the grid", "the recording", "results"
DAY = "the grid on the day"
GUARANTEE = "the guarantee (gamma bounds the error for a given disturbance)"


def group(parser: ArgumentParser, title: str) -> Any:
    """The section of the help with this title, which is made at its first use."""
    return next(
        (existing for existing in parser._action_groups if existing.title == title), None
    ) or parser.add_argument_group(title)


def section(parser: ArgumentParser, title: str) -> Callable[..., Any]:
    """A function that adds an option to that section."""
    return partial(group(parser, title).add_argument)


def case_options(parser: ArgumentParser, *, needs_network: bool = True) -> None:
    add = section(parser, GRID)
    alone = "" if needs_network else "; or, with no network, a machine table (.csv) or a DYR file"
    add("case", metavar="CASE", help=f"wscc9, ieee39, kundur, or a .m, .mat, .py or .raw case file{alone}")
    add("--dyr", metavar="FILE", help="dynamic data as a PSS/E DYR file")
    add("--machines", metavar="FILE.csv", action="append", default=[], help="dynamic data as a table; may be repeated")
    add("--typical-machines", action="store_true", help="give every generator typical dynamic data")
    add("--dc-lines", action="store_true", help="take MATPOWER DC lines as fixed transfers")
    add("--q-limits", action="store_true", help="hold generators within their reactive limits")
    add("--frequency", type=float, metavar="HZ", help="the nominal frequency (the case's, or 60)")
    if not needs_network:
        add("--base-mva", type=float, metavar="MVA", help="with no network, the recording's base (the machine's)")


def design_file(parser: ArgumentParser) -> None:
    section(parser, "the design")("design", metavar="D.npz", help="a file from `ndae design`")


def terminals_design_option(parser: ArgumentParser) -> None:
    meaning = "for units with no PMU of their own, take the terminal phasors from this design's PMUs"
    section(parser, RECORDING)("--design", metavar="D.npz", help=meaning)


def recording_argument(parser: ArgumentParser, meaning: str) -> None:
    add = section(parser, RECORDING)
    add("recording", metavar="PMU.csv", nargs="+", help=f"{meaning}; several files or a folder make one")
    window_option(parser)


def window_option(parser: ArgumentParser) -> None:
    meaning = "use only this part of the recording: seconds, or dates such as 2024-05-03T03:54:25"
    section(parser, RECORDING)("--window", type=time_value, nargs=2, metavar=("FROM", "TO"), help=meaning)


def map_option(parser: ArgumentParser, title: str = RECORDING) -> None:
    meaning = "a channel map, which ties your own names and units to the case; `ndae map` drafts one"
    section(parser, title)("--map", metavar="MAP.toml", help=meaning)


def dispatch_option(parser: ArgumentParser) -> None:
    meaning = "the units' output near the start, as SCADA gives it: bus,id,p_mw,q_mvar"
    section(parser, DAY)("--dispatch", metavar="D.csv", help=meaning)


def no_calibration_option(parser: ArgumentParser) -> None:
    meaning = "keep the design's operating point and noise, and do not fit them to the frames"
    section(parser, DAY)("--no-calibration", action="store_true", help=meaning)


def accuracy_options(parser: ArgumentParser, *, machine: bool, settings: bool = True, lines: bool = True) -> None:
    add = partial(section(parser, "how good the data are, as standard deviations"), type=float, metavar="SHARE")
    add("--channel-error", help="each channel's error in ratio, and in angle in rad (0.003, for class 0.5)")
    if lines:
        add("--line-error", help="the error in each branch's reactance (0.02)")
    if settings:
        add("--tap-error", help="the error in a tap that is not the case's; 0 takes all as exact (0.025)")
        add(
            "--shunt-error",
            help="the size of a shunt that the case lacks, over the median load; 0 rules them out (0.5)",
        )
    if machine:
        add("--machine-error", help="the error in the machine data; 0 takes them as exact (0.05)")


def tuning_options(parser: ArgumentParser) -> None:
    add = section(parser, "the diagnosis")
    meaning = "the chance of blaming anything while all is sound, in a calibration or a minute of frames (0.001)"
    add("--false-alarm", type=float, metavar="CHANCE", help=meaning)
    meaning = "another setting of the diagnosis, such as longest_lag=10; may be repeated"
    add("--tuning", action="append", default=[], metavar="NAME=VALUE", help=meaning)


def model_options(parser: ArgumentParser) -> None:
    add = section(parser, "the estimator's model")
    levels = ("best", "two-axis", "one-axis", "classical")
    add("--machine-model", choices=levels, default="best", help="the most detail to use for a machine (best)")
    add("--controllers", action="store_true", help="model exciters and governors, and estimate their set-points")
    meaning = "the loads' shares of constant impedance, current and power (1 0 0)"
    add("--zip", nargs=3, type=float, default=(1, 0, 0), metavar=("Z", "I", "P"), help=meaning)
    meaning = "a disturbance's standard deviation, such as pmu=0.002; may be repeated"
    add("--weight", action="append", default=[], metavar="NAME=VALUE", help=meaning)


def estimates_option(parser: ArgumentParser, *, required: bool = True) -> None:
    meaning = "the table of estimates to write: .csv, .csv.gz, .tsv, .xlsx, .parquet or .json"
    section(parser, RESULTS)("--out", required=required, metavar="EST.csv", help=meaning)


def uncertainty_option(parser: ArgumentParser) -> None:
    section(parser, RESULTS)("--uncertainty", metavar="U.csv", help="also write each estimate's standard deviation")


def plot_options(parser: ArgumentParser) -> None:
    add = section(parser, RESULTS)
    add("--plot", metavar="F.png", help="also draw the estimates")
    add("--plot-units", type=items, default=[], metavar="1_1,2", help="the units to draw (the ten that move most)")
    add("--plot-window", type=time_value, nargs=2, metavar=("FROM", "TO"), help="the seconds to draw (all)")


def report_option(parser: ArgumentParser) -> None:
    section(parser, RESULTS)("--report", metavar="F.html", help="also write a report that needs no other file")
