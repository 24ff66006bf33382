"""Another version's bytes never pass for ours, whatever other damage comes with them."""

import io
import json

import pytest

import fecstream
from fecstream_codecs.base.report import UNKNOWN_END
from fecstream_codecs.engine import StreamDecoder
from support import (
    GROUP,
    KIB,
    assert_right_outside_losses,
    cli,
    damaged,
    flipped,
    overwritten,
    random_bytes,
)

FULL_GROUP, STRIDE = 1_054_736, 4128
LIGHT_GROUP = 247 * 4096 - 56


def versions(size, differs_at, pipeline="default"):
    data = random_bytes(size)
    other = flipped(data, [differs_at])
    return data, fecstream.encode(data, pipeline), fecstream.encode(other, pipeline)


def parting_versions(size):
    """They have nothing in common after the first group."""
    data = random_bytes(size)
    other = data[:GROUP] + random_bytes(size - GROUP, 1)
    return data, fecstream.encode(data), fecstream.encode(other)


def with_end_of(blob, other, size):
    return blob[:-size] + other[-size:]


def with_group_of(blob, other, number):
    return overwritten(blob, number * FULL_GROUP, other[number * FULL_GROUP :][:FULL_GROUP])


def read_at(received, offset, size=100):
    with fecstream.open(io.BytesIO(received)) as file:
        file.seek(offset)
        return file.read(size)


@pytest.mark.parametrize(
    ("pipeline", "group", "rate"), [("default", GROUP, 1e-3), ("light", LIGHT_GROUP, 1e-4)]
)
def test_a_siblings_end_over_a_noisy_container(pipeline, group, rate, tmp_path):
    data, blob, sibling = versions(group + 100, -1, pipeline)
    for seed in range(8):
        received = with_end_of(damaged(blob, f"bsc({rate})", seed), sibling, 4400)
        recovered = fecstream.recover(received)
        assert_right_outside_losses(recovered, data)
        assert recovered.data == data or pipeline == "light"  # It promises far less noise.
    (path := tmp_path / "a.fec").write_bytes(received)
    (result,) = fecstream.repair(path)
    assert path.read_bytes() == (blob if result.outcome == "repaired" else received)


def test_more_damage_does_not_turn_a_loss_into_the_siblings_data():
    data, blob, sibling = versions(GROUP + 100, -1)
    received = with_end_of(blob, sibling, 20_000)
    assert fecstream.recover(received).report.lost_ranges == [(GROUP, len(data))]
    for at in range(FULL_GROUP, len(blob), 2281):
        recovered = fecstream.recover(flipped(received, [at], 1))
        assert recovered.report.lost_ranges == [(GROUP, len(data))]


def test_a_stream_gives_nothing_of_a_disputed_group():
    data, blob, sibling = versions(GROUP + 100, -1)
    decoder = fecstream.Decoder()
    received = with_end_of(damaged(blob, "bsc(1e-3)"), sibling, 100_000)
    assert decoder.feed(received) + decoder.flush() == data[:GROUP]
    with pytest.raises(fecstream.UncorrectableError, match="another version"):
        decoder.finish()


def test_the_service_has_the_same_gate_and_caveats(client):
    data, blob, sibling = versions(GROUP + 100, -1)
    received = with_end_of(damaged(blob, "bsc(1e-3)"), sibling, 4400)
    received += fecstream.encode(b"more")
    recovered = client.recover(received)
    assert recovered.data == data + b"more"
    assert (recovered.report.joins, recovered.report.caveats) == (1, (("other_version", GROUP),))


