"""The lectures' worked examples, and published vectors."""

import numpy as np
import pytest

import fecstream
from fecstream import Code
from fecstream_codecs.algebra import polynomials
from support import (
    assert_right_outside_losses,
    cut,
    damaged,
    flipped,
    random_bytes,
    run_through,
    shared,
)


def bits(text):
    return np.array([[int(bit) for bit in word] for word in text.split()], np.uint8)


def number(word):
    return int("".join(map(str, word)), 2)


def binary(value, width):
    return bits(f"{value:0{width}b}")[0]


def encode(data, pipeline):
    return fecstream.encode(data, pipeline, raw=True)


@pytest.fixture
def known():
    return shared("vectors/known-answers.json")


def test_the_5_2_code():
    code = Code("linear(g=[[1, 0, 1, 1, 0], [0, 1, 1, 0, 1]], decoder=complete)")
    assert (code.parity_check_matrix == bits("10010 01001 00111")).all()
    leaders = bits("00000 00001 00010 00100 01000 10000 11000 10001")
    assert (code.syndrome(leaders) == bits("000 011 101 001 010 100 110 111")).all()
    for message in bits("00 01 10 11"):
        assert (code.decode(leaders ^ code.encode(message)).messages == message).all()
    wrong = code.decode(bits("01101") ^ bits("10100")).messages
    assert (code.encode(wrong) == bits("11011")).all()


def test_a_null_space():
    assert {number(row) for row in Code(generator=bits("0101 0110")).parity_check_matrix} == {8, 7}


def test_cyclic_codes_of_length_7():
    assert polynomials.factors_of_cycle(7) == [0b11, 0b1011, 0b1101]
    assert number(Code("cyclic(7,4,g=x^3+x+1)").encode([1, 1, 0, 1])) == 0b1101001
    assert number(Code("cyclic(7,4,g=0xb,form=nonsystematic)").encode([1, 1, 0, 1])) == 0b1111111


def test_secded_corrects_its_own_parity_bit_and_alone_detects_three():
    assert Code("secded(8,4)").decode(bits("00000001")).corrected == 1
    assert Code("secded(8,4,decoder=detect)").decode(bits("01100001")).corrected == -1


def test_repetition_repeats_each_bit():
    assert encode(b"\xa0", "repeat(3)").hex() == "e38000"


@pytest.mark.parametrize("n", [23, 24])
def test_golay_weights(known, n):
    words = Code(f"golay({n},12)").encode([binary(value, 12) for value in range(4096)])
    weights = {
        str(w): int(c) for w, c in enumerate(np.bincount(words.sum(axis=1).astype(int))) if c
    }
    assert weights == known["golay"][f"computed_weights_{n}_12"]


def test_qr_format_and_version_words(known):
    table = known["qr_format_bch_15_5"]
    for value, word in enumerate(table["masked_codewords"]):
        assert number(Code("bch(15,5)").encode(binary(value, 5))) ^ int(table["mask"], 16) == int(
            word, 16
        )
    table = known["qr_version_18_6"]
    code = Code(f"cyclic(23,11,g={table['generator']})")  # Shortened by five leading zeros.
    for version, word in enumerate(table["codewords"], 7):
        assert number(code.encode(binary(version, 11))) == int(word, 16)


def test_pocsag_words(known):
    for name in "sync", "idle":
        word = binary(int(known["pocsag_bch_31_21"][name], 16), 32)
        assert (Code("parity(31)").encode(Code("bch(31,21)").encode(word[:21])) == word).all()


def test_presets_of_standards(known):
    ccsds, dvb = known["ccsds_reed_solomon"], known["dvb_reed_solomon"]
    assert (
        encode(bytes(range(223)), "ccsds-rs")[223:].hex()
        == ccsds["computed_vector"]["parity_hex_all_dual"]
    )
    assert (
        encode(b"\x47" + bytes(range(1, 188)), "dvb-rs")[188:].hex()
        == dvb["computed_vector"]["parity_hex"]
    )


