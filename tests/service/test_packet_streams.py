"""EncodePackets and DecodePackets, and what any live stream needs of a server."""

import asyncio
import itertools
import queue
import signal
import subprocess
import time

import pytest

import fecstream
from fecstream_proto import fec_pb2 as pb, fec_pb2_grpc
from lossy import dropping, numbered, transmit
from serving import connect, free_port, refusal, server_here
from support import FECSTREAM, GROUP, KIB, MIB, eventually, overwritten, random_bytes

MESSAGES = [b"", *numbered(300, 1200), random_bytes(50 * KIB), b""]


def test_either_end_may_be_local(server, client):
    packets = list(client.encode_packets(MESSAGES, loss=0.1, mtu=500, key=b"key"))
    assert max(map(len, packets)) == 500
    assert fecstream.PacketDecoder(b"key").feed_many(dropping(packets, 0.1), 0) == MESSAGES

    sent = [packet for _, packet in transmit(fecstream.PacketEncoder(delay=None), MESSAGES, 0)]
    arrived, local = dropping(sent, 0.3), fecstream.PacketDecoder()
    expected = local.feed_many(arrived, 0) + local.finish()
    with server.rises() as rise:
        stream = client.decode_packets(arrived)
        assert list(stream) == expected
    assert local.report.lost
    assert stream.report.to_dict() == local.report.to_dict()
    assert rise['fecstream_messages_total{outcome="lost"}'] == local.report.messages["lost"]
    assert rise['fecstream_packets_total{outcome="missing"}'] == local.report.packets["missing"]


def test_messages_and_byte_streams_longer_than_a_reply(client):
    data = random_bytes(5 * MIB)
    for byte_stream in False, True:
        sender = fecstream.PacketEncoder(delay=None, byte_stream=byte_stream, together=16)
        got = list(client.decode_packets((sender.feed(data, 0) + sender.finish())[1:]))
        assert (b"".join(got), len(got) == 1) == (data, not byte_stream)


def test_a_byte_stream_never_closes_over_a_hole(client):
    packets = list(client.encode_packets([b"A" * 100_000], delay=None, byte_stream=True))
    got = []
    with pytest.raises(fecstream.UncorrectableError):
        got += client.decode_packets(packets[:10] + packets[50:])
    assert b"".join(got) == b"A" * 13_680
    salvaged = client.decode_packets(packets[:10] + packets[50:], salvage=True).read()
    assert salvaged == b"A" * 13_680 + bytes(54_720) + b"A" * 31_600


def test_a_wrong_key_raises_and_an_unseen_end_crosses(client):
    packets = fecstream.PacketEncoder(key=b"theirs").feed(b"message", 0)
    with pytest.raises(fecstream.UncorrectableError, match="1 packets were refused"):
        list(client.decode_packets(packets, key=b"ours"))
    stream = client.decode_packets(packets, key=b"theirs")
    assert list(stream) == [b"message"]
    assert (stream.report.verified, stream.report.caveats) == (False, (("unseen_end", 1),))


def test_the_server_keeps_the_time_while_the_source_waits(client):
    source, link = queue.SimpleQueue(), queue.SimpleQueue()
    packets = client.encode_packets(iter(source.get, None), delay=0.02)
    source.put(b"message")
    kinds = (packet[0] & 3 for packet in packets)
    assert list(itertools.islice(itertools.dropwhile(bool, kinds), 5)) == [0, 1, 1, 1, 2]

    messages, sender = client.decode_packets(iter(link.get, None)), fecstream.PacketEncoder()
    link.put((sender.feed(b"dropped", 0) + sender.feed(b"waits", 0))[1])
    assert (next(messages), messages.report.lost_ranges) == (b"waits", [(0, 1)])
    for stream, waiting in (packets, source), (messages, link):
        stream.close()
        waiting.put(None)


def test_a_flush_brings_parity_at_once(client):
    packets = list(client.encode_packets([b"a", fecstream.FLUSH, b"b"], delay=60))
    assert [packet[0] & 3 for packet in packets if packet[0] & 3 < 2] == [0, 1, 1, 1] * 2


def test_the_async_client(server):
    async def source():
        for message in MESSAGES:
            yield message

    async def round_trip():
        async with fecstream.AsyncClient(server.address) as client:
            stream = client.decode_packets(client.encode_packets(source(), delay=5))
            return [message async for message in stream], stream.report.messages["clean"]

    assert asyncio.run(round_trip()) == (MESSAGES, len(MESSAGES))


def test_errors_are_those_of_the_local_coders_or_of_the_source(server, client):
    def failing():
        yield b"message"
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        list(client.encode_packets(failing()))
    for settings in {"loss": 1.5}, {"mtu": 10}, {"burst": 0}, {"delay": -1}, {"key": b""}:
        with pytest.raises(fecstream.PipelineError, match=next(iter(settings))):
            list(client.encode_packets([b"message"], **settings))
    config, finish = pb.DecodePacketsRequest(config={}), pb.DecodePacketsRequest(finish={})
    with connect(server.address) as channel:
        call = fec_pb2_grpc.FecServiceStub(channel).DecodePackets
        for requests in [finish], [config], [config, config, finish]:
            assert refusal(lambda r=requests: list(call(iter(r))))[1] == "PROTOCOL"


def test_a_dead_replica_costs_no_message(server):
    with fecstream.Client([f"127.0.0.1:{free_port()}", server.address]) as client:
        for _ in range(2):
            assert list(client.decode_packets(client.encode_packets(iter(MESSAGES)))) == MESSAGES


@pytest.mark.slow
def test_a_quiet_source_outlasts_idle_timeout_and_a_client_that_is_gone_does_not():
    def quiet(first, second):
        yield first
        time.sleep(2.5)
        yield second

    with server_here(idle_timeout="1.5s") as server, fecstream.Client(server.address) as client:
        encoded = client.encode_stream(quiet(b"be", b"fore"))
        packets = client.encode_packets(client.decode_stream(encoded))
        assert list(client.decode_packets(p for p in packets if p[0] & 3 != 2)) == [b"before"]

        command = *FECSTREAM, "encode", "--server", server.address
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as gone:
            try:
                eventually(lambda: server.scrape()['fecstream_streams_active{operation="encode"}'])
                gone.send_signal(signal.SIGSTOP)
                eventually(lambda: server.scrape()['fecstream_refusals_total{reason="idle"}'] == 1)
            finally:
                gone.kill()


def test_a_loss_is_logged_while_the_stream_still_runs(server, client):
    blob = overwritten(fecstream.encode(random_bytes(4 * GROUP)), 100 * KIB, bytes(300 * KIB))
    source, before = queue.SimpleQueue(), len(server.events("loss"))
    source.put(blob[:-MIB])
    stream = client.decode_stream(iter(source.get, None), salvage=True)
    next(stream)
    eventually(lambda: server.events("loss")[before:])
    event = server.events("loss")[before]
    assert (event["level"], event["method"]) == ("warning", "Decode")
    assert event["message"] in (
        "lost: could not recover 1 group (byte range unknown)",
        f"lost: could not recover bytes [0, {GROUP})",
    )
    source.put(None)
    stream.close()
