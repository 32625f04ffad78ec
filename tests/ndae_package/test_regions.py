from dataclasses import replace

import numpy as np
import pytest
import symengine as se
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import lmi
import ndae
from ndae._design.central.nonlinear_terms import nonlinear_system
from ndae._design.intervals import enclose
from ndae.models import where

a, b = se.symbols("a b")
EXPRESSIONS = [
    a * se.sin(3 * b) - se.cos(a * b),
    (a - b) ** 2 * b**3,
    se.sqrt(a**2 + b**2 + 1) / (2 + se.cos(a)),
    where(a > b, se.exp(a), se.tanh(b)) * a,
    1 / (a + 0.3),
]


@given(st.lists(st.floats(-4, 4), min_size=4, max_size=4))
def test_intervals_hold_every_value(ends):
    first, second = sorted(ends[:2]), sorted(ends[2:])
    low, high = enclose(EXPRESSIONS, {a: first, b: second})
    points = np.stack(np.meshgrid(np.linspace(*first, 23), np.linspace(*second, 23)), axis=2).reshape(-1, 2)
    values = se.Lambdify([a, b], EXPRESSIONS)(points)
    assert (values >= low).all() and (values <= high).all()
    assert np.isfinite(high - low)[:4].all()


def half_widths(design, names):
    region, model = design.region, design.model
    widths = np.r_[
        np.where(np.isfinite(region.variables), region.variables, 0.01),
        np.repeat(np.r_[region.voltage, region.current], 2),
    ]
    return np.array([dict(zip(model.labels + model.algebraic_labels, widths, strict=True))[name] for name in names])


@pytest.mark.parametrize(
    ("name", "options"), [("wscc9", {"zip": (0.2, 0.3, 0.5)}), ("kundur", {"controllers": True}), ("ieee39", {})]
)
def test_the_terms_bound_the_true_remainder_and_not_by_far(name, options):
    design = ndae.design(ndae.load_case(name), model=ndae.ModelOptions(**options), integral=False)
    design = replace(design, region=ndae.Region.of_box(design.model, ndae.Box(0.05), False))
    m, system = design.matrices, nonlinear_system(design.matrices, False, design.region)
    widths, draws, closest = half_widths(design, m.states), np.random.default_rng(0), 0
    for _ in range(150):
        x = widths * draws.choice([-1, 1], len(widths))
        near = x * (1 - 0.1 * (draws.random(len(x)) < 0.3))
        change = np.abs(m.F @ (m.f(x, np.zeros(len(m.inputs))) - m.f(near, np.zeros(len(m.inputs)))))
        bound = system.F @ np.abs(system.G @ (x - near))
        assert (change <= bound + 1e-9).all()
        closest = max(closest, (change / (bound + 1e-9)).max())
    assert closest > 0.7


@pytest.fixture(scope="module")
def boxed(wscc9):
    return ndae.design(wscc9, [4, 6, 8], box="largest")


def test_the_largest_box_on_nine_buses_passes_two_hundredths_and_a_larger_one_fails(boxed):
    assert all(least >= 0.02 for least, _ in boxed.region.extent(boxed.model).values())
    assert "nonlinear model" in boxed.guarantee and "rad in rotor angle" in boxed.guarantee
    assert not replace(boxed, region=boxed.region.scaled(boxed.model, 1.2)).verify().holds


@pytest.mark.parametrize("seed", range(4))
def test_the_nonlinear_dae_never_breaks_the_central_bound(boxed, seed):
    """Backward Euler keeps the inequality exactly, because V is convex."""
    s, m, proof, h = boxed.system, boxed.matrices, boxed.nonlinear, 0.01
    Z, A, Bw, C, Dw, Gamma = (getattr(s, name).toarray() for name in ("Z", "A", "Bw", "C", "Dw", "Gamma"))
    widths, draws, is_differential = half_widths(boxed, s.states), np.random.default_rng(seed), np.diag(Z) == 1

    def step(x, feedback, forcing):
        factors, new = linalg.lu_factor(Z / h - A + feedback), x
        for _ in range(7):
            remainder = np.pad(m.F @ m.f(*np.split(new, [len(m.states)])), (0, len(m.inputs)))
            new = linalg.lu_solve(factors, Z @ x / h + remainder + forcing)
        return new

    x, estimate = widths * is_differential * draws.uniform(-0.2, 0.2, (2, len(widths))) * (widths != 0.01)
    for k in range(60):
        w = (3 * draws.standard_normal(Bw.shape[1]) * (Bw.max(axis=0) < 5e-3)) * (k >= 15)
        before = (x - estimate)[is_differential]
        x = step(x, 0, Bw @ w)
        estimate = step(estimate, boxed.L @ C, boxed.L @ (C @ x + Dw @ w))
        if not (np.abs([x, estimate]) < widths)[:, widths != 0.01].all():
            break
        after, seen = (x - estimate)[is_differential], Gamma @ (x - estimate)
        assert after @ proof.X @ after + h * seen @ seen / proof.gamma**2 < before @ proof.X @ before + h * w @ w
    assert k > 25


def test_a_box_that_is_too_large_is_refused_with_the_one_that_is_not(wscc9):
    with pytest.raises(lmi.SynthesisError, match=r"can be certified on .*±0\.02\d* rad"):
        ndae.design(wscc9, [4, 6, 8], box=0.2)


def test_a_box_from_a_contingency_holds_it_and_reports_a_fault(wscc9, fault9):
    step = ndae.Scenario(duration=8, events=(ndae.LoadStep(time=1, bus=5, change=0.05),), pmus=(4, 6, 8))
    design = ndae.design(wscc9, [4, 6, 8], box=[step])
    assert design.certificates["nonlinear"].holds
    quiet = replace(step, noise=ndae.Noise(sigma=1e-5))
    assert not design.estimate(ndae.simulate(wscc9, quiet).pmu).outside_region.any()
    assert design.estimate(fault9.pmu).outside_region[181:187].all()
