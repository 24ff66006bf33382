"""Undamaged groups take a shorter way, and nothing but the time may show it."""

import functools

import numpy as np
import pytest

import fecstream
from fecstream_codecs.formats.container.format import batches
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.reading.reader import ContainerDecoder
from support import GROUP, KIB, MIB, UNSEEN_BY_CRC, cut, flipped, random_bytes, run_through
from two_ways import ONE_BLOCK, given, history, layout_of, random_stream, the_long_way

OTHERS = [
    "live",
    "rs(255,223,depth=1024) | frame(1024)",
    "rs(255,223,depth=4096) | frame(4096,crc-12/umts)",
    "rs(255,127,depth=4096)",
    "secded(72,64) | interleave(64)",
    "frame(4096)",
]


@functools.cache
def sample():
    data = random_bytes(8 * GROUP + 5000)
    return data, fecstream.encode(data)


@pytest.mark.parametrize("pipeline", ONE_BLOCK + OTHERS)
def test_the_kernels_write_and_read_what_the_stages_do(pipeline):
    data = random_bytes(3 * MIB + 333)
    blob = fecstream.encode(data, pipeline)
    recovered, layout = fecstream.recover(blob), layout_of(blob)
    full = GroupLabel(0, layout.descriptor.group_size, False)
    assert (batches.block_of(layout, full) is not None) == (pipeline in ONE_BLOCK)
    assert len(blob) == fecstream.encoded_size(len(data), pipeline)
    with the_long_way():
        assert fecstream.encode(data, pipeline) == blob
        assert fecstream.recover(blob) == recovered
    assert (recovered.data, recovered.report.status) == (data, "clean")


def test_a_block_of_many_strips():
    data = random_bytes(31 * MIB)
    blob = fecstream.encode(data, "archive")
    assert fecstream.recover(blob).report.groups == {"clean": 2}
    with the_long_way():
        assert fecstream.encode(data, "archive") == blob


def test_groups_that_end_at_each_edge_of_a_stripe_a_block_and_a_frame():
    edges = [0, 201, 256 - 40, 1024 - 40, 2048 - 40, 4096 - 56, 8192 - 56, GROUP - 4096]
    lengths = [edge + step for edge in edges for step in (-64, -1, 0, 1, 64) if edge + step > 0]
    chunks = [random_bytes(length, length) for length in lengths]

    def encode():
        encoder = fecstream.Encoder()
        return b"".join(encoder.feed(c) + encoder.flush() for c in chunks) + encoder.finish()

    blob = encode()
    data, report = fecstream.recover(blob)
    assert (data, report.status) == (b"".join(chunks), "clean")
    with the_long_way():
        assert encode() == blob


@pytest.mark.parametrize(("threads", "handover_speed"), [(1, 0), (2, 0), (2, 1e12), (5, 1e12)])
@pytest.mark.parametrize("size", [100 * KIB, MIB, 3 * MIB, 20 * MIB])
def test_any_chunks_and_threads_give_the_same_bytes_even_from_one_reused_buffer(
    threads, handover_speed, size, monkeypatch
):
    monkeypatch.setattr(batches, "_HANDOVER_SPEED", handover_speed)
    monkeypatch.setattr(batches, "_LEAST_SHARED_SECONDS", 0 if handover_speed else 1e9)

    def through(coder, source):
        buffer, parts = bytearray(size), []
        for start in range(0, len(source), size):
            chunk = source[start : start + size]
            buffer[: len(chunk)] = chunk
            parts.append(coder.feed(memoryview(buffer)[: len(chunk)]))
            buffer[:] = bytes(size)
        return b"".join(parts) + coder.finish()

    data, blob = sample()
    assert through(fecstream.Encoder(threads=threads), data) == blob
    holed = flipped(blob, [3 * MIB, *range(6 * MIB, 6 * MIB + 5000)])
    for source, repaired in (blob, 0), (holed, 2):
        decoder = fecstream.Decoder(threads=threads)
        assert through(decoder, source) == data
        assert decoder.report.groups["clean"] == 9 - repaired


