"""Which input drives an oscillation: the observer's own problem of unknown inputs, solved at that one frequency.

The amplitudes of the voltages and currents must fit the PMUs, each bus's current balance, and each unit's answer to its
terminals, with its controllers. The source is the input whose amplitude, once it is set free, takes most of the misfit
away.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ndae._numerics.arrays import Real
from ndae._oscillations.equations import BLOCK, Candidate, Equations, Through
from ndae._oscillations.motion import Motion

_LEAST_EVIDENCE = 30.0  # twice the logarithm of the odds against no source
_LEAST_BESIDE_FIRST = 0.2  # of the misfit that the first source takes away, for a further one
_AS_GOOD = 0.7  # of what a load takes away
_MOST_SOURCES, _MOST_FREED = 3, 8
_AS_LIKELY, _AS_LIKELY_SHARE = 6.0, 0.02  # less evidence than the best, and of it, at which the PMUs cannot tell
_MOST_RIVALS = 8
_LEAST_MISFIT = 0.25  # for each degree of freedom; the healthy errors are not taken to be much too large
_WRONG_CHANNEL = 12.0  # a misfit that one channel in fifty reaches by chance; beyond it, a channel counts for less
_REWEIGHTINGS = 6
_CHUNK = 128  # candidates that are solved for at once, which bounds the memory


@dataclass(frozen=True)
class OscillationSource:
    """Where a forcing enters: at a `bus`, `through` a `unit`'s governor or exciter, or a load.

    It is "unknown" for an inverter plant. `amplitude` is that of the forced input in per unit: of the unit's rating or
    of voltage for a set-point, and of the system's base for Pm or a load. `evidence` is twice the logarithm of the odds
    for it, against no source. If the PMUs cannot tell it from a likelier source, `rival_of` is that one's place in the
    list.
    """

    bus: int
    unit: str | None
    through: Through
    amplitude: float
    evidence: float
    rival_of: int | None = None

    def __str__(self) -> str:
        if self.unit is None:
            return f"a load at bus {self.bus}"
        return f"unit {self.unit}" + (f", through its {self.through}" if self.through != "unknown" else "")


def find_sources(motion: Motion) -> list[OscillationSource]:
    """The sources first, likeliest first, and then the rivals that the PMUs cannot tell from them."""
    # The healthy errors go with the amplitudes, which the observer knows poorly where it sees little.
    first = _rank(Equations(motion, motion.estimated))[1]
    return _rank(Equations(motion, first.amplitudes.view(complex)))[0]


def _rank(equations: Equations) -> tuple[list[OscillationSource], "_Fit"]:
    """Free the likeliest input, and then the likeliest of the rest, while any is likely enough."""
    candidates, weights = equations.candidates, _channel_weights(equations)
    is_unit = np.array([candidate.unit is not None for candidate in candidates])
    freed, found, rivals, first_gain = list[Candidate](), dict[int, float](), list[OscillationSource](), 0.0
    fit = _Fit(equations, weights, freed)
    while len(found) < _MOST_SOURCES and len(freed) < _MOST_FREED:
        gains, sizes = fit.if_freed(candidates)
        evidence = _evidence(gains, candidates, fit)
        best, *others = np.argsort(-evidence)
        if evidence[best] < _LEAST_EVIDENCE or gains[best] < _LEAST_BESIDE_FIRST * first_gain:
            break
        # A wrong channel, or a wrong line under it, looks like a load. It is the likelier where a source is known.
        by_channels = fit.if_freed(equations.channel_faults)[0]
        fault = equations.channel_faults[by_channels.argmax()]
        has_other = bool(found) or evidence[is_unit].max(initial=0) > _LEAST_EVIDENCE
        is_rivalled = any(is_unit[k] and fit.are_alike(candidates[k], candidates[best]) for k in others[:1])
        if not is_unit[best] and has_other and not is_rivalled and by_channels.max() > _AS_GOOD * gains[best]:
            freed.append(fault)
        else:
            for k in others[:_MOST_RIVALS]:
                is_as_likely = evidence[best] - evidence[k] < _AS_LIKELY + _AS_LIKELY_SHARE * evidence[best]
                if is_as_likely and fit.are_alike(candidates[k], candidates[best]):
                    rivals.append(_source(candidates[k], sizes[k], evidence[k], len(found)))
            found[len(freed)], first_gain = float(evidence[best]), first_gain or gains[best]
            freed.append(candidates[best])
        fit = _Fit(equations, weights, freed)
    return [_source(freed[k], fit.sizes[k], strength) for k, strength in found.items()] + rivals, fit


def _source(candidate: Candidate, size: float, evidence: float, rival_of: int | None = None) -> OscillationSource:
    return OscillationSource(candidate.bus, candidate.unit, candidate.through, float(size), float(evidence), rival_of)


def _evidence(gains: Real, candidates: list[Candidate], fit: "_Fit") -> Real:
    """The gain in units of the misfit that is left, less Occam's factor for a forcing of the size that is found."""
    gains = gains / max((fit.misfit - gains.max()) / fit.freedom, _LEAST_MISFIT)
    unknowns = np.array([candidate.columns.shape[1] for candidate in candidates])
    return np.asarray(gains - unknowns * (1 + np.log1p(gains / unknowns)))


