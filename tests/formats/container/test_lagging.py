"""Threads go on with a chunk of `bytes` after the call, and write where the next result lies."""

import numpy as np
import pytest

import fecstream
from fecstream_codecs.base import output
from fecstream_codecs.formats.container.reading import shortcut
from fecstream_codecs.formats.container.writing import writer
from support import GROUP, MIB, cut, random_bytes
from two_ways import random_stream

CHUNK = 4 * MIB


@pytest.fixture(autouse=True)
def quick_kernels(monkeypatch):
    """Whatever this machine's speed."""
    for module in shortcut, writer:
        monkeypatch.setattr(module, "outruns_handover", lambda *_: True)


def both_ways(size):
    data = random_bytes(size)
    blob = fecstream.encode(data)
    return (fecstream.Encoder, data, blob), (fecstream.Decoder, blob, data)


def results(coder, source, kind=bytes):
    chunks = (kind(source[at : at + CHUNK]) for at in range(0, len(source), CHUNK))
    return [coder.feed(chunk) for chunk in chunks]


def test_each_result_comes_one_call_later_and_is_not_copied(monkeypatch):
    add, copied = output.Output.add, []

    def counting(self, part):
        if not np.shares_memory(self._room, np.frombuffer(part, np.uint8)):
            copied.append(len(part))
        add(self, part)

    for coder, source, expected in both_ways(7 * CHUNK):
        alone, shared = results(coder(), source[: 6 * CHUNK]), coder(threads=2)
        with monkeypatch.context() as patch:
            patch.setattr(output.Output, "add", counting)
            lagged = [*results(shared, source[: 6 * CHUNK]), shared.feed(b"")]
        assert lagged == [alone[0], b"", *alone[1:]]
        assert expected.startswith(b"".join(lagged))
        assert copied == []


def test_a_buffer_that_can_change_is_done_with_when_the_call_returns():
    for coder, source, _ in both_ways(3 * CHUNK):
        assert results(coder(threads=2), source, bytearray) == results(coder(), source)


def test_what_a_flush_has_sent_is_decoded_at_once():
    encoder, decoder = fecstream.Encoder(), fecstream.Decoder(threads=2)
    for seed in range(4):
        message = random_bytes(3 * GROUP + 1000, seed)
        assert decoder.feed(encoder.feed(message) + encoder.flush()) == message


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("kind", [bytes, bytearray])
@pytest.mark.parametrize("size", [3 * CHUNK, 3 * CHUNK - 5000])
def test_all_the_data_before_a_cut_reaches_the_caller(threads, kind, size):
    data, decoder = random_bytes(4 * CHUNK), fecstream.Decoder(threads=threads)
    given = b"".join(results(decoder, fecstream.encode(data)[:size], kind))
    with pytest.raises(fecstream.UncorrectableError) as raised:
        decoder.finish()
    ((lost_from, _),) = raised.value.report.lost_ranges
    assert given + raised.value.output == data[:lost_from]
    if size % CHUNK:  # A short chunk waits for the threads; only the cut group is still to come.
        assert len(raised.value.output) <= GROUP


def any_calls(coder, source, random):
    """Calls that may lag, among all the kinds that may not."""
    points, parts = random.integers(len(source) + 1, size=len(source) // (2 * MIB)), []
    for chunk in cut(source, points.tolist()):
        way = random.choice(["bytes"] * 5 + ["buffer", "out", "pause", "flush"])
        if way == "buffer":
            parts.append(coder.feed(buffer := bytearray(chunk)))
            buffer[:] = bytes(len(buffer))
        else:
            parts.append(coder.feed(chunk, out=bytearray(64 * MIB) if way == "out" else None))
        if way in ("pause", "flush"):
            parts.append(coder.feed(b"") if way == "pause" else coder.flush())
    return b"".join([*parts, coder.finish()])


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 60))]
)
def test_any_calls_on_any_damage_give_what_one_thread_does(seed):
    random = np.random.default_rng(seed)
    data, seen = random.bytes(20 * MIB), []
    blob = bytearray(fecstream.encode(data) + random_stream(random))
    for at in random.integers(len(blob), size=3).tolist():
        end = min(len(blob), at + random.choice([1, 200, 50_000, 400_000]))
        blob[at:end] = random.bytes(end - at)
    for threads in 1, 2, 3:
        encoder = fecstream.Encoder(threads=threads)
        decoder = fecstream.Decoder(salvage=True, threads=threads)
        encoded = any_calls(encoder, data, np.random.default_rng(seed))
        decoded = any_calls(decoder, bytes(blob), np.random.default_rng(seed))
        seen.append((hash(encoded), hash(decoded), decoder.report))
    assert seen[1:] == [seen[0]] * 2
