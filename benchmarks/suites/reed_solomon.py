"""Reed-Solomon and the container, beside ISA-L and libfec. One core unless stated."""

import ctypes
import itertools
import operator
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_int, c_void_p
from functools import partial

import numba
import numpy as np

import fecstream
from benchmarks.measure import by_backend, compare, random_bytes
from fecstream_codecs.analysis.channels import Channel
from fecstream_codecs.engine import Decoder, Encoder

N, K, DEPTH = 255, 223, 4096
SIZE = 32 * K * DEPTH
LIBFEC_WORDS = 2048
EVERY_BACK_END = True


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

    blob, target = fecstream.encode(data), by_backend(2, 2)
    yield compare(
        "default container, encode", lambda: fecstream.encode(data), SIZE, *isal, None, target
    )
    noisy = b"".join(Channel("bsc(1e-3)", seed=0).transmit([blob]))
    assert fecstream.decode(blob) == fecstream.decode(noisy) == data
    clean = partial(fecstream.decode, blob)
    yield compare("default container, decode, clean", clean, SIZE, *isal, None, target)
    yield compare(
        "default container, decode, bit errors at 1e-3",
        partial(fecstream.decode, noisy),
        SIZE,
        "clean",
        clean,
        target=0.25,
    )
    yield from two_threads(data, blob, noisy)


def two_threads(data, blob, noisy):
    """As the commands run: each piece of output is let go. ISA-L shows what the cores allow."""

    def run(engine, source, threads):
        coder = engine(threads=threads)
        deque(itertools.chain(coder.feed_pieces(source), coder.finish_pieces()), maxlen=0)

    for work, engine, source in (
        ("encode", Encoder, data),
        ("decode, clean", Decoder, blob),
        ("decode, bit errors at 1e-3", Decoder, noisy),
    ):
        two, one = (partial(run, engine, source, threads) for threads in (2, 1))
        yield compare(f"default container, two threads, {work}", two, SIZE, "one", one, target=1.7)
    pair = isal_encoder(data), isal_encoder(data)
    with ThreadPoolExecutor(2) as pool:
        yield compare(
            "for scale, not fecstream: ISA-L on two threads",
            lambda: list(pool.map(operator.call, pair)),
            2 * SIZE,
            "one",
            pair[0],
            SIZE,
        )
