"""From every checkpoint, a new engine gives just what the unbroken one went on to give."""

import pytest
import xxhash
from hypothesis import given, strategies as st

import fecstream
from fecstream import FLUSH
from fecstream.in_process import run
from fecstream_codecs.base.errors import CheckpointError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.engine import StreamDecoder, StreamEncoder
from serving import in_chunks
from support import GROUP, KIB, MIB, damaged, overwritten, random_bytes

DATA = random_bytes(4 * GROUP + 1000)
FRAME = 4096 + 32


def shown(portions):
    return [(bytes(portion.data), portion.gap, portion.report) for portion in portions]


def chunks_from(offset, chunks):
    for chunk in chunks:
        if chunk is FLUSH:
            yield from [FLUSH] * (offset == 0)
        else:
            yield chunk[offset:]
            offset = max(0, offset - len(chunk))


def check_every_checkpoint(make, chunks):
    """Returns how many there were."""
    portions = list(run(make(), chunks))
    marked = [index for index, portion in enumerate(portions) if portion.checkpoint]
    for index in marked:
        offset, token = portions[index].checkpoint
        (engine := make()).resume(token)
        assert shown(run(engine, chunks_from(offset, chunks))) == shown(portions[index + 1 :])
    return len(marked)


def salvaging():
    return StreamDecoder(options=DecodeOptions(salvage=True), checkpoints=True)


def test_encoding():
    chunks = [DATA[:5], FLUSH, FLUSH, DATA[: 2 * GROUP], FLUSH, *in_chunks(DATA)]
    assert check_every_checkpoint(lambda: StreamEncoder(checkpoints=True), chunks) == 7


@pytest.mark.parametrize(
    "channel",
    [
        "bsc(0)",
        "bsc(1e-3)",
        "burst(100KiB,every=1MiB)",
        "burst(400KiB,every=2MiB)",
        "bsc(1e-4) | slip(1e-6)",
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_decoding_through_damage(channel, seed):
    received = damaged(fecstream.encode(DATA), channel, seed)
    assert check_every_checkpoint(salvaging, in_chunks(received)) >= 3


def test_decoding_with_groups_gone_repeated_and_entangled():
    blob, edge = fecstream.encode(DATA), len(StreamEncoder().feed(DATA[: GROUP + 1]))
    before, after = blob[edge - 3 * FRAME : edge], blob[edge : edge + 3 * FRAME]
    for received in (
        blob[:edge] + blob[3 * edge :],
        blob[: 2 * edge] + blob[edge:],
        blob[: edge + 50 * KIB] + blob[edge - 50 * KIB :],
        overwritten(blob, edge - 3 * FRAME, after + before),
        blob[: 3 * edge + 9],
    ):
        assert check_every_checkpoint(salvaging, in_chunks(received)) >= 2


def test_decoding_containers_one_after_another():
    parts = [fecstream.encode(DATA[:size], "light") for size in (10, 10, MIB + 1, MIB + 1, 0)]
    received = b"".join([*parts[:3], b"junk" * 100, *parts[3:], b"tail"])
    assert check_every_checkpoint(salvaging, [*in_chunks(received, 100 * KIB), FLUSH]) >= 6


def test_a_loss_before_the_checkpoint_still_stops_the_output():
    received = overwritten(fecstream.encode(DATA), 200 * KIB, bytes(300 * KIB))
    offset, token = list(StreamDecoder(checkpoints=True).feed_portions(received))[1].checkpoint
    (decoder := StreamDecoder()).resume(token)
    assert decoder.feed(received[offset:]) == b""
    with pytest.raises(fecstream.UncorrectableError):
        decoder.finish()


def test_a_token_fits_only_its_own_kind_of_stream():
    token = next(StreamEncoder(checkpoints=True).feed_portions(DATA)).checkpoint.token
    for engine, offered in (
        (StreamEncoder("light"), token),
        (StreamEncoder(raw=True), token),
        (StreamDecoder(), token),
        (StreamEncoder(), token[:-1]),
        (StreamEncoder(), overwritten(token, 10, b"\x07")),
    ):
        with pytest.raises(CheckpointError):
            engine.resume(offered)


@given(st.integers(1, 160), st.binary(min_size=1, max_size=3))
def test_any_token_gives_right_bytes_or_a_named_error(position, filling):
    encoder = StreamEncoder("rs(15,11)")
    blob = encoder.feed(b"first") + encoder.flush() + encoder.feed(b"second") + encoder.finish()
    offset, token = next(salvaging().feed_portions(blob)).checkpoint
    content, decoder = overwritten(token[:-8], position, filling), StreamDecoder()
    try:
        decoder.resume(content + xxhash.xxh3_64_digest(content))
        output = decoder.feed(blob[offset:]) + decoder.finish()
    except fecstream.FecError:
        return
    assert output in (b"second", b"")
