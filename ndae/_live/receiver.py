"""Frames from one or several devices, in per unit and on one clock."""

import selectors
import time
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np

from grid import Case, ChannelMap, InputError
from grid.support.c37118.channels import StreamChannels
from grid.support.c37118.columns import current_flags, is_per_unit, phasor_names
from grid.support.c37118.data import DataLayout
from grid.support.c37118.stream import Batch
from grid.support.messages import listing
from ndae._live.address import Address
from ndae._live.alignment import Aligned, Aligner
from ndae._live.connection import Connection
from ndae._numerics.arrays import Index

_TICK = 0.05  # s between two looks at the connections' timers
_START_TIME = 2.0  # s that the first source waits for the others
_MOST_EARLY = 2**22  # phasors that are kept meanwhile, before a source is paused


class Receiver:
    """Everything happens in the caller's thread, and nothing is read while it is busy, so no queue can grow.

    Raises `InputError` if no data have come within `patience` seconds of the start, or none that is one of `channels`,
    which are `wanted` in words.
    """

    def __init__(
        self,
        addresses: Sequence[Address],
        case: Case,
        channel_map: ChannelMap | None,
        channels: Sequence[str],
        wait: float,
        patience: float,
        say: Callable[[str], None],
        wanted: str = "a channel of the design",
    ) -> None:
        self._wanted = wanted
        self._case, self._map, self._channels, self._wait, self._say = case, channel_map, channels, wait, say
        self._selector, self._patience = selectors.DefaultSelector(), patience
        self.connections = [Connection(address, self._selector, say) for address in addresses]
        self.aligner: Aligner | None = None
        self._busy: set[Connection] = set()
        self._feeds: dict[tuple[Connection, int], tuple[DataLayout, StreamChannels, Index]] = {}

    def __iter__(self) -> Iterator[Aligned]:
        aligner = self.start()
        if absent := self.absent:
            self._say(f"no stream has channel {listing(absent)}; going on without")
        while True:
            yield from self._due(aligner)
            self._read(aligner, aligner.deadline())

    def arrived(self) -> list[Aligned]:
        """After `start`: the frames that are due by now. It does not wait."""
        assert self.aligner is not None
        self._read(self.aligner, 0.0)
        return list(self._due(self.aligner))

    @property
    def absent(self) -> list[str]:
        """The channels that no stream has, once any has shown its own."""
        given = {name for _, channels, _ in self._feeds.values() for name in channels.names}
        return [name for name in self._channels if self._feeds and name.upper() not in given]

    def _due(self, aligner: Aligner) -> Iterator[Aligned]:
        expected: list[Hashable] = [key for key, feed in self._feeds.items() if len(feed[2]) and not key[0].problem]
        unread: list[Hashable] = [key for key in self._feeds if key[0] in self._busy]
        now = time.monotonic()  # as of the latest read, since the caller may take long over a frame
        while frame := aligner.pop(now, expected, unread):
            yield frame

    def _read(self, aligner: Aligner, until: float) -> None:
        for connection in self.connections:
            connection.pause(any(aligner.is_far_ahead(key) for key in self._feeds if key[0] is connection))
        found, self._busy = _poll(self._selector, self.connections, until)
        for arrival in found:
            self._add(aligner, *arrival)

    def close(self) -> None:
        for connection in self.connections:
            connection.close()
        self._selector.close()

    def start(self) -> Aligner:
        """Wait for the first data of every source, and take the slowest one's rate."""
        early, end = list[tuple[Connection, int, Batch]](), time.monotonic() + self._patience
        while time.monotonic() < end and len({arrival[0] for arrival in early}) < len(self.connections):
            found = _poll(self._selector, self.connections, end)[0]
            end = time.monotonic() + _START_TIME if found and not early else end
            early += found
            for connection in self.connections:
                connection.pause(
                    sum(arrival[2].samples.phasors.size + 1 for arrival in early if arrival[0] is connection)
                    > _MOST_EARLY
                )
        if not early:
            raise InputError(
                "no data have come: " + "; ".join(f"{source.address}: {source.problem}" for source in self.connections)
            )
        rate = min(batch.layout.configuration.rate for _, _, batch in early)
        self.aligner = Aligner(rate, len(self._channels), self._wait)
        for waiting in sorted(early, key=lambda arrival: arrival[2].time[0]):
            self._add(self.aligner, *waiting)
        if len(self.absent) == len(self._channels):
            names = [name for layout, _, _ in self._feeds.values() for name in phasor_names(layout.configuration)]
            cure = "draft a channel map with `ndae map ADDRESS`, and give it with --map"
            raise InputError(f"none of the stream's phasors is {self._wanted}: it has {listing(names)}; {cure}")
        return self.aligner

    def _add(self, aligner: Aligner, connection: Connection, stream_id: int, batch: Batch) -> None:
        key, now = (connection, stream_id), connection.heard
        if key not in self._feeds or self._feeds[key][0] is not batch.layout:
            configuration = batch.layout.configuration
            if is_per_unit(batch) is None and not current_flags(configuration).all():
                for stamp in batch.time.tolist():  # no voltage is valid yet, so nothing shows the units
                    aligner.add(key, stamp, np.zeros(0, np.intp), np.zeros(0, complex), now)
                return
            if key in self._feeds and self._feeds[key][0].configuration != configuration:
                self._say(f"{connection.address}: its configuration has changed")
            try:
                channels = StreamChannels(batch, self._case, self._map, self._channels)
            except InputError as error:
                raise InputError(f"{connection.address}: {error}") from None
            places = {name.upper(): k for k, name in enumerate(self._channels)}
            self._feeds[key] = batch.layout, channels, np.array([places[name] for name in channels.names], np.intp)
        _, channels, columns = self._feeds[key]
        for stamp, phasors in zip(batch.time.tolist(), channels.phasors(batch), strict=True):
            aligner.add(key, stamp, columns, phasors, now)


def _poll(
    selector: selectors.BaseSelector, connections: Sequence[Connection], until: float
) -> tuple[list[tuple[Connection, int, Batch]], set[Connection]]:
    """What has come by then, or sooner; and the connections that gave data, which may have more."""
    timeout = min(max(until - time.monotonic(), 0), _TICK)
    if selector.get_map():
        ready = [key.data for key, _ in selector.select(timeout)]
    else:
        ready = []
        time.sleep(timeout)
    now = time.monotonic()
    found = [(connection, *received) for connection in ready for received in connection.on_ready(now)]
    found += [(connection, *received) for connection in connections for received in connection.attend(now)]
    return found, {arrival[0] for arrival in found}


def capture(address: Address, seconds: float, patience: float) -> bytes:
    """What a device sends, up to so many seconds of its frames."""
    pieces, times = list[bytes](), list[float]()
    with selectors.DefaultSelector() as selector:
        connection, end = Connection(address, selector, lambda line: None, pieces.append), time.monotonic() + patience
        try:
            while time.monotonic() < end and not (times and max(times) - min(times) >= seconds):
                batches = [arrival[2] for arrival in _poll(selector, [connection], end)[0]]
                end = time.monotonic() + 2 * seconds if batches and not times else end
                times += [stamp for batch in batches for stamp in batch.time[[0, -1]].tolist()]
                if sum(map(len, pieces)) > _MOST_EARLY * 8 or (times and connection.problem):
                    break
        finally:
            connection.close()
    if not times:
        raise InputError(f"no data have come: {address}: {connection.problem}")
    return b"".join(pieces)
