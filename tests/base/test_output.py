"""Results in the caller's buffer, and the memory behind our own."""

import mmap
import pickle

import numpy as np
import pytest

import fecstream
from fecstream_codecs.base.output import Output, Spares
from support import GROUP, MIB, cut, flipped, overwritten, random_bytes

DATA = random_bytes(7 * GROUP + 1234)


@pytest.mark.parametrize("size", [0, 1, 5000, GROUP - 1, GROUP, GROUP + 1, 2 * GROUP, len(DATA)])
def test_a_buffer_of_just_the_right_size_is_filled(size):
    data, out = DATA[:size], bytearray(fecstream.encoded_size(size))
    assert fecstream.encode(data, out=out) == out == fecstream.encode(data)
    back = bytearray(size)
    assert fecstream.decode(out, out=back) == back == data


@pytest.mark.parametrize(
    "make",
    [bytearray, lambda n: np.zeros((n // 8, 2), np.float32), lambda n: mmap.mmap(-1, n)],
    ids=["bytearray", "numpy", "mmap"],
)
def test_the_result_is_a_view_of_any_writable_buffer(make):
    out = make(8 * MIB)
    result = fecstream.decode(flipped(fecstream.encode(DATA), [6 * MIB]), out=out)
    assert (type(result), result == DATA) == (memoryview, True)
    assert np.frombuffer(out, np.uint8).tobytes() == DATA.ljust(8 * MIB, b"\0")


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("raw", [False, True])
def test_streams_take_the_same_buffer_again_and_again(threads, raw):
    out, options = bytearray(9 * MIB), {"raw": raw, "threads": threads}

    def through(coder, source):
        parts = [bytes(coder.feed(c, out=out)) for c in cut(source, [1000, MIB, 5 * MIB])]
        return b"".join([*parts, bytes(coder.feed(b"", out=out)), coder.finish(out=out)])

    blob = through(fecstream.Encoder("rs(255,223,depth=4096)", **options), DATA)
    assert blob == fecstream.encode(DATA, "rs(255,223,depth=4096)", raw=raw)
    assert through(fecstream.Decoder("rs(255,223,depth=4096)", **options), blob) == DATA


def test_lost_bytes_are_zeros_whatever_the_buffer_held():
    blob = overwritten(fecstream.encode(DATA), 6 * MIB + MIB // 2, bytes(MIB // 4))
    data, report = fecstream.recover(blob, out=bytearray(b"\xff" * len(DATA)))
    assert report.lost_ranges == [(6 * GROUP, 7 * GROUP)]
    assert data == DATA[: 6 * GROUP] + bytes(GROUP) + DATA[7 * GROUP :]
    with pytest.raises(fecstream.UncorrectableError):
        fecstream.decode(blob, out=bytearray(len(DATA)))


@pytest.mark.parametrize("room", [0, 100, 3 * MIB])
def test_a_buffer_that_is_too_small_loses_nothing(room):
    encoder = fecstream.Encoder()
    with pytest.raises(fecstream.OutputSizeError, match=f"room for {room:,} bytes") as raised:
        encoder.feed(DATA, out=bytearray(room))
    error = pickle.loads(pickle.dumps(raised.value))
    assert error.output + encoder.finish() == fecstream.encode(DATA)


def test_a_buffer_that_cannot_be_used_is_refused_before_the_input_is():
    encoder, data = fecstream.Encoder(), bytearray(DATA)
    for out in bytes(9 * MIB), np.zeros(18 * MIB, np.uint8)[::2], np.zeros(9, object), "text", 9:
        with pytest.raises(TypeError, match="out must be a writable buffer"):
            encoder.feed(data, out=out)
    with pytest.raises(ValueError, match="out overlaps the input"):
        encoder.feed(memoryview(data)[:MIB], out=memoryview(data)[MIB - 1 :])
    assert (data, encoder.finish()) == (DATA, fecstream.encode(b""))


@pytest.mark.parametrize("expected", [0, MIB, 3 * MIB, 20 * MIB])
@pytest.mark.parametrize("keeps_a_view", [False, True])
def test_the_result_is_right_whatever_was_expected(expected, keeps_a_view):
    output, kept = Output(), []

    def parts():
        yield DATA[:100]
        output.expect(expected)
        for part in cut(DATA[100 : 3 * MIB + 100], [MIB, 2 * MIB]):
            if (place := output.place(0, len(part))) is not None:
                place[:] = np.frombuffer(part, np.uint8)
                kept.extend([place] * keeps_a_view)
            yield part if place is None else place

    result = output.gather(parts())
    for view in kept:
        view[:] = 0
    assert (type(result), result) == (bytes, DATA[: 3 * MIB + 100])


def test_spare_memory_is_used_again_only_when_no_view_of_it_is_left():
    spares = Spares(threads=1)
    view = memoryview(spares.take(MIB)[5:].reshape(1, -1)[0])
    address = np.frombuffer(view, np.uint8).ctypes.data - 5
    other = spares.take(MIB)
    assert other.ctypes.data != address
    del view
    assert spares.take(MIB).ctypes.data == address


def mapped(content):
    memory = mmap.mmap(-1, len(content))
    memory.write(content)
    return memory


@pytest.mark.parametrize("size", [5000, len(DATA)])
def test_an_error_does_not_keep_the_callers_buffers_open(size):
    data, blob = DATA[:size], fecstream.encode(DATA[:size])
    ruined = overwritten(blob, len(blob) // 2, bytes(len(blob) // 3))
    too_small = fecstream.OutputSizeError
    for error, source, room, call in (
        (fecstream.UncorrectableError, ruined, size, fecstream.decode),
        (fecstream.UncorrectableError, ruined, size, lambda blob, out: fecstream.decode(blob)),
        (fecstream.FormatError, data, size, fecstream.recover),
        (too_small, data, size, fecstream.encode),
        (too_small, blob, size - 1, fecstream.decode),
        (too_small, blob, size - 1, fecstream.Decoder().feed),
        (too_small, blob, size - 1, fecstream.Decoder(threads=2).feed),
        (too_small, DATA, 1, fecstream.Encoder(threads=2).feed),
    ):
        # Closing a map raises BufferError while there is a view of it.
        with pytest.raises(error), mapped(source) as memory, mmap.mmap(-1, room) as out:
            call(memory, out=out)
