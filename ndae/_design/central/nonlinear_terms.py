"""The grid's nonlinear remainder on a region, as one Lipschitz term for each entry of its Jacobian that can move.

By the mean value theorem, equation i's remainder changes by Σ d_ij·e_j between two points of the box, where |d_ij|
is at most the largest distance of the Jacobian's entry from its value at the operating point.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import symengine as se
from scipy import sparse

import lmi
from ndae._dae.matrices import Matrices
from ndae._dae.model import LEAST_LOAD_VOLTAGE, Model
from ndae._dae.region import Region
from ndae._dae.unit_type import UnitType
from ndae._design.intervals import enclose
from ndae._numerics.arrays import Real
from ndae.models import Expression

_PHASORS = se.symbols("_vre _vim _ire _iim")
_SALIENCY, _LEVEL = se.symbols("_saliency _level")


def nonlinear_system(matrices: Matrices, integral: bool, region: Region) -> lmi.DescriptorSystem:
    """The design's system with the terms of this region. Raises `lmi.SynthesisError` if a slope is unbounded there."""
    system, model = matrices.system(integral), matrices.model
    position = {name: k for k, name in enumerate(system.states)}
    place = np.array([position.get(name, -1) for name in model.labels + model.algebraic_labels])
    entries = []
    for equations, unknowns, distances in (*_unit_blocks(model, region), *_load_blocks(model, region)):
        for i, j in np.argwhere(distances):
            if place[unknowns[j]] >= 0:
                entries.append((place[equations[i]], place[unknowns[j]], distances[i, j]))
    equation, state, bound = (np.array(part) for part in zip(*entries, strict=True))
    if not np.isfinite(bound).all():
        raise lmi.SynthesisError(f"the slope of the {system.states[equation[bound.argmax()]]} equation is unbounded")
    terms, shape = np.arange(len(bound)), (len(bound), len(position))
    F, G = (
        sparse.csr_array((v, (terms, at)), shape=shape) for v, at in ((np.ones(len(terms)), equation), (bound, state))
    )
    return replace(system, F=F.T, G=G, f_terms=terms, g_terms=terms)


Block = tuple[Sequence[int], Sequence[int], Real]


def _unit_blocks(model: Model, region: Region) -> Iterator[Block]:
    n = len(model.z0)
    for k, unit in enumerate(model.units):
        variables, size = np.arange(model.offsets[k], model.offsets[k + 1]), len(unit.start)
        bus, stator = (n + 2 * at + np.arange(2) for at in (model.unit_bus[k], len(model.buses) + k))
        symbols = [*unit.type.signals[:size], *_PHASORS, *unit.type.arguments[size + 4 :], _SALIENCY]
        phasors = np.array([unit.voltage, unit.current]).view(float)
        centre = np.r_[unit.start, phasors, unit.constants, (unit.xq - unit.xd) / 2]
        widths = np.r_[
            region.variables[variables], np.repeat([region.voltage[model.unit_bus[k]], region.current[k]], 2)
        ]
        distances = _distances(_unit_slopes(unit.type), symbols, centre, widths)
        yield [*variables, *stator], [*variables, *bus, *stator], distances.reshape(size + 2, size + 4)


@cache
def _unit_slopes(kind: UnitType) -> list[Expression]:
    """The Jacobian of a unit's rates and stator equations, less their linear part, in the network's frame."""
    variables, (vre, vim, ire, iim) = kind.signals[:-4], _PHASORS
    sin, cos = se.sin(variables[0]), se.cos(variables[0])
    turned = [vre * sin - vim * cos, vre * cos + vim * sin, ire * sin - iim * cos, ire * cos + iim * sin]
    *rates, ed, eq = (value.subs(dict(zip(kind.signals[-4:], turned, strict=True))) for value in kind.expressions)
    sin2, cos2 = se.sin(2 * variables[0]), se.cos(2 * variables[0])
    stator = [
        eq * cos + ed * sin + _SALIENCY * (sin2 * ire - cos2 * iim),
        eq * sin - ed * cos - _SALIENCY * (cos2 * ire + sin2 * iim),
    ]
    return [value.diff(symbol) for value in (*rates, *stator) for symbol in (*variables, *_PHASORS)]


def _load_blocks(model: Model, region: Region) -> Iterator[Block]:
    _, current, power = model.options.zip
    vre, vim, conductance, susceptance = _PHASORS
    square = (vre**2 + vim**2) / _LEVEL**2
    share = current / se.sqrt(square) + power / square
    drawn = [share * (conductance * vre - susceptance * vim), share * (conductance * vim + susceptance * vre)]
    slopes = [value.diff(symbol) for value in drawn for symbol in (vre, vim)]
    for k in np.flatnonzero(model.demand) if current or power else ():
        voltage, rows = model.voltage[k], list(len(model.z0) + 2 * k + np.arange(2))
        if np.sqrt(2) * region.voltage[k] > (1 - LEAST_LOAD_VOLTAGE) * abs(voltage):
            raise lmi.SynthesisError(f"the load at bus {model.buses[k]} changes its law within the region")
        centre = np.r_[np.array([voltage, model.load_admittance[k]]).view(float), abs(voltage)]
        yield rows, rows, _distances(slopes, [*_PHASORS, _LEVEL], centre, np.full(2, region.voltage[k])).reshape(2, 2)


def _distances(slopes: list[Expression], symbols: list[Expression], centre: Real, widths: Real) -> Real:
    """How far each slope can be from its value at the centre. The symbols after those with a width are constant."""
    widths = np.pad(widths, (0, len(centre) - len(widths)))
    (low, high), (least, most) = (
        enclose(slopes, dict(zip(symbols, zip(centre - w, centre + w, strict=True), strict=True))) for w in (widths, 0)
    )
    moves = np.logical_or(low != least, high != most)
    return np.where(moves, np.maximum(high - least, most - low), 0)