def test_the_next_group_settles_a_dispute_and_checkpoints_wait_for_it():
    encoders = fecstream.Encoder(), fecstream.Encoder()
    ours, theirs = (
        [encoder.feed(part) + encoder.flush() for part in (b"same", word)] + [encoder.finish()]
        for encoder, word in zip(encoders, (b"ours", b"them"), strict=True)
    )
    mixed = ours[0] + with_end_of(ours[1], theirs[1], 100_000)
    assert fecstream.decode(mixed + ours[2]) == b"sameours"
    assert fecstream.decode(mixed + theirs[2]) == b"samethem"
    portions = list(StreamDecoder(checkpoints=True).feed_portions(mixed))
    assert [bytes(portion.data) for portion in portions if portion.checkpoint] == [b"same"]


@pytest.mark.parametrize("channel", ["bsc(0)", "bsc(1e-3)"])
def test_groups_after_a_lost_one_must_still_link_to_it(channel):
    data, blob, sibling = parting_versions(3 * GROUP)
    received = damaged(with_end_of(blob, sibling, FULL_GROUP * 3 // 2), channel)
    assert fecstream.recover(received).report.lost_ranges == [(GROUP, 3 * GROUP)]
    with fecstream.open(io.BytesIO(received)) as file:
        file.seek(2 * GROUP)
        with pytest.raises(fecstream.UncorrectableError):
            file.read(1)
        assert (file.seek(0), file.read(100)) == (0, data[:100])


def test_groups_after_a_loss_are_taken_back_if_a_later_link_breaks():
    data, blob, sibling = versions(4 * GROUP, GROUP + 5)
    received = overwritten(with_group_of(blob, sibling, 2), FULL_GROUP, bytes(500 * KIB))
    assert_right_outside_losses(fecstream.recover(received), data)


@pytest.mark.parametrize("damage", ["its end", "both ends"])
def test_a_copy_of_another_version_does_not_make_up_for_a_loss(tmp_path, damage):
    _, blob, sibling = versions(GROUP + 300_000, -1)
    received = blob[: -200 * KIB]
    if damage == "both ends":  # Only its parity frames are left to tell by.
        received = overwritten(blob, FULL_GROUP, bytes(200 * KIB))
    (path := tmp_path / "a.fec").write_bytes(received)
    for copy, outcome, content in (sibling, "lost", received), (blob, "repaired", blob):
        (tmp_path / "copy.fec").write_bytes(copy)
        (result,) = fecstream.repair(path, copy=tmp_path / "copy.fec")
        assert (result.outcome, path.read_bytes() == content) == (outcome, True)


def test_a_true_copy_settles_a_dispute(tmp_path):
    _, blob, sibling = versions(GROUP + 100, -1)
    (path := tmp_path / "a.fec").write_bytes(with_end_of(blob, sibling, 20_000))
    (tmp_path / "copy.fec").write_bytes(blob)
    (result,) = fecstream.repair(path, copy=tmp_path / "copy.fec")
    assert (result.outcome, path.read_bytes() == blob) == ("repaired", True)


@pytest.mark.parametrize("gone", [1, 3, 5, "the end"])
def test_a_seek_refuses_a_siblings_group(gone):
    data, blob, sibling = parting_versions(5_500_000)
    if gone == "the end":
        gone, received = 6, with_end_of(blob, sibling, 140_000)
    else:
        received = with_group_of(blob, sibling, gone)
    with pytest.raises(fecstream.UncorrectableError):
        read_at(received, gone * GROUP + 5)
    # Where the versions part, nothing tells which of them the later groups belong to.
    for number in {0} if gone == 1 else {*range(7)} - {gone}:
        assert read_at(received, number * GROUP + 5) == data[number * GROUP + 5 :][:100]


def test_a_seek_reads_an_end_that_decoding_repairs():
    data, blob, sibling = parting_versions(2 * GROUP + 1000)
    received = with_end_of(blob, sibling, 20_000)
    assert read_at(received, len(data) - 100) == data[-100:]
    assert not fecstream.recover(received).report.caveats


DATA = random_bytes(1_500_000)
FOREIGN = fecstream.encode(b"FOREIGN")


@pytest.mark.parametrize("end", ["start", "end"])
def test_a_whole_container_over_a_cut_end_is_named(end, tmp_path):
    blob, path = fecstream.encode(DATA), tmp_path / "a.fec"
    if end == "start":
        received, data, at = overwritten(blob[100:], 0, FOREIGN), b"FOREIGN" + DATA, 7
    else:
        received, data, at = (
            with_end_of(blob[:-100], FOREIGN, len(FOREIGN)),
            DATA + b"FOREIGN",
            len(DATA),
        )
    recovered, report = fecstream.recover(received)
    assert (recovered, report.joins, report.caveats) == (data, 1, (("cut_join", at),))
    path.write_bytes(received)
    found = json.loads(cli("verify", path, "--json", expect=3).stdout)
    assert (found["joins"], found["caveats"]) == (1, [{"kind": "cut_join", "offset": at}])
    said = cli("decode", path, "-q").messages, cli("repair", path, "-q").stdout.decode()
    for text in said:
        assert f"there are 2 containers; one container is cut at the join at byte {at}" in text


def test_an_undamaged_join_has_no_caveat():
    report = fecstream.recover(FOREIGN + fecstream.encode(DATA) + FOREIGN).report
    assert (report.status, report.joins, report.caveats) == ("clean", 2, ())


@pytest.mark.parametrize(
    "source", [0, 100, 5 * STRIDE, 400_000, FULL_GROUP - 3000, 1_200_000, -7301]
)
def test_its_own_bytes_over_a_cut_end(source):
    blob = fecstream.encode(DATA)
    filling = blob[source:][:7301]
    for received in blob[: -7156 - 7301] + filling, filling + blob[7156 + 7301 :]:
        recovered, report = fecstream.recover(received)
        assert (report.status, recovered == DATA) == ("repaired", True)


def test_part_of_a_stranger_over_a_cut_start_shifts_nothing_in_silence():
    part = fecstream.encode(random_bytes(200_000, 1))[: 50 * KIB]
    report = fecstream.recover(overwritten(fecstream.encode(DATA)[100:], 0, part)).report
    assert report.lost_ranges == [(0, UNKNOWN_END)]


def tonight_under_last_night():
    """A resumed download: last night's shorter file has supplied all from some point on."""
    data = random_bytes(2_300_000)
    tonight, last_night = fecstream.encode(data), fecstream.encode(data[:2_000_000])
    return tonight, last_night, tonight[:2_211_835] + last_night[2_211_835:]


def test_a_repair_does_not_overrule_the_copy_or_the_frames(tmp_path):
    tonight, last_night, mixed = tonight_under_last_night()
    (copy := tmp_path / "copy.fec").write_bytes(tonight)
    for received in mixed, last_night + tonight[len(last_night) :]:
        (path := tmp_path / "a.fec").write_bytes(received)
        (result,) = fecstream.repair(path, copy=copy)
        assert (result.outcome, path.read_bytes() == received) == ("lost", True)
        assert "the copy is of another version" in str(result)
        assert "--padded" not in str(result)


def test_an_end_that_only_the_copy_has_is_named(tmp_path):
    tonight, last_night, _ = tonight_under_last_night()
    (tmp_path / "a.fec").write_bytes(tonight[:1_500_000])
    (tmp_path / "copy.fec").write_bytes(last_night)
    said = cli("repair", tmp_path / "a.fec", "--from", tmp_path / "copy.fec", "-q").stdout
    assert b"its end came from the copy alone" in said


def test_a_call_with_no_report_does_not_hide_a_caveat(tmp_path, caplog, client):
    (path := tmp_path / "a.fec").write_bytes(mixed := tonight_under_last_night()[2])
    with pytest.raises(fecstream.FormatError, match=r"cannot append.*another version"):
        fecstream.open(path, "ab")
    assert path.read_bytes() == mixed
    for read in fecstream.decode, client.decode, lambda received: read_at(received, 1_900_000):
        caplog.clear()
        read(mixed)
        assert "another version" in caplog.text
