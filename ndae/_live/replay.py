"""Serving a recording as an IEEE C37.118 stream."""

import contextlib
import math
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

from grid import InputError
from grid.support.c37118.frames import Command, FrameReader, Kind
from grid.support.inputs import (
    CaseLike,
    RecordingLike,
    as_case,
    as_recording,
)
from ndae._live.address import USUAL_PORTS, Address
from ndae._live.playlist import Playlist, StreamFormat

_TICK = 0.05  # s between two looks at whether the server has been closed
_MOST_CLIENTS = 16
_FASTEST_UDP = 100.0  # times real time; nothing holds a UDP sender back, so it must not outrun its client


class _Playback:
    """One client's place in the recording. Each gets it from the start."""

    def __init__(self, playlist: Playlist, speed: float, loops: bool, send: Callable[[bytes], object]) -> None:
        self._playlist, self._period, self._send = playlist, 1 / (playlist.rate * speed), send
        self._frames: Iterator[bytes] = playlist.data_frames(loops)
        self._reader, self._due, self.is_over = FrameReader(), math.inf, False

    @property
    def idle_time(self) -> float:
        return min(max(self._due - time.monotonic(), 0), _TICK)

    def obey(self, data: bytes) -> None:
        """Whatever id the commands have, so that a client need not know it."""
        for frame in self._reader.feed(data):
            command = int.from_bytes(frame.payload[:2]) if frame.kind == Kind.COMMAND else 0
            if command in (Command.START, Command.STOP):
                self._due = min(self._due, time.monotonic()) if command == Command.START else math.inf
            elif command == Command.SEND_HEADER:
                self._send(self._playlist.header_frame())
            elif command in (Command.SEND_CFG1, Command.SEND_CFG2, Command.SEND_CFG3):
                for part in self._playlist.configuration_frames():
                    self._send(part)

    def send_if_due(self) -> None:
        if time.monotonic() >= self._due:
            if frame := next(self._frames, b""):
                self._send(frame)
            self._due, self.is_over = self._due + self._period, not frame


class Replay:
    """A server that runs in the background until it is closed, or its `with` statement ends. Connect to `address`."""

    def __init__(self, playlist: Playlist, place: Address, speed: float, loops: bool) -> None:
        self._playlist, self._loops, self._closing = playlist, loops, threading.Event()
        is_tcp = place.protocol == "tcp"
        self._speed = speed if is_tcp else min(speed, _FASTEST_UDP)
        family = socket.AF_INET6 if ":" in place.host else socket.AF_INET
        try:
            if is_tcp:
                self._socket = socket.create_server((place.host, place.port), family=family)
            else:
                self._socket = socket.socket(family, socket.SOCK_DGRAM)
                self._socket.bind((place.host, place.port))
        except (OSError, OverflowError) as error:
            raise InputError(f"cannot serve on {place}: {getattr(error, 'strerror', error)}") from None
        self.address = str(place._replace(port=self._socket.getsockname()[1]))
        self._thread = threading.Thread(target=self._accept if is_tcp else self._serve_udp, daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop serving, and close every connection."""
        self._closing.set()
        self._thread.join()
        self._socket.close()

    def _accept(self) -> None:
        clients: dict[threading.Thread, socket.socket] = {}
        while not self._closing.is_set():
            if select.select([self._socket], [], [], _TICK)[0]:
                with contextlib.suppress(OSError):
                    client = self._socket.accept()[0]
                    clients = {thread: peer_socket for thread, peer_socket in clients.items() if thread.is_alive()}
                    if len(clients) == _MOST_CLIENTS:
                        client.close()
                        continue
                    clients[thread := threading.Thread(target=self._serve_tcp, args=[client], daemon=True)] = client
                    thread.start()
        for thread, client in clients.items():
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)  # ends a send that waits for a slow client
            thread.join()

    def _serve_tcp(self, client: socket.socket) -> None:
        playback = _Playback(self._playlist, self._speed, self._loops, client.sendall)
        with client, contextlib.suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while not (playback.is_over or self._closing.is_set()):
                if select.select([client], [], [], playback.idle_time)[0]:
                    if not (data := client.recv(4096)):
                        return
                    playback.obey(data)
                playback.send_if_due()
            client.shutdown(socket.SHUT_WR)
            while client.recv(4096):  # a command that met a closed socket would make the client lose its last frames
                pass

    def _serve_udp(self) -> None:
        clients: dict[Any, _Playback] = {}

        def sender_to(peer: Any) -> Callable[[bytes], object]:
            return lambda data: self._socket.sendto(data, peer)

        while not self._closing.is_set():
            with contextlib.suppress(OSError):
                if select.select(
                    [self._socket], [], [], min([_TICK, *(client.idle_time for client in clients.values())])
                )[0]:
                    data, peer = self._socket.recvfrom(4096)
                    if peer not in clients:
                        clients = dict(list(clients.items())[1 - _MOST_CLIENTS :])
                        clients[peer] = _Playback(self._playlist, self._speed, self._loops, sender_to(peer))
                    clients[peer].obey(data)
                for playback in clients.values():
                    playback.send_if_due()
            clients = {peer: client for peer, client in clients.items() if not client.is_over}


def replay(
    recording: RecordingLike,
    case: CaseLike,
    *,
    host: str = "127.0.0.1",
    port: int | None = None,
    udp: bool = False,
    speed: float = 1.0,
    loop: bool = False,
    form: StreamFormat | None = None,
) -> Replay:
    """Serve a recording as an IEEE C37.118 stream, so that `live` can be tried with no hardware.

    Args:
        recording: Its channels must be the case's.
        case: Gives the bases for volts and amperes, and the nominal frequency.
        host: The address to listen on. Anyone who can reach it can read the recording.
        port: By default 4712 for TCP and 4713 for UDP. 0 takes any that is free.
        udp: Serve over UDP in place of TCP.
        speed: Times real time. `math.inf` is as fast as the client takes it.
        loop: Begin again at the end, with time stamps that run on.
        form: How to write the frames.

    Returns:
        The server, which is already running.
    """
    case = as_case(case)
    recording = as_recording(recording, case)
    if not speed > 0:
        raise InputError("the speed must be positive")
    protocol, form = "udp" if udp else "tcp", form or StreamFormat()
    place = Address(protocol, host, USUAL_PORTS[protocol] if port is None else port, form.id)
    return Replay(Playlist(recording, case, form), place, speed, loop)
