"""Whole pipelines, beside the speed that their stages predict when each runs alone. One core."""

import copy
from functools import partial

import fecstream
from benchmarks.measure import MIB, Row, fastest, random_bytes
from fecstream_codecs.base.buffers import as_bytes
from fecstream_codecs.base.output import joined
from fecstream_codecs.formats.raw import RawDecoder, RawEncoder

PIPELINES = (
    "crc(crc-16/modbus,64) | hamming(7,4) | interleave(512)",
    "rs(255,223) | interleave(512)",
    "bch(4200,4096) | interleave(8) | ldpc(wifi,1944,1620)",
    "rs(255,239) | crc(crc32c,255) | secded(72,64)",
    "voyager",
    "ccsds",
    "dvb-s",
)
ONLY_FRAMES = "frame(4096,crc32c)"


def alone(engine, pipeline, stage, data):
    """Some stages cannot be written without the one before, so the pipeline is cut down."""
    single = copy.copy(pipeline)
    single.stages = (stage,)
    coder = engine(single)
    parts = (
        portion.data
        for portions in (coder.feed(as_bytes(data)), coder.finish())
        for portion in portions
    )
    return joined(parts)


def beside_its_stages(text, size=MIB, seconds=1.0):
    pipeline, data = fecstream.Pipeline(text), random_bytes(size)
    coded, encoders, decoders = data, [], []
    for stage in pipeline.stages:
        encoders.append(partial(alone, RawEncoder, pipeline, stage, coded))
        coded = encoders[-1]()
        decoders.append(partial(alone, RawDecoder, pipeline, stage, coded))
    raw, blob = fecstream.encode(data, text, raw=True), fecstream.encode(data, text)
    assert fecstream.decode(raw, text, raw=True)[:size] == fecstream.decode(blob) == data
    framed = fecstream.encode(coded, ONLY_FRAMES)
    for direction, given, container, stages, frames in (
        ("encode", data, data, encoders, partial(fecstream.encode, coded, ONLY_FRAMES)),
        ("decode", raw, blob, decoders, partial(fecstream.decode, framed)),
    ):
        code = getattr(fecstream, direction)
        wholes = partial(code, given, text, raw=True), partial(code, container, text)
        bare, whole, framing, *parts = fastest(*wholes, frames, *stages, seconds=seconds)
        for form, taken, predicted in (
            ("raw", bare, sum(parts)),
            ("container", whole, sum(parts) + framing),
        ):
            work = f"`{text}` {direction}, {form}"
            yield Row(work, size / taken / 1e6, "its stages", size / predicted / 1e6, 0.5)


def rows():
    for text in PIPELINES:
        yield min(beside_its_stages(text), key=lambda row: row.ratio)
