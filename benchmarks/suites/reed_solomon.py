"""Raw Reed-Solomon on one core, beside ISA-L and libfec."""

import ctypes
from ctypes import c_int, c_void_p

import numba
import numpy as np

import fecstream
from benchmarks.isal import BLOCK, K, N, isal_encoder
from benchmarks.measure import by_backend, compare, random_bytes

SIZE = 32 * BLOCK
LIBFEC_WORDS = 2048
EVERY_BACK_END = True


def libfec_loops():
    """The loops over words are compiled, so that libfec pays nothing for Python."""
    libfec = ctypes.CDLL("libfec.so.0")
    libfec.init_rs_char.restype = c_void_p
    code = libfec.init_rs_char(8, 0x11D, 0, 1, N - K, 0)
    encode_word, decode_word = libfec.encode_rs_char, libfec.decode_rs_char
    encode_word.argtypes, encode_word.restype = [c_void_p] * 3, None
    decode_word.argtypes, decode_word.restype = [c_void_p] * 3 + [c_int], c_int

    @numba.njit
    def encode(words):
        for word in words:
            encode_word(code, word.ctypes.data, word.ctypes.data + K)

    @numba.njit
    def decode(words):
        for word in words.copy():
            assert decode_word(code, word.ctypes.data, 0, 0) >= 0

    return encode, decode


def with_errors(words, count):
    random = np.random.default_rng(1)
    places = random.random(words.shape, np.float32).argpartition(count, axis=1)[:, :count]
    damaged = words.copy()
    damaged[np.arange(len(words))[:, None], places] ^= random.integers(1, 256, places.shape, "u1")
    return damaged


def rows():
    data = random_bytes(SIZE)
    isal = "ISA-L", isal_encoder(SIZE)
    yield compare(
        "raw `rs(255,223,depth=4096)` encode",
        lambda: fecstream.encode(data, "rs(255,223,depth=4096)", raw=True),
        SIZE,
        *isal,
    )

    libfec_encode, libfec_decode = libfec_loops()
    clean = np.frombuffer(fecstream.encode(data, "rs(255,223)", raw=True), np.uint8).reshape(-1, N)
    sample = clean[:LIBFEC_WORDS].copy()
    yield compare(
        "raw `rs(255,223)` encode",
        lambda: fecstream.encode(data, "rs(255,223)", raw=True),
        SIZE,
        "libfec",
        lambda: libfec_encode(sample),
        LIBFEC_WORDS * K,
        by_backend(100, 40),
    )
    assert (sample == clean[:LIBFEC_WORDS]).all()
    for state, words, target in (
        ("clean", clean, by_backend(100, 40)),
        ("16 errors in every word", with_errors(clean, 16), by_backend(100, 20)),
    ):
        assert fecstream.decode(words, "rs(255,223)", raw=True) == data
        yield compare(
            f"raw `rs(255,223)` decode, {state}",
            lambda words=words: fecstream.decode(words, "rs(255,223)", raw=True),
            SIZE,
            "libfec",
            lambda words=words: libfec_decode(words[:LIBFEC_WORDS]),
            LIBFEC_WORDS * K,
            target,
        )
