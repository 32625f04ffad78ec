import runpy
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest

import ndae
from ndae._observer.output import empty_output
from ndae._observer.stepper import Stepper
from ndae._results.trajectory import row_size


@pytest.fixture(scope="session")
def severe():
    """The generator of severe events, which the benchmarks share."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/severe_scenarios.py")))


@pytest.fixture(scope="session")
def kundur_design():
    return ndae.design("kundur", rate=30)


@pytest.fixture
def network(kundur_design):
    return kundur_design.observer()._designed.network


@pytest.fixture(scope="session")
def from_python():
    """Gives a compiled stage the entry that it lacks."""
    return lambda stage: numba.njit(stage.py_func)


@pytest.fixture(scope="session")
def fitted():
    """A stepper at rest in a network that has fitted one frame, and has handed it to the topology test."""

    def fit(network, frame):
        model = network.matrices.model
        stepper = Stepper(network, model.z0.copy(), 1)
        stepper.take(np.array([frame]), empty_output(1, row_size(model), len(frame), len(model.z0)))
        stepper.hand_frame_to(network.topology_test, model.z0)
        return stepper

    return fit


@pytest.fixture(scope="session")
def frame_after():
    """The exact frame just after the branches with these names have opened, with the machines still at rest."""

    def frame(network, *names):
        before = network.matrices
        opened = [k for k, branch in enumerate(network.case.branches) if branch.name in names]
        after = network.with_branches(dict.fromkeys(opened, False)).matrices
        xi = np.linalg.solve(after.network.toarray(), before.network @ before.model.xi0.view(float))
        return (after.measured @ xi).view(complex)

    return frame
