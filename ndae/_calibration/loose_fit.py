"""A quick linear fit of typical phasors to the network, in which each machine may be far from the case's state."""

import math

import numpy as np

from ndae._dae.accuracy import Accuracy
from ndae._dae.matrices import Matrices
from ndae._dae.weights import EMF_SWING
from ndae._numerics.arrays import Complex
from ndae._numerics.least_squares import fit_data, fitted_noise, make_least_squares, reweigh

JUDGED_FRAMES = 15  # enough for a median that ignores gross errors
_SUSPECTS = 12
_NOISE_DRAWS = 64  # gives each residual's spread to a tenth
_LEAST_SPREAD = 1e-3  # keeps a channel that nothing checks from heading the suspects
# As shares of a unit's size:
_GENERATING = 0.1  # a unit that the case runs above this is no condenser
_MOTORING = 0.05  # the most power that such a unit draws
_MOTORING_ERROR = 0.01


class LooseFit:
    """Judges frames by the WLS objective J of their median."""

    def __init__(self, matrices: Matrices) -> None:
        self.matrices, layout, model = matrices, matrices.layout, matrices.model
        steady_error = np.where(matrices.is_voltage, Accuracy.channel, Accuracy.line) * np.abs(matrices.at_rest)
        deviations = matrices.deviations
        deviations[layout.stators] = EMF_SWING
        deviations[layout.channels] = np.hypot(deviations[layout.channels], np.repeat(steady_error, 2))
        self._wls = make_least_squares(matrices.fit_matrix, deviations)
        residuals = fitted_noise(self._wls, deviations, _NOISE_DRAWS)[1]
        self._spread = residuals[:, layout.channels].std(axis=0) + _LEAST_SPREAD
        self._sources = model.network() @ model.xi0.view(float)
        self._residuals, self._motoring = np.zeros(layout.row_count), np.zeros(len(model.units))

    def objective(self, frames: Complex) -> float:
        """J beyond what noise gives. A generator that draws power counts too."""
        m, model = self.matrices, self.matrices.model
        frames = frames[:: math.ceil(len(frames) / JUDGED_FRAMES)]
        turned = frames * np.exp([[-1j * m.angle_ahead(frame, m.at_rest)] for frame in frames])
        typical = np.ma.median(np.ma.masked_invalid(np.ascontiguousarray(turned).view(float)), axis=0)
        xi = np.zeros(len(self._sources))
        reweigh(self._wls, np.r_[np.ones(len(xi)), ~np.ma.getmaskarray(typical)])
        fit_data(self._wls, np.r_[self._sources, typical.filled(0)], xi, self._residuals)

        power, usual = (
            (own[model.unit_bus] * own[len(model.buses) :].conj()).real / model.sizes
            for own in (xi.view(complex), model.xi0)
        )
        self._motoring = np.where(usual > _GENERATING, np.minimum(power + _MOTORING, 0) / _MOTORING_ERROR, 0)
        return float(self._residuals @ self._residuals + self._motoring @ self._motoring - len(typical))

    def suspects(self, frames: Complex) -> list[int]:
        """The channels with the largest residuals, and the currents next to a generator that draws power."""
        self.objective(frames)
        m, model = self.matrices, self.matrices.model
        normalised = self._residuals[m.layout.channels] / self._spread
        found = np.argsort(-np.abs(normalised.view(complex)))[:_SUSPECTS].tolist()
        for unit in np.flatnonzero(self._motoring)[:_SUSPECTS]:
            columns = 2 * np.array([model.unit_bus[unit], len(model.buses) + unit])
            found += np.unique(m.measured[:, columns].nonzero()[0] // 2).tolist()
        return list(dict.fromkeys(found))
