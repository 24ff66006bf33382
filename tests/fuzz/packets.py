"""Packets: a true stream through a bad link, among packets that are forged with the right CRC."""

from fecstream import PacketDecoder, PacketEncoder
from fecstream_codecs.formats.packets.decoder import MAX_HELD
from lossy import forged, transmit

# Where each field starts, and its size: the header's, then those of the bodies.
FIELDS = (
    (0, 1),
    (1, 1),
    (2, 4),
    (6, 5),
    (11, 1),
    (12, 6),
    (11, 2),
    (13, 1),
    (14, 1),
    (15, 2),
    (17, 2),
)


def forgery(choose, packet):
    for _ in range(1 + choose.below(2)):
        at, size = choose.pick(FIELDS)
        value = choose.field(int.from_bytes(packet[at : at + size]), 8 * size, share=1)
        packet = forged(packet, at, value.to_bytes(size))
    if choose.chance(0.2):
        packet = forged(packet[: choose.size(len(packet))] + choose.data(9000) + bytes(4), 0, b"")
    return packet


def packet_stream(choose):
    key, byte_stream = b"key" if choose.chance(0.2) else None, choose.chance(0.3)
    link = choose.pick([0, 0.05, 0.3]), choose.pick([1, 1, 7]), choose.pick([0.01, 1, None])
    sender = PacketEncoder(
        *link, choose.pick([64, 200, 1400]), key, byte_stream=byte_stream, stream=7
    )
    messages = [bytes([number]) + choose.data(3000) for number in range(choose.below(12))]
    packets = [packet for _, packet in transmit(sender, messages, 0.004)]

    trusted = True
    for _ in range(choose.below(10)):
        at, packet = choose.below(len(packets) + 1), choose.pick(packets or [b""])
        match choose.below(5):
            case 0:
                del packets[at : at + choose.size(len(packets))]
            case 1:
                packets.insert(at, packet)
            case 2:
                packets.insert(at, packet[: choose.size(len(packet))])
            case _ if len(packet) > 22:
                bare = packet[:-16] if key and len(packet) > 38 else packet
                packets[at:at] = [forgery(choose, bare) + packet[len(bare) :]] * choose.pick(
                    [1, 70]
                )
                trusted = bool(key)

    ordered = choose.chance(0.7)
    receiver, got = PacketDecoder(key, ordered), []
    for number, batch in enumerate(choose.chunks(packets)):
        got += receiver.feed_many(batch, number * 0.006)
        assert receiver.held <= MAX_HELD
    got += receiver.finish()
    report = receiver.report
    assert report.summary()
    assert min(*report.messages.values(), *report.packets.values()) >= 0
    if not trusted:
        return "forged"
    if byte_stream:
        whole = b"".join(messages)[: report.lost_ranges[0][0] if report.lost else None]
        assert b"".join(got) == whole or not report.packets["intact"]
    else:
        assert (got if ordered else sorted(got)) == [m for m in messages if m in got]
    return report.status