@pytest.mark.parametrize(("coder", "source"), [(fecstream.Encoder, 0), (fecstream.Decoder, 1)])
def test_groups_that_outrun_a_handover_stay_in_the_callers_thread(coder, source, monkeypatch):
    def sizes(threads):
        engine, buffer = coder(threads=threads), bytearray(sample()[source])
        chunks = [buffer[start : start + MIB] for start in range(0, 7 * MIB, MIB)]
        for chunk in chunks[:3]:
            engine.feed(chunk)
        engine.feed(b"")
        return [len(engine.feed(chunk)) for chunk in chunks[3:]]

    monkeypatch.setattr(batches, "_HANDOVER_SPEED", 0)
    assert sizes(2) == sizes(1)


def test_groups_in_place_are_never_searched_for_and_the_shortcut_comes_back(monkeypatch):
    searched, decode = [], ContainerDecoder._decode

    def noting(self, layout, group, view):
        searched.append(group.label.number)
        return decode(self, layout, group, view)

    monkeypatch.setattr(ContainerDecoder, "_decode", noting)
    data, blob = sample()
    assert fecstream.decode(blob) == data
    assert run_through(fecstream.Decoder(), cut(blob, range(0, len(blob), MIB))) == data
    assert fecstream.decode(flipped(blob, range(MIB, 8 * MIB, 100_000), 1)) == data
    assert searched == []
    holed = flipped(blob, range(2 * MIB + 100 * KIB, 2 * MIB + 110 * KIB))
    assert run_through(fecstream.Decoder(), cut(holed, range(0, len(blob), MIB))) == data
    assert searched == [2, 3]


def test_damage_to_any_kind_of_byte_is_noticed():
    data = random_bytes(GROUP + 10_000)
    blob = fecstream.encode(data)
    layout = layout_of(blob)
    for start, label in (0, (0, GROUP, False)), (layout.full_size, (1, 10_000, True)):
        group = layout.group(GroupLabel(*label))
        frames = start + group.frames[[0, 1, -33, -32, -1]]
        # The marker, the label and its parity, the body's two ends, and the CRC.
        places = np.add.outer(frames, [0, 7, 8, 19, 27, 28, 4123, 4124, 4127]).flatten()
        records = np.add.outer(start + group.records[[0, 1, -1]], [0, 50, layout.records_size - 1])
        damages = [([at], 1) for at in (*places, *records.flatten())]
        # In the header, the data, the padding and the parity.
        unseen = np.add.outer(frames, [28, 28 + 56, 4000]).flatten()
        damages += [(range(at, at + 5), list(UNSEEN_BY_CRC)) for at in unseen]
        for positions, mask in damages:
            recovered = fecstream.recover(flipped(blob, positions, mask))
            assert recovered.data == data
            assert recovered.report.groups == {"clean": 1, "repaired": 1}, positions


def compare_with_searching(seed):
    random = np.random.default_rng(seed)
    blob = random_stream(random)
    chunks = cut(blob, random.integers(2**30, size=random.choice([0, 3, 30])).tolist())
    flushes = (random.random(len(chunks)) < random.choice([0, 0.3])).tolist()
    padded = bool(random.random() < 0.2)
    seen = history(chunks, flushes, checkpoints=True, padded=padded)
    threaded = history(chunks, flushes, threads=2, padded=padded)
    with the_long_way():
        assert history(chunks, flushes, checkpoints=True, padded=padded) == seen
    assert [report for _, report in threaded[-1:]] == [report for _, report in seen[-1:]]
    assert given(threaded) == given(seen)


@pytest.mark.parametrize("seed", [*range(60), 103, 354, 957])
def test_each_call_gives_what_searching_would(seed):
    compare_with_searching(seed)


@pytest.mark.parametrize("seed", [343, 1406])
def test_slips_that_outlast_any_hole_are_judged_alike_in_any_chunks(seed):
    compare_with_searching(seed)
    blob = random_stream(np.random.default_rng(seed))
    decoder = fecstream.Decoder(salvage=True)
    data = run_through(decoder, cut(blob, range(0, len(blob), 1000)))
    assert fecstream.recover(blob) == (data, decoder.report)
