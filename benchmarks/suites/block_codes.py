"""Short binary codes beside liquid-dsp; BCH and wide Reed-Solomon beside bchlib and galois."""

import ctypes
from functools import partial

import bchlib
import galois
import numpy as np

import fecstream
from benchmarks.measure import MIB, compare, random_bytes

EVERY_BACK_END = True
LIQUID = {
    "hamming(7,4)": b"h74",
    "secded(8,4)": b"h84",
    "secded(72,64)": b"secded7264",
    "golay(24,12)": b"g2412",
}


def coder(direction, data, pipeline):
    return partial(getattr(fecstream, direction), data, pipeline, raw=True)


def with_errors(coded, n, count, bits=1):
    """So many wrong symbols in each word of n."""
    random, words = np.random.default_rng(1), 8 * len(coded) // (n * bits)
    places = n // count * np.arange(count) + random.integers(n // count, size=(words, count))
    flips = np.zeros(8 * len(coded), np.uint8)
    flips[(n * np.arange(words)[:, None] + places) * bits] = 1
    return np.frombuffer(coded, np.uint8) ^ np.packbits(flips)


def liquid_rows(pipeline, scheme_name):
    data, n = np.frombuffer(random_bytes(3 * MIB // 2), np.uint8), fecstream.Code(pipeline).n
    liquid = ctypes.CDLL("libliquid.so.1")
    liquid.fec_create.restype = ctypes.c_void_p
    scheme, size = liquid.liquid_getopt_str2fec(scheme_name), len(data)
    code = ctypes.c_void_p(liquid.fec_create(scheme, None))
    theirs, out = np.zeros(liquid.fec_get_enc_msg_length(scheme, size), np.uint8), data.copy()
    peer = partial(liquid.fec_encode, code, size, data.ctypes, theirs.ctypes)
    yield compare(
        f"`{pipeline}` encode", coder("encode", data, pipeline), size, "liquid-dsp", peer, None, 3
    )
    ours = fecstream.encode(data, pipeline, raw=True)
    for state in "clean", "an error in every word":
        if state != "clean":
            ours = with_errors(ours, n, 1)
            if scheme_name == b"rep3":  # It sends three whole copies, one after another.
                theirs[:size] ^= 0xFF
            else:
                theirs = with_errors(theirs, n, 1)
        peer = partial(liquid.fec_decode, code, size, theirs.ctypes, out.ctypes)
        yield compare(
            f"`{pipeline}` decode, {state}",
            coder("decode", ours, pipeline),
            size,
            "liquid-dsp",
            peer,
            None,
            3,
        )
        assert out.tobytes() == data.tobytes() == fecstream.decode(ours, pipeline, raw=True)


def bchlib_rows():
    pipeline, peer, data = "bch(4200,4096)", bchlib.BCH(8, m=13), random_bytes(MIB)
    pages = [data[start : start + 512] for start in range(0, len(data), 512)]
    yield compare(
        f"`{pipeline}` encode",
        coder("encode", data, pipeline),
        MIB,
        "bchlib",
        lambda: list(map(peer.encode, pages)),
        None,
        1.5,
    )
    clean = fecstream.encode(data, pipeline, raw=True)
    for errors, coded in (0, clean), (8, with_errors(clean, 4200, 8).tobytes()):
        words = [
            (coded[at : at + 512], coded[at + 512 : at + 525]) for at in range(0, len(coded), 525)
        ]

        def decode(words=words):
            for page, parity in words:
                if peer.decode(page, parity):
                    peer.correct(bytearray(page), bytearray(parity))

        assert fecstream.decode(coded, pipeline, raw=True) == data
        work = f"`{pipeline}` decode, {errors} errors a word"
        yield compare(work, coder("decode", coded, pipeline), MIB, "bchlib", decode, None, 1.5)


def galois_rows(pipeline, peer, errors):
    code, count = fecstream.Code(pipeline), 64
    size = count * code.k * code.symbol_bits // 8
    data = random_bytes(64 * size)
    messages = peer.field.Random((count, code.k), seed=0)
    yield compare(
        f"`{pipeline}` encode",
        coder("encode", data, pipeline),
        len(data),
        "galois",
        partial(peer.encode, messages),
        size,
        20,
    )
    ours, theirs = fecstream.encode(data, pipeline, raw=True), peer.encode(messages)
    assert (code.encode(np.asarray(messages)) == theirs).all()
    for wrong in 0, errors:
        if wrong:
            ours = with_errors(ours, code.n, wrong, code.symbol_bits)
            theirs[:, np.linspace(0, code.n - 1, wrong).astype(int)] += peer.field(1)
        assert fecstream.decode(ours, pipeline, raw=True) == data
        work = f"`{pipeline}` decode, {wrong} errors a word"
        yield compare(
            work,
            coder("decode", ours, pipeline),
            len(data),
            "galois",
            partial(peer.decode, theirs),
            size,
            20,
        )


def rows():
    for pipeline, scheme in LIQUID.items():
        yield from liquid_rows(pipeline, scheme)
    yield from bchlib_rows()
    yield from galois_rows("bch(127,92)", galois.BCH(127, 92), 5)
    yield from galois_rows("rs(1023,991,m=10,fcr=1)", galois.ReedSolomon(1023, 991), 16)
