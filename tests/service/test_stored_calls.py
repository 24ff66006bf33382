"""Verify, Repair and the totals, and what all the calls for stored data have in common."""

import asyncio
from pathlib import Path

import pytest

import fecstream
from fecstream import FLUSH, ServerError, UncorrectableError
from fecstream_proto import fec_pb2 as pb, fec_pb2_grpc
from serving import connect, in_chunks, kill_the_busy_one, refusal, server_here
from stored_calls import BLOB, DATA, FINISH, local_shards, losses
from support import (
    GROUP,
    MIB,
    cli,
    damaged,
    eventually,
    flipped,
    overwritten,
    random_bytes,
    started_server,
)

WORN = damaged(BLOB, "bsc(1e-5) | burst(20KiB,every=1MiB)")
RUINED = overwritten(WORN, 1_200_000, bytes(600_000))


@pytest.fixture
def stub(server):
    with connect(server.address) as channel:
        yield fec_pb2_grpc.FecServiceStub(channel)


@pytest.mark.parametrize("pipeline", ["default", "archive", "hamming(7,4) | interleave(8)"])
@pytest.mark.parametrize("size", [0, 200, 2 * GROUP + 5])
def test_a_catalogue_gets_the_same_total_from_every_call(client, stub, pipeline, size):
    data = DATA[:size]
    blob = (written := client.encode_stream(in_chunks(data), pipeline)).read()
    assert (written.contents.length, len(written.contents.digest)) == (size, 16)
    assert fecstream.encode(data, written.contents.pipeline) == blob

    worn = flipped(blob, [len(blob) // 2], 1)
    for stream in (
        client.decode_stream([worn]),
        client.verify_stream(worn),
        client.repair_stream(worn),
    ):
        assert stream.contents is None
        stream.read()
        assert stream.contents == written.contents
    if size < GROUP:
        for total in (
            stub.EncodeMessage(
                pb.EncodeMessageRequest(config={"pipeline": pipeline}, data=data)
            ).total,
            stub.DecodeMessage(pb.DecodeMessageRequest(data=worn)).total,
        ):
            assert (total.pipeline, total.length, total.digest) == written.contents


def test_only_one_whole_container_has_a_digest_and_it_covers_all_the_data(client):
    def digest(blob):
        (stream := client.verify_stream(blob)).read()
        return stream.contents.digest

    versions = [fecstream.encode(flipped(DATA, [at])) for at in (0, 2 * GROUP, -1)]
    assert len({digest(blob) for blob in (BLOB, *versions)}) == 4
    assert {digest(blob) for blob in (RUINED, BLOB[:-500_000], versions[0] + BLOB)} == {b""}


def test_the_total_is_the_sum_and_no_report_after_a_loss_is_verified(stub):
    steps = [
        {"config": {"salvage": True}},
        *({"data": c} for c in in_chunks(BLOB[500_000:])),
        FINISH,
    ]
    replies = []
    call = stub.Decode(pb.DecodeRequest(**step) for step in steps)
    assert refusal(lambda: replies.extend(call)) == ("DATA_LOSS", "")
    reports = [reply.report for reply in replies if reply.HasField("report")]
    assert len(reports) > 4
    assert not any(report.verified for report in reports)
    assert [reply.HasField("total") for reply in replies] == [False] * (len(replies) - 1) + [True]
    total = replies[-1].total
    assert (total.report.status, total.length) == (pb.STATUS_LOST, len(DATA))
    assert total.report.blocks == sum(report.blocks for report in reports)


@pytest.mark.parametrize("blob", [BLOB, WORN, RUINED, BLOB[:-300_000]], ids=range(4))
def test_verify_gives_the_local_verdict_and_no_data(server, client, blob):
    expected = fecstream.recover(blob).report
    with server.rises() as rises:
        assert client.verify(in_chunks(blob)).summary() == expected.summary()
    assert bool(losses(rises)) == expected.lost
    assert 'fecstream_bytes_total{direction="out",operation="decode"}' not in rises
    assert [name for name in rises if "grpc_code" in name and '"OK"' not in name] == []


@pytest.mark.slow
def test_verify_carries_on_at_another_replica_and_remembers_a_loss():
    blob = RUINED + fecstream.encode(random_bytes(20 * MIB, 1))

    def with_a_death():
        yield from in_chunks(blob[: 16 * MIB])
        eventually(lambda: stream.report.groups.total() > 7)
        kill_the_busy_one([one, other])
        yield from in_chunks(blob[16 * MIB :])

    with started_server() as one, started_server() as other:
        with fecstream.Client([one.address, other.address]) as client:
            (stream := client.verify_stream(with_a_death())).read()
        (survivor,) = (s for s in (one, other) if s.process.poll() is None)
        seen = survivor.scrape()
    assert seen['fecstream_streams_resumed_total{operation="decode"}'] == 1
    # What the other replica had read is no hole in the channel.
    assert seen['fecstream_channel_seen_total{what="groups"}'] > 0
    assert seen['fecstream_channel_seen_total{what="lost_groups"}'] == 0
    assert seen['fecstream_channel_worst{what="longest_hole"}'] == 0
    assert stream.report.summary() == fecstream.recover(blob).report.summary()
    assert stream.contents[1:] == (len(DATA) + 20 * MIB, b"")


def test_repair_keeps_the_pipeline_the_flushes_and_the_joins(client):
    flushed = client.encode_stream([DATA[:5000], FLUSH, DATA[5000:GROUP]], "archive").read()
    blob = flushed + fecstream.encode(DATA, "light")
    stream = client.repair_stream(in_chunks(damaged(blob, "bsc(1e-5) | burst(4KiB,every=1MiB)")))
    assert (stream.read(), stream.report.status) == (blob, "repaired")


@pytest.mark.parametrize(
    ("ours", "copy"),
    [
        (RUINED, BLOB),
        (RUINED, overwritten(BLOB, 3_000_000, bytes(600_000))),
        (RUINED, BLOB[70_000:]),
        (BLOB[:1_500_000], WORN),
        (BLOB[2_500_000:], WORN),
    ],
    ids=["whole", "ruined elsewhere", "slipped", "ours is cut", "ours lacks its start"],
)
def test_repair_borrows_from_a_copy_and_that_is_no_loss(server, client, ours, copy):
    with server.rises() as rises:
        assert (stream := client.repair_stream(in_chunks(ours), in_chunks(copy))).read() == BLOB
    assert (stream.report.status, stream.borrowed_groups > 0, losses(rises)) == (
        "repaired",
        True,
        0,
    )


@pytest.mark.parametrize(
    "copy", [None, RUINED, b"", fecstream.encode(flipped(DATA, [GROUP + 9]))], ids=range(4)
)
def test_a_repair_that_cannot_be_whole_fails(server, client, copy):
    with server.rises() as rises, pytest.raises(UncorrectableError) as caught:
        client.repair_stream(RUINED, copy).read()
    assert caught.value.report.lost_ranges[0][0] == GROUP
    assert losses(rises) > 0


def test_repair_tells_when_the_copy_may_be_another_version(client):
    other = fecstream.encode(flipped(DATA, [3 * GROUP + 9]))
    stream = client.repair_stream(BLOB[:2_109_472], other)
    assert (stream.read(), stream.report.caveats) == (other, (("borrowed_end", 2 * GROUP),))
    (stream := client.repair_stream(RUINED, BLOB)).read()
    assert stream.report.caveats == ()
    with pytest.raises(UncorrectableError) as caught:
        client.repair_stream(RUINED, fecstream.encode(flipped(DATA, [GROUP + 9]))).read()
    assert caught.value.report.caveats[0] == ("other_copy", GROUP)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ours", "changed", "status", "told"),
    [
        ("a.fec", BLOB[:2_109_472], 3 * GROUP, 0, "its end came from the copy alone"),
        ("a.fec", RUINED, GROUP + 9, 1, "the copy is of another version"),
        ("a.fec", bytes(5000), 0, 2, "repair the copy alone"),
        ("a.bin", BLOB + bytes(3000), 0, 0, "unprotected: 3,000 of its bytes lie outside"),
        ("a.bin", BLOB + bytes(99_000) + BLOB, 0, 0, "unprotected: 99,000 of its bytes"),
    ],
    ids=["no end", "another version", "wiped", "bytes after", "bytes between"],
)
def test_a_served_repair_warns_as_a_local_one_does(
    server, tmp_path, name, ours, changed, status, told
):
    (copy := tmp_path / "copy.fec").write_bytes(fecstream.encode(flipped(DATA, [changed])))
    for more in (), ("--server", server.address):
        (tmp_path / name).write_bytes(ours)
        assert str(cli("repair", tmp_path / name, "--from", copy, *more, expect=status)).count(told)


def test_repair_times_each_group_that_it_writes_afresh(server, client):
    with server.rises() as rises:
        client.repair_stream(flipped(BLOB, [5000, 2 * MIB + 100_000])).read()
    assert rises['fecstream_group_duration_seconds_count{operation="decode"}'] == 2


def test_repair_keeps_padding_only_if_asked(client):
    start, end = random_bytes(512, 1), random_bytes(3 * MIB, 2)
    assert (
        client.repair_stream(in_chunks(start + WORN + end), padded=True).read()
        == start + BLOB + end
    )
    stream = client.repair_stream(start + WORN)
    assert (stream.read(), stream.report.skipped_bytes) == (BLOB, 512)


@pytest.mark.parametrize(
    ("method", "steps", "reason"),
    [
        ("Split", [{"config": {"k": 0, "m": 1}}], "PIPELINE"),
        ("Split", [{"config": {"k": 2**32 - 1, "m": 2**32 - 1}}], "PIPELINE"),
        ("Split", [{"config": {"k": 2, "m": 1, "places": 4}}], "PIPELINE"),
        ("Split", [{"config": {"k": 4, "m": 1, "places": 2}}], "PIPELINE"),
        ("Split", [{"config": {"k": 2, "m": 1}}, {"data": b"cut short"}], "PROTOCOL"),
        ("Join", [{"config": {"inputs": 2**31}}], "PROTOCOL"),
        ("Join", [{"config": {"inputs": 1}}, {"input": 1, "data": b"x"}], "PROTOCOL"),
        ("Repair", [{"config": {}}, {"data": BLOB[:MIB]}], "PROTOCOL"),
        (
            "Repair",
            [{"config": {"has_copy": True}}, *[{"data": b"x", "input": 1, "last": True}] * 2],
            "PROTOCOL",
        ),
        ("Decode", [{"config": {"geometry": {}}}, {"data": BLOB[:MIB]}, FINISH], "PROTOCOL"),
        ("Repair", [{"config": {}}, {"data": b"no container"}, FINISH], "FORMAT"),
    ],
)
def test_refusals(stub, method, steps, reason):
    requests = (getattr(pb, f"{method}Request")(**step) for step in steps)
    assert refusal(lambda: list(getattr(stub, method)(requests)))[1] == reason


def test_a_unary_decode_refuses_a_geometry_even_for_undamaged_data(stub):
    request = pb.DecodeMessageRequest(config={"geometry": {}}, data=fecstream.encode(b"whole"))
    assert refusal(lambda: stub.DecodeMessage(request))[1] == "PROTOCOL"


def test_the_new_calls_need_the_token_and_an_allowed_pipeline(tmp_path):
    (tmp_path / "tokens").write_text("secret")
    config = 'token_file = "tokens"\nonly_named_pipelines = true\n[pipelines]\nours = "archive"'
    (tmp_path / "server.toml").write_text(config)
    shards = local_shards(tmp_path / "shards", b"data")
    calls = [
        lambda client: client.verify(BLOB),
        lambda client: client.repair_stream(BLOB).read(),
        lambda client: client.locate(BLOB[:4096], len(BLOB), 0),
        lambda client: client.split_stream(b"data", 2, 1).read(),
        lambda client: client.join_stream(shards).read(),
        lambda client: client.encode_many([b"data"]),
        lambda client: client.decode_many([fecstream.encode(b"data")]),
    ]
    with server_here(tmp_path / "server.toml") as server:
        for token, reason in ("wrong", "TOKEN"), ("secret", "RESTRICTED"):
            for call in calls:
                with (
                    fecstream.Client(server.address, token=token) as client,
                    pytest.raises(ServerError) as caught,
                ):
                    call(client)
                assert caught.value.reason == reason
        with fecstream.Client(server.address, token="secret") as client:
            named = client.split_stream(b"data", 3, 2, "ours").read()
    assert [*named.values()] == local_shards(tmp_path / "named", b"data", pipeline="archive")


def test_the_async_client_has_the_same_calls(server, tmp_path):
    shards = local_shards(tmp_path)

    async def chunks(data):
        for chunk in in_chunks(data):
            yield chunk

    async def fetch(start, end):
        return WORN[start:end]

    async def work():
        async with fecstream.AsyncClient(server.address) as client:
            assert (await client.verify(chunks(RUINED), request_id="x", timeout=60)).lost
            assert await client.repair_stream(chunks(RUINED), chunks(BLOB)).read() == BLOB
            assert [*(await client.split_stream(chunks(DATA), 3, 2).read()).values()] == shards
            joined = client.join_stream([*map(chunks, shards[2:])])
            assert (await joined.read(), joined.census.missing) == (DATA, [0, 1])
            assert await client.rebuild_stream(shards[2:], [1]).read() == {1: shards[1]}
            _, geometry = await client.locate(BLOB[:4096], len(BLOB), 0)
            ranged = client.decode_range(fetch, len(BLOB), MIB, 3 * MIB, geometry=geometry)
            assert await ranged.read() == DATA[MIB : 3 * MIB]
            blobs = await client.encode_many([b"one", DATA])
            assert [found.data for found in await client.decode_many(blobs)] == [b"one", DATA]

    asyncio.run(work())


def methods(rises):
    return {name.split('grpc_method="')[1].split('"')[0] for name in rises if "grpc_method" in name}


def test_the_commands_use_these_calls(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name, served = (
        "r\N{LATIN SMALL LETTER E WITH ACUTE}sum\ne 100%.fec",
        ("--server", server.address),
    )
    Path(name).write_bytes(RUINED)
    Path("copy.fec").write_bytes(WORN + b"appended" * 5000)
    with server.rises() as rises:
        cli("repair", name, *served, expect=1)
        assert Path(name).read_bytes() == RUINED
        cli("repair", name, "--from", "copy.fec", *served)
        assert Path(name).read_bytes() == BLOB
        cli("repair", "copy.fec", *served)
        assert Path("copy.fec").read_bytes() == BLOB + b"appended" * 5000
        cli("split", "-k3", "-m2", "-o", "shards", *served, input=DATA)
        assert "leave out --server" in str(cli("repair", "shards", *served, expect=2))
        shards = sorted(Path("shards").iterdir())
        assert [shard.read_bytes() for shard in shards] == local_shards("local")
        shards[0].unlink()
        joined, local = (cli("join", "shards", *more) for more in (served, ()))
        assert (joined.stdout, joined.messages) == (DATA, local.messages)
        cli("join", *shards[:3], "-o", "out", *served, expect=1)
        assert not Path("out").exists()
    assert methods(rises) == {"Verify", "Repair", "Split", "Join"}
    eventually(lambda: name in [event.get("request_id") for event in server.events("loss")])


def test_odd_request_ids_stay_text_and_are_cut(server, client, stub):
    odd = "\x1b[2J<b>\N{RIGHT-TO-LEFT OVERRIDE}\udc80" + "\N{SNOWMAN}" * 100_000
    client.verify(RUINED, request_id=odd, traceparent="00-ab-cd-01")
    steps = [{"config": {}}, {"data": BLOB[:MIB]}, FINISH]
    metadata = [("x-request-id", "%ff%0a" + "x" * 5000)]
    list(stub.Verify((pb.VerifyRequest(**step) for step in steps), metadata=metadata))
    wanted = {(odd[:200].replace("\udc80", "?"), "00-ab-cd-01"), ("\ufffd\n" + "x" * 198, None)}
    eventually(
        lambda: (
            wanted <= {(e.get("request_id"), e.get("traceparent")) for e in server.events("loss")}
        )
    )
    assert "\x1b" not in "".join(server.log)
    assert "xxx" not in "".join(server.scrape())
    with pytest.raises(TypeError, match="request_ids"):
        client.verify(BLOB, request_ids="misspelt")
