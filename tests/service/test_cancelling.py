"""An async stream that is cancelled never ends as if whole, and leaves its source alone."""

import asyncio

import pytest

import fecstream
from support import MIB, random_bytes

BLOB = fecstream.encode(random_bytes(2 * MIB))
STARTS = {
    "encode_stream": lambda client, source: client.encode_stream(source),
    "decode_stream": lambda client, source: client.decode_stream(source),
    "frames": lambda client, source: client.frames(source, "ccsds-tm"),
    "decode_packets": lambda client, source: client.decode_packets(source),
}


class Source:
    """Chunks from a queue. `waits` is set once one is being awaited."""

    def __init__(self):
        self.queue, self.waits, self.left = asyncio.Queue(), asyncio.Event(), asyncio.Event()

    async def __aiter__(self):
        try:
            while True:
                if self.queue.empty():
                    self.waits.set()
                yield await self.queue.get()
        finally:
            self.left.set()


def run(server, main):
    async def with_client():
        async with fecstream.AsyncClient(server.address) as client, asyncio.timeout(60):
            await main(client, Source())

    asyncio.run(with_client())


@pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)
def test_after_a_time_out_every_read_raises(server, start):
    async def main(client, source):
        reading = asyncio.ensure_future(anext(stream := start(client, source)))
        await source.waits.wait()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(reading, 0)
        source.queue.put_nowait(BLOB)
        for _ in range(3):
            with pytest.raises(fecstream.FecError, match="interrupted"):
                await anext(stream)

    run(server, main)


@pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)
def test_an_item_stays_in_the_queue_of_a_cancelled_stream(server, start):
    async def main(client, source):
        reading = asyncio.ensure_future(anext(start(client, source)))
        await source.waits.wait()
        reading.cancel()
        await asyncio.wait([reading])
        source.queue.put_nowait(b"stays")
        await source.left.wait()
        assert source.queue.get_nowait() == b"stays"

    run(server, main)


@pytest.mark.parametrize("ending", ["aclose", "dropped", "client"])
def test_a_stream_that_is_given_up_between_reads_takes_no_more(server, ending):
    async def main(client, source):
        source.queue.put_nowait(BLOB)
        await anext(stream := client.encode_stream(source))
        await source.waits.wait()
        if ending == "dropped":
            del stream
        else:
            await (stream.aclose() if ending == "aclose" else client.close())
        source.queue.put_nowait(b"stays")
        await source.left.wait()
        assert source.queue.get_nowait() == b"stays"
        for _ in range(2 * (ending != "dropped")):
            with pytest.raises(fecstream.FecError):
                await stream.read()

    run(server, main)
