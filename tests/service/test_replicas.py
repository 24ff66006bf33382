"""Several real servers, of which one goes away."""

import asyncio
import contextlib
import signal
import threading

import grpc
import pytest

import fecstream
from fecstream.in_process import Local
from serving import free_port, in_chunks, kill_the_busy_one, read_with_a_break, server_here
from support import KIB, MIB, damaged, overwritten, random_bytes, started_server

# More than the buffers between client and server hold, so that a break is in mid-stream.
DATA = random_bytes(32 * MIB)
RESUMED = 'fecstream_streams_resumed_total{{operation="{}"}}'.format
LISTED = (
    'grpc_server_handled_total{grpc_code="OK",grpc_method="ListCodes",'
    'grpc_service="fecstream.v1.FecService",grpc_type="unary"}'
)


@contextlib.contextmanager
def replicas(*configs, **options):
    """A client of several servers, and a function that stops the one at work without draining."""
    with contextlib.ExitStack() as stack:
        stoppers = [stack.enter_context(contextlib.ExitStack()) for _ in configs]
        servers = [s.enter_context(server_here(c)) for s, c in zip(stoppers, configs, strict=True)]

        def interrupt():
            reserved = [server.scrape()["fecstream_memory_reserved_bytes"] for server in servers]
            stoppers[reserved.index(max(reserved))].close()

        addresses = [server.address for server in servers]
        yield stack.enter_context(fecstream.Client(addresses, **options)), interrupt


@pytest.mark.slow
def test_streams_carry_on_when_their_servers_are_killed():
    chunks = [*in_chunks(DATA), fecstream.FLUSH, b"end"]
    blob = Local().encode_stream(chunks).read()
    received = overwritten(damaged(blob, "burst(50KiB,every=1MiB)"), MIB, bytes(500 * KIB))
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(started_server()) for _ in range(3)]
        client = stack.enter_context(fecstream.Client(",".join(s.address for s in servers)))
        stream = client.encode_stream(iter(chunks))
        assert read_with_a_break(stream, 3 * MIB, lambda: kill_the_busy_one(servers)) == blob
        living = [server for server in servers if server.process.poll() is None]
        assert sum(server.scrape()[RESUMED("encode")] for server in living) == 1

        stream = client.decode_stream(iter(in_chunks(received)), salvage=True)
        data = read_with_a_break(stream, 5 * MIB, lambda: kill_the_busy_one(servers))
        assert (data, stream.report) == fecstream.recover(received)
        (last,) = (server for server in servers if server.process.poll() is None)
        assert last.scrape()[RESUMED("decode")] == 1


@pytest.mark.slow
def test_keepalive_notices_a_frozen_server(server):
    with started_server() as frozen:
        addresses, before = [frozen.address, server.address], frozen.scrape()
        with fecstream.Client(addresses, keepalive=1) as client:
            while frozen.scrape().get(LISTED) == before[LISTED]:
                client.list_codes()
            client.list_codes()  # So that it is the turn of the one to be frozen.
            try:
                with server.rises() as rise:
                    stream = client.encode_stream([DATA])
                    stop = lambda: frozen.process.send_signal(signal.SIGSTOP)  # noqa: E731
                    assert read_with_a_break(stream, MIB, stop) == fecstream.encode(DATA)
            finally:
                frozen.process.kill()
    assert rise[RESUMED("encode")] == 1


def test_a_break_within_a_long_group_and_while_the_source_is_blocked():
    pipeline, resumed = "rs(255,223,depth=65536)", threading.Event()

    def source():
        yield DATA[: 15 * MIB]
        resumed.wait(30)
        yield DATA[15 * MIB :]

    with replicas(None, None) as (client, interrupt):
        stream = client.encode_stream(source(), pipeline)
        timer = threading.Timer(0.3, resumed.set)
        output = read_with_a_break(stream, 0, lambda: (interrupt(), timer.start()))
    assert output == fecstream.encode(DATA, pipeline)


def test_a_raw_stream_is_repeated_from_its_start_if_that_is_still_kept():
    with replicas(None, None) as (client, interrupt):
        output = read_with_a_break(client.encode_stream([DATA], raw=True), 3 * MIB, interrupt)
        assert output == fecstream.encode(DATA, raw=True)
    with (
        replicas(None, None, replay_limit=MIB) as (client, interrupt),
        pytest.raises(fecstream.ServerError, match="too much input came after"),
    ):
        read_with_a_break(client.encode_stream([DATA], raw=True), 3 * MIB, interrupt)


@pytest.mark.parametrize(("raw", "complaint"), [(True, "different output"), (False, "pipeline")])
def test_replicas_that_disagree_never_give_mixed_output(tmp_path, raw, complaint):
    configs = [tmp_path / f"{fcr}.toml" for fcr in (0, 1)]
    for path in configs:
        path.write_text(f'[pipelines]\nours = "rs(255,223,fcr={path.stem},depth=64)"')
    with (
        replicas(*configs) as (client, interrupt),
        pytest.raises(fecstream.FecError, match=complaint),
    ):
        read_with_a_break(client.encode_stream([DATA], "ours", raw=raw), 3 * MIB, interrupt)


def test_a_stream_waits_for_its_only_server_to_come_back_but_not_for_ever():
    address = f"127.0.0.1:{free_port()}"
    with contextlib.ExitStack() as running:
        running.enter_context(server_here(listen=address))
        restart = threading.Timer(1, lambda: running.enter_context(server_here(listen=address)))
        with fecstream.Client(address) as client:
            stream = client.encode_stream([DATA])
            output = read_with_a_break(stream, MIB, lambda: (running.close(), restart.start()))
        assert output == fecstream.encode(DATA)
        with (
            fecstream.Client(address, retry_for=0.3) as client,
            pytest.raises(fecstream.ServerError, match=f"cannot reach a server at {address}"),
        ):
            read_with_a_break(client.encode_stream([DATA]), MIB, running.close)


def test_calls_take_turns_and_pass_over_a_dead_address(server):
    async def ask(addresses):
        async with fecstream.AsyncClient(addresses) as client:
            for _ in range(6):
                await client.list_codes()

    with server_here() as other, server.rises() as rise:
        asyncio.run(ask([server.address, f"127.0.0.1:{free_port()}", other.address]))
        assert other.scrape()[LISTED] == 4
    assert rise[LISTED] == 2


def test_grpc_spreads_calls_over_the_addresses_of_one_name(server):
    with (
        server_here() as other,
        server.rises() as rise,
        fecstream.Client(f"ipv4:{server.address},{other.address}") as client,
    ):
        for _ in range(100):
            client.list_codes()
        assert other.scrape()[LISTED] > 10
    assert rise[LISTED] > 10


def test_a_deadline_covers_a_whole_stream(server):
    release = threading.Event()
    with fecstream.Client(server.address, timeout=0.2) as client:
        with pytest.raises(fecstream.ServerError, match="deadline") as caught:
            client.encode_stream(iter(release.wait, True)).read()
        release.set()
    assert caught.value.code == grpc.StatusCode.DEADLINE_EXCEEDED
