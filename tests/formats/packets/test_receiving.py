"""Worse links than were stated, late starts, restarts, keys, and packets that mean harm."""

import random
import tracemalloc

import pytest

import fecstream
from fecstream import PacketDecoder, PacketEncoder
from fecstream_codecs.base.report import UNKNOWN_END
from fecstream_codecs.formats.packets import decoder
from lossy import deliver, dropping, forged, numbered, transmit
from support import MIB, UNSEEN_BY_CRC, random_bytes

KEY = b"0123456789abcdef"


def packets_of(messages, **settings):
    return [packet for _, packet in transmit(PacketEncoder(**settings), messages, 0.001)]


def through(packets, **settings):
    receiver = PacketDecoder(**settings)
    got = [message for packet in packets for message in receiver.feed(packet, 0)]
    return got + receiver.finish(), receiver.report


def of_many_sizes(count):
    choose = random.Random(count)
    sizes = [choose.choice([4, 67, 68, 69, 136, 137, 900]) for _ in range(count)]
    return [n.to_bytes(4) + choose.randbytes(size - 4) for n, size in enumerate(sizes)]


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("delay", [0.02, None])
def test_a_worse_link_loses_only_what_the_report_names(ordered, delay):
    messages, receiver = of_many_sizes(1500), PacketDecoder(ordered=ordered)
    sent = transmit(PacketEncoder(0.05, delay=delay, mtu=100), messages, 0.001)
    arrivals = dropping(sent, 0.17)
    got = deliver(receiver, arrivals)
    report = receiver.report
    lost = {number for start, end in report.lost_ranges for number in range(start, end)}
    delivered = [message for _, message in got]
    expected = [message for number, message in enumerate(messages) if number not in lost]
    assert (delivered if ordered else sorted(delivered)) == expected
    assert 0 < len(lost) == report.messages["lost"] < 500
    assert report.messages.total() == len(messages)
    assert report.packets["intact"] == len(arrivals)
    assert (
        0 <= len(sent) - len(arrivals) - report.packets["missing"] <= 2
    )  # Last copies of the end.
    assert report.summary().startswith("lost: could not recover messages [")
    assert not delay or all(now - int.from_bytes(m[:4]) / 1000 <= 2 * delay for now, m in got)


def test_a_gap_holds_messages_for_the_delay_unless_order_does_not_matter():
    _, second, *long = packets_of([b"lost", b"second", bytes(200)], mtu=100)[:5]
    receiver = PacketDecoder()
    assert (receiver.feed(second, 1.0), receiver.deadline) == ([], 1.05)
    assert (receiver.poll(1.049), receiver.poll(1.05)) == ([], [b"second"])
    assert (receiver.deadline, receiver.report.lost_ranges) == (None, [(0, 1)])
    receiver = PacketDecoder(ordered=False)
    got = [receiver.feed(packet, 0) for packet in (long[2], second, long[0], long[1], second)]
    assert got == [[], [b"second"], [], [bytes(200)], []]


def test_the_longest_message_and_one_longer():
    message, sender = random_bytes(16 * MIB), PacketEncoder()
    packets = sender.feed(message, 0) + sender.finish()
    assert max(map(len, packets)) == 1400
    assert PacketDecoder().feed_many(dropping(packets, 0.05), 0) == [message]
    with pytest.raises(fecstream.FecError, match="at most 16,777,216 bytes"):
        PacketEncoder().feed(message + b"!", 0)


@pytest.mark.parametrize("skipped", [300, 21_000])
def test_joining_late_is_no_loss(skipped):
    messages = numbered(skipped + 200)
    got, report = through(packets_of(messages)[skipped:])
    assert len(got) >= 200
    assert (got, report.lost) == (messages[-len(got) :], False)


def test_a_sender_that_restarts_is_followed_at_once():
    before, after = packets_of([b"a", b"b"]), packets_of([b"c", b"d"])
    receiver = PacketDecoder()
    got = [receiver.feed(packet, 0) for packet in (before[0], after[0], before[1], after[1])]
    assert got == [[b"a"], [b"c"], [b"b"], [b"d"]]


def test_a_long_outage_is_named_and_the_stream_goes_on():
    messages, receiver = numbered(3000), PacketDecoder()
    sent = transmit(PacketEncoder(), messages, 0.001)
    got = deliver(receiver, [(now, packet) for now, packet in sent if not 0.0955 < now < 2.8795])
    ((start, end),) = receiver.report.lost_ranges
    assert (start, 2870 <= end <= 2880) == (96, True)
    assert [message for _, message in got] == messages[:start] + messages[end:]


def test_an_outage_that_ends_just_before_parity_refuses_nothing():
    messages = numbered(5000)
    packets = packets_of(messages, delay=None, together=16)
    assert through(packets[:100] + packets[3360:])[1].packets["refused"] == 0


def test_a_heartbeat_names_the_last_messages_lost():
    sender, receiver = PacketEncoder(), PacketDecoder()
    first, *_ = [packet for message in numbered(3) for packet in sender.feed(message, 0)]
    receiver.feed_many([first, *sender.heartbeat()], 0.5)
    receiver.poll(receiver.deadline)
    assert receiver.report.lost_ranges == [(1, 3)]


