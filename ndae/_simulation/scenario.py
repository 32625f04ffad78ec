"""What to simulate, and how the PMUs see it."""

import math
from dataclasses import dataclass, field

import numpy as np

from grid import InputError
from ndae._dae.options import ModelOptions
from ndae._numerics.arrays import Complex
from ndae._simulation.day import Day, Instruments
from ndae._simulation.events import Disturbance

_DISTRIBUTIONS = ("gaussian", "laplace", "cauchy")


@dataclass(frozen=True)
class Noise:
    """PMU noise: "gaussian", "laplace" or "cauchy".

    `sigma` is the standard deviation (Cauchy: the scale) on the real and the imaginary part, in pu. `snr` in dB
    replaces it: then 10^(-snr/20) is the deviation of the magnitude, relatively, and of the angle, in rad.
    """

    distribution: str = "gaussian"
    sigma: float = 0.001
    snr: float | None = None

    def __post_init__(self) -> None:
        if self.distribution not in _DISTRIBUTIONS:
            raise InputError(f"the noise distribution must be one of {', '.join(_DISTRIBUTIONS)}")
        if not 0 <= self.sigma < math.inf or (self.snr is not None and not self.snr > 0):
            raise InputError("sigma must not be negative, and snr must be positive")

    def deviation(self, phasors: Complex) -> float:
        """The one figure for this noise, in pu, that an estimator is given."""
        return self.sigma if self.snr is None else float(10 ** (-self.snr / 20) * np.sqrt(np.mean(abs(phasors) ** 2)))

    def add(self, phasors: Complex, random: np.random.Generator) -> Complex:
        """The phasors with noise."""
        shape = (*phasors.shape, 2)
        if self.distribution == "laplace":
            draws = random.laplace(scale=math.sqrt(0.5), size=shape)
        else:
            draws = random.standard_cauchy(shape) if self.distribution == "cauchy" else random.standard_normal(shape)
        if self.snr is None:
            return np.asarray(phasors + self.sigma * draws.view(complex)[..., 0])
        draws *= 10 ** (-self.snr / 20)
        return np.asarray(phasors * (1 + draws[..., 0]) * np.exp(1j * draws[..., 1]))


@dataclass(frozen=True)
class Scenario:
    """A run of `duration` seconds, recorded at `rate` frames a second (by default the grid's frequency).

    `pmus` lists buses; without it a minimum cover is placed. `step` is the longest integration step, by default
    chosen from the model's fastest pole. Each load and renewable wanders by the share `load_variation`, with the
    correlation time `variation_time`, and all the loads together by `common_variation`. `process_noise` multiplies the
    default `Weights` of the machines' states. `day` makes the true grid differ from the case, and `instruments` the
    PMUs from ideal ones. The `events` may include mistakes in the PMUs, such as a `TurnedPmu`.
    """

    duration: float = 10.0
    events: tuple[Disturbance, ...] = ()
    rate: float | None = None
    pmus: tuple[int, ...] | None = None
    noise: Noise = field(default_factory=Noise)
    seed: int = 0
    step: float | None = None
    load_variation: float = 0.0
    variation_time: float = 1.0
    process_noise: float = 0.0
    model: ModelOptions = field(default_factory=lambda: ModelOptions(controllers=True))
    day: Day = Day()
    instruments: Instruments = Instruments()
    common_variation: float = 0.0

    def __post_init__(self) -> None:
        for name in ("duration", "rate", "step", "variation_time"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be positive")
        for name in ("seed", "load_variation", "common_variation", "process_noise"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must not be negative")
        if late := [event.time for event in self.events if event.time >= self.duration]:
            raise InputError(f"the event at {late[0]:g} s is not within the duration of {self.duration:g} s")
