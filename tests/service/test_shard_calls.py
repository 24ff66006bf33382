"""Split and Join, beside the local functions."""

import io

import pytest

import fecstream
from fecstream import FormatError, UncorrectableError
from fecstream_proto import fec_pb2 as pb, fec_pb2_grpc
from serving import connect, in_chunks, server_here
from stored_calls import BLOB, DATA, FINISH, local_shards, losses
from support import (
    GROUP,
    MIB,
    cli,
    flipped,
    overwritten,
    random_bytes,
)


@pytest.mark.parametrize("pipeline", ["light", None, "rs(64,48) | interleave(16)"])
@pytest.mark.parametrize("size", [0, 1000, len(DATA)])
def test_split_and_join_give_the_local_bytes(client, tmp_path, pipeline, size):
    data, places = DATA[:size], [tmp_path / name for name in "abc"]
    shards = local_shards(places, data, pipeline=pipeline)
    stream = client.split_stream(in_chunks(data), 3, 2, pipeline, places=3)
    assert list(stream.read().values()) == shards

    joined = client.join_stream([shards[4], in_chunks(shards[0]), flipped(shards[3], [-1])])
    assert (joined.read(), joined.contents) == (data, stream.contents)
    assert joined.census == (3, 2, {0: 4, 1: 0, 2: 3}, [2], [1, 2])
    assert joined.report.status == "repaired"
    assert client.rebuild_stream(shards[1:4], [4, 0]).read() == {0: shards[0], 4: shards[4]}
    (whole := client.join_stream(shards)).read()
    assert (whole.report.status, whole.census.damaged) == ("clean", [])


def test_join_names_strangers_and_refuses_to_choose(server, client, tmp_path):
    ours = local_shards(tmp_path / "a")
    for name, other in ("b", DATA[1:]), ("c", flipped(DATA, [-1])):
        theirs = local_shards(tmp_path / name, other)
        stream = client.join_stream([theirs[0], BLOB, b"", *ours[1:4]])
        assert (stream.read(), stream.census.shards) == (DATA, {3: 1, 4: 2, 5: 3})
        with server.rises() as rises, pytest.raises(FormatError, match="of different files"):
            client.join_stream(ours[:3] + theirs[2:]).read()
        assert not losses(rises)
    with pytest.raises(FormatError, match="inputs 0 and 2 are shards of different files"):
        client.join_stream(ours[:2] + local_shards(tmp_path / "d", b"other")[2:3]).read()
    with pytest.raises(FormatError, match="none of the inputs is a shard"):
        client.join_stream([BLOB]).read()
    with pytest.raises(FormatError, match="shards 0 to 4, not 5"):
        client.rebuild_stream(ours, [5]).read()


@pytest.mark.slow
def test_a_stale_shard_among_too_few_is_named_and_does_not_bar_salvage(server, client, tmp_path):
    ours, stale = local_shards(tmp_path / "a"), local_shards(tmp_path / "b", DATA[1:])
    files = [*sorted((tmp_path / "a").iterdir())[:2], sorted((tmp_path / "b").iterdir())[2]]
    served = "--server", server.address
    refused = str(cli("join", *files, *served, expect=2))
    assert f"{files[0]} and {files[2]} are shards of different files" in refused
    assert "takes 3, and has 2 here" in refused
    saved = [cli("join", *files, "--salvage", *more, expect=1).stdout for more in ((), served)]
    assert saved[0] == saved[1]
    assert saved[0][:GROUP] == DATA[:GROUP]
    with pytest.raises(FormatError, match="no file has enough"):
        client.join_stream(ours[:2] + stale[2:4], salvage=True).read()
    assert "leave out --server" in str(cli("verify", tmp_path / "a", *served, expect=2))
    for mistake in ours[0], dict(enumerate(ours)):
        with pytest.raises(TypeError, match="a list of shards"):
            client.join_stream(mistake)


def test_shards_that_are_all_wiped_are_counted(server, client):
    with server.rises() as rises, pytest.raises(FormatError):
        client.join_stream([bytes(5000)] * 3).read()
    assert sum(n for name, n in rises.items() if "unrecognised" in name and "_total" in name) == 1


def test_too_few_shards_are_a_loss_and_salvage_keeps_the_rest(server, client, tmp_path):
    shards = local_shards(tmp_path)[:3]
    shards[1] = overwritten(shards[1], 100_000, bytes(300_000))
    for stream in client.join_stream(shards), client.rebuild_stream(shards, [4]):
        with server.rises() as rises, pytest.raises(UncorrectableError):
            stream.read()
        assert losses(rises) == 1
    for path, shard in zip(sorted(tmp_path.iterdir()), [*shards, None, None], strict=True):
        path.write_bytes(shard) if shard else path.unlink()
    local = fecstream.join(tmp_path, output := io.BytesIO(), salvage=True)
    stream = client.join_stream(shards, salvage=True)
    assert stream.read() == output.getvalue()
    assert stream.report.lost_ranges == local.report.lost_ranges != []


def test_inputs_far_out_of_step_are_refused_and_those_in_step_take_little_memory(tmp_path):
    data = random_bytes(60 * MIB)
    shards = local_shards(tmp_path, data, k=2, m=1)[1:]
    steps = [{"input": i, "data": part} for i in (0, 1) for part in in_chunks(shards[i], MIB)]
    requests = [pb.JoinRequest(**step) for step in ({"config": {"inputs": 2}}, *steps, FINISH)]
    limits = {"max_memory": "32MiB", "client_share": "100%", "max_message": "1MiB"}
    with server_here(**limits) as server, fecstream.Client(server.address) as client:
        assert client.join_stream(shards).read() == data
        with (
            connect(server.address) as channel,
            pytest.raises(Exception, match="waits for input 1"),
        ):
            list(fec_pb2_grpc.FecServiceStub(channel).Join(iter(requests)))
