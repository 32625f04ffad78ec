import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ndae._observer.estimate.prediction import make_integrator, step_matrices

STIFF = np.array([[0, 1, 0], [-40, -0.5, 3], [8, 0, -90.0]])


def test_the_step_is_of_second_order_however_stiff_the_unit_is():
    def rates(t, z):
        return STIFF @ z + [0, np.sin(5 * t), 0]

    def error(h):
        (first, second, back), z = step_matrices(STIFF, h), np.ones(3)
        for t in np.arange(0, 1 - h / 2, h):
            guess = z + first @ rates(t, z)
            z = guess + second @ rates(t + h, guess) + back @ rates(t, z)
        return np.abs(z - solve_ivp(rates, (0, 1), np.ones(3), rtol=1e-10, atol=1e-12).y[:, -1]).max()

    assert error(1 / 20) / error(1 / 40) == pytest.approx(4, rel=0.15)


def test_a_common_slip_moves_the_angle_alone_in_both_stages():
    turn, h = np.array([1.0, 0, 0]), 1 / 30
    integrator, (first, second, back) = make_integrator([STIFF], turn > 0, h)
    assert first @ turn + integrator.first_by_slip == pytest.approx(h * turn)
    assert (second + back) @ turn + integrator.second_by_slip == pytest.approx(0 * turn)
