"""The codec of IEEE C37.118, on frames built here from the standard's tables, and on any bytes."""

import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import grid
from grid.support.c37118.channels import StreamChannels
from grid.support.c37118.columns import column_labels
from grid.support.c37118.configuration import Configuration, Signal, Station, encode_configuration
from grid.support.c37118.data import DataLayout, Samples
from grid.support.c37118.frames import Command, Frame, FrameReader, Kind, command_frame
from grid.support.c37118.stream import Batch, StreamDecoder

SECOND = 1_700_000_000
PHASORS = (Signal("V_4"), Signal("I_4_5_1", is_current=True))
PLAIN = Configuration(1_000_000, 50.0, (Station("A", 1, PHASORS, nominal=50.0),))


def configuration_bytes(configuration, kind=Kind.CFG2):
    return b"".join(encode_configuration(configuration, Frame(kind, 7, SECOND, 0, b"", 2)))


def data_bytes(configuration, count, stat=0, value=1.0, start=0):
    layout, stations = DataLayout(configuration), len(configuration.stations)
    phasors = np.full((count, len(layout.station_of)), value + 0j)
    samples = Samples(np.full((count, stations), stat), phasors, np.full((count, stations), 50), np.zeros((count, 0)))
    payloads = enumerate(layout.encode(samples), start)
    return [Frame(Kind.DATA, 7, SECOND, 20_000 * k, payload).to_bytes() for k, payload in payloads]


def decode(*pieces):
    reader, decoder = FrameReader(), StreamDecoder()
    return [batch for piece in pieces for batch in decoder.take(reader.feed(piece))]


def test_the_start_command_is_the_standards_example():
    frame = Frame(Kind.COMMAND, 7734, 0x44856030, 0x0F0BBFD0, Command.START.to_bytes(2))
    assert frame.to_bytes().hex() == "aa4100121e36448560300f0bbfd00002ce00"  # IEEE C37.118.2-2011, annex D
    assert FrameReader().feed(command_frame(Command.STOP, 5, SECOND))[0].payload == b"\0\1"


def test_integers_are_scaled_and_their_frequency_is_a_deviation():
    names = b"".join(name.ljust(16) for name in (b"VA", b"IA", b"MW", *[b"breaker"] * 16))
    units = struct.pack(">4I", 915_527, 0x0100_0000 + 45_776, 1, 0)
    station = b"Yard".ljust(16) + struct.pack(">5H", 3, 0b0001, 2, 1, 1) + names + units + struct.pack(">2H", 0, 1)
    configuration = Frame(Kind.CFG2, 7, SECOND, 0, struct.pack(">IH", 2**24 - 1, 1) + station + struct.pack(">h", -5))
    payload = struct.pack(">H Hh Hh hh h H", 0, 40_000, -15_708, 1000, 0, -2500, 0, 77, 0xFFFF)
    data = Frame(Kind.DATA, 7, SECOND, 0x0B00_0000 + 2**23, payload)  # the top byte is the time's quality
    (batch,) = decode(configuration.to_bytes(), data.to_bytes())
    assert batch.layout.configuration.rate == 0.2
    assert batch.time[0] - SECOND == pytest.approx(0.5, abs=1e-6)
    assert batch.samples.phasors[0] == pytest.approx([-366_210.8j, 457.76], rel=1e-5)
    assert (batch.samples.frequency.item(), batch.samples.analogs.item()) == (57.5, 77)


@pytest.mark.parametrize("stat, is_valid", [(0x0800, True), (0x0200, True), (0x8000, False), (0x2000, False)])
def test_stat_is_read_by_its_bits(stat, is_valid):
    (batch,) = decode(configuration_bytes(PLAIN) + b"".join(data_bytes(PLAIN, 3, stat)))
    assert np.isfinite(batch.layout.valid_phasors(batch.samples)).all() == is_valid


def test_a_long_cfg3_is_sent_in_parts_and_put_together():
    long_names = tuple(Signal(f"feeder {k} " + "é" * 80, 2.0, 0.5, component="b") for k in range(400))
    configuration = replace(PLAIN, stations=(Station("A", 1, long_names),))
    assert len(encode_configuration(configuration, Frame(Kind.CFG3, 7, 0, 0, b"", 2))) == 2
    (batch,) = decode(configuration_bytes(configuration, Kind.CFG3), *data_bytes(configuration, 1, value=3))
    assert batch.layout.configuration == configuration
    assert batch.samples.phasors == pytest.approx(np.full((1, 400), 3), rel=1e-6)


def test_data_wait_for_their_configuration_also_when_it_changes():
    wider = replace(PLAIN, stations=(*PLAIN.stations, Station("B", 2, (Signal("V_6"),))))
    pieces = [*data_bytes(PLAIN, 4), configuration_bytes(PLAIN), *data_bytes(wider, 3), configuration_bytes(wider)]
    assert [batch.samples.phasors.shape for batch in decode(*pieces)] == [(4, 2), (3, 3)]


def test_a_change_of_scale_alone_is_seen_in_stat():
    before, after = (
        replace(PLAIN, stations=(Station("A", 1, (Signal("V_4", scale),), has_float_phasors=False),))
        for scale in (1, 4)
    )
    pieces = [configuration_bytes(before), *data_bytes(before, 2, 0, 400), *data_bytes(after, 2, 0x0400, 400)]
    batches = decode(*pieces, configuration_bytes(after))
    assert np.concatenate([batch.samples.phasors for batch in batches]).ravel() == pytest.approx([400] * 4)


