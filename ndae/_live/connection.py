"""One connection to a device, which never blocks: it asks for the configuration, starts the data, and comes back."""

import contextlib
import errno
import os
import selectors
import socket
import time
from collections.abc import Callable

from grid import InputError
from grid.support.c37118.frames import Command, Frame, FrameReader, Kind, command_frame
from grid.support.c37118.stream import Batch, StreamDecoder
from ndae._live.address import Address

_FIRST_RETRY, _LONGEST_RETRY = 0.2, 10.0  # s; the wait doubles each time
_ANSWER_TIME = 1.0  # s before a request is made again
_SILENCE = 5.0  # s with no frame, after which the connection counts as lost
_READ_BYTES = 2**16
_DATAGRAMS = 64  # read at once
_UDP_BUFFER = 2**22  # bytes; holds the frames that come during a calibration
_MOST_STREAMS = 64
_UNDER_WAY = (0, errno.EINPROGRESS, errno.EWOULDBLOCK)


class Connection:
    """`problem` says why no data come, and `heard` is when the latest frame was read.

    `say` takes a line for each change in the problem, and `on_bytes` all that is read.
    """

    def __init__(
        self,
        address: Address,
        selector: selectors.BaseSelector,
        say: Callable[[str], None],
        on_bytes: Callable[[bytes], object] | None = None,
    ) -> None:
        self.address, self._selector, self._say, self._on_bytes = address, selector, say, on_bytes
        self.streams: dict[int, StreamDecoder] = {}
        self.problem, self.is_paused, self.is_open = "it has not answered yet", False, False
        self._socket: socket.socket | None = None
        self._reader, self._damaged, self._attempts = FrameReader(), 0, 0
        self._retry, self._due, self.heard = _FIRST_RETRY, 0.0, 0.0
        self._requests, self._is_started = 0, False

    @property
    def damaged(self) -> int:
        """The frames that were lost to a bad checksum, or that fitted no configuration."""
        return self._damaged + self._reader.damaged + sum(stream.discarded for stream in self.streams.values())

    def attend(self, now: float) -> list[tuple[int, Batch]]:
        """Do what is due at this time. Returns any data that have waited in vain for a new configuration."""
        if self._socket is None:
            if now >= self._due:
                self._open(now)
        elif self.is_paused:
            self.heard = now
        elif now - self.heard > _SILENCE:
            self._drop(
                f"no frame has come for {_SILENCE:g} s"
                + (f"; is {self.address.id} its id?" if self.is_open and not self.streams else "")
            )
        elif self.is_open and now >= self._due and self._lacks_configuration:
            held = (
                [(key, batch) for key, stream in self.streams.items() for batch in stream.release()]
                if self._requests
                else []
            )
            self._ask(now)
            return held
        return []

    def pause(self, is_paused: bool) -> None:
        """While it is paused nothing is read, so that TCP holds the sender back."""
        if self._socket and self.is_open and is_paused != self.is_paused:
            if is_paused:
                self._selector.unregister(self._socket)
            else:
                self._selector.register(self._socket, selectors.EVENT_READ, self)
            self.is_paused = is_paused

    def on_ready(self, now: float) -> list[tuple[int, Batch]]:
        """Finish connecting, or read. Returns each stream's id with its data."""
        assert self._socket is not None
        try:
            if not self.is_open:
                if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise OSError(code, os.strerror(code))
                self._selector.modify(self._socket, selectors.EVENT_READ, self)
                self.is_open = True
                self._ask(now)
                return []
            return self._decode(self._reader.feed(self._read(self._socket)), now)
        except OSError as error:
            self._drop(error.strerror or str(error))
            return []

    def close(self) -> None:
        """Tell the device to stop, and close."""
        if self._socket:
            if self.is_open:
                self._send(Command.STOP)
            self.pause(False)
            self._selector.unregister(self._socket)
            self._socket.close()
        self._socket, self.is_open = None, False

    @property
    def _lacks_configuration(self) -> bool:
        return not self._is_started or any(stream.needs_configuration for stream in self.streams.values())

    def _open(self, now: float) -> None:
        address = self.address
        kind = socket.SOCK_STREAM if address.protocol == "tcp" else socket.SOCK_DGRAM
        self.heard, self._requests, self._is_started = now, 0, False
        self._damaged, self._reader, self.streams = self.damaged, FrameReader(), {}
        try:
            places = socket.getaddrinfo(address.host or "0.0.0.0", address.port, type=kind)
            family, _, _, _, place = places[self._attempts % len(places)]  # a name may have an IPv6 address too
            self._socket, self._attempts = socket.socket(family, kind), self._attempts + 1
            self._socket.setblocking(False)
            self._selector.register(self._socket, selectors.EVENT_WRITE, self)
            if kind == socket.SOCK_DGRAM:
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER)
            if address.listens:
                self._socket.bind(place)
            elif (code := self._socket.connect_ex(place)) not in _UNDER_WAY:
                raise OSError(code, os.strerror(code))
        except OSError as error:
            self._drop(error.strerror or str(error))

    def _read(self, sock: socket.socket) -> bytes:
        pieces = []
        with contextlib.suppress(BlockingIOError):
            for _ in range(1 if self.address.protocol == "tcp" else _DATAGRAMS):
                pieces.append(sock.recv(_READ_BYTES))
        if pieces == [b""] and self.address.protocol == "tcp":
            raise OSError("it closed the connection")
        if self._on_bytes:
            self._on_bytes(b"".join(pieces))
        return b"".join(pieces)

    def _decode(self, frames: list[Frame], now: float) -> list[tuple[int, Batch]]:
        found = []
        for stream_id in dict.fromkeys(frame.id for frame in frames if frame.kind != Kind.COMMAND):
            if stream_id not in self.streams and len(self.streams) < _MOST_STREAMS:
                self.streams[stream_id] = StreamDecoder(phasors_only=True)
            if decoder := self.streams.get(stream_id):
                self.heard = now
                try:
                    found += [(stream_id, batch) for batch in decoder.take(f for f in frames if f.id == stream_id)]
                except InputError as error:
                    self._report(str(error))
        if not self._is_started and any(stream.layout for stream in self.streams.values()):
            self._is_started = True
            self._send(Command.START)
        if not self._lacks_configuration:
            self._requests, self._due = 0, 0.0
        if found:
            self._retry = _FIRST_RETRY
            self._report("")
        return found

    def _ask(self, now: float) -> None:
        """For CFG-2, which every device has, and in turn for CFG-3. Never for a header: some relays hang at that."""
        if self._requests and self.streams:
            self._report("it sends data, but no configuration that fits them")
        self._send(Command.SEND_CFG3 if self._requests % 2 else Command.SEND_CFG2)
        self._requests, self._due = self._requests + 1, now + _ANSWER_TIME

    def _send(self, command: Command) -> None:
        if self._socket and not self.address.listens:
            with contextlib.suppress(OSError):  # the next read finds a broken connection
                self._socket.send(command_frame(command, self.address.id, int(time.time())))

    def _drop(self, problem: str) -> None:
        self.close()
        self._report(problem[0].lower() + problem[1:])
        self._due, self._retry = time.monotonic() + self._retry, min(2 * self._retry, _LONGEST_RETRY)

    def _report(self, problem: str) -> None:
        if problem != self.problem:
            self._say(f"{self.address}: " + (f"{problem}; trying again" if problem else "receiving"))
        self.problem = problem
