"""A range of a stored container, through a server and in this process."""

import io
import itertools

import pytest

import fecstream
from fecstream import FLUSH, UncorrectableError
from fecstream.in_process import Local
from fecstream_codecs.base.contents import GeometryError, RangeError
from fecstream_proto import fec_pb2 as pb, fec_pb2_grpc
from serving import connect, refusal
from support import GROUP, MIB, cli, damaged, flipped, overwritten, random_bytes

DATA = random_bytes(12 * GROUP + 1000)
BLOB = fecstream.encode(DATA)
STORED = 1_054_736
"""What a group takes."""
RANGES = [
    (0, 1),
    (6_000_000, 9_000_000),
    (3 * GROUP, 4 * GROUP),
    (5 * GROUP - 1, 5 * GROUP + 1),
    (len(DATA) - 10, len(DATA) + 10),
    (len(DATA), None),
    (7 * GROUP, 7 * GROUP),
    (10 * GROUP, None),
]


class Shelf:
    """A stored container, which counts what is fetched."""

    def __init__(self, blob):
        self.blob, self.fetched = blob, 0

    def fetch(self, start, end):
        self.fetched += end - start
        return self.blob[start:end]

    def read(self, codec, start, end, **options):
        self.stream = codec.decode_range(self.fetch, len(self.blob), start, end, **options)
        return self.stream.read()


def flushed(*edges, pipeline="default", end=None):
    parts = ((DATA[a:b], FLUSH) for a, b in itertools.pairwise((0, *edges)))
    chunks = [*itertools.chain(*parts), DATA[edges[-1] : end]]
    return Local().encode_stream(chunks, pipeline).read()


