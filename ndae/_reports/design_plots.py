"""The plots of a design's error dynamics."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import linalg

import lmi
from lmi.support.loops import expected_error, least_proof, trade_off
from ndae._design.areas.design import AreasDesign
from ndae._design.central.design import CentralDesign
from ndae._design.decentralized.design import DecentralizedDesign
from ndae._design.design import Design

_BACKOFFS = (1.01, 1.03, 1.06, 1.12, 1.25, 1.5, 2, 4, 100)  # the last one gives Kalman's gain


def plot_trade_off(design: CentralDesign) -> Figure:
    """The expected error against γ, for the gains from the H∞ optimum to Kalman's, and for this design."""
    error, figure = design._error, Figure(figsize=(9, 4), layout="constrained")
    axes, loop = figure.subplots(), error.loop(design.gain)
    if curve := trade_off(error.problem, design.gamma_optimal * np.array(_BACKOFFS), design.decay):
        axes.plot(*zip(*curve, strict=True), ".-", color="#2166ac", label="least expected error for each γ")
        axes.plot(*curve[-1], "s", color="#2166ac", label="Kalman's gain")
    point = least_proof(loop, design.decay, design.gamma).gamma, expected_error(loop)
    axes.plot(*point, "*", color="#b2182b", markersize=14, label="this design")
    axes.axvline(design.gamma_optimal, color="0.4", linestyle=":", label="best possible γ")
    meaning = f"with a decay of {design.decay:g}/s" if design.decay else "H∞ norm"
    axes.set(xlabel=f"the gain's own γ ({meaning})", ylabel="expected weighted error (H2 norm)")
    low, high = axes.get_ylim()
    # Without these margins, a flat curve would show its rounding errors.
    axes.set_ylim(min(low, 0.98 * point[1]), max(high, 1.02 * point[1]))
    figure.legend(frameon=False, loc="outside right center")
    axes.grid(alpha=0.3)
    return figure


def _loops(design: Design) -> Iterator[tuple[Any, Any, Any, float]]:
    """A, B and C of each linear error loop, and its period, which is 0 in continuous time."""
    pairs: Any = ()
    if isinstance(design, AreasDesign):
        for part in design.parts:
            yield from _loops(part)
    elif isinstance(design, DecentralizedDesign):
        pairs = zip(design.systems(), design.gains, strict=True)
    elif isinstance(design, CentralDesign) and design.discrete:
        pairs = [(design.system, design.L)]
    elif isinstance(design, CentralDesign):
        yield *lmi.closed_loop(design.system, design.L)[:3], 0.0
    for system, L in pairs:
        kept = np.eye(len(L)) - L @ system.C
        yield kept @ system.A, np.hstack([kept @ system.Bw, -L @ system.Dw]), system.Gamma, system.period


def plot_loops(design: Design) -> Figure:
    """The poles, and the gain over frequency."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    hertz = np.geomspace(1e-3, design.rate / 2, 70)
    peak = np.zeros(len(hertz))
    for A, B, C, h in _loops(design):
        poles, root = np.linalg.eigvals(A).astype(complex), linalg.qr(B.T, mode="economic")[1].T
        poles = np.log(poles[np.abs(poles) > 1e-12]) / h if h else poles
        left.plot(-poles.real, poles.imag / (2 * np.pi), "x", color="#2166ac", markersize=5)
        points = np.exp(2j * np.pi * hertz * h) if h else 2j * np.pi * hertz
        peak = np.maximum(peak, [np.linalg.norm(C @ np.linalg.solve(s * np.eye(len(A)) - A, root), 2) for s in points])
    if isinstance(design, CentralDesign | AreasDesign):
        _draw_pole_region(left, design.parts[0] if isinstance(design, AreasDesign) else design)
    left.set(xscale="log", xlabel="decay rate (1/s)", ylabel="frequency (Hz)", title="Poles")
    right.loglog(hertz, peak, color="#2166ac", label="largest gain")
    right.axhline(design.gamma, color="#b2182b", label="guaranteed γ")
    right.axhline(design.gamma_optimal, color="0.4", linestyle=":", label="best possible γ")
    right.set(xlabel="frequency (Hz)", ylabel="weighted error for a unit disturbance", title="Gain over frequency")
    right.legend(frameon=False, loc="lower left")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    return figure


def _draw_pole_region(axes: Axes, design: CentralDesign) -> None:
    """The edge of where the poles were asked to be, if more than stability was."""
    (slowest, fastest), highest = axes.get_xlim(), 1.5 * axes.get_ylim()[1]
    if not (design.decay or design.damping or design.pole_limit < math.inf):
        return
    first = design.decay or max(slowest, fastest / 100) / 2
    rates = np.geomspace(first, design.pole_limit if design.pole_limit < math.inf else 1.5 * fastest, 400)
    in_disc = np.sqrt(np.maximum(design.pole_limit**2 - rates**2, 0))
    in_cone = rates * math.sqrt(1 - design.damping**2) / design.damping if design.damping else math.inf
    hertz = np.minimum(np.minimum(in_disc, in_cone) / (2 * math.pi), highest)
    axes.fill_between(rates, -hertz, hertz, color="#1b7837", alpha=0.12, linewidth=0, label="region asked for")
    axes.legend(frameon=False, loc="upper left")
