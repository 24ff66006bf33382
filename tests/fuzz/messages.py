"""Any order of any messages, to a real server on loopback."""

import atexit
import contextlib
import functools
import logging

import grpc

import fecstream
from fecstream.remote import wire
from fecstream_codecs.engine import StreamDecoder, StreamEncoder
from fecstream_proto import fec_pb2 as pb
from fuzz.forgery import forged_token
from serving import connect, server_here

PIPELINES = "", "rs(15,11)", "hamming(7,4)|interleave(8)", "frame(16)", "rs(1,2)", "archive"
BLOB = fecstream.encode(b"fuzz" * 300, "rs(15,11)")


@functools.cache
def _channel():
    logging.disable(logging.WARNING)  # Each loss would be logged.
    stack = contextlib.ExitStack()
    atexit.register(stack.close)
    server = stack.enter_context(server_here(max_work="20ms", metrics="off"))
    return stack.enter_context(connect(server.address))


@functools.cache
def _tokens():
    encoder = StreamEncoder("rs(15,11)", checkpoints=True)
    (written,) = *encoder.feed_portions(b"x"), *encoder.flush_portions()
    (read,) = StreamDecoder(checkpoints=True).feed_portions(written.data)
    return written.checkpoint.token, read.checkpoint.token


def _config(choose, decodes):
    config = {"pipeline": choose.pick(PIPELINES), "raw": choose.chance(0.3)}
    config["checkpoints"] = choose.chance(0.5)
    if choose.chance(0.25):
        config["resume"] = forged_token(choose, _tokens()[decodes ^ choose.chance(0.1)])
    if decodes:
        config |= {"salvage": choose.chance(0.5), "soft": choose.field(0, 3)}
    return config


def message_order(choose):
    method = choose.pick(["Encode", "Decode"] * 3 + ["EncodeMessage", "DecodeMessage", "ListCodes"])
    decodes, config = "Decode" in method, _config(choose, "Decode" in method)
    kind = pb.DecodeRequest if decodes else pb.EncodeRequest
    data = choose.harm(BLOB) if decodes else choose.data(3000)
    steps = [{"config": config}, *({"data": part} for part in choose.chunks(data)), {"finish": {}}]
    for _ in range(choose.below(3)):
        extra = choose.pick([{"flush": {}}] * 3 + [{"finish": {}}, {"config": config}, {}, None])
        at = choose.below(len(steps) + 1)
        steps[at : at + choose.chance(0.2)] = [extra]
    # A request with no field set is still protobuf, unlike the bytes that stand for None.
    requests = [
        b"\xff" + choose.take(6) if step is None else kind(**step).SerializeToString()
        for step in steps[: len(steps) - choose.chance(0.1)]
    ]
    if "Message" in method:  # Its one request has the fields of a stream's first two.
        requests = [b"".join(requests[:2]), *requests[2 : 2 + choose.below(2)]]
    call = _channel().stream_stream(f"/fecstream.v1.FecService/{method}")
    try:
        replies = list(call(iter(requests), timeout=120))
    except grpc.RpcError as failure:
        assert wire.reason(failure) != "INTERNAL"
        assert wire.reason(failure) or failure.code() == grpc.StatusCode.DATA_LOSS, failure
        return failure.code().name
    if method in ("Encode", "Decode"):
        _check_stream(steps[: len(requests)], replies, decodes)
    return "OK"


def _check_stream(steps, replies, decodes):
    """A stream that ends well had its messages in order, and an encoder's output holds its data."""
    opening, *body = steps[: steps.index({"finish": {}})]
    assert opening.keys() == {"config"}
    assert all(step and step.keys() <= {"data", "flush"} for step in body)
    if not (decodes or opening["config"]["raw"] or "resume" in opening["config"]):
        output = b"".join(pb.EncodeResponse.FromString(reply).data for reply in replies)
        assert fecstream.decode(output) == b"".join(step.get("data", b"") for step in body)
