"""Any order of any messages, to a real server on loopback."""

import atexit
import contextlib
import functools
import logging

import grpc
from google.protobuf.message import DecodeError

import fecstream
from fecstream import FLUSH
from fecstream.in_process import Local
from fecstream.remote import wire
from fecstream_codecs.engine import StreamDecoder, StreamEncoder
from fecstream_codecs.formats.shards.api import split_stream
from fecstream_proto import fec_pb2 as pb
from fuzz.forgery import forged_token
from serving import connect, server_here
from support import random_bytes

PIPELINES = "", "rs(15,11)", "hamming(7,4)|interleave(8)", "frame(16)", "rs(1,2)", "archive"
DATA, FINISH = random_bytes(1200), {"finish": {}}
BLOB = fecstream.encode(DATA, "rs(15,11)")
FLUSHED = (
    Local().encode_stream([DATA[:300], FLUSH, DATA[300:700], FLUSH, DATA[700:]], "live").read()
)
SHARDS = list(map(bytes, next(split_stream([DATA], 2, 1, 1))))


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
    return (_stored_call if choose.chance(0.5) else _coding_call)(choose)


def _replies(method, requests):
    """Or the name of the status, which must be a refusal with a reason, or a loss."""
    call = _channel().stream_stream(f"/fecstream.v1.FecService/{method}")
    try:
        return list(call(iter(requests), timeout=120))
    except grpc.RpcError as failure:
        assert wire.reason(failure) != "INTERNAL"
        assert wire.reason(failure) or failure.code() == grpc.StatusCode.DATA_LOSS, failure
        return failure.code().name


def _disordered(choose, kind, steps):
    """The steps with some added or replaced, and their requests, of which the last may be gone."""
    config = steps[0]
    for _ in range(choose.below(3)):
        flush = [{"flush": {}}] * 3 * hasattr(kind(), "flush")
        at = choose.below(len(steps) + 1)
        steps[at : at + choose.chance(0.2)] = [choose.pick([*flush, FINISH, config, {}, None])]
    # A request with no field set is still protobuf, unlike the bytes that stand for None.
    return [
        b"\xff" + choose.take(6) if step is None else kind(**step).SerializeToString()
        for step in steps[: len(steps) - choose.chance(0.1)]
    ]


def _number(choose, usual):
    return choose.pick([0, 1, 255, 2**32 - 1, choose.below(5000)]) if choose.chance(0.1) else usual


def _stored_call(choose):
    """Whatever ends with OK must have given the true bytes."""
    method = choose.pick(["Verify", "Repair", "Decode", "Locate", "Split", "Join", "Batch"])
    harmed = choose.harm(FLUSHED) if choose.chance(0.7) else FLUSHED
    start = choose.below(len(DATA) + 10)
    wanted = {"start": _number(choose, start), "end": start + choose.below(500)}
    config, inputs, truth = {}, [harmed], None
    if method == "Batch":
        config = _config(choose, decodes := choose.chance(0.5))
        kind = pb.DecodeMessagesRequest if decodes else pb.EncodeMessagesRequest
        request = kind(config=config, **{"blobs" if decodes else "records": [harmed, BLOB, b""]})
        replies = _replies(kind.__name__.removesuffix("Request"), [request.SerializeToString()])
        return replies if isinstance(replies, str) else "OK"
    if method in ("Locate", "Decode"):
        request = pb.LocateRequest(head=harmed, size=_number(choose, len(harmed)), range=wanted)
        if isinstance(replies := _replies("Locate", [request.SerializeToString()]), str):
            return replies
        wire_form = choose.harm(replies[0]) if method == "Locate" else replies[0]
        try:
            located = pb.LocateResponse.FromString(wire_form)
        except DecodeError:
            return "OK"
        config = {field.name: value for field, value in located.ListFields()}
        inputs = [b"".join(harmed[part.start : part.end] for part in located.stretch.parts)]
        span, method = located.stretch.range, "Decode"
        truth = DATA[span.start : span.end] if "stretch" in config else DATA
    elif method == "Repair":
        config, truth = {"has_copy": choose.chance(0.5)}, FLUSHED
        inputs += [choose.harm(FLUSHED)] * (config["has_copy"] ^ choose.chance(0.1))
    elif method == "Split":
        config = {name: _number(choose, 2) for name in ("k", "m", "places")}
        config["pipeline"] = choose.pick([*PIPELINES, "none"])
    elif method == "Join":
        inputs = [choose.pick([one, one, one, choose.harm(one), BLOB]) for one in SHARDS]
        config, truth = {"inputs": _number(choose, len(inputs))}, DATA
        if choose.chance(0.3):
            config["rebuild"], truth = [number := _number(choose, 1)], SHARDS[number % 3]
    kind, steps = getattr(pb, f"{method}Request"), [{"config": config}]
    waiting = {number: choose.chunks(data) or [b""] for number, data in enumerate(inputs)}
    while waiting:
        parts = waiting[number := choose.pick(list(waiting))]
        steps.append({"data": parts.pop(0)})
        if hasattr(kind(), "last"):
            steps[-1] |= {"input": number, "last": not parts and choose.chance(0.8)}
        if not parts:
            del waiting[number]
    steps.append(FINISH)
    requests = (
        _disordered(choose, kind, steps)
        if choose.chance(0.3)
        else [kind(**step).SerializeToString() for step in steps]
    )
    if isinstance(replies := _replies(method, requests), str):
        return replies
    replies = [getattr(pb, f"{method}Response").FromString(reply) for reply in replies]
    assert replies[-1].HasField("total")
    if truth is not None and not replies[-1].total.report.joins:
        assert b"".join(reply.data for reply in replies) == truth
    return "OK"


def _coding_call(choose):
    method = choose.pick(["Encode", "Decode"] * 3 + ["EncodeMessage", "DecodeMessage", "ListCodes"])
    decodes, config = "Decode" in method, _config(choose, "Decode" in method)
    kind = pb.DecodeRequest if decodes else pb.EncodeRequest
    data = choose.harm(BLOB) if decodes else choose.data(3000)
    steps = [{"config": config}, *({"data": part} for part in choose.chunks(data)), {"finish": {}}]
    requests = _disordered(choose, kind, steps)
    if "Message" in method:  # Its one request has the fields of a stream's first two.
        requests = [b"".join(requests[:2]), *requests[2 : 2 + choose.below(2)]]
    if isinstance(replies := _replies(method, requests), str):
        return replies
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
