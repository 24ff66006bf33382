"""What saves the service time, beside the longer ways that must give the same."""

import queue

import pytest

import fecstream
from fecstream.remote import wire
from fecstream.remote.inbox import Inbox
from fecstream_codecs.base.report import Report
from fecstream_proto import bulk, fec_pb2 as pb, fec_pb2_grpc
from fecstream_server.calls.messages import report_message
from serving import connect, in_chunks
from support import GROUP, flipped, random_bytes

DATA = random_bytes(12 * GROUP + 1000)
BLOB = fecstream.encode(DATA)


@pytest.fixture
def stub(server):
    with connect(server.address) as channel:
        yield fec_pb2_grpc.FecServiceStub(channel)


def groups_in_each_reply(stub, blob):
    steps = [{"config": {}}, *({"data": chunk} for chunk in in_chunks(blob)), {"finish": {}}]
    replies = stub.Verify(pb.VerifyRequest(**step) for step in steps)
    return [dict(+wire.report(r.report).groups) for r in replies if r.HasField("report")]


def test_undamaged_groups_share_replies_and_damage_is_told_at_once(stub):
    assert groups_in_each_reply(stub, BLOB) == [{"clean": n} for n in (1, 5, 5, 2)]
    worn = flipped(BLOB, [len(BLOB) * 5 // 24], 1)  # In the third group.
    assert groups_in_each_reply(stub, worn)[:2] == [{"clean": 1}, {"clean": 1, "repaired": 1}]


@pytest.mark.parametrize("pause", [{"flush": {}}, {"data": b""}])
def test_a_pause_gets_the_reports_that_wait(stub, pause):
    steps = queue.SimpleQueue()
    for step in {"config": {"checkpoints": True}}, {"data": BLOB[: len(BLOB) * 7 // 24]}, pause:
        steps.put(pb.VerifyRequest(**step))
    call = stub.Verify(iter(steps.get, None), timeout=60)
    first, second = next(call), next(call)
    call.cancel(), steps.put(None)
    assert (first.report.groups["clean"], second.report.groups["clean"]) == (1, 2)
    assert second.checkpoint.input_offset > 2.9 * first.checkpoint.input_offset > 0


@pytest.mark.parametrize("size", [0, 200, 4096, 200_000])
def test_an_undamaged_record_gives_and_counts_what_a_decoder_would(server, stub, size):
    blob, results = fecstream.encode(DATA[:size]), []
    for config in {}, {"pipeline": "default"}:  # A config that must be checked goes the long way.
        with server.rises() as rises:
            reply = stub.DecodeMessage(pb.DecodeMessageRequest(config=config, data=blob))
        kinds = "fecstream_channel", "fecstream_blocks", "fecstream_groups", "fecstream_bytes"
        results.append((reply, {name: n for name, n in rises.items() if name.startswith(kinds)}))
    assert results[0] == results[1]
    assert results[0][0].data == DATA[:size]


def test_records_with_equal_reports_do_not_share_one(client):
    first, second = client.decode_many([fecstream.encode(b"same")] * 2)
    first.report.groups["clean"] += 1
    assert second.report == client.decode_many([fecstream.encode(b"same")])[0].report
    assert second.report.groups["clean"] == 1


def test_reports_that_differ_in_any_one_field_stay_apart():
    plain = fecstream.recover(fecstream.encode(b"data")).report
    changes = {"verified": False, "truncated": True, "skipped_bytes": 1, "load": 0.5, "joins": 1}
    for name, value in changes.items():
        assert wire.own_report(report_message(plain)) == plain
        changed = Report(**vars(plain) | {name: value})
        assert getattr(wire.own_report(report_message(changed)), name) == value


def test_a_rewind_forgets_just_the_reports_since_the_checkpoint():
    inbox = Inbox(raw=False)

    def take(**more):
        reply = pb.DecodeResponse(report={"verified": True, "groups": {"clean": 1}}, **more)
        inbox.take(bulk.Parcel(reply, memoryview(b"")))
        return inbox.report.groups["clean"]

    assert [take(), take(checkpoint={"token": b"1"})] == [1, 2]
    for _ in range(2):
        inbox.rewind()
        assert [take(), take()] == [3, 4]
