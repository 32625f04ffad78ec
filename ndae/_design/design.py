"""An observer design: how it is made, and what can be done with it."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.io import savemat

import lmi
from grid import Case, DataWarning, InputError, Recording
from grid._errors import listing
from grid._files import PathLike, atomic_write
from lmi._synthesis import Method, Problem
from ndae._arrays import Real
from ndae._design.structure import GainStructure
from ndae._estimators.observer import Observer
from ndae._system.channels import Pmus, resolve_channels
from ndae._system.matrices import Matrices
from ndae._system.model import Model, ModelOptions
from ndae._system.weights import Weights
from ndae._trajectory import Trajectory


@dataclass(frozen=True, repr=False)
class Design:
    """A gain with its proof. `gamma` is the guaranteed L2 gain, `gamma_optimal` the smallest that any gain has."""

    matrices: Matrices
    integral: bool
    gain: Real
    X: Real
    gamma: float
    gamma_optimal: float
    decay: float
    method: str
    seconds: float

    def __repr__(self) -> str:
        return f"<Design for {self.model.case.name}: {len(self.pmus)} PMUs, gamma {self.gamma:.4g}>"

    @property
    def model(self) -> Model:
        """The NDAE that it observes."""
        return self.matrices.model

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the channels that it takes."""
        return tuple(channel.name for channel in self.matrices.channels)

    @property
    def pmus(self) -> tuple[int, ...]:
        """The buses of those channels."""
        return tuple(sorted({channel.bus for channel in self.matrices.channels}))

    @cached_property
    def system(self) -> lmi.DescriptorSystem:
        """The linear system that the certificate is about."""
        return self.matrices.system(self.integral)

    @property
    def L(self) -> Real:
        """The gain in Z·dx̂/dt = ... + L·(y - C·x̂), with a row for each of `system.states`."""
        return GainStructure(self.matrices, self.integral).expand(self.gain)

    def verify(self) -> lmi.Certificate:
        """Recheck the guarantee from the case and the stored numbers, with no solver."""
        return lmi.verify(self.system, self.L, self.X, self.gamma, decay=self.decay)

    @cached_property
    def certificate(self) -> lmi.Certificate:
        """The result of `verify`, computed once."""
        return self.verify()

    @property
    def guarantee(self) -> str:
        """What the certificate says, in plain words."""
        if not self.certificate.holds:
            return str(self.certificate)
        rate = f" at {self.decay:g}/s or faster" if self.decay else ""
        return (
            f"For the model linearised at the power flow, in continuous time, the estimation error decays{rate} and "
            f"its L2 gain from the weighted disturbances is below {self.gamma:.4g}. Large swings are not certified."
        )

    def observer(self, rate: float | None = None) -> Observer:
        """A new running observer for `rate` frames a second; by default the rate that was designed for."""
        self._require_certificate()
        estimated = self.matrices.estimated(self.integral)
        return Observer(self.matrices, self.gain, self.X, estimated, self.matrices.rate if rate is None else rate)

    def estimate(self, recording: Recording, start: ArrayLike | None = None) -> Trajectory:
        """Run the observer over a recording, from the operating point or from `start`."""
        return self.observer(recording.rate).run(recording, start)

    def save(self, path: PathLike) -> None:
        """Write a design file, which holds the case too."""
        from ndae._design.storage import save_design

        save_design(self, path)

    def export(self, path: PathLike) -> None:
        """Write Z, A, Bw, C, Dw, Gamma, L, gamma and their labels as a MATLAB file."""
        self._require_certificate()
        m, system = self.matrices, self.system
        content: dict[str, Any] = {n: getattr(system, n).toarray() for n in ("Z", "A", "Bw", "C", "Dw", "Gamma")}
        content |= {"L": self.L, "X": self.X, "gamma": self.gamma, "gamma_optimal": self.gamma_optimal}
        disturbances = m.disturbances + tuple(f"w_{name}" for name in m.inputs) * self.integral
        for name, labels in (("states", system.states), ("outputs", m.outputs), ("disturbances", disturbances)):
            content[name] = np.array(labels, object)
        with atomic_write(path) as scratch, scratch.open("wb") as stream:
            savemat(stream, content, do_compression=True, oned_as="column")

    def _require_certificate(self) -> None:
        if not self.certificate.holds:
            raise InputError(f"the design fails its certificate: {self.certificate.reason}; design it again")


def design(
    case: Case,
    pmus: Pmus = None,
    *,
    model: ModelOptions | None = None,
    weights: Weights | None = None,
    rate: float | None = None,
    integral: bool = True,
    method: Method = "auto",
    problem: Problem = "P1",
    backoff: float = 1.5,
    decay: float = 0.0,
    solver: str = "CLARABEL",
    progress: Callable[[str], None] = lambda message: None,
) -> Design:
    """Synthesise and verify an observer for a case with dynamic data.

    `pmus` is a list of buses, or of channel names, a recording or a placement; by default a minimum cover. `rate`
    defaults to the recording's, or to the grid's frequency. With `integral` the observer estimates Pm and Efd;
    without, they are taken to stay at their initial values. The other options are those of `lmi.synthesize`.
    """
    started = time.perf_counter()
    if rate is None:
        rate = pmus.rate if isinstance(pmus, Recording) else case.frequency
    if not 1 <= rate <= 10_000:
        raise InputError(f"a rate of {rate:g} frames/s is outside 1 to 10,000")
    progress("building the model")
    built = Model(case, model)
    matrices = Matrices(built, resolve_channels(built, pmus), weights or Weights(), rate)
    if matrices.tied_units:
        groups = listing("+".join(built.units[k].name for k in group) for group in matrices.tied_units)
        note = "units that share a bus are taken to share each change in Pm and Efd, unless their currents are measured"
        warnings.warn(f"{case.name}: {note}: {groups}", DataWarning, 2)
    try:
        found = lmi.synthesize(
            matrices.system(integral),
            method=method,
            problem=problem,
            backoff=backoff,
            decay=decay,
            solver=solver,
            progress=progress,
        )
    except lmi.UndetectableError as error:
        raise lmi.UndetectableError(_unseen(matrices, error), error.states) from None
    gain = GainStructure(matrices, integral).compress(found.L)
    seconds = time.perf_counter() - started
    result = Design(matrices, integral, gain, found.X, found.gamma, found.gamma_optimal, decay, found.method, seconds)
    if not result.certificate.holds:
        raise lmi.SynthesisError(f"the PMUs see some states too weakly for a certificate: {result.certificate.reason}")
    return result


def _unseen(matrices: Matrices, error: lmi.UndetectableError) -> str:
    model = matrices.model
    where = f"the PMUs at {listing(sorted({channel.bus for channel in matrices.channels}))}"
    if not error.states:
        return f"{where} are too few: {error}"
    states = [name for name in error.states if name not in model.algebraic_labels]
    buses = [bus for bus in model.buses if {f"vre_{bus}", f"vim_{bus}"} & set(error.states)]
    voltages = f", nor the voltage at bus {listing(buses)}" if buses else ""
    return f"{where} do not see {listing(states)}{voltages}; add a PMU near those units"
