"""What a sender drops and whom a receiver follows, in virtual time."""

import itertools

import pytest

from fecstream import PacketDecoder, PacketEncoder
from fecstream.links.addresses import Address
from fecstream.links.backlog import DatagramQueue, Moment
from fecstream.links.following import Follower
from fecstream.links.output import LinkOutput
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.packets.api import Datagrams
from lossy import numbered


@pytest.mark.parametrize(("counted", "bound"), [(1, 0.05), (0.001, 0.3)], ids=["rate", "device"])
def test_no_datagram_waits_longer_than_the_delay_whatever_holds_it_back(counted, bound):
    """One comes every 2 ms, and takes 4 ms to send, of which the rate accounts for `counted`."""
    backlog, messages, ages, dropped = DatagramQueue(0.05), numbered(2000), [], 0
    for step in range(1000):
        now = Moment(0.004 * step, 0.004 * step * counted)
        backlog.add(Datagrams.join(messages[2 * step : 2 * step + 2]), now)
        dropped += backlog.drop_stale(now)
        ages.append(0.004 * (step - int.from_bytes(backlog.take(1)[0, :4]) // 2))
    assert bound - 0.005 < max(ages) <= bound + 1e-9
    assert (dropped + backlog.drop_stale(Moment(9, 9)), bool(backlog)) == (1000, False)


def test_a_sender_that_is_held_up_for_a_moment_drops_nothing():
    backlog = DatagramQueue(0.05)
    backlog.add(Datagrams.join([b"", b"", b"one", b"two"]), Moment(0, 0))
    assert backlog.drop_stale(Moment(0.2, 0.001)) == 0
    assert [backlog.take(9).shape for _ in range(2)] == [(2, 0), (2, 3)]


def piped(name, start, stop, ends=True):
    """A line every 0.1 s. Times are in tenths of a second."""
    sender = PacketEncoder(byte_stream=True)
    lines = {tenth: f"{name}{tenth}\n".encode() for tenth in range(start, stop)}
    sent = [(t, p) for t, line in lines.items() for p in sender.feed(line, 0) + sender.flush()]
    return b"".join(lines.values()), sent + [(stop, packet) for packet in sender.finish() * ends]


def collected(senders, until):
    decoder, deliveries = PacketDecoder(), []
    follower = Follower(decoder.senders)
    for tenth in range(until):
        packets = [packet for _, sent in senders for time, packet in sent if time == tenth]
        deliveries += follower.choose(decoder.take(Datagrams.join(packets), tenth / 10), tenth / 10)
    deliveries += follower.last(decoder.take_rest())
    output = LinkOutput(deliveries, salvage=True, rewritable=False, stay=True)
    output.interrupt()
    written = b"".join(bytes(portion.data) for portion in output.portions())
    return written, follower.dropped.lost or output.verdict.lost


def test_senders_that_overlap_briefly_come_out_one_after_another():
    senders = piped("a", 0, 20), piped("b", 13, 16), piped("c", 17, 35)
    assert collected(senders, 50) == (b"".join(data for data, _ in senders), False)


@pytest.mark.parametrize("first_ends", [True, False])
def test_however_senders_overlap_each_line_is_delivered_or_a_loss_is_reported(first_ends):
    outcomes = set()
    for b, c, length, until in itertools.product([2, 13, 25], [4, 17, 26], [3, 20], [19, 70]):
        senders = piped("a", 0, 20, first_ends), piped("b", b, b + length), piped("c", c, c + 9)
        written, lost = collected(senders, until)
        sent = [line for data, _ in senders for line in data.split() if int(line[1:]) < until]
        assert lost or sorted(written.split()) == sorted(sent)
        assert len(set(written.split())) == len(written.split())
        outcomes.add(lost)
    assert True in outcomes
    assert False in outcomes or not first_ends


@pytest.mark.parametrize(
    ("text", "exposed", "meant"),
    [
        ("udp://@:5000", False, "127.0.0.1:5000"),
        ("udp://@:5000", True, "0.0.0.0:5000"),
        ("udp://:5000", True, "127.0.0.1:5000"),
        ("udp://@239.1.2.3:5000", False, "239.1.2.3:5000"),
        ("udp://@[::1]:5000", False, "[::1]:5000"),
        ("[ff05::1234%1]:5000", False, "[ff05::1234%1]:5000"),
    ],
)
def test_addresses_as_players_write_them(text, exposed, meant):
    address = Address.parse(text, exposed=exposed)
    assert (address.text, address.interface) == (meant, int("%" in text))


def test_an_unknown_zone_is_named():
    with pytest.raises(FecError, match="no interface 'nowhere0'"):
        Address.parse("[ff02::1234%nowhere0]:5000")
