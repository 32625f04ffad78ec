"""The observer on live streams, as an iterator of estimates."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Self

import numpy as np

from grid import ChannelMap, InputError, read_channel_map
from grid.support.clock import clock_text
from grid.support.files import PathLike
from grid.support.inputs import (
    DispatchLike,
    Fields,
    as_options,
)
from grid.support.messages import listing
from ndae._dae.accuracy import Accuracy
from ndae._design.loading import DesignLike, as_design
from ndae._live.address import parse_address
from ndae._live.receiver import Receiver
from ndae._live.terminals import LiveTerminals
from ndae._observer.areas.observer import AreasObserver
from ndae._observer.observer import Observer
from ndae._results.trajectory import Trajectory
from ndae._statistics.tuning import Tuning

_LOG = logging.getLogger("ndae")
_KEPT_DELAYS = 3600
_LONGEST_WAIT = 10.0  # s


@dataclass(frozen=True)
class LiveStatus:
    """How a live estimate is going.

    Attributes:
        frames: The frame periods so far.
        rate: The streams' frames a second.
        delay: The median time in seconds from a frame's arrival to its estimate, over the latest 3,600 frames.
        worst_delay: The 99th percentile of the same.
        age: This machine's clock less the latest frame's time stamp, in seconds.
        late: Frames that came after their period had been estimated.
        repeated: Frames that came twice.
        stray: Frames whose time stamps are not on the clock.
        damaged: Frames that had a bad checksum, or that fitted no configuration.
        problems: For each source that sends no data, why.
    """

    frames: int
    rate: float
    delay: float
    worst_delay: float
    age: float
    late: int
    repeated: int
    stray: int
    damaged: int
    problems: dict[str, str]


class LiveEstimates(Iterator[Trajectory]):
    """Gives one estimate for each frame period. Close it, or use it in a `with` statement, to stop the streams."""

    def __init__(
        self,
        receiver: Receiver,
        observer_for: Callable[[float | None], Observer | AreasObserver],
        frames: int | None,
        say: Callable[[str], None],
        _terminals: LiveTerminals | None = None,
    ) -> None:
        self._terminals = _terminals
        self._receiver, self._observer_for, self._say = receiver, observer_for, say
        self._count, self._age, self._delays = 0, math.nan, deque[float](maxlen=_KEPT_DELAYS)
        self._estimates = islice(self._run(), frames)

    def __next__(self) -> Trajectory:
        try:
            return next(self._estimates)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def close(self) -> None:
        """Tell the devices to stop, and close the connections."""
        self._estimates = islice((), 0)
        self._receiver.close()
        if self._terminals:
            self._terminals.receiver.close()

    @property
    def status(self) -> LiveStatus:
        """As of now."""
        aligner, connections = self._receiver.aligner, self._receiver.connections
        connections = connections + (self._terminals.receiver.connections if self._terminals else [])
        delay, worst = np.quantile(self._delays, [0.5, 0.99]).tolist() if self._delays else (math.nan, math.nan)
        return LiveStatus(
            frames=self._count,
            rate=aligner.rate if aligner else 0.0,
            delay=delay,
            worst_delay=worst,
            age=self._age,
            late=aligner.late if aligner else 0,
            repeated=aligner.repeated if aligner else 0,
            stray=aligner.stray if aligner else 0,
            damaged=sum(connection.damaged for connection in connections),
            problems={str(connection.address): connection.problem for connection in connections if connection.problem},
        )

    def _run(self) -> Iterator[Trajectory]:
        observer = self._observer_for(None)
        at_rest = observer.step(observer._matrices.at_rest)  # loads the compiled code before any frame waits for it
        if self._terminals:
            self._terminals.warm_up(at_rest)
            self._terminals.start()
        observer.reset()
        for frame in self._receiver:
            assert self._receiver.aligner is not None
            if observer.rate != self._receiver.aligner.rate:
                observer = self._observer_for(self._receiver.aligner.rate)
            if frame.restarts:
                self._say(f"the time stamps have jumped to {clock_text(frame.time)}; the estimate starts again")
                observer.reset()
                if self._terminals:
                    self._terminals.restart()
            began = time.monotonic()
            estimate = observer.step(frame.phasors, frame.time)
            estimate = self._terminals.refined(estimate) if self._terminals else estimate
            object.__setattr__(estimate, "seconds_per_frame", time.monotonic() - began - estimate.calibration_seconds)
            self._delays.append(time.monotonic() - frame.arrived)
            self._count, self._age = self._count + 1, time.time() - frame.time
            yield estimate


def live(
    design: DesignLike,
    sources: str | Sequence[str],
    channel_map: ChannelMap | PathLike | None = None,
    *,
    stream_id: int = 1,
    wait: float = 0.1,
    frames: int | None = None,
    patience: float = 30.0,
    dispatch: DispatchLike = (),
    calibrate: bool = True,
    accuracy: Accuracy | Fields | None = None,
    tuning: Tuning | Fields | None = None,
    terminals: str | Sequence[str] = (),
    progress: Callable[[str], None] = _LOG.info,
) -> LiveEstimates:
    """Run a design's observer on IEEE C37.118 streams. A lost connection is tried again, while the observer coasts.

    Args:
        design: The observer's design, or its file.
        sources: Addresses such as `tcp://HOST:PORT` or `udp://HOST:PORT`, perhaps with `/ID` after them. `udp://@:PORT`
            listens for a device that sends unasked, and `udp://@HOST:PORT` does so on one interface.
        channel_map: Needed for the phasors that do not have a channel's name.
        stream_id: The IDCODE of each source whose address has none.
        wait: The seconds for which a frame waits for its late parts.
        frames: Stop after so many frame periods, whether data came in them or not. By default it goes on.
        patience: The seconds after which to give up, if no data have come since the start.
        dispatch: The units' output near the start, as for `Design.observer`.
        calibrate: Whether to fit the operating point and the channels' errors to the frames.
        accuracy: How good the instruments and the data are.
        tuning: The false-alarm rate and the other settings of the diagnosis.
        terminals: The addresses of streams from the generators' own PMUs, at any frame rate. They refine the estimate
            as in `fuse`, and no frame waits for them.
        progress: Takes a line of text for each change in a connection.

    Returns:
        An iterator of estimates, each of one frame, whose times are in seconds since 1970.

    Examples:
        >>> import ndae
        >>> recording = ndae.simulate("wscc9", {"duration": 1}).pmu
        >>> with ndae.replay(recording, "wscc9", port=0, speed=10) as server:
        ...     estimates = list(ndae.live(ndae.design("wscc9"), server.address, frames=30))
        >>> print(estimates[-1]["omega_1_1"].round(3))
        [1.]
    """
    design = as_design(design)
    addresses, of_terminals = (
        [parse_address(source, stream_id) for source in ([given] if isinstance(given, str) else given)]
        for given in (sources, terminals)
    )
    if not addresses or not (0 <= wait <= _LONGEST_WAIT and patience > 0 and (frames is None or frames > 0)):
        raise InputError(
            f"give a source, a wait from 0 to {_LONGEST_WAIT:g} s, and a positive patience and number of frames"
        )
    if channel_map is not None and not isinstance(channel_map, ChannelMap):
        channel_map = read_channel_map(channel_map)
    if channel_map and (delayed := [channel.name for channel in channel_map.channels if channel.delay]):
        cure = "a stream's samples cannot be moved in time, so mend that PMU's clock and delete the delay"
        raise InputError(f"the channel map has a delay for {listing(delayed)}; {cure}")
    receiver_for = partial(Receiver, wait=wait, patience=patience, say=progress)
    receiver, local = receiver_for(addresses, design.model.source, channel_map, design.channels), None
    if of_terminals:
        wanted = "a unit's V_<bus> or IG_<bus>_<id>"
        of_units = partial(receiver_for, of_terminals, design.model.source, channel_map, wanted=wanted)
        local = LiveTerminals(design.model, of_units, as_options(Accuracy, accuracy))
    observer_for = partial(design.observer, dispatch=dispatch, calibrate=calibrate, accuracy=accuracy, tuning=tuning)
    return LiveEstimates(receiver, observer_for, frames, progress, local)
