"""A stream that was saved to a file: its bytes as they came, or the packets in a pcap or pcapng file."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grid._errors import DataWarning, InputError
from grid.support.c37118.columns import TIME, batch_table, is_per_unit
from grid.support.c37118.frames import MOST_BYTES, Frame, FrameReader
from grid.support.c37118.stream import StreamDecoder

_MOST_BYTES = 2**29
_MOST_CELLS = 200_000_000
_PIECE = 2**20  # bytes
_PACKET_FILES = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\n\r\r\n")
_ETHERNET, _LOOPBACK, _LINUX_COOKED, _LINUX_COOKED_2 = 1, 0, 113, 276  # a packet file's kinds of link
_SEQUENCE_NUMBERS = 2**32


def is_capture(file: Path) -> bool:
    """By its first bytes, which may begin within a frame."""
    with file.open("rb") as stream:
        start = stream.read(2 * MOST_BYTES)
    is_archive = start[:2] in (b"PK", b"\x1f\x8b", b"PA", b"\xd0\xcf")
    return start[:4] in _PACKET_FILES or (not is_archive and len(FrameReader().feed(start)) > (start[:1] != b"\xaa"))


def read_capture(file: Path, only_valid: bool = True) -> pd.DataFrame:
    """All its streams side by side, under `column_labels`. With `only_valid`, a phasor that STAT rules out is NaN."""
    if file.stat().st_size > _MOST_BYTES:
        raise InputError(f"{file}: a capture may have up to {_MOST_BYTES // 2**20} MiB; split it")
    streams, damaged = defaultdict[tuple[Any, int], list[Frame]](list), 0
    for sender, data in _flows(file).items():
        reader = FrameReader()
        frames = [frame for first in range(0, len(data), _PIECE) for frame in reader.feed(data[first : first + _PIECE])]
        if frames:  # any other flow is of another protocol
            damaged += reader.damaged
        for frame in frames:
            streams[sender, frame.id].append(frame)
    decoded = [
        (key[1], *found) for key, frames in streams.items() if (found := _stream_table(frames, file, only_valid))
    ]
    if not decoded:
        raise InputError(f"{file}: it has no IEEE C37.118 data frames with the CFG-2 or CFG-3 frame that explains them")
    if damaged:
        warnings.warn(f"{file}: {damaged} damaged stretches are left out", DataWarning, 2)
    return decoded[0][2] if len(decoded) == 1 else _side_by_side(decoded)


def _stream_table(frames: list[Frame], file: Path, only_valid: bool) -> tuple[float, pd.DataFrame] | None:
    decoder = StreamDecoder()
    try:
        batches = decoder.take(frames) + decoder.release()
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if batches and decoder.discarded:
        warnings.warn(f"{file}: {decoder.discarded} data frames fit no configuration, and are left out", DataWarning, 3)
    if not batches:
        return None
    widths = sum(len(layout.station_of) for layout in {batch.layout for batch in batches})
    if 2 * widths * sum(len(batch.time) for batch in batches) > _MOST_CELLS:
        raise InputError(f"{file}: its frames make over {_MOST_CELLS:,} values; split it")
    in_per_unit = next((verdict for verdict in map(is_per_unit, batches) if verdict is not None), False)
    table = pd.concat([batch_table(batch, in_per_unit, only_valid) for batch in batches], ignore_index=True)
    return batches[0].layout.configuration.rate, table


def _side_by_side(streams: list[tuple[int, float, pd.DataFrame]]) -> pd.DataFrame:
    """At the fastest one's frames. A label that an earlier stream has gets its own stream's id in front."""
    rate, tables, labels = max(rate for _, rate, _ in streams), [], set[str]()
    for stream_id, _, table in streams:
        table = table.set_axis(np.round(table.pop(TIME) * rate).astype(np.int64))
        table = table.rename(columns={label: f"stream {stream_id} {label}" for label in labels})
        labels |= set(table.columns)
        tables.append(table[~table.index.duplicated()])
    whole = pd.concat(tables, axis=1).sort_index()
    return pd.concat([pd.Series(whole.index / rate, whole.index, name=TIME), whole], axis=1).reset_index(drop=True)


def _flows(file: Path) -> dict[Any, bytes]:
    """The bytes that each sender sent. A sender's connections follow each other, with TCP's segments in their order."""
    with file.open("rb") as stream:
        if stream.read(4) not in _PACKET_FILES:
            return {None: file.read_bytes()}
    connections = defaultdict[Any, list[tuple[int, bytes]]](list)
    for packet in _packets(file):
        segment = packet.data
        if data := bytes(segment.data):
            connections[packet.src, segment.sport, packet.dst, segment.dport].append(
                (getattr(segment, "seq", -1), data)
            )
    flows = defaultdict[Any, bytearray](bytearray)
    for key, segments in connections.items():
        first, end, half = segments[0][0], -_SEQUENCE_NUMBERS, _SEQUENCE_NUMBERS // 2
        if first < 0:  # UDP
            flows[key[:2]] += b"".join(data for _, data in segments)
            continue
        for place, data in sorted(
            ((number - first + half) % _SEQUENCE_NUMBERS - half, data) for number, data in segments
        ):
            flows[key[:2]] += data[max(end - place, 0) :]
            end = max(end, place + len(data))
    return {sender: bytes(data) for sender, data in flows.items()}


def _packets(file: Path) -> Iterator[Any]:
    """The IP packets that hold TCP or UDP."""
    import dpkt

    links = {_ETHERNET: dpkt.ethernet.Ethernet, _LOOPBACK: dpkt.loopback.Loopback}
    links |= {_LINUX_COOKED: dpkt.sll.SLL, _LINUX_COOKED_2: dpkt.sll2.SLL2}
    with file.open("rb") as stream:
        try:
            reader = dpkt.pcap.UniversalReader(stream)
            link = links.get(reader.datalink())
            for _, raw in reader:
                packet = link(raw).data if link else dpkt.ip.IP(raw)
                if isinstance(getattr(packet, "data", None), dpkt.tcp.TCP | dpkt.udp.UDP):
                    yield packet
        except Exception as error:  # the library raises many kinds on a damaged file
            note = f"it is cut short or damaged ({type(error).__name__}); the packets before that place are used"
            warnings.warn(f"{file}: {note}", DataWarning, 2)
