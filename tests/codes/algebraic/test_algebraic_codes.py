"""BCH and wide Reed-Solomon."""

import bchlib
import numpy as np
import pytest

import fecstream
from fecstream import Code
from support import flipped, random_bytes, shared


def hit(words, counts, top, random):
    """So many symbols of each word changed, and where."""
    places = random.random(words.shape).argsort(axis=1) < np.reshape(counts, (-1, 1))
    return words ^ places * random.integers(1, top, words.shape).astype(words.dtype), places


@pytest.mark.parametrize(
    ("m", "t", "size"), [(13, 8, 512), (14, 24, 1024), (8, 4, 20), (15, 60, 2000)]
)
def test_agrees_with_bchlib_both_ways(m, t, size):
    peer, random = bchlib.BCH(t, m=m), np.random.default_rng(m)
    pipeline = f"bch({8 * size + peer.ecc_bits},{8 * size},poly={peer.prim_poly})"
    for errors in (0, 1, t, t + 1, t + 2):
        data = random.bytes(size)
        word = fecstream.encode(data, pipeline, raw=True)
        assert word == data + peer.encode(data)
        received = flipped(word, random.permutation(len(word) - 1)[:errors], 0x10)
        theirs = peer.decode(received[:size], received[size:])
        decoded, report = fecstream.recover(received, pipeline, raw=True)
        assert (report.corrected_symbols, report.status == "lost") == (max(0, theirs), theirs < 0)
        assert errors > t or decoded == data


def test_errors_in_the_parity_are_corrected_and_counted():
    assert (
        fecstream.encode(bytes.fromhex("abcd"), "bch(31,16,poly=0x25)", raw=True).hex()
        == "abcd50e8"
    )
    data, report = fecstream.recover(bytes.fromhex("aac950e9"), "bch(31,16)", raw=True)
    assert (data.hex(), report.corrected_symbols) == ("abcd", 3)


def test_the_generators_of_dvb_s2():
    known = shared("vectors/known-answers.json")["dvb_s2_bch"]
    random = np.random.default_rng(0)
    for frames in known["normal"], known["short"]:
        for spec in frames["codes"]:
            code = Code(f"bch({spec['n']},{spec['k']},poly={frames['field_polynomial']})")
            message = np.arange(code.k) == code.k - 1
            word = code.encode([message])
            assert int("".join(map(str, word[0, code.k - 1 :])), 2) == int(
                frames["generator_by_t"][str(spec["t"])], 16
            )
            decoded, corrected = code.decode(hit(word, spec["t"], 2, random)[0])
            assert ((decoded == message).all(), corrected[0]) == (True, spec["t"])


def test_published_wide_reed_solomon_vectors():
    for v in shared("vectors/known-answers.json")["reed_solomon_vectors"]:
        field = f"m={v['symbol_bits']},poly={v['field_polynomial']},fcr={v['first_root']}"
        code, t = Code(f"rs({v['n']},{v['k']},{field})"), (v["n"] - v["k"]) // 2
        word = code.encode([v["message"]])
        assert word[0].tolist() == v["message"] + v["parity"]
        received, _ = hit(word, t, 2 ** v["symbol_bits"], np.random.default_rng(0))
        assert code.decode(received).messages[0].tolist() == v["message"]


@pytest.mark.parametrize("m", range(3, 17))
def test_reed_solomon_on_the_boundary_at_every_width(m):
    random, n = np.random.default_rng(m), min(2**m - 1, 400)
    r = min(n - 2, 21)
    code = Code(f"rs({n},{n - r},m={m},fcr={m},step=2)")
    messages = random.integers(0, 2**m, (200, code.k))
    words = code.encode(messages)
    assert not code.syndrome(words).any()
    s = random.integers(0, r + 1, 200)
    received, places = hit(words, s + (r - s) // 2, 2**m, random)
    erased = places & (places.cumsum(axis=1) <= s[:, None])
    decoded, corrected = code.decode(received, erased)
    assert (decoded == messages).all()
    assert (corrected == places.sum(axis=1)).all()

    # Past the limit it fails, or else finds another codeword within reach.
    received, _ = hit(words, r // 2 + 1, 2**m, random)
    decoded, corrected = code.decode(received)
    assert ((code.encode(decoded) != received).sum(axis=1) == corrected)[corrected >= 0].all()
    assert corrected.max() <= r // 2


def test_the_explorable_code_is_the_stage_in_the_dual_basis_too():
    code, data = Code("ccsds-rs"), np.frombuffer(random_bytes(223), np.uint8)
    word = code.encode([data])
    assert word.tobytes() == fecstream.encode(data, "ccsds-rs", raw=True)
    assert not code.syndrome(code.generator_matrix).any()
    assert (code.decode(hit(word, 16, 256, np.random.default_rng(0))[0]).messages == data).all()


def test_depth_interleaves_wide_symbols():
    symbols = np.random.default_rng(0).integers(0, 2**16, (10, 3)).astype(">u2")
    coded = fecstream.encode(symbols, "rs(14,10,m=16,depth=3)", raw=True)
    assert (
        Code("rs(14,10,m=16)").encode(symbols.T) == np.frombuffer(coded, ">u2").reshape(14, 3).T
    ).all()
