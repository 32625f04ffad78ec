"""The generators' own PMUs beside a live estimate."""

from collections.abc import Callable

import numpy as np

from grid import InputError
from ndae._dae.accuracy import Accuracy
from ndae._dae.model import Model
from ndae._generators.fusion.fusion import Fusion, detailed_model
from ndae._generators.observers.observer import LocalObserver
from ndae._generators.observers.terminals import metered_units, terminal_channels
from ndae._live.receiver import Receiver
from ndae._results.trajectory import Trajectory


class LiveTerminals:
    """Refines each frame of the network with the terminal frames that have come by then. It never waits for one.

    `receiver_for` makes the receiver of some channels.
    """

    def __init__(self, model: Model, receiver_for: Callable[[list[str]], Receiver], accuracy: Accuracy) -> None:
        self._model, self._accuracy = detailed_model(model), accuracy
        self._channels = list(dict.fromkeys(name for unit in model.units for name in terminal_channels(unit.name)))
        self.receiver = receiver_for(self._channels)

    def warm_up(self, network: Trajectory) -> None:
        """Load the compiled code on this estimate of one frame, before any frame waits for it."""
        observer = LocalObserver(self._model, self._channels, 60)
        Fusion().step(network, observer.step(np.ones(len(self._channels))))

    def start(self) -> None:
        """Wait for the streams' first data, which show their rate and their units."""
        rate, absent = self.receiver.start().rate, self.receiver.absent
        self._columns = [k for k, name in enumerate(self._channels) if name not in absent]
        given = tuple(self._channels[k] for k in self._columns)
        if not metered_units(self._model, given):
            raise InputError("the terminal streams give no unit both its V_<bus> and its IG_<bus>_<id> channel")
        self._observer, self._fusion = LocalObserver(self._model, given, rate, accuracy=self._accuracy), Fusion()

    def restart(self) -> None:
        """For a network estimate that has started again."""
        self._fusion = Fusion()

    def refined(self, network: Trajectory) -> Trajectory:
        local = []
        for frame in self.receiver.arrived():
            if frame.restarts:
                self._observer.reset()
            local.append(self._observer.step(frame.phasors[self._columns], frame.time))
        return self._fusion.step(network, *local)
