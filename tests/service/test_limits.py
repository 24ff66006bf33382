"""Each limit refuses with the right status, and leaves the server working for others."""

import itertools
import threading
import time

import grpc
import pytest

import fecstream
from fecstream_proto import fec_pb2 as pb, fec_pb2_grpc
from fecstream_server.calls.turns import TurnQueue
from serving import SERVING, OpenStream, connect, health_of, refusal, server_here
from support import MIB, damaged, eventually, random_bytes, started_server

RESERVED = "fecstream_memory_reserved_bytes"
BUSY, LIMIT = ("RESOURCE_EXHAUSTED", "BUSY"), ("RESOURCE_EXHAUSTED", "LIMIT")


@pytest.mark.parametrize(
    ("setting", "value", "pipeline"),
    [
        ("max_group", "2MiB", "rs(255,223,depth=9000)"),
        ("max_pipeline_length", 50, "|".join(["crc(crc-8,100)"] * 4)),
        ("max_tables", "100KiB", "rs(255,127)"),
        ("max_work", "10ms", "rs(255,127)"),
        ("max_memory", "32MiB", "rs(255,223,depth=20000)"),
    ],
)
def test_a_costly_pipeline_is_refused_in_a_config_and_inside_data(setting, value, pipeline):
    encoder = fecstream.Encoder(pipeline)
    hidden = fecstream.encode(b"harmless") + encoder.feed(b"x") + encoder.flush() + encoder.finish()
    with server_here(**{setting: value}) as server, fecstream.Client(server.address) as client:
        for call in (
            lambda: client.encode(b"x", pipeline),
            lambda: client.encode_stream([b"x"], pipeline, raw=True).read(),
            lambda: client.decode(b"x", pipeline, raw=True),
            lambda: client.decode(hidden),
            lambda: client.recover(hidden),
        ):
            with pytest.raises(fecstream.ServerError, match=f"RESOURCE_EXHAUSTED: .*{setting}"):
                call()
        assert client.decode(client.encode(b"fine")) == b"fine"
        assert server.scrape()['fecstream_refusals_total{reason="limit"}'] == 5


def test_a_message_past_the_limit():
    with server_here(max_message="1MiB") as server, connect(server.address) as channel:
        stub, large = fec_pb2_grpc.FecServiceStub(channel), bytes(2 * MIB)
        requests = pb.EncodeRequest(config={}), pb.EncodeRequest(data=large)
        assert refusal(lambda: list(stub.Encode(iter(requests))))[0] == "RESOURCE_EXHAUSTED"
        request = pb.EncodeMessageRequest(data=large)
        assert refusal(lambda: stub.EncodeMessage(request))[0] == "RESOURCE_EXHAUSTED"
        with fecstream.Client(server.address) as client:
            assert client.decode(client.encode(large)) == large


def test_one_client_gets_only_its_share_of_streams_and_health_answers_at_the_limit():
    with (
        server_here(max_streams=40) as server,
        connect(server.address) as greedy,
        connect(server.address) as modest,
        connect(server.address) as late,
    ):
        streams = [OpenStream(greedy) for _ in range(30)]
        assert refusal(lambda: OpenStream(greedy)) == BUSY
        streams += [OpenStream(modest) for _ in range(10)]
        assert refusal(lambda: OpenStream(late)) == BUSY
        assert health_of(server.address) == SERVING
        assert streams.pop().finish() == OpenStream(late).finish() == grpc.StatusCode.OK


def test_memory_is_reserved_and_given_back():
    with (
        server_here(max_memory="32MiB", client_share="100%") as server,
        connect(server.address) as channel,
    ):
        streams = [OpenStream(channel), OpenStream(channel)]
        assert refusal(lambda: OpenStream(channel)) == BUSY
        assert 16 * MIB < server.scrape()[RESERVED] <= 32 * MIB
        streams[0].finish()
        streams[1].call.cancel()
        eventually(lambda: server.scrape()[RESERVED] == 0)


def test_input_kept_while_seeking_a_descriptor_counts_as_memory():
    with server_here(max_memory="32MiB") as server, connect(server.address) as channel:
        junk = itertools.repeat(pb.DecodeRequest(data=random_bytes(MIB)), 20)
        requests = itertools.chain([pb.DecodeRequest(config={})], junk)
        assert refusal(lambda: list(fec_pb2_grpc.FecServiceStub(channel).Decode(requests))) == LIMIT


def test_idle_calls_end_and_free_their_places():
    release, chunk = threading.Event(), pb.EncodeRequest(data=bytes(MIB))
    with server_here(idle_timeout="0.3s") as server, connect(server.address) as channel:
        stub, silence = fec_pb2_grpc.FecServiceStub(channel), iter(release.wait, True)
        never_reads = stub.Encode(iter([pb.EncodeRequest(config={}), *[chunk] * 100]))
        never_asks = channel.stream_stream("/fecstream.v1.FecService/EncodeMessage")(silence)
        assert refusal(lambda: list(OpenStream(channel).call)) == ("DEADLINE_EXCEEDED", "IDLE")
        eventually(lambda: server.scrape()[RESERVED] == 0)
        assert server.scrape()['fecstream_refusals_total{reason="idle"}'] == 3
        for call in never_reads, never_asks:
            assert refusal(lambda call=call: list(call))[0] == "CANCELLED"
        release.set()


def test_a_slow_but_steady_stream_is_not_idle():
    def trickle():
        for _ in range(8):
            time.sleep(0.2)
            yield b"drop"

    with server_here(idle_timeout="1s") as server, fecstream.Client(server.address) as client:
        assert fecstream.decode(client.encode_stream(trickle()).read()) == b"drop" * 8


def test_a_costly_client_starves_neither_others_nor_health():
    pipeline = "rs(255,55,depth=32768)"
    word_for_word = damaged(fecstream.encode(bytes(55 * 32768), pipeline, raw=True), "bsc(0.04)")
    slow = 'fecstream_group_duration_seconds_count{operation="decode"}'
    with (
        started_server("--threads", 1, "--drain-timeout", 0) as server,
        fecstream.Client(server.address) as costly,
        fecstream.Client(server.address) as modest,
    ):
        chunks = [word_for_word] * 1000
        streams = [costly.decode_stream(chunks, pipeline, raw=True, salvage=True) for _ in range(4)]
        threads = [threading.Thread(target=discard, args=[stream]) for stream in streams]
        for thread in threads:
            thread.start()
        eventually(lambda: server.scrape()[slow] >= 1)
        with server.rises() as rise:
            for _ in range(20):
                assert modest.encode(b"small") == fecstream.encode(b"small")
        assert health_of(server.address) == SERVING
        for stream in streams:
            stream.close()
        for thread in threads:
            thread.join()
    # In one queue, each small call would have waited for a slow group or more.
    assert rise.get(slow, 0) < 10


def discard(stream):
    with pytest.raises(fecstream.ServerError, match="CANCELLED"):
        for _ in stream:
            pass


def test_waiting_clients_take_turns():
    turns, order, threads = TurnQueue(1), [], []

    def visit(client):
        turns.enter(client)
        order.append(client)
        turns.leave()

    turns.enter("first")
    for client in "aaab":
        threads.append(threading.Thread(target=visit, args=[client]))
        threads[-1].start()
        eventually(lambda: sum(map(len, turns._waiting.values())) == len(threads))
    turns.leave()
    for thread in threads:
        thread.join()
    assert "".join(order) == "abaa"
