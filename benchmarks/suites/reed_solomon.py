"""Reed-Solomon and the container, beside ISA-L and libfec. One core."""

import ctypes
from ctypes import c_int, c_void_p

import numba
import numpy as np

import fecstream
from benchmarks.measure import by_backend, compare, random_bytes
from fecstream_codecs.analysis.channels import Channel

N, K, DEPTH = 255, 223, 4096
SIZE = 32 * K * DEPTH
LIBFEC_WORDS = 2048


def isal_encoder(data):
    """223+32 erasure coding of rows of 4096 bytes, into parity that is allocated beforehand."""
    isal = ctypes.CDLL("libisal.so.2")
    matrix, tables = np.zeros((N, K), np.uint8), np.zeros(32 * K * (N - K), np.uint8)
    isal.gf_gen_cauchy1_matrix(matrix.ctypes, N, K)
    isal.ec_init_tables(K, N - K, matrix[K:].ctypes, tables.ctypes)
    blocks = np.frombuffer(data, np.uint8).reshape(-1, K, DEPTH)
    parity = np.zeros((len(blocks), N - K, DEPTH), np.uint8)
    pointers = [
        [(c_void_p * len(rows))(*(row.ctypes.data for row in rows)) for rows in pair]
        for pair in zip(blocks, parity, strict=True)
    ]

    def encode():
        for sources, targets in pointers:
            isal.ec_encode_data(DEPTH, K, N - K, tables.ctypes, sources, targets)
        return parity

    return encode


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
    isal = "ISA-L", isal_encoder(data)
    yield compare(
        "raw `rs(255,223,depth=4096)` encode",
        lambda: fecstream.encode(data, "rs(255,223,depth=4096)", raw=True),
        SIZE,
        *isal,
        target=by_backend(2, 0.8),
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

    blob, target = fecstream.encode(data), by_backend(1, 0.5)
    yield compare(
        "default container, encode", lambda: fecstream.encode(data), SIZE, *isal, None, target
    )
    noisy = b"".join(Channel("bsc(1e-3)", seed=0).transmit([blob]))
    for state, received, goal in (("clean", blob, target), ("bit errors at 1e-3", noisy, None)):
        assert fecstream.decode(received) == data
        yield compare(
            f"default container, decode, {state}",
            lambda received=received: fecstream.decode(received),
            SIZE,
            *isal,
            target=goal,
        )
