"""Inputs from radios and flash chips on which a careless decoder gives wrong data, or none."""

import itertools

import numpy as np
import pytest

import fecstream
from support import assert_right_outside_losses, cli, flipped, need, random_bytes, shared


def encode(data, pipeline):
    return fecstream.encode(data, pipeline, raw=True)


def recover(received, pipeline, soft=None):
    return fecstream.recover(received, pipeline, raw=True, soft=soft)


def bits(data):
    return np.unpackbits(np.frombuffer(data, np.uint8))


def test_noise_between_bursts_is_not_made_into_words():
    symbols = np.fromfile(shared("vectors/captures/ks_1q.s8"), np.int8)
    data, report = recover(symbols, "ccsds-rs | scramble(ccsds) | conv(171,133,invert=01)", "int8")
    assert report.lost_ranges[0][0] == 0
    assert report.lost_ranges[0][1] >= len(data)


@pytest.mark.parametrize("code", ["rs(255,223)", "rs(255,223,m=9)"])
def test_hints_that_take_all_the_parity_prove_nothing(code):
    m = fecstream.Code(code).symbol_bits
    noise = np.random.default_rng(0).choice(np.array([-50, 50], np.int8), (200, 255 * m))
    noise[:, : 32 * m : m] = 0
    report = recover(noise, code, "int8").report
    assert report.uncorrectable_blocks == report.blocks == 200


