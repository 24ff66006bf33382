"""A frame is called good, lost or unchecked according to what was seen."""

import numpy as np
import pytest

import fecstream
from radio import CCSDS_PERIOD, demodulated, good, noise, packets, pieces, received, signal
from support import flipped, random_bytes

POCSAG = "bch(32,21,extended=true) | sync(0x7cd215d8,size=64)"


def encoded(data, pipeline):
    return fecstream.encode(data, pipeline, raw=True)


@pytest.mark.parametrize("pipeline", ["dvb-ts", "dvb-ts(rate=7/8)"])
def test_noise_before_a_transport_stream_is_not_counted(pipeline):
    coded = encoded(b"".join(packets(32)), pipeline)
    for seed in range(20):
        found = received(random_bytes(1000, seed) + coded, pipeline, None)
        assert [frame.data for frame in found] == packets(32)


def test_a_sync_byte_that_noise_happens_to_hold_is_not_a_packet():
    values = demodulated(signal(b"\x47" + bytes(203), "conv(171,133,ends=open)"))
    values[40:] = noise(len(values) - 40)
    stream = demodulated(signal(b"".join(packets(20)), "dvb-ts"))
    found = received(np.concatenate((noise(500), values, stream)), "dvb-ts")
    assert [frame.data for frame in found] == packets(20)


@pytest.mark.parametrize("before", [0, 1000])
def test_a_first_packet_that_is_damaged_is_counted(before):
    stages = "scramble(dvb) | rs(204,188) | forney(12,17) | sync(dvb)"
    coded = encoded(
        flipped(encoded(b"".join(packets(32)), stages), range(12, 200, 12)), "conv(171,133)"
    )
    found = received(random_bytes(before) + coded, "dvb-ts", None)
    assert [frame.data for frame in found] == [b"", *packets(32)[1:]]


def test_an_inverted_sync_byte_does_not_give_the_last_packets_a_wrong_phase():
    symbols = demodulated(signal(b"".join(packets(60)), "dvb-ts"))
    symbols[round(57.16 * 16 * 204) :] *= -1
    assert set(packets(45)) <= set(good(received(symbols, "dvb-ts"))) <= set(packets(60))


def test_noise_of_just_one_frames_length_at_the_start_is_no_frame():
    symbols = demodulated(signal(random_bytes(446), "ccsds-tm"), 6)
    assert len(received(np.append(noise(CCSDS_PERIOD), symbols), "ccsds-tm")) == 2
    symbols[:64] = noise(64)
    assert [bool(frame.data) for frame in received(symbols, "ccsds-tm")] == [False, True]


@pytest.mark.parametrize(
    ("pipeline", "checked"),
    [
        ("sync(0x1acffc1d,size=50) | conv(171,133)", False),
        ("sync(0x1acffc1d,size=50)", False),
        ("hamming(7,4) | sync(0x1acffc1d,size=49)", False),
        ("rs(255,253) | sync(0x1acffc1d)", False),
        ("sync(0x1acffc1d,size=50) | conv(171,133,decoder=detect,ends=open)", True),
        ("crc(crc-8/smbus,50) | sync(0x1acffc1d)", True),
        (POCSAG, True),
        ("ccsds-tm", True),
    ],
)
def test_frames_say_whether_anything_checked_them(pipeline, checked):
    stream = fecstream.frames(encoded(random_bytes(500), pipeline), pipeline)
    frames, counts = list(stream), stream.report.to_dict()["reception"]
    assert {(frame.checked, len(frame)) for frame in frames} == {(checked, 4)}
    assert counts.get("unchecked") == (None if checked else len(frames))
    assert f"{len(frames)} {'good' if checked else 'unchecked'} frames" in stream.report.summary()


def test_a_check_that_a_weak_code_overrules_vouches_for_nothing():
    pipeline, data = "hamming(7,4) | crc(crc32c,49) | sync(0x1acffc1d)", random_bytes(56)
    stream = fecstream.frames(flipped(encoded(data, pipeline), range(70, 90), 0x5A), pipeline)
    assert [(f.checked, f.data in data) for f in stream] == [(True, True), (False, False)]
    assert "1 unchecked" in stream.report.summary()


@pytest.mark.parametrize("wrong", [0x03, 0x0F])
@pytest.mark.parametrize("stages", ["", " | conv(171,133)"])
def test_the_marker_errors_that_were_asked_for_are_allowed(wrong, stages):
    pipeline, data = "sync(0x1acffc1d,errors=4,size=100)", random_bytes(100)
    coded = flipped(encoded(data, pipeline), [1], wrong)
    coded = encoded(coded, stages[3:]) if stages else coded
    for before in 0, 50, 300:
        found = received(random_bytes(before, 1) + coded, pipeline + stages, None)
        assert [frame[:2] for frame in found] == [(data, 8 * before)]


def test_a_poor_marker_does_not_hide_a_perfect_one():
    pipeline, data = "sync(0x1acffc1d,errors=4,size=100)", random_bytes(100)
    coded = random_bytes(300, 1) + bytes.fromhex("1acffc12") + bytes(9) + encoded(data, pipeline)
    assert good(received(coded, pipeline, None)) == [data]