def _channel_weights(equations: Equations) -> Real:
    """For each row. A channel that contradicts the others, as on a line that the case has wrong, counts for less.

    Every input is free in these fits, so that no channel is blamed for a forcing.
    """
    weights, rows = np.ones(len(equations.measured)), BLOCK * equations.channel_count
    for _ in range(_REWEIGHTINGS):
        residuals = _Fit(equations, weights, equations.candidates).residuals[:rows] / weights[:rows]
        misfits = (residuals.reshape(-1, BLOCK) ** 2).sum(axis=1)
        weights[:rows] = np.repeat(np.minimum(1, _WRONG_CHANNEL / np.maximum(misfits, 1e-12)), BLOCK)
    return weights


class _Fit:
    """The least-squares `amplitudes`, with the rows so weighted, and the `sizes` of the `freed` inputs."""

    def __init__(self, equations: Equations, weights: Real, freed: list[Candidate]) -> None:
        rows = sparse.diags_array(weights) @ equations.rows
        self._count, unknowns = rows.shape
        self.freedom = max(self._count - unknowns, 1)
        if freed:
            extra = self._spread(freed)
            rows = sparse.block_array([[rows, extra], [None, sparse.eye_array(extra.shape[1])]])
        # The augmented system keeps the digits that the normal equations would lose.
        self._factors = splu(
            sparse.csc_array(sparse.block_array([[sparse.eye_array(rows.shape[0]), rows], [rows.T, None]]))
        )
        solution = self._solve((weights * equations.measured)[:, None])[:, 0]
        self.residuals, x = solution[: self._count], solution[rows.shape[0] :]
        self.misfit, self.amplitudes = float(self.residuals @ self.residuals), x[:unknowns].copy()
        parts = np.split(x[unknowns:], _ends(freed))
        self.sizes = [
            candidate.size * float(np.linalg.norm(part)) for candidate, part in zip(freed, parts, strict=False)
        ]

    def if_freed(self, candidates: list[Candidate]) -> Real:
        """For each: the misfit that it would take away, and its amplitude."""
        found = []
        for first in range(0, len(candidates), _CHUNK):
            chunk = candidates[first : first + _CHUNK]
            left = np.split(self._solve(self._spread(chunk).toarray()), _ends(chunk), axis=1)
            for candidate, part in zip(chunk, left, strict=False):
                rows = slice(BLOCK * candidate.block, BLOCK * (candidate.block + 1))
                normal = candidate.columns.T @ part[rows] + np.eye(candidate.columns.shape[1])
                amplitude = np.linalg.solve(normal, projection := candidate.columns.T @ self.residuals[rows])
                found.append((projection @ amplitude, candidate.size * np.linalg.norm(amplitude)))
        return np.array(found).T

    def are_alike(self, *pair: Candidate) -> bool:
        """Whether the two would take away much the same misfit, and so are not two sources."""
        first, second = (
            np.linalg.qr(self._solve(self._spread([candidate]).toarray())[: self._count])[0] for candidate in pair
        )
        return bool(np.linalg.norm(first.T @ second, 2) > math.sqrt(0.5))

    def _spread(self, candidates: list[Candidate]) -> sparse.csr_array:
        """Their columns, in all the equations."""
        blocks = np.repeat(
            [candidate.block for candidate in candidates], [candidate.columns.shape[1] for candidate in candidates]
        )
        rows, columns = np.broadcast_arrays(BLOCK * blocks + np.arange(BLOCK)[:, None], np.arange(len(blocks)))
        values = np.hstack([candidate.columns for candidate in candidates])
        return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=(self._count, len(blocks)))

    def _solve(self, columns: Real) -> Real:
        padded = np.zeros((self._factors.shape[0], columns.shape[1]))
        padded[: self._count] = columns
        return np.asarray(self._factors.solve(padded))


def _ends(candidates: list[Candidate]) -> np.ndarray:
    return np.cumsum([candidate.columns.shape[1] for candidate in candidates], dtype=int)
