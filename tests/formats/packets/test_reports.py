"""A report calls each packet and message what it was seen to be. All of it in virtual time."""

import random

import pytest

import fecstream
from fecstream import PacketDecoder, PacketEncoder
from fecstream_codecs.base.report import UNKNOWN_END, Report
from lossy import deliver, dropping, forged, numbered, transmit
from support import random_bytes

INTERVAL = 1 / 475


def jittered(sent, most, seed=0):
    choose = random.Random(seed)
    return sorted((now + most * choose.random(), packet) for now, packet in sent)


def test_the_delay_stays_the_bound_under_jitter_and_the_advice_to_lengthen_it_works():
    messages, reports = numbered(6000), []
    for delay in 0.05, 0.4:
        sent = transmit(PacketEncoder(delay=delay), messages, INTERVAL)
        receiver = PacketDecoder()
        got = deliver(receiver, jittered(dropping(sent, 0.05), 0.02))
        assert max(now - int.from_bytes(m[:4]) * INTERVAL for now, m in got) <= delay + 0.02
        reports.append(receiver.report)
    assert (reports[0].lost, "a longer --delay" in reports[0].summary()) == (True, True)
    assert (reports[1].lost, reports[1].caveats) == (False, ())


def test_a_link_that_only_drops_gets_no_advice_on_the_delay():
    receiver = PacketDecoder()
    deliver(receiver, dropping(transmit(PacketEncoder(), numbered(1000), INTERVAL), 0.3))
    report = receiver.report
    assert (report.lost, report.caveats, report.packets["late"]) == (True, (), 0)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(
    ("interval", "jitter", "loss"),
    [(INTERVAL, 0.02, 0), (INTERVAL, 0.1, 0), (INTERVAL, 0.5, 0.05), (1e-4, 0.06, 0)],
)
def test_only_what_never_came_counts_as_dropped(ordered, interval, jitter, loss):
    sent = transmit(PacketEncoder(), numbered(2000), interval)
    # The start and the end come in order, since nothing shows what lies beyond them.
    kept = dropping(sent[1:-30], loss) + sent[-30:]
    arrivals = [sent[0], *jittered(kept, jitter)]
    receiver, total = PacketDecoder(ordered=ordered), Report()
    for now, packet in arrivals:
        receiver.feed(packet, now)
        receiver.feed(packet, now)
        findings = receiver.take_report()
        assert min(findings.packets.values()) >= 0
        total.add(findings)
    receiver.finish()
    total.add(receiver.take_report())
    counts = total.packets
    assert (counts["missing"], counts["repeated"]) == (len(sent) - len(arrivals), len(arrivals))
    assert (counts["intact"] + counts["late"], counts["late"] > 0) == (len(arrivals), True)
    assert f"{counts['missing']} of {len(sent):,} packets dropped" in total.summary()


def test_a_drop_is_told_once_it_cannot_be_late_though_nothing_more_comes():
    sender, receiver = PacketEncoder(), PacketDecoder()
    receiver.feed_many(sender.feed(b"a", 0)[1:] + sender.flush(), 0)
    assert receiver.take_report().packets["missing"] == 0
    receiver.poll(1.01)
    assert receiver.take_report().packets["missing"] == 1


@pytest.mark.parametrize("jitter", [0.1, 1])
def test_without_order_late_messages_are_delivered(jitter):
    messages, receiver = (
        [m * (1 + m[3] % 3) for m in numbered(1500, 40)],
        PacketDecoder(None, False),
    )
    got = deliver(receiver, jittered(transmit(PacketEncoder(mtu=100), messages, INTERVAL), jitter))
    assert (sorted(message for _, message in got), receiver.report.lost) == (messages, False)


@pytest.mark.parametrize(("time", "delivered"), [(1.049, [b"first"]), (1.051, [])])
def test_without_order_the_bound_is_a_second_past_the_delay(time, delivered):
    sender, receiver = PacketEncoder(), PacketDecoder(ordered=False)
    first, second = sender.feed(b"first", 0) + sender.feed(b"second", 0)
    got = deliver(receiver, [(0, second), (time, first)])
    assert [message for _, message in got] == [b"second", *delivered]
    assert (receiver.report.lost, receiver.report.packets["missing"]) == (not delivered, 0)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("loss", [0, 0.3])
