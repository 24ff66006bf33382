from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reedsolo
from hypothesis import given, settings, strategies as st

import fecstream
from fecstream_codecs.stages.received import Received
from peers import LibfecRs, library
from support import flipped, random_bytes, shared

CODES = [
    (255, 223, 0x11D, 0, 1),
    (255, 223, 0x187, 112, 11),
    (204, 188, 0x11D, 0, 1),
    (26, 16, 0x12D, 1, 1),
    (255, 253, 0x11D, 1, 1),
    (200, 31, 0x171, 254, 254),
]


def rs(n, k, poly=0x11D, fcr=0, step=1, depth=1):
    return f"rs({n},{k},poly={poly},fcr={fcr},step={step},depth={depth})"


def encode(data, pipeline):
    return fecstream.encode(data, pipeline, raw=True)


def with_errors(word, count, random):
    places = random.permutation(len(word))[:count]
    return flipped(word, places, random.integers(1, 256, count, np.uint8))


def decode_with_erasures(pipeline, coded, size, erased):
    flags = np.zeros(len(coded), np.uint8)
    flags[erased] = 0xFF
    (stage,) = fecstream.Pipeline(pipeline).stages
    return stage.decode(Received(np.frombuffer(coded, np.uint8), flags), size)


@pytest.mark.parametrize("code", CODES)
def test_agrees_with_libfec_on_both_sides_of_the_limit(code):
    n, k = code[:2]
    peer, random = LibfecRs(*code), np.random.default_rng(n + k)
    messages = [random.bytes(k) for _ in range(130)]
    words = [peer.encode(message) for message in messages]
    assert encode(b"".join(messages), rs(*code)) == b"".join(words)

    t = (n - k) // 2
    received = [with_errors(word, i % (t + 3), random) for i, word in enumerate(words)]
    theirs = [peer.decode(word) for word in received]
    data, report = fecstream.recover(b"".join(received), rs(*code), raw=True)
    assert data == b"".join(message for message, _ in theirs)
    assert report.uncorrectable_blocks == sum(count < 0 for _, count in theirs)
    assert report.corrected_symbols == sum(max(0, count) for _, count in theirs)


