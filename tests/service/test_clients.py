"""Both clients against a real server: the same bytes and errors as the local engine."""

import asyncio
import itertools
import json
import mmap
import socket

import grpc
import pytest

import fecstream
from fecstream.in_process import Local
from support import GROUP, KIB, MIB, cli, cut, damaged, eventually, overwritten, random_bytes

DATA = random_bytes(6 * MIB)


class Blocking:
    """AsyncClient behind Client's methods, so that one test serves both."""

    def __init__(self, address):
        self.address = address

    def __getattr__(self, name):
        async def call(*args, **kwargs):
            async with fecstream.AsyncClient(self.address) as client:
                result = getattr(client, name)(*args, **kwargs)
                return [chunk async for chunk in result] if "stream" in name else await result

        return lambda *args, **kwargs: asyncio.run(call(*args, **kwargs))


@pytest.fixture(params=["Client", "AsyncClient"])
def remote(request, client, server):
    return client if request.param == "Client" else Blocking(server.address)


@pytest.mark.parametrize("size", [0, 1, 100 * KIB, len(DATA)])
@pytest.mark.parametrize("raw", [False, True])
def test_any_size_matches_the_local_engine(remote, size, raw):
    blob = remote.encode(DATA[:size], raw=raw)
    assert blob == fecstream.encode(DATA[:size], raw=raw)
    assert remote.decode(damaged(blob, "bsc(1e-4)"), "default", raw=raw) == DATA[:size]


@pytest.mark.parametrize(("size", "pipeline"), [(3 * MIB, "rs(254,127)"), (200 * KIB, "rs(64,2)")])
def test_replies_larger_than_a_message_are_split(remote, size, pipeline):
    assert remote.encode(DATA[:size], pipeline) == fecstream.encode(DATA[:size], pipeline)


def test_chunks_and_flushes(remote):
    chunks = [b"", *cut(DATA, [1, 2, 5 * MIB]), fecstream.FLUSH, b"after"]
    blob = b"".join(remote.encode_stream(chunks))
    assert blob == Local().encode_stream(chunks).read() != fecstream.encode(DATA + b"after")
    assert b"".join(remote.decode_stream(cut(blob, [7, 6 * MIB]))) == DATA + b"after"


def test_losses_are_reported_as_they_are_locally(remote):
    received = overwritten(damaged(fecstream.encode(DATA), "bsc(1e-6)"), 2 * MIB, bytes(2 * MIB))
    expected = fecstream.recover(received)
    assert remote.recover(received) == expected
    with pytest.raises(fecstream.UncorrectableError) as caught:
        remote.decode(received)
    assert caught.value.report == expected.report


def test_a_stream_gives_only_verified_bytes_before_it_fails(client):
    stream, output = client.decode_stream([fecstream.encode(DATA)[: 3 * MIB - 500 * KIB]]), []
    with pytest.raises(fecstream.UncorrectableError, match="truncated"):
        output.extend(stream)
    assert b"".join(output) == DATA[: 2 * GROUP]


def test_errors_keep_their_kind(remote):
    with pytest.raises(fecstream.PipelineError, match="did you mean 'rs'"):
        remote.encode(b"x", "rss(255,223)")
    with pytest.raises(fecstream.PipelineError, match="expected a name"):
        remote.encode(DATA, "")
    with pytest.raises(fecstream.FormatError, match="not a fecstream container"):
        remote.decode(b"plain text")
    with pytest.raises(fecstream.UncorrectableError):
        remote.decode(fecstream.encode(b"x")[:300])


def test_a_failing_iterator_raises_its_own_error(remote):
    def chunks():
        yield DATA
        raise KeyError("disk on fire")

    with pytest.raises(KeyError, match="disk on fire"):
        list(remote.encode_stream(chunks()))


def test_a_failing_iterator_leaves_no_valid_container(client):
    output = []
    with pytest.raises(TypeError):
        output.extend(client.encode_stream([DATA, "not bytes"]))
    assert output
    assert fecstream.recover(b"".join(output)).report.truncated


def test_listing(remote):
    assert remote.list_codes() == Local().list_codes()


def test_async_streams_take_async_iterables_and_report(server):
    async def main():
        async with fecstream.AsyncClient(server.address) as client:
            stream = client.decode_stream(client.encode_stream(itertools.repeat(b"ab", 1000)))
            return await stream.read(), stream.report.status

    assert asyncio.run(main()) == (b"ab" * 1000, "clean")


def test_cancelling_an_async_call_ends_it_on_the_server(server):
    async def stalled():
        yield DATA
        await asyncio.sleep(60)

    async def main():
        async with fecstream.AsyncClient(server.address) as client:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(client.encode_stream(stalled()).read(), 0.5)
            eventually(lambda: server.scrape()['fecstream_streams_active{operation="encode"}'] == 0)

    asyncio.run(main())


def test_no_server_is_a_named_error():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with fecstream.Client(address) as client, pytest.raises(fecstream.ServerError) as caught:
            client.encode(b"x")
    assert address in str(caught.value)
    assert caught.value.code == grpc.StatusCode.UNAVAILABLE


def test_json_has_the_tally_of_each_code_with_a_server_too(server):
    blob = damaged(fecstream.encode(random_bytes(5000), "rs(255,223) | hamming(7,4)"), "bsc(0.003)")
    expected = {code: vars(tally) for code, tally in fecstream.recover(blob).report.codes.items()}
    assert expected.keys() == {"rs", "hamming"}
    for flags in [], ["--server", server.address]:
        result = cli("decode", "--json", *flags, input=blob)
        assert json.loads(result.messages.splitlines()[-1])["codes"] == expected


def test_an_error_does_not_keep_the_callers_buffer_open(client):
    blob = fecstream.encode(random_bytes(5000))[:3000]
    memory = mmap.mmap(-1, len(blob))
    memory.write(blob)
    with pytest.raises(fecstream.UncorrectableError), memory:
        client.decode(memory)