def test_messages_that_the_sender_skips_are_named(ordered, loss):
    choose, sender, sent, skipped = random.Random(1), PacketEncoder(mtu=100), [], set()
    messages = [m * choose.choice([1, 9]) for m in numbered(600)]
    for number, message in enumerate(messages):
        if number % 50 < 10 or number > 590 or choose.random() < 0.2:
            sender.skip(1)
            skipped.add(number)
        else:
            sent += [(number / 1000, packet) for packet in sender.feed(message, number / 1000)]
    receiver = PacketDecoder(ordered=ordered)
    got = deliver(receiver, dropping(sent, loss) + [(0.6, packet) for packet in sender.finish()])
    report = receiver.report
    lost = {number for start, end in report.lost_ranges for number in range(start, end)}
    assert sorted(m for _, m in got) == [m for n, m in enumerate(messages) if n not in lost]
    assert (lost >= skipped, report.messages["lost"]) == (True, len(lost))
    assert 0 < report.packets["unsent"] <= len(skipped)
    assert loss or (report.packets["unsent"], report.packets["missing"]) == (len(skipped), 0)
    assert "the sender could not keep up" in report.summary()


def test_bytes_cannot_be_skipped_nor_can_a_stream_skip_back():
    with pytest.raises(fecstream.FecError, match="cannot skip"):
        PacketEncoder(byte_stream=True).skip(1)
    with pytest.raises(fecstream.FecError, match="count must be"):
        PacketEncoder().skip(-1)


def test_a_wrong_position_does_not_misnumber_later_losses():
    sender, receiver = PacketEncoder(), PacketDecoder()
    packets = [packet for message in numbered(6) for packet in sender.feed(message, 0)]
    receiver.feed_many([packets[0], forged(packets[1], 12, b"\x7f"), packets[2]], 0)
    assert receiver.take_report().messages["lost"] <= 2**20
    receiver.feed_many(packets[4:], 0), receiver.finish()
    assert receiver.report.lost_ranges == [(3, 4)]


@pytest.mark.parametrize(("theirs", "ours"), [(b"one", b"two"), (b"one", None), (None, b"two")])
def test_a_stream_of_which_every_packet_is_refused_is_lost(theirs, ours):
    sender, receiver = PacketEncoder(key=theirs), PacketDecoder(ours)
    packets = sender.feed(b"message", 0) + sender.finish()
    assert (receiver.feed_many(packets, 0), receiver.report.lost) == ([], False)
    assert (receiver.finish(), receiver.report.lost_ranges) == ([], [(0, UNKNOWN_END)])
    assert receiver.report.summary().startswith("lost: ")
    assert f"nothing was received; {len(packets)} packets were refused" in receiver.report.summary()


@pytest.mark.parametrize("ends", [True, False])
def test_messages_are_verified_only_if_their_end_was_seen(ends):
    sender, receiver = PacketEncoder(), PacketDecoder()
    packets = [packet for message in numbered(5) for packet in sender.feed(message, 0)]
    receiver.feed_many(packets + sender.finish() if ends else packets[:3], 0), receiver.finish()
    report = receiver.report
    assert (report.status, report.verified) == ("clean", ends)
    assert report.caveats == (() if ends else (("unseen_end", 3),))
    assert ("end of the stream was not seen" in report.summary()) != ends


@pytest.mark.parametrize("missed", [30, 300])
def test_a_late_start_gives_the_offset_that_lines_the_output_up_with_the_lost_ranges(missed):
    data, receiver = random_bytes(68 * 1000), PacketDecoder(salvage=True)
    pieces = [data[at : at + 68] for at in range(0, len(data), 68)]
    sent = transmit(PacketEncoder(mtu=100, byte_stream=True), pieces, 0.001)
    output = b"".join(part for _, part in deliver(receiver, sent[missed:600] + sent[700:]))
    ((kind, offset),), expected = receiver.report.caveats, bytearray(data)
    for start, end in receiver.report.lost_ranges:
        expected[start:end] = bytes(end - start)
    assert (kind, len(receiver.report.lost_ranges)) == ("late_start", 2)
    assert output == expected[offset:]