def test_a_byte_stream_is_checked_against_its_length_and_digest():
    data = random_bytes(10 * 68)
    packets = packets_of([data], byte_stream=True, mtu=100)
    got, report = through(packets[3:])
    assert (b"".join(got), report.status, report.unit) == (data, "repaired", "bytes")
    holed = packets[:2] + packets[4:10] + packets[-1:]
    got, report = through(holed)
    assert (b"".join(got), report.lost_ranges) == (data[:136], [(136, UNKNOWN_END)])
    got, report = through(holed, salvage=True)
    assert (b"".join(got), report.lost_ranges) == (
        data[:136] + bytes(136) + data[272:],
        [(136, 272)],
    )
    got, report = through(packets[:2] + packets_of([b"other"], byte_stream=True) + packets[2:])
    assert (b"".join(got), report.status) == (data[:136], "lost")
    cut = through(packets[:10])[1]
    assert (cut.truncated, cut.lost_ranges) == (True, [(680, UNKNOWN_END)])
    assert through([forged(packets[0], 30, b"evil"), *packets[1:]])[1].lost_ranges[0][0] == 0


def test_a_wrong_rebuilt_message_is_not_delivered():
    messages = numbered(5, 100)
    packets = packets_of(messages)
    spoilt = forged(packets[5], 40, b"wrong")
    got, report = through([*packets[1:5], spoilt])
    assert (got, report.lost_ranges) == (messages[1:], [(0, 1)])
    assert through([*packets[1:5], spoilt, packets[6]])[0] == messages


def test_noise_and_cut_packets_are_refused():
    messages, choose = numbered(20, 200), random.Random(0)
    packets = packets_of(messages)
    bad = [packets[0][:size] for size in range(len(packets[0]))] + [bytes(70_000)]
    bad += [choose.randbytes(choose.randrange(1500)) for _ in range(300)]
    bad += [forged(packets[0], 0, b"\x20"), forged(packets[20], 13, b"\0"), packets[0] + b"\0"]
    got, report = through(packets[1:10] + bad + packets[10:])
    assert (got, report.packets["refused"]) == (messages, len(bad))


@pytest.mark.parametrize("kind", [0, 48, -1], ids=["data", "parity", "end"])
def test_huge_numbers_do_not_derail_a_stream(kind):
    messages = numbered(200)
    packets = packets_of(messages)
    huge = [
        forged(packets[kind], 6, (2**40 - n).to_bytes(5)) for n in (1, 2, 3, 2**39, 2**40 - 9999)
    ]
    got, report = through(packets[:70] + huge + packets[70:])
    assert (got, report.packets["refused"], report.lost) == (messages, 5, False)


def test_with_a_key_only_its_holder_is_heard_and_only_once():
    messages = numbered(30)
    packets = packets_of(messages, key=KEY, stream=1)
    assert len(packets[0]) == len(packets_of(messages)[0]) + 16
    tampered = [forged(packet[:-16], 20, b"evil") + packet[-16:] for packet in packets]
    strangers = packets_of([b"no key"], stream=1) + packets_of([b"other"], key=b"other", stream=1)
    restarts = [packet for _ in range(20) for packet in packets_of([b"later"], key=KEY)]
    got, report = through(tampered + strangers + packets[3:] + restarts + packets, key=KEY)
    assert got == messages + [b"later"] * 20
    assert report.packets["refused"] == len(tampered + strangers)
    got, report = through(packets)
    assert (got, report.verified, "nothing was received" in report.summary()) == ([], False, True)


def test_an_error_that_no_crc_sees_does_not_pass_a_key():
    (packet, *_) = packets_of([bytes(40)], key=KEY)
    assert through([packet[:20] + UNSEEN_BY_CRC + packet[25:]], key=KEY)[0] == []


def test_a_crowd_of_senders_displaces_no_stream_and_takes_no_more_memory():
    messages, receiver, got, peaks = numbered(1500), PacketDecoder(), [], []
    stranger = packets_of([b"a", b"stranger"])[1]
    tracemalloc.start()
    for number, packet in enumerate(dropping(packets_of(messages), 0.05, seed=3)):
        crowd = [forged(stranger, 2, (2 * number + n).to_bytes(4)) for n in range(2)]
        got += receiver.feed_many([packet, *crowd * (number > 2)], 0)
        if number in (800, 1600):
            peaks.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert [message for message in got if message != b"stranger"] == messages
    assert peaks[1] < 1.1 * peaks[0]


def test_memory_is_bounded_when_gaps_never_close(monkeypatch):
    monkeypatch.setattr(decoder, "MAX_HELD", 4 * MIB)
    receiver, most = PacketDecoder(), 0
    senders = [PacketEncoder(loss=0, delay=60, mtu=9000) for _ in range(4)]
    for _ in range(10):
        for sender in senders:
            receiver.feed_many(sender.feed(bytes(MIB), 0)[2:], 0)
            most = max(most, receiver.held)
    assert 2 * MIB < most < 4 * MIB + 512 * 9000


def test_forged_blocks_and_heartbeats_take_little_memory():
    sender, receiver = PacketEncoder(delay=60), PacketDecoder()
    (heartbeat,), parity = sender.heartbeat(), (sender.feed(b"", 0) + sender.flush())[-1]
    blocks = [forged(parity, 11, (16_000 - n).to_bytes(2) + b"\x40\x01") for n in range(250)]
    beats = [forged(heartbeat, 6, (16_000 + n).to_bytes(5)) for n in range(1, 3000)]
    tracemalloc.start()
    got = receiver.feed_many(blocks, 0)
    before = tracemalloc.get_traced_memory()
    got += [message for beat in beats for message in receiver.feed(beat, 0)]
    after = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (got, before[1] < 8 * MIB, after[0] - before[0] < 20_000) == ([], True, True)