CONTAINERS = {
    "whole": lambda: BLOB,
    "noisy": lambda: damaged(BLOB, "bsc(1e-3)"),
    "no head": lambda: overwritten(BLOB, 0, bytes(100_000)),
    "an insertion": lambda: BLOB[:MIB] + bytes(5000) + BLOB[MIB:],
    "a deletion": lambda: BLOB[:MIB] + BLOB[MIB + 50_000 :],
    "one flush": lambda: flushed(1000),
    "many flushes": lambda: flushed(*range(300_000, 8_000_000, 400_000)),
    "not systematic": lambda: fecstream.encode(DATA, "rs(255,239) | scramble(ccsds)"),
    "two containers": lambda: fecstream.encode(DATA[: 2 * MIB]) + fecstream.encode(DATA[2 * MIB :]),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_ranges_give_the_data_and_no_loss(server, client, name):
    shelf = Shelf(CONTAINERS[name]())
    with server.rises() as rises:
        for start, end in RANGES:
            assert shelf.read(client, start, end) == DATA[start:end]
            assert shelf.stream.report.verified
    alarms = "lost", "losses", "uncorrectable", "DataLoss", "unrecognised"
    assert [series for series in rises if any(word in series for word in alarms)] == []


def test_a_megabyte_takes_at_most_three_groups_and_two_headers(client):
    _, geometry = client.locate(BLOB[:4096], len(BLOB), 0)
    assert (geometry.group_data, geometry.group_size) == (GROUP, STORED)
    for start in range(GROUP - 100_000, 3 * GROUP, 150_000):
        shelf, end = Shelf(BLOB), start + 1_000_000
        assert shelf.read(client, start, end, geometry=geometry) == DATA[start:end]
        groups = (end - 1) // GROUP - start // GROUP + 1
        assert shelf.stream.report.groups.total() == groups <= 3
        assert shelf.fetched <= groups * STORED + 2 * geometry.header_size < groups * STORED + 1000


@pytest.mark.parametrize("name", ["one flush", "an insertion", "a deletion"])
def test_a_range_that_has_moved_is_found_nearby(name):
    shelf = Shelf(CONTAINERS[name]())
    assert shelf.read(Local(), 8 * GROUP + 5, 8 * GROUP + 50) == DATA[8 * GROUP + 5 :][:45]
    assert shelf.fetched < 7 * STORED


def test_a_lost_range_is_a_loss_and_its_neighbours_are_not(client):
    shelf = Shelf(overwritten(BLOB, 4 * STORED, bytes(2 * STORED)))
    for codec in client, Local():
        for start, end in (3 * GROUP, 4 * GROUP), (6 * GROUP, 6 * GROUP + 1):
            assert shelf.read(codec, start, end) == DATA[start:end]
        with pytest.raises(UncorrectableError) as caught:
            shelf.read(codec, 4 * GROUP - 1, 5 * GROUP)
        assert caught.value.report.lost_ranges == [(4 * GROUP, 5 * GROUP)]
        with pytest.raises(UncorrectableError, match="truncated"):
            Shelf(BLOB[: 5 * STORED]).read(codec, 9 * GROUP, 10 * GROUP)


def test_a_lost_range_counts_once(server, client):
    shelf = Shelf(overwritten(BLOB, 4 * STORED, bytes(STORED)))
    with server.rises() as rises, pytest.raises(UncorrectableError):
        shelf.read(client, 4 * GROUP, 4 * GROUP + 1)
    assert sum(n for name, n in rises.items() if name.startswith("fecstream_source_losses")) == 1


@pytest.mark.parametrize("differs_at", [GROUP, 3 * GROUP])
@pytest.mark.parametrize("groups", [1, 2, 20])
def test_another_versions_groups_are_refused_wherever_a_seek_refuses_them(differs_at, groups):
    sibling = fecstream.encode(flipped(DATA, [differs_at]))
    blob = overwritten(BLOB, 3 * STORED, sibling[3 * STORED : (3 + groups) * STORED])
    for number in range(2, 7):
        try:
            with fecstream.open(io.BytesIO(blob)) as file:
                expected = file.seek(number * GROUP) and file.read(10)
        except UncorrectableError:
            with pytest.raises(UncorrectableError):
                Shelf(blob).read(Local(), number * GROUP, number * GROUP + 10)
        else:
            assert Shelf(blob).read(Local(), number * GROUP, number * GROUP + 10) == expected


@pytest.mark.parametrize("edges", [(GROUP,), (100, 200)])
def test_a_joined_container_that_begins_alike_is_not_taken_for_the_first(edges):
    first = flushed(*edges, end=edges[-1] + 50)
    whole = DATA[: edges[-1] + 50] + DATA
    for start in 3 * GROUP, 8 * GROUP:
        assert Shelf(first + flushed(*edges)).read(Local(), start, start + 9) == whole[start:][:9]


def test_a_geometry_of_what_was_there_before_still_gives_the_new_data(client):
    _, stale = client.locate(BLOB[:4096], len(BLOB), 0)
    shelf = Shelf(fecstream.encode(DATA[::-1]))
    assert shelf.read(client, 5 * MIB, 6 * MIB, geometry=stale) == DATA[::-1][5 * MIB : 6 * MIB]


def test_ranges_out_of_bounds_and_forged_geometries_are_refused(client):
    shelf, (_, geometry) = Shelf(BLOB), client.locate(BLOB[:4096], len(BLOB), 0)
    for codec in client, Local():
        for start, end, cause in [
            (len(DATA) + 1, None, f"the data has only {len(DATA):,}"),
            (2**50, None, "the data has only"),
            (2**70, None, "are from 0 to"),
            (5, 4, "ends before it starts"),
            (-1, 4, "are from 0 to"),
        ]:
            with pytest.raises(RangeError, match=cause):
                shelf.read(codec, start, end)
        for forged in {"group_data": 5}, {"size": MIB}, {"token": geometry.token[::-1]}:
            with pytest.raises(GeometryError, match="damaged or altered"):
                shelf.read(codec, 0, 10, geometry=geometry._replace(**forged))
        with pytest.raises(GeometryError, match="and only 5 came"):
            codec.decode_range(lambda *_: b"short", len(BLOB), 0, 10, geometry=geometry).read()


def test_a_bare_client_can_work_out_a_stretch_and_is_never_told_that_a_part_is_whole(server):
    blob, start, end = flushed(1000), 5 * GROUP, 6 * GROUP
    with connect(server.address) as channel:
        stub = fec_pb2_grpc.FecServiceStub(channel)
        wanted = {"start": start, "end": end}
        located = stub.Locate(pb.LocateRequest(head=blob[:4096], size=len(blob), range=wanted))
        step, header = located.geometry.group_size, located.geometry.header_size
        by_the_proto = [(4 * step, 4 * step + header), (5 * step, 6 * step + header)]
        assert [(part.start, part.end) for part in located.stretch.parts] == by_the_proto

        def decode(stretch):
            config = {"stretch": stretch, "geometry": located.geometry}
            data = b"".join(blob[part.start : part.end] for part in stretch.parts)
            steps = [{"data": data[at : at + MIB]} for at in range(0, len(data), MIB)]
            return stub.Decode(
                pb.DecodeRequest(**s) for s in ({"config": config}, *steps, {"finish": {}})
            )

        replies, stretch = [], located.stretch
        assert refusal(lambda: replies.extend(decode(stretch))) == ("OUT_OF_RANGE", "MOVED")
        while replies[-1].HasField("next"):
            call = decode(replies[-1].next)
            try:
                replies.extend(call)
            except Exception:
                assert replies[-1].next.tries < 5
        assert b"".join(reply.data for reply in replies) == DATA[start:end]

        del stretch.parts[1]
        stretch.parts[0].end = 2**63
        config = pb.DecodeRequest(config={"stretch": stretch, "geometry": located.geometry})
        assert refusal(lambda: list(stub.Decode(iter([config]))))[1] == "GEOMETRY"


def test_the_command(server, tmp_path):
    (path := tmp_path / "a.fec").write_bytes(overwritten(BLOB, 0, bytes(MIB)))
    for served in (), ("--server", server.address):
        assert (
            cli("decode", path, "--range", "6MiB:9MiB", *served).stdout == DATA[6 * MIB : 9 * MIB]
        )
        lost = cli("decode", path, "--range", ":10", "-o", tmp_path / "out", *served, expect=1)
        assert "could not recover bytes [0, 10)" in lost.messages
    assert sorted(tmp_path.iterdir()) == [path]
    assert cli("decode", "--range", f"{len(DATA) - 5}:", input=BLOB).stdout == DATA[-5:]
    assert "a.fec: the range starts" in cli("decode", path, "--range", "11MiB:", expect=2).messages
    assert "START:END" in cli("decode", path, "--range", "1-2", expect=2).messages