@pytest.mark.parametrize(("n", "r", "fcr", "poly"), [(255, 32, 0, 0x11D), (40, 7, 1, 0x12D)])
@pytest.mark.parametrize("size", [1, 33, 223, 224, 1000])
def test_agrees_with_reedsolo_both_ways(n, r, fcr, poly, size):
    peer, data = reedsolo.RSCodec(r, nsize=n, fcr=fcr, prim=poly), random_bytes(size)
    pipeline = rs(n, n - r, poly, fcr)
    ours, theirs = encode(data, pipeline), bytes(peer.encode(data))
    assert ours == theirs
    errors = [0, len(ours) // 2, len(ours) - 1]
    assert peer.decode(flipped(ours, errors))[0] == data
    assert fecstream.decode(flipped(theirs, errors), pipeline, raw=True) == data


def test_published_vectors():
    vectors = shared("vectors/known-answers.json")["reed_solomon_vectors"]
    vectors = [vector for vector in vectors if vector["symbol_bits"] == 8]
    assert len(vectors) == 6
    for v in vectors:
        pipeline = rs(v["n"], v["k"], v["field_polynomial"], v["first_root"], v["root_step"])
        assert encode(bytes(v["message"]), pipeline) == bytes(v["message"] + v["parity"])


def test_published_generators():
    """The codeword of the message 1 is the generator."""
    known = shared("vectors/known-answers.json")
    for r, generator in known["qr_generator_polynomials"]["by_parity_count"].items():
        assert list(encode(b"\1", rs(255, 255 - int(r)))) == generator
    ccsds, dvb = known["ccsds_reed_solomon"], known["dvb_reed_solomon"]
    assert list(encode(b"\1", rs(255, 223, 0x187, 112, 11))) == ccsds["generator"]
    assert (
        list(encode(b"\1", rs(255, 239, 0x187, 120, 11))) == ccsds["computed_255_239"]["generator"]
    )
    packet = b"\x47" + bytes(range(1, 188))
    assert encode(packet, "rs(204,188)")[188:].hex() == dvb["computed_vector"]["parity_hex"]
    for basis in "conventional", "dual":
        word = encode(bytes(range(223)), f"rs(255,223,poly=0x187,fcr=112,step=11,basis={basis})")
        assert word[223:].hex() == ccsds["computed_vector"][f"parity_hex_all_{basis}"]


def test_dual_basis_agrees_with_libfec():
    message, parity = random_bytes(223), bytes(bytearray(32))
    library("libfec.so.0", "libfec-dev").encode_rs_ccsds(message, parity, 0)
    pipeline = "rs(255,223,poly=0x187,fcr=112,step=11,basis=dual)"
    assert encode(message, pipeline) == message + parity
    received = with_errors(message + parity, 16, np.random.default_rng(0))
    assert fecstream.decode(received, pipeline, raw=True) == message


@pytest.mark.parametrize(
    ("fcr", "parity"), [(0, "3f4179b2bcdc0171b9e3e23d"), (1, "ec070c51bfcc7506ea42a66f")]
)
def test_hello_world(fcr, parity):
    assert encode(b"hello world", rs(255, 243, fcr=fcr))[11:].hex() == parity


@pytest.mark.parametrize("depth", [2, 5, 64, 100, 128])
@pytest.mark.parametrize("size", [1, 7, 2000, 6401])
def test_depth_interleaves_whole_words(depth, size):
    data, peer = random_bytes(size), reedsolo.RSCodec(6, nsize=26)
    coded = encode(data, rs(26, 20, depth=depth))
    for index in range(0, size, 20 * depth):
        plain, block = data[index : index + 20 * depth], coded[index // 20 * 26 :][: 26 * depth]
        words = min(depth, len(plain))
        assert block.startswith(plain)
        assert all(block[j::words] == peer.encode(plain[j::words]) for j in range(words))
    burst = flipped(
        coded, range(len(coded) - 3 * min(depth, size % (20 * depth) or depth), len(coded))
    )
    assert fecstream.decode(burst, rs(26, 20, depth=depth), raw=True) == data


@settings(max_examples=60)
@given(
    n=st.integers(2, 255),
    share=st.floats(0, 1),
    field=st.sampled_from([code[2:] for code in CODES]),
    depth=st.sampled_from([1, 3, 64, 70]),
    seed=st.integers(0, 2**32),
)
def test_any_mix_of_errors_and_erasures_on_the_boundary(n, share, field, depth, seed):
    k, random = 1 + int(share * (n - 2)), np.random.default_rng(seed)
    count, pipeline = -(-70 // depth), rs(n, k, *field, depth)
    data = random.bytes(count * k * depth)
    places = np.arange(count * n * depth).reshape(count, n, depth).transpose(0, 2, 1).reshape(-1, n)
    wrong, erased = [], []
    for word in random.permuted(places, axis=1):
        s = random.integers(n - k + 1)
        erased += list(word[:s])
        wrong += list(word[random.integers(s + 1) : s + (n - k - s) // 2])
    received = flipped(encode(data, pipeline), wrong, random.integers(1, 256, len(wrong), "u1"))
    decoded, tally = decode_with_erasures(pipeline, received, len(data), erased)
    assert decoded.data.tobytes() == data
    assert (tally.corrected_symbols, tally.uncorrectable_blocks) == (len(wrong), 0)


def test_matches_brute_force_on_noise():
    """A word is corrected exactly when a codeword lies within two symbols of it."""
    book = np.frombuffer(encode(bytes(range(256)), "rs(5,1)"), np.uint8).reshape(256, 5)
    random = np.random.default_rng(0)
    words = book[random.integers(0, 256, (2, 3000))]
    words = np.where(random.random((3000, 5)) < 0.5, words[0], words[1] ^ (words[0] & 1))
    distances = (words[:, None] != book).sum(axis=2)
    reachable = distances.min(axis=1) <= 2
    data, report = fecstream.recover(words, "rs(5,1)", raw=True)
    assert list(data) == list(np.where(reachable, distances.argmin(axis=1), words[:, 0]))
    assert 0 < report.uncorrectable_blocks == (~reachable).sum()


@pytest.mark.parametrize(("erasures", "errors"), [(33, 0), (1, 16), (0, 17), (255, 0)])
def test_one_past_the_limit_fails(erasures, errors):
    received = flipped(encode(random_bytes(223), "rs(255,223)"), range(erasures + errors), 0x5A)
    decoded, tally = decode_with_erasures("rs(255,223)", received, 223, range(erasures))
    assert tally.uncorrectable_blocks == 1
    assert decoded.data.tobytes() == received[:223]
    assert decoded.erasures.all()


def test_erasures_at_word_boundaries():
    data, places = random_bytes(446), [0, 254, 255, 256, 256]
    received = flipped(encode(data, "rs(255,223)"), places)
    decoded, tally = decode_with_erasures("rs(255,223)", received, 446, places)
    assert decoded.data.tobytes() == data
    assert (tally.corrected_blocks, tally.corrected_symbols) == (2, 4)


def test_a_correction_in_the_shortened_part_is_a_failure():
    # The second word has one data byte; these are the last three of a longer word of weight 3.
    longer = encode(b"\7\0", "rs(4,2)")
    received = bytes([0, longer[1], 0, longer[2], 0, longer[3], 0])
    assert fecstream.recover(received, "rs(4,2,depth=2)", raw=True).report.uncorrectable_blocks == 1


def test_miscorrection_is_never_called_verified():
    data, pipeline = b" " * 253, "rs(255,253,fcr=1)"
    received = bytearray(encode(data, pipeline))
    received[3:5] = b"xx"
    wrong, report = fecstream.recover(received, pipeline, raw=True)
    assert (wrong != data, report.status, report.verified) == (True, "repaired", False)


def test_codes_over_different_fields_do_not_disturb_each_other():
    def work(code):
        received = flipped(encode(random_bytes(5000), rs(*code)), [9])
        return received, fecstream.recover(received, rs(*code), raw=True)

    alone = [work(code) for code in CODES]
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, CODES * 10)) == alone * 10
