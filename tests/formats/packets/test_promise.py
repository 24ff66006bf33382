"""The promise on loss, delay and overhead: against the formula, and by simulation."""

import itertools
import math
import random
from fractions import Fraction

import numpy as np
import pytest

import fecstream
from fecstream import PacketDecoder, PacketEncoder
from fecstream_codecs.formats.packets.block import BlockShape
from fecstream_codecs.formats.packets.promise import Link
from lossy import deliver, dropping, numbered, transmit


def at_least(hits, trials, loss):
    p = Fraction(loss).limit_denominator(1000)
    ways = range(hits, trials + 1)
    return float(sum(math.comb(trials, j) * p**j * (1 - p) ** (trials - j) for j in ways))


@pytest.mark.parametrize("loss", [0.001, 0.05, 0.2, 0.5])
def test_each_size_of_block_gets_the_least_parity_that_keeps_the_promise(loss):
    for count in 1, 2, 10, 39, 70:
        k, depth, r = PacketEncoder(loss).shape(count)
        assert (k, depth) == (count, 1)
        assert loss * at_least(r, k + r - 1, loss) <= 1e-5
        assert r == 1 or loss * at_least(r - 1, k + r - 2, loss) > 1e-5


@pytest.mark.parametrize(("size", "together"), [(2**30, 16), (None, 1), (5000, 1)])
def test_a_file_has_one_chance_in_a_million_of_loss_at_a_quarter_of_overhead(size, together):
    sender = PacketEncoder(0.05, delay=None, size=size, together=together)
    packets = -(-(size or 2**40) // sender.payload)
    shape = sender.shape(packets)
    codewords = math.ceil(packets / shape.k)
    assert codewords * at_least(shape.r + 1, shape.k + shape.r, 0.05) <= 1e-6
    assert size == 5000 or (shape.k + shape.r) * 1400 / (shape.k * sender.payload) <= 1.25


@pytest.mark.parametrize(
    ("loss", "burst", "shape"),
    [
        (0.2, 1, BlockShape(20, 1, 8)),
        (0.1, 10, BlockShape(40, 2, 15)),
        (0.2, 50, BlockShape(403, 5, 50)),
    ],
)
def test_the_bound_holds_where_losses_are_frequent_enough_to_count(loss, burst, shape):
    length, blocks = shape.data + shape.parity, 4000
    dropped = np.ones(length * blocks, bool)
    dropped[dropping(range(len(dropped)), loss, burst)] = False
    lost = 0
    for codeword in range(shape.depth):
        members = dropped.reshape(blocks, length)[:, codeword :: shape.depth]
        data = len(range(codeword, shape.data, shape.depth))
        lost += members[members.sum(axis=1) > shape.r, :data].sum()
    bound = Link(loss, burst, 1400).packet_loss(shape)
    assert bound / 20 < lost / (shape.data * blocks) < 1.15 * bound


def reordered(sent, seed=1):
    choose = random.Random(seed)
    late = [(now + (choose.random() < 0.1) * 0.0015, packet) for now, packet in sent]
    return sorted(late, key=lambda arrival: arrival[0])


def repeated(sent):
    return [item for number, item in enumerate(sent) for _ in range(1 + (number % 3 == 0))]


LINKS = {
    "5% dropped": ({"loss": 0.05}, 0.001, lambda sent: dropping(sent, 0.05)),
    "20% dropped": ({"loss": 0.2}, 0.001, lambda sent: dropping(sent, 0.2)),
    "runs of 50": ({"burst": 50}, 0.001, lambda sent: dropping(sent, 0.05, 50)),
    "runs of 50, deep": ({"burst": 50}, 0.00002, lambda sent: dropping(sent, 0.05, 50)),
    "reordered": ({}, 0.001, lambda sent: reordered(dropping(sent, 0.05))),
    "repeated": ({}, 0.001, lambda sent: repeated(dropping(sent, 0.05))),
    "ten a second": ({}, 0.1, lambda sent: dropping(sent, 0.05)),
}


@pytest.mark.parametrize("count", [2500, pytest.param(15_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", LINKS)
def test_every_message_arrives_in_order_and_in_time(name, count):
    settings, interval, link = LINKS[name]
    messages, receiver = numbered(count), PacketDecoder()
    got = deliver(
        receiver, link(transmit(PacketEncoder(delay=0.04, **settings), messages, interval))
    )
    assert [message for _, message in got] == messages
    assert max(now - number * interval for number, (now, _) in enumerate(got)) <= 0.04
    assert receiver.report.status == "repaired"


def test_thirty_percent_of_overhead_and_no_wait_without_drops():
    messages = numbered(2000, 1200)
    sent = transmit(PacketEncoder(0.05, delay=0.04), messages, 0.001)
    assert sum(len(packet) for _, packet in sent) <= 1.3 * 1200 * len(messages)
    assert max(len(packet) for _, packet in sent) == 1200 + 32
    receiver = PacketDecoder()
    assert deliver(receiver, sent) == [(n * 0.001, message) for n, message in enumerate(messages)]
    assert receiver.report.status == "clean"
    assert +receiver.report.packets == {"intact": len(sent)}


def test_every_pattern_of_drops_in_a_block():
    messages, sender = [b"a", b"", b"ccc\0\0", b"\0" * 70], PacketEncoder(0.02)
    packets = [packet for message in messages for packet in sender.feed(message, 0)]
    packets += sender.flush()
    assert len(packets) == 7
    for kept in itertools.product([False, True], repeat=7):
        receiver = PacketDecoder()
        got = receiver.feed_many(itertools.compress(packets, kept), 0) + receiver.finish()
        assert got == (messages if sum(kept) >= 4 else list(itertools.compress(messages, kept)))


def test_one_run_anywhere_in_a_deep_block_is_repaired():
    messages, sender = numbered(700), PacketEncoder(loss=0, burst=40, delay=None)
    packets = [packet for _, packet in transmit(sender, messages, 0)]
    assert sender.shape(700).depth > 1
    for start in range(0, len(packets), 13):
        assert PacketDecoder().feed_many(packets[:start] + packets[start + 40 :], 0) == messages


def test_packets_that_are_sent_together_may_be_dropped_together():
    data = random.Random(0).randbytes(600_000)
    sender = PacketEncoder(0.05, delay=None, mtu=100, byte_stream=True, together=16)
    packets = sender.feed(data, 0) + sender.finish()
    groups = dropping([packets[at : at + 16] for at in range(0, len(packets), 16)], 0.05)
    assert b"".join(PacketDecoder().feed_many(itertools.chain(*groups), 0)) == data


def test_a_long_message_gets_more_parity_than_as_many_short_ones():
    sender = PacketEncoder()
    parity = len(sender.feed(bytes(100 * sender.payload), 0) + sender.flush()) - 100
    assert 100 * 0.05 * at_least(parity, 99 + parity, 0.05) <= 1e-5
    assert parity > sender.shape(100).parity


@pytest.mark.parametrize("size", [0, 1, 68, 69])
def test_messages_of_one_size_give_the_same_packets_together_as_one_by_one(size):
    messages = np.random.default_rng(size).integers(0, 256, (300, size), np.uint8)
    one, other = (PacketEncoder(mtu=100, stream=1) for _ in range(2))
    singly = [packet for message in messages for packet in one.feed(message, 0)]
    assert other.feed_alike(messages, 0) + other.finish() == singly + one.finish()


def test_parity_starts_in_time_for_a_slow_link():
    sender = PacketEncoder(delay=0.1, rate=1e6)
    sender.feed(b"message", 0)
    assert sender.deadline + 4 * 8 * 1400 / 1e6 <= 0.1


@pytest.mark.parametrize(
    "settings",
    [
        *({"loss": loss} for loss in (-0.1, 1, 5, math.nan, 0.99, "5%")),
        *({"burst": burst} for burst in (0, 1.5, 10**6)),
        *({"delay": delay} for delay in (-1, 61, math.nan, "50ms")),
        *({"mtu": mtu} for mtu in (10, 10**6)),
        *({"key": key} for key in (b"", "text")),
    ],
    ids=str,
)
def test_a_link_that_cannot_be_served_is_refused_by_name(settings):
    with pytest.raises(fecstream.PipelineError, match=next(iter(settings))):
        PacketEncoder(**settings)
