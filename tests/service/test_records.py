"""Many small records: in batches, and as many calls at once."""

import asyncio
import threading

import pytest

import fecstream
from fecstream_codecs.base.report import UNKNOWN_END
from fecstream_proto import fec_pb2 as pb, fec_pb2_grpc
from serving import OpenStream, connect, refusal, server_here
from support import MIB, eventually, flipped, random_bytes, started_server

RECORDS = [random_bytes(size, size) for size in (0, 1, 200, 200, 5000, 300_000, 7)]


def calls(rises, method):
    return sum(n for name, n in rises.items() if "handled" in name and f'"{method}"' in name)


@pytest.mark.parametrize(
    ("pipeline", "raw"), [("default", False), ("repeat(31)", False), ("rs(15,11)", True)]
)
def test_batches_give_the_local_bytes_and_reports(client, pipeline, raw):
    records = RECORDS + [random_bytes(100, seed) for seed in range(1200)]
    blobs = client.encode_many(iter(records), pipeline, raw=raw)
    assert blobs == [fecstream.encode(record, pipeline, raw=raw) for record in records]
    blobs[2] = flipped(blobs[2], [len(blobs[2]) // 2], 1)
    found = client.decode_many(blobs, pipeline, raw=raw)
    expected = (fecstream.recover(blob, pipeline, raw=raw) for blob in blobs)
    assert [(r.data, r.report.summary()) for r in found] == [
        (r.data, r.report.summary()) for r in expected
    ]


def test_a_lost_record_fails_no_other_and_is_counted_once(server, client):
    good, large = fecstream.encode(RECORDS[4]), bytes(MIB)
    with server.rises() as rises:
        found = client.decode_many([good, good[3000:], b"", good[3000:], large, good])
    assert [r.report.status for r in found] == ["clean", *["lost"] * 4, "clean"]
    assert found[0].data == found[-1].data == RECORDS[4]
    assert found[1].report.lost_ranges == [(0, 5000)]
    assert found[4].report.lost_ranges == [(0, UNKNOWN_END)]
    assert rises['fecstream_groups_total{outcome="lost"}'] == 2
    assert client.encode_many([]) == client.decode_many([]) == []
    with pytest.raises(TypeError, match="list of records"):
        client.encode_many(b"one record")


def test_a_bare_client_gets_no_part_of_a_lost_record_unless_it_asks(server):
    blob = fecstream.encode(random_bytes(2_000_000))[500_000:]
    with connect(server.address) as channel:
        decode = fec_pb2_grpc.FecServiceStub(channel).DecodeMessages
        for salvage, size in (False, 0), (True, 2_000_000):
            (result,) = decode(
                pb.DecodeMessagesRequest(config={"salvage": salvage}, blobs=[blob])
            ).results
            assert (len(result.data), result.report.status) == (size, pb.STATUS_LOST)


def test_huge_requests_and_replies_are_refusals_that_the_operator_sees(server):
    with connect(server.address) as channel, server.rises() as rises:
        stub = fec_pb2_grpc.FecServiceStub(channel)
        for call, request, reason in [
            (stub.EncodeMessages, pb.EncodeMessagesRequest(records=[b""] * 10_001), "REQUEST_SIZE"),
            (
                stub.EncodeMessages,
                pb.EncodeMessagesRequest(records=[bytes(400)] * 9000),
                "REPLY_SIZE",
            ),
            (stub.EncodeMessage, pb.EncodeMessageRequest(data=bytes(5 * MIB)), "REQUEST_SIZE"),
            (stub.EncodeMessage, pb.EncodeMessageRequest(data=bytes(3_600_000)), "REPLY_SIZE"),
        ]:
            assert refusal(lambda: call(request))[1] == reason  # noqa: B023
        assert stub.EncodeMessage(pb.EncodeMessageRequest(data=bytes(3_500_000))).total.length
    assert rises['fecstream_refusals_total{reason="request_size"}'] == 2
    assert rises['fecstream_refusals_total{reason="reply_size"}'] == 2


def test_gathered_small_calls_are_unary_and_take_no_thread_each(server):
    async def work():
        async with fecstream.AsyncClient(server.address) as client:
            before, most = threading.active_count(), 0
            gathered = asyncio.gather(*(client.encode(b"%178d" % n) for n in range(600)))
            while not gathered.done():
                most = max(most, threading.active_count() - before)
                await asyncio.sleep(0.005)
            return gathered.result(), most

    with server.rises() as rises:
        blobs, threads = asyncio.run(work())
    assert blobs == [fecstream.encode(b"%178d" % n) for n in range(600)]
    assert (calls(rises, "EncodeMessage"), calls(rises, "Encode"), threads < 5) == (600, 0, True)


def test_calls_wait_their_turn_at_a_busy_server_up_to_their_deadline():
    async def work(address):
        async with fecstream.AsyncClient(address) as client:
            sizes = [100, 400_000] * 20
            return sizes, await asyncio.gather(*(client.encode(bytes(size)) for size in sizes))

    with server_here(max_streams=8) as server:
        sizes, blobs = asyncio.run(work(server.address))
        assert blobs == [fecstream.encode(bytes(size)) for size in sizes]
    with server_here(max_streams=1) as server, connect(server.address) as channel:
        stream, client = OpenStream(channel), fecstream.Client(server.address)
        with client, pytest.raises(fecstream.ServerError) as caught:
            client.encode(b"late", timeout=0.5)
        assert caught.value.reason == "BUSY" or caught.value.code.name == "DEADLINE_EXCEEDED"
        assert server.scrape()['fecstream_refusals_total{reason="busy"}'] > 1
        stream.finish()


def test_a_client_reads_its_token_file_again_when_it_is_refused(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    ours.write_text("old")
    theirs.write_text("new")
    with server_here(token_file=theirs) as server:
        one, other = (fecstream.Client(server.address, token_file=ours) for _ in range(2))
        with one, other:
            with pytest.raises(fecstream.ServerError, match="UNAUTHENTICATED"):
                one.encode(b"data")
            ours.write_text("new")
            assert one.encode(b"data") == other.encode_stream([b"da", b"ta"]).read()


@pytest.mark.slow
def test_the_log_names_a_client_that_sends_without_reading():
    steps = [{"config": {}}, *[{"data": bytes(MIB)}] * 32, {"finish": {}}]
    with started_server("--idle-timeout", "1s") as server, connect(server.address) as channel:
        call = fec_pb2_grpc.FecServiceStub(channel).Encode(pb.EncodeRequest(**s) for s in steps)
        eventually(lambda: server.events("call"))
        assert "must read replies while it sends" in server.events("call")[0]["message"]
        call.cancel()
