"""The wire contract, through nothing but generated stubs."""

import queue

import grpc
import pytest
from google.rpc import error_details_pb2
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from grpc_status import rpc_status
from hypothesis import given, strategies as st

import fecstream
from fecstream_proto import bulk, fec_pb2 as pb, fec_pb2_grpc
from support import MIB, ROOT, cli, eventually, flipped, random_bytes

CONFIG, FINISH = pb.EncodeRequest(config={}), pb.EncodeRequest(finish={})
ACTIVE = 'fecstream_streams_active{operation="encode"}'


@pytest.fixture
def channel(server):
    with grpc.insecure_channel(server.address) as connection:
        yield connection


@pytest.fixture
def stub(channel):
    return fec_pb2_grpc.FecServiceStub(channel)


def failure(call):
    with pytest.raises(grpc.RpcError) as caught:
        call()
    return caught.value.code(), rpc_status.from_call(caught.value).details[0]


def test_a_flush_is_answered_while_the_stream_is_open(stub):
    requests = queue.Queue()
    replies = stub.Encode(iter(requests.get, None))
    for request in CONFIG, pb.EncodeRequest(data=b"ping"), pb.EncodeRequest(flush={}):
        requests.put(request)
    assert fecstream.Decoder().feed(next(replies).data) == b"ping"
    requests.put(FINISH)
    assert len(list(replies)) == 1
    requests.put(None)


def test_nothing_after_a_finish_is_read_as_the_proto_says(stub):
    data = pb.EncodeRequest(data=b"one")
    replies = stub.Encode(iter([CONFIG, data, FINISH, data, FINISH]))
    assert b"".join(reply.data for reply in replies) == fecstream.encode(b"one")

    steps = [{"config": {}}, *[{"messages": {"items": [b"one"]}}, {"finish": {}}] * 2]
    replies = stub.EncodePackets(pb.EncodePacketsRequest(**step) for step in steps)
    packets = [packet for reply in replies for packet in reply.packets]
    assert fecstream.PacketDecoder().feed_many(packets, 0) == [b"one"]
    assert "Nothing after it is read" in (ROOT / "proto/fecstream/v1/fec.proto").read_text()


@pytest.mark.parametrize(
    "requests",
    [
        [],
        [pb.EncodeRequest(data=b"x")],
        [CONFIG, CONFIG],
        [CONFIG, pb.EncodeRequest()],
        [CONFIG, pb.EncodeRequest(data=b"x")],
    ],
    ids=["nothing", "no config", "two configs", "empty request", "no finish"],
)
def test_messages_out_of_order(stub, requests):
    code, detail = failure(lambda: list(stub.Encode(iter(requests))))
    assert detail.Unpack(info := error_details_pb2.ErrorInfo())
    assert (code, info.reason) == (grpc.StatusCode.INVALID_ARGUMENT, "PROTOCOL")


def test_a_request_that_is_not_protobuf(channel):
    call = channel.stream_stream("/fecstream.v1.FecService/Encode")
    assert failure(lambda: list(call(iter([b"\xff\xff"]))))[0] == grpc.StatusCode.INVALID_ARGUMENT


def test_a_bad_pipeline_is_an_invalid_argument(stub):
    request = pb.EncodeMessageRequest(config={"pipeline": "\N{SNOWMAN}" * 9000})
    assert failure(lambda: stub.EncodeMessage(request))[0] == grpc.StatusCode.INVALID_ARGUMENT


@pytest.mark.parametrize("salvage", [False, True])
def test_data_loss_carries_the_report(stub, salvage):
    coded = flipped(fecstream.encode(bytes(4000), "crc(crc32,4)", raw=True), range(0, 8000, 16))
    config = {"pipeline": "crc(crc32,4)", "raw": True, "salvage": salvage}
    requests = [
        pb.DecodeRequest(config=config),
        pb.DecodeRequest(data=coded),
        pb.DecodeRequest(finish={}),
    ]
    for call in (
        lambda: list(stub.Decode(iter(requests))),
        lambda: stub.DecodeMessage(pb.DecodeMessageRequest(config=config, data=coded)),
    ):
        code, detail = failure(call)
        assert detail.Unpack(report := pb.Report())
        assert (code, report.status) == (grpc.StatusCode.DATA_LOSS, pb.STATUS_LOST)
        assert (report.uncorrectable_blocks, len(report.lost_ranges)) == (500, 100)
        assert report.lost_ranges[-1].end == 3996


def test_health_and_reflection(channel):
    for service in "", "fecstream.v1.FecService":
        reply = health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(service=service)
        )
        assert reply.status == reply.SERVING
    database = ProtoReflectionDescriptorDatabase(channel)
    assert "fecstream.v1.FecService" in database.get_services()
    assert database.FindFileContainingSymbol("fecstream.v1.FecService").package == "fecstream.v1"


def test_a_stalled_reader_stops_the_sender_and_not_the_health_check(server, channel, stub):
    sent, chunk = [0] * 4, pb.EncodeRequest(data=random_bytes(MIB))

    def requests(index):
        yield CONFIG
        for sent[index] in range(1000):
            yield chunk

    calls = [stub.Encode(requests(index)) for index in range(4)]
    health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=1)
    history = []
    eventually(
        lambda: history.append(sum(sent)) or (history[-1] and history[-10:] == history[-1:] * 10)
    )
    assert max(sent) < 100
    for call in calls:
        call.cancel()
    eventually(lambda: server.scrape()[ACTIVE] == 0)


@pytest.mark.parametrize("taken", ["--listen", "--metrics"])
def test_a_second_server_exits_and_names_the_port(server, taken):
    addresses = {"--listen": "127.0.0.1:0", "--metrics": "127.0.0.1:0"}
    addresses[taken] = server.address if taken == "--listen" else server.metrics_address
    result = cli("serve", *(word for pair in addresses.items() for word in pair), expect=2)
    assert f"{addresses[taken]}: Address already in use" in result.messages


@given(st.binary(max_size=300), st.integers(0, 2**64 - 1), st.booleans())
def test_the_short_cut_for_data_is_ordinary_protobuf(data, gap, with_report):
    rest = pb.DecodeResponse(gap=gap, report={"blocks": 5} if with_report else None)
    whole = pb.DecodeResponse(data=data)
    whole.MergeFrom(rest)
    assert pb.DecodeResponse.FromString(bulk.pack(rest, data)) == whole
    for wire in bulk.pack(rest, data), whole.SerializeToString():
        message, found = bulk.unpack(pb.DecodeResponse, wire)
        assert (found, message.gap, message.report) == (data, gap, rest.report)
