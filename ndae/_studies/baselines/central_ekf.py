"""An extended Kalman filter on the whole DAE."""

import numpy as np
from scipy import linalg

from ndae._dae.matrices import Matrices
from ndae._dae.plant import Plant, compile_plant, frame_angle, internal_voltages, rates, record, sources
from ndae._dae.stator import impedances_in
from ndae._dae.terminal import linearise, present
from ndae._dae.weights import start_deviation
from ndae._numerics.arrays import Complex, Real
from ndae._numerics.jit import kernel
from ndae._numerics.kalman import kalman_update
from ndae._observer.estimator import NetworkEstimator
from ndae._results.trajectory import Trajectory
from ndae._studies.baselines.two_stage import heun_steps
from ndae._studies.baselines.unit_kernel import propagate


class CentralEkf(NetworkEstimator):
    """Linearises the DAE and propagates the full covariance at every frame, with the observer's model and weights."""

    def __init__(self, matrices: Matrices, integral: bool = True) -> None:
        super().__init__(matrices, matrices.rate)
        model = self.model
        self._plant, self._steps = compile_plant(model), heun_steps(model, self.rate)
        self._estimated = ~model.is_input | integral
        self._process = np.diag(matrices.drift**2 * self._estimated) / self.rate
        self._coupling = matrices.ties.toarray()
        self._block = np.zeros(np.diff(model.offsets).max() + np.array([2, 4]))
        self._stators = model.stators
        self._first = first = 2 * len(model.buses)
        noise, network = matrices.equation_noise * np.sqrt(self.rate), model.network().toarray()
        self._network, self._stator_noise = network, np.diag(noise[first:] ** 2)
        self._balance = (network[:first] / noise[:first, None] ** 2).T
        self._pmu_noise = np.repeat(matrices.channel_noise, 2)
        self._measured = matrices.measured.toarray() / self._pmu_noise[:, None]
        self._by_balance = self._balance @ network[:first]
        self._by_pmus = self._measured.T @ self._measured

    def _begin(self, z: Real) -> None:
        self._z, self._P = z, np.diag(start_deviation(self.model) ** 2 * self._estimated)
        self._xi, self._angle = self.model.xi0.view(float).copy(), frame_angle(self._plant, z)
        self._flow, self._dz = np.zeros_like(self._P), np.zeros(len(z))

    def _take(self, phasors: Complex, time: Real) -> Trajectory:
        values = np.empty((len(time), self._width))
        plant, h = self._plant, 1 / self.rate
        outputs = np.zeros(2 * len(self.model.units))
        for n, frame in enumerate(phasors):
            if n or self._frame:
                transition = linalg.expm(h * self._flow)
                self._P = transition @ self._P @ transition.T + self._process
                start, before = self._z + h * self._coupling @ (self._z - plant.z0), self._phasors()
                after = before * np.exp(1j * (frame_angle(plant, start + h * self._dz) - self._angle))
                for _ in range(2):  # first to find the terminals at the new frame, then to move between the two
                    self._z = start.copy()
                    _move(plant, self._z, before, after, h, self._steps, np.zeros(len(start)))
                    correction, covariance = self._fit(frame)
                    after = self._phasors()
                self._z, self._P = self._z + correction, covariance
            else:
                self._fit(frame)
            internal_voltages(plant, self._z, self._angle, np.zeros(len(self._stators), complex))
            rates(plant, self._xi, self._dz, outputs)
            record(self._z, outputs, self._xi, self._angle, values[n])
        return Trajectory(self.model, time, values)

    def _phasors(self) -> Complex:
        return np.asarray(self._xi.view(complex) * np.exp(1j * self._angle))

    def _fit(self, frame: Complex) -> tuple[Real, Real]:
        """Fit ξ with the states' uncertainty in the stator equations; return the states' update and covariance."""
        plant, first, P, n = self._plant, self._first, self._P, len(self._z)
        self._angle = frame_angle(plant, self._z)
        emf, s = np.zeros(len(self._stators), complex), np.zeros(len(self._xi))
        internal_voltages(plant, self._z, self._angle, emf)
        sources(plant, emf, self._xi, s)
        J = np.zeros((n + 2 * len(emf), n + len(s)))
        _jacobian(plant, self._z, self._phasors(), self._stators, self._block, J)
        by_state, stator = J[n:, :n], J[n:, n:]
        offset = s[first:] + (self._network[first:] - stator) @ self._xi

        seen = np.repeat(np.isfinite(frame), 2)
        y = np.where(seen, (frame * np.exp(-1j * self._angle)).view(float), 0)
        lost = self._measured[~seen]
        known = self._by_balance + self._by_pmus - lost.T @ lost
        cross = P @ by_state.T
        weight = np.linalg.inv(self._stator_noise + by_state @ cross)
        right = self._measured.T @ (y / self._pmu_noise) - self._balance @ s[:first] - stator.T @ (weight @ offset)
        sides = np.column_stack([right, stator.T @ weight])
        solved = linalg.cho_solve(linalg.cho_factor(known + stator.T @ weight @ stator, check_finite=False), sides)
        self._xi = solved[:, 0].copy()
        self._flow = J[:n, :n] + self._coupling - J[:n, n:] @ solved[:, 1:] @ by_state
        P = P.copy()
        kalman_update(P, cross, weight - weight @ stator @ solved[:, 1:])  # less what goes into fitting ξ
        return -cross @ (weight @ (stator @ self._xi + offset)), P


@kernel
def _move(plant: Plant, z: Real, before: Complex, after: Complex, h: float, steps: int, work: Real) -> None:
    for k in range(len(plant.turn)):
        bus, stator = plant.unit_bus[k], len(before) - len(plant.turn) + k
        variables = z[plant.offsets[k] : plant.offsets[k + 1]]
        propagate(plant, k, variables, (before[bus], before[stator]), (after[bus], after[stator]), h, steps, work)


@kernel
def _jacobian(plant: Plant, z: Real, phasors: Complex, stators: Real, block: Real, J: Real) -> None:
    """The rates and the stator equations by (z, ξ), with ξ and those equations in the turning frame."""
    for k in range(len(plant.turn)):
        first, n = plant.offsets[k], plant.offsets[k + 1] - plant.offsets[k]
        bus, stator = plant.unit_bus[k], len(phasors) - len(plant.turn) + k
        present(plant, k, z[first : first + n], (phasors[bus], phasors[stator]))
        local = block[: n + 2, : n + 4]
        linearise(plant, k, impedances_in(stators, k), local)
        cos, sin = plant.turn[k].real, plant.turn[k].imag
        for j in range(n + 4):
            d, q = local[n, j], local[n + 1, j]
            local[n, j], local[n + 1, j] = sin * d + cos * q, sin * q - cos * d
        for i in range(n + 2):
            row = first + i if i < n else len(z) + 2 * k + i - n
            for j in range(n):
                J[row, first + j] = local[i, j]
            for j, column in ((n, len(z) + 2 * bus), (n + 2, len(z) + 2 * stator)):
                d, q = local[i, j], local[i, j + 1]
                J[row, column], J[row, column + 1] = sin * d + cos * q, sin * q - cos * d