def test_short_markers_whose_frames_fail_are_told_of():
    pipeline = "crc(crc-16/modbus,30) | sync(0xeb90)"
    bursts = [b"\xeb\x90" + random_bytes(50 + i, i) for i in range(9)]
    report = fecstream.recover(random_bytes(99) + b"".join(bursts), pipeline, raw=True).report
    assert report.summary().startswith("lost: found 9 markers, but no frame that passes")
    assert report.to_dict()["reception"]["stray_markers"] == 9
    report = fecstream.recover(random_bytes(50_000), pipeline, raw=True).report
    assert "check the format of the symbols, the marker" in report.summary()


def test_the_words_of_a_lost_frame_that_decoded_are_salvaged():
    data = random_bytes(42)
    (frame,) = received(flipped(encoded(data, POCSAG), [4 + 4 * 5], 0x07), POCSAG, None)
    lost = (1 << 21) - 1 << 21 * 10
    assert (frame, frame.checked) == ((b"", 0, "lost", 0), False)
    assert int.from_bytes(frame.erasures) == lost
    assert int.from_bytes(frame.salvaged) == int.from_bytes(data) & ~lost


@pytest.mark.parametrize("harm", ["slip", "flip", "noise"])
def test_nothing_is_salvaged_where_words_may_have_passed_by_chance(harm):
    bits = np.unpackbits(np.frombuffer(encoded(random_bytes(84), POCSAG), np.uint8))
    bits[40:43] ^= 1
    rest = {
        "slip": bits[301:],
        "flip": 1 - bits[300:],
        "noise": np.append(np.unpackbits(np.frombuffer(random_bytes(60), np.uint8)), bits[544:]),
    }[harm]
    first = received(np.append(bits[: 64 if harm == "noise" else 300], rest), POCSAG, "bits")[0]
    assert (first.status, first.salvaged) == ("lost", b"")


def test_a_flush_releases_every_frame_of_a_burst():
    pipeline, data = "crc(crc32c,2) | sync(0x1acffc1d)", random_bytes(4)
    decoder = fecstream.Decoder(pipeline, raw=True)
    assert decoder.feed(random_bytes(40, 1) + encoded(data, pipeline)) + decoder.flush() == data


def test_the_long_randomiser():
    stream = encoded(bytes(40_000), "scramble(ccsds-long)")
    bits = np.unpackbits(np.frombuffer(stream, np.uint8))
    assert stream[:5].hex() == "1c71b91ba9"
    assert (bits[17:] == bits[14:-3] ^ bits[:-17]).all()
    bare = "ccsds-tm(depth=5,conv=false,scramble=long)"
    assert encoded(bytes(2230), bare) == 2 * (bytes.fromhex("1acffc1d") + stream[:1275])
    data, pipeline = random_bytes(2230), "ccsds-tm(depth=5,scramble=long)"
    assert good(received(-demodulated(signal(data, pipeline), 0), pipeline)) == pieces(data, 1115)


@pytest.mark.parametrize(
    "pipeline",
    ["ccsds-tm", "conv(171,133)", "ldpc(ccsds,2048,1024)", "turbo(1024)", "polar(512,256)"],
)
@pytest.mark.parametrize("scale", [1, 250])
def test_int16_keeps_the_gain_of_soft_values_at_any_scale(pipeline, scale):
    data = random_bytes(892)
    values = demodulated(signal(data, pipeline), 1.5).astype(np.int16) * scale
    for given in values, values.astype(">i2"), values.astype("<i2").tobytes():
        assert fecstream.decode(given, pipeline, raw=True, soft="int16")[:892] == data
    with pytest.raises(fecstream.FormatError, match="middle of"):
        fecstream.decode(values.tobytes() + b"x", pipeline, raw=True, soft="int16")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "pipeline",
    [
        POCSAG,
        f"{POCSAG} | nrzm",
        f"{POCSAG} | conv(171,133)",
        "rs(32,24) | sync(0x7cd215d8,size=256)",
        "crc(crc-16/xmodem,14) | sync(0x7cd215d8,size=128)",
        "golay(24,12) | scramble(ccsds) | sync(0x7cd215d8,size=96)",
        "polar(128,64) | sync(0x7cd215d8,size=128)",
    ],
)
def test_silence_inside_a_frame_does_not_pass_for_words_of_zeros(pipeline, sign):
    symbols = sign * demodulated(signal(random_bytes(600), pipeline))
    whole = received(symbols, pipeline)
    end, body = whole[2].offset, whole[1].offset - 32 * (1 + ("conv" in pipeline))
    symbols[end - body // 2 : end - body // 4] = 0
    found = received(symbols, pipeline)
    assert [frame.data for frame in found[:3]] == [whole[0].data, b"", whole[2].data]


def test_the_words_on_the_edge_of_a_silence_are_not_salvaged_wrong():
    data = random_bytes(3 * 42)
    for start in range(25, 32):
        symbols = demodulated(signal(data, POCSAG))
        symbols[544 + 64 + start :][:80] = 0
        frame = received(symbols, POCSAG)[1]
        kept = np.frombuffer(data[42:84], np.uint8) & ~np.frombuffer(frame.erasures, np.uint8)
        assert frame.salvaged == kept.tobytes()


@pytest.mark.parametrize(("silent", "wrong", "kept"), [(24, 0, True), (32, 1, False)])
def test_silence_is_filled_only_with_parity_to_spare(silent, wrong, kept):
    frames, pipeline = pieces(random_bytes(3 * 223), 223), "ccsds-tm(conv=false)"
    symbols = demodulated(signal(b"".join(frames), pipeline))
    symbols[8 * 300 :][: 8 * silent] = 0
    symbols[8 * 400 :][:wrong] *= -1
    assert received(symbols, pipeline)[1].data == frames[1] * kept
