"""The worst-case experiment: drive the continuous linear grid with sinusoids, and run the compiled observer on it.

It shares no code with the certificate. The grid comes from the descriptor matrices, and the observer's response is
measured, one disturbance at a time. The tests use it too.
"""

import warnings
from copy import copy

import numpy as np
from scipy import linalg

import ndae
from ndae._design.conditions import list_conditions

SETTLING = 6.0  # s
DEVIATION = 1e-5  # the largest in any state or phasor, at which the observer is linear


def measured_gain(observer, matrices, hertz, lost_pmu=None):
    """The RMS weighted error at the frames, for the worst disturbance of this frequency and of unit RMS."""
    return float(np.linalg.norm(measured_responses(observer, matrices, hertz, lost_pmu, DEVIATION), 2))


def precise_gain(observer, matrices, hertz):
    """At twice the cost: larger deviations outweigh rounding, and their two signs cancel what is not linear."""
    both = [measured_responses(observer, matrices, hertz, None, sign * 30 * DEVIATION) for sign in (1, -1)]
    return float(np.linalg.norm(np.mean(both, axis=0), 2))


def measured_responses(observer, matrices, hertz, lost_pmu, deviation):
    system, model, estimated = matrices.system(), matrices.model, matrices.estimated(True)
    states = np.linalg.solve((2j * np.pi * hertz * system.Z - system.A).toarray(), system.Bw.toarray())
    frames, states = system.C @ states + system.Dw.toarray(), states[system.Z.diagonal() != 0]
    time = np.arange(round((SETTLING + max(0.5 / hertz, 2)) * observer.rate)) / observer.rate
    wave, is_settled = np.exp(2j * np.pi * hertz * time)[:, None], time >= SETTLING
    basis = np.hstack([wave.real, -wave.imag, np.ones_like(wave.real)])[is_settled]
    is_lost = np.array([channel.bus == lost_pmu for channel in matrices.channels])
    responses = []
    for x, y in zip(states.T, frames.T, strict=True):
        size = deviation / max(np.abs(x).max(), np.abs(y).max())
        truth = np.tile(model.z0, (len(time), 1))
        truth[:, estimated] += size * (wave * x).real
        phasors = matrices.at_rest + np.ascontiguousarray(size * (wave * y).real).view(complex)
        phasors[:, is_lost] = np.nan
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ndae.DataWarning)
            estimate = observer.run(ndae.Recording(time, observer.channels, phasors), truth[0])
        error = (truth - estimate.variables)[is_settled][:, estimated] @ matrices.error_weights(estimated).T
        cosine, sine, _ = np.linalg.lstsq(basis, error / size)[0]
        responses.append(cosine + 1j * sine)
    return np.array(responses)


def swing_frequencies(matrices):
    """In Hz: the grid's two sharpest resonances, where the step's error is largest."""
    system = matrices.system()
    poles = linalg.eigvals(system.A.toarray(), system.Z.toarray())
    poles = poles[np.isfinite(poles)]
    swings = poles[poles.imag > np.maximum(1, 4 * np.abs(poles.real))]
    return swings.imag[np.argsort(np.abs(swings.real))[:2]] / (2 * np.pi)


def gain_in_condition(design, condition):
    """The largest measured gain there, at 0.1 Hz and at those resonances."""
    matrices = condition.matrices(design.matrices)
    gain = copy(design._running_gain(design.rate).carried_to(matrices))  # as a calibration there would
    gain.designed = matrices
    observer = ndae.Observer(gain, design.rate, None, None, (), False, ndae.Accuracy())
    frequencies = 0.1, *swing_frequencies(matrices)
    return max(measured_gain(observer, matrices, hertz, condition.lost_pmu) for hertz in frequencies)


def gains_in_conditions(design):
    """The check and that gain for each condition that the design is certified in."""
    pairs = zip(list_conditions(design.over, design.matrices), design.conditions, strict=True)
    return [(check, gain_in_condition(design, condition)) for condition, check in pairs if check.holds]