@given(st.lists(st.integers(0, 700), max_size=30))
def test_how_the_bytes_are_split_does_not_matter(cuts):
    whole, edges = configuration_bytes(PLAIN) + b"".join(data_bytes(PLAIN, 12)), [0, *sorted(cuts), None]
    batches = decode(*(whole[a:b] for a, b in zip(edges, edges[1:], strict=False)))
    assert np.concatenate([batch.time for batch in batches]) - SECOND == pytest.approx(np.arange(12) / 50, abs=1e-6)


@settings(max_examples=300)
@given(st.integers(0, 9), st.integers(0, 41), st.integers(1, 255))
def test_a_damaged_byte_costs_one_frame(frame, place, flip):
    frames, reader = [bytearray(encoded) for encoded in data_bytes(PLAIN, 11)], FrameReader()
    frames[frame][place] ^= flip
    found = [decoded.fraction // 20_000 for piece in frames for decoded in reader.feed(bytes(piece))]
    assert (found, reader.damaged) == ([k for k in range(11) if k != frame], 1)


@settings(max_examples=300)
@given(st.sampled_from([Kind.CFG2, Kind.CFG3]), st.dictionaries(st.integers(0, 99), st.integers(0, 255)), st.binary())
@pytest.mark.filterwarnings("ignore::grid.DataWarning")
def test_any_bytes_give_frames_or_a_clear_error(tmp_path_factory, kind, changes, junk):
    """The changed configuration has a good checksum, so that it reaches the decoder."""
    (frame,) = FrameReader().feed(configuration_bytes(PLAIN, kind))
    payload = bytes(changes.get(k, byte) for k, byte in enumerate(frame.payload))
    noise = [Frame(Kind.DATA, 7, SECOND, 0, (junk * 26)[:26]).to_bytes(), junk]
    file = tmp_path_factory.getbasetemp() / "any.bin"
    file.write_bytes(b"".join([frame._replace(payload=payload).to_bytes(), *noise, *data_bytes(PLAIN, 9, start=1)]))
    try:
        assert len(grid.read_recording(file).time) >= 9
    except grid.InputError as error:
        assert "any.bin" in str(error)


def test_a_flood_of_false_starts_or_of_unexplained_data_holds_little():
    reader, decoder, frames = FrameReader(), StreamDecoder(), b"".join(data_bytes(PLAIN, 500))
    for _ in range(10):
        assert reader.feed(b"\xaa\x01\xff\xff" * 4096) == []
        assert len(reader._buffer) < 2**16
    for _ in range(30):
        assert decoder.take(reader.feed(frames)) == []
    assert len(decoder.take(reader.feed(configuration_bytes(PLAIN)))[0].time) == 5000
    assert decoder.discarded == 10_000


@pytest.mark.parametrize("stats", [["0", "2048", "32768", "8192"], ["0x0000", "0x0800", "0x8000", "0x2000"]])
def test_a_files_stat_is_read_by_its_bits_and_its_status_as_before(tmp_path, stats):
    rows = [f"{k / 10},1.0,5.0,{stat},{k}" for k, stat in enumerate(stats)]
    (tmp_path / "a.csv").write_text("\n".join(["time,m,a,STAT,flag", *rows]))
    pair = 'magnitude = "m"\nangle = "a"'
    (tmp_path / "m.toml").write_text(
        f'[[channels]]\nname = "V_1"\n{pair}\nstat = "STAT"\n[[channels]]\nname = "V_2"\n{pair}\nstatus = "flag"'
    )
    recording = grid.read_recording(tmp_path / "a.csv", channel_map=grid.read_channel_map(tmp_path / "m.toml"))
    assert np.isfinite(recording.phasors).T.tolist() == [[True, True, False, False], [True, False, False, False]]


def test_three_phases_of_a_stream_give_their_positive_sequence(wscc9):
    """Beside a current that is sent whole. The unbalance drops out, and a lost phase loses only its own channel."""
    layout = DataLayout(Configuration(1000, 50.0, (Station("A", 1, (*map(Signal, ("VA", "VB", "VC")), PHASORS[1])),)))
    lag = np.exp(-2j * np.pi / 3 * np.arange(3))
    frames = np.tile(np.r_[(1 + 0.2j) * lag + 0.1 * lag.conj() + 0.05, 0.5j], (2, 1))
    frames[1, 1] = np.nan
    batch = Batch(layout, np.zeros(2), Samples(np.zeros((2, 1), int), frames, np.zeros((2, 1)), np.zeros((2, 0))))
    labels = column_labels(layout.configuration, True)
    a, b, c = (tuple(labels[first : first + 2]) for first in (1, 3, 5))
    channel_map = grid.ChannelMap((grid.MappedChannel("V_4", *a, phase_b=b, phase_c=c, shift=90),))
    channels = StreamChannels(batch, wscc9, channel_map, ["V_4", "I_4_5_1"])
    found = dict(zip(channels.names, channels.phasors(batch).T, strict=True))
    assert found["V_4"][0] == pytest.approx(1j * (1 + 0.2j)) and np.isnan(found["V_4"][1])
    assert found["I_4_5_1"] == pytest.approx([0.5j, 0.5j])