@pytest.mark.parametrize(("zeros", "step"), [(28 * 8, 8), (32 * 8, 1)], ids=["hints", "blanks"])
def test_erasures_still_double_the_power(zeros, step):
    data = random_bytes(223)
    ratios = 50 - 100 * bits(flipped(encode(data, "rs(255,223)"), range(zeros // 8))).view(np.int8)
    ratios[:zeros:step] = 0
    assert fecstream.decode(ratios, "rs(255,223)", raw=True, soft="int8") == data


@pytest.mark.parametrize("noise", [0, 0.5])
def test_a_fade_gives_no_wrong_packet(noise):
    data, random = random_bytes(188 * 2000), np.random.default_rng(0)
    signal = 1 - 2 * bits(encode(data, "dvb-s")).astype(np.float32)
    fading = np.arange(len(signal)) % 80_000 >= 74_000
    signal += random.standard_normal(len(signal), np.float32) / 2
    signal[fading] = noise * random.standard_normal(fading.sum())
    recovered = recover(np.rint(32 * signal).clip(-127, 127).astype(np.int8), "dvb-s", "int8")
    assert_right_outside_losses(recovered, data)
    assert recovered.report.codes["rs"].uncorrectable_blocks < 1400


@pytest.mark.parametrize("pocsag", ["bch(32,21,extended=true)", "bch(31,21) | parity(31)"])
@pytest.mark.parametrize("weight", [1, 2, 3])
def test_pocsag_corrects_two_errors_and_rejects_three(pocsag, weight):
    idle = 0x7A89C197
    errors = [sum(1 << i for i in places) for places in itertools.combinations(range(32), weight)]
    words = np.array([idle ^ error for error in errors], ">u4")
    data, report = recover(words, pocsag)
    assert report.blocks == len(words)
    assert report.uncorrectable_blocks == (len(words) if weight == 3 else 0)
    if weight < 3:
        assert (bits(data).reshape(-1, 21) == bits(idle.to_bytes(4, "big"))[:21]).all()


def test_a_long_extended_code_rejects_one_error_more_than_it_corrects():
    code, random = fecstream.Code("bch(64,45,extended=true)"), np.random.default_rng(0)
    words = code.encode(random.integers(0, 2, (3000, 45)))
    assert not code.syndrome(words).any()
    for weight, outcome in (3, 3), (4, -1):
        errors = random.permuted(np.tile(np.arange(64) < weight, (3000, 1)), axis=1)
        assert (code.decode(words ^ errors).corrected == outcome).all()


@pytest.mark.parametrize("code", ["conv(171,133,invert=01", "conv(7,5", "conv(557,663,711,637"])
def test_an_open_stream_may_be_cut_anywhere(code):
    data, random = random_bytes(3000), np.random.default_rng(0)
    coded, pipeline = encode(data, f"{code})"), f"{code},ends=open)"
    steps = 8 * len(data) // len(encode(data, pipeline))
    for _ in range(40):
        start, end = random.integers(0, 2000), random.integers(2020, 5000)
        decoded, report = recover(coded[start:end], pipeline)
        assert (len(decoded), report.status) == ((end - start) * steps // 8, "clean")
        assert (bits(decoded) == bits(data)[start * steps :][: 8 * len(decoded)]).all()


@pytest.mark.parametrize("puncture", ["1101", "111001", "11010101100110"])
def test_a_very_short_open_stream_comes_back(puncture):
    pipeline = f"conv(133,171,puncture={puncture},ends=open)"
    for seed in range(30):
        data = random_bytes(1 + seed % 5, seed)
        assert fecstream.decode(encode(data, pipeline), pipeline, raw=True)[: len(data)] == data


def test_a_tail_biting_word_is_a_circular_convolution():
    data, pipeline = random_bytes(5 * 300), "conv(133,171,165,ends=tailbiting,size=5)"
    words = bits(data).reshape(-1, 40)
    outputs = [
        sum(np.roll(words, delay, axis=1) for delay in range(7) if g >> 6 - delay & 1) % 2
        for g in (0o133, 0o171, 0o165)
    ]
    coded = encode(data, pipeline)
    assert coded == np.packbits(np.stack(outputs, axis=2)).tobytes()
    at_both_ends = flipped(coded, [*range(0, len(coded), 15), *range(14, len(coded), 15)], 0xA1)
    assert recover(at_both_ends, pipeline).data == data


@pytest.mark.parametrize("soft", [[], pytest.param(["--soft", "int8"], marks=pytest.mark.slow)])
def test_one_bit_in_each_byte_draws_a_warning(soft):
    data = random_bytes(188 * 4)
    unpacked, command = bits(encode(data, "dvb-s")).tobytes(), ("decode", "--raw", "-p", "dvb-s")
    warned = cli(
        *command,
        *soft,
        input=unpacked[: 2 * 204 * 20 + 2] if not soft else unpacked,
        expect=bool(soft),
    )
    assert "--soft bits" in warned.messages
    result = cli(*command, "--soft", "bits", input=unpacked)
    assert (result.stdout, result.messages) == (data, "")


def test_libfec_symbols_and_bits():
    data = random_bytes(100)
    coded = bits(encode(data, "conv(171,133)"))
    symbols = 255 * coded
    symbols[::5] = 128
    assert recover(symbols, "conv(171,133)", "uint8").data == data
    assert recover(coded.astype(bool), "conv(171,133)", "bits").data == data
    with pytest.raises(fecstream.FormatError, match="byte 2 is 49"):
        recover(b"\0\1" + b"1" * 30, "conv(171,133)", "bits")


@pytest.mark.parametrize("swap", [False, True])
def test_sectors_as_bchlib_writes_them(swap):
    try:
        import bchlib
    except ImportError:
        need(False, "bchlib")
    theirs, sectors = bchlib.BCH(4, m=13, swap_bits=swap), [random_bytes(512, i) for i in range(5)]
    pipeline = f"bch(4148,4096,pad=true,order={'lsb' if swap else 'msb'},erased=true)"
    image = b"".join(sector + theirs.encode(sector) for sector in sectors)
    assert encode(b"".join(sectors), pipeline) == image
    worn = flipped(image + b"\xff" * 519 * 2, [0, 100, 511, 513, 600, 2600, 3000], 0x10)
    data, report = recover(worn, pipeline)
    assert (data, report.corrected_symbols) == (b"".join(sectors) + b"\xff" * 1024, 7)
    assert recover(flipped(b"\xff" * 519, range(5), 1), pipeline).report.status == "lost"


def test_ads_b_with_a_bad_bit():
    code = fecstream.Code("cyclic(112,88,g=0x1fff409)")
    word = bits(bytes.fromhex("8D4840D6202CC371C32CE0576098"))
    assert (code.encode(word[:88]) == word).all()
    messages, corrected = code.decode(word ^ np.eye(112, dtype=np.uint8))
    assert (messages == word[:88]).all()
    assert (corrected == 1).all()
    three = np.random.default_rng(0).permuted(np.tile(np.arange(112) < 3, (2000, 1)), axis=1)
    assert (code.decode(word ^ three).corrected == -1).all()


def test_crc_24q():
    assert fecstream.crc(b"123456789", "crc-24q") == 0xCDE703


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("79,109", "171,133"), ("0x6d,0x4f", "133,171"), ("79,-109", "171,133,invert=01")],
)
def test_other_libraries_polynomials_are_translated(theirs, ours):
    with pytest.raises(fecstream.PipelineError, match=rf"write conv\({ours}\)"):
        fecstream.Pipeline(f"conv({theirs})")