def test_scramblers(known):
    framing = known["ccsds_framing"]
    sequence = bytes.fromhex(framing["telemetry_randomiser"]["first_255_bytes_hex"])
    assert encode(bytes(300), "scramble(ccsds)") == sequence + sequence[:45]
    assert encode(bytes(20), "rs(14,10) | scramble(ccsds)") == sequence[:14] * 2
    assert (
        encode(bytes(40), "scramble(ccsds-tc)").hex()
        == framing["telecommand_randomiser"]["first_bytes_hex"]
    )


def test_forney_delays_each_branch():
    data = random_bytes(1000)
    sources = [at - at % 12 * 17 * 12 for at in range(1000 + 11 * 17 * 12)]
    assert list(encode(data, "forney(12,17)")) == [
        data[at] if 0 <= at < 1000 else 0 for at in sources
    ]


def test_dvb_survives_a_burst_of_96_bytes():
    data, pipeline = random_bytes(188 * 40), "dvb-rs | forney(12,17)"
    received = flipped(encode(data, pipeline), range(4001, 4097))
    assert fecstream.decode(received, pipeline, raw=True) == data


def test_bits_are_interleaved_as_bits():
    plain = np.unpackbits(np.frombuffer(encode(random_bytes(40), "hamming(7,4)"), np.uint8))
    sent = np.packbits(plain.reshape(-1, 5, 7).transpose(0, 2, 1)).tobytes()
    assert encode(random_bytes(40), "hamming(7,4) | interleave(5)") == sent


def test_circ_reproduces_a_real_disc():
    disc, data = (
        bytes.fromhex("".join(shared("vectors/cd-circ.json")["circ"][f"{name}_frames_hex"]))
        for name in ("disc", "data")
    )
    assert encode(data, "cd")[111 * 32 : 149 * 32] == disc[111 * 32 : 149 * 32]
    decoder = fecstream.Decoder("cd", raw=True)
    assert run_through(decoder, cut(disc, [5, 3000])) == data
    assert decoder.report.status == "clean"


def circ_survives(length, starts):
    data = random_bytes(24 * 150)
    coded = np.unpackbits(np.frombuffer(encode(data, "circ"), np.uint8))
    for start in starts:
        burst = (np.arange(len(coded)) - start) // length == 0
        if fecstream.recover(np.packbits(coded ^ burst), "circ", raw=True).data != data:
            return False
    return True


def test_the_longest_burst_that_circ_corrects():
    every_offset = range(256 * 120, 256 * 121)
    assert circ_survives(3633, [*every_offset, 0, 256 * 261 - 3633])
    assert not circ_survives(3634, every_offset)


def test_cdrom_sectors_of_a_real_image():
    for known in shared("vectors/cd-circ.json")["mode1_sectors"]:
        sector = bytes.fromhex(known["sector_hex"])
        assert encode(sector[16:2064], f"cdrom(lba={known['lba']})") == sector
        assert encode(bytes(2048 * known["lba"]) + sector[16:2064], "cdrom")[-2352:] == sector


def test_cdrom_iterates_past_what_one_pass_can_do():
    data = random_bytes(2048 * 50)
    # Some 24 bytes a sector, so most sectors have a P word and a Q word with two errors.
    received = damaged(encode(data, "cdrom"), "bsc(1.3e-3)")
    recovered = fecstream.recover(received, "cdrom", raw=True)
    assert_right_outside_losses(recovered, data)
    assert recovered.report.corrected_blocks >= 48
    assert fecstream.recover(bytes(2352), "cdrom", raw=True).report.status == "lost"


def test_a_cd_rom_on_a_cd_outlasts_the_cd_alone():
    data = random_bytes(2048 * 50)
    for pipeline, status in ("circ", "lost"), ("cdrom | circ", "repaired"):
        received = damaged(encode(data, pipeline), "bsc(0.007)")
        decoded, report = fecstream.recover(received, pipeline, raw=True)
        assert (report.status, decoded[: len(data)] == data) == (status, status == "repaired")
